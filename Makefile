# Each target sets up the virtual environment that it needs.
PYTHON ?= python3

.PHONY: demo test lint docs reference accuracy speed honesty
.PHONY: test-install test-spark test-netns test-slurm test-image

demo: .venv/ready
	.venv/bin/heatflow demo

test: .venv-dev/ready
	.venv-dev/bin/pytest -n 2 --dist loadfile --no-loadscope-reorder

lint: .venv-dev/ready
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.venv-dev/bin/lint-imports

docs: .venv-dev/ready
	.venv-dev/bin/mkdocs build --strict

reference: .venv-dev/ready
	.venv-dev/bin/python docs/tools/reference.py

test-install test-netns test-slurm test-image: test-%: .venv-dev/ready
	.venv-dev/bin/pytest -m $*

test-spark: .venv-dev/ready
	.venv-dev/bin/pip install --quiet -e '.[spark]'
	.venv-dev/bin/pytest -m spark

accuracy speed: .venv-dev/ready .venv-peers/ready
	.venv-dev/bin/python benchmarks/$@.py $(PARTS)

honesty: .venv-dev/ready
	.venv-dev/bin/python benchmarks/$@.py $(PARTS)

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet -e .
	touch $@

.venv-dev/ready: pyproject.toml
	$(PYTHON) -m venv .venv-dev
	.venv-dev/bin/pip install --quiet -e '.[test,lint,deploy,docs]'
	touch $@

# graph-walker does not declare what it needs to build, so it comes last.
.venv-peers/ready: benchmarks/peer-requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet -r $<
	.venv-peers/bin/pip install --quiet --no-build-isolation graph-walker
	touch $@

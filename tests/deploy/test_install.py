"""A wheel and a git URL each install outside the checkout, and run the demo and the notebooks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.install, pytest.mark.timeout(1800)]
ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_install_and_demo(tmp_path, source):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    env["HEATFLOW_FULL_NOTEBOOKS"] = "1"

    def call(*words):
        done = subprocess.run(words, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    call(sys.executable, "-m", "venv", "venv")
    python, wanted = tmp_path / "venv/bin/python", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", ROOT)
        (wanted,) = tmp_path.glob("dist/*.whl")
    call(python, "-m", "pip", "install", wanted)
    home = call(python, "-c", "import hf_distributed; print(hf_distributed.__file__)").strip()
    assert Path(home).is_relative_to(tmp_path) and Path(home).with_name("py.typed").exists()
    shown = call(tmp_path / "venv/bin/heatflow", "demo")
    ours, lasso = (int(n) for n in shown.split("true features found")[1].split()[:2])
    assert ours > lasso

    call(python, "-m", "pip", "install", "ipykernel", "nbclient", "pytest", "pytest-timeout")
    shutil.copytree(ROOT / "notebooks", tmp_path / "notebooks")
    (tmp_path / "tests").mkdir()
    shutil.copy(ROOT / "tests/test_notebooks.py", tmp_path / "tests")
    count = len(list(ROOT.glob("notebooks/*.ipynb")))
    assert f"{count} passed" in call(python, "-m", "pytest", "tests", "-k", "runs_and_draws")

"""Compiling kernels, and keeping them on disk."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import hf_distributed as hf

RUN = """
import sys, numpy as np, hf_distributed as hf
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    hf.simulate(hf.ingest(np.ones((3, 3)), sys.argv[1] + "/g"), sys.argv[1] + "/f")
print(len(compiled.buffer), hf.__file__)
"""


def run(output, **options):
    command = [sys.executable, "-c", RUN, output]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options)
    count, file = done.stdout.strip().split(" ", 1)
    return int(count), Path(file)


def test_a_second_process_compiles_nothing(tmp_path):
    assert run(tmp_path / "first")[0] == 0 or run(tmp_path / "second")[0] == 0


def test_no_writable_folder_for_compiled_code(tmp_path):
    package = tmp_path / "site/hf_distributed"
    shutil.copytree(Path(hf.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Files where the folders would go stop even root, which permissions do not.
    for file in package.rglob("__init__.py"):
        (file.parent / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    env = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_CACHE", "XDG_"))}
    count, file = run(tmp_path, cwd=package.parent, env=env | {"HOME": str(home)})
    assert count > 0 and file.parent == package
    assert (tmp_path / "f/manifest.json").exists()

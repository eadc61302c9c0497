"""The image's kernels are compiled as it is built, and loaded from a folder that is only read."""

import importlib.util
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import pytest

import hf_distributed as hf

DEPLOY = Path(__file__).parents[2] / "deploy"
SOURCE = """
from hf_distributed._runtime.jit import kernel

@kernel
def twice(x):
    return 2 * x
"""
NOBODY = 65534


def files(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*.nb?")}


def call(folder, argument):
    """What a newly imported kernel returns, and whether it had to be compiled."""
    spec = importlib.util.spec_from_file_location("doubling", folder / "doubling.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.twice(argument), bool(module.twice.stats.cache_misses)


@pytest.fixture
def built(monkeypatch):
    """A folder that anyone can read, with a kernel's source and its compiled form."""
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o755)
        (folder / "doubling.py").write_text(SOURCE)
        monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder / "image"))
        monkeypatch.setitem(sys.modules, "doubling", sys)  # numba looks a kernel's module up
        assert call(folder, 1) == (2, True)
        monkeypatch.setenv("HEATFLOW_COMPILED", str(folder / "image"))
        monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder / "own"))
        before = files(folder / "image")
        yield folder
        assert files(folder / "image") == before != {}


def test_only_what_the_image_lacks_is_compiled(built):
    assert call(built, 2) == (4, False) and not files(built / "own")
    assert [call(built, 0.5), call(built, 0.5)] == [(1.0, True), (1.0, False)]
    (built / "doubling.py").write_text(SOURCE.replace("2 * x", "30 * x"))
    assert call(built, 2) == (60, True)


def test_another_processor_compiles_for_itself(built):
    code = "import doubling as d; print(d.twice(2), len(d.twice.stats.cache_misses))"
    env = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(built / "own")}
    shown = subprocess.check_output([sys.executable, "-c", code], cwd=built, env=env, text=True)
    assert shown == "4 1\n" and files(built / "own")


@pytest.mark.skipif(sys.platform != "linux" or os.geteuid() != 0, reason="it changes its user")
def test_a_user_who_can_write_no_cache(built):
    def work():
        os.setgid(NOBODY), os.setuid(NOBODY)
        os.environ["XDG_CACHE_HOME"] = str(built / "home")
        assert not os.access(built, os.W_OK) and not os.access(built / "image", os.W_OK)
        assert [call(built, 2), call(built, 0.5)] == [(4, False), (1.0, True)]

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start(), child.join()
    assert child.exitcode == 0


JOB = """
output = "out"
[ingest]
edges = "input/edges"
[simulate]
[fit]
data = "input/features"
responses = "input/responses.parquet"
response = "y"
search = "fast"
[predict]
data = "input/features"
"""


@pytest.mark.image
@pytest.mark.timeout(3600)
def test_jobs_compile_nothing_after_the_build(tmp_path):
    image, own = tmp_path / "image", tmp_path / "own"
    env = os.environ | {"NUMBA_CACHE_DIR": str(image)}
    subprocess.run([sys.executable, DEPLOY / "compile_kernels.py"], env=env, check=True)
    env |= {"HEATFLOW_COMPILED": str(image), "NUMBA_CACHE_DIR": str(own)}
    hf.datasets.make_planted(tmp_path / "input", 5000)
    for memory in ("1GB", "500kB"):  # the fit runs on the driver, and then on the workers
        (tmp_path / "job.toml").write_text(JOB.replace('"out"', f'"{memory}"'))
        words = [sys.executable, "-m", "hf_distributed", "run", "job.toml", "--workers", "2"]
        env["DASK_HEATFLOW__DRIVER_MEMORY"] = memory
        subprocess.run(words, cwd=tmp_path, env=env, check=True)
    assert [path.name for path in files(own)] == []

"""Fitting from files as other locales write them, and where nothing can be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hf_distributed as hf


def test_semicolons_and_decimal_commas_give_the_same_model(flows, data, tmp_path):
    X, y = data
    table = pd.melt(X.rename_axis("sample").reset_index(), "sample", var_name="feature")
    table.to_csv(tmp_path / "X.csv", sep=";", decimal=",", index=False)
    model = hf.HeatFlowRegressor(flows, tol=1e-9)
    expected = model.fit(X[sorted(X)], y).coef_
    assert_allclose(model.fit(hf.LongTable(tmp_path / "X.csv"), y).coef_, expected, atol=1e-7)


def test_a_fit_runs_where_no_cache_can_be_written(tmp_path):
    # A file in a folder's place stops even root, whom permissions do not.
    package, skipped = tmp_path / "hf_distributed", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(hf.__file__).parent, package, ignore=skipped)
    for module in list(package.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    quick = {"HOME": str(home), "NUMBA_OPT": "0"}
    settings = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    script = (
        "import hf_distributed as hf\n"
        "model = hf.HeatFlowRegressor(alpha=0, t=0).fit([[0], [1], [2]], [1, 3, 5])\n"
        "print(model.coef_[0], hf.__file__)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=settings | quick, text=True
    )
    slope, file = printed.strip().split(" ", 1)
    assert float(slope) == pytest.approx(2) and Path(file).parent == package

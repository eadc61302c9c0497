"""`--start-from`, night after night."""

import shutil

import pytest

import hf_distributed as hf
from hf_distributed._jobs.stages import fit

FIT = "fit wide.csv {} --graph flows --response y --id name"


def test_a_finished_fit_outlives_the_model_that_it_started_from(heatflow, flows):
    heatflow(FIT.format("old") + " --alpha 0.07 --smoothness 0.5")
    heatflow(command := FIT.format("new") + " --start-from old")
    heatflow(FIT.format("old") + " --alpha 0.2 --overwrite")
    heatflow(command)
    shutil.rmtree("old")
    heatflow(command)
    model = hf.load("new")
    assert (model.alpha_, model.smoothness) == (0.07, 0.5)
    assert "start_from" in heatflow(FIT.format("new") + " --start-from other", 2).err
    assert "old" in heatflow(FIT.format("newer") + " --start-from old", 2).err


def test_a_model_starts_from_itself(heatflow, flows, table):
    heatflow(command := FIT.format("model") + " --start-from model --overwrite")
    first = hf.load("model")
    table[:50].to_csv("wide.csv")
    heatflow(command)
    second = hf.load("model")
    assert second.alpha_ == first.alpha_
    assert second.intercept_ != first.intercept_


def test_a_search_does_not_resume_from_another_start(heatflow, flows, monkeypatch):
    def killed(*_):
        raise OSError("killed")

    search = " --search fast --cv 2 --start-from old"
    heatflow(FIT.format("old") + " --alpha 0.5")
    with monkeypatch.context() as patch:
        patch.setattr(fit, "write_model", killed)
        heatflow(FIT.format("resumed") + search, 1)
    heatflow(FIT.format("old") + " --alpha 0.01 --overwrite")
    for name in ("resumed", "fresh"):
        heatflow(FIT.format(name) + search)
    assert hf.load("resumed").cv_loss_ == pytest.approx(hf.load("fresh").cv_loss_, nan_ok=True)

"""A killed job's hidden folder is removed by the next job, and a running job's never is."""

import multiprocessing
import os
import signal
import tempfile
from pathlib import Path

import pytest

from hf_distributed._runtime.cluster import claims
from hf_distributed._runtime.cluster.claims import Claim, claims_in
from hf_distributed._runtime.cluster.scratch import clear_leftovers, scratch_near
from hf_distributed._runtime.store.folder import open_folder

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


@pytest.fixture
def parent(tmp_path, monkeypatch):
    for name in ("locks", "store"):
        (tmp_path / name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "locks"))
    monkeypatch.setattr(claims, "PULSE_SECONDS", 0.1)
    return open_folder(tmp_path / "store")


def taken(parent):
    claim = Claim(parent)
    claim.take()
    claim.folder.write("X/block", b"data")
    return claim


def kill_an_owner(parent):
    def work():
        claim = taken(parent)
        os.kill(os.getpid(), signal.SIGKILL)
        claim.give_up()

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start(), child.join()


def forget_locks():
    """Make every claim so far look like another machine's."""
    for lock in Path(tempfile.gettempdir()).iterdir():
        lock.unlink()


def run_a_job(parent):
    claim = taken(parent)
    claim.clear_rivals(keeping=None)
    claim.give_up()


@pytest.mark.parametrize("elsewhere", [False, True])
def test_only_the_dead_are_cleared(parent, elsewhere):
    parent.write(".heatflow-scratch-of-a-user/file", b"kept")
    kill_an_owner(parent)
    living = taken(parent)
    assert len(claims_in(parent)) == 2
    if elsewhere:
        forget_locks()
    run_a_job(parent)
    assert claims_in(parent) == [living.name] and living.folder.read("X/block") == b"data"
    living.give_up()
    assert parent.names() == [".heatflow-scratch-of-a-user"]
    assert os.listdir(tempfile.gettempdir()) == []


def test_a_suspended_owner_on_this_machine_is_alive(parent):
    suspended = taken(parent)
    suspended.ended.set()
    run_a_job(parent)
    assert claims_in(parent) == [suspended.name]
    suspended.give_up()


def test_nobody_is_judged_while_the_store_takes_no_writes(parent, monkeypatch):
    def refuse(claim):
        raise ConnectionError("the store is down")

    living, other = taken(parent), taken(parent)
    forget_locks()
    monkeypatch.setattr(Claim, "_beat", refuse)
    other.clear_rivals(keeping=None)
    other.give_up()
    assert claims_in(parent) == [living.name]
    living.give_up()


def test_a_job_that_needs_no_scratch_clears_up_too(parent):
    kill_an_owner(parent)
    assert claims_in(parent)
    with scratch_near(f"{parent.url}/graph"):
        clear_leftovers()
    assert parent.names() == []

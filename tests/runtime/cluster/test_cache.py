"""The cache that several jobs share in one process."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_distributed._runtime.cluster import memory


@pytest.fixture
def loads():
    return Counter()


@pytest.fixture
def sweep(loads):
    """One pass of a job over items of ten bytes."""

    def load(job):
        loads[job] += 1
        return np.zeros(10, np.uint8)

    return lambda get, job, count, budget: [
        get(job, key, lambda: load(job), budget) for key in range(count)
    ]


def test_jobs_that_fit_load_once_and_are_released_alone(sweep, loads):
    for job in "ababab":
        sweep(memory.cached, job, 4, 80)
    assert loads == {"a": 4, "b": 4}
    memory.release("a")
    for job in "ab":
        sweep(memory.cached, job, 4, 80)
    assert loads == {"a": 8, "b": 4}
    memory.release()
    assert memory._shared.used == 0


def test_jobs_that_do_not_fit_settle_on_equal_shares(sweep, loads):
    shared = memory.Cache()
    for turn in range(3):
        loads.clear()
        sweep(shared.get, "a", 10, 80), sweep(shared.get, "b", 10, 200)
        assert shared.used == 80 and (not turn or loads == {"a": 6, "b": 6})


def test_a_quiet_job_is_dropped(sweep, monkeypatch):
    shared = memory.Cache()
    sweep(shared.get, "dead", 8, 80)
    monkeypatch.setattr(memory, "IDLE_SECONDS", 0)
    sweep(shared.get, "new", 8, 80)
    assert len(shared.items) == 8


def test_room_for_a_needed_item_is_made_before_it_is_loaded(sweep):
    shared, before = memory.Cache(), []

    def load():
        before.append(shared.used)
        return np.zeros(50, np.uint8)

    for region in (0, 0, 1, 1):
        sweep(shared.get, "fit", 8, 80)
        shared.hold("walk", region, load, spare=30)
        assert shared.used == 80
    assert before == [30, 30]


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 5), st.integers(1, 40)), max_size=60))
def test_the_asking_jobs_budget_holds_and_items_are_never_mixed_up(asks):
    shared = memory.Cache()
    for job, key, size in asks:
        budget = 50 + 20 * job
        item = shared.get(job, key, lambda: np.full(size, 9 * job + key, np.uint8), budget)  # noqa: B023
        assert item[0] == 9 * job + key and shared.used <= budget

"""Jobs, reads and writes that wait for an object store together."""

import asyncio
import threading
import uuid
from contextlib import suppress

import dask
import fsspec
import pytest
from fsspec.asyn import AsyncFileSystem
from hypothesis import given
from hypothesis import strategies as st

from hf_distributed._runtime.cluster.clients import inside_task
from hf_distributed._runtime.stage import overlap
from hf_distributed._runtime.stage.output import Output
from hf_distributed._runtime.stage.overlap import overlapped, run_overlapped
from hf_distributed._runtime.store.folder import Folder, LocalFolder
from hf_distributed._runtime.store.manifest import Manifest
from hf_distributed._runtime.store.memo import remembered, remembering
from hf_distributed._runtime.store.pool import REQUESTS_AT_ONCE, in_order, writing_together


class Store(AsyncFileSystem):
    """It finishes no write until `company` have begun, and refuses the names that say so."""

    protocol = f"store{uuid.uuid4().hex}"

    async def _pipe_file(self, path, value, **options):
        self.begun.append(path)
        if len(self.begun) >= self.company:
            self.met.set()
        await asyncio.wait_for(self.met.wait(), 20)
        if "refused" in path:
            raise PermissionError(path)
        self.files[path] = value

    async def _cat_file(self, path, **options):
        if path not in self.files:
            raise FileNotFoundError(path)
        return self.files[path]


fsspec.register_implementation(Store.protocol, Store)
FOLDER = Folder(f"{Store.protocol}://out")


def empty_store(company=1):
    Store.files, Store.begun, Store.met, Store.company = {}, [], asyncio.Event(), company


@given(st.lists(st.integers(0, 3), max_size=70))
def test_results_keep_the_order_of_their_jobs(numbers):
    shared = ["the same for all"]
    jobs = [(k, shared, number, None) for k, number in enumerate(numbers)]
    assert run_overlapped("echo", lambda *job: job, jobs, FOLDER) == jobs


@pytest.mark.parametrize(("memory", "expected"), [(100, 1), (250, 2), (9000, 4)])
def test_as_many_jobs_overlap_as_there_is_room_for(memory, expected, monkeypatch):
    monkeypatch.setattr(overlap, "worker_memory", lambda: (memory, 1))
    monkeypatch.setattr(overlap, "worker_threads", lambda: [None])
    monkeypatch.setattr("hf_distributed._runtime.cluster.tasks.CPU_COUNT", 1)
    together = threading.Barrier(expected, timeout=20)

    def job(_):
        together.wait()
        assert inside_task()
        return threading.get_ident()

    threads = run_overlapped("meet", job, [(k,) for k in range(8)], FOLDER, job_bytes=100)
    assert len(set(threads)) == expected


def test_lazy_arguments_and_disks_get_a_task_for_each_job(tmp_path, monkeypatch):
    monkeypatch.setattr(overlap, "_run_group", None)
    assert run_overlapped("copy", abs, [(dask.delayed(-1),), (-2,)], FOLDER) == [1, 2]
    assert run_overlapped("copy", abs, [(-1,), (-2,)], LocalFolder(str(tmp_path))) == [1, 2]


def test_a_jobs_own_error_is_raised():
    with pytest.raises(ZeroDivisionError):
        overlapped(lambda k: 1 / k, [(k,) for k in range(-3, 60)], 2)


def test_writes_go_together_and_come_before_the_next_read():
    empty_store(company=3)
    with writing_together():
        for name in "abc":
            FOLDER.write(name, name.encode())
        assert FOLDER.read("a") == b"a"
        FOLDER.write("d", b"d")
    assert sorted(Store.files) == ["out/a", "out/b", "out/c", "out/d"]


def test_no_receipt_is_left_by_a_job_whose_write_failed():
    def task(site, k, name):
        site.folder.write(name, b"")
        return {}

    empty_store()
    output = Output(FOLDER, Manifest("graph", {}, {}, {}, []), False, new=True)
    with pytest.raises(PermissionError):
        output.prepare("step", task, [("kept",), ("refused",)])
    receipts = [name.rpartition("/")[2] for name in Store.files if "/done/" in name]
    assert receipts == ["step-0.json"]
    Store.begun.clear()
    output.prepare("step", task, [("kept",), ("allowed",)])
    assert "out/kept" not in Store.begun and "out/allowed" in Store.begun


def test_reading_ahead_is_bounded_and_may_be_nested():
    asked = []
    for k in in_order(lambda k: k, (asked.append(k) or k for k in range(50)), 5):
        assert len(asked) <= k + 5
    many = range(2 * REQUESTS_AT_ONCE)
    sums = in_order(lambda k: sum(in_order(abs, [k, -k], 2)), many, len(many))
    assert list(sums) == [2 * k for k in many]


def test_answers_are_remembered_only_within_the_outer_context():
    ask = iter(range(9)).__next__
    with remembering():
        with remembering():
            assert remembered("a", ask) == 0
        assert (remembered("a", ask), remembered("b", ask)) == (0, 1)
    assert (remembered("a", ask), remembered("a", ask)) == (2, 3)


@pytest.mark.parametrize("n_later", [0, 9])
def test_a_failed_write_is_raised_though_a_later_request_passed_over_it(n_later):
    empty_store()
    with pytest.raises(PermissionError, match="refused"), writing_together():
        FOLDER.write("refused", b"")
        with suppress(OSError):
            for k in range(n_later):
                FOLDER.write(str(k), b"")
            FOLDER.read("optional")


def test_an_inner_context_starts_once_the_outer_ones_writes_are_done():
    empty_store()
    with pytest.raises(PermissionError), writing_together():
        FOLDER.write("refused", b"")
        with writing_together():
            FOLDER.write("after", b"")
    assert Store.begun == ["out/refused"]

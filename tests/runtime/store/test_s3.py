"""Object storage, against a moto server on this machine."""

import logging

import numpy as np
import pytest

import hf_distributed as hf
from hf_distributed._runtime.store import lock
from hf_distributed._runtime.store.folder import open_folder
from hf_distributed._runtime.store.memo import remembering
from hf_distributed._runtime.store.reader import open_sparingly
from hf_distributed._runtime.store.urls import redact, resolve
from hf_distributed._tables.graphs.edges import open_edges


def test_input_and_output(bucket, edges, flows, caplog):
    caplog.set_level(logging.INFO, "hf_distributed")
    root = open_folder(bucket)
    root.write("e.csv", (edges.to_csv(index=False) + "e,e,1\n").encode())
    graph = hf.ingest(f"{bucket}/e.csv", f"{bucket}/g", weight="w", n_partitions=2)
    for seed in (1, 0, 0):  # made, replaced, reused
        found = hf.simulate(f"{bucket}/g", f"{bucket}/f", random_state=seed, overwrite=True)
    assert (found.endpoints() == flows.endpoints()).all()
    assert root.names("f") == [lock.MARKER, f"data-{found._manifest.key}", "manifest.json"]
    with pytest.raises(hf.InputError, match="never overwritten") as refusal:
        hf.ingest(edges, f"{bucket}/e.csv", overwrite=True)
    told = f"{root.read('g/manifest.json')} {root.read('f/manifest.json')} {refusal.value}"
    assert "fake-" not in told + caplog.text  # as both credentials start

    assert graph._oracle.neighborhoods(np.array([4])).offsets.tolist() == [0, 0]  # isolated
    path = graph._manifest.parts[1]["files"]["edges"]["path"]
    root.write(f"g/{path}", b"PAR1")
    with pytest.raises(hf.InputError, match=f"{path} is cut short"):
        graph._oracle.neighborhoods(np.array([3]))
    root.remove(f"g/{path}")
    with pytest.raises(hf.InputError, match=f"{path} is missing"):
        graph._oracle.neighborhoods(np.array([3]))


def test_a_live_lease_refuses_a_second_job(bucket, edges, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 4.0)
    with lock.exclusive(open_folder(f"{bucket}/g")), pytest.raises(hf.InputError, match="Another"):
        hf.ingest(edges, f"{bucket}/g")


def test_a_dead_lease_is_taken_and_a_lost_one_noticed(bucket):
    folder = open_folder(f"{bucket}/g")
    folder.write(lock.LEASE, b"dead")
    with lock.exclusive(folder) as confirm:
        confirm()
        confirm.__self__.stopped.set()  # as if this job stalled
        confirm.__self__.thread.join()
        folder.write(lock.LEASE, b"rival")
        with pytest.raises(hf.InputError, match="Another job"):
            confirm()
    assert folder.read(lock.LEASE) == b"rival"


@pytest.mark.parametrize(
    "url", ["s3://id:hush@b/k", "s3://id:a/hush@b/k", "s3://id:p@hush@b/k", "s3://b/k?sig=hush"]
)
def test_secrets_in_urls_are_hidden(url):
    assert "hush" not in redact(f"Cannot open {url} now") and "b/k" in redact(url)


@pytest.mark.parametrize("cache", ["", "simplecache::", "filecache::"])
def test_a_stage_reads_a_file_from_its_start_each_time(bucket, cache):
    open_folder(bucket).write("e.csv", b"a,b\nb,c\n")
    with remembering():
        for size in (4, 8, 2):
            with open_sparingly(*resolve(f"{cache}{bucket}/e.csv"), 8) as file:
                assert file.read(size) == b"a,b\nb,c\n"[:size]


def test_a_stage_fetches_each_footer_once(bucket, edges, monkeypatch):
    for k in range(20):
        open_folder(bucket).write(f"edges/{k}.parquet", edges.to_parquet())
    s3, requests = resolve(bucket)[0], []
    call = s3._call_s3
    monkeypatch.setattr(s3, "_call_s3", lambda *a, **k: requests.append(a[0]) or call(*a, **k))
    with remembering():
        for _ in range(2):
            assert len(open_edges(f"{bucket}/edges").files) == 20
            assert 20 <= requests.count("get_object") <= 2 * 20

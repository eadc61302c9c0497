"""A cluster must run the driver's code, and a stored result outlives a release."""

import importlib
import subprocess
import sys

import pytest
from distributed import Client

import hf_distributed as hf
from hf_distributed._cli import run
from hf_distributed._runtime.cluster.clients import check_workers
from hf_distributed._runtime.store import manifest
from hf_distributed._runtime.version import source_digest

VERSION = "hf_distributed._runtime.version"
BARE_SCHEDULER = """
import asyncio, distributed

async def serve():
    here = dict(host="127.0.0.1", port=0, dashboard_address="127.0.0.1:0")
    async with distributed.Scheduler(**here) as server:
        print(server.address, flush=True)
        await server.finished()

asyncio.run(serve())
"""


@pytest.fixture
def change_a_worker(client):
    """Set a name in one worker's module, or with None delete it, until the test ends."""
    worker, undo = [min(client.nthreads())], []

    def swap(module, name, value):
        names = vars(importlib.import_module(module))
        before = names.pop(name, None)
        if value is not None:
            names[name] = value
        return before

    def change(module, name, value):
        (before,) = client.run(swap, module, name, value, workers=worker).values()
        undo.append((module, name, before))

    yield change
    for arguments in reversed(undo):
        client.run(swap, *arguments, workers=worker)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("hf_distributed", "__version__", "0.0.9"), "has version 0.0.9 of"),
        ((VERSION, "SOURCE_DIGEST", "0" * 12), "has other code"),
        ((VERSION, "SOURCE_DIGEST", None), "has other code"),
    ],
)
def test_other_code_is_refused(client, change_a_worker, change, words, tmp_path, edges, capsys):
    change_a_worker(*change)
    edges[["src", "dst"]].to_csv(tmp_path / "e.csv", index=False)
    places = [str(tmp_path / name) for name in ("e.csv", "g")]
    assert run(["ingest", *places, "--scheduler", client.scheduler.address]) == 2
    assert words in " ".join(capsys.readouterr().err.split())
    assert not (tmp_path / "g").exists()


def test_a_scheduler_with_other_code_is_refused(tmp_path, edges, capsys):
    def install(version):
        package = version and type(sys)("package")
        if package:
            package.__version__ = version
        sys.modules["hf_distributed"] = sys.modules[VERSION] = package

    edges[["src", "dst"]].to_csv(tmp_path / "e.csv", index=False)
    places = [str(tmp_path / name) for name in ("e.csv", "g")]
    cases = {None: "has no ", "0.0.9": "has version 0.0.9 ", hf.__version__: "has other code "}
    command = [sys.executable, "-c", BARE_SCHEDULER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            address = process.stdout.readline().decode().strip()
            for version, words in cases.items():
                with Client(address) as client:
                    client.run_on_scheduler(install, version)
                    with pytest.raises(hf.InputError, match=f"scheduler at {address} {words}"):
                        check_workers(client)
                assert run(["ingest", *places, "--scheduler", address]) == 2
                *guesses, last = capsys.readouterr().err.splitlines()
                assert last.startswith(f"error: The scheduler at {address} {words}")
                assert all("e.csv: took the" in line for line in guesses)
        finally:
            process.kill()
    assert not (tmp_path / "g").exists()


def test_a_python_call_is_refused_too(client, change_a_worker, tmp_path, edges):
    change_a_worker(VERSION, "SOURCE_DIGEST", None)
    with pytest.raises(hf.InputError, match="other code"):
        hf.ingest(edges[["src", "dst"]], tmp_path / "g")


def test_a_client_is_checked_until_it_passes(client, change_a_worker, monkeypatch):
    digest = importlib.import_module(VERSION).SOURCE_DIGEST
    change_a_worker(VERSION, "SOURCE_DIGEST", None)
    for _ in range(2):
        with pytest.raises(hf.InputError, match="other code"):
            check_workers(client)
    change_a_worker(VERSION, "SOURCE_DIGEST", digest)
    check_workers(client)
    with monkeypatch.context() as patch:
        patch.setattr(client, "run", lambda *_, **__: pytest.fail("asked again"))
        check_workers(client)


def test_the_digest_follows_the_code_alone(tmp_path):
    def digest(name, files):
        for path, text in files.items():
            (tmp_path / name / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name / path).write_bytes(text)
        return source_digest(tmp_path / name)

    plain = digest("plain", {"room/a.py": b"x = 1\n"})
    litter = {"__pycache__/a.pyc": b"?", ".ipynb_checkpoints/a.py": b"?", "room/a.py~": b"?"}
    assert digest("elsewhere", {"room/a.py": b"x = 1\r\n"} | litter) == plain
    assert digest("edited", {"room/a.py": b"x = 2\n"}) != plain
    assert digest("renamed", {"room/b.py": b"x = 1\n"}) != plain


def test_a_result_of_another_version_is_up_to_date(tmp_path, edges, monkeypatch):
    edges[["src", "dst"]].to_csv(tmp_path / "e.csv", index=False)

    def stages():
        hf.simulate(hf.ingest(tmp_path / "e.csv", tmp_path / "g"), tmp_path / "f")
        return [(tmp_path / name / "manifest.json").read_text() for name in "gf"]

    with monkeypatch.context() as patch:
        patch.setattr(manifest, "__version__", "0.0.9")
        before = stages()
    assert all('"written_by": "0.0.9"' in text for text in before)
    assert stages() == before

"""Jobs and the cluster's notebook, on hosts that share only an S3 server.

The hosts are network namespaces on a bridge of their own, with no route to anywhere else.
"""

import json
import os
import shutil
import subprocess
import sys
import uuid
from contextlib import ExitStack
from pathlib import Path

import nbformat
import numpy as np
import pytest

import hf_distributed as hf
from hf_distributed._cli import run

pytestmark = [pytest.mark.netns, pytest.mark.timeout(900)]

ROOT = Path(__file__).parents[2]
HOSTS = {name: f"10.213.0.{k}" for k, name in enumerate(("s3", "scheduler", "kept", "lost"), 1)}
SCHEDULER = f"tcp://{HOSTS['scheduler']}:8786"
JOB = """
output = "out"
[ingest]
edges = "input/edges"
partitions = 4
[simulate]
walks = 600
time = 8
[fit]
data = "input/features"
responses = "input/responses.parquet"
response = "y"
alpha = 0.02
tol = 1e-5
[predict]
data = "input/features"
"""
UPLOAD = f"""
import sys, fsspec
from distributed import Client
Client({SCHEDULER!r}, timeout=120).wait_for_workers(2, timeout=120)
s3 = fsspec.filesystem("s3")
s3.mkdir("nightly")
s3.put(sys.argv[1] + "/", "nightly", recursive=True)
"""
AWAIT_WALKS = f"""
from dask.utils import key_split
import time
from distributed import Client
client = Client({SCHEDULER!r})
for _ in range(3000):
    busy = [keys for at, keys in client.processing().items() if {HOSTS["lost"]!r} in at]
    if any(key_split(key).startswith("walk") for keys in busy for key in keys):
        break
    time.sleep(0.1)
else:
    raise SystemExit("the worker was given no walks")
"""
DOWNLOAD = "import sys, fsspec; fsspec.filesystem('s3').get('nightly/out', sys.argv[1], True)"
COUNT = f"from distributed import Client; assert len(Client({SCHEDULER!r}).nthreads()) == 1"
EXECUTE = """
import sys, nbclient, nbformat
nbformat.write(nbclient.execute(nbformat.read(sys.argv[1], 4)), sys.argv[1])
"""
# A cell to put before the notebook's fit, which then cannot run in the notebook's own process.
NOT_HERE = """
from hf_distributed._solve.blocks.executor import InProcess
InProcess.holding = InProcess.streaming = None
"""
FIT = f"""
import os, sys
import dask.dataframe as dd
from distributed import Client
import hf_distributed as hf

client, table = Client({SCHEDULER!r}), hf.LongTable("s3://nightly/input/features")
y = dd.read_parquet("s3://nightly/input/responses.parquet").compute().set_index("sample")["y"]
graph = hf.ingest("s3://nightly/input/edges", "s3://nightly/graph")
model = hf.HeatFlowRegressor(graph, tol=0.1).fit(table, y)  # its flows stay in scratch
assert model.score(table, y) > 0
if sys.argv[1] == "killed":
    os._exit(0)
"""
COUNT_HIDDEN = """
import sys, fsspec
names = fsspec.filesystem("s3").ls("nightly")
assert sum("scratch" in name for name in names) == int(sys.argv[1]), names
"""


class Network:
    def __init__(self, stack, folder):
        self.stack, self.folder, self.prefix = stack, folder, f"hf-{uuid.uuid4().hex[:8]}-"
        for host in HOSTS:
            subprocess.run(["ip", "netns", "add", self.prefix + host], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", self.prefix + host])
            self.ip(host, "link set lo up")
        self.ip("s3", "link add eth0 type bridge")
        for host, address in HOSTS.items():
            if host != "s3":
                self.ip("s3", f"link add {host} type veth peer name eth0 netns {self.prefix}{host}")
                self.ip("s3", f"link set {host} master eth0 up")
            self.ip(host, f"address add {address}/24 dev eth0")
            self.ip(host, "link set eth0 up")
        (folder / "private").mkdir()
        self.env = {
            "PATH": os.environ["PATH"],
            "PYTHONPATH": str(ROOT),
            "HOME": str(folder / "private"),
            "TMPDIR": str(folder / "private"),
            "FSSPEC_S3_ENDPOINT_URL": f"http://{HOSTS['s3']}:5000",
            "AWS_ACCESS_KEY_ID": "fake-key",
            "AWS_SECRET_ACCESS_KEY": "fake-secret",
            "AWS_EC2_METADATA_DISABLED": "true",
            "DASK_HEATFLOW__DRIVER_MEMORY": "1MB",  # so that the workers do the fit
        }

    def ip(self, host, words):
        subprocess.run(["ip", "-n", self.prefix + host, *words.split()], check=True)

    def start(self, host, *words, **variables):
        """Run Python on a host, with a temporary folder that no other process can see."""
        private = 'mount -t tmpfs none "$TMPDIR" && cd "$TMPDIR" && exec "$@"'
        enter = ["ip", "netns", "exec", self.prefix + host, "sh", "-c", private, "sh"]
        with open(self.folder / f"{host}.log", "a") as log:
            command = [*enter, sys.executable, *map(str, words)]
            process = subprocess.Popen(command, env=self.env | variables, stdout=log, stderr=log)
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process

    def finish(self, process):
        assert process.wait(600) == 0, (self.folder / "scheduler.log").read_text()[-5000:]

    def script(self, code, *arguments):
        self.finish(self.start("scheduler", "-c", code, *arguments))


@pytest.fixture
def network(tmp_path):
    pytest.importorskip("moto"), pytest.importorskip("s3fs")
    if not shutil.which("ip") or os.geteuid():
        pytest.skip("network namespaces need root and iproute2")
    with ExitStack() as stack:
        network = Network(stack, tmp_path)
        network.start("s3", "-m", "moto.server", "-H", HOSTS["s3"], "-p", 5000)
        for host in ("scheduler", "kept", "lost"):
            role, variables = ["worker", SCHEDULER, "--nthreads", 1, "--no-nanny"], {}
            if host == "scheduler":
                role, variables = ["scheduler"], {"HEATFLOW_FOLDER": "s3://nightly/notebook"}
            listen = ["--host", HOSTS[host], "--dashboard-address", "127.0.0.1:0"]
            network.start(host, "-m", "dask", *role, *listen, **variables)
        yield network


def test_the_notebook_needs_only_the_address(network, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks/launch-on-a-cluster.ipynb", 4)
    size = "1_000_000" if os.environ.get("HEATFLOW_FULL_NOTEBOOKS") else "20_000"
    for cell in notebook.cells:
        cell.source = cell.source.replace("folder = None, None", f"folder = {SCHEDULER!r}, None")
        cell.source = cell.source.replace("n_features = 1_000_000", f"n_features = {size}")
    *_, fit = (k for k, cell in enumerate(notebook.cells) if "hf.LongTable" in cell.source)
    notebook.cells.insert(fit, nbformat.v4.new_code_cell(NOT_HERE))
    (tmp_path / "local").mkdir()
    nbformat.write(notebook, file := tmp_path / "local/notebook.ipynb")
    network.script(UPLOAD, file.parent)
    del network.env["DASK_HEATFLOW__DRIVER_MEMORY"]
    network.script(EXECUTE, file)

    shown = str([cell.get("outputs") for cell in nbformat.read(file, 4).cells])
    assert "s3://nightly/notebook/flows" in shown and "Traceback" not in shown
    assert all(f"<th>tcp://{HOSTS[host]}:" in shown for host in ("kept", "lost"))


def test_a_killed_script_s_scratch_is_gone_once_it_has_run_again(network, tmp_path):
    hf.datasets.make_planted(tmp_path / "local/input", 12_000)
    network.script(UPLOAD, tmp_path / "local")
    for ending, left in (("killed", 1), ("finished", 0)):
        network.script(FIT, ending)
        network.script(COUNT_HIDDEN, left)
    assert "Traceback" not in (tmp_path / "scheduler.log").read_text()


def test_a_job_outlives_a_worker_that_is_cut_off(network, tmp_path):
    local, fetched = tmp_path / "local", tmp_path / "fetched"
    hf.datasets.make_planted(local / "input", 12_000)
    (local / "job.toml").write_text(JOB)
    network.script(UPLOAD, local)

    command = "run", "s3://nightly/job.toml", "--scheduler", SCHEDULER
    job = network.start("scheduler", "-m", "hf_distributed", *command)
    network.script(AWAIT_WALKS)
    network.ip("s3", "link set lost down")
    assert job.poll() is None
    network.finish(job)
    network.script(COUNT)
    network.script(DOWNLOAD, fetched)

    assert run(["run", str(local / "job.toml")]) == 0
    here, there = (hf.load(root / "flows").endpoints() for root in (local / "out", fetched))
    assert np.array_equal(here, there)
    here, there = (hf.load(root / "model").coef_ for root in (local / "out", fetched))
    np.testing.assert_allclose(here, there, atol=0.01)
    assert json.loads(Path(fetched, "report.json").read_text())["stages"]["fit"]["converged"]
    log = (tmp_path / "scheduler.log").read_text()
    assert "fake-secret" not in log and "Exception ignored" not in log

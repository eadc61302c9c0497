"""deploy/slurm on a real SLURM of one node, in a network namespace that has only loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import hf_distributed as hf
from hf_distributed._cli import run

pytestmark = [pytest.mark.slurm, pytest.mark.timeout(900)]

ROOT = Path(__file__).parents[2]
# The node claims more than it has, so that the driver's job and two workers' jobs run together.
SETTINGS = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=sched_interval=1
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=compute Nodes=ALL Default=YES
"""
JOB = """
output = "out"
[ingest]
edges = "input/edges"
[simulate]
[fit]
data = "input/features"
responses = "input/responses.parquet"
response = "y"
alpha = 0.05
tol = 1e-5
[predict]
data = "input/features"
"""


def wait_for(holds, seconds=300):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.2)


class Slurm:
    """`folder` is the daemons' own, and the jobs' working directory."""

    def __init__(self, stack, folder):
        self.stack, self.folder, name = stack, folder, f"hf-{uuid.uuid4().hex[:8]}"
        subprocess.run(["ip", "netns", "add", name], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", name])
        self.enter = ["ip", "netns", "exec", name]
        self.env = {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "PYTHONPATH": str(ROOT),
            "HOME": str(folder),
            "SLURM_CONF": str(folder / "slurm.conf"),
            "DASK_JOBQUEUE__SLURM__INTERFACE": "lo",
            "DASK_HEATFLOW__DRIVER_MEMORY": "100kB",  # so that the workers do the fit
        }
        self.ask("ip link set lo up")
        self.ask("ip address add 127.0.0.2/8 dev lo")  # with just one, glibc resolves no address
        host = socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(SETTINGS.format(host=host, folder=folder))
        # Nothing here uses control groups, and only this plugin starts without any.
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (folder / "spool").mkdir()
        (folder / "deploy").symlink_to(ROOT / "deploy")
        self.ask("mungekey --create --keyfile munge.key")
        roles = (
            ("key-file", "key"),
            ("socket", "socket"),
            ("pid-file", "pid"),
            ("seed-file", "seed"),
        )
        files = [f"--{flag}={folder}/munge.{suffix}" for flag, suffix in roles]
        self.start("munged", "--foreground", *files)
        wait_for((folder / "munge.socket").exists, 30)
        self.start("slurmctld", "-D")
        self.start("slurmd", "-D")
        wait_for(lambda: self.ask("sinfo --noheader --format %t", check=False) == "idle", 60)
        stack.callback(self.wait_for_empty_queue)
        stack.callback(self.ask, "scancel --partition compute")

    def start(self, *words):
        with open(self.folder / f"{words[0]}.log", "w") as log:
            daemon = subprocess.Popen([*self.enter, *words], env=self.env, stdout=log, stderr=log)
        self.stack.callback(daemon.wait)
        self.stack.callback(daemon.terminate)

    def ask(self, line, check=True):
        words = [*self.enter, *line.split()]
        done = subprocess.run(words, env=self.env, cwd=self.folder, capture_output=True, text=True)
        assert done.returncode == 0 or not check, done.stderr
        return done.stdout.strip()

    def submit(self, job):
        workers = "--jobs 2 --cores 1 --memory 2GiB --queue compute"
        return self.ask(f"sbatch --parsable deploy/slurm/heatflow.sbatch {job} {workers}")

    def log(self, number):
        file = self.folder / f"slurm-{number}.out"
        return file.read_text() if file.exists() else ""

    def wait_for_empty_queue(self):
        wait_for(lambda: not self.ask("squeue --noheader"))

    def outcome(self, number):
        """What SLURM knows of a job, once it and its workers' jobs have ended."""
        self.wait_for_empty_queue()
        assert not list(self.folder.glob(".heatflow-*")), "the cluster's key was left behind"
        assert "Traceback" not in self.log(number), self.log(number)
        words = self.ask(f"scontrol show job {number}").split()
        return dict(word.split("=", 1) for word in words if "=" in word)


@pytest.fixture(scope="module")
def slurm():
    pytest.importorskip("dask_jobqueue"), pytest.importorskip("cryptography")
    if os.geteuid() or not all(
        map(shutil.which, ("ip", "munged", "slurmctld", "slurmd", "sbatch"))
    ):
        pytest.skip("needs root, and Debian's iproute2, munge, slurmctld, slurmd and slurm-client")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)  # munged insists that everyone can reach its socket
        yield Slurm(stack, folder)


@pytest.fixture
def job(tmp_path):
    hf.datasets.make_planted(tmp_path / "input", 1000)
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


def test_a_job_gives_what_it_gives_on_threads(slurm, job, tmp_path):
    number = slurm.submit(job)
    assert slurm.outcome(number)["JobState"] == "COMPLETED", slurm.log(number)
    assert "joined tls://127.0.0." in slurm.log(number)
    assert "Registered to" in slurm.log(int(number) + 1)  # the first worker's job
    there = (tmp_path / "out").rename(tmp_path / "there")
    assert (there / "predictions.parquet").exists() and run(["run", str(job)]) == 0
    ours, theirs = (hf.load(root / "flows").endpoints() for root in (tmp_path / "out", there))
    assert np.array_equal(ours, theirs)
    ours, theirs = (hf.load(root / "model").coef_ for root in (tmp_path / "out", there))
    np.testing.assert_allclose(ours, theirs, atol=0.01)


def test_a_requeued_job_resumes(slurm, job, tmp_path):
    number = slurm.submit(job)
    wait_for((tmp_path / "out/flows").exists)
    slurm.ask(f"scontrol requeue {number}")
    facts = slurm.outcome(number)
    assert (facts["JobState"], facts["Restarts"]) == ("COMPLETED", "1"), slurm.log(number)
    assert slurm.log(number).count("joined tls://") == 2, "the first run's log was lost"
    stages = json.loads((tmp_path / "out/report.json").read_text())["stages"]
    assert (stages["ingest"]["status"], stages["predict"]["status"]) == ("skipped", "done")


def test_a_job_that_is_cancelled_as_it_starts_leaves_nothing(slurm, job):
    number = slurm.submit(job)
    wait_for(lambda: list(slurm.folder.glob(".heatflow-*")))
    slurm.ask(f"scancel {number}")
    assert slurm.outcome(number)["JobState"] == "CANCELLED"


def test_bad_input_keeps_its_status(slurm, tmp_path):
    assert slurm.outcome(slurm.submit(tmp_path / "missing.toml"))["ExitCode"] == "2:0"

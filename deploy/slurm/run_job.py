"""Run a job file on workers that dask-jobqueue asks SLURM for."""

import argparse
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Security


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", help="the job file, on a file system that the nodes share")
    parser.add_argument("--jobs", type=int, default=4, help="SLURM jobs, each with one worker")
    parser.add_argument("--cores", type=int, default=4, help="for each worker")
    parser.add_argument("--memory", default="16GiB", help="for each worker")
    parser.add_argument("--walltime", default="08:00:00")
    parser.add_argument("--queue", help="the partition")
    parser.add_argument("--set", action="append", default=[], help="NAME=VALUE, for the paths")
    asked = parser.parse_args()
    # SLURM cancels a job with this signal, which would otherwise leave the key and the workers.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))

    # Other users reach these nodes, so the cluster admits only holders of a new key.
    with tempfile.TemporaryDirectory(prefix=".heatflow-", dir=Path.cwd()) as private:
        made, pem = Security.temporary(), str(Path(private, "cluster.pem"))
        Path(pem).write_text(made.tls_client_cert + made.tls_client_key)
        roles = ("client", "scheduler", "worker")
        files = {f"tls_{role}_{part}": pem for role in roles for part in ("cert", "key")}
        with SLURMCluster(
            cores=asked.cores,
            processes=1,  # its threads share one copy of the graph
            memory=asked.memory,
            walltime=asked.walltime,
            queue=asked.queue,
            security=Security(tls_ca_file=pem, require_encryption=True, **files),
            scheduler_options={"dashboard_address": "127.0.0.1:0"},
            worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
        ) as cluster:
            cluster.scale(jobs=asked.jobs)
            command = [sys.executable, "-m", "hf_distributed", "run", asked.job]
            command += [f"--set={setting}" for setting in asked.set]
            command += ["--scheduler", cluster.scheduler_address]
            driver = subprocess.Popen([*command, "--tls-ca-file", pem, "--tls-cert", pem])
            # Outlive the driver, so that the workers' jobs are cancelled.
            signal.signal(signal.SIGTERM, lambda *_: driver.terminate())
            return driver.wait()


if __name__ == "__main__":
    sys.exit(main())

"""Clusters that we start and join, and object storage. Every server is on this machine."""

import datetime
import json
from pathlib import Path

import dask
import fsspec
import numpy as np
import psutil
import pytest
from distributed import LocalCluster, Security

import hf_distributed as hf
from hf_distributed._jobs.cluster import open_cluster, overridden
from hf_distributed._jobs.flags import ClusterFlags


def listening():
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    found = (c for p in processes if p.status() != "zombie" for c in p.net_connections())
    return {c.laddr for c in found if c.status == psutil.CONN_LISTEN}


def test_a_cluster_that_we_start_listens_on_loopback_only():
    before = listening()
    with open_cluster(ClusterFlags(workers=1, memory_limit="1GiB")):
        opened = listening() - before
    assert len(opened) >= 4 and {address.ip for address in opened} == {"127.0.0.1"}


def test_flags_override_the_cluster_of_a_job_file():
    local, remote = (
        ClusterFlags(workers=2, memory_limit="1GiB"),
        ClusterFlags(scheduler="tcp://127.0.0.1:1"),
    )
    assert overridden(local, ClusterFlags(workers=3)) == ClusterFlags(
        workers=3, memory_limit="1GiB"
    )
    assert overridden(local, remote) == remote and overridden(remote, local) == local


def test_a_job_on_the_scheduler_of_the_environment(heatflow, cluster):
    heatflow("run job.toml")
    Path("out").rename("threads")
    with dask.config.set({"scheduler-address": cluster.scheduler_address}):
        assert "with 2 workers" in heatflow("run job.toml").err
    np.testing.assert_allclose(hf.load("out/model").coef_, hf.load("threads/model").coef_)


def test_workers_that_cannot_see_the_output(heatflow, cluster):
    line = f"ingest edges.csv memory://unseen --scheduler {cluster.scheduler_address}"
    assert "cannot see memory://unseen" in heatflow(line, 2).err


def certify(name):
    """Write a self-signed certificate and its key."""
    x509 = pytest.importorskip("cryptography.x509")
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import rsa

    key, now = rsa.generate_private_key(65537, 2048), datetime.datetime.now(datetime.UTC)
    subject, day = x509.Name.from_rfc4514_string(f"CN={name}"), datetime.timedelta(1)
    draft = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    Path(f"{name}.crt").write_bytes(draft.sign(key, hashes.SHA256()).public_bytes(pem))
    Path(f"{name}.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )


def test_tls(heatflow):
    certify("ours"), certify("other")
    files = {
        f"tls_{role}_{part}": f"ours.{ending}"
        for role in ("client", "scheduler", "worker")
        for part, ending in (("cert", "crt"), ("key", "key"))
    }
    security = Security(tls_ca_file="ours.crt", require_encryption=True, **files)
    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tls://"}
    with (
        LocalCluster(n_workers=1, processes=False, security=security, **place) as cluster,
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
    ):
        line = f"ingest edges.csv graph --scheduler {cluster.scheduler_address}"
        assert "--tls-ca-file" in heatflow(line, 2).err
        line += " --tls-ca-file ours.crt --tls-cert {0}.crt --tls-key {0}.key"
        assert "Cannot join" in heatflow(line.format("other"), 1).err
        assert "joined tls://" in heatflow(line.format("ours")).err


def test_a_job_on_s3_shows_no_credentials(heatflow, bucket):
    s3 = fsspec.filesystem("s3")
    for name in ("job.toml", "edges.csv", "wide.csv"):
        s3.put_file(name, f"{bucket}/{name}")
    done = heatflow(f"run {bucket}/job.toml")
    heatflow(f"run {bucket}/job.toml")
    stored = s3.cat(f"{bucket}/out/**/*.json")
    stages = json.loads(s3.cat_file(f"{bucket}/out/report.json"))["stages"]
    assert [stage["status"] for stage in stages.values()] == ["skipped"] * 4
    assert len(stored) == 4 and "fake-" not in f"{stored}{done}"


def test_secrets_in_urls_are_hidden(heatflow):
    root = "memory://user:hunter2@host/out"
    job = Path("job.toml").read_text()
    Path("job.toml").write_text(job.replace('"out"', f'"{root}"'))
    done = [heatflow("run job.toml"), heatflow(f"info {root}/model --json")]
    done.append(heatflow(f"predict {root}/model {root}/absent.csv p.csv", 2))
    stored = list(fsspec.filesystem("memory").cat(f"{root}/**/*.json").values())
    assert len(stored) == 4 and "hunter2" not in f"{stored}{done}"

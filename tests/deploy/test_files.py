"""The files in deploy/: run where that is possible here, and otherwise checked by schema."""

import json
import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import hf_distributed as hf
from hf_distributed._cli import run
from hf_distributed._jobs.flags import ClusterFlags
from hf_distributed._jobs.run.job import read_job

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DATE = ["--set", "date=2025-01-31"]


def home_of(package):
    if (spec := find_spec(package)) is None:
        pytest.skip(f"needs {package}, from the `deploy` extra")
    return Path(spec.origin).parent


def read_yaml(path):
    return yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def closed(schema):
    """A schema that refuses unknown keys, which Kubernetes would drop in silence."""
    if not isinstance(schema, dict):
        return schema
    inner = {key: closed(value) for key, value in schema.items()}
    listed = schema.get("type") == "object" and "properties" in schema
    return {"additionalProperties": False} | inner if listed else inner


@pytest.mark.parametrize("name", ["cluster", "job"])
def test_dask_resources(name):
    (file,) = home_of("dask_kubernetes").glob(f"operator/deployment/**/crds/dask{name}.yaml")
    import jsonschema

    definition, resource = read_yaml(file)["spec"], read_yaml(DEPLOY / f"kubernetes/{name}.yaml")
    (version,) = definition["versions"]
    assert resource["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert resource["kind"] == definition["names"]["kind"]
    schema = version["schema"]["openAPIV3Schema"]["properties"]["spec"]
    jsonschema.Draft4Validator(closed(schema)).validate(resource["spec"])


@pytest.mark.parametrize("name", ["batch-job", "cronjob"])
def test_plain_resources(name):
    home_of("kubernetes_validate")
    from kubernetes_validate import utils

    resource = read_yaml(DEPLOY / f"kubernetes/{name}.yaml")
    utils.validate(resource, utils.latest_version(), strict=True)


def selects(service, pod):
    return service["spec"]["selector"].items() <= pod["metadata"]["labels"].items()


def test_drivers_find_the_scheduler_that_the_operator_builds():
    home_of("dask_kubernetes")
    from dask_kubernetes.operator.controller import controller as operator

    standing, once, batch, nightly = (
        read_yaml(DEPLOY / f"kubernetes/{name}.yaml")
        for name in ("cluster", "job", "batch-job", "cronjob")
    )
    addresses = []
    for resource, spec in ((standing, standing["spec"]), (once, once["spec"]["cluster"]["spec"])):
        name, scheduler = resource["metadata"]["name"], spec["scheduler"]
        pod = operator.build_scheduler_deployment_spec(name, scheduler["spec"], {}, {})
        service = operator.build_scheduler_service_spec(name, scheduler["service"], {}, {})
        assert selects(service, pod["spec"]["template"])
        addresses.append(
            f"tcp://{service['metadata']['name']}:{service['spec']['ports'][0]['port']}"
        )
    assert batch["spec"] == nightly["spec"]["jobTemplate"]["spec"]
    assert batch["spec"]["template"]["spec"]["containers"][0]["args"][-1] == addresses[0]
    runner = operator.build_job_pod_spec(name, name, "ns", once["spec"]["job"]["spec"], {}, {})
    (variable,) = runner["spec"]["containers"][0]["env"]
    assert variable["value"].replace(".ns.svc.cluster.local", "") == addresses[1]
    # It is a bare pod, so only its own shell can retry some statuses and not others.
    assert runner["kind"] == "Pod" and runner["spec"]["restartPolicy"] == "Never"
    assert runner["spec"]["activeDeadlineSeconds"]


@pytest.mark.parametrize(("status", "tries"), [(0, 1), (1, 7), (2, 1), (3, 1), (137, 7)])
def test_drivers_get_a_date_and_retry_only_what_may_mend(status, tries):
    def calls(pod):
        driver = ["sh", "-c", f'echo "$@"; exit {status}', "heatflow"]
        env = {"PATH": os.environ["PATH"], "PAUSE": "0"}
        words = [*pod["containers"][0]["command"], *driver]
        done = subprocess.run(words, env=env, capture_output=True, text=True)
        assert done.returncode == status
        return len(re.findall(r"^--set date=\d{4}-\d\d-\d\d$", done.stdout, re.MULTILINE))

    assert calls(read_yaml(DEPLOY / "kubernetes/job.yaml")["spec"]["job"]["spec"]) == tries
    batch = read_yaml(DEPLOY / "kubernetes/batch-job.yaml")["spec"]
    rule = batch["podFailurePolicy"]["rules"][0]
    assert calls(batch["template"]["spec"]) == 1 and rule["action"] == "FailJob"
    assert (status in rule["onExitCodes"]["values"]) == (status in (2, 3))


def test_compose():
    file = home_of("check_jsonschema") / "builtin_schemas/vendor/compose-spec.json"
    import jsonschema

    jsonschema.validate(read_yaml(DEPLOY / "compose.yaml"), json.loads(file.read_text()))


def test_the_image_copies_what_exists_and_has_this_version():
    lines = (DEPLOY / "Dockerfile").read_text().splitlines()
    copied = [name for line in lines if line.startswith("COPY") for name in line.split()[1:-1]]
    allowed = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    assert all((ROOT / name).exists() and f"!{name}" in allowed for name in copied)
    for file in DEPLOY.glob("kubernetes/*.yaml"):
        text = file.read_text()
        assert text.count("image:") == text.count(f"image: hf-distributed:{hf.__version__}\n")


@pytest.fixture
def nightly(tmp_path):
    """The example for S3, with a folder in place of its bucket."""
    rng, folder = np.random.default_rng(0), tmp_path / "input/2025-01-31"
    log = pd.DataFrame({"user": rng.integers(0, 200, 2000), "item": rng.integers(0, 20, 2000)})
    y = (log["item"] < 5).groupby(log["user"]).sum().rename("y") + rng.normal(0, 0.1, 200)
    log["time"] = pd.Timestamp("2025-01-30")
    edges = pd.DataFrame({"src": range(19), "dst": range(1, 20)})
    for name, rows in {"edges": edges, "earlier-events": log, "events": log[::2]}.items():
        (folder / name).mkdir(parents=True)
        rows.to_parquet(folder / name / "part-0.parquet", index=False)
    for name, rows in {"training": y[50:], "held-out": y[:50]}.items():
        rows.reset_index().to_parquet(folder / f"{name}.parquet")
    text = (DEPLOY / "jobs/nightly.toml").read_text().replace("s3://my-bucket", str(tmp_path))
    (tmp_path / "job.toml").write_text(text)
    return tmp_path / "job.toml"


def test_nightly_job(nightly, tmp_path):
    assert run(["run", str(nightly)]) == 2
    assert run(["run", str(nightly), *DATE]) == 0
    assert hf.load(tmp_path / "heatflow/in-use").support_.any()


DIES_IN_THE_FIT = """
import os, sys
from hf_distributed._cli import run
from hf_distributed._runtime.store.folder import LocalFolder
write = LocalFolder.write
def write_then_die(self, name, *buffers):
    write(self, name, *buffers)
    if "/checkpoints/" in name:
        os._exit(137)
LocalFolder.write = write_then_die
run(sys.argv[1:])
"""


def test_a_restarted_driver_resumes_on_its_standing_cluster(nightly, cluster, tmp_path):
    pod = read_yaml(DEPLOY / "kubernetes/batch-job.yaml")["spec"]["template"]["spec"]
    swaps = {
        "/job/nightly.toml": str(nightly),
        "tcp://heatflow-scheduler:8786": cluster.scheduler_address,
    }
    words = [swaps.get(word, word) for word in pod["containers"][0]["args"][1:]] + DATE
    output = tmp_path / "heatflow/2025-01-31"
    env = os.environ | {"DASK_HEATFLOW__CHECKPOINT_SECONDS": "0"}
    killed = subprocess.run([sys.executable, "-c", DIES_IN_THE_FIT, *words], env=env)
    assert killed.returncode == 137 and not (output / "model/manifest.json").exists()
    assert run(words) == 0
    stages = json.loads((output / "report.json").read_text())["stages"]
    assert [stage["status"] for stage in stages.values()] == ["skipped", "done", "done", "done"]


def test_local_job(tmp_path, cluster):
    text = (DEPLOY / "jobs/local.toml").read_text()
    (job := tmp_path / "job.toml").write_text(text)
    assert read_job(str(job)).cluster == ClusterFlags(workers=2, memory_limit="2GiB")
    data = hf.datasets.make_block_correlated(50, 10)
    events = pd.DataFrame((data.X > -1).nonzero(), ["user", "item"]).T.assign(time="2025-01-30")
    events.to_csv(tmp_path / "events.csv", index=False)
    pd.DataFrame({"y": data.y}).rename_axis("user").to_csv(tmp_path / "training.csv")
    pd.DataFrame(data.adjacency.nonzero(), ["src", "dst"]).T.to_csv(tmp_path / "edges.csv")
    assert run(["run", str(job), "--scheduler", cluster.scheduler_address]) == 0
    assert len(pd.read_parquet(tmp_path / "results/predictions.parquet")) == 50


# Stand-ins for SLURM's commands, which run a job's script on this machine.
SBATCH = """
import subprocess, sys
from pathlib import Path
script, quiet = Path(sys.argv[1]).read_text(), subprocess.DEVNULL
job = subprocess.Popen(["bash", "-c", script], stdout=quiet, stderr=quiet, start_new_session=True)
print("Submitted batch job", job.pid)
"""
SCANCEL = "import os, signal, sys; os.killpg(int(sys.argv[1]), signal.SIGKILL)"


def test_slurm_script(nightly, tmp_path):
    home_of("dask_jobqueue"), home_of("cryptography")
    for name, code in (("sbatch", SBATCH), ("scancel", SCANCEL)):
        (tmp_path / name).write_text(f"#!{sys.executable}\n{code}")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "deploy").symlink_to(DEPLOY)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    words = [
        "timeout",
        "200",
        "bash",
        "deploy/slurm/heatflow.sbatch",
        nightly,
        *DATE,
        "--jobs",
        "1",
        "--cores",
        "1",
    ]
    done = subprocess.run(
        words,
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "DASK_JOBQUEUE__SLURM__INTERFACE": "lo"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "joined tls://127.0.0.1" in done.stderr, done.stderr
    assert (tmp_path / "heatflow/2025-01-31/predictions.parquet").exists()

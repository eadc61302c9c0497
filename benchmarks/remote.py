"""A whole job on hosts that share only a slow S3 server, beside the same job on a shared disk.

The hosts are network namespaces on a bridge of their own, with no route to anywhere else, and the
client has none to the workers. The server is SeaweedFS. This needs root, `ip`, and `weed` on PATH.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, contextmanager

import numpy as np
import planted
import psutil
from common import HERE, WORK, fresh, table, timed
from costs import plan

LATENCY, LIMIT = 0.03, 1.5
MEMORY = "4GiB"
WORKERS = ("worker-1", "worker-2")
HOSTS = {
    name: f"10.214.0.{k}" for k, name in enumerate(("store", "scheduler", "client", *WORKERS), 1)
}
SCHEDULER = f"tcp://{HOSTS['scheduler']}:8786"
BUCKET = "s3://nightly"
STAGES = ("ingest", "simulate", "fit", "predict")
WARM_UP_VERTICES = 20_000
JOB = """
output = "out"
[ingest]
edges = "edges"
[simulate]
[fit]
data = "features"
responses = "responses.parquet"
response = "y"
search = "fast"
[predict]
data = "features"
"""
# As the one process `weed server`, versions 4.12 to 4.20 keep a core busy while they are idle.
WEED = (
    "master -mdir={} -peers=none -telemetry=false -volumeSizeLimitMB=1024",
    "volume -dir={} -master=127.0.0.1:9333 -max=0 -minFreeSpace=1GiB",
    "filer -defaultStoreDir={} -master=127.0.0.1:9333 -localSocket=filer.sock -s3 -s3.port=8333 "
    "-s3.port.iceberg=0 -s3.localSocket=s3.sock",
)
MAKE_BUCKET = f"""
import time, fsspec
for tries_left in reversed(range(60)):
    try:
        fsspec.filesystem("s3").makedirs({BUCKET!r}, exist_ok=True)
        fsspec.filesystem("s3").pipe_file("{BUCKET}/ready", bytes(2**16))
        break
    except Exception:
        if not tries_left:
            raise
        time.sleep(1)
"""
UPLOAD = "import sys, fsspec; fsspec.filesystem('s3').put(sys.argv[1] + '/', sys.argv[2], True)"
AWAIT = (
    f"import distributed; distributed.Client({SCHEDULER!r}, timeout=120).wait_for_workers(2, 120)"
)
NOTEBOOK = f"""
import sys, nbclient, nbformat
notebook = nbformat.read(sys.argv[1], 4)
first = next(cell for cell in notebook.cells if cell.cell_type == "code")
assert first.source.count("None, None") == 1
first.source = first.source.replace("None, None", '"{SCHEDULER}", "{BUCKET}/notebook"')
nbclient.execute(notebook, timeout=3600)
nbformat.write(notebook, sys.argv[2])
"""


class Network:
    """The hosts. Each has a temporary folder of its own, and sees `disk` only if it is told to."""

    def __init__(self, stack):
        if os.geteuid() or not (shutil.which("ip") and shutil.which("weed")):
            raise SystemExit("This needs root, iproute2, and conda-forge's seaweedfs on PATH.")
        self.folder, self.prefix = fresh("remote").resolve(), f"hf-{uuid.uuid4().hex[:8]}-"
        self.disk, self.log = self.folder / "disk", self.folder / "requests.log"
        for name in ("disk", "private", "objects"):
            (self.folder / name).mkdir(parents=True)
        for folder in (self.disk, self.folder / "objects"):
            stack.callback(shutil.rmtree, folder)
        self._connect(stack)
        self.env = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
        self.env |= {
            "HOME": str(self.folder / "private"),
            "TMPDIR": str(self.folder / "private"),
            "AWS_ENDPOINT_URL": f"http://{HOSTS['store']}:9000",  # pandas reads through Arrow
            "FSSPEC_S3_ENDPOINT_URL": f"http://{HOSTS['store']}:9000",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "benchmark",
            "AWS_SECRET_ACCESS_KEY": uuid.uuid4().hex,
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    @contextmanager
    def store(self):
        """Run the S3 server behind its proxy. Yields their processes."""
        folder = self.folder / "objects"
        commands = [["weed", *role.format(folder).split(), "-ip=127.0.0.1"] for role in WEED]
        proxy = HERE / "delay.py", HOSTS["store"], 9000, 8333, LATENCY, self.log
        with ExitStack() as stack:
            commands.append([sys.executable, *proxy])
            processes = [stack.enter_context(self.start("store", *words)) for words in commands]
            self.python("-c", MAKE_BUCKET)
            yield [psutil.Process(process.pid) for process in processes]

    def _connect(self, stack):
        def ip(host, words):
            subprocess.run(["ip", "-n", self.prefix + host, *words.split()], check=True)

        for host, address in HOSTS.items():
            subprocess.run(["ip", "netns", "add", self.prefix + host], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", self.prefix + host])
            if host == "store":
                ip(host, "link add eth0 type bridge")
            else:
                ip("store", f"link add {host} type veth peer name eth0 netns {self.prefix}{host}")
                ip("store", f"link set {host} master eth0 up")
            ip(host, f"address add {address}/24 dev eth0")
            ip(host, "link set eth0 up")
            ip(host, "link set lo up")
        for worker in WORKERS:
            ip("client", f"route add unreachable {HOSTS[worker]}")

    @contextmanager
    def start(self, host, *words, disk=False, settings=None, **pipes):
        hide = "" if disk else f'mount -t tmpfs none "{self.disk}" && '
        script = f'{hide}mount -t tmpfs none "$TMPDIR" && cd "$TMPDIR" && exec "$@"'
        command = ["ip", "netns", "exec", self.prefix + host, "sh", "-c", script, "sh"]
        with open(self.folder / f"{host}.log", "a") as log:
            streams = {"stdout": log, "stderr": log} | pipes
            env = self.env | (settings or {})
            process = subprocess.Popen([*command, *map(str, words)], env=env, text=True, **streams)
        try:
            yield process
        finally:
            process.kill()
            process.wait()

    def python(self, *words, **options):
        """Run Python on the client. Returns each line of its output, with the time of the line."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with self.start("client", sys.executable, *words, **options, **pipes) as process:
            lines = []
            with open(self.folder / "client.log", "a") as log:
                for line in process.stdout:
                    lines.append((time.time(), line))
                    print(f"{time.time():.3f} {line}", end="", file=log, flush=True)
            if process.wait():
                raise RuntimeError("".join(line for _, line in lines[-30:]))
        return lines

    @contextmanager
    def cluster(self, disk):
        roles = {"scheduler": ["scheduler", "--no-dashboard"]}
        for host in WORKERS:
            roles[host] = ["worker", SCHEDULER, "--nthreads=1", f"--memory-limit={MEMORY}"]
            roles[host] += ["--no-nanny", "--no-dashboard"]
        with ExitStack() as stack:
            for host, role in roles.items():
                listen = "--host", HOSTS[host], "--dashboard-address", "127.0.0.1:0"
                words = sys.executable, "-m", "dask", *role, *listen
                one_thread = {
                    "OPENBLAS_NUM_THREADS": "1",
                    "OMP_NUM_THREADS": "1",
                }  # as a nanny sets
                stack.enter_context(self.start(host, *words, disk=disk, settings=one_thread))
            self.python("-c", AWAIT)
            yield

    def requests(self, start, stop):
        """The time and the sender of each request between two times, but for signs of life."""
        text = self.log.read_text().splitlines()
        lines = (line.split() for line in text if not line.endswith(("-lease", "/pulse")))
        return [(float(at), sender) for at, sender, *_ in lines if start <= float(at) < stop]


def _place(network, n_vertices, place):
    """Put a job and its input on the disk or in the store. Returns the job's file."""
    folder = network.disk / place / str(n_vertices)
    shutil.copytree(os.path.dirname(planted.files(n_vertices).edges), folder)
    (folder / "job.toml").write_text(JOB)
    if place == "disk":
        return f"{folder}/job.toml"
    network.python("-c", UPLOAD, folder, f"{BUCKET}/{n_vertices}", disk=True)
    return f"{BUCKET}/{n_vertices}/job.toml"


def _run(network, job, driver_memory):
    """The times at which each stage and the whole job started and ended."""
    disk = not job.startswith(BUCKET)
    settings = {"DASK_HEATFLOW__DRIVER_MEMORY": driver_memory} if driver_memory else {}
    command = "-m", "hf_distributed", "run", job, "--scheduler", SCHEDULER
    start, lines = time.time(), network.python(*command, disk=disk, settings=settings)
    spans = {
        stage: [at for at, line in lines if re.search(rf"\b{stage}: (started|done)", line)]
        for stage in STAGES
    }
    assert all(len(span) == 2 for span in spans.values()), "a stage was skipped"
    spans["all stages"] = [spans[STAGES[0]][0], spans[STAGES[-1]][1]]
    return spans | {"the whole command": [start, lines[-1][0]]}


def _foretold(n_vertices, latency):
    """The plan's seconds for each stage, on a cluster that is running already."""
    flags = {"edge-rows": 10 * n_vertices, "vertices": n_vertices, "search": "fast", "time": 2}
    flags |= {"workers": len(WORKERS), "memory-limit": MEMORY, "latency": latency}
    forecast = plan(flags)["forecast"]
    seconds = {stage: forecast[stage]["seconds"] for stage in STAGES}
    return seconds | {"all stages": round(sum(seconds.values()))}


def _held(requests, host):
    """For how many seconds the proxy held at least one request of this host."""
    starts = [at for at, sender in requests if sender == HOSTS[host]]
    return float(np.minimum(np.diff([*starts, np.inf]), LATENCY).sum())


def _measure(network, place, n_vertices, driver_memory, warm_up):
    """Each place has a cluster of its own, on which a small job first loads the kernels."""
    with ExitStack() as stack:
        servers = stack.enter_context(network.store()) if place == "store" else []
        stack.enter_context(network.cluster(disk=place == "disk"))
        if warm_up:
            _run(network, _place(network, WARM_UP_VERTICES, place), "10MB")
        spans = _run(network, _place(network, n_vertices, place), driver_memory)
        if servers:
            seconds = sum(sum(server.cpu_times()[:2]) for server in servers)
            print(f"The store took {seconds:.0f} processor seconds from the same machine.")
        return spans


def whole_job(_, n_vertices=planted.MILLION, driver_memory=None, warm_up=True):
    with ExitStack() as stack:
        network = Network(stack)
        spans = {
            place: _measure(network, place, n_vertices, driver_memory, warm_up)
            for place in ("disk", "store")
        }
    plans, rows = {"disk": _foretold(n_vertices, 0), "store": _foretold(n_vertices, LATENCY)}, []
    for stage, span in spans["store"].items():
        seconds = {place: found[stage][1] - found[stage][0] for place, found in spans.items()}
        requests, ratio = network.requests(*span), seconds["store"] / seconds["disk"]
        cells = [f"{seconds[place]:.1f} ({plans[place].get(stage, '-')})" for place in seconds]
        held = _held(requests, "client"), max(_held(requests, worker) for worker in WORKERS)
        rows.append([stage, *cells, ratio, f"{len(requests):,}", *held])
    head = ["Stage", "Disk, s (plan)", "S3, s (plan)", "Ratio", "Requests"]
    head += ["The driver's held, s", "A worker's held, s"]
    table(f"{10 * n_vertices:,} edge rows, at {1000 * LATENCY:g} ms a request", head, rows)
    verdict = "met" if max(row[3] for row in rows[-2:]) <= LIMIT else "missed"
    print(f"The limit of {LIMIT} times the disk's time in all is {verdict}.")


def notebook(_, source=HERE.parent / "notebooks/launch-on-a-cluster.ipynb"):
    """Run the cluster's notebook with only its addresses changed, and keep it with its output."""
    with ExitStack() as stack:
        network = Network(stack)
        result, start = network.folder / "notebook.ipynb", time.time()
        with network.store(), network.cluster(disk=False):
            _, seconds = timed(lambda: network.python("-c", NOTEBOOK, source, result))
    senders = [sender for _, sender in network.requests(start, np.inf)]
    counts = [senders.count(HOSTS[host]) for host in ("client", *WORKERS)]
    head = ["Seconds", "The driver's requests", *(f"Those of {worker}" for worker in WORKERS)]
    table(f"The cluster's notebook, kept as {result}", head, [[seconds, *counts]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vertices", type=int, default=planted.MILLION, help="of ten rows each")
    parser.add_argument("--driver-memory", help="such as 10MB, to send a small fit to the workers")
    parser.add_argument("--cold", action="store_true", help="run no small job first")
    options = parser.parse_args()
    WORK.mkdir(parents=True, exist_ok=True)
    whole_job(1, options.vertices, options.driver_memory, warm_up=not options.cold)

"""Strike every stage with faults at random points, and compare with undisturbed runs.

    python scripts/fault_sweep.py [--faults N] [--seed S] [--stages NAME ...]

A *trial* gives one stage several faults, and repeats its command until it succeeds. Its files are
on the local disk or on an object store. The seed fixes the faults and their points, though not
which process gets to a point first. It runs on Linux.
"""

import argparse
import gc
import json
import os
import pickle
import random
import re
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import count, cycle, islice
from multiprocessing.process import BaseProcess
from pathlib import Path

import dask
import pandas as pd
import psutil
from dask.system import CPU_COUNT
from fault_stages import FILES, STAGES, Stages
from faulty_heatflow import (
    FATAL,
    KINDS,
    OF_LINKS,
    OF_STORE,
    OF_WORKERS,
    OF_WRITES,
    PASSES,
    RUNNING,
    SITES,
    Attempt,
    Fault,
    drive,
)
from forked_cluster import ForkedCluster, fork, wait_until

_SIGNALS = {"kill-driver": signal.SIGKILL, "terminate": signal.SIGTERM, "interrupt": signal.SIGINT}
_ON_LANES = ("fit-on-lanes", "search")
_IN_ROUNDS = [("before write", "checkpoints"), ("before write", "passes"), ("after message", "run")]
_IN_ROUNDS += [("before pass", name) for name in PASSES]
# Sites that a stage must have, by their start and a later word, or it has not taken its path.
_REQUIRED = dict.fromkeys(_ON_LANES, _IN_ROUNDS) | {
    "simulate-in-rounds": [("before task", "visit_region")]
}
_MOST_FAULTS = {"fit-on-lanes": 16, "search": 45, "predict": 4, "evaluate": 4}  # in a trial
_USUAL_FAULTS = 8
_THREADS_SHARE = 0.15  # of the attempts, which run with no cluster
_STORED_SHARE = 0.6  # of the trials, whose files are on the object store
_OWN_EVERY = 13  # one trial in so many has the command start a worker, which takes seconds
_HUNG_SECONDS = 300
_SETTINGS = {"scheduler-address": None, "distributed.worker.profile.enabled": False}


class Trial:
    """One stage's command, repeated until it succeeds.

    Its output has a name that, if taken for a pattern, would match a neighbouring result.
    """

    def __init__(
        self, sweep: "Sweep", stage: str, stored: bool, faults: list[Fault], replaces: bool
    ) -> None:
        self.stages, self.cluster, self.rng = sweep.stages, sweep.cluster, sweep.rng
        self.stage, self.stored, self.faults, self.numbers = stage, stored, faults, count()
        self.folder = Path(tempfile.mkdtemp(dir=sweep.root, prefix=f"{stage}-"))
        (self.folder / "visits").mkdir()
        self.fired: list[Fault] = []
        self.seen: Counter[str] = Counter()
        right, results = self.stages.right(stage), self.folder / "results"
        self.out = results / f"out[1]{right.suffix}"
        self.others = [results / f"{name}{right.suffix}" for name in ("out1", "out[1]-kept")]
        results.mkdir()
        for neighbour in self.others:
            _copy(right, neighbour)
        if replaces:
            _copy(self.stages.outdated(stage), self.out)
        self.others.append(self.stages.root)
        self.outdated, self.untouched = self._head(), _snapshot(self.others)

    def _head(self) -> bytes | None:
        """The file whose arrival makes the result count as finished."""
        file = self.out if self.stage in FILES else self.out / "manifest.json"
        return file.read_bytes() if file.exists() else None

    def _finished_files(self) -> set[str]:
        parts = [json.loads(p.read_text()) for p in self.out.glob("data-*/_work/done/part-*.json")]
        if self.stage not in FILES and (head := self._head()) != self.outdated:
            manifest = json.loads(head)
            parts += [] if manifest["info"].get("staged") else manifest["parts"]
        files = {
            f"{self.out}/{entry['path']}" for part in parts for entry in part["files"].values()
        }
        probes = self.out.glob("data-*/_work/checkpoints/*probe-*-from-fold-*")  # of a search
        return files | set(map(str, probes))

    def attempt(self, place: str) -> bool:
        """Run the command once, check what it leaves, and say if it succeeded."""
        joined = place == "joined"
        faults = [fault for fault in self.faults if joined or fault.kind not in OF_WORKERS]
        attempt = Attempt(self.folder, next(self.numbers), faults)
        was_finished, kept = self._head() != self.outdated, self._finished_files()
        saved = not was_finished and any(self.out.glob("data-*/_work/checkpoints/[!.]*"))
        status, fired = self._run(attempt, place)
        log = attempt.file("log").read_text()
        ending = next((fault.kind for fault in fired if fault.kind in FATAL), None)
        expected = {None: 0, "kill-driver": -signal.SIGKILL}.get(ending, 1)
        # A write may fail harmlessly while tidying up, and a pass that fails may be tried again.
        # A store that goes down after the last write that matters harms nothing either.
        harmless = (was_finished and ending in OF_WRITES) or ending in ("failed-pass", "outage")
        survived = harmless and status == 0
        assert status == expected or survived, f"status {status} after {ending}\n{log[-3000:]}"
        assert ending == "kill-driver" or "Traceback" not in log, log
        if self.stage == "evaluate" and status == 0:
            self.out.write_text(re.search(r"(?ms)^{$.*^}$", log)[0])

        if self._head() != self.outdated or status == 0:  # whatever looks finished is right
            self.stages.check(self.stage, self.out)
        if self.stage not in FILES and (self.outdated or self._head()):
            self.stages.check_whole(self.out)
        assert _snapshot(self.others) == self.untouched, "another result or an input was touched"
        assert not kept & set(_lines(attempt.file("written"))), "a finished part was redone"
        resumed = "resuming from a checkpoint" in log
        unused = saved and not (resumed or status or self.stage == "search")
        assert not unused, "the checkpoint was not used"
        self.seen += Counter({f"runs {place}": 1, "files kept": len(kept), "resumed fits": resumed})
        if status == 0 and ending is None:
            left = [p for p in self.out.parent.rglob("*") if p.is_file() and "scratch" in str(p)]
            assert not left, f"scratch was left behind: {left[:3]}"
        return status == 0

    def _run(self, attempt: Attempt, place: str) -> tuple[int, list[Fault]]:
        flags = {"joined": ["--scheduler", self.cluster.address], "own": ["--workers", "1"]}
        words = self.stages.command(self.stage, self.out, self.stored) + flags.get(place, [])
        settings = self.stages.settings(self.stage, CPU_COUNT if place == "threads" else 1)
        running_file = Path(os.environ[RUNNING])
        attempt.file("pickle").write_bytes(pickle.dumps(attempt))
        attempt.file("pickle").rename(running_file)
        driver, deadline = fork(drive, attempt, words, settings), time.monotonic() + _HUNG_SECONDS
        before, handled = len(self.fired), 0
        try:
            running = True
            while running:
                driver.join(0.01)
                running = driver.is_alive()
                assert time.monotonic() < deadline, "the command hung"
                for line in _lines(attempt.file("struck"))[handled:]:
                    (number, pid), handled = json.loads(line), handled + 1
                    if self._act(self.faults[number], pid, driver):
                        self.fired.append(self.faults[number])
                    (self.folder / f"done-{number}").touch()
            wait_until(lambda: not _members(driver.pid), "processes were left behind")
        finally:
            running_file.unlink()
            attempt.file("ended").touch()
            attempt.file("over").touch()
            for process in _members(driver.pid):
                process.kill()
            driver.join()
        return driver.exitcode, self.fired[before:]

    def _act(self, fault: Fault, pid: int, driver: BaseProcess) -> bool:
        """Carry out a fault that the process `pid` has reached, and say if it took place."""
        cluster = self.cluster
        if fault.kind not in (*OF_WORKERS, *_SIGNALS):  # that process has done it
            return True
        if not driver.is_alive():
            return False
        if fault.kind in _SIGNALS:
            (os.killpg if fault.kind == "interrupt" else os.kill)(driver.pid, _SIGNALS[fault.kind])
            return True
        victim = pid if pid in cluster.workers else self.rng.choice(list(cluster.workers))
        if fault.kind == "add-worker":
            cluster.add()
        elif fault.kind == "retire-worker":
            cluster.resize(max(len(cluster.workers), 2))  # another must take over its results
            return cluster.retire(victim)
        else:
            cluster.kill(victim)
            cluster.resize(max(len(cluster.workers), 1))
        return True


class Sweep:
    def __init__(self, root: Path, seed: int, searches: bool) -> None:
        os.environ[RUNNING] = str(root / "attempt")
        self.root, self.seed, self.rng = root, seed, random.Random(seed)
        self.stages = Stages(root / "undisturbed", searches)
        gc.freeze()  # so that no fork spends time on collecting among what it inherits
        self.cluster = ForkedCluster(root / "cluster")
        self.visits: dict[str, dict[str, int]] = {}
        self.fired: list[tuple[str, Fault]] = []
        self.seen: Counter[str] = Counter()

    def close(self) -> None:
        self.cluster.close()

    def survey(self, stage: str) -> None:
        """Count the visits to each site in a run on the cluster and the store, with no fault."""
        self.cluster.resize(2)
        trial = Trial(self, stage, True, [], replaces=False)
        trial.attempt("joined")
        visits = {p.name: p.stat().st_size for p in sorted((trial.folder / "visits").iterdir())}
        for start, word in _REQUIRED.get(stage, ()):
            found = any(site.startswith(start) and word in site for site in visits)
            assert found, f"{stage} has no site {start} {word}"
        self.visits[stage] = visits

    def _sites(self, stage: str, kind: str) -> list[str]:
        return [site for site in self.visits[stage] if site.split()[1] in SITES[kind]]

    def _fault(self, rng: random.Random, stage: str, number: int, kind: str) -> Fault:
        visits, sites = self.visits[stage], self._sites(stage, kind)
        # The root gives a fair chance to a site that comes once, such as the manifest's.
        (site,) = rng.choices(sites, [visits[site] ** 0.5 for site in sites])
        return Fault(number, kind, site, rng.randint(1, visits[site]), rng.uniform(0.1, 1))

    def trial(self, number: int, stage: str, kinds: list[str], own: bool) -> None:
        rng = random.Random(f"{self.seed} {number}")
        stored = set(kinds) <= set(OF_STORE) or rng.random() < _STORED_SHARE
        kinds = [k for k in kinds if self._sites(stage, k) and (stored or k not in OF_STORE)]
        faults = [self._fault(rng, stage, k, kind) for k, kind in enumerate(kinds)]
        if not faults:
            return
        self.cluster.resize(rng.randint(2 if set(kinds) & set(OF_LINKS) else 1, 3))
        trial, done = Trial(self, stage, stored, faults, replaces=rng.random() < 0.5), False
        try:
            while not done:
                place = "threads" if rng.random() < _THREADS_SHARE else "joined"
                done = trial.attempt("own" if own and len(trial.fired) < len(kinds) else place)
        except Exception as error:
            self.seen["failed trials"] += 1
            print(
                f"FAILED trial {number}, {stage}, stored={stored}: {type(error).__name__}: {error}",
                *trial.fired,
                sep="\n  ",
                flush=True,
            )
            self.cluster.resize(0)
        self.fired += [(stage, fault) for fault in trial.fired]
        self.seen += trial.seen + Counter({"trials": 1, "trials on the store": stored})

    def run(self, stages: list[str], wanted: int) -> None:
        """Go on until so many faults have fired, with each kind and each stage among them."""
        for stage in stages:
            self.survey(stage)
        deck, share = _shuffled(self.rng), -(-wanted // len(stages))
        # A search is long, so it has fewer turns, with more faults in each.
        quick = [stage for stage in stages if stage != "search"] or stages
        turns = cycle([*stages, *quick, *quick])
        possible = {kind for kind in KINDS for stage in stages if self._sites(stage, kind)}
        for number in count():
            kinds, struck = {f.kind for _, f in self.fired}, {stage for stage, _ in self.fired}
            enough = len(self.fired) >= wanted and struck == set(stages)
            if (enough and kinds == possible) or self.seen["failed trials"] >= 10:
                return
            if number % _OWN_EVERY == 1 and quick != ["search"]:
                own = ["interrupt", self.rng.choice(["kill-driver", "kill-driver", "terminate"])]
                self.trial(number, self.rng.choice(quick), own, own=True)
                continue
            stage = next(turns)
            dealt = list(islice(deck, min(_MOST_FAULTS.get(stage, _USUAL_FAULTS), share)))
            if enough and stage not in quick:
                continue  # a fit has the same sites, and is quicker
            self.trial(number, stage, sorted(possible - kinds) if enough else dealt, own=False)

    def report(self) -> str:
        rows = pd.DataFrame([(f.kind, stage) for stage, f in self.fired], columns=["kind", "stage"])
        table = pd.crosstab(rows["kind"], rows["stage"], margins=True, margins_name="all")
        table = table.reindex([*KINDS, "all"], fill_value=0).rename_axis(index=None, columns=None)
        table = table[[name for name in (*STAGES, "all") if name in table]]
        in_rounds = sum(
            stage in _ON_LANES
            and bool({*PASSES, "message", "checkpoints", "passes"} & {*fault.site.split()})
            for stage, fault in self.fired
        )
        sites = len({(stage, fault.site) for stage, fault in self.fired})
        facts = {"failed trials": 0, "sites struck": sites, "faults in rounds on lanes": in_rounds}
        lines = [f"{name}: {value}" for name, value in sorted((facts | self.seen).items())]
        return "\n".join([table.to_string(), "", *lines])


def _shuffled(rng: random.Random) -> Iterator[str]:
    while True:
        yield from rng.sample(KINDS, len(KINDS))


def _copy(source: Path, target: Path) -> None:
    (shutil.copytree if source.is_dir() else shutil.copy)(source, target)


def _lines(file: Path) -> list[str]:
    """The whole lines of a file that may be missing, or still growing."""
    return file.read_text().split("\n")[:-1] if file.exists() else []


def _snapshot(places: list[Path]) -> dict[Path, tuple[int, int, int]]:
    """What would change if a file there were added, removed or written."""
    found = {path: path.stat() for place in places for path in (place, *place.rglob("*"))}
    return {path: (s.st_ino, s.st_size, s.st_mtime_ns) for path, s in found.items()}


def _members(group: int) -> list[psutil.Process]:
    """The living processes of a group that we started."""
    found = []
    for pid in psutil.pids():
        with suppress(psutil.Error, ProcessLookupError):
            if os.getpgid(pid) == group and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                found.append(psutil.Process(pid))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=500, help="how many must fire")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=STAGES)
    asked, started = parser.parse_args(), time.monotonic()
    with (
        tempfile.TemporaryDirectory() as root,
        dask.config.set(_SETTINGS | {"temporary-directory": root}),
        closing(Sweep(Path(root), asked.seed, "search" in asked.stages)) as sweep,
    ):
        sweep.run(list(dict.fromkeys(asked.stages)), max(asked.faults, 1))
    print(f"{sweep.report()}\nseconds: {time.monotonic() - started:.0f}")
    return int(sweep.seen["failed trials"] > 0)


if __name__ == "__main__":
    sys.exit(main())

"""Writing a stored result, so that it can be resumed, repaired and replaced safely.

A *recipe* is what fixes a result: its kind, its parameters and the fingerprints of its inputs. Each
recipe writes under a subfolder of its own, and the manifest is written last. Until then the
previous result, if any, is untouched. A finished task leaves its result in a small file, its
*receipt*, so that a rerun can skip it.
"""

import json
import posixpath
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..cluster.tasks import check_seen, check_visible, run_tasks
from ..errors import DamagedError, InputError, some
from ..progress import log
from ..store.backends import DRAFT, exists
from ..store.folder import Folder, LocalFolder, checksum_of, open_folder
from ..store.lock import LEASE, MARKER, exclusive
from ..store.manifest import NAME, JsonObject, Manifest, Part, fingerprint, fits, read_manifest
from ..store.pool import writing_together
from ..store.reader import open_sparingly
from ..store.retries import retried
from ..store.spill import is_concurrent
from ..store.urls import redact, resolve
from .overlap import JOB_BYTES, run_overlapped

_GENERATION = re.compile(r"data-[0-9a-f]{16}")
_INPUTS = "inputs.txt"  # each input file's hash; only messages read it
_HASHED_BYTES = 2**22  # of an input file, at a time
_watcher: ContextVar[Callable[[Folder], None]] = ContextVar("watcher", default=lambda folder: None)


class FilesFingerprint(str):
    """A fingerprint that remembers each file's hash, so that a message can say which changed."""

    hashes: dict[str, str]  # by name within the files' common folder, which may move

    def changes(self, before: Mapping[str, str]) -> list[str]:
        """How the files differ from those that had the hashes `before`."""
        now = self.hashes
        old, new = set(before.values()), set(now.values())
        kinds = {
            "changed": [name for name in now if before.get(name, now[name]) != now[name]],
            "new": [name for name in now if name not in before and now[name] not in old],
            "gone": [name for name in before if name not in now and before[name] not in new],
        }
        return [f"{kind}: {some(names, 3)}" for kind, names in kinds.items() if names]


def fingerprint_files(files: Sequence[str], local: bool = False) -> str:
    """A hash of the files' contents, in order. Times do not count, nor do most names."""
    if not local:
        check_files_seen(files)
    jobs = [(file,) for file in files]
    if files and is_concurrent(store := open_folder(files[0])) and not local:
        hashes = run_overlapped("fingerprint input", _hash_file, jobs, store, _HASHED_BYTES)
    else:
        hashes = run_tasks("fingerprint input", _hash_file, jobs, local=local)
    # A Hive folder's name, such as src=7, is the value of a column.
    columns = [re.findall(r"(?<=/)[^/=]+=[^/]*(?=/)", file) for file in files]
    overall = FilesFingerprint(fingerprint([hashes, columns]))
    names = [redact(file) for file in files]
    common = posixpath.commonprefix(names).rfind("/") + 1
    overall.hashes = {name[common:]: digest for name, digest in zip(names, hashes, strict=True)}
    return overall


def check_files_seen(files: Sequence[str]) -> None:
    """Refuse at the start if a worker cannot see an input."""
    if files:
        check_seen(partial(_exists, files[0]), redact(files[0]))


def _exists(url: str) -> bool:
    return exists(*resolve(url))


def _hash_file(url: str) -> str:
    fs, path = resolve(url)
    details = retried(fs.info, path)
    if tag := details.get("ETag"):  # an object store has hashed it already
        return str(tag)
    with open_sparingly(fs, path, details["size"] or 0) as file:
        return checksum_of(iter(partial(file.read, _HASHED_BYTES), b""))


@dataclass(frozen=True)
class Site:
    """Where a task writes: `data` for files that stay, `spill` for files that do not."""

    folder: Folder
    data: str

    @property
    def work(self) -> str:
        return f"{self.data}/_work"

    @property
    def spill(self) -> str:
        return f"{self.work}/spill"


class Output:
    """A result being written. `finished` is its manifest if there is nothing left to do."""

    def __init__(
        self, folder: Folder, recipe: Manifest, overwrite: bool, *, new: bool = False
    ) -> None:
        """A `new` folder is known to be empty, as one in scratch is."""
        self.folder, self.found = folder, [] if new else folder.names()
        # A manifest travels to tasks, so it keeps no list of input files.
        self.listed = {k: v for k, v in recipe.inputs.items() if isinstance(v, FilesFingerprint)}
        plain = {name: str(value) for name, value in self.listed.items()}
        self.recipe = replace(recipe, inputs=recipe.inputs | plain)
        self.site = Site(folder, f"data-{recipe.key}")
        self.confirm: Callable[[], None] = lambda: None
        self.resumed = False
        self.cleaner, self.removals = ThreadPoolExecutor(1, "heatflow-cleaner"), list[Future]()
        self.previous = self._previous(overwrite)
        same = self.previous is not None and self.previous.key == recipe.key
        self.known = self.previous.parts if self.previous and same else []
        # A staged model is readable, but its coefficients are not yet where users look for them.
        settled = same and self.previous is not None and not self.previous.info.get("staged")
        whole = settled and self.previous is not None and not find_faults(folder, self.previous)
        self.finished = self.previous if whole else None

    def _previous(self, overwrite: bool) -> Manifest | None:
        names = self.found
        self.resumed = self.site.data in names
        ours = MARKER in names or all(map(self._left_by_us, names))
        if NAME not in names:
            if not ours:
                raise _foreign(self.folder)
            return None
        try:
            previous = read_manifest(self.folder)
        except DamagedError:
            if self.resumed or (ours and overwrite):
                return None
            if not ours:
                raise _foreign(self.folder) from None
            raise
        if previous.key != self.recipe.key and not overwrite:
            raise InputError(
                f"{self.folder} already holds {self._difference(previous)}. "
                "Pass overwrite=True (--overwrite) to replace it, or choose another path."
            )
        return previous

    def _difference(self, old: Manifest) -> str:
        new = self.recipe
        if old.kind != new.kind:
            return f"a stored {old.kind}"
        changed = [
            f"{name}={old.parameters.get(name)!r:.60}, not {value!r:.60}"
            for name, value in new.parameters.items()
            if old.parameters.get(name) != value
        ]
        if changed:
            return f"a result made with different parameters ({'; '.join(changed[:3])})"
        inputs = [name for name in new.inputs if old.inputs.get(name) != new.inputs[name]]
        before, files = _receipt(self.folder, f"data-{old.key}/{_INPUTS}"), []
        for name in inputs:
            if name in self.listed and fits(before, {name: dict}):
                files += self.listed[name].changes(before[name])
        return f"a stale result: its input has changed ({'; '.join([', '.join(inputs), *files])})"

    def _left_by_us(self, name: str) -> bool:
        # A task that was still running may write its spill after a refused run has cleaned up.
        stray = _GENERATION.fullmatch(name) and self.folder.names(name) in ([], ["_work"])
        return name in (LEASE, self.site.data) or bool(stray or DRAFT.fullmatch(name))

    def prepare(
        self,
        label: str,
        task: Callable[..., Part],
        jobs: Sequence[tuple],
        job_bytes: float = JOB_BYTES,
    ) -> list[Part]:
        """Run `task(site, k, *jobs[k])` for a step whose files are spills.

        A finished step is not looked at again, so later steps may delete its files. On an object
        store a worker overlaps as many jobs as it has room for, at `job_bytes` each.
        """
        stem = f"{self.site.spill}/done/{label.replace(' ', '-')}"
        if not self.resumed or (parts := _receipt(self.folder, f"{stem}.json")) is None:
            parts = self._run(label, task, jobs, stem, [], job_bytes, None)
            self.folder.write(f"{stem}.json", json.dumps(parts).encode())
        return list(parts)

    def produce(
        self,
        label: str,
        task: Callable[..., Part],
        jobs: Sequence[tuple],
        job_bytes: float = JOB_BYTES,
        room: float | None = None,
    ) -> list[Part]:
        """Run `task(site, k, *jobs[k])` for each part of the result that is not whole yet."""
        stem = f"{self.site.work}/done/part"
        return self._run(label, task, jobs, stem, self.known, job_bytes, room)

    def discard(self, name: str) -> None:
        """Remove spills that have served. On an object store, the next step does not wait."""
        if is_concurrent(self.folder):
            self.removals.append(self.cleaner.submit(self.folder.remove, name))
        else:  # a disk may need the space
            self.folder.remove(name)

    def pending(self, n_parts: int) -> list[int]:
        """The parts that `produce` would have to make."""
        if not self.known and not (self.resumed and self.folder.exists(self.site.work)):
            return list(range(n_parts))
        stem = f"{self.site.work}/done/part"
        known: Sequence[Part | None] = self.known or [None] * n_parts
        jobs = [(self.folder, f"{stem}-{k}.json", known[k]) for k in range(n_parts)]
        parts = run_overlapped("verify", _whole, jobs, self.folder)
        return [k for k, part in enumerate(parts) if part is None]

    def _run(
        self,
        label: str,
        task: Callable[..., Part],
        jobs: Sequence[tuple],
        stem: str,
        known: list[Part],
        job_bytes: float,
        room: float | None,
    ) -> list[Part]:
        calls = [
            (task, self.site, f"{stem}-{k}.json", known[k] if k < len(known) else None, k, *job)
            for k, job in enumerate(jobs)
        ]
        if isinstance(self.folder, LocalFolder) and not self.folder.exists(MARKER):
            self.folder.write(MARKER, b"")  # tasks look for it, and a scratch folder has none
        results = run_overlapped(label, _once, calls, self.folder, job_bytes, room)
        if kept := sum(reused for _, reused in results):
            log.info("%s: kept %d of %d finished parts", label, kept, len(jobs))
        return [part for part, _ in results]

    def commit(self, info: JsonObject, parts: list[Part]) -> Manifest:
        """Write the manifest, and then remove all that it does not list."""
        self.confirm()
        if self.listed:
            hashes = {name: files.hashes for name, files in self.listed.items()}
            self.folder.write(f"{self.site.data}/{_INPUTS}", json.dumps(hashes).encode())
        self.finished = replace(self.recipe, info=info, parts=parts)
        self.finished.write(self.folder)
        self.sweep()
        wait(self.removals)  # whatever they failed to remove goes now
        self.folder.remove(self.site.work)  # last, as it shows that there is cleaning left to do
        return self.finished

    def amend(self, info: JsonObject) -> Manifest:
        """Commit a finished result again, if the folder can be written and no job has it."""
        manifest = self.finished
        assert manifest is not None
        with suppress(OSError, InputError), exclusive(self.folder) as self.confirm:
            if read_manifest(self.folder) == manifest:
                self.found = self.folder.names()
                return self.commit(info, manifest.parts)
        return manifest

    def sweep(self) -> None:
        """Remove the subfolders of recipes that are neither stored nor being written."""
        current = self.finished or self.previous
        keep = {self.site.data, f"data-{current.key}" if current else None}
        for name in self.found:  # nobody else has written here since
            if _GENERATION.fullmatch(name) and name not in keep:
                self.folder.remove(name)

    def abandon(self) -> None:
        """Leave no trace of a refused run, unless it carries on the work of an earlier one."""
        if self.resumed:
            return
        self.folder.remove(self.site.data)
        if self.folder.names() == [MARKER] and isinstance(self.folder, LocalFolder):
            self.folder.remove(MARKER)
            Path(self.folder.url).rmdir()


@contextmanager
def open_output(
    folder: Folder, kind: str, parameters: JsonObject, inputs: JsonObject, overwrite: bool
) -> Iterator[Output]:
    """Take `folder` for the result of one recipe, unless it holds that result already."""
    recipe = Manifest(kind, json.loads(json.dumps(parameters)), inputs, {}, [])
    output = Output(folder, recipe, overwrite)  # refusals and reuse need no write access
    if output.finished:
        log.info("%s is up to date", folder)
        if folder.exists(output.site.work):  # its job was killed while cleaning up
            output.amend(output.finished.info)
        yield output
        return
    _watcher.get()(folder)
    with exclusive(folder) as confirm:
        output = Output(folder, recipe, overwrite)  # another job may have just finished
        output.confirm = confirm
        output.sweep()
        try:
            if kind != "model":  # the driver writes a model by itself
                check_visible(folder, f"{output.site.data}/_probe")
            yield output
        except DamagedError:
            folder.remove(output.site.spill)  # if a spill is at fault, a rerun makes it anew
            raise
        except InputError:
            with suppress(OSError, InputError):
                confirm()
                output.abandon()
            raise
        finally:
            wait(output.removals)  # the next job to hold the folder may write those names again


@contextmanager
def before_writing(watcher: Callable[[Folder], None]) -> Iterator[None]:
    """Call `watcher` with each output that has work left to do. It may raise to prevent that."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def find_faults(folder: Folder, manifest: Manifest) -> list[str]:
    """A message for each file of `manifest` that is missing or damaged."""
    jobs = [(folder, part) for part in manifest.parts]
    if manifest.kind == "model":
        reports = run_tasks("verify", _faults, jobs, local=True)
    else:
        reports = run_overlapped("verify", _faults, jobs, folder)
    return [fault for faults in reports for fault in faults]


def _faults(folder: Folder, part: Part) -> list[str]:
    return [fault for entry in part.get("files", {}).values() if (fault := folder.fault(entry))]


def _receipt(folder: Folder, name: str) -> Any:
    try:
        return json.loads(bytes(folder.read(name)))
    except (FileNotFoundError, ValueError):
        return None


def _whole(folder: Folder, receipt: str, known: Part | None) -> Part | None:
    """A task's earlier result, if its files are there and undamaged."""
    part = known if (received := _receipt(folder, receipt)) is None else received
    return None if part is None or _faults(folder, part) else part


def _once(
    task: Callable[..., Part], site: Site, receipt: str, known: Part | None, *job: object
) -> tuple[Part, bool]:
    """Run a task, unless its files are there and whole."""
    if (part := _whole(site.folder, receipt, known)) is not None:
        return part, True
    # A worker that joined late was not checked, and would write to a disk of its own.
    if isinstance(site.folder, LocalFolder) and not Path(site.folder.url, MARKER).exists():
        raise FileNotFoundError(
            f"A worker cannot see {site.folder}. Give every worker the same files as the driver, "
            "and repeat the call to resume."
        )
    with writing_together():
        part = task(site, *job)
    site.folder.write(receipt, json.dumps(part).encode())
    return part, False


def _foreign(folder: Folder) -> InputError:
    return InputError(
        f"{folder} exists and was not made by hf-distributed, so it is never overwritten. "
        "Choose a new or empty folder."
    )

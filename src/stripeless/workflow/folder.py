"""A run's results folder, and its record of what the workflow has written there.

A job starts from a ticket, and leaves a receipt with the digest of each of its files. So a file is
known to be the workflow's, and to be up to date, by its contents and never by its name or age.
"""

import json
import os
import shutil
import tempfile
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless._runtime.notes import listed
from stripeless.workflow.code_version import edited
from stripeless.workflow.digests import file_digest

RECORD, EARLIER = ".stripeless", "earlier"
_STARTED = time.time()  # before any file's digest was taken


@dataclass(frozen=True)
class Job:
    label: str
    function: str
    digest: str
    arguments: dict[str, Any]
    inputs: dict[str, list[str]]  # the paths of each named input, and the wildcards
    outputs: list[str]
    log: str
    files: dict[str, str]  # the digests of the user's files that it reads
    code: dict[str, str]  # its `code_version`

    @classmethod
    def read(cls, ticket: Path) -> tuple["Job", float]:
        """The job on a ticket, and the time at which it was planned."""
        written = json.loads(ticket.read_bytes())
        return cls(**written["job"]), written["planned"]


class Folder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._tickets, self._receipts = (self.path / RECORD / name for name in ("todo", "done"))
        self._inherited = self.path / RECORD / "inherited"

    def ticket(self, job: Job) -> Path:
        return self._tickets / f"{job.digest}.json"

    def is_intact(self, job: Job) -> bool:
        """Whether the job's outputs are all there, as this very job wrote them."""
        try:
            files = json.loads((self._receipts / f"{job.digest}.json").read_bytes())["files"]
        except FileNotFoundError:
            return False
        return all(self._holds(p, files.get(self._name(p)), job.digest) for p in job.outputs)

    def replaced_by(self, jobs: Iterable[Job]) -> tuple[list[str], float, list[str]]:
        """The workflow's files that `jobs` would replace, the seconds that they took to make, and
        the files of an earlier release that must make way. Any other file in the way is refused.
        """
        there = {path for job in jobs for path in job.outputs if os.path.lexists(path)}
        ours, seconds = set[str](), 0.0
        for receipt, record in self._records() if there else ():
            files = self._paths(record["files"]).items()
            if held := {p for p, sha in files if p in there and self._holds(p, sha, receipt.stem)}:
                seconds += record["seconds"] * bool(held - ours)
                ours |= held
        others = sorted(there - ours)
        if foreign := [path for path in others if not self._predates_record(path)]:
            raise StripelessError(
                f"this run would replace {listed(foreign, 3)}, which the workflow did not write or "
                f"which you have changed: move {'them' if foreign[1:] else 'it'} out of the way, "
                "or choose another `name`"
            )
        return sorted(ours), seconds, others

    def take_over(self) -> None:
        """Stop the jobs of any earlier run from publishing, and delete what they had half written.

        A job stages its files before it looks for its ticket, so the tickets must go first.
        """
        if self._is_unrecorded_run():
            _write(self._inherited, "Files older than this one are an earlier release's.")
        folders = set()
        for ticket in list(self._tickets.glob("[!.]*.json")):
            folders |= {Path(path).parent for path in Job.read(ticket)[0].outputs}
            ticket.unlink()
        for partial in (path for folder in folders for path in folder.glob(".partial-*")):
            shutil.rmtree(partial, True) if partial.is_dir() else partial.unlink(missing_ok=True)

    def issue(self, jobs: Iterable[Job], set_aside: Iterable[str]) -> None:
        """Move an earlier release's files out of the way, and give each job its ticket."""
        earlier = self.path / EARLIER / time.strftime("%Y-%m-%d-%H%M%S")
        for path in set_aside:
            (kept := self.within(earlier, path)).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, kept)
        for job in jobs:
            _write(self.ticket(job), {"job": vars(job), "planned": _STARTED})

    @contextmanager
    def publishing(self, job: Job, planned: float) -> Iterator[Path]:
        """Yield a folder to write the job's outputs `within`, and then publish them."""
        beside = Path(job.outputs[0]).parent
        beside.mkdir(parents=True, exist_ok=True)
        with ExitStack() as files:
            staging = tempfile.TemporaryDirectory("", ".partial-", beside, True)
            yield (root := Path(files.enter_context(staging)))
            touched = (path for path in job.files if os.stat(path).st_ctime > planned)
            changed = [path for path in touched if file_digest(path) != job.files[path]]
            if changed := changed + edited(job.code, planned):
                raise StripelessError(f"{listed(changed, 3)} changed during the run: run it again")
            digests = {}
            for path in job.outputs:
                digests[self._name(path)] = file_digest(self.within(root, path), remember=False)
                shutil.move(self.within(root, path), files.enter_context(whole_file(path)))
            if not self.ticket(job).exists():
                raise StripelessError("a later run has taken over this folder")
            record = {"files": digests, "log": self._name(job.log)}
            _write(
                self._receipts / f"{job.digest}.json", record | {"seconds": time.time() - _STARTED}
            )

    def within(self, root: Path, path: str) -> Path:
        """The place of `path` in a folder that is laid out like this one."""
        return root / self._name(path).replace("../", "")

    def leftovers(self, jobs: Collection[Job], checked: bool = True) -> list[str]:
        """The workflow's files and logs that are not among those of `jobs`, nor read by them."""
        wanted = {path for job in jobs for path in (*job.outputs, job.log)}
        read = {os.path.realpath(path) for path in {path for job in jobs for path in job.files}}
        found = set()
        for _, record in self._records():
            for path, sha in self._paths(record["files"] | {record["log"]: None}).items():
                if (
                    path not in wanted
                    and os.path.isfile(path)
                    and os.path.realpath(path) not in read
                ):
                    unchanged = not (checked and sha) or file_digest(path, remember=False) == sha
                    found |= {path} if unchanged else set()
        return sorted(found)

    def delete(self, paths: Iterable[str]) -> None:
        """Delete files, and the folders and receipts that are then left with none."""
        for path in map(Path, paths):
            path.unlink()
            with suppress(OSError):  # stops at the first folder that is not empty, or is a link
                os.removedirs(path.parent)
        for receipt, record in self._records():
            if not any(map(os.path.exists, self._paths(record["files"]))):
                receipt.unlink()

    def written(self) -> set[str]:
        """The paths at which the workflow has written a file that is still there."""
        paths = (path for _, record in self._records() for path in self._paths(record["files"]))
        return set(filter(os.path.exists, paths))

    def _holds(self, path: str, sha: str | None, digest: str) -> bool:
        """Whether `path` has these contents. A file named for its job's digest is not read."""
        return os.path.isfile(path) and bool(sha) and (digest in path or file_digest(path) == sha)

    def _predates_record(self, path: str | Path) -> bool:
        if self._inherited.exists():
            return os.lstat(path).st_mtime_ns <= self._inherited.stat().st_mtime_ns
        return self._is_unrecorded_run()

    def _is_unrecorded_run(self) -> bool:
        return (self.path / "config.json").exists() and not (self.path / RECORD).exists()

    def _records(self) -> Iterator[tuple[Path, dict[str, Any]]]:
        for receipt in sorted(self._receipts.glob("[!.]*.json")):
            yield receipt, json.loads(receipt.read_bytes())

    def _name(self, path: str) -> str:
        """A path as the record has it, so that the folder can be moved."""
        return os.path.relpath(path, self.path)

    def _paths(self, named: dict[str, Any]) -> dict[str, Any]:
        return {os.path.normpath(self.path / name): value for name, value in named.items()}


def _write(path: Path, value: Any) -> None:
    with whole_file(path) as partial:
        partial.write_text(json.dumps(value), encoding="utf-8")

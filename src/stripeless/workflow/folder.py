"""A run's results folder, and its record of what the workflow has written there.

A job starts from a ticket, and leaves a receipt with the digest of each of its files. So a file is
known to be the workflow's, and to be up to date, by its contents and never by its name or age.
"""

import json
import os
import shutil
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless._runtime.notes import listed
from stripeless.workflow.digests import file_digest

STARTED = time.time()  # before this process took any file's digest


class Job(NamedTuple):
    function: str
    digest: str
    arguments: dict[str, Any]
    inputs: dict[str, list[str]]  # the paths of each named input, and the wildcards
    outputs: list[str]
    log: str
    files: dict[str, str]  # the digests of the user's files that it reads
    code: dict[str, str]  # its `code_version`
    planned: float = STARTED


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def _record(self) -> Path:
        return self.path / ".stripeless"

    def ticket(self, job: Job) -> Path:
        return self._record / "todo" / f"{job.digest}.json"

    def write_receipt(self, job: Job, digests: list[str]) -> None:
        files = dict(zip(map(self.name, job.outputs), digests, strict=True))
        receipt = {"files": files, "log": self.name(job.log), "seconds": time.time() - STARTED}
        _write(self._record / "done" / f"{job.digest}.json", receipt)

    def name(self, path: str) -> str:
        """A path as the record has it, so that the folder can be moved."""
        return os.path.relpath(path, self.path)

    def is_intact(self, job: Job) -> bool:
        """Whether the job's outputs are all there, as this very job wrote them."""
        return {path for path, _ in self.written(job.digest)} == set(job.outputs)

    def written(
        self, digest: str = "[!.]*", among: Collection[str] | None = None
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each file that is as a job left it, with its receipt. One named for it is not read."""
        for file in self._record.glob(f"done/{digest}.json"):
            receipt: dict[str, Any] = _read(file) | {"job": file.stem}
            for name, sha in receipt.get("files", {}).items():
                path = os.path.normpath(self.path / name)
                wanted = (among is None or path in among) and os.path.isfile(path)
                if wanted and (file.stem in name or file_digest(path) == sha):
                    yield path, receipt

    def take_over(self) -> None:
        """Stop the jobs of any earlier run from publishing, and delete what they had half written.

        A job stages its files before it looks for its ticket, so the tickets must go first.
        """
        if self._is_run_without_record():
            _write(self._record / "since", "Older files are an earlier release's.")
        folders = set()
        for ticket in list(self._record.glob("todo/[!.]*.json")):
            folders |= {Path(path).parent for path in _read(ticket).get("outputs", ())}
            ticket.unlink()
        for partial in (path for folder in folders for path in folder.glob(".partial-*")):
            shutil.rmtree(partial, True) if partial.is_dir() else partial.unlink(missing_ok=True)

    def start(
        self, jobs: list[Job], planned: Collection[Job], really: bool, force: bool
    ) -> list[str]:
        """Give `jobs` tickets, and say what they replace. Refuse if that is not the workflow's."""
        outputs = {os.path.realpath(path) for job in planned for path in job.outputs}
        if both := outputs & _read_by(planned):
            raise StripelessError(
                f"the config reads {os.path.relpath(min(both))}, which this run also writes: copy "
                "it out of the results folder, and name the copy"
            )
        there = {path for job in jobs for path in job.outputs if os.path.lexists(path)}
        ours, said = dict(self.written(among=there)) if there else {}, []
        others = sorted(there - ours.keys())
        foreign = [path for path in others if not self._is_inherited(self.name(path))]
        if foreign and not force:
            raise StripelessError(
                f"this run would replace {listed(foreign, 3)}, which you have changed or the "
                "workflow did not write: choose another `name`, or move that aside with --force"
            )
        if ours:
            seconds = sum({one["job"]: one["seconds"] for one in ours.values()}.values())
            took = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
            said += [f"This run replaces {amount(ours)}, made in {took}: {listed(sorted(ours), 3)}"]
        earlier = self.path / time.strftime("earlier/%Y-%m-%d-%H%M%S")
        if others:
            said += [f"This run moves {amount(others)} that it did not write to {earlier}"]
        if really:
            for path in others:
                (earlier / self.name(path)).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(path, earlier / self.name(path))
            for job in jobs:
                _write(self.ticket(job), job._asdict())
        return said

    def leftovers(self, jobs: Collection[Job]) -> list[str]:
        """The workflow's files, and their logs, that `jobs` neither make nor read."""
        wanted, read = {path for job in jobs for path in (*job.outputs, job.log)}, _read_by(jobs)
        left = {p: one for p, one in self.written() if os.path.realpath(p) not in read}
        paths = {*left, *(os.path.normpath(self.path / one["log"]) for one in left.values())}
        return sorted(filter(os.path.isfile, paths - wanted))

    def clean(self, jobs: Collection[Job], really: bool) -> list[str]:
        files = self.leftovers(jobs)
        said = f"{amount(files)} that the config no longer makes."
        for path in files if really else ():
            os.unlink(path)
            with suppress(OSError):  # stops at the first folder that is not empty, or is a link
                os.removedirs(os.path.dirname(path))
        return [f"Deleted {said}"] if really else [*files, f"Would delete {said}"]

    def _is_run_without_record(self) -> bool:
        return not self._record.exists() and (self.path / "config.json").exists()

    def _is_inherited(self, name: str) -> bool:
        """Whether a file was there when this folder, a run with no record, got its record."""
        with suppress(FileNotFoundError):
            since = (self._record / "since").stat().st_mtime_ns
            return (self.path / name).lstat().st_mtime_ns <= since
        return self._is_run_without_record()


def amount(files: Collection[str]) -> str:
    megabytes = sum(os.lstat(path).st_size for path in files) / 1e6
    return f"{len(files)} file{'s' * (len(files) != 1)} ({megabytes:,.1f} MB)"


def _read_by(jobs: Collection[Job]) -> set[str]:
    return set(map(os.path.realpath, {path for job in jobs for path in job.files}))


def _read(path: Path) -> dict[str, Any]:
    with suppress(ValueError):  # a machine that loses power can leave it empty
        return json.loads(path.read_bytes())
    return {}


def _write(path: Path, value: Any) -> None:
    with whole_file(path) as partial:
        partial.write_text(json.dumps(value), encoding="utf-8")

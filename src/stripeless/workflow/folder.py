"""A run's results folder: its lock, its chunks of realisations, and the removal of stale files."""

import atexit
import contextlib
import errno
import fcntl
import os
import re
import socket
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from stripeless._runtime.errors import StripelessError
from stripeless.workflow.settings import Settings, Wildcards

LOCK = ".lock"
_CHUNK_FILE, _MAP_FILE = re.compile(r"\d+-\d+\.npz"), re.compile(r"\d+\.(fits|json)")


def claim(results: Path) -> int:
    """Lock the folder until this process ends, and delete the partial files of a killed run.

    The kernel releases the lock however the process ends, so a killed run needs no unlocking.
    Returns the lock's file descriptor.
    """
    path, here = results / LOCK, socket.gethostname()
    try:
        results.mkdir(parents=True, exist_ok=True)
        lock = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise StripelessError(f"cannot write in {results}: {error.strerror}") from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        locked = True
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise StripelessError(
                f"another run is working in {results}: wait for it, or choose another `name`"
            ) from None
        locked = False  # this file system has no locks
    # On some cluster file systems a lock is seen on only one host, so the file also names that
    # host.
    holder = os.read(lock, 256).decode(errors="replace")
    if holder and not (locked and holder == here):
        os.close(lock)
        raise StripelessError(
            f"a run on {holder} may still be working in {results}: if not, run with --unlock once"
        )
    with contextlib.suppress(OSError):  # if the disk is full, the first job reports it
        os.pwrite(lock, here.encode(), 0)
    atexit.register(_release, lock)
    for partial in results.rglob(".partial-*"):
        partial.unlink(missing_ok=True)
    return lock


def _release(lock: int) -> None:
    with contextlib.suppress(OSError):
        os.ftruncate(lock, 0)


class Outputs:
    """The output files of the rules in `settings`, given the chunks that are already on disk.

    A chunk is a range of realisations, in a file named `START-STOP.npz`. Chunks that are up to date
    are kept whatever their size. The remaining realisations are divided into new chunks at
    multiples of `chunk`.
    """

    def __init__(self, settings: Settings, results: str, realisations: int, chunk: int) -> None:
        self._settings, self._results = settings, Path(results)
        self._realisations, self._chunk = realisations, chunk

    def asked_for(self, wildcards: Any = None) -> range:
        """The realisations that the wildcard `chunk` or `realisation` names, or else all."""
        if hasattr(wildcards, "chunk"):
            return range(*map(int, wildcards.chunk.split("-")))
        if not hasattr(wildcards, "realisation"):
            return range(self._realisations)
        if (number := int(wildcards.realisation)) >= self._realisations:
            raise StripelessError(
                f"there is no realisation {number}: they are numbered from 0 to "
                f"{self._realisations - 1}, unless you raise the config key `realisations`"
            )
        return range(number, number + 1)

    def chunk_files(self, rule: str, job: Wildcards, realisations: range) -> list[str]:
        """The job's outputs that hold these realisations."""
        (pattern,) = self._settings.patterns(rule, job)
        chunks = self._chunks(rule, job, realisations.stop)
        return [pattern.format(chunk=_name(c)) for c in chunks if c.stop > realisations.start]

    def still_to_make(self, rule: str, job: Wildcards) -> int:
        """How many of the job's realisations are not yet done."""
        done, chunks = self._done(rule, job), self._chunks(rule, job, self._realisations)
        return sum(len(chunk) for chunk in chunks if chunk.start not in done)

    def files(self, rule: str, kind: str = "output") -> list[str]:
        """The rule's `output` or `log` paths. Files made on request count only if they exist."""
        found = []
        for job in self._settings.jobs[rule]:
            output = Path(self._settings.patterns(rule, job)[0])
            values = [""]
            if output.stem == "{chunk}":
                values = [_name(chunk) for chunk in self._chunks(rule, job, self._realisations)]
            elif output.stem == "{realisation}":
                made = {path.stem for path in output.parent.glob(f"*{output.suffix}")}
                values = [str(n) for n in range(self._realisations) if str(n) in made]
            patterns = self._settings.patterns(rule, job, kind)
            found += [
                p.format(chunk=value, realisation=value) for value in values for p in patterns
            ]
        return found

    def hand_over(self, rule: str) -> None:
        """Move to each new map job the chunks that another case made with identical settings.

        This keeps shared maps when the case that named them is dropped, renamed or changed. Call it
        before the rule's settings files are updated.
        """
        settings, pattern = self._settings, {"case": "*", "methods": "[!.]*"}
        for job in settings.jobs[rule]:
            own, text = settings.path(rule, job), settings.text(rule, job)
            for path in list(Path().glob(str(settings.path(rule, pattern)))):
                if not own.exists() and path.read_text(encoding="utf-8") == text:
                    source = self._folder(rule, {"case": path.parent.name, "methods": path.stem})
                    for file in _up_to_date(source, path):
                        os.renames(file, self._folder(rule, job) / file.name)
                    os.renames(path, own)

    def remove_orphans(self, also: Iterable[str]) -> None:
        """Delete the files that these rules made under earlier settings and no longer make.

        Files from a user's own rules are kept. `also` holds glob patterns, relative to the results
        folder, for the outputs that only some configs have.
        """
        settings, results = self._settings, self._results
        ours = {path for pattern in ("work/**/*", *also) for path in results.glob(pattern)}
        ours |= {path for path in results.glob("maps/*/*/*") if _MAP_FILE.fullmatch(path.name)}
        wanted = {settings.path(*job) for job in settings.all_jobs()}
        for rule in settings.jobs:
            (log,) = settings.patterns(rule, {}, "log")
            logs = results / "logs" / Path(log).relative_to(results).parts[1].removesuffix(".log")
            ours |= {Path(f"{logs}.log"), *logs.rglob("*"), *map(Path, settings.patterns(rule, {}))}
            wanted |= set(map(Path, self.files(rule) + self.files(rule, "log")))
        for path in filter(Path.is_file, ours - wanted):
            path.unlink()
            with contextlib.suppress(OSError):  # stops at the first folder that is not empty
                for folder in path.relative_to(results).parents[:-1]:
                    (results / folder).rmdir()

    def _chunks(self, rule: str, job: Wildcards, stop: int) -> list[range]:
        """Chunks that cover realisations 0 to `stop`. They stay the same as a run makes them."""
        done, size, chunks, start = self._done(rule, job), self._chunk, [], 0
        while start < stop:
            last = self._realisations if start < self._realisations else stop
            gap_end = min(last, start - start % size + size, *(s for s in done if s > start))
            chunks.append(range(start, done.get(start, gap_end)))
            start = chunks[-1].stop
        return chunks

    def _done(self, rule: str, job: Wildcards) -> dict[int, int]:
        """The start and stop of each chunk that is up to date."""
        files = _up_to_date(self._folder(rule, job), self._settings.update(rule, job))
        return {int(start): int(stop) for start, stop in (file.stem.split("-") for file in files)}

    def _folder(self, rule: str, job: Wildcards) -> Path:
        return Path(self._settings.patterns(rule, job)[0]).parent


def _up_to_date(folder: Path, settings: Path) -> Iterator[Path]:
    """The chunk files in `folder` that are at least as new as their settings file."""
    for path in sorted(folder.glob("*.npz")):
        with contextlib.suppress(FileNotFoundError):  # a job may be about to replace it
            is_new = path.stat().st_mtime_ns >= settings.stat().st_mtime_ns
            if is_new and _CHUNK_FILE.fullmatch(path.name):
                yield path


def _name(chunk: range) -> str:
    return f"{chunk.start}-{chunk.stop}"

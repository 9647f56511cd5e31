"""Warnings and remarks about the inputs, merged into one log line for each cause."""

import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from stripeless._runtime.parallel import ALONE, Comm
from stripeless._runtime.progress import log


class Note(NamedTuple):
    """One warning or remark, which `report` merges with the others of the same cause."""

    where: str  # the file or scan, or "" if the note is about all of them
    message: str
    cause: str  # the same for notes that differ only in a detail, such as a count
    level: int = logging.WARNING


def report(notes: Iterable[Note], comm: Comm = ALONE) -> None:
    """Log one line for each cause, on rank 0. Every rank must call it."""
    by_cause: dict[str, list[Note]] = {}
    for note in (note for own in comm.gather(list(notes)) for note in own):
        by_cause.setdefault(note.cause, []).append(note)
    for first, *others in by_cause.values() if comm.rank == 0 else ():
        rest = [*dict.fromkeys(note.where for note in others if note.where != first.where)]
        if not rest:
            line = f"{first.where}: {first.message}".removeprefix(": ")
        elif all(note.message == first.message for note in others):
            line = f"{listed([first.where, *rest], 2)}: {first.message}"
        else:
            line = f"{first.where}: {first.message}. Likewise in {listed(rest, 2)}"
        log.log(first.level, line)


def listed(names: Sequence[str], most: int = 12) -> str:
    """Join the names for a message. A list of more than `most` is cut short with "and N more"."""
    if len(names) <= most:
        return ", ".join(names) or "none"
    return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} more"

"""What there is to say about the inputs, said once for all the files that share a cause."""

import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from stripeless._runtime.parallel import ALONE, Comm
from stripeless._runtime.progress import log


class Note(NamedTuple):
    where: str  # the file or scan, or "" if it is about all of them
    message: str
    cause: str  # notes share it if they differ only in detail, such as a count
    level: int = logging.WARNING


def report(notes: Iterable[Note], comm: Comm = ALONE) -> None:
    """Log one line for each cause, on the first rank. Every rank must call it."""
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
    """The names for a message, or the first of them and a count."""
    if len(names) <= most:
        return ", ".join(names) or "none"
    return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} more"

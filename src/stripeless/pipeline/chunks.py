"""Realisations are made in chunks, one file each. None is made twice."""

from collections.abc import Callable, Iterator
from pathlib import Path

from stripeless._runtime.progress import log
from stripeless.pipeline.task import SHARED, Arrays, Task, join, read_arrays


def realisations_in(path: Path) -> range:
    """The realisations of a chunk's file, which is named `START-STOP.npz`."""
    start, stop = path.stem.split("-")
    return range(int(start), int(stop))


def write_chunk(task: Task, make: Callable[[range], Arrays]) -> None:
    """Write the task's chunk, calling `make` only for what no other chunk of this job holds.

    Other chunks overlap this one when `realisations` or `chunk` has changed.
    """
    # Another job may finish a chunk between two ranks' looks at the folder.
    pieces = task.comm.gather(list(_pieces(task.outputs[0])))[0]
    task.write(join([_copy(part, path) if path else make(part) for part, path in pieces]))


def _pieces(output: Path) -> Iterator[tuple[range, Path | None]]:
    """The chunk in consecutive parts, each with the file that already holds it, if any."""
    wanted = realisations_in(output)
    done = {path: realisations_in(path) for path in sorted(output.parent.glob("[0-9]*-*.npz"))}
    start = wanted.start
    while start < wanted.stop:
        source = next((path for path, held in done.items() if start in held), None)
        ends = [done[source].stop] if source else [held.start for held in done.values()]
        stop = min([wanted.stop, *(end for end in ends if end > start)])
        yield range(start, stop), source
        start = stop


def _copy(part: range, path: Path) -> Arrays:
    log.info("realisations %d to %d are kept from %s", part[0], part[-1], path.name)
    first = realisations_in(path).start
    rows = slice(part.start - first, part.stop - first)
    arrays = read_arrays(path)
    return {name: a if name.startswith(SHARED) else a[rows] for name, a in arrays.items()}

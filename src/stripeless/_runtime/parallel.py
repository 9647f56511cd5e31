"""MPI ranks and threads, behind a thin layer so that serial and parallel runs share their code."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from stripeless._runtime import machine
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log

Item = TypeVar("Item")
Result = TypeVar("Result")


class Comm:
    """An MPI communicator, or a single process that needs no MPI.

    Every method but `part` is collective: all the ranks must call it. MPICH allows only about 2,000
    communicators, so use the result of `split` in a `with` block, which frees it.
    """

    def __init__(self, mpi: Any = None, owned: bool = False) -> None:
        self._mpi, self._owned = mpi, owned
        self.rank: int = 0 if mpi is None else mpi.rank
        self.size: int = 1 if mpi is None else mpi.size

    def __enter__(self) -> Comm:
        return self

    def __exit__(self, *_: object) -> None:
        if self._owned:
            self._mpi.Free()

    def sum(self, array: np.ndarray) -> np.ndarray:
        """The sum over the ranks. It may overwrite `array`."""
        if self.size == 1:
            return array
        from mpi4py import MPI

        array = np.ascontiguousarray(array)
        self._mpi.Allreduce(MPI.IN_PLACE, array)
        return array

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, in rank order, on every rank."""
        return [value] if self.size == 1 else list(self._mpi.allgather(value))

    def gather_on_first(self, value: Any) -> list[Any]:
        """Every rank's value, in rank order, on rank 0. The other ranks get an empty list."""
        return [value] if self.size == 1 else list(self._mpi.gather(value) or ())

    def concatenate(self, rows: np.ndarray) -> np.ndarray:
        """Every rank's rows, in rank order, on every rank."""
        if self.size == 1:
            return rows
        counts = self.gather(len(rows))
        whole = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
        with _row_type(rows) as row:
            self._mpi.Allgatherv([np.ascontiguousarray(rows), len(rows), row], [whole, counts, row])
        return whole

    def exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        """All-to-all: send the next `sent[k]` rows to rank k, and receive `received[k]` from it."""
        if self.size == 1:
            return rows
        got = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        with _row_type(rows) as row:
            outgoing = [np.ascontiguousarray(rows), sent.tolist(), row]
            self._mpi.Alltoallv(outgoing, [got, received.tolist(), row])
        return got

    def split(self, colour: int) -> Comm:
        """A new communicator of the ranks that pass the same `colour`."""
        return ALONE if self.size == 1 else Comm(self._mpi.Split(colour, self.rank), owned=True)

    def part(self, count: int) -> range:
        """The indices that this rank takes when `count` items are shared out evenly."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)


ALONE = Comm()


@contextlib.contextmanager
def _row_type(rows: np.ndarray) -> Iterator[Any]:
    """An MPI datatype for one row, since a count stops at 2³¹: enough for pixels, but not bytes."""
    from mpi4py import MPI

    row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
    try:
        yield row
    finally:
        row.Free()


def share_scans(scans: int, comm: Comm) -> tuple[range, Comm]:
    """Return the indices of this rank's scans, and its team. Use the team in a `with` block.

    A team is the ranks that work on the same scan, each on some of its horns. It is this rank
    alone, unless there are more ranks than scans.
    """
    if comm.size <= scans:
        return comm.part(scans), ALONE
    scan = comm.rank % scans
    return range(scan, scan + 1), comm.split(scan)


@functools.cache
def world(expected_ranks: int | None = None) -> Comm:
    """The communicator of all this job's ranks, or `ALONE` if there is no launcher or MPI library.

    It is an error if several ranks are expected, by the caller or the launcher, and MPI disagrees.
    """
    wanted = expected_ranks or machine.launcher_size()
    if wanted > 1:
        # MPICH busy-waits by default, which starves the other ranks if there are too few cores.
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    comm = ALONE
    # Initialising MPI is slow, so skip it unless a launcher may have started this process.
    if wanted > 1 or machine.may_be_a_rank():
        with contextlib.suppress(ImportError, RuntimeError):
            comm = _started()
    if comm is ALONE and not machine.has_mpi_library():
        log.info("no MPI library found: running as one process")
    if wanted > 1 and comm.size != wanted:
        raise StripelessError(
            f"{wanted} ranks were asked for, but MPI sees {comm.size}: "
            "start the job with the launcher (mpiexec, mpirun or srun) of the MPI library that "
            "mpi4py loads"
        )
    return comm


def _started() -> Comm:
    from mpi4py import MPI

    if not MPI.Is_initialized():
        MPI.Init()
    return Comm(MPI.COMM_WORLD)


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


def each(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int = 0
) -> Iterator[Result]:
    """`map(function, items)` on a pool of threads, with the results in order.

    At most `threads + ahead` items are held at once, which bounds the memory.
    """
    if threads == 1:
        yield from map(function, items)
        return
    waiting: deque[Future[Result]] = deque()
    for item in items:
        waiting.append(_pool(threads).submit(function, item))
        del item  # it may hold a scan's TOD, which must not stay alive while this generator waits
        if len(waiting) >= threads + ahead:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()

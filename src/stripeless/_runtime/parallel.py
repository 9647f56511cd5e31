"""MPI ranks and threads, behind a thin layer so that one process and many run the same code."""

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
    """A set of ranks. Every method but `part` must be called by all of them.

    MPI has room for only about 2,000 communicators, so use one from `split` in a `with` block.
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
        """Every rank's value on the first rank, and none on the others."""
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
        """Send `sent[k]` of the rows, in turn, to rank `k`, and get `received[k]` from it."""
        if self.size == 1:
            return rows
        got = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        with _row_type(rows) as row:
            outgoing = [np.ascontiguousarray(rows), sent.tolist(), row]
            self._mpi.Alltoallv(outgoing, [got, received.tolist(), row])
        return got

    def split(self, colour: int) -> Comm:
        """The ranks that pass the same `colour`."""
        return ALONE if self.size == 1 else Comm(self._mpi.Split(colour, self.rank), owned=True)

    def part(self, count: int) -> range:
        """This rank's even share of `count` things."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)


ALONE = Comm()


@contextlib.contextmanager
def _row_type(rows: np.ndarray) -> Iterator[Any]:
    """MPI counts up to 2³¹, which is enough for a map's pixels but not for its bytes."""
    from mpi4py import MPI

    row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
    try:
        yield row
    finally:
        row.Free()


def share_scans(scans: int, comm: Comm) -> tuple[range, Comm]:
    """This rank's scans, and the team that shares their horns. Use the team in a `with` block."""
    if comm.size <= scans:
        return comm.part(scans), ALONE
    scan = comm.rank % scans
    return range(scan, scan + 1), comm.split(scan)


@functools.cache
def world(expected_ranks: int | None = None) -> Comm:
    """All the ranks of this job: one, if there is no MPI library."""
    wanted = expected_ranks or machine.launcher_size()
    if wanted > 1:
        # MPICH spins while it waits, which starves the other ranks wherever cores are short.
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    comm = ALONE
    # Starting MPI takes a while, and a process that no launcher started has no use for it.
    if wanted > 1 or machine.may_be_a_rank():
        with contextlib.suppress(ImportError, RuntimeError):
            comm = _started()
    if comm is ALONE and not machine.has_mpi_library():
        log.info("no MPI library found: running as one process")
    if wanted > 1 and comm.size != wanted:
        raise StripelessError(
            f"{wanted} ranks were asked for, but MPI sees {comm.size}: "
            "use the launcher of the MPI library that mpi4py loads"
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
    """`map(function, items)` on threads, in order, with at most `threads + ahead` items in hand."""
    if threads == 1:
        yield from map(function, items)
        return
    waiting: deque[Future[Result]] = deque()
    for item in items:
        waiting.append(_pool(threads).submit(function, item))
        del item  # it may hold a scan's samples
        if len(waiting) >= threads + ahead:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()

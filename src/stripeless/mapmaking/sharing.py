"""How MPI ranks share a map, and the tables and sums over pixels that a rank keeps.

Each rank holds the pixels that its scans hit, and owns one range of all the hit pixels. A sum over
the ranks goes to each pixel's owner, and a map goes from the owners to the ranks that hit its
pixels. No rank holds any other pixel, so the memory of each falls as ranks are added.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping

import numpy as np

from stripeless._kernels.jit import kernel
from stripeless._kernels.lanes import like
from stripeless._runtime.parallel import Comm

_PAGE_NSIDE = 128  # a page is one pixel of this nside, and owners' ranges are whole pages


class SharedPixels:
    """The pixels that this rank hits and owns, and the exchanges between the two sets.

    `hit` and `owned` are NESTED and sorted, and the ranks' `owned` follow each other in order. With
    one rank the two sets are the same, and no array is copied.
    """

    def __init__(self, hit: np.ndarray, nside: int, comm: Comm) -> None:
        self.nside, self.comm = nside, comm
        self.hit = self.owned = hit.astype(np.int64, copy=False)
        if comm.size > 1:
            self._sent = np.diff(np.searchsorted(self.hit, self._even_ranges()))
            ones = np.ones(comm.size, int)
            self._received = comm.exchange(self._sent, ones, ones)
            asked = comm.exchange(self.hit, self._sent, self._received)
            self.owned = union(np.split(asked, np.cumsum(self._received)[:-1]))
            self._rows = rows_in(self.owned, asked)
        self.count: int = sum(comm.gather(len(self.owned)))

    def _even_ranges(self) -> np.ndarray:
        """The first pixel of each rank's range, and the end of the last."""
        size = _page_size(self.nside)
        edges = np.arange(0, 12 * self.nside**2 + 1, size)
        # Ranks may hit the same pixels, so this is an upper bound for each page.
        counts = np.minimum(self.comm.sum(np.diff(np.searchsorted(self.hit, edges))), size)
        before = np.append(0, np.cumsum(counts))
        return edges[np.searchsorted(before, np.linspace(0, before[-1], self.comm.size + 1))]

    def to_owners(self, on_hit: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Sum an array over the ranks, onto the owned pixels.

        `out`, if given, must hold zeros. A single rank ignores it, and returns `on_hit` itself.
        """
        if self.comm.size == 1:
            return on_hit
        total = np.zeros((len(self.owned), *on_hit.shape[1:]), on_hit.dtype) if out is None else out
        add_rows(self.comm.exchange(on_hit, self._sent, self._received), self._rows, total)
        return total

    def values_by_rank(self, on_hit: np.ndarray) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
        """For each rank: the places in `owned` that it hits, and its values there."""
        if self.comm.size == 1:
            return iter([(slice(None), on_hit)])
        values = self.comm.exchange(on_hit, self._sent, self._received)
        ends = np.cumsum(self._received)[:-1]
        return zip(np.split(self._rows, ends), np.split(values, ends), strict=True)

    def from_owners(self, on_owned: np.ndarray) -> np.ndarray:
        """Copy an array from the owned pixels to the hit ones: the transpose of `to_owners`."""
        if self.comm.size == 1:
            return on_owned
        return self.comm.exchange(on_owned.take(self._rows, axis=0), self._received, self._sent)


class PagedSky:
    """A full-sky NESTED array, initially 0, in which only the pages in use take memory."""

    def __init__(self, nside: int, dtype: type) -> None:
        self._size = _page_size(nside)
        self._slot = np.full(12 * nside**2 // self._size, -1)  # of each page in `_values`
        self._values: np.ndarray = np.zeros(0, dtype)

    def __getitem__(self, pixels: np.ndarray) -> np.ndarray:
        return self._values[self._places(pixels)]

    def __setitem__(self, pixels: np.ndarray, values: np.ndarray | bool) -> None:
        self._values[self._places(pixels)] = values

    def count(self, pixels: np.ndarray) -> None:
        """Add 1 for each of `pixels`, which may repeat."""
        np.add.at(self._values, self._places(pixels), self._values.dtype.type(1))

    def nonzero(self) -> np.ndarray:
        """The pixels whose value is not 0, in order."""
        pages = np.flatnonzero(self._slot >= 0)
        page, within = np.nonzero(self._values.reshape(-1, self._size)[self._slot[pages]])
        return pages[page] * self._size + within

    def _places(self, pixels: np.ndarray) -> np.ndarray:
        pages, used = pixels >> (self._size.bit_length() - 1), len(self._values) // self._size
        new = np.flatnonzero(np.bincount(pages[self._slot[pages] < 0]))
        self._slot[new] = used + np.arange(len(new))
        self._values.resize((used + len(new)) * self._size, refcheck=False)
        return self._slot[pages] * self._size + (pixels & (self._size - 1))


class PixelTotals:
    """Named sums over pixels, added up scan by scan, so that no scan's arrays need be kept."""

    def __init__(self, nside: int) -> None:
        self.nside, self._count = nside, 0
        self._row_of = PagedSky(nside, np.uint32)  # one more than each pixel's row
        self._sums: dict[Hashable, np.ndarray] = {}

    def add(self, pixels: np.ndarray, arrays: Mapping[Hashable, np.ndarray]) -> None:
        """Add to each named sum an array that has a row for each of the distinct `pixels`."""
        rows = self._row_of[pixels]
        new = np.flatnonzero(rows == 0)
        rows[new] = self._row_of[pixels[new]] = self._count + 1 + np.arange(len(new))
        self._count += len(new)
        rows -= 1
        for name, values in arrays.items():
            total = self._sums.setdefault(name, np.zeros((0, *values.shape[1:]), values.dtype))
            total.resize((self._count, *values.shape[1:]), refcheck=False)  # in place, with no copy
            add_rows(values, rows, total)

    def finish(self) -> tuple[np.ndarray, dict[Hashable, np.ndarray]]:
        """The hit pixels in order, and the sums on them. No scan can be added afterwards."""
        pixels = self._row_of.nonzero()
        rows = self._row_of[pixels] - np.uint32(1)
        del self._row_of
        for name, total in self._sums.items():
            total.resize((self._count, *total.shape[1:]), refcheck=False)
            self._sums[name] = total.take(rows, axis=0)
        return pixels, self._sums


def _page_size(nside: int) -> int:
    return max(nside // _PAGE_NSIDE, 1) ** 2


def union(lists: Iterable[np.ndarray]) -> np.ndarray:
    """The pixels that are in any of the sorted lists."""
    merged = np.sort(np.concatenate([np.zeros(0, np.int64), *lists]), kind="stable")
    return merged[run_starts(merged)]


def run_starts(values: np.ndarray) -> np.ndarray:
    """Where each stretch of equal values begins."""
    return np.flatnonzero(np.append(len(values) > 0, values[1:] != values[:-1]))


def rows_in(pixels: np.ndarray, some: np.ndarray) -> np.ndarray:
    """The place of each of `some` in the sorted `pixels`, which must hold them all."""
    return np.searchsorted(pixels, some).astype(np.uint32)


def add_rows(part: np.ndarray, rows: np.ndarray, total: np.ndarray) -> None:
    """`total[rows] += part`, for a C-contiguous `total`. Rows may repeat."""
    if len(rows):
        part = np.ascontiguousarray(part).reshape(len(rows), -1)
        _add_rows(part.reshape(-1), rows, total.reshape(-1), like(part))


@kernel
def _add_rows(part: np.ndarray, rows: np.ndarray, total: np.ndarray, row: tuple) -> None:
    width = np.uint64(len(row))  # known when compiling, so the loop unrolls
    for p in range(np.uint64(len(rows))):
        for k in range(width):
            total[rows[p] * width + k] += part[p * width + k]

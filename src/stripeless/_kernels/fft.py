"""The real FFT of a whole time stream, in single precision, by Bailey's four steps.

A stream does not fit in the processor's fast caches, and a library spends much of its time putting
the spectrum in order. Here the stream is a matrix. Short FFTs go down its columns and then along
its rows, eight at a time, and the spectrum stays in the order in which it falls. That is all that
a filter or a noise generator needs: `RealFFT.index` says which frequency is where.
"""

import functools
import math
import threading
from typing import TypeVar

import ducc0
import numpy as np

from stripeless._kernels.butterflies import (
    LANES,
    WIDTH,
    Plan,
    as_rows,
    conjugate,
    get,
    plan,
    product,
    put,
    scaled,
    times_i,
    transform,
    transpose,
    unit_roots,
)
from stripeless._kernels.jit import kernel
from stripeless._kernels.lanes import prefetch
from stripeless._kernels.scratch import aligned

_KEPT_LENGTHS = 6
_threads = threading.local()
_FFT = TypeVar("_FFT", bound="RealFFT | LibraryFFT")


@functools.cache
def smooth_length(samples: int) -> int:
    """The shortest multiple of 16 from `samples` up that has no prime factor above 5."""
    odd_parts = [3**threes * 5**fives for threes in range(4) for fives in range(6)]
    return min(odd << max(4, ((samples - 1) // odd).bit_length()) for odd in odd_parts)


class RealFFT:
    """Unnormalised transforms of a `smooth_length`, between a spectrum and the buffer `time`.

    A spectrum is (block, column) of `rows`, with this `shape`. `freq` is a buffer for one.
    """

    def __init__(self, length: int) -> None:
        widths = [width for width in range(WIDTH, length + 1, WIDTH) if length % width == 0]
        columns = min(widths, key=lambda width: abs(math.log(width**2 / length)))
        self.length, rows = length, length // columns
        blocks = rows // 2 // LANES + 1  # the other half of the rows is their conjugate
        self.shape = blocks, columns, WIDTH
        self.time, self.freq = aligned((length,)), aligned(self.shape)
        # A strip is 16 real columns, which are taken as 8 complex ones.
        self._strips = self.time.reshape(rows, -1, WIDTH)
        self._down, self._along = plan(rows), plan(columns)
        # The inverse FFT is the forward one with the frequencies negated.
        self._along_back = self._along._replace(place=np.roll(self._along.place[::-1], 1))
        self._work = aligned((max(rows, columns) + WIDTH, WIDTH))
        row = np.arange(blocks * LANES)
        self._row = row.reshape(blocks, 1, LANES)
        # 2 where a coefficient's conjugate is held too, 0 in spare lanes, and else 1.
        self.copies = (2 * self._row <= rows) * (1 + (2 * self._row % rows == 0))
        # The twiddle of a row and column is one for the row's block times one for its lane.
        turns = np.arange(columns)[:, None] / length
        self._turns = (
            unit_roots(turns * row[::LANES]),
            as_rows(np.exp(-2j * np.pi * turns * row[:LANES])),
            (np.stack([row, -row], axis=1) % rows).astype(np.uint32),
        )

    def index(self) -> np.ndarray:
        """The frequency of each coefficient, in cycles a stream: (block, column, lane).

        Above half the length it stands for the conjugate of a lower one.
        """
        return (self._row + len(self._strips) * np.arange(self.shape[1])[:, None]) % self.length

    def forward(self, spectrum: np.ndarray) -> None:
        _columns_forward(self._strips, self._down, self._turns, self._work, spectrum)
        _along_rows(spectrum, self._along, self._work)

    def backward(self) -> None:
        """From `freq`, which is destroyed. Of what is held twice, the mean is taken."""
        _along_rows(self.freq, self._along_back, self._work)
        _columns_backward(self.freq, self._down, self._turns, self._work, self._strips)


class LibraryFFT:
    """The inverse transform of `RealFFT` for any length, at a quarter of the speed or less."""

    def __init__(self, length: int) -> None:
        self.time, self.freq = aligned((length,)), aligned((length // 2 + 1, 2))
        self.copies = 1 + (2 * self.index() % length == 0)

    def index(self) -> np.ndarray:
        return np.arange(len(self.freq))[:, None]

    def backward(self) -> None:
        spectrum, length = self.freq.view(np.complex64)[:, 0], len(self.time)
        ducc0.fft.c2r(spectrum, lastsize=length, forward=False, out=self.time)


def real_fft(length: int) -> RealFFT:
    """This thread's transform of `length` points. Whoever asks next may overwrite its buffers."""
    return _planned(RealFFT, length)


def inverse_fft(length: int) -> RealFFT | LibraryFFT:
    """As `real_fft`, for any length."""
    return _planned(RealFFT if length == smooth_length(length) else LibraryFFT, length)


def _planned(kind: type[_FFT], length: int) -> _FFT:
    if not hasattr(_threads, "plan"):
        _threads.plan = functools.lru_cache(_KEPT_LENGTHS)(lambda kind, length: kind(length))
    return _threads.plan(kind, length)


@kernel
def _along_rows(spectrum: np.ndarray, plan: Plan, work: np.ndarray) -> None:
    passes, roots, place = plan
    for block in range(len(spectrum)):
        for column in range(len(place)):
            put(work, (place[column],), get(spectrum, (block, column)))
        transform(work, passes, roots)
        for column in range(len(place)):
            put(spectrum, (block, column), get(work, (column,)))


@kernel
def _columns_forward(
    strips: np.ndarray, plan: Plan, turns: tuple, work: np.ndarray, spectrum: np.ndarray
) -> None:
    """Transform each column, and store it with rows for lanes, times its twiddles."""
    (passes, roots, place), (by_block, by_lane, pairs), rows = plan, turns, len(strips)
    tile = work[rows:]
    for strip in range(strips.shape[1]):
        for row in range(rows):
            put(work, (place[row],), get(strips, (row, strip)))
        transform(work, passes, roots)
        for block in range(len(spectrum)):
            for lane in range(LANES):
                at = np.uint64(LANES * block + lane)
                z, mirrored = get(work, (pairs[at, 0],)), conjugate(get(work, (pairs[at, 1],)))
                put(tile, (lane,), 0.5 * (z + mirrored))  # the transform of z's real part
                put(tile, (LANES + lane,), 0.5 * times_i(mirrored - z))  # and of its imaginary
            transpose(tile, (0,))
            transpose(tile, (LANES,))
            for k in range(WIDTH):
                column = np.uint64(WIDTH * strip + k)
                prefetch(strips, (WIDTH * block + k, strip + 1))
                prefetch(spectrum, (block + 2, column))
                z = product(get(by_lane, (column,)), get(tile, (k,)))
                cos, sin = by_block[column, block, 0], by_block[column, block, 1]
                put(spectrum, (block, column), scaled(cos, sin, z))


@kernel
def _columns_backward(
    spectrum: np.ndarray, plan: Plan, turns: tuple, work: np.ndarray, strips: np.ndarray
) -> None:
    """The steps of `_columns_forward`, each undone, from the last."""
    (passes, roots, place), (by_block, by_lane, pairs), rows = plan, turns, len(strips)
    tile = work[rows:]
    for strip in range(strips.shape[1]):
        for block in range(len(spectrum)):
            for k in range(WIDTH):
                column = np.uint64(WIDTH * strip + k)
                prefetch(strips, (WIDTH * block + k, strip))
                prefetch(spectrum, (block + 2, column))
                z = product(conjugate(get(by_lane, (column,))), get(spectrum, (block, column)))
                put(tile, (k,), scaled(by_block[column, block, 0], -by_block[column, block, 1], z))
            transpose(tile, (0,))
            transpose(tile, (LANES,))
            for lane in range(min(LANES, rows // 2 + 1 - LANES * block)):
                at = np.uint64(LANES * block + lane)
                a, b = get(tile, (lane,)), get(tile, (LANES + lane,))
                z, mirrored = a + times_i(b), conjugate(a - times_i(b))
                if pairs[at, 0] == pairs[at, 1]:
                    z = mirrored = 0.5 * (z + mirrored)
                put(work, (place[pairs[at, 1]],), z)
                put(work, (place[pairs[at, 0]],), mirrored)
        transform(work, passes, roots)
        for row in range(rows):
            put(strips, (row, strip), get(work, (row,)))

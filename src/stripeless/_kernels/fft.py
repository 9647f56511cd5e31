"""The real FFT of a whole time stream, in single precision, by Bailey's four-step algorithm.

A time stream does not fit in the processor's fast caches, and a library spends much of its time
putting the spectrum in order. Here the samples are viewed as a matrix. Short FFTs go down its
columns and then along its rows, eight at a time, and the spectrum is left unordered. A filter or a
noise generator needs no more: `RealFFT.index` gives the frequency of each coefficient.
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
from stripeless._kernels.lanes import load, prefetch, store
from stripeless._kernels.scratch import aligned

_KEPT_LENGTHS = 6
_STRIP = (np.float32(0),) * WIDTH  # 16 real columns, which are taken as 8 complex ones
_threads = threading.local()
_FFT = TypeVar("_FFT", bound="RealFFT | OrderedFFT")


@functools.cache
def smooth_length(samples: int) -> int:
    """A fast FFT length: a multiple of 16, at least `samples`, with no prime factor above 5."""
    odd_parts = [3**threes * 5**fives for threes in range(4) for fives in range(6)]
    return min(odd << max(4, ((samples - 1) // odd).bit_length()) for odd in odd_parts)


@functools.cache
def _columns(length: int) -> int:
    """The width of the squarest matrix of `length` points, or 0 if every one is too narrow."""
    low = np.flatnonzero(length % np.arange(1, math.isqrt(length) + 1) == 0) + 1
    widths = [int(width) for width in np.union1d(low, length // low) if width >= WIDTH]
    if length == smooth_length(length):
        widths = [width for width in widths if width % WIDTH == 0]
    elif low[-1] < WIDTH:
        return 0
    return min(widths, key=lambda width: abs(math.log(width**2 / length)))


def has_real_fft(length: int) -> bool:
    """Whether `RealFFT` takes `length`: a `smooth_length`, or a product of two numbers >= 16."""
    return _columns(length) > 0


class RealFFT:
    """Unnormalised FFTs between the buffer `time` and a spectrum, for lengths that `has_real_fft`.

    A spectrum is float32 of `shape`, (block, column, 16). Its last axis holds 8 complex
    coefficients, laid out as a row of `butterflies`. `freq` is a buffer for one spectrum.
    """

    def __init__(self, length: int) -> None:
        columns = _columns(length)
        self.length, rows = length, length // columns
        blocks = rows // 2 // LANES + 1  # the other half of the rows is their conjugate
        self.shape = blocks, columns, WIDTH
        self.time, self.freq = aligned((length,)), aligned(self.shape)
        self._matrix = self.time.reshape(rows, columns)
        self._down, self._along = plan(rows), plan(columns)
        # The inverse FFT is the forward one with the frequencies negated.
        negated = self._along.outer._replace(place=np.roll(self._along.outer.place[::-1], 1))
        self._along_back = self._along._replace(outer=negated)
        spare = max(self._down.spare_shape, self._along.spare_shape)
        self._work = aligned((max(rows, columns) + WIDTH, WIDTH)), aligned(spare)
        row = np.arange(blocks * LANES)
        self._row = row.reshape(blocks, 1, LANES)
        # How often each frequency is stored: 2 if its conjugate is stored too, 0 in unused lanes,
        # and otherwise 1.
        self.copies = (2 * self._row <= rows) * (1 + (2 * self._row % rows == 0))
        # The twiddle of a row and column is one for the row's block times one for its lane.
        turns = np.arange(columns)[:, None] / length
        self._turns = (
            unit_roots(turns * row[::LANES]),
            as_rows(np.exp(-2j * np.pi * turns * row[:LANES])),
            (np.stack([row, -row], axis=1) % rows).astype(np.uint32),
        )

    def index(self) -> np.ndarray:
        """The frequency of each coefficient, in cycles over the length: (block, column, lane).

        A coefficient above half the length is the conjugate of that at `length - index`.
        """
        return (self._row + len(self._matrix) * np.arange(self.shape[1])[:, None]) % self.length

    def forward(self, spectrum: np.ndarray) -> None:
        """Transform `time` into `spectrum`."""
        _columns_forward(self._matrix, self._down, self._turns, *self._work, spectrum)
        _along_rows(spectrum, self._along, *self._work)

    def backward(self, kept: np.ndarray | None = None, out: np.ndarray | None = None) -> None:
        """Transform `freq` into `time`, or into `out`, which may be shorter and takes the start.

        `freq` is destroyed, so `kept` gets a copy of it first. A frequency that is stored twice
        counts as the mean of its two copies.
        """
        if kept is not None:
            kept[:] = self.freq
        _along_rows(self.freq, self._along_back, *self._work)
        whole = out if out is not None and len(out) == self.length else self.time
        matrix = whole.reshape(self._matrix.shape)
        _columns_backward(self.freq, self._down, self._turns, *self._work, matrix)
        if out is not None and out is not whole:
            out[:] = whole[: len(out)]


class OrderedFFT:
    """The inverse transform for any length, of a spectrum that is in order of frequency."""

    def __init__(self, length: int) -> None:
        self._own = real_fft(length) if has_real_fft(length) else None
        self.time = self._own.time if self._own else aligned((length,))
        self.freq = aligned((length // 2 + 1, 2))
        self.copies = 1 + (2 * self.index() % length == 0)

    def index(self) -> np.ndarray:
        return np.arange(len(self.freq))[:, None]

    def backward(self, kept: np.ndarray | None = None, out: np.ndarray | None = None) -> None:
        """As `RealFFT.backward`. `kept` gets `RealFFT`'s layout, so it needs `has_real_fft`."""
        if self._own is None:
            spectrum, length = self.freq.view(np.complex64)[:, 0], len(self.time)
            ducc0.fft.c2r(
                spectrum, lastsize=length, forward=False, out=self.time if out is None else out
            )
        else:
            _from_order(self.freq, len(self.time), self._own.freq)
            self._own.backward(kept, out)


def real_fft(length: int) -> RealFFT:
    """This thread's cached transform of `length` points. Its buffers are shared by all callers."""
    return _planned(RealFFT, length)


def inverse_fft(length: int) -> RealFFT | OrderedFFT:
    """As `real_fft`, but for any length, and for the inverse transform only."""
    return _planned(RealFFT if length == smooth_length(length) else OrderedFFT, length)


def _planned(kind: type[_FFT], length: int) -> _FFT:
    if not hasattr(_threads, "plan"):
        _threads.plan = functools.lru_cache(_KEPT_LENGTHS)(lambda kind, length: kind(length))
    return _threads.plan(kind, length)


@kernel
def _from_order(ordered: np.ndarray, length: int, spectrum: np.ndarray) -> None:
    """Copy a spectrum from order of frequency into the layout of `RealFFT`."""
    rows = length // spectrum.shape[1]
    for column in range(spectrum.shape[1]):
        for block in range(len(spectrum)):
            first, out = LANES * block + rows * column, spectrum[block, column]
            for lane in range(LANES):
                low = 2 * (first + lane) <= length
                k = np.uint64(first + lane if low else abs(length - first - lane))
                out[lane], out[LANES + lane] = ordered[k, 0], ordered[k, 1] * (2 * low - 1)


@kernel
def _along_rows(spectrum: np.ndarray, plan: Plan, work: np.ndarray, spare: np.ndarray) -> None:
    place = plan.outer.place
    for block in range(len(spectrum)):
        for column in range(len(place)):
            put(work, (place[column],), get(spectrum, (block, column)))
        transform(work, plan, spare)
        for column in range(len(place)):
            put(spectrum, (block, column), get(work, (column,)))


@kernel
def _columns_forward(
    matrix: np.ndarray,
    plan: Plan,
    turns: tuple,
    work: np.ndarray,
    spare: np.ndarray,
    spectrum: np.ndarray,
) -> None:
    """Transform each column, multiply by the twiddle factors, and store 8 rows to a vector."""
    place, (by_block, by_lane, pairs), (rows, columns) = plan.outer.place, turns, matrix.shape
    tile = work[rows:]
    for strip in range(0, columns, WIDTH):
        first = min(strip, columns - WIDTH)  # the last strip may repeat some columns
        for row in range(rows):
            put(work, (place[row],), load(matrix, (row, first), _STRIP))
        transform(work, plan, spare)
        for block in range(len(spectrum)):
            for lane in range(LANES):
                at = np.uint64(LANES * block + lane)
                z, mirrored = get(work, (pairs[at, 0],)), conjugate(get(work, (pairs[at, 1],)))
                put(tile, (lane,), 0.5 * (z + mirrored))  # the transform of z's real part
                put(tile, (LANES + lane,), 0.5 * times_i(mirrored - z))  # and of its imaginary
            transpose(tile, (0,))
            transpose(tile, (LANES,))
            for k in range(WIDTH):
                column = np.uint64(first + k)
                prefetch(matrix, (WIDTH * block + k, first + WIDTH))
                prefetch(spectrum, (block + 2, column))
                z = product(get(by_lane, (column,)), get(tile, (k,)))
                cos, sin = by_block[column, block, 0], by_block[column, block, 1]
                put(spectrum, (block, column), scaled(cos, sin, z))


@kernel
def _columns_backward(
    spectrum: np.ndarray,
    plan: Plan,
    turns: tuple,
    work: np.ndarray,
    spare: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """The inverse of `_columns_forward`: its steps undone in reverse order."""
    place, (by_block, by_lane, pairs), (rows, columns) = plan.outer.place, turns, matrix.shape
    tile = work[rows:]
    for strip in range(0, columns, WIDTH):
        first = min(strip, columns - WIDTH)
        for block in range(len(spectrum)):
            for k in range(WIDTH):
                column = np.uint64(first + k)
                prefetch(matrix, (WIDTH * block + k, first))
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
        transform(work, plan, spare)
        for row in range(rows):
            store(matrix, (row, first), get(work, (row,)))

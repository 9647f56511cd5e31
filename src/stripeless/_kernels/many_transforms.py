"""Orthonormal cosine (DCT-II) and Hartley transforms of many sequences, sixteen at a time.

Each transform is an FFT of the reordered points, and then a weighted sum of frequencies `k` and
`length - k` (Makhoul 1980). That sum is linear over complex numbers, so the real and imaginary
parts of one FFT can carry two real sequences. The inverse is the transpose: the same steps in
reverse order.
"""

import functools
from collections.abc import Callable

import ducc0
import numpy as np

from stripeless._kernels.butterflies import (
    LANES,
    WIDTH,
    Plan,
    as_pairs,
    get,
    plan,
    put,
    times,
    transform,
    transpose,
)
from stripeless._kernels.jit import kernel
from stripeless._kernels.lanes import join, load, split, store
from stripeless._kernels.scratch import aligned

_FEWEST = 6  # sequences: with fewer, most lanes would be idle and the library is quicker


class ManyTransforms:
    """Transforms a C-contiguous (row, point, lane) array in place, along its middle axis."""

    def __init__(self, length: int, dtype: type[np.floating], hartley: bool) -> None:
        self._length, self._dtype, self._hartley = length, dtype, hartley

    @functools.cached_property
    def _steps(self) -> tuple[Plan, tuple, tuple]:
        """The FFT's plan, and the tables of the forward and of the backward transform.

        Each direction has the work row in which each point goes in, the row from which each comes
        out, and the two sets of weights for `_mix`.
        """
        length, points = self._length, np.arange(self._length, dtype=np.uint32)
        if self._hartley:
            order, own = points, np.full(length, (1 - 1j) / (2 * length**0.5))
        else:
            order = np.where(points % 2, length - 1 - points // 2, points // 2)
            own = np.exp(-0.5j * np.pi * points / length) / np.sqrt(2 * length)
            own[0] *= 0.5**0.5
        fft = plan(length, self._dtype)
        place, mirrored = fft.outer.place, np.roll(own.conj()[::-1], 1)
        own, other, mirrored = (as_pairs(w, self._dtype) for w in (own, own.conj(), mirrored))
        return fft, (place[order], points, own, other), (place, order, own, mirrored)

    def __call__(self, data: np.ndarray, back: bool = False) -> np.ndarray:
        rows, length, lanes = data.shape
        if rows * lanes >= _FEWEST and length >= LANES and (lanes == 1 or lanes % LANES == 0):
            fft, forward, backward = self._steps
            work = (aligned(s, self._dtype) for s in ((length + LANES, WIDTH), fft.spare_shape))
            half_row = (self._dtype(0),) * LANES
            _transform(data, fft, backward if back else forward, back, *work, half_row)
        elif data.size and self._hartley:
            ducc0.fft.separable_hartley(data, axes=(1,), inorm=1, out=data)
        elif data.size:
            ducc0.fft.dct(data, type=3 if back else 2, axes=(1,), inorm=1, out=data)
        return data


# Scans of one length share their tables.
many_transforms: Callable[..., ManyTransforms] = functools.lru_cache(8)(ManyTransforms)


@kernel
def _transform(
    data: np.ndarray,
    fft: Plan,
    steps: tuple,
    back: bool,
    work: np.ndarray,
    spare: np.ndarray,
    half_row: tuple,
) -> None:
    rows_in, rows_out, own, other = steps
    for first in range(0, data.shape[0] * data.shape[2], WIDTH):
        _read(data, first, work, rows_in, half_row)
        if back:
            _mix(work, rows_in, own, other)
        transform(work, fft, spare)
        if not back:
            _mix(work, rows_out, own, other)
        _write(data, first, work, rows_out, half_row)


@kernel
def _mix(work: np.ndarray, rows: np.ndarray, own: np.ndarray, other: np.ndarray) -> None:
    """`z[k] = own[k] z[k] + other[k] z[-k]`, where `z[k]` is in row `rows[k]`."""
    for k in range(len(rows) // 2 + 1):
        j = len(rows) - k if k else 0
        low, high = get(work, (rows[k],)), get(work, (rows[j],))
        put(work, (rows[k],), times(own, k, low) + times(other, k, high))
        put(work, (rows[j],), times(own, j, high) + times(other, j, low))


@kernel
def _read(data: np.ndarray, first: int, work: np.ndarray, rows: np.ndarray, half: tuple) -> None:
    """Copy 16 sequences, from number `first`, into rows of `work`. The last fills spare lanes."""
    count, length, lanes = data.shape
    if lanes > 1:
        (a, i), (b, j) = divmod(first, lanes), divmod(min(first + 8, count * lanes - 8), lanes)
        for t in range(length):
            put(work, (rows[t],), join(load(data, (a, t, i), half), load(data, (b, t, j), half)))
        return
    for start in range(0, length, LANES):  # transpose through a tile at the end of `work`
        t = min(start, length - LANES)
        for k in range(LANES):
            a, b = min(first + k, count - 1), min(first + LANES + k, count - 1)
            put(work, (length + k,), join(load(data, (a, t), half), load(data, (b, t), half)))
        transpose(work, (length,))
        for k in range(LANES):
            put(work, (rows[np.uint64(t + k)],), get(work, (length + k,)))


@kernel
def _write(data: np.ndarray, first: int, work: np.ndarray, rows: np.ndarray, half: tuple) -> None:
    """The inverse of `_read`."""
    count, length, lanes = data.shape
    if lanes > 1:
        (a, i), (b, j) = divmod(first, lanes), divmod(min(first + 8, count * lanes - 8), lanes)
        for t in range(length):
            real, imaginary = split(get(work, (rows[t],)))
            store(data, (b, t, j), imaginary)
            store(data, (a, t, i), real)
        return
    for start in range(0, length, LANES):
        t = min(start, length - LANES)
        for k in range(LANES):
            put(work, (length + k,), get(work, (rows[np.uint64(t + k)],)))
        transpose(work, (length,))
        for k in range(LANES):
            real, imaginary = split(get(work, (length + k,)))
            store(data, (min(first + LANES + k, count - 1), t), imaginary)
            store(data, (min(first + k, count - 1), t), real)

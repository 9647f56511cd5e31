"""Outliers in one detector's TOD, judged against the typical size of its own steps.

The TOD is cut into blocks of `BLOCK` samples, and each block is tested on two timescales. The fast
test is of the largest step between neighbouring samples. The slow test is of the change in level
across the block, from the mean of the block before it to that of the block after.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from stripeless._kernels.jit import kernel

BLOCK = 16  # samples
_SIGMAS = 8.0  # the limit for an outlier: Gaussian noise exceeds it once in 1e15 steps
_FEWEST_BLOCKS = 32  # a shorter TOD is not tested
_SCALE_BLOCKS = 2048  # about this many blocks are enough to measure the typical step
_ONE = np.uint64(1)


class Outliers(NamedTuple):
    """The result of the two tests on each block of one TOD, in uK."""

    mean: np.ndarray  # (block,); NaN for a block that is mostly flagged
    height: np.ndarray  # (2, block): the step that the fast test and the slow test measure
    limit: np.ndarray  # (2, block): a block is an outlier if a height exceeds this

    @classmethod
    def of(cls, stream: np.ndarray, bad: np.ndarray, sigma: float = 0.0) -> Outliers:
        """Test a TOD. The limits are never lower than those for white noise of rms `sigma`."""
        blocks = -(-len(stream) // BLOCK)
        found = cls(np.empty(blocks), np.zeros((2, blocks)), np.full((2, blocks), np.inf))
        energy = np.empty(blocks)
        _summarise(stream, bad, found.mean, found.height[0], energy)
        if blocks >= _FEWEST_BLOCKS:
            _set_limits(found.mean, energy, float(sigma), found.height, found.limit)
        return found

    @property
    def hot(self) -> np.ndarray:
        """Whether each block fails either test."""
        over = self.height > self.limit
        return over[0] | over[1]

    @property
    def redness(self) -> float:
        """The slow limit over what white noise alone would give. 1/f noise raises it above 1."""
        fast, slow = self.limit.min(axis=1)
        return slow / fast * BLOCK**0.5 if 0 < fast < np.inf else 0.0


def is_calm(stretches: np.ndarray, sigma: float) -> bool:
    """Whether the `stretches`, (stretch, sample), pass both tests as white noise of rms `sigma`.

    The first and last block of each stretch serve only as neighbours.
    """
    found = Outliers.of(stretches.ravel(), np.zeros(stretches.size, bool))
    mean, fast = (a.reshape(len(stretches), -1) for a in (found.mean, found.height[0]))
    limit = _SIGMAS * 2**0.5 * sigma
    slow = np.abs(mean[:, 2:] - mean[:, :-2]) * BLOCK**0.5
    return bool(np.all(np.maximum(fast[:, 1:-1], slow) < limit))


def with_outliers(signal: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """The flags `bad`, (detector, sample), plus every outlier block and its two neighbours.

    If there are no outliers, this returns `bad` itself and not a copy.
    """
    hot = np.array([Outliers.of(*one).hot for one in zip(signal, bad, strict=True)])
    if not hot.any():
        return bad
    return bad | scipy.ndimage.maximum_filter1d(hot, 3).repeat(BLOCK, axis=1)[:, : signal.shape[1]]


@kernel
def _summarise(
    stream: np.ndarray, bad: np.ndarray, mean: np.ndarray, peak: np.ndarray, energy: np.ndarray
) -> None:
    """Fill in each block's mean, its largest step (`peak`) and its mean square step (`energy`).

    The mean is NaN if the block is mostly flagged, and the energy if it has no unflagged step.
    """
    for b in range(len(mean)):
        begin, end = np.uint64(max(b * BLOCK, 1)), np.uint64(min((b + 1) * BLOCK, len(stream)))
        total = squares = eighths = samples = steps = 0.0
        for t in range(begin, end):
            now, before, good = np.float64(stream[t]), stream[t - _ONE], not bad[t]
            both = good & (not bad[t - _ONE])
            square = (now - before) * (now - before) if both else 0.0
            total, samples = total + (now if good else 0.0), samples + good
            squares, steps = squares + square, steps + both
            eighths += (square * square) * (square * square)
        mean[b] = total / samples if 2 * samples >= BLOCK else np.nan
        # The 8-norm is close to the largest step if one stands out, and unlike max it vectorises.
        peak[b], energy[b] = np.sqrt(np.sqrt(np.sqrt(eighths))), squares / steps


@kernel
def _set_limits(
    mean: np.ndarray, energy: np.ndarray, sigma: float, height: np.ndarray, limit: np.ndarray
) -> None:
    """Fill in the limits of both tests, and the heights of the slow one.

    Across a gap, the slow test compares blocks that are further apart. Its limit is then measured
    for that separation, rounded up to a power of 2.
    """
    blocks, fast, slow = len(mean), height[0], height[1]
    stride = 1 + blocks // _SCALE_BLOCKS
    usual = max(_clipped_mean(energy[::stride].copy()), 2 * sigma**2)
    if usual > 0:
        limit[0] = _SIGMAS * np.sqrt(usual)
    calm = mean.copy()  # for the slow limits: the means without blocks that hold a spike or a tail
    for b in range(blocks):
        if fast[b] > limit[0, b]:
            calm[b : b + 2] = np.nan
    by_lag, before, after = np.full(32, -1.0), -1, 0
    for b in range(blocks):
        after = max(after, b + 1)
        while after < blocks and np.isnan(mean[after]):
            after += 1
        if before >= 0 and after < blocks and 16 * (after - before) <= blocks:
            octave = 1
            while 1 << octave < after - before:
                octave += 1
            if by_lag[octave] < 0:
                steps = calm[1 << octave :: stride] - calm[: -(1 << octave) : stride]
                usual = max(_clipped_mean(steps * steps), 2 * sigma**2 / BLOCK)
                by_lag[octave] = _SIGMAS * np.sqrt(usual) if usual > 0 else np.inf
            slow[b], limit[1, b] = abs(mean[after] - mean[before]), by_lag[octave]
        if not np.isnan(mean[b]):
            before = b


@kernel
def _clipped_mean(squares: np.ndarray) -> float:
    """A robust mean of `squares`: each is capped at 5 times the mean, which is found by iteration.

    NaNs are skipped, and the array is overwritten.
    """
    count = 0
    for value in squares:
        squares[count] = value
        count += not np.isnan(value)
    usual = np.inf
    for _ in range(200 if count else 0):
        total, cap = 0.0, 5 * usual
        for k in range(count):
            total += squares[k] if squares[k] < cap else cap
        settled, usual = total / count > 0.99 * usual, total / count
        if settled:
            break
    return usual / 0.955  # corrects for what the cap removes from Gaussian noise

"""Outliers in a stream, judged against its own usual steps.

A stream is cut into blocks. A block is an outlier on the fast scale if a step between two of its
samples is too large, and on the slow scale if the step across it is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from stripeless._kernels.jit import kernel

BLOCK = 16  # samples
_SIGMAS = 8.0  # Gaussian noise passes this once in 1e15 steps
_FEWEST_BLOCKS = 32
_SCALE_BLOCKS = 2048  # are enough to measure the usual step
_ONE = np.uint64(1)


class Outliers(NamedTuple):
    """A stream's blocks. `height` and `limit` are in uK, and (fast or slow, block)."""

    mean: np.ndarray  # NaN for a block that is mostly flagged
    height: np.ndarray
    limit: np.ndarray

    @classmethod
    def of(cls, stream: np.ndarray, bad: np.ndarray, sigma: float = 0.0) -> Outliers:
        """The limits follow the stream's usual steps, or white noise of `sigma` if that is more."""
        blocks = -(-len(stream) // BLOCK)
        found = cls(np.empty(blocks), np.zeros((2, blocks)), np.full((2, blocks), np.inf))
        energy = np.empty(blocks)
        _summarise(stream, bad, found.mean, found.height[0], energy)
        if blocks >= _FEWEST_BLOCKS:
            _set_limits(found.mean, energy, float(sigma), found.height, found.limit)
        return found

    @property
    def hot(self) -> np.ndarray:
        over = self.height > self.limit
        return over[0] | over[1]


def is_calm(stretches: np.ndarray, sigma: float) -> bool:
    """Whether the inner blocks of each (stretch, sample) pass even the limits for white noise."""
    found = Outliers.of(stretches.ravel(), np.zeros(stretches.size, bool))
    mean, fast = (a.reshape(len(stretches), -1) for a in (found.mean, found.height[0]))
    limit = _SIGMAS * 2**0.5 * sigma
    slow = np.abs(mean[:, 2:] - mean[:, :-2]) * BLOCK**0.5
    return bool(np.all(np.maximum(fast[:, 1:-1], slow) < limit))


def with_outliers(signal: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """`bad`, and the samples in and beside outliers. It is `bad` itself if there are none."""
    hot = np.array([Outliers.of(*one).hot for one in zip(signal, bad, strict=True)])
    if not hot.any():
        return bad
    return bad | scipy.ndimage.maximum_filter1d(hot, 3).repeat(BLOCK, axis=1)[:, : signal.shape[1]]


@kernel
def _summarise(
    stream: np.ndarray, bad: np.ndarray, mean: np.ndarray, peak: np.ndarray, energy: np.ndarray
) -> None:
    """Each block's mean, and its steps' largest and mean square. NaN if it has too few."""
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
        # This is the largest step wherever one stands out, and unlike a maximum it vectorises.
        peak[b], energy[b] = np.sqrt(np.sqrt(np.sqrt(eighths))), squares / steps


@kernel
def _set_limits(
    mean: np.ndarray, energy: np.ndarray, sigma: float, height: np.ndarray, limit: np.ndarray
) -> None:
    """Fill the limits, and the slow heights. Across a gap the limit is that for a step as long."""
    blocks, fast, slow = len(mean), height[0], height[1]
    stride = 1 + blocks // _SCALE_BLOCKS
    usual = max(_usual(energy[::stride].copy()), 2 * sigma**2)
    if usual > 0:
        limit[0] = _SIGMAS * np.sqrt(usual)
    calm = mean.copy()  # for the slow limits, without the blocks that hold a spike or its tail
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
                usual = max(_usual(steps * steps), 2 * sigma**2 / BLOCK)
                by_lag[octave] = _SIGMAS * np.sqrt(usual) if usual > 0 else np.inf
            slow[b], limit[1, b] = abs(mean[after] - mean[before]), by_lag[octave]
        if not np.isnan(mean[b]):
            before = b


@kernel
def _usual(squares: np.ndarray) -> float:
    """The mean of squares that are capped at 5 times it, so that rare outliers do not count."""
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
    return usual / 0.955  # what the cap takes from squared normals

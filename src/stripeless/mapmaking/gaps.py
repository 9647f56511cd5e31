"""Flagged samples as unknowns of the solver.

`K⁻¹` is exact only if every baseline is whole. So the samples that a baseline lacks, its gap, are
given the value 0 and one free amplitude. The amplitude absorbs whatever they would say about the
offset, which is the same as leaving them out. A scan's short last baseline is made whole in the
same way.

The solver's unknown is that amplitude less a guess at it. The guess is the mean of the rest of the
baseline. Where little or none of the baseline is left, it is a "bridge": a straight line between
the baselines on either side. This changes no solution. But a smooth sky then leaves no holes for
PCG to fill, so flags add few iterations.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import ducc0
import numpy as np

from stripeless._kernels.jit import inline, kernel
from stripeless.mapmaking.prior import OffsetPrior

_LONG = 4  # this many wholly missing baselines in a row need more than a diagonal preconditioner
_MOST_MISSING = 0.75  # a baseline that lacks a larger share of its samples is bridged
_REACH = 2  # a bridge averages the level on each side over this many times its own length


class GapLayout(NamedTuple):
    """Where the gaps lie among (detector, baseline), flattened, and how each is guessed."""

    place: np.ndarray  # (gap,), sorted
    overlap: np.ndarray  # (gap,): the square root of the missing share of its baseline
    from_rest: np.ndarray  # (gap,): the guess as a multiple of its baseline's sum; 0 if bridged
    # (bridge, 4): its first gap, its number of gaps, and the numbers of baselines that it averages
    # before and after them.
    bridges: np.ndarray

    def between(self, start: int, stop: int) -> GapLayout:
        """The gaps at places `start:stop`, which span whole detectors, counted from `start`."""
        low, high = np.searchsorted(self.place, np.array([start, stop], self.place.dtype))
        bridges = self.bridges[slice(*np.searchsorted(self.bridges[:, 0], (low, high)))]
        own = self.place[low:high] - np.uint64(start), self.overlap[low:high]
        return GapLayout(*own, self.from_rest[low:high], bridges - [low, 0, 0, 0])

    def fill(self, baselines: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Add the gaps to `baselines` (..., realisation), and return their amplitudes.

        An amplitude is the unknown plus its guess. Both are (gap, realisation).
        """
        amplitudes = unknowns.astype(baselines.dtype)
        if len(self.place):
            _fill(*self, baselines.reshape(-1, baselines.shape[-1]), amplitudes)
        return amplitudes

    def unfill(self, offsets: np.ndarray, amplitudes: np.ndarray) -> None:
        """Apply the transpose of `fill` to `offsets` and `-amplitudes`, in place.

        `offsets` becomes the part for the sky, and `amplitudes` minus the part for the unknowns.
        """
        if len(self.place):
            _unfill(*self, offsets.reshape(-1, offsets.shape[-1]), amplitudes)


class Gaps:
    """One scan's gap unknowns, each in units of its own white noise: (gap, realisation)."""

    def __init__(
        self,
        missing: Iterable[tuple[np.ndarray, np.ndarray]],
        baselines: int,
        length: int,
        prior: OffsetPrior | None,
    ) -> None:
        """`missing` yields groups of detectors, and how many samples each baseline lacks."""
        found = {-1: (np.zeros(0, np.int64), np.zeros(0))}
        for rows, lacking in missing:
            # Without a prior, a wholly missing baseline is tied to nothing and needs no unknown.
            where = np.flatnonzero((lacking > 0) & ((lacking < length) | (prior is not None)))
            found |= {row: (row * baselines + where, lacking[where] / length) for row in rows}
        in_order = (found[row] for row in sorted(found))
        place, share = map(np.concatenate, zip(*in_order, strict=True))
        bridged, overlap = (share > _MOST_MISSING) & (prior is not None), np.sqrt(share)
        from_rest = np.divide(overlap, 1 - share, out=0 * share, where=~bridged)
        bridges = _bridges(place, bridged, baselines)
        self.layout = GapLayout(place.astype(np.uint64), overlap, from_rest, bridges)
        self.size = len(share)
        self._long: list[tuple[np.ndarray, np.ndarray]] = []
        if prior is None:
            self._inverse_diagonal = 1 / (1 - share[:, None])
        else:
            kind = prior.kind[place // baselines]
            mean_gain = prior.gain.mean(axis=1, dtype=float)[kind]
            self._inverse_diagonal = 1 / np.maximum(1 - share * mean_gain, 1e-6)[:, None]
            self._long = _long_gaps(place, share, kind, prior)

    def precondition(self, residual: np.ndarray, step: np.ndarray) -> None:
        """Set `step` from `residual`: by the diagonal, or within a long gap by a sine transform."""
        np.multiply(self._inverse_diagonal, residual, out=step)
        for index, power in self._long:
            modes = residual[index]
            ducc0.fft.dst(modes, type=2, axes=(1,), inorm=1, out=modes)
            modes *= power
            step[index] = ducc0.fft.dst(modes, type=3, axes=(1,), inorm=1, out=modes)


def _stretches(
    place: np.ndarray, chosen: np.ndarray, baselines: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first gap and the length of each stretch of adjacent `chosen` gaps in one detector."""
    gaps = np.flatnonzero(chosen)
    apart = (np.diff(place[gaps], prepend=-2) != 1) | (place[gaps] % baselines == 0)
    return gaps[apart], np.diff(np.flatnonzero(apart), append=len(gaps))


def _bridges(place: np.ndarray, bridged: np.ndarray, baselines: int) -> np.ndarray:
    first, count = _stretches(place, bridged, baselines)
    start, stop = place[first], place[first] + count
    row_start = start - start % baselines
    before = start - np.maximum(np.append(0, stop)[:-1], row_start)
    after = np.minimum(np.append(start, np.iinfo(int).max)[1:], row_start + baselines) - stop
    return np.stack([first, count, *np.minimum([before, after], _REACH * count)], axis=1)


def _long_gaps(
    place: np.ndarray, share: np.ndarray, kind: np.ndarray, prior: OffsetPrior
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each length of long gap, the unknowns (gap, baseline) and the noise power of each sine.

    The data on either side pin a gap's ends, so sines nearly diagonalise its part of the system.
    """
    baselines = prior.gain.shape[1]
    highest = baselines // 2 if prior.circulant else baselines  # the mode of highest frequency
    starts, lengths = _stretches(place, share == 1, baselines)
    found = []
    for length in np.unique(lengths[lengths >= _LONG]):
        first = starts[lengths == length]
        frequency = np.arange(1, length + 1) * highest // (length + 1)
        power = 1 / np.maximum(1 - prior.gain[kind[first, None], frequency], 1e-6)
        found.append((first[:, None] + np.arange(length), power[..., None]))
    return found


@inline
def _share_after(k: int, count: int, before: int, after: int) -> float:
    """The weight, at gap `k` of a bridge, of the level after the bridge."""
    return (k + 1) / (count + 1) if before and after else np.float64(after > 0)


@kernel
def _fill(
    place: np.ndarray,
    overlap: np.ndarray,
    from_rest: np.ndarray,
    bridges: np.ndarray,
    values: np.ndarray,
    amplitudes: np.ndarray,
) -> None:
    for g in range(len(place)):
        for lane in range(values.shape[1]):
            amplitudes[g, lane] += from_rest[g] * values[place[g], lane]
            values[place[g], lane] += overlap[g] * amplitudes[g, lane]
    left, right = np.empty((2, values.shape[1]))
    for first, count, before, after in bridges:
        start = np.int64(place[first])
        for lane in range(len(left)):
            left[lane] = right[lane] = 0
            for b in range(start - before, start):
                left[lane] += values[b, lane] / before
            for b in range(start + count, start + count + after):
                right[lane] += values[b, lane] / after
        for k in range(count):
            share, g = _share_after(k, count, before, after), first + k
            for lane in range(len(left)):
                guess = overlap[g] * (left[lane] + share * (right[lane] - left[lane]))
                amplitudes[g, lane] += guess
                values[start + k, lane] += overlap[g] * guess


@kernel
def _unfill(
    place: np.ndarray,
    overlap: np.ndarray,
    from_rest: np.ndarray,
    bridges: np.ndarray,
    values: np.ndarray,
    amplitudes: np.ndarray,
) -> None:
    for first, count, before, after in bridges:
        start = np.int64(place[first])
        for lane in range(values.shape[1]):
            left = right = 0.0
            for k in range(count):
                share, g = _share_after(k, count, before, after), first + k
                guess = overlap[g] * (overlap[g] * values[start + k, lane] - amplitudes[g, lane])
                left, right = left + (1 - share) * guess, right + share * guess
            for b in range(start - before, start):
                values[b, lane] += left / before
            for b in range(start + count, start + count + after):
                values[b, lane] += right / after
    for g in range(len(place)):
        for lane in range(values.shape[1]):
            amplitudes[g, lane] -= overlap[g] * values[place[g], lane]
            values[place[g], lane] -= from_rest[g] * amplitudes[g, lane]

"""Flagged samples as unknowns of the solver.

`K⁻¹` is exact only if every baseline is whole. So the samples that a baseline lacks are given the
value 0 and one free amplitude of their own. It absorbs whatever they would say of the offset,
which is the same as leaving them out. The short last baseline of a scan is made whole likewise.
"""

from collections.abc import Iterable

import ducc0
import numpy as np

from stripeless.mapmaking.prior import OffsetPrior

_LONG = 4  # wholly missing baselines in a row, from which the diagonal preconditioner is poor


class Gaps:
    """One scan's gap amplitudes, each in units of its own white noise: (realisation, gap)."""

    def __init__(
        self,
        missing: Iterable[tuple[np.ndarray, np.ndarray]],
        baselines: int,
        length: int,
        prior: OffsetPrior | None,
    ) -> None:
        """`missing` gives detectors, and the number of samples that each baseline of them lacks."""
        places, shares = [np.zeros(0, np.int64)], [np.zeros(0)]
        for rows, lacking in missing:
            # Without a prior, a wholly missing baseline is tied to nothing and needs no unknown.
            where = np.flatnonzero((lacking > 0) & ((lacking < length) | (prior is not None)))
            places.append((rows[:, None] * baselines + where).ravel())
            shares.append(np.tile(lacking[where] / length, len(rows)))
        self._place, share = np.concatenate(places), np.concatenate(shares)
        self._overlap, self.size = np.sqrt(share), len(share)
        self._long: list[tuple[np.ndarray, np.ndarray]] = []
        if prior is None:
            self._inverse_diagonal = 1 / (1 - share)
        else:
            kind = prior.kind[self._place // baselines]
            mean_gain = prior.gain.mean(axis=1, dtype=float)[kind]
            self._inverse_diagonal = 1 / np.maximum(1 - share * mean_gain, 1e-6)
            self._long = _long_gaps(self._place, share, kind, prior)

    def add_to_baselines(self, amplitudes: np.ndarray, baselines: np.ndarray) -> None:
        if self.size:
            baselines.reshape(-1, len(amplitudes))[self._place] += (self._overlap * amplitudes).T

    def from_baselines(self, baselines: np.ndarray) -> np.ndarray:
        """The transpose of `add_to_baselines`."""
        return self._overlap * baselines.reshape(-1, baselines.shape[-1])[self._place].T

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        step = self._inverse_diagonal * residual
        for index, power in self._long:
            modes = ducc0.fft.dst(residual[:, index], type=2, axes=(2,), inorm=1)
            step[:, index] = ducc0.fft.dst(power * modes, type=3, axes=(2,), inorm=1)
        return step


def _long_gaps(
    place: np.ndarray, share: np.ndarray, kind: np.ndarray, prior: OffsetPrior
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each length of long gap, its unknowns (gap, baseline) and the noise power in its modes.

    The data on either side pin a gap's ends, so sines nearly diagonalise its part of the system.
    """
    whole, baselines = np.flatnonzero(share == 1), prior.gain.shape[1]
    highest = baselines // 2 if prior.circulant else baselines  # the mode of highest frequency
    starts = np.flatnonzero(
        (np.diff(place[whole], prepend=-2) != 1) | (place[whole] % baselines == 0)
    )
    lengths = np.diff(starts, append=len(whole))
    found = []
    for length in np.unique(lengths[lengths >= _LONG]):
        first = whole[starts[lengths == length]]
        frequency = np.arange(1, length + 1) * highest // (length + 1)
        power = 1 / np.maximum(1 - prior.gain[kind[first, None], frequency], 1e-6)
        found.append((first[:, None] + np.arange(length), power))
    return found

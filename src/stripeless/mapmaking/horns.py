"""A scan's horns as the solver sees them: detectors grouped by their flags, and whitened.

Whitening divides each detector by its sigma. If a horn's detectors have correlated white noise, it
also mixes them to remove that correlation. If they share 1/f noise, it then rotates them into their
sum, which holds that noise, and their differences, which do not.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.scan import Rows, ScanLayout

_NONE_BAD = np.zeros(0, bool)


@dataclass(frozen=True)
class FlagGroup:
    """The detectors of one horn that have identical flags."""

    horn: int
    rows: np.ndarray
    bad: np.ndarray  # (sample,), or empty if every sample is good
    whitening: np.ndarray  # (row, row): W, with Wᵀ W = C_W⁻¹


@dataclass(frozen=True)
class Horn:
    """The detectors of one horn that have at least one good sample."""

    number: int
    rows: np.ndarray
    all_rows: Rows  # `rows`, and also the horn's wholly flagged detectors
    within: Rows  # the places of `rows` within `all_rows`
    bad: np.ndarray  # (row, sample), with no samples if every one is good
    groups: list[FlagGroup]

    @cached_property
    def whitening(self) -> np.ndarray:
        """The whitening matrices of its groups, as one (row, row) matrix."""
        matrix = np.zeros((len(self.rows),) * 2)
        for group in self.groups:
            matrix[np.ix_(*[np.searchsorted(self.rows, group.rows)] * 2)] = group.whitening
        return matrix

    def some_bad(self) -> np.ndarray:
        """Whether each sample is flagged in any of its detectors. Empty if none is."""
        return np.asarray(self.bad.any(axis=0))

    def streams_of(self, all_streams: np.ndarray) -> np.ndarray:
        """Select `rows` from the TOD of `all_rows`, as a contiguous float array for the kernels."""
        own = all_streams[self.within]
        return np.ascontiguousarray(own, np.float32 if own.dtype == np.float32 else np.float64)


def live_horns(layout: ScanLayout, mixing: Mapping[int, np.ndarray] = {}) -> Iterator[Horn]:
    """Group each horn's detectors by their flags, leaving out those with no good sample.

    `mixing` replaces the whitening of some horns, each of which must be one group.
    """
    for number, all_rows in enumerate(layout.horn_rows()):
        rows, pixel = all_rows, layout.pointing.pixel[number]
        bad = np.zeros((len(rows), 0), bool) if layout.flags is None else layout.flags[rows]
        if pixel.min() < 0:
            bad = bad | (pixel < 0) if bad.size else np.tile(pixel < 0, (len(rows), 1))
        if bad.size:
            live = ~bad.all(axis=1)
            rows, bad = rows[live], bad[live]
        if layout.white_correlation is not None:
            bad[:] = bad.any(axis=0)  # a whitened sample needs all of the horn's detectors
        bad = np.ascontiguousarray(bad) if bad.any() else np.zeros((len(rows), 0), bool)
        alike: dict[bytes, list[int]] = {}
        for k, flags in enumerate(bad):
            alike.setdefault(np.packbits(flags).tobytes(), []).append(k)
        groups = []
        for same in alike.values():
            flags = bad[same[0]] if bad[same[0]].any() else _NONE_BAD
            whitening = mixing[number] if number in mixing else _whitening(layout, rows[same])
            groups.append(FlagGroup(number, rows[same], flags, whitening))
        if groups:
            within = _as_slice(np.searchsorted(all_rows, rows))
            yield Horn(number, rows, _as_slice(all_rows), within, bad, groups)


def _whitening(layout: ScanLayout, rows: np.ndarray) -> np.ndarray:
    whitening, spectra = white_noise_whitening(layout, rows), layout.noise.spectra
    rotation = None if spectra is None else spectra.sum_and_differences(rows)
    return whitening if rotation is None else rotation @ whitening


def white_noise_whitening(layout: ScanLayout, rows: np.ndarray) -> np.ndarray:
    """The matrix that gives a horn's detectors independent white noise of variance 1."""
    if layout.white_correlation is None:
        return np.diag(1 / layout.noise.sigma[rows])
    matrix = layout.white_correlation.select(rows).matrix()
    if np.linalg.eigvalsh(matrix)[0] < 1e-4:
        raise StripelessError(
            f"{layout.name}: the white-noise correlation matrix is singular in the horn of "
            f"detector {layout.detectors.name[rows[0]]}"
        )
    return np.linalg.inv(np.linalg.cholesky(matrix)) / layout.noise.sigma[rows]


def _as_slice(rows: np.ndarray) -> Rows:
    """Evenly spaced rows as a slice, which takes a view of an array instead of a copy."""
    step = int(rows[1] - rows[0]) if len(rows) > 1 else 1
    return slice(int(rows[0]), int(rows[-1]) + 1, step) if np.all(np.diff(rows) == step) else rows

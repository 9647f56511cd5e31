"""The preconditioner for the amplitudes of a scan's ground template.

The offsets can mimic much of a ground template, so PCG converges slowly on its amplitudes. This
module inverts the solver's matrix exactly within each series of the template. It also finds the
ground that cancels each smooth sky mode, for the coarse level in `preconditioner`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from stripeless._kernels.lanes import BATCH
from stripeless.mapmaking.pointing import CompressedPointing
from stripeless.mapmaking.template_operators import TemplateMatrix, TemplateOperators
from stripeless.mapmaking.templates import against_ground

_LARGEST_BLOCK = 256  # amplitudes in a series; a larger template is not preconditioned
_NULL = 1e-9  # a pattern that keeps less than this share of its weight is degenerate with offsets

AbsorbedWeight = Callable[[Iterable[tuple[np.ndarray, np.ndarray]], int], np.ndarray]


class GroundFit(NamedTuple):
    """The ground that best cancels each of some sky modes."""

    unknowns: np.ndarray  # (template unknown, mode)
    taken: np.ndarray  # (mode, mode): the white-noise weight that the ground takes from the modes
    # Given a horn's detectors, adds this ground to their (detector, baseline, mode) array.
    add_to_baselines: Callable[[np.ndarray, np.ndarray], None]


def ground_template(matrix: TemplateMatrix) -> int | None:
    """The number of the first ground template that is small enough to precondition, if any."""
    grounds = map(matrix.names.index, against_ground(matrix.names))
    return next((k for k in grounds if matrix.sizes[k] <= _LARGEST_BLOCK), None)


class GroundPreconditioner:
    """The inverse of the solver's matrix within each series of a scan's template `k`.

    `absorbed_weight` is the scan's `ScanOperators.absorbed_weight`.
    """

    def __init__(
        self,
        templates: TemplateOperators,
        k: int,
        pointing: CompressedPointing,
        absorbed_weight: AbsorbedWeight,
    ) -> None:
        self._templates, self._k, self._size = templates, k, templates.matrix.sizes[k]
        parts = (part for part in templates.with_offsets if part.template == k)
        self._parts = {row: (p, place) for p in parts for place, row in enumerate(p.rows)}
        self._blocks: list[tuple[slice, np.ndarray]] = []
        count = self._size + -self._size % BATCH
        for rows in map(pointing.horn_rows, range(len(pointing.first))):
            for series in np.unique(templates.matrix.series[k][rows]):
                seen = np.zeros((len(rows), pointing.baseline_shape[1], count))
                self._add_to_baselines(rows, {series: np.eye(self._size, count)}, seen)
                own, places, gram = self._series(series)
                error, absorbed = templates.error[own], absorbed_weight([(rows, seen)], count)
                taken = error * absorbed[np.ix_(places, places)] * error.T
                self._blocks.append((own, _inverse(gram - taken)))

    def precondition(self, residual: np.ndarray, step: np.ndarray) -> None:
        """Set the ground's part of `step`. Both arrays are (template unknown, realisation)."""
        for own, inverse in self._blocks:
            step[own] = inverse @ residual[own]

    def fit(self, nodes: np.ndarray, weights: np.ndarray, count: int) -> GroundFit:
        """Fit the ground to each of `count` smooth modes, under white noise.

        `nodes` and `weights` are from `Interpolation.of_pixels`.
        """
        templates = self._templates
        seen = templates.with_smooth_modes(self._k, 1, nodes, weights, count)[0].toarray()
        unknowns, taken = np.zeros((templates.size, count)), np.zeros((count, count))
        for series, one in enumerate(seen.reshape(-1, self._size, count)):
            own, places, gram = self._series(series)
            products = templates.error[own] * one[places]
            unknowns[own] = -_inverse(gram) @ products
            taken -= products.T @ unknowns[own]
        in_uK = np.zeros((templates.matrix.size, count))
        in_uK[templates.held] = templates.error * unknowns
        table = dict(enumerate(templates.matrix.table(self._k, in_uK)))
        return GroundFit(unknowns, taken, lambda rows, to: self._add_to_baselines(rows, table, to))

    def _series(self, series: int) -> tuple[slice, np.ndarray, np.ndarray]:
        """A series' unknowns, their places within the series, and their block of `Tᵀ C_W⁻¹ T`."""
        templates, size = self._templates, self._size
        first = templates.matrix.starts[self._k] + series * size
        own = slice(*np.searchsorted(templates.held, (first, first + size)))
        places, error = templates.held[own] - first, templates.error[own]
        block = templates.off_diagonal[first : first + size, first : first + size].toarray()
        return own, places, np.eye(len(places)) + error * block[np.ix_(places, places)] * error.T

    def _add_to_baselines(
        self, rows: np.ndarray, amplitudes: Mapping[int, np.ndarray], seen: np.ndarray
    ) -> None:
        """Add `Fᵀ C_W⁻¹ T amplitudes` of some series to `seen` (row, baseline, pattern)."""
        for row, own in zip(rows, seen, strict=True):
            part, place = self._parts[row]
            entries = slice(*part.mixing.indptr[place : place + 2])
            shares = zip(
                part.series[part.mixing.indices[entries]], part.mixing.data[entries], strict=True
            )
            mixed = [share * amplitudes[series] for series, share in shares if series in amplitudes]
            if mixed:
                own += part.in_time @ sum(mixed)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a symmetric matrix in units of white noise. Null directions get the eigenvalue 1."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.where(values > _NULL, values, 1) @ vectors.T

"""Compressed pointing: the operators `Fᵀ C_W⁻¹ P` and `Pᵀ C_W⁻¹ F` of each PCG iteration.

They act on runs instead of samples. A run is a stretch of one horn's samples that share a pixel and
a baseline. `pointing_compressor` finds the runs.

Offsets are in units of the white noise of a whole baseline, `sigma / sqrt(length)`. In these units
`Fᵀ C_W⁻¹ F` is the identity, so no weight appears in the solver. A "detector" here may be a
combination of a horn's detectors: see `horns`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stripeless._kernels import lanes
from stripeless.mapmaking import run_kernels

# The rotation from a horn's I, Q and U to the sky's (eq. 5, transposed) is the sum of these three
# matrices, times 1, cos 2psi and sin 2psi.
ROTATION = np.array([np.diag([1, 0, 0]), np.diag([0, 1, 1]), [[0, 0, 0], [0, 0, -1], [0, 1, 0]]])


@dataclass(frozen=True)
class SkyMatrix:
    """A sparse (pixel * stokes, column) matrix `W`, as a list of entries. Repeated entries add."""

    pixel: np.ndarray  # (entry,), unsigned like `column`
    column: np.ndarray
    weights: np.ndarray  # (entry, stokes)

    @classmethod
    def of(cls, pixel: np.ndarray, column: np.ndarray, weights: np.ndarray) -> SkyMatrix:
        index = np.uint32 if column.max(initial=0) < 2**32 else np.uint64
        return cls(pixel.astype(np.uint32, copy=False), column.astype(index), weights)

    def multiply(
        self,
        from_sky: tuple[np.ndarray, np.ndarray] | None = None,
        to_sky: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """Multiply by `Wᵀ`, by `W` or by both, in one pass. Each argument is (source, target).

        `from_sky` adds `Wᵀ source` to its target, and `to_sky` adds `W source` to its target.
        """
        if len(self.pixel):
            like = lanes.like(next(filter(None, (from_sky, to_sky)))[0])
            absent = (np.zeros(0, self.weights.dtype),) * 2
            arrays = (a.reshape(-1) for a in (*(from_sky or absent), *(to_sky or absent)))
            entries = self.pixel, self.column, self.weights.reshape(-1)
            run_kernels.multiply_entries(*entries, *arrays, lanes.like(self.weights), like)


@dataclass(frozen=True)
class CompressedPointing:
    """A scan's pointing as runs. `run_kernels` describes the arrays.

    A horn's runs hold the samples that are good in all of its detectors. Samples that are good in
    only some of them are in `unshared`, whose columns are (detector, baseline), flattened and
    sorted.
    """

    pixels: np.ndarray  # the hit pixels, NESTED and sorted; `pixel` indexes them
    first: np.ndarray
    pixel: np.ndarray
    weights: np.ndarray
    bounds: np.ndarray
    members: np.ndarray
    response: np.ndarray
    unshared: SkyMatrix

    @property
    def baseline_shape(self) -> tuple[int, int]:
        """The numbers of detectors and of baselines."""
        return len(self.response), self.first.shape[1] - 1

    def horn_rows(self, h: int) -> np.ndarray:
        """The detectors of horn `h`, without any that are wholly flagged."""
        return self.members[self.bounds[h] : self.bounds[h + 1]].astype(np.intp)

    def unshared_of(self, row: int) -> SkyMatrix:
        """One detector's part of `unshared`, with its baselines as the columns."""
        entries, baselines = self.unshared, self.baseline_shape[1]
        ends = (np.array([row, row + 1]) * baselines).astype(entries.column.dtype)
        own = slice(*np.searchsorted(entries.column, ends))
        return SkyMatrix(entries.pixel[own], entries.column[own] - ends[0], entries.weights[own])

    def to_baselines(self, sky: np.ndarray) -> np.ndarray:
        """`Fᵀ C_W⁻¹ P sky`: (pixel, stokes, realisation) to (detector, baseline, realisation)."""
        all_live = len(self.members) == len(self.response)
        shape = (*self.baseline_shape, sky.shape[-1])
        baselines = np.empty(shape, sky.dtype) if all_live else np.zeros(shape, sky.dtype)
        run_kernels.sky_to_baselines(*self._arguments(sky, baselines))
        self.unshared.multiply(from_sky=(sky, baselines))
        return baselines

    def to_sky(self, baselines: np.ndarray) -> np.ndarray:
        """`Pᵀ C_W⁻¹ F baselines`: the transpose of `to_baselines`."""
        shape = len(self.pixels), self.weights.shape[1], baselines.shape[-1]
        sky = np.zeros(shape, baselines.dtype)
        run_kernels.baselines_to_sky(*self._arguments(sky, baselines))
        self.unshared.multiply(to_sky=(baselines, sky))
        return sky

    def _arguments(self, sky: np.ndarray, baselines: np.ndarray) -> tuple[np.ndarray | tuple, ...]:
        runs = self.first, self.pixel, self.weights.reshape(-1)
        sizes = lanes.like(self.weights), lanes.like(sky)
        return *runs, self.bounds, self.members, self.response, sky.reshape(-1), baselines, *sizes


def to_sky_frame(response: np.ndarray, stokes: str) -> np.ndarray:
    """Turn a `response` (..., 3) in the horn's frame into one on the sky: (..., 3, stokes).

    The three rows of the result multiply a run's Σ1, Σcos 2psi and Σsin 2psi.
    """
    return np.einsum("aij,...j->...ai", ROTATION[:, ["IQU".index(s) for s in stokes]], response)

"""Compressed pointing: the operators `Fᵀ P` and `Pᵀ F`, and the one pass over the samples.

A run is a stretch of one horn's samples that share a pixel and a baseline.
Baseline amplitudes are in units of a whole baseline's white noise, `sigma / sqrt(length)`. In
these units `Fᵀ C_W⁻¹ F` is the identity, and no weight appears in the solver. Where the
white noise of a horn's detectors is correlated, they are also mixed so that it is not. Where they
share slow noise, they are turned into a sum, which has it, and differences, which do not.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stripeless._kernels import lanes
from stripeless._runtime.errors import StripelessError
from stripeless.data.scan import Rows, ScanLayout
from stripeless.mapmaking import run_kernels, sample_kernels
from stripeless.mapmaking.pixels import Coverage

_NONE_BAD = np.zeros(0, bool)
_LEVEL_SAMPLES = 256

# The paper's rotation R from a horn's I, Q and U to the sky's is the sum of these three matrices,
# times 1, cos 2psi and sin 2psi.
ROTATION = np.array([np.diag([1, 0, 0]), np.diag([0, 1, 1]), [[0, 0, 0], [0, 0, -1], [0, 1, 0]]])


@dataclass(frozen=True)
class CompressedPointing:
    """What the iterations keep of a scan's pointing. See `run_kernels` for the arrays."""

    pixels: np.ndarray  # the hit pixels, NESTED and sorted; `pixel` indexes them
    first: np.ndarray
    pixel: np.ndarray
    weights: np.ndarray
    count: np.ndarray
    bounds: np.ndarray
    members: np.ndarray
    response: np.ndarray

    @property
    def baseline_shape(self) -> tuple[int, int]:
        return len(self.response), self.first.shape[1] - 1

    def to_baselines(self, sky: np.ndarray) -> np.ndarray:
        """`Fᵀ C_W⁻¹ P sky`: (pixel, stokes, realisation) to (detector, baseline, realisation)."""
        all_live = len(self.members) == len(self.response)
        shape = (*self.baseline_shape, sky.shape[-1])
        baselines = np.empty(shape, sky.dtype) if all_live else np.zeros(shape, sky.dtype)
        run_kernels.sky_to_baselines(*self._arrays(), sky, baselines, lanes.like(sky))
        return baselines

    def to_sky(self, baselines: np.ndarray) -> np.ndarray:
        """`Pᵀ C_W⁻¹ F baselines`: the transpose of `to_baselines`."""
        stokes = (len(self.count) > 0) + 2 * (len(self.weights) > 0)
        sky = np.zeros((len(self.pixels), stokes, baselines.shape[-1]), baselines.dtype)
        run_kernels.baselines_to_sky(*self._arrays(), sky, baselines, lanes.like(sky))
        return sky

    def _arrays(self) -> tuple[np.ndarray, ...]:
        pointing = self.first, self.pixel, self.weights, self.count
        return *pointing, self.bounds, self.members, self.response


@dataclass(frozen=True)
class BinnedTOD:
    """What the solver keeps of a scan's samples."""

    binned: np.ndarray  # (pixel, stokes): Pᵀ C_W⁻¹ (d - level)
    baselines: np.ndarray  # (detector, baseline): Fᵀ C_W⁻¹ (d - level)
    level: np.ndarray  # (detector,) uK
    templates: np.ndarray  # (amplitude,): Tᵀ C_W⁻¹ (d - level)


@dataclass(frozen=True)
class Group:
    """The detectors of one horn that share their flags, and so their runs."""

    horn: int
    rows: np.ndarray
    within_horn: Rows  # their places among the horn's detectors
    bad: np.ndarray  # (sample,), or empty if every sample is good
    whitening: np.ndarray  # (row, row): W, with Wᵀ W = C_W⁻¹


class PointingCompressor:
    """Compresses a scan's pointing, and then bins any number of TODs on it.

    It holds on to the layout's samples; `pointing` does not, and outlives it.
    """

    def __init__(
        self, layout: ScanLayout, stokes: str, length: int, dtype: type[np.floating]
    ) -> None:
        self.layout, self.stokes, self.length, self.dtype = layout, stokes, length, dtype
        self.groups = list(_groups(layout))
        self.response = layout.detectors.response()  # of the whitened detectors
        for group in self.groups:
            self.response[group.rows] = group.whitening @ self.response[group.rows]
        first, self._stop, pixel = self._find_runs()
        self.pointing = CompressedPointing(
            pixels=sample_kernels.renumber(pixel, 12 * layout.pointing.nside**2),
            first=first,
            pixel=pixel,
            weights=np.empty((len(pixel) * ("Q" in stokes), 2), dtype),
            count=np.empty(len(pixel) * ("I" in stokes), dtype),
            bounds=np.cumsum([0] + [len(group.rows) for group in self.groups], dtype=np.uint64),
            members=np.array([row for group in self.groups for row in group.rows], np.uint64),
            response=(self.response / np.sqrt(length)).astype(dtype),
        )
        self.coverage = Coverage(layout.pointing.nside, self.pointing.pixels, *self._sum_pointing())
        self.horn_groups: dict[int, list[int]] = {}  # of the horns that have any good sample
        for g, group in enumerate(self.groups):
            self.horn_groups.setdefault(group.horn, []).append(g)
        self.horn_rows = {
            horn: _as_slice(np.flatnonzero(layout.detectors.horn == horn))
            for horn in self.horn_groups
        }

    def _find_runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        samples = self.layout.samples
        first = np.zeros((len(self.groups), -(-samples // self.length) + 1), np.uint64)
        # Room for a run a sample. Pages that are never written cost no memory.
        stop, pixel = (np.empty(len(self.groups) * samples + 1, np.uint32) for _ in range(2))
        found = 0
        for group, starts in zip(self.groups, first, strict=True):
            pixels = self.layout.pointing.pixel[group.horn]
            if len(group.bad):
                pixels = pixels | -group.bad.view(np.int8)  # -1 where bad
            starts[0] = found
            sample_kernels.find_runs(pixels, self.length, starts, stop, pixel)
            found = int(starts[-1])
        stop.resize(found, refcheck=False)
        pixel.resize(found, refcheck=False)
        return first, stop, pixel

    def _sum_pointing(self) -> tuple[np.ndarray, np.ndarray]:
        """Fill in the runs' weights, and return each pixel's hits and `Pᵀ C_W⁻¹ P`."""
        runs, count = self.pointing, len(self.pointing.pixels)
        # Horns whose detectors respond alike can share one table of moments.
        alike: dict[tuple[float, ...], list[int]] = {}
        for g, group in enumerate(self.groups):
            gram = self.response[group.rows].T @ self.response[group.rows]
            alike.setdefault((len(group.rows), *gram.ravel()), []).append(g)
        hits, weight = np.zeros(count), np.zeros((count, len(self.stokes) ** 2))
        for (detectors, *gram), indices in alike.items():
            moments = np.zeros((count, 6))
            for g in indices:
                sample_kernels.sum_pointing(
                    *self._kernel_arguments(g), runs.weights, runs.count, moments
                )
            hits += detectors * moments[:, 0]
            weight += moments @ _weight_of_moments(np.reshape(gram, (3, 3)), self.stokes)
        return hits.astype(np.int64), weight.reshape(count, len(self.stokes), len(self.stokes))

    def _kernel_arguments(self, g: int) -> tuple[np.ndarray | int, ...]:
        group, pointing = self.groups[g], self.layout.pointing
        angles = pointing.cos2psi[group.horn], pointing.sin2psi[group.horn]
        return (
            *angles,
            group.bad,
            self.length,
            self.pointing.first[g],
            self._stop,
            self.pointing.pixel,
        )

    def missing(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each group, its detectors and how many samples each baseline lacks."""
        edges = np.arange(0, self.layout.samples, self.length)
        for group in self.groups:
            lacking = np.zeros(len(edges), np.int64)
            if len(group.bad):
                lacking += np.add.reduceat(group.bad, edges, dtype=np.int32)
            lacking[-1] += -self.layout.samples % self.length
            yield group.rows, lacking

    def empty_tod(self, amplitudes: int = 0) -> BinnedTOD:
        binned = np.zeros((len(self.pointing.pixels), len(self.stokes)))
        shape = self.pointing.baseline_shape
        return BinnedTOD(
            binned, np.zeros(shape, self.dtype), np.zeros(shape[0]), np.zeros(amplitudes)
        )

    def streams_of(self, g: int, horn_streams: np.ndarray) -> np.ndarray:
        """A group's rows of its horn's streams, in a form that the kernels take."""
        own = horn_streams[self.groups[g].within_horn]
        return np.ascontiguousarray(own, np.float32 if own.dtype == np.float32 else np.float64)

    def add(self, sums: BinnedTOD, g: int, streams: np.ndarray, free_level: bool) -> None:
        """Add a group's streams to `sums`. With `free_level`, take out large raw levels first."""
        group = self.groups[g]
        level = np.zeros(len(group.rows), streams.dtype)
        if free_level:
            level[:] = _raw_level(streams, group.bad)
        totals = np.empty((len(group.rows), sums.baselines.shape[1]), self.dtype)
        weight = (group.whitening.T @ self.response[group.rows]).astype(self.dtype)
        outputs = sums.binned, totals, (self.dtype(0),) * sample_kernels.STRIDE
        sample_kernels.sum_signal(streams, level, weight, *self._kernel_arguments(g), *outputs)
        sums.baselines[group.rows] = group.whitening @ totals / np.sqrt(self.length)
        sums.level[group.rows] = level

    def whiten(self, per_sigma: np.ndarray) -> np.ndarray:
        """Mix (detector, ...) values in units of sigma as the streams are. Dead rows become 0."""
        mixed = np.zeros_like(per_sigma)
        for group in self.groups:
            mixing = group.whitening * self.layout.noise.sigma[group.rows]
            mixed[group.rows] = mixing @ per_sigma[group.rows]
        return mixed

    def to_microkelvin(self) -> sparse.csr_array:
        """The matrix that takes baseline amplitudes to each detector's offset in uK."""
        matrix = sparse.lil_array((len(self.response),) * 2)
        for group in self.groups:
            matrix[np.ix_(group.rows, group.rows)] = np.linalg.inv(group.whitening)
        return matrix.tocsr() / np.sqrt(self.length)


def _groups(layout: ScanLayout) -> Iterator[Group]:
    """Split each horn's detectors by their flags, and leave out those with no good sample."""
    for horn, all_rows in enumerate(layout.horn_rows()):
        rows, pixel = all_rows, layout.pointing.pixel[horn]
        bad = np.zeros((len(rows), 0), bool) if layout.flags is None else layout.flags[rows]
        if pixel.min() < 0:
            bad = bad | (pixel < 0) if bad.size else np.tile(pixel < 0, (len(rows), 1))
        if bad.size:
            live = ~bad.all(axis=1)
            rows, bad = rows[live], bad[live]
        if layout.white_correlation is not None:
            bad[:] = bad.any(axis=0)  # a whitened sample needs all of the horn's detectors
        alike: dict[bytes, list[int]] = {}
        for k, flags in enumerate(bad):
            alike.setdefault(np.packbits(flags).tobytes(), []).append(k)
        for same in alike.values():
            flags = bad[same[0]] if bad[same[0]].any() else _NONE_BAD
            within_horn = _as_slice(np.searchsorted(all_rows, rows[same]))
            yield Group(horn, rows[same], within_horn, flags, _whitening(layout, rows[same]))


def _whitening(layout: ScanLayout, rows: np.ndarray) -> np.ndarray:
    whitening, spectra = _white_noise_whitening(layout, rows), layout.noise.spectra
    rotation = None if spectra is None else spectra.sum_and_differences(rows)
    return whitening if rotation is None else rotation @ whitening


def _white_noise_whitening(layout: ScanLayout, rows: np.ndarray) -> np.ndarray:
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


def _raw_level(streams: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """A rough mean, where it exceeds the scatter and would cost the sums their precision.

    It need not be exact, since the prior leaves each level free.
    """
    picked = np.arange(0, streams.shape[1], max(1, streams.shape[1] // _LEVEL_SAMPLES))
    if len(bad):
        picked = picked[~bad[picked]]
        picked = picked if len(picked) else np.flatnonzero(~bad)
    few = streams[:, picked].astype(float)
    mean = few.mean(axis=1)
    return np.where(np.abs(mean) > few.std(axis=1), mean, 0.0)


def _weight_of_moments(gram: np.ndarray, stokes: str) -> np.ndarray:
    """The matrix that takes a pixel's six moments to its `Pᵀ C_W⁻¹ P`, flattened.

    `gram` is the same product in the horn's frame, so that the weight is `Σ R gram Rᵀ`.
    """
    keep = np.ix_(*[["IQU".index(name) for name in stokes]] * 2)
    products = np.einsum("aij,jk,blk->abil", ROTATION, gram, ROTATION)
    pairs = zip(*np.triu_indices(3), strict=True)
    terms = [products[a, b] + (a != b) * products[b, a] for a, b in pairs]
    return np.array([term[keep].ravel() for term in terms])

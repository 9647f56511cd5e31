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
from functools import cached_property
from typing import Any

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
class SkyMatrix:
    """A sparse (pixel * stokes, column) matrix `W`. Entries may repeat."""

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
        """Each pair is a source and a target, to which `Wᵀ source` or `W source` is added."""
        if len(self.pixel):
            like = lanes.like(next(filter(None, (from_sky, to_sky)))[0])
            absent = (np.zeros(0, self.weights.dtype),) * 2
            arrays = (a.reshape(-1) for a in (*(from_sky or absent), *(to_sky or absent)))
            entries = self.pixel, self.column, self.weights.reshape(-1)
            run_kernels.multiply_entries(*entries, *arrays, lanes.like(self.weights), like)


@dataclass(frozen=True)
class CompressedPointing:
    """What the iterations keep of a scan's pointing. See `run_kernels` for the arrays.

    A horn's runs hold the samples that are good in all of its detectors. Those that are good in
    only some are in `unshared`, whose columns are (detector, baseline), flattened and sorted.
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
        return len(self.response), self.first.shape[1] - 1

    def horn_rows(self, h: int) -> np.ndarray:
        return self.members[self.bounds[h] : self.bounds[h + 1]].astype(np.intp)

    def unshared_of(self, row: int) -> SkyMatrix:
        """One detector's entries, whose columns are its baselines."""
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


@dataclass(frozen=True)
class BinnedTOD:
    """What the solver keeps of a scan's samples."""

    binned: np.ndarray  # (pixel, stokes): Pᵀ C_W⁻¹ (d - level)
    baselines: np.ndarray  # (detector, baseline): Fᵀ C_W⁻¹ (d - level)
    level: np.ndarray  # (detector,) uK
    templates: np.ndarray  # (amplitude,): Tᵀ C_W⁻¹ (d - level)


@dataclass(frozen=True)
class Group:
    """The detectors of one horn that share their flags."""

    horn: int
    rows: np.ndarray
    bad: np.ndarray  # (sample,), or empty if every sample is good
    whitening: np.ndarray  # (row, row): W, with Wᵀ W = C_W⁻¹


@dataclass(frozen=True)
class Horn:
    """A horn's detectors that have any good sample."""

    number: int
    rows: np.ndarray
    all_rows: Rows  # with those that have none
    within: Rows  # the places of `rows` among those
    bad: np.ndarray  # (row, sample), with no samples if every one is good
    groups: list[Group]

    @cached_property
    def whitening(self) -> np.ndarray:
        """That of its groups, as one matrix."""
        matrix = np.zeros((len(self.rows),) * 2)
        for group in self.groups:
            matrix[np.ix_(*[np.searchsorted(self.rows, group.rows)] * 2)] = group.whitening
        return matrix

    def some_bad(self) -> np.ndarray:
        """The samples that any of its detectors lacks."""
        return np.asarray(self.bad.any(axis=0))

    def streams_of(self, all_streams: np.ndarray) -> np.ndarray:
        """Its `rows` of the streams of `all_rows`, in a form that the kernels take."""
        own = all_streams[self.within]
        return np.ascontiguousarray(own, np.float32 if own.dtype == np.float32 else np.float64)


class PointingCompressor:
    """Compresses a scan's pointing, and then bins any number of TODs on it.

    It holds on to the layout's samples; `pointing` does not, and outlives it.
    """

    def __init__(
        self, layout: ScanLayout, stokes: str, length: int, dtype: type[np.floating]
    ) -> None:
        self.layout, self.stokes, self.length, self.dtype = layout, stokes, length, dtype
        self.horns = list(_horns(layout))
        self.groups = [group for horn in self.horns for group in horn.groups]
        self.response = layout.detectors.response()  # of the whitened detectors
        for group in self.groups:
            self.response[group.rows] = group.whitening @ self.response[group.rows]
        self._first, self._stop, self._pixel = self._find_runs()
        pixels = sample_kernels.renumber(self._pixel, 12 * layout.pointing.nside**2)
        pixels, weights = pixels.astype(np.int32), np.empty((len(self._pixel), len(stokes)), dtype)
        sums = _Moments(len(pixels), stokes)
        for h, horn in enumerate(self.horns):
            moments = sums.table(self.response[horn.rows])
            pointing = self._kernel_arguments(h, horn.some_bad())
            sample_kernels.sum_pointing(*pointing, weights, moments, lanes.like(weights))
        self.pointing = CompressedPointing(
            pixels=pixels,
            first=self._first,
            pixel=self._pixel,
            weights=weights,
            bounds=np.cumsum([0] + [len(horn.rows) for horn in self.horns], dtype=np.uint64),
            members=np.array([row for horn in self.horns for row in horn.rows], np.uint64),
            response=(self.response / np.sqrt(length)).astype(dtype),
            unshared=self._unshared(sums),
        )
        self.coverage = Coverage(*sums.finished())

    def _find_runs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        samples = self.layout.samples
        first = np.zeros((len(self.horns), -(-samples // self.length) + 1), np.uint64)
        # Room for a run a sample. Pages that are never written cost no memory.
        stop, pixel = (np.empty(len(self.horns) * samples + 1, np.uint32) for _ in range(2))
        found = 0
        for horn, starts in zip(self.horns, first, strict=True):
            pixels = self.layout.pointing.pixel[horn.number]
            if horn.bad.size:
                pixels = pixels | -horn.bad.all(axis=0).view(np.int8)  # -1 where bad
            starts[0] = found
            sample_kernels.find_runs(pixels, self.length, starts, stop, pixel)
            found = int(starts[-1])
        stop.resize(found, refcheck=False)
        pixel.resize(found, refcheck=False)
        return first, stop, pixel

    def _unshared(self, sums: _Moments) -> SkyMatrix:
        """The samples that are good in some of a horn's groups, and add them to `sums`."""
        none = np.zeros(0, np.uint32)
        found = {-1: (none, none, np.zeros((0, len(self.stokes)), self.dtype))}
        for h, horn in enumerate(self.horns):
            for group in horn.groups if len(horn.groups) > 1 else ():
                cos, sin, some_bad = self._kernel_arguments(h, horn.some_bad())[:3]
                samples = np.flatnonzero(some_bad > group.bad if len(group.bad) else some_bad)
                stop, pixel = (array[self._runs_of(h)] for array in (self._stop, self._pixel))
                moments = sums.table(self.response[group.rows])
                runs, totals = sample_kernels.sum_some_pointing(
                    samples, cos, sin, stop, pixel, moments
                )
                baseline = (stop[runs] - 1) // self.length
                for row in group.rows:
                    seen = to_sky_frame(self.response[row] / np.sqrt(self.length), self.stokes)
                    place = row * (self._first.shape[1] - 1) + baseline
                    found[row] = pixel[runs], place, (totals @ seen).astype(self.dtype)
        parts = zip(*(found[row] for row in sorted(found)), strict=True)
        return SkyMatrix.of(*map(np.concatenate, parts))

    def _runs_of(self, h: int) -> slice:
        return slice(int(self._first[h, 0]), int(self._first[h, -1]))

    def sample_pixels(self, h: int) -> np.ndarray:
        """Each sample's place in `pointing.pixels`. That of a bad sample is arbitrary."""
        stop, pixel = (array[self._runs_of(h)] for array in (self._stop, self._pixel))
        return pixel.repeat(np.diff(stop[:-1], prepend=0, append=self.layout.samples))

    def _kernel_arguments(self, h: int, bad: np.ndarray) -> tuple[Any, ...]:
        pointing, number = self.layout.pointing, self.horns[h].number
        angles = pointing.cos2psi[number], pointing.sin2psi[number]
        return *angles, bad, self.length, self._first[h], self._stop, self._pixel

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

    def add(self, sums: BinnedTOD, h: int, streams: np.ndarray, free_level: bool) -> None:
        """Add a horn's streams to `sums`. With `free_level`, take out large raw levels first."""
        horn = self.horns[h]
        level = np.zeros(len(horn.rows), streams.dtype)
        if free_level:
            level[:] = [_raw_level(*one) for one in zip(streams, horn.bad, strict=True)]
        totals = np.empty((len(horn.rows), sums.baselines.shape[1]), self.dtype)
        weight = (horn.whitening.T @ self.response[horn.rows]).astype(self.dtype)
        outputs = sums.binned, totals, (self.dtype(0),) * sample_kernels.STRIDE
        pointing = self._kernel_arguments(h, horn.bad)
        sample_kernels.sum_signal(streams, level, weight, *pointing, *outputs)
        sums.baselines[horn.rows] = horn.whitening / np.sqrt(self.length) @ totals
        sums.level[horn.rows] = level

    def whiten(self, per_sigma: np.ndarray) -> np.ndarray:
        """Mix (detector, ...) values in units of sigma as the streams are. Dead rows become 0."""
        mixed = np.zeros_like(per_sigma)
        for group in self.groups:
            mixing = group.whitening * self.layout.noise.sigma[group.rows]
            mixed[group.rows] = mixing @ per_sigma[group.rows]
        return mixed

    def to_microkelvin(self) -> sparse.csr_array:
        """The matrix that takes baseline amplitudes to each detector's offset in uK."""
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for group in self.groups:
            rows, inverse = group.rows, np.linalg.inv(group.whitening) / np.sqrt(self.length)
            entries.append((inverse.ravel(), rows.repeat(len(rows)), np.tile(rows, len(rows))))
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, tuple(places)), (len(self.response),) * 2)


class _Moments:
    """Adds up a scan's hits and `Pᵀ C_W⁻¹ P`. Detectors that respond alike share one table."""

    def __init__(self, pixels: int, stokes: str) -> None:
        self._stokes, self._table = stokes, np.zeros((pixels, 6))
        self._hits, self._weight = np.zeros(pixels, np.int64), np.zeros((pixels, len(stokes) ** 2))
        self._detectors, self._gram = 0, np.zeros((3, 3))

    def table(self, response: np.ndarray) -> np.ndarray:
        """Where to add the moments of samples that detectors of this `response` see."""
        gram = response.T @ response
        if len(response) != self._detectors or not np.array_equal(gram, self._gram):
            self.finished()
            self._detectors, self._gram = len(response), gram
        return self._table

    def finished(self) -> tuple[np.ndarray, np.ndarray]:
        if self._detectors:
            to_weight = _weight_of_moments(self._gram, self._stokes)
            sums = self._hits, self._weight
            sample_kernels.empty_moments(self._table, self._detectors, to_weight, *sums)
        return self._hits, self._weight.reshape(-1, len(self._stokes), len(self._stokes))


def to_sky_frame(response: np.ndarray, stokes: str) -> np.ndarray:
    """What Σ1, Σcos and Σsin each weigh on the sky, for a `response` (..., 3): (..., 3, stokes)."""
    return np.einsum("aij,...j->...ai", ROTATION[:, ["IQU".index(s) for s in stokes]], response)


def _horns(layout: ScanLayout) -> Iterator[Horn]:
    """Split each horn's detectors by their flags, and leave out those with no good sample."""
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
            groups.append(Group(number, rows[same], flags, _whitening(layout, rows[same])))
        if groups:
            within = _as_slice(np.searchsorted(all_rows, rows))
            yield Horn(number, rows, _as_slice(all_rows), within, bad, groups)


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


def _raw_level(stream: np.ndarray, bad: np.ndarray) -> float:
    """A rough mean, if it exceeds the scatter and would cost the sums their precision.

    It need not be exact, since the prior leaves each level free.
    """
    step = max(1, len(stream) // _LEVEL_SAMPLES)
    few = stream[::step][~bad[::step]] if len(bad) else stream[::step]
    few = (few if len(few) else stream[~bad]).astype(float)
    mean = few.sum() / len(few)
    return mean if 2 * mean**2 > few @ few / len(few) else 0.0


def _weight_of_moments(gram: np.ndarray, stokes: str) -> np.ndarray:
    """The matrix that takes a pixel's six moments to its `Pᵀ C_W⁻¹ P`, flattened.

    `gram` is the same product in the horn's frame, so that the weight is `Σ R gram Rᵀ`.
    """
    keep = np.ix_(*[["IQU".index(name) for name in stokes]] * 2)
    products = np.einsum("aij,jk,blk->abil", ROTATION, gram, ROTATION)
    pairs = zip(*np.triu_indices(3), strict=True)
    terms = [products[a, b] + (a != b) * products[b, a] for a, b in pairs]
    return np.array([term[keep].ravel() for term in terms])

"""The pass over a scan's samples: it compresses the pointing into runs, and bins each TOD.

`pointing` describes the runs and the units of the offsets.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from stripeless._kernels import lanes
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking import sample_kernels
from stripeless.mapmaking.horns import live_horns
from stripeless.mapmaking.pairs import Pairs
from stripeless.mapmaking.pixels import Coverage
from stripeless.mapmaking.pointing import ROTATION, CompressedPointing, SkyMatrix, to_sky_frame

_LEVEL_SAMPLES = 256  # samples from which a raw level is estimated


@dataclass(frozen=True)
class BinnedTOD:
    """The sums of a scan's TOD that the solver needs. With these, the samples can be dropped."""

    binned: np.ndarray  # (pixel, stokes): Pᵀ C_W⁻¹ (d - level)
    baselines: np.ndarray  # (detector, baseline): Fᵀ C_W⁻¹ (d - level)
    level: np.ndarray  # (detector,): the raw level that was subtracted, uK
    templates: np.ndarray  # (amplitude,): Tᵀ C_W⁻¹ (d - level)


class PointingCompressor:
    """Compresses a scan's pointing, and then bins any number of TODs with it.

    `length` is the number of samples in a baseline. The compressor keeps the layout's sample arrays
    alive. Its results, `pointing` and `coverage`, do not, and can outlive it. With `pairs`, whose
    layout it must be given, it bins their sums and differences in place of the detectors.
    """

    def __init__(
        self,
        layout: ScanLayout,
        stokes: str,
        length: int,
        dtype: type[np.floating],
        pairs: Pairs | None = None,
    ) -> None:
        self.layout, self.stokes, self.length, self.dtype = layout, stokes, length, dtype
        self.horns = list(live_horns(layout, pairs.mixing if pairs else {}))
        self.places = {horn.number: h for h, horn in enumerate(self.horns)}
        self.groups = [group for horn in self.horns for group in horn.groups]
        self.response = layout.detectors.response()  # of the whitened detectors
        for group in self.groups:
            seen = group.whitening @ self.response[group.rows]
            self.response[group.rows] = pairs.response.get(group.horn, seen) if pairs else seen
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
        """The arrays `first`, `stop` and `run_pixel` of `sample_kernels`, for all the horns."""
        samples = self.layout.samples
        first = np.zeros((len(self.horns), -(-samples // self.length) + 1), np.uint64)
        # Allow for one run for each sample. Pages that are never written cost no memory.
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
        """The matrix of the samples that only some of a horn's groups have. Adds them to `sums`."""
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
        """For each group, its detectors and the number of samples that each baseline lacks.

        A short last baseline lacks those that would make it whole.
        """
        edges = np.arange(0, self.layout.samples, self.length)
        for group in self.groups:
            lacking = np.zeros(len(edges), np.int64)
            if len(group.bad):
                lacking += np.add.reduceat(group.bad, edges, dtype=np.int32)
            lacking[-1] += -self.layout.samples % self.length
            yield group.rows, lacking

    def empty_tod(self, amplitudes: int = 0) -> BinnedTOD:
        """Zeros for `add` to fill, with room for this many template `amplitudes`."""
        binned = np.zeros((len(self.pointing.pixels), len(self.stokes)))
        shape = self.pointing.baseline_shape
        return BinnedTOD(
            binned, np.zeros(shape, self.dtype), np.zeros(shape[0]), np.zeros(amplitudes)
        )

    def add(self, sums: BinnedTOD, h: int, streams: np.ndarray, free_level: bool) -> None:
        """Bin horn `h`'s TOD into `sums`. With `free_level`, subtract any large raw level first."""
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
        """Mix (detector, ...) values in units of sigma, as the TOD is mixed. Dead rows become 0."""
        mixed = np.zeros_like(per_sigma)
        for group in self.groups:
            mixing = group.whitening * self.layout.noise.sigma[group.rows]
            mixed[group.rows] = mixing @ per_sigma[group.rows]
        return mixed

    def to_microkelvin(self) -> sparse.csr_array:
        """The matrix that takes offsets from the solver's units to each detector's, in uK."""
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for group in self.groups:
            rows, inverse = group.rows, np.linalg.inv(group.whitening) / np.sqrt(self.length)
            entries.append((inverse.ravel(), rows.repeat(len(rows)), np.tile(rows, len(rows))))
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, tuple(places)), (len(self.response),) * 2)


class _Moments:
    """Adds up a scan's hits and `Pᵀ C_W⁻¹ P`, from the six moments of psi in each pixel.

    Successive horns with the same response share one table of moments, which is converted once.
    """

    def __init__(self, pixels: int, stokes: str) -> None:
        self._stokes, self._table = stokes, np.zeros((pixels, 6))
        self._hits, self._weight = np.zeros(pixels, np.int64), np.zeros((pixels, len(stokes) ** 2))
        self._detectors, self._gram = 0, np.zeros((3, 3))

    def table(self, response: np.ndarray) -> np.ndarray:
        """The (pixel, 6) table to add to, for samples seen by detectors of this `response`."""
        gram = response.T @ response
        if len(response) != self._detectors or not np.array_equal(gram, self._gram):
            self.finished()
            self._detectors, self._gram = len(response), gram
        return self._table

    def finished(self) -> tuple[np.ndarray, np.ndarray]:
        """Convert the pending moments, and return the hits and the weights so far."""
        if self._detectors:
            to_weight = _weight_of_moments(self._gram, self._stokes)
            sums = self._hits, self._weight
            sample_kernels.flush_moments(self._table, self._detectors, to_weight, *sums)
        return self._hits, self._weight.reshape(-1, len(self._stokes), len(self._stokes))


def _raw_level(stream: np.ndarray, bad: np.ndarray) -> float:
    """A rough mean of the good samples if it exceeds their scatter, and otherwise 0.

    Such a level would cost the sums their precision. It need not be exact, since the prior leaves
    each detector's level free.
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

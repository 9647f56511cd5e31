"""A scan's templates as further columns `T` of the data model, `d = P x + F a + T t + n`.

The products of `T` with itself, with `P` and with `F` are formed once, so that the iterations touch
no sample. The amplitudes `t` have no prior.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stripeless.data.offsets import SolvedTemplate, TemplateBasis
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking import template_kernels
from stripeless.mapmaking.horns import FlagGroup, Horn
from stripeless.mapmaking.pointing import SkyMatrix, to_sky_frame
from stripeless.mapmaking.pointing_compressor import PointingCompressor
from stripeless.mapmaking.sharing import run_starts
from stripeless.mapmaking.templates import common_mode, parse_template

_UNSEEN = 1e-20  # an amplitude with less than this share of the largest weight is not solved for


class TemplateMatrix:
    """`T` for one scan. Its amplitudes are in uK, in the order (template, series, amplitude).

    A series is one copy of a template's amplitudes. It belongs to one detector, to one horn or to
    the whole focal plane, as `Template.shared_by` says. What detectors share is unpolarised, so
    each sees it as it sees I. If none of them sees I, they see it equally.
    """

    def __init__(self, layout: ScanLayout, length: int, names: Sequence[str]) -> None:
        parsed = [parse_template(name) for name in names]
        self.names, self.sharing = list(names), [template.shared_by for template, _ in parsed]
        self.bases = [template.basis(layout, length, number) for template, number in parsed]
        self.sizes = [basis.size for basis in self.bases]
        # The `shared_by` of each common-mode template. Those can mimic a constant on any baseline.
        self.sharing_offsets = [t.shared_by for t, _ in parsed if t.basis is common_mode]
        own, horn = np.arange(len(layout.detectors)), layout.detectors.horn
        series = {"detector": own, "horn": horn, "plane": 0 * own}
        counts = {"detector": len(own), "horn": len(layout.pointing.pixel), "plane": 1}
        self.series = [series[sharing] for sharing in self.sharing]
        self.couplings = [coupling(layout, sharing) for sharing in self.sharing]
        pairs = zip(self.sharing, self.sizes, strict=True)
        self.starts = np.cumsum([0] + [counts[sharing] * size for sharing, size in pairs])
        self.size = int(self.starts[-1])
        self._stretches = [_stretches(basis) for basis in self.bases]

    def table(self, k: int, amplitudes: np.ndarray) -> np.ndarray:
        """A view of template `k`'s part of `amplitudes`, as (series, amplitude, ...)."""
        own = amplitudes[self.starts[k] : self.starts[k + 1]]
        return own.reshape(len(own) // self.sizes[k], self.sizes[k], *amplitudes.shape[1:])

    def mixing(self, k: int, group: FlagGroup | Horn) -> tuple[np.ndarray, np.ndarray]:
        """The series of template `k` that a group sees, and its response to them: (row, series).

        The response is that of the whitened detectors to 1 uK.
        """
        series, own = np.unique(self.series[k][group.rows], return_inverse=True)
        mixing = group.whitening * self.couplings[k][group.rows] @ np.eye(len(series))[own]
        return series, mixing * (np.abs(mixing) > 1e-15 * np.abs(mixing).max())

    def add_tod(self, out: np.ndarray, horn: Horn, streams: np.ndarray, level: np.ndarray) -> None:
        """`out += Tᵀ C_W⁻¹ (d - level)`, for one horn's TOD."""
        data = streams, level[horn.rows].astype(streams.dtype), horn.bad
        for k, (basis, starts) in enumerate(zip(self.bases, self._stretches, strict=True)):
            series, mixing = self.mixing(k, horn)
            for one, weights in zip(series, mixing.T @ horn.whitening, strict=True):
                in_time = starts, basis.index, basis.value
                template_kernels.sum_signal(*data, weights, *in_time, self.table(k, out)[one])

    def solved(self, amplitudes: np.ndarray) -> tuple[SolvedTemplate, ...]:
        """Split the scan's amplitudes by template, with a row for each detector."""
        return tuple(
            SolvedTemplate(
                self.names[k], self.bases[k], self.table(k, amplitudes)[series] * seen[:, None]
            )
            for k, (series, seen) in enumerate(zip(self.series, self.couplings, strict=True))
        )


def coupling(layout: ScanLayout, shared_by: str) -> np.ndarray:
    """Each detector's response to a template. Every rank of the layout's team must call it."""
    intensity, horn = layout.detectors.intensity, layout.detectors.horn
    if shared_by == "detector":
        return np.ones(len(horn))
    if shared_by == "horn":
        return np.where(np.bincount(horn, intensity != 0)[horn], intensity, 1.0)
    return np.where(any(layout.team.gather(intensity.any())), intensity, 1.0)


class OffsetProduct(NamedTuple):
    """`Fᵀ C_W⁻¹ T = mixing ⊗ in_time`, for one template and the detectors that share flags."""

    template: int
    rows: np.ndarray
    series: np.ndarray
    mixing: sparse.csr_array  # (row, series)
    in_time: sparse.csr_array  # (baseline, amplitude)


class TemplateOperators:
    """The products of `Tᵀ C_W⁻¹` with `T`, `P` and `F`, and the amplitudes as solver unknowns.

    The unknowns are the amplitudes in `held`, each in units of its white-noise `error`: (unknown,
    realisation). `held` leaves out amplitudes that no good sample sees. Amplitudes that the ranks
    of a team share are held by its first rank alone.
    """

    def __init__(self, scan: PointingCompressor, matrix: TemplateMatrix) -> None:
        self.matrix, self._team = matrix, scan.layout.team
        self.with_sky = sky_products(scan, matrix)
        self.with_offsets: list[OffsetProduct] = []
        gram = sparse.csr_array((matrix.size, matrix.size))
        for bad, groups in _by_flags(scan.groups):
            gram += self._add_products(scan, groups, bad)
        self.off_diagonal = sparse.csr_array(gram - sparse.diags_array(gram.diagonal()))
        self._shared = np.repeat([s == "plane" for s in matrix.sharing], np.diff(matrix.starts))
        self.weight = self._sum_shared(gram.diagonal())
        seen = self.weight > _UNSEEN * self.weight.max(initial=0)
        self.held = np.flatnonzero(seen & (~self._shared | (self._team.rank == 0)))
        self.error, self.size = self.weight[self.held, None] ** -0.5, len(self.held)

    def _add_products(
        self, scan: PointingCompressor, groups: list[FlagGroup], bad: np.ndarray
    ) -> sparse.sparray:
        """For groups with the same flags, store `Fᵀ C_W⁻¹ T` and return `Tᵀ C_W⁻¹ T`."""
        matrix, rows = self.matrix, np.concatenate([group.rows for group in groups])
        offsets = TemplateBasis.steps(np.arange(scan.layout.samples) // scan.length)
        mixings = []
        for k, basis in enumerate(matrix.bases):
            parts = [matrix.mixing(k, group) for group in groups]
            series = np.concatenate([own for own, _ in parts])
            every = sparse.eye_array(len(matrix.table(k, np.empty((matrix.size, 0)))), format="csr")
            mixings.append(sparse.block_diag([own for _, own in parts], "csr") @ every[series])
            in_time = _in_time(offsets, basis, bad) / np.sqrt(scan.length)
            used = np.unique(series)
            own = sparse.csr_array(mixings[k][:, used])
            self.with_offsets.append(OffsetProduct(k, rows, used, own, in_time))
        both = list(zip(mixings, matrix.bases, strict=True))
        return sparse.block_array(
            [
                [sparse.kron(a.T @ b, _in_time(left, right, bad), "coo") for b, right in both]
                for a, left in both
            ]
        )

    def _sum_shared(self, array: np.ndarray) -> np.ndarray:
        if self._team.size > 1:
            array[self._shared] = self._team.sum(array[self._shared])
        return array

    def amplitudes(self, x: np.ndarray) -> np.ndarray:
        """Convert the unknowns `x` to all the amplitudes in uK: (amplitude, realisation)."""
        if self.size == self.matrix.size:
            return self._sum_shared(self.error * x)
        amplitudes = np.zeros((self.matrix.size, x.shape[1]))
        amplitudes[self.held] = self.error * x
        return self._sum_shared(amplitudes)

    def vector(self, weighted: np.ndarray) -> np.ndarray:
        """The transpose of `amplitudes`. It may overwrite `weighted`."""
        weighted = self._sum_shared(weighted)
        return self.error * (weighted if self.size == self.matrix.size else weighted[self.held])

    def add_to_baselines(self, x: np.ndarray, baselines: np.ndarray) -> None:
        """`baselines += Fᵀ C_W⁻¹ T t`, for the amplitudes `t` of the unknowns `x`."""
        amplitudes = self.amplitudes(x)
        for k, rows, series, mixing, in_time in self.with_offsets:
            seen = np.array([in_time @ own for own in self.matrix.table(k, amplitudes)[series]])
            mixed = mixing @ seen.reshape(len(series), -1)
            baselines[rows] += mixed.reshape(len(rows), *baselines.shape[1:])

    def absorb(
        self, offsets: np.ndarray, sky: np.ndarray, x: np.ndarray, onto_sky: np.ndarray
    ) -> np.ndarray:
        """The templates' part of `(1 - A) x`, for the solver's matrix `A`.

        It is `Tᵀ C_W⁻¹ F offsets`, less the templates' white-noise overlaps with each other and
        with `sky`. The matching overlap, `Pᵀ C_W⁻¹ T t`, is subtracted from `onto_sky`.
        """
        amplitudes = self.amplitudes(x)
        overlap = self.off_diagonal @ amplitudes
        np.negative(amplitudes, out=amplitudes)
        for entries in self.with_sky:
            entries.multiply(from_sky=(sky, overlap), to_sky=(amplitudes, onto_sky))
        np.negative(overlap, out=overlap)
        for k, rows, series, mixing, in_time in self.with_offsets:
            mixed, back = mixing.T @ offsets[rows].reshape(len(rows), -1), in_time.T
            for one, own in zip(series, mixed, strict=True):
                self.matrix.table(k, overlap)[one] += back @ own.reshape(offsets.shape[1:])
        return self.vector(overlap)

    def steps_in_a_pixel(self, k: int) -> float:
        """How many steps of the focal plane's template `k` pass, on average, in one pixel."""
        own = (e.pixel for e in self._sky_products_of(k))
        counts = sum((np.array([len(p), len(run_starts(p))]) for p in own), np.zeros(2))
        entries, stays = self._team.sum(counts)
        return float(entries / max(stays, 1))

    def _sky_products_of(self, k: int) -> Iterator[SkyMatrix]:
        low, high = self.matrix.starts[k : k + 2]
        return (entries for entries in self.with_sky if low <= entries.column[0] < high)

    def with_smooth_modes(
        self, k: int, joined: int, nodes: np.ndarray, weights: np.ndarray, count: int
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """This rank's part of template `k`'s `Tᵀ C_W⁻¹ P E`, and the diagonal of `Tᵀ C_W⁻¹ T`.

        `E` is `count` smooth modes, with these `nodes` and `weights` in each pixel. Each `joined`
        consecutive amplitudes are summed into one.
        """
        low, high = self.matrix.starts[k : k + 2]
        weight = np.add.reduceat(self.weight[low:high], np.arange(0, high - low, joined))
        found, entry_of = [(np.zeros(0), *np.zeros((2, 0), np.int32))], np.empty(count, int)
        for entries in self._sky_products_of(k):
            room, stokes = nodes.shape[1] * len(entries.pixel), entries.weights.shape[1]
            places, sums = np.empty((2, room), np.int32), np.empty((room, stokes))
            rows = (entries.column - entries.column.dtype.type(low)) // joined
            arrays = entries.pixel, rows, entries.weights, nodes, weights, entry_of, places, sums
            used = template_kernels.sum_nodes(*arrays)
            modes = places[0, :used, None] * stokes + np.arange(stokes, dtype=np.int32)
            found.append((sums[:used].flatten(), places[1, :used].repeat(stokes), modes.ravel()))
        values, *where = map(np.concatenate, zip(*found, strict=True))
        return sparse.csr_array((values, tuple(where)), (len(weight), count)), weight


def sky_products(scan: PointingCompressor, matrix: TemplateMatrix) -> list[SkyMatrix]:
    """`Pᵀ C_W⁻¹ T`, as one matrix for each template, group of detectors and series."""
    pointing, found = scan.layout.pointing, []
    entry_of = np.empty(len(scan.pointing.pixels), int)
    for k, basis in enumerate(matrix.bases):
        rows = np.arange(len(basis.index) + 1) * basis.index.shape[1]
        columns = sparse.csr_array((basis.value.ravel(), basis.index.ravel(), rows)).tocsc()
        places, sums = np.empty((2, columns.nnz), np.uint32), np.empty((columns.nnz, 3))
        for h, horn in enumerate(scan.horns):
            angles = pointing.cos2psi[horn.number], pointing.sin2psi[horn.number]
            in_time = columns.indptr, columns.indices, columns.data, scan.sample_pixels(h), *angles
            for group in horn.groups:
                used = template_kernels.sum_pointing(*in_time, group.bad, entry_of, places, sums)
                series, mixing = matrix.mixing(k, group)
                pixel, responses = places[0, :used].copy(), mixing.T @ scan.response[group.rows]
                for one, turned in zip(series, to_sky_frame(responses, scan.stokes), strict=True):
                    column = matrix.starts[k] + one * matrix.sizes[k] + places[1, :used]
                    found.append(SkyMatrix.of(pixel, column, sums[:used] @ turned))
    return found


def _by_flags(groups: list[FlagGroup]) -> Iterator[tuple[np.ndarray, list[FlagGroup]]]:
    alike: dict[bytes, list[FlagGroup]] = {}
    for group in groups:
        alike.setdefault(np.packbits(group.bad).tobytes(), []).append(group)
    return ((same[0].bad, same) for same in alike.values())


def _stretches(*bases: TemplateBasis) -> np.ndarray:
    """The first sample of each stretch in which no basis changes amplitudes, then the length."""
    changes = np.any([np.any(basis.index[1:] != basis.index[:-1], axis=1) for basis in bases], 0)
    return np.flatnonzero(np.concatenate([[True], changes, [True]]))


def _in_time(left: TemplateBasis, right: TemplateBasis, bad: np.ndarray) -> sparse.csr_array:
    """`leftᵀ right`, over the good samples."""
    starts = _stretches(left, right)
    sums = template_kernels.sum_products(starts, left.value, right.value, bad)
    places = np.broadcast_arrays(left.index[starts[:-1], :, None], right.index[starts[:-1], None])
    rows, columns = (place.ravel() for place in places)
    return sparse.csr_array((sums.ravel(), (rows, columns)), (left.size, right.size))

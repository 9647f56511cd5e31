"""A scan's templates as further columns `T` of the solver.

Their products with each other, with the sky and with the offsets are formed once, as sparse
matrices, so that iterations still touch no sample. Amplitudes have no prior.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from stripeless.data.offsets import SolvedTemplate
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.pixels import PixelSpace
from stripeless.mapmaking.pointing import ROTATION, Group, PointingCompressor
from stripeless.mapmaking.preconditioner import SmoothModes
from stripeless.mapmaking.templates import common_mode, ground, parse_template

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # values, rows and columns

_UNSEEN = 1e-20  # the share of the best amplitude's weight below which there is only rounding
LEAST_WEIGHT = 0.02  # a mode that keeps less than this share of its white-noise weight
_SEARCHED = 1500  # smooth modes


class TemplateMatrix:
    """The templates of one scan, in uK, in the order (template, series, amplitude).

    A series is the amplitudes of one detector, of one horn or of the whole focal plane.
    """

    def __init__(self, layout: ScanLayout, length: int, names: Sequence[str]) -> None:
        parsed = [parse_template(name) for name in names]
        self.names, self.sharing = list(names), [template.shared_by for template, _ in parsed]
        self.bases = [template.basis(layout, length, number) for template, number in parsed]
        # Who shares the templates that can make any baseline's constant.
        self.sharing_offsets = [t.shared_by for t, _ in parsed if t.basis is common_mode]
        own, horn = np.arange(len(layout.detectors)), layout.detectors.horn
        series = {"detector": own, "horn": horn, "plane": 0 * own}
        counts = {"detector": len(own), "horn": len(layout.pointing.pixel), "plane": 1}
        self.series = [series[sharing] for sharing in self.sharing]
        pairs = zip(self.sharing, self.bases, strict=True)
        self.starts = np.cumsum([0] + [counts[sharing] * p.size for sharing, p in pairs])
        self.size = int(self.starts[-1])
        self.in_time = [
            sparse.csr_array((p.value.ravel(), p.index.ravel(), _even_rows(p.index)))
            for p in self.bases
        ]

    def first_of(self, k: int, rows: np.ndarray) -> np.ndarray:
        """Where template `k`'s series of each of these detectors begins."""
        return self.starts[k] + self.series[k][rows] * self.bases[k].size

    def add_tod(self, out: np.ndarray, rows: np.ndarray, weighted: np.ndarray) -> None:
        """`out += Tᵀ weighted`, for some detectors' `C_W⁻¹ d`."""
        for k, in_time in enumerate(self.in_time):
            for first, stream in zip(self.first_of(k, rows), weighted, strict=True):
                out[first : first + in_time.shape[1]] += stream @ in_time

    def solved(self, amplitudes: np.ndarray) -> tuple[SolvedTemplate, ...]:
        def by_detector(k: int) -> np.ndarray:
            own = amplitudes[self.starts[k] : self.starts[k + 1]]
            return own.reshape(-1, self.bases[k].size)[self.series[k]]

        named = enumerate(zip(self.names, self.bases, strict=True))
        return tuple(SolvedTemplate(name, basis, by_detector(k)) for k, (name, basis) in named)


class TemplateOperators:
    """`Tᵀ C_W⁻¹` times `T`, `P` and `F`, and the solver's view of the amplitudes.

    The solver sees each amplitude in units of its white noise, as (realisation, amplitude).
    Those that a team's ranks share are held by its first rank alone.
    """

    def __init__(self, scan: PointingCompressor, matrix: TemplateMatrix) -> None:
        self.matrix, self._team = matrix, scan.layout.team
        self.with_sky = sky_products(scan, matrix)
        shape = int(np.prod(scan.pointing.baseline_shape)), matrix.size
        offsets = (e for group in scan.groups for e in _offset_entries(scan, matrix, group))
        self._with_offsets = _assemble(list(offsets), shape)
        grams = (e for group in scan.groups for e in _gram_entries(scan, matrix, group))
        gram = _assemble(list(grams), (matrix.size, matrix.size))
        self._off_diagonal = sparse.csr_array(gram - sparse.diags_array(gram.diagonal()))
        self._shared = np.repeat([s == "plane" for s in matrix.sharing], np.diff(matrix.starts))
        self.weight = self._sum_shared(gram.diagonal())
        seen = self.weight > _UNSEEN * self.weight.max(initial=0)
        self._held = np.flatnonzero(seen & (~self._shared | (self._team.rank == 0)))
        self._error, self.size = self.weight[self._held] ** -0.5, len(self._held)

    def _sum_shared(self, array: np.ndarray) -> np.ndarray:
        if self._team.size > 1:
            array[self._shared] = self._team.sum(array[self._shared])
        return array

    def amplitudes(self, x: np.ndarray) -> np.ndarray:
        """The solver's vector in uK, on every rank: (amplitude, realisation)."""
        amplitudes = np.zeros((self.matrix.size, len(x)))
        amplitudes[self._held] = (self._error * x).T
        return self._sum_shared(amplitudes)

    def vector(self, weighted: np.ndarray) -> np.ndarray:
        """The transpose of `amplitudes`. It may overwrite `weighted`."""
        return self._error * self._sum_shared(weighted)[self._held].T

    def add_to_baselines(self, x: np.ndarray, baselines: np.ndarray) -> None:
        baselines += (self._with_offsets @ self.amplitudes(x)).reshape(baselines.shape)

    def from_baselines(self, baselines: np.ndarray) -> np.ndarray:
        return self.vector(self._with_offsets.T @ baselines.reshape(-1, baselines.shape[-1]))

    def overlap(self, sky: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The off-diagonal part of the white-noise normal matrix: onto the sky, and onto `x`."""
        amplitudes = self.amplitudes(x)
        own = self.with_sky.T @ sky.reshape(-1, len(x)) + self._off_diagonal @ amplitudes
        return self.with_sky @ amplitudes, self.vector(own)

    def absorbed(self, k: int, sky_modes: sparse.csr_array) -> np.ndarray:
        """This rank's part of the weight that template `k` takes from some modes: (mode, mode)."""
        own = slice(*self.matrix.starts[k : k + 2])
        seen = sparse.csr_array(self.with_sky[:, own].T @ sky_modes)
        weight = self.weight[own]
        fitted = sparse.diags_array(np.divide(1, weight, out=0 * weight, where=weight > 0)) @ seen
        if self.matrix.sharing[k] == "plane":
            fitted = sum(self._team.gather(fitted))
        return (seen.T @ fitted).toarray()


def sky_products(scan: PointingCompressor, matrix: TemplateMatrix) -> sparse.csr_array:
    """`Pᵀ C_W⁻¹ T`: (pixel * stokes, amplitude)."""
    pointing, stokes = scan.layout.pointing, ["IQU".index(name) for name in scan.stokes]
    shape = len(scan.pointing.pixels) * len(stokes), matrix.size
    entries = []
    for group in scan.groups:
        good = _good(scan, group)
        pixel = np.searchsorted(scan.pointing.pixels, pointing.pixel[group.horn, good])
        factors = 1.0, pointing.cos2psi[group.horn, good], pointing.sin2psi[group.horn, good]
        for k, in_time in enumerate(matrix.in_time):
            first, mixing = _mixing(scan, matrix, group, k)
            for rotation, factor in zip(ROTATION, factors, strict=True):
                small = (rotation @ scan.response[group.rows].T @ mixing)[stokes]
                if small.any():
                    large = _sum_rows(pixel, factor, in_time[good]).tocoo()
                    entries += _blocks(small, range(len(stokes)), first, large, len(stokes))
    return _assemble(entries, shape)


def _offset_entries(
    scan: PointingCompressor, matrix: TemplateMatrix, group: Group
) -> list[Entries]:
    good, entries = _good(scan, group), []
    for k, in_time in enumerate(matrix.in_time):
        first, mixing = _mixing(scan, matrix, group, k)
        large = _sum_rows(good // scan.length, scan.length**-0.5, in_time[good]).tocoo()
        entries += _blocks(mixing, group.rows * scan.pointing.baseline_shape[1], first, large)
    return entries


def _gram_entries(scan: PointingCompressor, matrix: TemplateMatrix, group: Group) -> list[Entries]:
    good, entries = _good(scan, group), []
    parts = [(*_mixing(scan, matrix, group, k), t[good]) for k, t in enumerate(matrix.in_time)]
    for rows, left_mixing, left in parts:
        for first, mixing, right in parts:
            entries += _blocks(left_mixing.T @ mixing, rows, first, (left.T @ right).tocoo())
    return entries


def _good(scan: PointingCompressor, group: Group) -> np.ndarray:
    return np.flatnonzero(~group.bad) if len(group.bad) else np.arange(scan.layout.samples)


def _mixing(
    scan: PointingCompressor, matrix: TemplateMatrix, group: Group, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where the group's series begin, and what 1 uK of each is in its whitened detectors."""
    first, series = np.unique(matrix.first_of(k, group.rows), return_inverse=True)
    return first, group.whitening @ np.eye(len(first))[series]


def _sum_rows(
    target: np.ndarray, factor: np.ndarray | float, in_time: sparse.csr_array
) -> sparse.csr_array:
    """Add `factor` times each sample's row to the row `target`."""
    factors = np.broadcast_to(factor, target.shape).astype(float)
    return sparse.csr_array((factors, target, np.arange(len(target) + 1))).T.tocsr() @ in_time


def _blocks(
    small: np.ndarray,
    first_rows: Sequence[int] | np.ndarray,
    first_columns: np.ndarray,
    large: sparse.coo_array,
    row_stride: int = 1,
) -> list[Entries]:
    """A Kronecker product: a copy of `large` for each entry of `small`, at the given corners."""
    rows, columns = large.row.astype(np.int64) * row_stride, large.col.astype(np.int64)
    return [
        (small[i, j] * large.data, rows + first_rows[i], columns + first_columns[j])
        for i, j in np.argwhere(np.abs(small) > 1e-15 * np.abs(small).max())
    ]


def _assemble(entries: list[Entries], shape: tuple[int, int]) -> sparse.csr_array:
    if not entries:
        return sparse.csr_array(shape)
    values, rows, columns = zip(*entries, strict=True)
    index = np.int32 if max(shape) < 2**31 else np.int64
    places = np.concatenate(rows, dtype=index), np.concatenate(columns, dtype=index)
    return sparse.csr_array((np.concatenate(values), places), shape=shape)


def _even_rows(index: np.ndarray) -> np.ndarray:
    return np.arange(len(index) + 1) * index.shape[1]


class UnmeasuredModes:
    """The smooth patterns on the sky that templates can mimic, and so leave unmeasured.

    A ground template absorbs any pattern that depends on declination alone, and a common mode any
    pattern of I wider than the focal plane. Pixels and bins spoil the likeness slightly, so the
    solver still returns these patterns, but with little weight behind them.

    `patterns` (pixel, stokes, mode) are orthonormal under the white-noise weights. Each template
    is judged by itself, with its amplitudes taken as independent.
    """

    def __init__(self, space: PixelSpace, scans: Sequence[TemplateOperators]) -> None:
        self._space = space
        modes = SmoothModes(space, _SEARCHED)
        basis, on_sky, found = modes.orthonormal(), modes.on_sky(), []
        for k in range(len(scans[0].matrix.names)):
            absorbed = np.zeros((modes.count,) * 2)
            for scan, rows in zip(scans, space.rows, strict=True):
                own = (rows[:, None].astype(int) * space.stokes + np.arange(space.stokes)).ravel()
                absorbed += scan.absorbed(k, on_sky[own])
            share, vectors = np.linalg.eigh(basis.T @ space.comm.sum(absorbed) @ basis)
            found.append(vectors[:, share > 1 - LEAST_WEIGHT])
        vectors, sizes, _ = np.linalg.svd(np.hstack(found), full_matrices=False)
        distinct = vectors[:, sizes > 0.5]  # two templates may find the same mode
        self.patterns = (on_sky @ (basis @ distinct)).reshape(len(space.pixels), space.stokes, -1)
        if any(parse_template(name)[0].basis is ground for name in scans[0].matrix.names):
            self._add_uniform_patterns()

    def _add_uniform_patterns(self) -> None:
        """Under a smooth template a uniform Q or U can be huge, so all of it must go, not most."""
        weight, count = self._space.weight, self.patterns.shape[2]
        for unit in np.eye(self._space.stokes):
            whole = np.broadcast_to(unit[:, None], (len(weight), len(unit), 1))
            rest = self.remove(whole)
            norm, left = (float(np.sum(one * (weight @ one))) for one in (whole, rest))
            if count and 1e-12 * norm < left < LEAST_WEIGHT * norm:
                self.patterns = np.dstack([self.patterns, rest / left**0.5])

    def remove(self, sky: np.ndarray) -> np.ndarray:
        """`sky` (pixel, stokes, realisation) without its best fit of the patterns."""
        patterns = self.patterns.reshape(self._space.size, -1)
        weighted = (self._space.weight @ sky).reshape(self._space.size, -1)
        return sky - (patterns @ (patterns.T @ weighted)).reshape(sky.shape)

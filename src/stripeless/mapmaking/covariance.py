"""The dense pixel covariance of binned, filtered and destriped maps (eqs. 26 to 30).

Matrices are built a column at a time in the basis of `PixelSpace`, where `Pᵀ C_W⁻¹ P` is the
identity. The outer factors `(Pᵀ C_W⁻¹ P)⁻¹` of the paper's equations come from converting that
basis back to uK at the end.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from scipy import sparse

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import track
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.batch import BatchMapper
from stripeless.mapmaking.compression import with_pairs_flagged
from stripeless.mapmaking.destriper import Destriper
from stripeless.mapmaking.filter_bank import FilterBank, Operator
from stripeless.mapmaking.filters import SPECTRAL
from stripeless.mapmaking.pairs import IntensityTOD, pairs_of
from stripeless.mapmaking.pixels import PixelSpace
from stripeless.mapmaking.settings import SOLVED_METHODS, MapSettings
from stripeless.mapmaking.tod_operators import Baselines, TODNoise, WeightedPointing

_DOUBLE_PRECISION = 1e-10  # a tolerance that gives the destriper's operators that precision
_UNMEASURED = 1e-9  # a mode with less than this share of its white-noise weight is not measured
_ROUNDING = 1e-13  # of the largest eigenvalue
METHODS = (*SOLVED_METHODS, "bin", *SPECTRAL)
UNMODELLED = ("exact", "paper", "none")
MOST_UNKNOWNS = 6000
MOST_SAMPLES = 30_000_000  # of all detectors and scans
MOST_KERNEL_SAMPLES = 200_000_000
_USUAL_DRIFT_SCANS = 16  # as in the simulator
_STEEPEST = 3  # under a steeper slope, removing a detector's level leaves a variance that diverges
_GIVE_DRIFT = (
    f"give drift_scans, in units of a scan's length ({_USUAL_DRIFT_SCANS} for our simulations)"
)
LONGEST_DRIFT = 100_000_000  # samples


@dataclass(frozen=True)
class PixelCovariance:
    """A map's noise covariance in uK². Entry `p * len(stokes) + s` is `values[p, s]`."""

    nside: int
    stokes: str
    pixels: np.ndarray  # the solved pixels, NESTED and sorted
    matrix: np.ndarray
    unmeasured: np.ndarray  # (entry, mode): orthonormal patterns of infinite variance

    @cached_property
    def whitener(self) -> np.ndarray:
        """The (mode, entry) matrix that turns map noise into independent numbers of unit variance.

        It ignores the unmeasured modes, and any mode that a filter removes entirely.
        """
        measured = scipy.linalg.qr(self.unmeasured)[0][:, self.unmeasured.shape[1] :]
        variance, modes = np.linalg.eigh(measured.T @ self.matrix @ measured)
        kept = variance > _ROUNDING * variance.max(initial=0)
        return (measured @ modes[:, kept] / np.sqrt(variance[kept])).T

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.whitener)

    def chi_squared(self, residuals: np.ndarray) -> np.ndarray:
        """`xᵀ C⁻¹ x` of each map in (..., pixel, stokes), given on `pixels`."""
        shape = len(self.pixels), len(self.stokes)
        if residuals.shape[-2:] != shape:
            raise StripelessError(
                f"the maps' last two axes must be (pixel, stokes) = {shape}, "
                f"but their shape is {residuals.shape}"
            )
        entries = residuals.reshape(*residuals.shape[:-2], -1)
        return np.sum((entries @ self.whitener.T) ** 2, axis=-1)


@dataclass(frozen=True)
class _ScanMatrices:
    layout: ScanLayout
    pointing: WeightedPointing
    baselines: Baselines
    noise: TODNoise
    filter: Operator = np.asarray
    filter_transpose: Operator = np.asarray

    @classmethod
    def build(
        cls, layout: ScanLayout, settings: MapSettings, pixels: np.ndarray, drift_scans: float
    ) -> "_ScanMatrices":
        pairs = (
            pairs_of(layout) if settings.stokes == "IQU" and settings.method in SPECTRAL else None
        )
        layout, mixing = (pairs.layout, pairs.mixing) if pairs else (layout, {})
        pointing = WeightedPointing(layout, settings.stokes, pixels, pairs)
        baselines = Baselines(pointing.good, settings.baseline_samples(layout))
        noise = TODNoise(layout, round(drift_scans * layout.samples))
        if settings.method not in SPECTRAL:
            return cls(layout, pointing, baselines, noise)
        periodic, shape = settings.periodic_filter, settings.filter_shape
        bank = FilterBank(layout, [settings.method], None, periodic, shape, mixing)
        return cls(layout, pointing, baselines, noise, *bank.exact(settings.method))


def dense_covariance(
    layouts: Sequence[ScanLayout],
    settings: MapSettings,
    unmodelled: str = "exact",
    drift_scans: float | None = None,
) -> PixelCovariance:
    """The covariance of the map that `settings` makes of these scans, under their noise models.

    `unmodelled` says how a destriped map's covariance treats the 1/f noise within a baseline.
    "none" ignores it (eq. 28), "paper" adds the correction of eq. 29, and "exact" propagates it
    with no approximation. The 1/f noise has no mode with a period over `drift_scans` scans. If
    that is not given, what depends on it is not claimed: a binned map's levels are unmeasured.
    """
    known, drift_scans = (
        drift_scans is not None,
        _USUAL_DRIFT_SCANS if drift_scans is None else drift_scans,
    )
    for layout in layouts:
        steep = (layout.noise.alpha > _STEEPEST) & (layout.noise.f_knee_hz > 0)
        if not known and layout.noise.spectra is None and steep.any():
            raise StripelessError(
                f"{layout.name}: with a slope alpha above {_STEEPEST}, the covariance depends on "
                f"the longest period of the 1/f noise: {_GIVE_DRIFT}"
            )
    check_request(layouts, settings, unmodelled, drift_scans)
    layouts = [with_pairs_flagged(layout) for layout in layouts]
    mapper = BatchMapper(layouts, replace(settings, tolerance=_DOUBLE_PRECISION))
    space, solves = mapper.space_of(settings.method), settings.method in SOLVED_METHODS
    check_size(space, mapper.destriper.size if solves else space.size)
    scans = [_ScanMatrices.build(layout, settings, space.pixels, drift_scans) for layout in layouts]
    unmeasured = np.zeros((space.size, 0))
    if solves:
        matrix, unmeasured = _destriped(scans, mapper, unmodelled)
    else:
        matrix = _binned(scans, space, [_filtered_noise(scan) for scan in scans])
    if settings.method == "bin" and not known:
        unmeasured = _levels(scans, space)
    if mapper.leaks:
        matrix += _of_subtracted_leak(layouts, scans, space, settings, drift_scans)
    stokes = "QU" if settings.marginalise_i else settings.stokes
    wanted = np.outer(space.solved, [name in stokes for name in settings.stokes])
    to_sky = sparse.block_diag(space.basis(), "csr")[wanted.ravel()]
    matrix = to_sky @ (to_sky @ matrix).T
    about = layouts[0].pointing.nside, stokes, space.pixels[space.solved]
    unmeasured = _span(to_sky, unmeasured)
    if settings.method == "bin" and unmeasured.shape[1] == len(matrix):
        raise StripelessError(
            "every mode of this binned map depends on the detectors' mean levels, and so on the "
            f"longest period of the 1/f noise: {_GIVE_DRIFT}"
        )
    return PixelCovariance(*about, (matrix + matrix.T) / 2, unmeasured)


def _levels(scans: Sequence[_ScanMatrices], space: PixelSpace) -> np.ndarray:
    """The binned map of each drifting detector's mean level, normalised: (unknown, level)."""
    found = [np.zeros(space.size)]
    for scan in scans:
        layout, slowest_hz = scan.layout, scan.layout.sample_rate_hz / scan.layout.samples
        for row in np.flatnonzero(layout.noise.drift(np.array([slowest_hz]))):
            level = np.zeros(scan.pointing.good.shape)
            level[row] = 1
            binned = _vector(space, scan.pointing.bin(level))
            found.append(binned / (np.linalg.norm(binned) or 1))
    return np.transpose(found)


def _span(to_sky: sparse.csr_matrix, modes: np.ndarray) -> np.ndarray:
    """An orthonormal basis for `modes` on the solved pixels, less those that vanish there."""
    if not modes.size:
        return np.zeros((to_sky.shape[0], 0))
    patterns, strength, _ = np.linalg.svd(to_sky @ modes, full_matrices=False)
    return patterns[:, strength > np.sqrt(_UNMEASURED) * abs(to_sky).max()]


def _columns(operator: Operator, vectors: np.ndarray) -> np.ndarray:
    """`operator` on each row of `vectors`."""
    return np.array([operator(vector) for vector in track(vectors, "covariance columns")])


def _sky(space: PixelSpace, vector: np.ndarray) -> np.ndarray:
    return space.to_sky(vector[: space.size, None].copy())


def _vector(space: PixelSpace, binned: np.ndarray) -> np.ndarray:
    return space.from_sky(binned.reshape(-1, space.stokes, 1).copy())[:, 0]


def _binned(
    scans: Sequence[_ScanMatrices], space: PixelSpace, noises: Sequence[Operator]
) -> np.ndarray:
    """The covariance of a binned map (eq. 26), with weights: `Pᵀ C_W⁻¹ C_TOD C_W⁻¹ P`."""

    def column(unit: np.ndarray) -> np.ndarray:
        sky, binned = _sky(space, unit), np.zeros(space.size)
        for scan, noise in zip(scans, noises, strict=True):
            streams = scan.pointing.scan(sky)
            binned += scan.pointing.bin(noise(streams)) if streams.any() else 0
        return _vector(space, binned)

    return _columns(column, np.eye(space.size))


def _filtered_noise(scan: _ScanMatrices) -> Operator:
    """`C_TOD` of eq. 26: `h (C_W + C_N) hᵀ`. For a binned map, `h` is 1."""
    return lambda streams: scan.filter(scan.noise.total(scan.filter_transpose(streams)))


def _of_subtracted_leak(
    layouts: Sequence[ScanLayout],
    scans: Sequence[_ScanMatrices],
    space: PixelSpace,
    settings: MapSettings,
    drift_scans: float,
) -> np.ndarray:
    """What a filtered map `x` gains in covariance by becoming `x - L y`: see `pairs`.

    `y` is the destriped map, and `L` takes its I to the filtered Q and U.
    """
    destriping = replace(settings.for_intensity(), tolerance=_DOUBLE_PRECISION)
    mapper = BatchMapper(layouts, destriping)
    check_size(mapper.space, mapper.destriper.size)
    plain = [_ScanMatrices.build(one, destriping, space.pixels, drift_scans) for one in layouts]
    inverse = _inverse_fisher(mapper.destriper)[0][: space.size]

    def filtered(tods: Iterable[np.ndarray]) -> np.ndarray:
        binned = (s.pointing.bin(s.filter(tod)) for s, tod in zip(scans, tods, strict=True))
        return _vector(space, sum(binned, np.zeros(space.size)))

    def leaked(unit: np.ndarray) -> np.ndarray:
        sky = _sky(mapper.space, unit)[..., 0]
        sky[mapper.space.solved, 1:] = 0
        tods = (IntensityTOD(one, space.pixels, sky)[:] for one in layouts)
        leak = _sky(space, filtered(tods)) * np.array([[0], [1], [1]])
        return _vector(space, space.weight @ leak)

    leak = _columns(leaked, np.eye(space.size)).T
    cross = leak @ _columns(lambda x: filtered(_seen_noise(plain, mapper, x)), inverse)
    return leak @ _propagated(plain, mapper, inverse) @ leak.T - cross - cross.T


def _unmodelled_noise(scan: _ScanMatrices) -> Operator:
    """Eq. 30, `C_N^des = (1 - Π) C_N (1 - Π)`, with `C_N` the 1/f part alone.

    `Π = F (FᵀF)⁻¹ Fᵀ` replaces each sample by the mean of its baseline.
    """
    unmodelled = scan.baselines.unmodelled
    return lambda streams: unmodelled(scan.noise.correlated(unmodelled(streams)))


def _destriped(
    scans: Sequence[_ScanMatrices], mapper: BatchMapper, unmodelled: str
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of a destriped map, and its unmeasured modes, without the gaps' unknowns."""
    destriper, sky = mapper.destriper, slice(mapper.space.size)
    inverse, unmeasured = _inverse_fisher(destriper)
    if unmodelled == "exact":
        return _propagated(scans, mapper, inverse[sky]), unmeasured[sky]
    matrix = inverse[sky, sky]
    if unmodelled == "paper":  # add `C^corr` (eq. 29)
        matrix = matrix + _binned(scans, destriper.space, [_unmodelled_noise(s) for s in scans])
    return matrix, unmeasured[sky]


def _inverse_fisher(destriper: Destriper) -> tuple[np.ndarray, np.ndarray]:
    """Eq. 28, `(Pᵀ C_W⁻¹ P - Pᵀ C_W⁻¹ F K⁻¹ Fᵀ C_W⁻¹ P)⁻¹`, and the null modes that it leaves out.

    It is the map's block of the inverse of the Fisher matrix (eq. 27). In both results, the gaps'
    unknowns follow the map's.
    """
    fisher = _columns(
        lambda unit: destriper.apply(unit[:, None].copy())[:, 0], np.eye(destriper.size)
    )
    weight, modes = np.linalg.eigh(fisher)
    measured = weight > _UNMEASURED
    return modes[:, measured] / weight[measured] @ modes[:, measured].T, modes[:, ~measured]


def _propagated(
    scans: Sequence[_ScanMatrices], mapper: BatchMapper, inverse: np.ndarray
) -> np.ndarray:
    """The covariance of the map `x = C R d` under the true noise: `C R (C_W + C_N) Rᵀ C`.

    `C` is `inverse`, and `R = Pᵀ C_W⁻¹ (1 - F K⁻¹ Fᵀ C_W⁻¹)` makes the destriper's right side.
    """
    destriper, space = mapper.destriper, mapper.space
    units = [scan.subsets[0].to_microkelvin for scan in mapper.scans]

    def column(x: np.ndarray) -> np.ndarray:
        binned, sums = np.zeros(space.size), []
        for scan, unit, noise in zip(scans, units, _seen_noise(scans, mapper, x), strict=True):
            binned += scan.pointing.bin(noise)
            sums.append((unit.T @ scan.baselines.sum(scan.pointing.weight * noise))[..., None])
        right_side = destriper.absorbed(np.zeros((len(x), 1)), sums.__getitem__)[:, 0]
        right_side[: space.size] += _vector(space, binned)
        return right_side

    return _columns(column, inverse) @ inverse.T


def _seen_noise(
    scans: Sequence[_ScanMatrices], mapper: BatchMapper, x: np.ndarray
) -> Iterator[np.ndarray]:
    """Each scan's `(C_W + C_N) Rᵀ x`, with the `R` of `_propagated`."""
    destriper, sky, vector = mapper.destriper, _sky(mapper.space, x), x[:, None].copy()
    for k, scan in enumerate(scans):
        operators, unit = destriper.scans[k], mapper.scans[k].subsets[0].to_microkelvin
        seen = operators.to_baselines(sky[destriper.rows[k]], vector[destriper.own[k]])
        stripes = scan.baselines.spread(unit @ operators.stripes(*seen)[..., 0])
        yield scan.noise.total(scan.pointing.scan(sky) - scan.pointing.weight * stripes)


def check_request(
    layouts: Sequence[ScanLayout], settings: MapSettings, unmodelled: str, drift_scans: float
) -> None:
    """Refuse a covariance that is not supported or is too large, before any work is done."""
    check_samples(sum(len(layout.detectors) * layout.samples for layout in layouts))
    longest = max((layout.samples for layout in layouts), default=0)
    flagged = any(
        np.any(one.all_flags().any(axis=1) > one.all_flags().all(axis=1)) for one in layouts
    )
    white = [layout.white_correlation for layout in layouts if layout.white_correlation]
    for refused, needed in (
        (not layouts, "at least one scan"),
        (settings.method not in METHODS, f"one of the methods {', '.join(METHODS)}"),
        (unmodelled not in UNMODELLED, f"unmodelled to be one of {', '.join(UNMODELLED)}"),
        (settings.templates or settings.mask, "a map with no template and no mask"),
        (settings.method in SPECTRAL and flagged, "scans with no flags, for a filtered map"),
        (any(c.modes.any() for c in white), "white noise that is uncorrelated between detectors"),
        (
            any(layout.team.size > 1 for layout in layouts),
            "whole scans, not shared among MPI ranks",
        ),
        (len({layout.pointing.nside for layout in layouts}) > 1, "scans of one nside"),
        (
            not 1 <= drift_scans <= LONGEST_DRIFT / max(longest, 1),
            f"drift_scans to be at least 1, and to span at most {LONGEST_DRIFT:,} samples",
        ),
        (
            sum(map(_kernel_samples, layouts)) > MOST_KERNEL_SAMPLES,
            "fewer distinct slopes among correlated detectors: round alpha",
        ),
    ):
        if refused:
            raise StripelessError(f"a pixel covariance needs {needed}")


def check_samples(samples: int) -> None:
    if samples > MOST_SAMPLES:
        raise StripelessError(
            f"a pixel covariance can use at most {MOST_SAMPLES:,} samples, not {samples:,}: "
            "lower the sample rate, or use fewer scans"
        )


def _kernel_samples(layout: ScanLayout) -> int:
    """The size of `TODNoise`'s kernels. Correlated noise has one for each mean of two slopes."""
    if layout.noise.spectra is not None:
        return 2 * layout.samples * len(layout.detectors)
    slopes = np.unique(layout.noise.alpha)
    shared = layout.noise.correlation is not None and layout.noise.correlation.modes.size
    return layout.samples * len(np.unique(np.add.outer(slopes, slopes)) if shared else slopes)


def check_size(space: PixelSpace, unknowns: int) -> None:
    if not space.solved.any():
        raise StripelessError("there is no pixel covariance, because no pixel can be solved")
    if unknowns > MOST_UNKNOWNS:
        gaps = unknowns - space.size
        raise StripelessError(
            f"a pixel covariance can have at most {MOST_UNKNOWNS:,} unknowns, but this one has "
            f"{space.size:,} in the map and {gaps:,} in incomplete baselines: "
            + ("use longer baselines or fewer scans" if gaps > space.size else "lower the nside")
        )

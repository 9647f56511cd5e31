"""The destriping solution.

The paper minimises `f = |d - P x - F a|² + aᵀ C_a⁻¹ a` by eliminating the map and iterating on the
offsets. We eliminate the offsets, `a = K⁻¹ Fᵀ C_W⁻¹ (d - T x)`, and iterate on what is left:

    (Tᵀ C_W⁻¹ T - Tᵀ C_W⁻¹ F K⁻¹ Fᵀ C_W⁻¹ T) x = Tᵀ C_W⁻¹ (d - F K⁻¹ Fᵀ C_W⁻¹ d)

The minimum is the same, but an iteration needs one pair of transforms instead of two, and its
vectors are the size of a map. `T` is `P` and then each scan's own unknowns (gaps and templates), in
a basis where `Tᵀ C_W⁻¹ T` is the identity but for the templates' overlaps. Every rank holds the
map's part of a vector, followed by the parts of its own scans.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stripeless._runtime.parallel import each
from stripeless._runtime.progress import track
from stripeless.mapmaking.pcg import Convergence, conjugate_gradients
from stripeless.mapmaking.pixels import PixelSpace
from stripeless.mapmaking.pointing import BinnedTOD
from stripeless.mapmaking.preconditioner import CoarseLevel, SmoothModes, modes_worth_building
from stripeless.mapmaking.scan_operators import ScanOperators
from stripeless.mapmaking.settings import MapSettings
from stripeless.mapmaking.template_operators import UnmeasuredModes

_ROUNDINGS = 2  # that the offsets go through on their way to the map
# A bright sky leaves about one rounding in a null mode, and PCG diverges if it aims lower.
_SKY_ROUNDINGS = 8
_UNMEASURED = 1e6  # times its white-noise variance: more than this is rounding, and means infinite
_VARIANCE_STEPS, _SETTLED = 40, 1.03  # a variance is known once a step adds less than this factor


@dataclass(frozen=True)
class Solution:
    sky: np.ndarray  # (pixel, stokes, realisation), uK
    convergence: Convergence
    # For each scan: offsets (detector, baseline, realisation), templates (amplitude, realisation).
    amplitudes: Callable[[], Iterator[tuple[np.ndarray, np.ndarray]]]
    residuals: Callable[[int], np.ndarray]  # a scan's `Fᵀ C_W⁻¹ (d - T x)`: the noise alone
    templates: Callable[[], Iterator[np.ndarray]]  # those amplitudes alone, which cost less


class Destriper:
    """The system of this rank's scans. `space.rows` places each scan's pixels."""

    def __init__(self, scans: Sequence[ScanOperators], space: PixelSpace, settings: MapSettings):
        self.scans, self.space, self.settings = scans, space, settings
        ends = space.size + np.cumsum([0] + [scan.size for scan in scans])
        self._own = [slice(*ends[k : k + 2]) for k in range(len(scans))]
        self.size = int(ends[-1])
        self._threads = settings.threads if len(scans) > 1 else 1
        self._dtype = np.result_type(np.float32, *{scan.dtype for scan in scans}).type
        self.coarse: CoarseLevel | None = None
        self._may_improve = True

    @cached_property
    def unmeasured(self) -> UnmeasuredModes | None:
        templates = [scan.templates for scan in self.scans if scan.templates is not None]
        wanted = templates and self.settings.find_unmeasured
        return UnmeasuredModes(self.space, templates) if wanted else None

    def to_baselines(self, x: np.ndarray) -> Callable[[int], np.ndarray]:
        """`Fᵀ C_W⁻¹ T x`, as a function of the scan's number so that one is held at a time."""
        sky = self.space.to_sky(x, self._dtype)
        rows, own = self.space.rows, self._own
        return lambda k: self.scans[k].to_baselines(sky.take(rows[k], axis=0), x[:, own[k]])

    def bin_offsets(self, baselines: Callable[[int], np.ndarray], count: int) -> np.ndarray:
        """`Tᵀ C_W⁻¹ F K⁻¹ baselines`."""

        def of_scan(k: int) -> tuple[np.ndarray, np.ndarray]:
            return self.scans[k].from_baselines(self.scans[k].fit_offsets(baselines(k)))

        return self._collect(of_scan, count)

    def _overlap(self, x: np.ndarray) -> np.ndarray:
        """`(Tᵀ C_W⁻¹ T - 1) x`, which is zero without templates."""
        sky, rows = self.space.to_sky(x), self.space.rows
        return self._collect(
            lambda k: self.scans[k].overlap(sky[rows[k]], x[:, self._own[k]]), len(x)
        )

    def _collect(
        self, of_scan: Callable[[int], tuple[np.ndarray, np.ndarray]], count: int
    ) -> np.ndarray:
        """One vector from each scan's weighted sums on its pixels and on its own unknowns."""
        vector = np.empty((count, self.size))

        def sky_part(k: int) -> np.ndarray:
            sky, vector[:, self._own[k]] = of_scan(k)
            return sky

        parts = each(sky_part, range(len(self.scans)), self._threads, ahead=self._threads)
        binned = self.space.collect(parts, (self.space.stokes, count))
        return self.space.from_sky(binned, vector)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """The system's matrix, which is also the inverse of the paper's map covariance."""
        absorbed = self.bin_offsets(self.to_baselines(x), len(x))
        if self.settings.templates:
            absorbed -= self._overlap(x)
        return np.subtract(x, absorbed, out=absorbed)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        if self.coarse is None:
            step = residual.copy()
        else:
            step = self.coarse.correction(residual)
            step += residual
        for scan, own in zip(self.scans, self._own, strict=True):
            scan.precondition(step[:, own])
        return step

    def improve(self, history: list[float]) -> bool:
        """Add or enlarge the coarse level if, at the recent rate, it would pay for itself."""
        tolerance = self.settings.tolerance
        modes = self._may_improve and modes_worth_building(history, tolerance, self.coarse)
        if modes:
            self.build_coarse_level(modes)
        return modes > 0

    def build_coarse_level(self, most: int) -> None:
        modes, numbers = SmoothModes(self.space, most), range(len(self.scans))

        def of_scan(k: int) -> np.ndarray:
            return modes.matrix_of(self.scans[k].absorb, self.space.rows[k])

        parts = each(of_scan, track(numbers, "preconditioner"), self._threads, ahead=self._threads)
        absorbed = self.space.comm.sum(sum(parts, np.zeros((modes.count, modes.count))))
        self.coarse = CoarseLevel(modes, absorbed, self.size)

    def dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        comm, sky = self.space.comm, self.space.comm.part(self.space.size)
        parts = slice(sky.start, sky.stop), slice(self.space.size, None)
        shared, own = (np.einsum("lk,lk->l", x[:, part], y[:, part]) for part in parts)
        return comm.sum(shared + own)

    def solve(self, realisations: Sequence[Sequence[BinnedTOD]]) -> Solution:
        """Destripe each realisation's sums, which has one item for each scan."""
        space, count = self.space, len(realisations)
        scans = list(zip(*realisations, strict=True))

        def stacked(name: str, k: int) -> np.ndarray:
            return np.stack([getattr(sums, name) for sums in scans[k]], axis=-1)

        def binned(k: int) -> tuple[np.ndarray, np.ndarray]:
            return stacked("binned", k), self.scans[k].own_sums(stacked("templates", k))

        def cleaned(x: np.ndarray) -> Callable[[int], np.ndarray]:
            model = self.to_baselines(x)
            return lambda k: stacked("baselines", k) - model(k)

        data = self._collect(binned, count)  # Tᵀ C_W⁻¹ d
        x = np.where(np.arange(self.size) < space.size, data, 0)  # the naive map
        residual, scale = self._naive_residual(x, cleaned(x))
        if self.settings.templates:
            residual += data - x - self._overlap(x)
        # Under a steep drift the naive map's stripes are a worse start than no map at all.
        from_zero = data - self.bin_offsets(lambda k: stacked("baselines", k), count)
        better = self.dot(from_zero, from_zero) < self.dot(residual, residual)
        x[better], residual[better] = 0, from_zero[better]
        tolerance, most = self.settings.tolerance, self.settings.max_iterations
        enough = most.__le__ if self.settings.rough else None
        convergence = conjugate_gradients(self, x, residual, scale, tolerance, most, enough)

        def templates() -> Iterator[np.ndarray]:
            for scan, own in zip(self.scans, self._own, strict=True):
                yield scan.template_amplitudes(x[:, own])

        def amplitudes() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            baselines = cleaned(x)
            for k, own in enumerate(templates()):
                yield self.scans[k].fit_offsets(baselines(k)), own

        # With the residual added, this is the paper's destriped map: d - F a, binned.
        return Solution(space.to_sky(x + residual), convergence, amplitudes, cleaned(x), templates)

    def variance(self, weights: np.ndarray) -> float:
        """That of the sum of a map times `weights` (pixel, stokes), under the noise model.

        It is `wᵀ A⁻¹ w`, which PCG approaches from below, and far sooner than it does `A⁻¹ w`.
        """
        target = self.space.from_sky(weights[..., None], np.zeros((1, self.size)))
        x, found, white = np.zeros_like(target), [0.0], self.dot(target, target)

        def settled(iteration: int) -> bool:
            now, before = float(self.dot(x, target)[0]), found[-1]
            # Where nothing measures the sum, the steps grow until rounding turns them round.
            found.append(now if 0.99 * before <= now <= _UNMEASURED * white[0] else np.inf)
            return (
                iteration == _VARIANCE_STEPS or found[-1] == np.inf or 0 < now < _SETTLED * before
            )

        self._may_improve = False  # a coarse level would not pay for so few iterations
        conjugate_gradients(self, x, target.copy(), white**0.5, 1e-2, _VARIANCE_STEPS, settled)
        self._may_improve = True
        settled(0)
        return max(found)

    def _naive_residual(
        self, naive: np.ndarray, cleaned: Callable[[int], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residual at the naive map, and the norm that the tolerance refers to.

        `cleaned` gives `Fᵀ C_W⁻¹ Z d`, the right side of the paper's offset equation. The paper
        stops when that equation's residual falls below the tolerance times its right side. The
        norm of our residual is never less than the norm of that one, so we stop no sooner.
        A steep drift inflates the right side until the test passes with stripes still in the map,
        so the norm is capped at what white noise alone would give.
        """
        power = np.zeros((len(self.scans), len(naive)))

        def measured(k: int) -> np.ndarray:
            baselines = cleaned(k)
            power[k] = _power_about_mean(baselines)
            return baselines

        residual = -self.bin_offsets(measured, len(naive))
        white = sum(np.prod(scan.pointing.baseline_shape) for scan in self.scans)
        *total, white = self.space.comm.sum(np.append(power.sum(axis=0), white))
        norm, signal = np.sqrt(total), np.sqrt(self.dot(naive, naive))
        eps = max(np.finfo(scan.dtype).eps for scan in self.scans)
        # Rounding leaves some residual in null modes, such as the I monopole. No step removes it.
        rounded = np.maximum(_SKY_ROUNDINGS * (signal - norm), _ROUNDINGS * norm)
        rounding = max(1e-14, *self.space.comm.gather(eps)) * rounded
        return residual, np.maximum(
            np.minimum(norm, white**0.5), rounding / self.settings.tolerance
        )


def _power_about_mean(baselines: np.ndarray) -> np.ndarray:
    """Each realisation's sum of squares without the detectors' levels, which are arbitrary."""
    means = np.einsum("dbl->dl", baselines).astype(float) / baselines.shape[1]
    squares = np.einsum("dbl,dbl->dl", baselines, baselines)
    return np.maximum(squares - baselines.shape[1] * means**2, 0).sum(axis=0)

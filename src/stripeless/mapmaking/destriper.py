"""The destriper: it minimises the chi-squared of eq. 18 over the map `x` and the offsets `a`.

    f = (d - F a - P x)ᵀ C_W⁻¹ (d - F a - P x) + aᵀ C_a⁻¹ a

The paper eliminates the map, and iterates on the offset equation (eq. 22). We eliminate the offsets
instead. With `K = Fᵀ C_W⁻¹ F + C_a⁻¹` (eq. 23), they are `a = K⁻¹ Fᵀ C_W⁻¹ (d - G x)`, and PCG
solves what is left, `A x = b`:

    A = Gᵀ C_W⁻¹ G - Gᵀ C_W⁻¹ F K⁻¹ Fᵀ C_W⁻¹ G        the inverse of eq. 28
    b = Gᵀ C_W⁻¹ (d - F K⁻¹ Fᵀ C_W⁻¹ d)

The minimum is the same, but an iteration needs one pair of transforms instead of two, and its
vectors are the size of a map.

`G` is the pointing matrix `P`, followed by a column for each of the scans' own unknowns: their gaps
and their templates `T`. The unknowns are scaled so that `Gᵀ C_W⁻¹ G` is the identity, except where
templates overlap each other or the sky. So `1 - A` is the weight that the offsets and those
overlaps take away, which the code calls "absorbed".

A vector is (unknown, realisation). An MPI rank's part of it is the pixels that the rank owns,
followed by the unknowns of its own scans.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stripeless._runtime.parallel import each
from stripeless._runtime.progress import Progress
from stripeless.mapmaking.pcg import Convergence, conjugate_gradients, local_dot
from stripeless.mapmaking.pixels import PixelSpace
from stripeless.mapmaking.preconditioner import CoarseLevel, modes_worth_building
from stripeless.mapmaking.scan_operators import ScanOperators
from stripeless.mapmaking.settings import MapSettings
from stripeless.mapmaking.unmeasured import UnmeasuredModes

_ROUNDINGS = 2  # rounding errors that the offsets pick up on their way to the map
# A bright sky leaves about one rounding error in a null mode, and PCG diverges if it aims lower.
_SKY_ROUNDINGS = 8
_UNMEASURED = 1e6  # a variance this many times that of white noise is taken as infinite
_VARIANCE_STEPS, _SETTLED = 40, 1.03  # a variance is known once a step adds less than this factor
_INNER_TOLERANCE, _INNER_STEPS = 0.02, 100

OfScan = Callable[[int], np.ndarray]  # gives one scan's array by its number, to hold one at a time


@dataclass(frozen=True)
class Solution:
    """The solved map and the scans' own unknowns, for each realisation."""

    sky: np.ndarray  # (owned pixel, stokes, realisation), uK
    own: list[np.ndarray]  # for each scan, (unknown, realisation)
    convergence: Convergence


class Destriper:
    """The system `A x = b` for this rank's scans, as a `pcg.System`.

    `rows` gives, for each scan, the places of its pixels among all that the rank hits. `inner` is
    the same scans with longer baselines, for the preconditioner: see `MapSettings.inner`.
    """

    def __init__(
        self,
        scans: Sequence[ScanOperators],
        rows: Sequence[np.ndarray],
        space: PixelSpace,
        settings: MapSettings,
        inner: Sequence[ScanOperators] | None = None,
    ) -> None:
        self.scans, self.rows, self.space, self.settings = scans, rows, space, settings
        ends = space.size + np.cumsum([0] + [scan.size for scan in scans])
        self.own = [slice(*ends[k : k + 2]) for k in range(len(scans))]
        self.size = int(ends[-1])
        self._threads = settings.threads if len(scans) > 1 else 1
        double = any(space.comm.gather(any(scan.dtype == np.float64 for scan in scans)))
        self._dtype = np.float64 if double else np.float32
        self.inner = None if inner is None else Destriper(inner, rows, space, settings)
        self.flexible = inner is not None
        self.coarse: CoarseLevel | None = None
        self._may_improve = not (settings.plain or self.flexible)

    @cached_property
    def unmeasured(self) -> UnmeasuredModes | None:
        """The sky modes that the templates mimic, if there are templates and they are wanted."""
        wanted = self.settings.templates and self.settings.find_unmeasured
        return UnmeasuredModes(self.space, self.scans, self.settings.templates) if wanted else None

    def on_scans(self, x: np.ndarray) -> OfScan:
        """The map in `x`, in uK, as a function from a scan's number to the values on its pixels."""
        space = self.space
        sky = np.empty((len(space.pixels), space.stokes, x.shape[1]), self._dtype)
        sky = space.shared.from_owners(space.to_sky(x, sky))
        return lambda k: sky.take(self.rows[k], axis=0)

    def absorbed(
        self, x: np.ndarray, data: OfScan | None = None, power: np.ndarray | None = None
    ) -> np.ndarray:
        """`(1 - A) x - Gᵀ C_W⁻¹ F K⁻¹ data`, where `data` is `Fᵀ C_W⁻¹ d`, or 0 if it is not given.

        If `power` (scan, realisation) is given, it gets the sum of squares of `Fᵀ C_W⁻¹ (d - G x)`.
        """
        absorbed, skies = np.empty_like(x), self.on_scans(x)

        def of_scan(k: int) -> tuple[np.ndarray, np.ndarray]:
            scan, sky, own = self.scans[k], skies(k), x[self.own[k]]
            seen = scan.to_baselines(sky, own, data(k) if data else None)
            if power is not None:
                power[k] = _power_about_mean(seen[0])
            return self.rows[k], scan.absorb(sky, own, absorbed[self.own[k]], seen)

        parts = each(of_scan, range(len(self.scans)), self._threads, ahead=self._threads)
        self.space.collect(parts, self.space.map_part(absorbed))
        self.space.from_sky(self.space.map_part(absorbed))
        return absorbed

    def apply(self, x: np.ndarray) -> np.ndarray:
        """`A x`. The inverse of `A` holds the covariance of the destriped map (eq. 28)."""
        absorbed = self.absorbed(x)
        return np.subtract(x, absorbed, out=absorbed)

    def precondition(self, residual: np.ndarray, target: np.ndarray | float = 0.0) -> np.ndarray:
        """An approximation to `A⁻¹ residual`.

        The basis already divides each pixel by its white noise. The inner destriper or the coarse
        level, if there is one, improves on that.
        """
        step, sky = np.empty_like(residual), slice(self.space.size)
        for scan, own in zip(self.scans, self.own, strict=True):
            scan.precondition(residual[own], step[own])
        if self.inner:
            step[sky] = self.inner.rough_solution(residual[sky], target)
        elif self.coarse:
            self.coarse.correct(residual, step, [own.stop for own in self.own])
            step[sky] += residual[sky]
        else:
            step[sky] = residual[sky]
        return step

    def rough_solution(self, right_side: np.ndarray, least: np.ndarray | float) -> np.ndarray:
        """The map's part of `A⁻¹ right_side`, roughly: the job of an inner destriper.

        It stops at a residual of `least / 2`, since a smaller one may be only rounding error.
        """
        residual = self._padded(right_side)
        x, norm = np.zeros_like(residual), np.sqrt(self.dot(residual, residual))
        scale = np.maximum(norm, least / 2 / _INNER_TOLERANCE)
        limits = _INNER_TOLERANCE, _INNER_STEPS, at_most(_INNER_STEPS)
        conjugate_gradients(self, x, residual, scale, *limits)
        return np.add(x, residual, out=x)[: self.space.size]

    def _padded(self, sky: np.ndarray) -> np.ndarray:
        """A new vector that holds the map `sky`, and zeros for the scans' own unknowns."""
        return np.pad(sky, ((0, self.size - self.space.size), (0, 0)))

    def improve(self, history: list[float]) -> bool:
        """Add or enlarge the coarse level if, at the recent rate, it would pay for itself."""
        tolerance = self.settings.tolerance
        modes = self._may_improve and modes_worth_building(history, tolerance, self.coarse)
        if modes:
            self.build_coarse_level(modes)
        return modes > 0

    def build_coarse_level(self, most: int) -> None:
        """Give the preconditioner up to `most` smooth modes, unless it already has as many."""
        if self.inner:
            self.inner.build_coarse_level(most)
        elif not self.settings.plain and (self.coarse is None or self.coarse.most < most):
            tolerance = self.settings.tolerance
            self.coarse = CoarseLevel(self.space, self.scans, most, self._threads, tolerance)

    def dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.space.comm.sum(local_dot(x, y))

    def solve(self, binned: np.ndarray, baselines: OfScan, templates: OfScan) -> Solution:
        """Solve for the destriped map (eq. 19) and the scans' own unknowns.

        Args:
            binned: `Pᵀ C_W⁻¹ d`, (owned pixel, stokes, realisation). It is destroyed.
            baselines: Each scan's `Fᵀ C_W⁻¹ d`, (detector, baseline, realisation).
            templates: Each scan's `Tᵀ C_W⁻¹ d`, (amplitude, realisation).
        """
        space, settings = self.space, self.settings
        x = space.from_sky(binned)  # the naive map (eq. 9)
        del binned
        x = self._padded(x) if self.size > space.size else x
        residual, scale = self._naive_residual(x, baselines)
        from_zero = self.absorbed(np.zeros_like(x), baselines)  # becomes `b`, the residual at 0
        from_zero += x
        for k, (scan, own) in enumerate(zip(self.scans, self.own, strict=True)):
            sums = scan.own_sums(templates(k))
            residual[own] += sums
            from_zero[own] += sums
        # Under a steep drift the naive map's stripes are a worse start than no map at all.
        better = self.dot(from_zero, from_zero) < self.dot(residual, residual)
        np.copyto(x, 0, where=better)
        np.copyto(residual, from_zero, where=better)
        del from_zero
        with Progress("PCG") as progress:

            def enough(so_far: Convergence) -> bool:
                steps, (first, worst) = len(so_far.history) - 1, so_far.history[[0, -1]].max(axis=1)
                state = f"iteration {steps}: residual {worst:.1e}, aiming for {tolerance:g}"
                progress.update(np.log(first / worst) / np.log(first / tolerance), state)
                return settings.rough and steps == most

            tolerance, most = settings.tolerance, settings.max_iterations
            convergence = conjugate_gradients(self, x, residual, scale, tolerance, most, enough)
        # Adding the residual gives exactly eq. 19: the binned map of d - F a.
        x[: space.size] += residual[: space.size]
        return Solution(space.to_sky(x, space.map_part(x)), [x[k] for k in self.own], convergence)

    def variance(self, weights: np.ndarray) -> float:
        """The variance of `sum(weights * map)`. `weights` is (pixel, stokes), and is destroyed.

        The variance is `wᵀ A⁻¹ w`. PCG approaches it from below, far sooner than it finds `A⁻¹ w`.
        It is infinite if the data do not measure the sum.
        """
        target = self.space.from_sky(weights[..., None])
        del weights
        target = self._padded(target) if self.size > self.space.size else target
        white = self.dot(target, target)

        def found(so_far: Convergence) -> float:
            # If nothing measures the sum, the estimate grows until rounding error makes it fall.
            gained = so_far.gained[:, 0]
            steady = np.all(gained[1:] >= 0.99 * gained[:-1])
            return gained.max() if steady and gained.max() <= _UNMEASURED * white[0] else np.inf

        def settled(so_far: Convergence) -> bool:
            before, now = np.append(0, so_far.gained[:, 0])[-2:]
            out_of_steps = at_most(_VARIANCE_STEPS)(so_far)
            return out_of_steps or found(so_far) == np.inf or 0 < now < _SETTLED * before

        # A coarse level would not pay for so few steps.
        allowed, self._may_improve = self._may_improve, False
        steps = conjugate_gradients(self, None, target, white**0.5, 1e-2, _VARIANCE_STEPS, settled)
        self._may_improve = allowed
        return float(found(steps))

    def _naive_residual(self, naive: np.ndarray, data: OfScan) -> tuple[np.ndarray, np.ndarray]:
        """The residual at the naive map, and the norm to which the tolerance is relative.

        At the naive map, `Fᵀ C_W⁻¹ (d - G x)` is `Fᵀ C_W⁻¹ Z d`, the right side of the offset
        equation (eqs. 21 and 22). The paper stops when that equation's residual falls below the
        tolerance times its right side. The norm of our residual is never less than the norm of that
        one, so we stop no sooner.

        A steep drift inflates the right side until the test passes with stripes still in the map.
        So the norm is capped at what white noise alone would give, which is 1 for each offset.
        """
        power = np.zeros((len(self.scans), naive.shape[1]))
        residual = self.absorbed(naive, data, power)
        white = sum(scan.offset_count for scan in self.scans)
        *total, white = self.space.comm.sum(np.append(power.sum(axis=0), white))
        norm, signal = np.sqrt(total), np.sqrt(self.dot(naive, naive))
        eps = max((np.finfo(scan.dtype).eps for scan in self.scans), default=0)
        # Rounding leaves some residual in null modes, such as the I monopole. No step removes it.
        rounded = np.maximum(_SKY_ROUNDINGS * (signal - norm), _ROUNDINGS * norm)
        rounding = max(1e-14, *self.space.comm.gather(eps)) * rounded
        return residual, np.maximum(
            np.minimum(norm, white**0.5), rounding / self.settings.tolerance
        )


def at_most(steps: int) -> Callable[[Convergence], bool]:
    """A stopping rule for `conjugate_gradients` that ends the solve after `steps` iterations."""
    return lambda so_far: len(so_far.history) > steps


def _power_about_mean(baselines: np.ndarray) -> np.ndarray:
    """Each realisation's sum of squares without the detectors' levels, which are arbitrary."""
    means = np.einsum("dbl->dl", baselines).astype(float) / baselines.shape[1]
    squares = np.einsum("dbl,dbl->dl", baselines, baselines)
    return np.maximum(squares - baselines.shape[1] * means**2, 0).sum(axis=0)

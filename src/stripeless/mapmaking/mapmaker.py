"""Maps of compressed scans. One map is a Monte Carlo batch of one realisation.

`map_scans` drops each scan's samples once they are binned. `BatchMapper` keeps the pointing's
samples, so that it can bin any number of realisations. Both then solve through `MapMaker`.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from stripeless._kernels.lanes import BATCH
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import ALONE, Comm, each
from stripeless._runtime.progress import log, track
from stripeless.data.offsets import Offsets, SolvedTemplate
from stripeless.data.scan import TOD, ScanLayout
from stripeless.data.skymap import SkyMap, without_intensity
from stripeless.mapmaking.compression import BinnedScan, CompressedScan, ScanCompressor
from stripeless.mapmaking.destriper import Destriper, Solution
from stripeless.mapmaking.levels import FreeLevels
from stripeless.mapmaking.pixels import PixelSpace
from stripeless.mapmaking.pointing import BinnedTOD
from stripeless.mapmaking.settings import SOLVED_METHODS, MapSettings
from stripeless.mapmaking.template_operators import LEAST_WEIGHT

ScanLoader = Callable[[], tuple[ScanLayout, TOD]]
Realisation = Callable[[int], TOD]  # from the number of a layout to its TOD
_Amplitudes = tuple[np.ndarray, np.ndarray]  # one scan's offsets and templates, as solved

# Building a coarse mode costs one iteration, so build at most this many per realisation.
_COARSE_MODES_EACH, _MOST_COARSE_MODES = 8, 600
_FEWEST_FOR_BATCH = 3  # fewer realisations are quicker one by one than padded to a whole batch


@dataclass(frozen=True)
class Batch:
    """The maps of some realisations, and the record of their solves."""

    values: dict[str, np.ndarray]  # by method: (realisation, pixel, stokes), NaN if not solved
    histories: list[np.ndarray]  # for each realisation, the residual at each iteration
    offsets: list[list[Offsets]]  # for each realisation, if the settings keep them

    @property
    def iterations(self) -> np.ndarray:
        return np.array([len(history) - 1 for history in self.histories])

    @property
    def residuals(self) -> np.ndarray:
        return np.array([history[-1] for history in self.histories])


@dataclass(frozen=True)
class Solved:
    """One map, and what the data check needs of its solution. Filters and binning have none."""

    sky: SkyMap
    model: SkyMap | None  # all that was fitted: every hit pixel and mode, and the templates
    # For each scan, the baselines' means in uK with the model taken out, and their length.
    residual_baselines: Callable[[int], tuple[np.ndarray, int] | None]


class MapMaker:
    """Maps this rank's scans together with the other ranks'. Every rank gets the whole map."""

    def __init__(
        self, scans: Sequence[CompressedScan], settings: MapSettings, comm: Comm = ALONE
    ) -> None:
        self.scans, self.settings, self.comm = scans, settings, comm
        self.solves, stokes = settings.method in SOLVED_METHODS, len(settings.stokes)
        self._masked = self.solves and settings.mask is not None
        self._unmasked = PixelSpace([scan.subsets[0].coverage for scan in scans], stokes, comm)
        if not len(self._unmasked.pixels):
            raise StripelessError("there is nothing to map: every sample is flagged or masked")
        coverages = [subset.coverage for scan in scans for subset in scan.subsets]
        self.space = PixelSpace(coverages, stokes, comm) if self._masked else self._unmasked
        if settings.marginalise_i:
            self.space.accept_without_intensity()
        self.baseline_s = _baselines_used(scans, settings, comm) if self.solves else []
        self._keeps_solution = False
        self._solution: tuple[np.ndarray, Solution] | None = None

    @cached_property
    def destriper(self) -> Destriper:
        operators = [scan.operators for scan in self.scans if scan.operators]
        return Destriper(operators, self._unmasked, self.settings)

    @cached_property
    def unmeasured(self) -> np.ndarray | None:
        """The sky modes that the templates mimic, if they were sought: (pixel, stokes, mode)."""
        modes = self.destriper.unmeasured if self.solves else None
        if modes is None:
            return None
        patterns = np.zeros((len(self.space.pixels), *modes.patterns.shape[1:]))
        patterns[self._unmasked_rows] = modes.patterns
        return patterns

    @property
    def _unmasked_rows(self) -> np.ndarray:
        return np.searchsorted(self.space.pixels, self._unmasked.pixels)

    def prepare(self, realisations: int) -> None:
        """Build as much of a coarse preconditioner as pays over this many realisations."""
        if self.solves and self.destriper.coarse is None and realisations >= BATCH:
            modes = min(_COARSE_MODES_EACH * realisations, _MOST_COARSE_MODES)
            self.destriper.build_coarse_level(modes)

    def solve(
        self, binned: Iterable[Sequence[BinnedScan]], count: int, dtype: type[np.floating]
    ) -> Batch:
        """Map `count` realisations, each with one item for each scan, holding few at a time."""
        self.prepare(count)
        batch, waiting = Batch({}, [], []), []
        shape = count, len(self.space.pixels), self.space.stokes
        for number, scans in enumerate(binned):
            for method in scans[0]:
                if method not in batch.values:
                    batch.values[method] = np.empty(shape, dtype)
                tods = [scan[method] for scan in scans]
                if method in SOLVED_METHODS:
                    waiting.append(tods)
                else:
                    batch.values[method][number] = self._own_share_of_binned_map(tods)
            if waiting and (len(waiting) == BATCH or number == count - 1):
                few = len(waiting) < _FEWEST_FOR_BATCH
                for together in [[one] for one in waiting] if few else [waiting]:
                    self._destripe(together, batch)
                waiting = []
        for method, maps in batch.values.items():
            # Summed only now, so that a rank does not wait for the slowest in every realisation.
            for share in () if method in SOLVED_METHODS else maps:
                share[:] = self.comm.sum(share)
            if not self.settings.keep_unsolved:
                maps[:, ~self.space.solved] = np.nan
        batch.histories.extend([] if self.solves else [np.zeros(1)] * count)
        return batch

    def sky_map(self, binned: Sequence[BinnedScan]) -> Solved:
        """The map of one realisation, in double precision, with its record."""
        self._keeps_solution = True
        batch, space, settings = self.solve([binned], 1, np.float64), self.space, self.settings
        info = {"method": settings.method, "iterations": int(batch.iterations[0])}
        info |= {"residual": float(batch.residuals[0]), "converged": True}
        values = batch.values[settings.method][0]
        if self.solves:
            info["baseline_s"] = self.baseline_s if self.baseline_s[1:] else self.baseline_s[0]
            info |= self._weakest_modes(values) if settings.report_levels else {}
        if self.unmeasured is not None:
            info["unmeasured_modes"] = count = self.unmeasured.shape[2]
            _warn_of_unmeasured(count, settings, self.comm)
        about = space.hits, space.weight, info, next(iter(batch.offsets), []), self.unmeasured
        sky = SkyMap(space.nside, settings.stokes, space.pixels, values, *about)
        shown = without_intensity(sky) if settings.marginalise_i else sky
        if self._solution is None:
            return Solved(shown, None, lambda number: None)
        whole, solution = self._solution
        templates = [
            Offsets(scan.name, scan.detectors, 1, np.zeros((0, 0)), _templates(scan, own[:, 0]))
            for scan, own in zip(self.scans, solution.templates(), strict=True)
        ]

        def residual_baselines(number: int) -> tuple[np.ndarray, int]:
            scan = self.scans[number]
            in_uK = scan.subsets[0].to_microkelvin @ solution.residuals(number)[..., 0]
            return in_uK, scan.baseline_samples

        return Solved(shown, replace(sky, values=whole, offsets=templates), residual_baselines)

    @cached_property
    def _levels(self) -> FreeLevels | None:
        free = self.settings.stokes[0] == "I" and not self.settings.pins_levels
        return FreeLevels(self.scans, self.space) if free else None

    def _weakest_modes(self, values: np.ndarray) -> dict[str, Any]:
        """The zero levels of I, and the mean of Q and U, which only the sky's rotation measures."""
        found: dict[str, Any] = {}
        if self._levels and not self.settings.marginalise_i:
            found["free_levels"] = self._levels.record()
        solved = self.space.solved
        hits = (self.space.hits * solved)[self._unmasked_rows]
        if "Q" in self.settings.stokes and hits.any():
            mean = np.nan_to_num(values[self._unmasked_rows, -2:]).T @ hits / hits.sum()
            # Noise is largest where the error is, so the mean's own direction is the one to know.
            along = np.zeros(self.space.stokes)
            along[-2:] = mean / np.linalg.norm(mean) if mean.any() else (1, 0)
            error = self.destriper.variance(np.outer(hits / hits.sum(), along)) ** 0.5
            found["mean_polarisation"] = dict(zip(("Q_uK", "U_uK"), mean.tolist(), strict=True))
            found["mean_polarisation"]["error_uK"] = error if error < np.inf else None
        return found

    def _own_share_of_binned_map(self, scans: list[list[BinnedTOD]]) -> np.ndarray:
        sums = (tod.binned for subsets in scans for tod in subsets)
        return self.space.binned_map(self.space.add_up(sums, (self.space.stokes, 1)))[..., 0]

    def _destripe(self, realisations: list[list[list[BinnedTOD]]], batch: Batch) -> None:
        """Solve for up to `BATCH` realisations at once, and add them to `batch`."""
        settings, count = self.settings, len(realisations)
        padded = realisations + realisations[:1] * (BATCH - count if count > 1 else 0)
        solution = self.destriper.solve([[subsets[0] for subsets in one] for one in padded])
        solved = list(solution.amplitudes()) if settings.keep_offsets or self._masked else []
        modes = self.destriper.unmeasured if settings.drop_unmeasured else None
        for k, scans in enumerate(realisations):
            amplitudes = [(offsets[..., k], templates[:, k]) for offsets, templates in solved]
            sky = self._rebinned(scans, amplitudes) if self._masked else solution.sky[..., [k]]
            if self._keeps_solution:
                self._solution = sky[..., 0].copy(), solution
            if modes:
                sky[self._unmasked_rows] = modes.remove(sky[self._unmasked_rows])
            shifts = [np.zeros(1)] * len(self.scans)
            if levels := self._levels:
                # Free levels hide the monopole. Fix it, so that the map does not depend on them.
                means = levels.means(sky[:, 0, 0])
                sky[:, 0, 0] -= means[levels.part]
                shifts = [means[parts] for parts in levels.of_detectors]
            batch.values[settings.method][len(batch.histories)] = sky[..., 0]
            convergence = solution.convergence
            batch.histories.append(convergence.history[: convergence.iterations[k] + 1, k])
            if settings.keep_offsets:
                parts = zip(self.scans, scans, amplitudes, shifts, strict=True)
                batch.offsets.append([_offsets(*part) for part in parts])

    def _rebinned(self, scans: list[list[BinnedTOD]], amplitudes: list[_Amplitudes]) -> np.ndarray:
        """The destriped map, `(Pᵀ C_W⁻¹ P)⁻¹ Pᵀ C_W⁻¹ (d - F a)`, masked samples included."""
        binned = []
        for scan, tods, (offsets, templates) in zip(self.scans, scans, amplitudes, strict=True):
            offsets_uK = _offsets(scan, tods, (offsets, templates), np.zeros(1)).values
            for subset, tod in zip(scan.subsets, tods, strict=True):
                own, live = np.zeros(offsets.shape, offsets.dtype), subset.pointing.members
                if len(live):
                    stripes = (offsets_uK - tod.level[:, None])[live]
                    own[live] = splu(subset.to_microkelvin[live][:, live].tocsc()).solve(stripes)
                cleaned = tod.binned.ravel() - subset.pointing.to_sky(own[..., None]).ravel()
                if subset.with_templates is not None:
                    cleaned -= subset.with_templates @ templates
                binned.append(cleaned)
        return self.space.binned_map(self.space.collect(binned, (self.space.stokes, 1)))


class BatchMapper(MapMaker):
    """Compresses this rank's layouts once, for any number of realisations.

    `also` names filters, or "bin", whose maps are made in the same pass over the samples.
    """

    def __init__(
        self,
        layouts: Sequence[ScanLayout],
        settings: MapSettings,
        comm: Comm = ALONE,
        also: Sequence[str] = (),
    ) -> None:
        self._threads = settings.threads if len(layouts) > 1 else 1
        self._compressors = list(
            each(lambda layout: ScanCompressor(layout, settings, also), layouts, self._threads)
        )
        super().__init__([compressor.scan for compressor in self._compressors], settings, comm)

    def maps(self, realisations: Sequence[Realisation]) -> Batch:
        """Each realisation's maps, in single precision."""

        def binned(tod_of: Realisation) -> list[BinnedScan]:
            numbers = range(len(self._compressors))
            return list(each(lambda k: self._compressors[k].bin(tod_of(k)), numbers, self._threads))

        tracked = track(realisations, "realisations")
        return self.solve(map(binned, tracked), len(realisations), np.float32)


def map_scans(
    scans: Sequence[ScanLoader | tuple[ScanLayout, TOD]], settings: MapSettings, comm: Comm = ALONE
) -> SkyMap:
    return solve_scans(scans, settings, comm).sky


def solve_scans(
    scans: Sequence[ScanLoader | tuple[ScanLayout, TOD]], settings: MapSettings, comm: Comm = ALONE
) -> Solved:
    """One map, holding one scan's samples at a time (one for each thread)."""
    seconds = []

    def compress(scan: ScanLoader | tuple[ScanLayout, TOD]) -> tuple[CompressedScan, BinnedScan]:
        layout, tod = scan() if callable(scan) else scan
        start = time.perf_counter()
        compressor = ScanCompressor(layout, settings)
        binned = compressor.bin(tod)
        seconds.append(time.perf_counter() - start)
        return compressor.scan, binned

    # Ranks that share a scan talk while they compress it, which only the main thread may do.
    threads = settings.threads if comm.size == 1 else 1
    done = list(each(compress, track(scans, "reading scans"), threads))
    start = time.perf_counter()
    mapmaker = MapMaker([scan for scan, _ in done], settings, comm)
    solved = mapmaker.sky_map([binned for _, binned in done])
    compressing = sum(seconds) / max(1, min(settings.threads, len(done)))
    solved.sky.info["seconds"] = {"solve": compressing + time.perf_counter() - start}
    return solved


def _offsets(
    scan: CompressedScan, tods: list[BinnedTOD], amplitudes: _Amplitudes, monopole: np.ndarray
) -> Offsets:
    (offsets, templates), level = amplitudes, tods[0].level + monopole * scan.intensity
    values = scan.subsets[0].to_microkelvin @ offsets + level[:, None]
    solved = _templates(scan, templates)
    return Offsets(scan.name, scan.detectors, scan.baseline_samples, values, solved)


def _templates(scan: CompressedScan, amplitudes: np.ndarray) -> tuple[SolvedTemplate, ...]:
    operators = scan.operators.templates if scan.operators else None
    return operators.matrix.solved(amplitudes) if operators else ()


def _warn_of_unmeasured(count: int, settings: MapSettings, comm: Comm) -> None:
    if count and comm.rank == 0:
        fate = (
            "taken out of the map" if settings.drop_unmeasured else "in the map, but not measured"
        )
        log.warning(
            f"the templates leave {count} smooth sky modes with less than {LEAST_WEIGHT:.0%} "
            f"of their weight: they are {fate}"
        )


def _baselines_used(
    scans: Sequence[CompressedScan], settings: MapSettings, comm: Comm
) -> list[float]:
    """The distinct lengths in seconds, with a warning if they are not what was asked for."""
    own = {scan.baseline_samples / scan.sample_rate_hz for scan in scans}
    used = sorted(set().union(*comm.gather(own)))
    asked = settings.baseline_s if settings.method == "destripe" else None
    if asked is not None and not np.allclose(used, asked, rtol=1e-6) and comm.rank == 0:
        span = f"{used[0]:.6g}" + (f" to {used[-1]:.6g}" if len(used) > 1 else "")
        log.warning(
            f"the baseline of {asked:g} s is rounded to {span} s: "
            "a whole number of samples, and no longer than the scan"
        )
    return used

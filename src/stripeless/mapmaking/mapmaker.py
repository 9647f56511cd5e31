"""Makes maps from compressed scans. A single map is a Monte Carlo batch of one realisation.

`map_scans` drops each scan's samples once they are binned. `batch.BatchMapper` keeps each scan's
full pointing, so that it can bin any number of realisations. Both then solve through `MapMaker`.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stripeless._kernels.lanes import BATCH
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import ALONE, Comm, each
from stripeless._runtime.progress import log, track
from stripeless.data.offsets import Offsets, SolvedTemplate
from stripeless.data.scan import TOD, ScanLayout
from stripeless.data.skymap import SkyMap, without_intensity
from stripeless.mapmaking.compression import CompressedScan, ReducedScan, ScanCompressor
from stripeless.mapmaking.destriper import Destriper
from stripeless.mapmaking.filters import FILTERS
from stripeless.mapmaking.levels import FreeLevels
from stripeless.mapmaking.pairs import IntensityTOD
from stripeless.mapmaking.pixels import Coverage, PixelSpace
from stripeless.mapmaking.pointing_compressor import BinnedTOD
from stripeless.mapmaking.settings import SOLVED_METHODS, MapSettings
from stripeless.mapmaking.sharing import PixelTotals, SharedPixels, add_rows, rows_in
from stripeless.mapmaking.unmeasured import LEAST_WEIGHT

ScanLoader = Callable[[], tuple[ScanLayout, TOD]]
_NOTABLE_SHARE = 0.95
_FILTERED = "filtered"  # takes a subset's place in the keys of the filters' coverage
_Amplitudes = tuple[np.ndarray, np.ndarray]  # one scan's offsets and templates, as solved


class FittedSky(NamedTuple):
    """The fitted sky and templates, which the data check subtracts from the TOD.

    It covers the pixels that this rank hits, and keeps every mode, even unmeasured ones.
    """

    stokes: str
    pixels: np.ndarray
    values: np.ndarray
    templates: dict[str, tuple[SolvedTemplate, ...]]  # by scan


@dataclass(frozen=True)
class Solved:
    """One map, and the fit behind it for the data check. A filtered or binned map has no fit."""

    sky: SkyMap  # this rank's pixels; `SkyMap.gathered` gives the whole map
    model: FittedSky | None
    # From a scan's number to the mean of its TOD less `model` on each baseline, (detector,
    # baseline) in uK, and the number of samples in a baseline.
    residual_baselines: Callable[[int], tuple[np.ndarray, int] | None]


class BinnedData(NamedTuple):
    """One realisation, binned for one method. Each list has an item for each subset."""

    on_pixels: list[np.ndarray]  # Pᵀ C_W⁻¹ d on the pixels that this rank hits
    scans: list[list[BinnedTOD]]  # for each scan; their `binned` has been dropped


class _Fit(NamedTuple):
    """One realisation's solution. The maps are (owned pixel, stokes, 1)."""

    whole: np.ndarray  # with every mode
    kept: np.ndarray  # without the unmeasured modes, if the settings drop them
    own: list[np.ndarray]  # each scan's unknowns
    amplitudes: list[_Amplitudes]  # for each scan, if they are needed
    history: np.ndarray


class MapMaker:
    """Makes one map from this rank's scans together with those of the other MPI ranks.

    It adds up the scans one at a time, so that memory never holds every scan's sums over pixels.
    `leaks` says whether its filtered maps have I in their Q and U, which the caller must subtract.
    """

    def __init__(
        self, scans: Iterable[ReducedScan], settings: MapSettings, comm: Comm = ALONE
    ) -> None:
        self.scans: list[CompressedScan] = []
        self.settings, self.comm = settings, comm
        self.solves = settings.method in SOLVED_METHODS
        self._masked = self.solves and settings.mask is not None
        shared, sums = self._add_up(scans)
        self._rows = [
            [rows_in(shared.hit, subset.pointing.pixels) for subset in scan.subsets]
            for scan in self.scans
        ]
        unmasked, *masked = (
            Coverage(*(shared.to_owners(sums.pop((name, k))) for name in Coverage._fields))
            for k in range(1 + self._masked)
        )
        if not any(comm.gather(unmasked.hits.any())):
            raise StripelessError("there is nothing to map: every sample is flagged or masked")
        self.space = self._unmasked = PixelSpace(shared, unmasked)
        if masked:
            self.space = PixelSpace(shared, Coverage(*map(np.add, unmasked, masked[0])))
        self._filtered = self.space
        if any(comm.gather(any(scan.paired_pixels is not None for scan in self.scans))):
            paired = (shared.to_owners(sums.pop((name, _FILTERED))) for name in Coverage._fields)
            self._filtered = PixelSpace(shared, Coverage(*paired))
        self.leaks = any(comm.gather(any(scan.leaks for scan in self.scans)))
        for space in {self.space, self._filtered} if settings.marginalise_i else ():
            space.accept_without_intensity()
        self.baseline_s = _baselines_used(self.scans, settings, comm) if self.solves else []
        self._data.on_pixels.extend(sums.pop(("binned", k)) for k in range(1 + self._masked))

    def _add_up(self, scans: Iterable[ReducedScan]) -> tuple[SharedPixels, dict[Any, np.ndarray]]:
        """Keep the scans. Return the hit pixels, and the sums on them by (name, subset)."""
        totals, self._data = None, BinnedData([], [])
        for reduced in scans:
            self.scans.append(reduced.scan)
            totals = totals or PixelTotals(reduced.scan.nside)
            tods = reduced.binned.get(self.settings.method, [])
            if reduced.scan.nside == totals.nside:
                _add_scan(reduced, self.settings.method, totals)
            self._data.scans.append([replace(tod, binned=np.empty(0)) for tod in tods])
            del reduced, tods
        nsides = set().union(*self.comm.gather({scan.nside for scan in self.scans}))
        if len(nsides) != 1:
            listed = " and ".join(map(str, sorted(nsides)))
            raise StripelessError(
                f"the scans must have one nside, not {listed}"
                if nsides
                else "there is no scan to map"
            )
        hit, sums = totals.finish() if totals else (np.zeros(0, int), {})
        stokes = len(self.settings.stokes)
        # A rank may have no scan, and a batch has no data yet.
        for k in (*range(1 + self._masked), _FILTERED):
            sums.setdefault(("hits", k), np.zeros(0, np.int64))
            sums.setdefault(("weight", k), np.zeros((0, stokes, stokes)))
            sums.setdefault(("binned", k), np.zeros((0, stokes)))
        return SharedPixels(hit, nsides.pop(), self.comm), sums

    def space_of(self, method: str) -> PixelSpace:
        """`space`, or for a filter the same pixels with the weights of the `Pairs`."""
        return self._filtered if method in FILTERS else self.space

    @cached_property
    def destriper(self) -> Destriper:
        operators = [scan.operators for scan in self.scans if scan.operators]
        inner = [scan.inner for scan in self.scans if scan.inner]
        all_have = all(self.comm.gather(len(inner) == len(operators)))
        rows = [subsets[0] for subsets in self._rows]
        return Destriper(
            operators, rows, self._unmasked, self.settings, inner if all_have else None
        )

    @property
    def unmeasured(self) -> np.ndarray | None:
        """The sky modes that the templates mimic, if sought: (owned pixel, stokes, mode)."""
        modes = self.destriper.unmeasured if self.solves else None
        return None if modes is None else modes.patterns

    @property
    def drops_unmeasured(self) -> bool:
        """Whether the unmeasured modes are taken out of the map."""
        modes = self.destriper.unmeasured if self.settings.drop_if_polarised else None
        return self.settings.drop_unmeasured or bool(modes and modes.polarised)

    def sky_map(self) -> Solved:
        """The map of the scans' own TOD, in double precision. It can be called only once."""
        space, settings, data = self.space_of(self.settings.method), self.settings, self._data
        info: dict[str, Any] = {"method": settings.method, "iterations": 0, "residual": 0.0}
        info["converged"], fit = True, None
        offsets: list[Offsets] = []
        if self.solves:
            (fit,) = self._destripe([data])
            info |= {"iterations": len(fit.history) - 1, "residual": float(fit.history[-1])}
            info["baseline_s"] = self.baseline_s if self.baseline_s[1:] else self.baseline_s[0]
            info |= self._weakest_modes(fit.kept[..., 0]) if settings.report_levels else {}
            values, offsets = self._levelled(fit, data)
        else:
            values = self._binned_map(data.on_pixels, settings.method)
            info |= {} if space is self.space else {"weight_in_pairs": self._weight_in_pairs()}
        values[~space.solved] = np.nan
        if self.solves and (modes := self.destriper.unmeasured):
            info["unmeasured_modes"] = count = modes.patterns.shape[2]
            if settings.drop_if_polarised:
                info["drop_unmeasured"] = self.drops_unmeasured
            _warn_of_unmeasured(count, self.drops_unmeasured, self.comm)
        about = space.hits, space.weight, info, offsets, self.unmeasured
        sky = SkyMap(space.nside, settings.stokes, space.pixels, values, *about)
        sky = without_intensity(sky) if settings.marginalise_i else sky
        return Solved(sky, None, lambda number: None) if fit is None else self._solved(sky, fit)

    def _weight_in_pairs(self) -> float:
        """The share of the weight in Q and U that the filters use."""
        own = [
            space.weight[:, 1:, 1:].trace(0, 1, 2).sum() for space in (self._filtered, self.space)
        ]
        share = float(np.divide(*self.comm.sum(np.array(own))))
        if share < _NOTABLE_SHARE and self.comm.rank == 0:
            log.info(
                f"Q and U come from pair differences, which hold {share:.0%} of their weight: "
                "through a filter, the rest would leak I into them"
            )
        return share

    def _solved(self, sky: SkyMap, fit: _Fit) -> Solved:
        shared, operators = self.space.shared, self.destriper.scans
        on_hit = shared.from_owners(fit.whole)
        templates = {
            scan.name: _templates(scan, one.template_amplitudes(own)[:, 0])
            for scan, one, own in zip(self.scans, operators, fit.own, strict=True)
        }
        scans, rows, tods = self.scans, self._rows, self._data.scans

        def residual_baselines(k: int) -> tuple[np.ndarray, int]:
            data = tods[k][0].baselines[..., None]
            left, _ = operators[k].to_baselines(on_hit[rows[k][0]], fit.own[k], data)
            return -(scans[k].subsets[0].to_microkelvin @ left[..., 0]), scans[k].baseline_samples

        model = FittedSky(self.settings.stokes, shared.hit, on_hit[..., 0], templates)
        return Solved(sky, model, residual_baselines)

    @cached_property
    def _levels(self) -> FreeLevels | None:
        free = self.settings.stokes[0] == "I" and not self.settings.pins_levels
        return FreeLevels(self.scans, self.space) if free else None

    def _weakest_modes(self, values: np.ndarray) -> dict[str, Any]:
        """The map's record of its worst-measured modes.

        These are the zero levels of I, and the mean Q and U, which only sky rotation measures.
        """
        found: dict[str, Any] = {}
        hits = self._unmasked.hits * self.space.solved
        total = sum(self.comm.gather(hits.sum()))
        if "Q" in self.settings.stokes and total:
            mean = self.comm.sum(hits @ values[:, -2:]) / total
            # A noisy mean lies mostly along its worst-measured direction in the (Q, U) plane, so
            # find the error along the mean itself.
            along = np.zeros(self.space.stokes)
            along[-2:] = mean / np.linalg.norm(mean) if mean.any() else (1, 0)
            error = self.destriper.variance(np.outer(hits, along / total)) ** 0.5
            found["mean_polarisation"] = dict(zip(("Q_uK", "U_uK"), mean.tolist(), strict=True))
            found["mean_polarisation"]["error_uK"] = error if error < np.inf else None
        if self._levels and not self.settings.marginalise_i:
            found = {"free_levels": self._levels.record()} | found
        return found

    def _binned_map(self, on_pixels: list[np.ndarray], method: str) -> np.ndarray:
        """The naive map (eq. 9), or for filtered TOD the filtered map (eq. 25)."""
        weighted = self.space.shared.to_owners(on_pixels.pop())
        return self.space_of(method).binned_map(weighted[..., None])[..., 0]

    def intensities(self, realisations: list[BinnedData] | None = None) -> list[np.ndarray]:
        """Destripe the realisations, or the scans' own TOD. Return the `IntensityTOD` skies."""
        skies = [fit.whole[..., 0].copy() for fit in self._destripe(realisations or [self._data])]
        for sky in skies:
            sky[self.space.solved, 1:] = 0
        return [self.space.shared.from_owners(sky) for sky in skies]

    def _destripe(self, realisations: list[BinnedData]) -> Iterator[_Fit]:
        """Solve for up to `BATCH` realisations at once."""
        settings, count, destriper = self.settings, len(realisations), self.destriper
        padded = realisations + realisations[:1] * (BATCH - count if count > 1 else 0)

        def stacked(name: str) -> Callable[[int], np.ndarray]:
            return lambda k: np.stack([getattr(one.scans[k][0], name) for one in padded], axis=-1)

        def binned() -> np.ndarray:
            on_pixels = np.stack([one.on_pixels[0] for one in padded], axis=-1)
            for one in () if self._masked else realisations:
                one.on_pixels.clear()
            return self.space.shared.to_owners(on_pixels)

        solution = destriper.solve(binned(), stacked("baselines"), stacked("templates"))
        solved = []
        if settings.keep_offsets or self._masked:
            on_hit = self.space.shared.from_owners(solution.sky)
            for k, (scan, own) in enumerate(zip(destriper.scans, solution.own, strict=True)):
                left, _ = scan.to_baselines(on_hit[self._rows[k][0]], own, stacked("baselines")(k))
                solved.append((-scan.fit_offsets(left), scan.template_amplitudes(own)))
        modes = destriper.unmeasured if self.drops_unmeasured else None
        for k, sums in enumerate(realisations):
            amplitudes = [(offsets[..., k], templates[:, k]) for offsets, templates in solved]
            lane, steps = np.s_[..., k : k + 1], solution.convergence.iterations[k]
            whole = self._rebinned(sums, amplitudes) if self._masked else solution.sky[lane]
            history = solution.convergence.history[: steps + 1, k]
            kept = modes.remove(whole) if modes else whole
            yield _Fit(whole, kept, [x[lane] for x in solution.own], amplitudes, history)

    def _levelled(self, fit: _Fit, sums: BinnedData) -> tuple[np.ndarray, list[Offsets]]:
        """A copy of the map with the zero levels of I fixed, and the offsets if they are kept."""
        values, shifts = fit.kept[..., 0].copy(), [np.zeros(1)] * len(self.scans)
        if levels := self._levels:
            # The detectors' free levels leave the I monopole arbitrary, so move it to the offsets.
            means = levels.means(values[:, 0])
            values[:, 0] -= means[levels.part]
            shifts = [means[parts] for parts in levels.of_detectors]
        if not self.settings.keep_offsets:
            return values, []
        parts = zip(self.scans, sums.scans, fit.amplitudes, shifts, strict=True)
        return values, [_offsets(*part) for part in parts]

    def _rebinned(self, sums: BinnedData, amplitudes: list[_Amplitudes]) -> np.ndarray:
        """Eq. 19, `(Pᵀ C_W⁻¹ P)⁻¹ Pᵀ C_W⁻¹ (d - F a)`, with the masked samples included."""
        cleaned = np.add(*sums.on_pixels)[..., None]
        for k, (scan, (offsets, templates)) in enumerate(zip(self.scans, amplitudes, strict=True)):
            offsets_uK = _offsets(scan, sums.scans[k], (offsets, templates), np.zeros(1)).values
            for subset, tod, rows in zip(scan.subsets, sums.scans[k], self._rows[k], strict=True):
                own, live = np.zeros(offsets.shape, offsets.dtype), subset.pointing.members
                if len(live):
                    stripes = (offsets_uK - tod.level[:, None])[live]
                    to_uK = subset.to_microkelvin[live][:, live].tocsc()
                    own[live] = sparse.linalg.splu(to_uK).solve(stripes)
                binned = subset.pointing.to_sky(own[..., None])
                for entries in subset.with_templates:
                    entries.multiply(to_sky=(templates[:, None].copy(), binned))
                add_rows(-binned, rows, cleaned)
        return self.space.binned_map(self.space.shared.to_owners(cleaned))


def map_scans(
    scans: Sequence[ScanLoader | tuple[ScanLayout, TOD]], settings: MapSettings, comm: Comm = ALONE
) -> SkyMap:
    """Map the scans, each given as (layout, TOD) or as a loader. Every rank gets the whole map."""
    return solve_scans(scans, settings, comm).sky.gathered(comm)


def solve_scans(
    scans: Sequence[ScanLoader | tuple[ScanLayout, TOD]], settings: MapSettings, comm: Comm = ALONE
) -> Solved:
    """Map the scans, with one scan's samples in memory for each thread. Ranks keep their share."""
    start, loading = time.perf_counter(), [0.0]

    def read(chosen: MapSettings, sky: tuple[np.ndarray, ...] = ()) -> MapMaker:
        def reduced(scan: ScanLoader | tuple[ScanLayout, TOD]) -> ReducedScan:
            before = time.perf_counter()
            layout, tod = scan() if callable(scan) else scan
            loading.append(time.perf_counter() - before)
            return ScanCompressor(layout, chosen).reduced(
                IntensityTOD(layout, *sky) if sky else tod
            )

        return MapMaker(each(reduced, track(scans, "reading scans"), threads), chosen, comm)

    # Ranks that share a scan call MPI while they compress it, which only the main thread may do.
    threads = max(1, min(settings.threads, len(scans))) if comm.size == 1 else 1
    maker = read(settings)
    solved = maker.sky_map()
    if maker.leaks:
        if comm.rank == 0:
            log.info(
                "too few detectors are paired, so destriping I to subtract its leak into Q and U"
            )
        solved.sky.info["leak_subtracted"] = True
        (intensity,) = read(settings.for_intensity()).intensities()
        leak = read(settings, (maker.space.shared.hit, intensity)).sky_map().sky
        solved.sky.values[:, -2:] -= leak.values[:, -2:]
    solved.sky.info["seconds"] = {"solve": time.perf_counter() - start - sum(loading) / threads}
    return solved


def _add_scan(reduced: ReducedScan, method: str, totals: PixelTotals) -> None:
    plain, filtered = (reduced.scan.binned_pixels(which) for which in (False, True))
    for k, own in enumerate(reduced.coverages):
        totals.add(plain[k], {(name, k): sums for name, sums in own._asdict().items()})
    for k, own in enumerate(reduced.filtered):
        totals.add(filtered[k], {(name, _FILTERED): sums for name, sums in own._asdict().items()})
    for k, tod in enumerate(reduced.binned.get(method, [])):
        totals.add((filtered if method in FILTERS else plain)[k], {("binned", k): tod.binned})


def _offsets(
    scan: CompressedScan, tods: list[BinnedTOD], amplitudes: _Amplitudes, monopole: np.ndarray
) -> Offsets:
    """A scan's offsets in uK, plus its raw levels and the `monopole` taken out of the map."""
    (offsets, templates), level = amplitudes, tods[0].level + monopole * scan.intensity
    values = scan.subsets[0].to_microkelvin @ offsets + level[:, None]
    solved = _templates(scan, templates)
    return Offsets(scan.name, scan.detectors, scan.baseline_samples, values, solved)


def _templates(scan: CompressedScan, amplitudes: np.ndarray) -> tuple[SolvedTemplate, ...]:
    operators = scan.operators.templates if scan.operators else None
    return operators.matrix.solved(amplitudes) if operators else ()


def _warn_of_unmeasured(count: int, dropped: bool, comm: Comm) -> None:
    if count and comm.rank == 0:
        fate = "taken out of the map" if dropped else "left in the map, with large errors"
        log.warning(
            f"the templates can mimic {count} smooth sky modes, which keep less than "
            f"{LEAST_WEIGHT:.0%} of their weight: they are {fate}"
        )


def _baselines_used(
    scans: Sequence[CompressedScan], settings: MapSettings, comm: Comm
) -> list[float]:
    """The distinct baseline lengths in seconds. Warns if they differ from the one asked for."""
    own = {scan.baseline_samples / scan.sample_rate_hz for scan in scans}
    used = sorted(set().union(*comm.gather(own)))
    asked = settings.baseline_s if settings.method == "destripe" else None
    if asked is not None and not np.allclose(used, asked, rtol=1e-6) and comm.rank == 0:
        span = f"{used[0]:.6g}" + (f" to {used[-1]:.6g}" if len(used) > 1 else "")
        log.warning(
            f"the baseline of {asked:g} s is rounded to {span} s: "
            "a baseline must be a whole number of samples, and no longer than its scan"
        )
    return used

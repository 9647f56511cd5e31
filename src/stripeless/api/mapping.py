"""Scans to a map, or to the noise covariance of that map."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import stripeless
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import ALONE
from stripeless._runtime.progress import log
from stripeless.api.noise import ScanNoise, noise_for_map
from stripeless.api.noise_table import Table
from stripeless.api.source_mask import Mask, source_mask
from stripeless.api.survey import Scans, Survey
from stripeless.data.offsets import Offsets
from stripeless.data.scan import TOD, ScanLayout
from stripeless.data.skymap import SkyMap
from stripeless.data.sweeps import Sweeps
from stripeless.io.open import FilePath
from stripeless.io.reader import ScanReader
from stripeless.io.selection import require_matches
from stripeless.mapmaking.covariance import PixelCovariance, check_samples, dense_covariance
from stripeless.mapmaking.filter_bank import FilterBank
from stripeless.mapmaking.filters import FILTERS
from stripeless.mapmaking.mapmaker import map_scans
from stripeless.mapmaking.settings import SOLVED_METHODS, MapSettings, check_method
from stripeless.mapmaking.templates import against_ground
from stripeless.preprocess.noise_fit import rows_of
from stripeless.preprocess.splits import Half


def make_map(
    scans: Scans,
    nside: int = 512,
    *,
    stokes: str | None = None,
    method: str = "destripe",
    baseline_s: float | None = None,
    prior: str | None = None,
    templates: Sequence[str] = (),
    drop_unmeasured: bool | None = None,
    half: str | None = None,
    mask: Mask | None = None,
    mask_column: str | None = None,
    mask_coord: str | None = None,
    noise: Table | FilePath | None = None,
    refit_noise: bool = False,
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    keep_offsets: bool = False,
    threads: int = 1,
    comm: Any = None,
    **choices: Any,
) -> SkyMap:
    """Map some scans, holding the samples of one at a time (one for each thread).

    Args:
        scans: `Scan`s, or the paths of files or folders.
        nside: HEALPix resolution, a power of 2 up to 8192.
        stokes: "QU", "IQU" or "I". By default, what the detectors can see. If they see I, then
            "QU" gives the Q and U of the full solution.
        method: "destripe", "gls" (maximum likelihood), "bin", or the name of a filter.
        baseline_s: The length of an offset. By default 0.1 / f_knee, in each scan.
        prior: On the offsets: "correlated" (the default where a correlation is known),
            "independent" or "none".
        templates: Further terms to solve for together with the offsets: "azimuth",
            "common-mode", "horn-mode", "legendre" or "fourier", each with an optional ":number".
        drop_unmeasured: Take the sky modes that the templates mimic out of the map. The default
            is to do so with "azimuth", since ground pick-up leaks into them. They are in the
            result's `unmeasured` either way.
        half: Map one half of the data for a null test: "scan", "detector" or "direction",
            followed by ":1" or ":2". Or a selection, such as "detectors=*A:1", "band=90:1",
            "time=..+600:1" or "flags=16:1", whose half 2 is all the rest.
        mask: A full-sky RING map, or its file, that is 0 on bright sources. Their samples are
            mapped, but kept out of the offsets and the noise fit.
        mask_column: The column to read, of a mask's file that has several.
        mask_coord: The mask's frame, if it does not state one and is not in the map's.
        noise: A table from `fit_noise`, or its CSV file, in place of the scans' own models.
            Without it, what a scan does not state is fitted.
        refit_noise: Fit the noise even where the scans state it.
        tolerance, max_iterations: Where the solver stops, and where it gives up.
        keep_offsets: Return the offsets too. With MPI, each scan's are on one rank.
        threads: How many to use in this process.
        comm: An mpi4py communicator. Every rank passes all the scans and gets the whole map.
        choices: The keywords of `open_scan`, such as `detectors`, `band`, `time`, `flags` and
            `coord`. They apply to every scan.

    Raises:
        StripelessError: The input is bad, or the solver did not converge.
    """
    start = time.perf_counter()
    check_method(method)
    if keep_offsets and method not in SOLVED_METHODS:
        raise StripelessError(f"the method {method} solves for no offsets: use destripe or gls")
    settings = MapSettings(
        method=method,
        baseline_s=baseline_s,
        prior=prior or "correlated",
        templates=(templates,) if isinstance(templates, str) else tuple(templates),
        tolerance=tolerance,
        max_iterations=max_iterations,
        threads=threads,
        keep_offsets=keep_offsets,
    )
    if drop_unmeasured is None:
        drop_unmeasured = bool(against_ground(settings.templates))
    settings = replace(settings, drop_unmeasured=drop_unmeasured)
    split = None if half is None else Half.parse(half)
    own_noise = noise is None and not refit_noise
    with Survey(scans, nside, comm, choices, own_noise, _sweeps_trial(settings, split)) as survey:
        if split and split.selection:
            require_matches(survey.sources, split.selection)
        on_source, mask_read = source_mask(mask, mask_column, mask_coord, survey)
        settings = replace(settings, **survey.solving_for(stokes), mask=on_source)
        opened = time.perf_counter()
        models, origin = noise_for_map(survey, settings, noise, refit_noise)
        reader = _ScanLoading(survey, models, split)
        seconds = {"read": opened - start, "noise": time.perf_counter() - opened}

        sky = map_scans([partial(reader, scan) for scan in survey.own], settings, survey.comm)

        if split and split.selection and not any(survey.comm.gather(reader.halved)):
            raise StripelessError(f"the half {half} is all of the data: the other half is empty")
        seconds["read"] += sum(reader.seconds) / min(threads, len(survey.own))
        seconds |= sky.info["seconds"] | {"total": time.perf_counter() - start}
        about = {"noise": origin, "mask": mask_read.pop("name", None)}
        about |= {"half": half} if half else {}
        info = sky.info | _description(sky, survey, settings, reader.correlated, about)
        info |= {"mask_read": mask_read} if mask_read else {}
        info["seconds"] = {key: max(survey.comm.gather(value)) for key, value in seconds.items()}
        sky = replace(sky, info=info, offsets=_whole_scans(sky.offsets, survey))
        if survey.comm.rank == 0:
            _warn_of_surprises(sky, settings, survey)
        return sky


def _sweeps_trial(settings: MapSettings, half: Half | None) -> Callable[[ScanLayout], None] | None:
    """Asks a scan for all that the map will want of its sweeps, if it may want anything."""
    filtered, ground = settings.method in FILTERS, against_ground(settings.templates)
    by_direction = half is not None and half.split == "direction"

    def trial(layout: ScanLayout) -> None:
        if filtered:
            FilterBank(layout, [settings.method])
        if ground:
            Sweeps(layout).bins_across(1)
        if by_direction:
            Sweeps(layout).direction()

    return trial if filtered or ground or by_direction else None


class _ScanLoading:
    """Loads a scan with the noise model that was chosen for it, and keeps count."""

    def __init__(
        self, survey: Survey, models: dict[ScanReader, ScanNoise], half: Half | None
    ) -> None:
        self._survey, self._models, self._half = survey, models, half
        self.seconds: list[float] = []
        self.correlated = self.halved = False

    def __call__(self, source: ScanReader) -> tuple[ScanLayout, TOD]:
        start = time.perf_counter()
        layout, signal = self._survey.loader(source)()
        if source in self._models:
            layout = self._models[source].applied(layout, source.rows(layout.team))
        if self._half:
            outside = self._half.outside(layout, source, self._survey.keys[source])
            if np.any(outside if layout.flags is None else outside & ~layout.flags):
                self.halved = True
            layout = layout.flagged(outside)
        if layout.noise.correlation is not None and layout.noise.correlation.modes.any():
            self.correlated = True
        self.seconds.append(time.perf_counter() - start)
        return layout, signal


def _description(
    sky: SkyMap, survey: Survey, settings: MapSettings, correlated: bool, about: dict[str, Any]
) -> dict[str, Any]:
    """What made the map, with the choices that were left to the data filled in."""
    used: dict[str, Any] = {"nside": sky.nside, "stokes": sky.stokes, "method": settings.method}
    if settings.method in SOLVED_METHODS:
        idle = settings.prior == "correlated" and not any(survey.comm.gather(correlated))
        used |= {
            "baseline_s": sky.info["baseline_s"],
            "prior": "independent" if idle else settings.prior,
            "templates": list(settings.templates),
            "drop_unmeasured": settings.drop_unmeasured,
            "tolerance": settings.tolerance,
            "max_iterations": settings.max_iterations,
        }
    return {
        "coord": survey.sources[0].coord,
        "settings": used | about,
        **survey.record(),
        "ranks": survey.comm.size,
        "threads": settings.threads,
        "version": stripeless.__version__,
    }


def _warn_of_surprises(sky: SkyMap, settings: MapSettings, survey: Survey) -> None:
    own = {
        s.record["coord"] if s.record.get("demod_frame") == "sky" else None for s in survey.sources
    }
    if settings.method in SOLVED_METHODS and len(own) == 1 and own.isdisjoint({None, sky.coord}):
        log.warning(
            f"a Q and U that are uniform in frame {own.pop()} look like these streams' own levels, "
            "and in a rotated map noise fills that pattern: fit it out, or map without --coord"
        )
    if settings.mask is not None and settings.mask(sky.pixels).mean() > 0.5:
        log.warning("the mask covers most of the map: it should be 0 on sources, and 1 elsewhere")
    unsolved = np.count_nonzero(~sky.solved)
    if 2 * unsolved > len(sky.pixels):
        log.warning(
            f"{unsolved:,} of {len(sky.pixels):,} hit pixels are seen at too few angles to solve "
            f"for {sky.stokes}: try a lower nside{', or I alone' * (sky.stokes == 'IQU')}"
        )


def _whole_scans(parts: list[Offsets], survey: Survey) -> list[Offsets]:
    """Join the offsets of a scan that several ranks share, on the first of them."""
    if survey.team.size == 1 or not parts:
        return parts
    (source,), shares = survey.own, survey.team.gather(parts[0])
    if survey.team.rank > 0:
        return []
    rows = rows_of(source.detectors.name, [name for share in shares for name in share.detectors])
    values = np.concatenate([share.values for share in shares])[rows]
    templates = tuple(
        replace(same[0], values=np.concatenate([template.values for template in same])[rows])
        for same in zip(*(share.templates for share in shares), strict=True)
    )
    return [replace(parts[0], detectors=source.detectors.name, values=values, templates=templates)]


def pixel_covariance(
    scans: Scans,
    nside: int,
    *,
    stokes: str | None = None,
    method: str = "destripe",
    baseline_s: float | None = None,
    prior: str | None = None,
    noise: Table | FilePath | None = None,
    unmodelled: str = "exact",
    drift_scans: float = 16,
    **choices: Any,
) -> PixelCovariance:
    """The dense noise covariance of the map that `make_map` makes from the same arguments.

    Args:
        unmodelled: What a destriped map's covariance does about the 1/f noise within a baseline:
            nothing ("none"), the correction of Sutton et al. ("paper"), or "exact".
        drift_scans: The period of the slowest drift, in lengths of the scan.
        choices: The keywords of `open_scan`.

    Raises:
        StripelessError: The input is bad, or too large.
    """
    settings = MapSettings(method, baseline_s=baseline_s, prior=prior or "correlated")
    with Survey(
        scans, nside, ALONE, choices, noise is None, _sweeps_trial(settings, None)
    ) as survey:
        check_samples(sum(len(source.detectors) * source.samples for source in survey.sources))
        settings = replace(settings, **survey.solving_for(stokes))
        # Plain binning needs no 1/f model for its map, but does for its covariance.
        models, _ = noise_for_map(survey, MapSettings(stokes=settings.stokes), noise, False)
        load = _ScanLoading(survey, models, None)
        layouts = [load(source)[0] for source in survey.own]
    return dense_covariance(layouts, settings, unmodelled, drift_scans)

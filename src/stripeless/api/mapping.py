"""Scans to a map, or to the noise covariance of that map."""

import time
from collections.abc import Sequence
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
from stripeless.api.survey import FilePath, Mask, Scans, Survey, name_of, source_mask
from stripeless.data.offsets import Offsets
from stripeless.data.scan import TOD, ScanLayout
from stripeless.data.skymap import SkyMap
from stripeless.io.reader import ScanReader
from stripeless.mapmaking.covariance import PixelCovariance, check_samples, dense_covariance
from stripeless.mapmaking.mapmaker import map_scans
from stripeless.mapmaking.settings import SOLVED_METHODS, MapSettings, check_method
from stripeless.mapmaking.templates import against_ground
from stripeless.preprocess.noise_fit import rows_of
from stripeless.preprocess.splits import keep_half, parse_half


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
    noise: Table | FilePath | None = None,
    refit_noise: bool = False,
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    keep_offsets: bool = False,
    threads: int = 1,
    comm: Any = None,
) -> SkyMap:
    """Map some scans, holding the samples of one at a time (one for each thread).

    Args:
        scans: `Scan`s, or the paths of files.
        nside: HEALPix resolution, a power of 2 up to 8192.
        stokes: "QU", "IQU" or "I". By default, what the detectors can see.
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
            followed by ":1" or ":2".
        mask: A full-sky RING map, or its file, that is 0 on bright sources. Their samples are
            mapped, but kept out of the offsets and the noise fit.
        noise: A table from `fit_noise`, or its CSV file, in place of the scans' own models.
            Without it, what a scan does not state is fitted.
        refit_noise: Fit the noise even where the scans state it.
        tolerance, max_iterations: Where the solver stops, and where it gives up.
        keep_offsets: Return the offsets too. With MPI, each scan's are on one rank.
        threads: How many to use in this process.
        comm: An mpi4py communicator. Every rank passes all the scans and gets the whole map.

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
    split = None if half is None else parse_half(half)
    with Survey(scans, nside, comm) as survey:
        settings = replace(settings, stokes=survey.stokes(stokes), mask=source_mask(mask, survey))
        opened = time.perf_counter()
        models, origin = noise_for_map(survey, settings, noise, refit_noise)
        reader = _ScanLoading(survey, models, split)
        seconds = {"read": opened - start, "noise": time.perf_counter() - opened}

        sky = map_scans([partial(reader, scan) for scan in survey.own], settings, survey.comm)

        seconds["read"] += sum(reader.seconds) / min(threads, len(survey.own))
        seconds |= sky.info["seconds"] | {"total": time.perf_counter() - start}
        about = {"noise": origin, "mask": None if mask is None else name_of(mask)}
        about |= {"half": half} if half else {}
        info = sky.info | _description(sky, survey, settings, reader.correlated, about)
        info["seconds"] = {key: max(survey.comm.gather(value)) for key, value in seconds.items()}
        if survey.comm.rank == 0:
            _warn_of_surprises(sky, settings)
        return replace(sky, info=info, offsets=_whole_scans(sky.offsets, survey))


class _ScanLoading:
    """Loads a scan with the noise model that was chosen for it, and keeps count."""

    def __init__(
        self, survey: Survey, models: dict[ScanReader, ScanNoise], half: tuple[str, int] | None
    ) -> None:
        self._survey, self._models, self._half = survey, models, half
        self.seconds: list[float] = []
        self.correlated = False

    def __call__(self, source: ScanReader) -> tuple[ScanLayout, TOD]:
        start = time.perf_counter()
        layout, signal = self._survey.loader(source)()
        if source in self._models:
            layout = self._models[source].applied(layout, source.rows(layout.team))
        if self._half:
            layout = keep_half(layout, self._survey.keys[source], *self._half)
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
        "scans": [source.name for source in survey.sources],
        "ranks": survey.comm.size,
        "threads": settings.threads,
        "version": stripeless.__version__,
    }


def _warn_of_surprises(sky: SkyMap, settings: MapSettings) -> None:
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
) -> PixelCovariance:
    """The dense noise covariance of the map that `make_map` makes from the same arguments.

    Args:
        unmodelled: What a destriped map's covariance does about the 1/f noise within a baseline:
            nothing ("none"), the correction of Sutton et al. ("paper"), or "exact".
        drift_scans: The period of the slowest drift, in lengths of the scan.

    Raises:
        StripelessError: The input is bad, or too large.
    """
    survey = Survey(scans, nside, ALONE)
    check_samples(sum(len(source.detectors) * source.samples for source in survey.sources))
    settings = MapSettings(method, survey.stokes(stokes), baseline_s, prior or "correlated")
    # Plain binning needs no 1/f model for its map, but does for its covariance.
    models, _ = noise_for_map(survey, MapSettings(stokes=settings.stokes), noise, False)
    load = _ScanLoading(survey, models, None)
    layouts = [load(source)[0] for source in survey.own]
    return dense_covariance(layouts, settings, unmodelled, drift_scans)

"""Scans to a map, or to the noise covariance of that map."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import ALONE
from stripeless.api.auto import treat_until_clean
from stripeless.api.checked_map import MapAttempts, ScanLoading
from stripeless.api.map_record import describe, say_what_was_found
from stripeless.api.noise import noise_for_map
from stripeless.api.source_mask import Mask, source_mask
from stripeless.api.survey import Scans, Survey
from stripeless.api.treatment import Lines, TimeConstants, Treated, remedies_of
from stripeless.data.offsets import Offsets
from stripeless.data.remedies import DEFAULT_SHAPE, USUAL_DRIFT_S, FilterShape, Remedies
from stripeless.data.scan import ScanLayout
from stripeless.data.skymap import SkyMap
from stripeless.data.sweeps import Sweeps
from stripeless.io.noise_table import Table
from stripeless.io.open import FilePath
from stripeless.io.selection import require_matches
from stripeless.mapmaking.covariance import PixelCovariance, check_samples, dense_covariance
from stripeless.mapmaking.filter_bank import FilterBank
from stripeless.mapmaking.filters import FILTERS, check_shape
from stripeless.mapmaking.settings import SOLVED_METHODS, MapSettings, check_method
from stripeless.mapmaking.templates import against_ground
from stripeless.preprocess.findings import Treatment
from stripeless.preprocess.noise_estimation import check_spectrum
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
    spectrum: str = "auto",
    auto: bool = False,
    strict: bool = False,
    check: bool = True,
    hwpss: int = 0,
    hwpss_drift_s: float = USUAL_DRIFT_S,
    lines: Lines = (),
    glitches: bool = False,
    jumps: bool = False,
    time_constant_s: TimeConstants = 0.0,
    mask_sources: bool = False,
    polynomial_order: int = DEFAULT_SHAPE.polynomial_order,
    azimuth_bin_deg: float = DEFAULT_SHAPE.azimuth_bin_deg,
    notch_width_hz: float = DEFAULT_SHAPE.notch_width_hz,
    tolerance: float = 1e-6,
    max_iterations: int = MapSettings.max_iterations,
    keep_offsets: bool = False,
    keep_spectra: bool = False,
    threads: int = 1,
    comm: Any = None,
    gather: bool = True,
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
        templates: Further terms to solve for together with the offsets: "ground",
            "horn-ground", "azimuth", "common-mode", "horn-mode", "legendre" or "fourier", each with
            an optional ":number".
        drop_unmeasured: Take the sky modes that the templates mimic out of the map. The default
            is to do so with "ground" and "azimuth", where noise and pick-up fill them. They are in
            the result's `unmeasured` either way.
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
        spectrum: The form of fitted noise: "power-law", "binned", or "auto", which is binned only
            where a power law does not fit.
        auto: Apply the remedies that the data check calls for. `info["auto"]` records them.
        strict: Fail if the check has findings. They are otherwise warnings, and `info["findings"]`.
        check: Whether to compare the data with their noise model.
        hwpss: Remove this many harmonics of the half-wave plate's angle. True means 8.
        hwpss_drift_s: The time over which their amplitudes may change.
        lines: Remove these lines: frequencies in Hz, (low, high) bands within which they drift, and
            "auto" for any that the check finds.
        glitches, jumps: Find and flag glitches; find and mend jumps.
        time_constant_s: Deconvolve this time constant: a number, a mapping from detectors' names,
            or a table's file with the columns `detector` and `tau_s`.
        mask_sources: Add the bright sources of a first map to `mask`.
        polynomial_order, azimuth_bin_deg, notch_width_hz: The shapes of those filters.
        tolerance, max_iterations: Where the solver stops, and where it gives up.
        keep_offsets: Return the offsets too. With MPI, each scan's are on one rank.
        keep_spectra: Measure every detector's spectrum, for `write_quality_report`.
        threads: How many to use in this process.
        comm: An mpi4py communicator. Every rank passes all the scans and gets the whole map.
        gather: False gives each rank its own share of the pixels instead, for a map that is too
            large for one. `write_map` takes the shares, with the same `comm`.
        choices: The keywords of `open_scan`, such as `detectors`, `band`, `time`, `flags` and
            `coord`. They apply to every scan.

    Raises:
        StripelessError: The input is bad, the solver did not converge, or `strict` met a finding.
    """
    start = time.perf_counter()
    check_method(method)
    if keep_offsets and method not in SOLVED_METHODS:
        raise StripelessError(f"the method {method} solves for no offsets: use destripe or gls")
    check_spectrum(spectrum)
    remedies, find_lines = remedies_of(
        hwpss, hwpss_drift_s, lines, glitches, jumps, time_constant_s, mask_sources
    )
    if remedies.hwpss_drift_s != USUAL_DRIFT_S and not (remedies.hwpss or auto):
        raise StripelessError("--hwpss-drift needs --hwpss, the number of harmonics to remove")
    if not check and (auto or strict or find_lines or keep_spectra):
        raise StripelessError("--auto, --strict, --lines auto and --report all need the data check")
    settings = MapSettings(
        method=method,
        baseline_s=baseline_s,
        prior=prior or "correlated",
        filter_shape=FilterShape(polynomial_order, azimuth_bin_deg, notch_width_hz),
        templates=(templates,) if isinstance(templates, str) else tuple(templates),
        tolerance=tolerance,
        max_iterations=max_iterations,
        threads=threads,
        keep_offsets=keep_offsets,
        report_levels=check,
    )
    check_shape(settings.filter_shape, [method])
    asked = Treatment(remedies, settings.templates, refit_noise, spectrum, max_iterations)
    split = None if half is None else Half.parse(half)
    own_noise = noise is None and not refit_noise
    with Survey(scans, nside, comm, choices, own_noise, _sweeps_trial(settings, split)) as survey:
        if split and split.selection:
            require_matches(survey.sources, split.selection)
        on_source, mask_read = source_mask(mask, mask_column, mask_coord, survey)
        settings = replace(settings, **survey.solving_for(stokes), mask=on_source)
        attempts = MapAttempts(survey, settings, drop_unmeasured, noise, split, check, keep_spectra)
        attempts.seconds["read"] += time.perf_counter() - start

        result = treat_until_clean(attempts, asked, auto, find_lines)

        about = {"mask": mask_read.pop("name", None)} | ({"half": half} if half else {})
        info = result.made.sky.info | describe(result, about)
        info |= {"mask_read": mask_read} if mask_read else {}
        seconds = attempts.seconds | {"total": time.perf_counter() - start}
        info["seconds"] = {key: max(survey.comm.gather(value)) for key, value in seconds.items()}
        offsets = _whole_scans(result.made.sky.offsets, survey)
        sky = replace(result.made.sky, info=info, offsets=offsets)
        say_what_was_found(sky, result.made, strict)
        return sky.gathered(survey.comm) if gather else sky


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
        treated = Treated(survey, Remedies(), settings)
        models, _ = noise_for_map(treated, MapSettings(stokes=settings.stokes), noise)
        loading = ScanLoading(treated, models, None)
        layouts = [loading.load(key)[0] for key in loading.keys]
    return dense_covariance(layouts, settings, unmodelled, drift_scans)

"""A finished map's record (`SkyMap.info` and MAP.json), and the messages logged about it."""

from collections import Counter
from typing import Any

import numpy as np

import stripeless
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import listed, report
from stripeless._runtime.progress import log
from stripeless.api.auto import Result
from stripeless.api.checked_map import CheckedMap
from stripeless.data.quality import Cut
from stripeless.data.remedies import Remedies, notch_hz
from stripeless.data.skymap import SkyMap, describe_mean_polarisation, mean_polarisation_is_noise
from stripeless.io.inherited import inherited_losses
from stripeless.io.selection import distinct_bands, frequency_ghz
from stripeless.mapmaking.filters import FILTERS
from stripeless.mapmaking.settings import SOLVED_METHODS
from stripeless.preprocess.findings import notes_of
from stripeless.preprocess.splits import Half

_MOST_MASKED = 0.9  # of the hit pixels. A mask that covers more is likely to be inverted


def describe(result: Result, about: dict[str, Any]) -> dict[str, Any]:
    """The record of how the map was made, with the values that were chosen from the data.

    `about` holds further entries for its `settings`.
    """
    made = result.made
    sky, settings, survey = made.sky, made.settings, made.treated.survey
    used: dict[str, Any] = {"nside": sky.nside, "stokes": sky.stokes, "method": settings.method}
    if settings.method in SOLVED_METHODS:
        uncorrelated = settings.prior == "correlated" and not made.correlated
        used |= {
            "baseline_s": sky.info["baseline_s"],
            "prior": "independent" if uncorrelated else settings.prior,
            "templates": list(settings.templates),
            "drop_unmeasured": settings.drop_unmeasured,
            "tolerance": settings.tolerance,
            "max_iterations": settings.max_iterations,
        }
    if settings.method in FILTERS:
        used |= vars(settings.filter_shape)
    used |= {"noise": made.noise_origin, "spectrum": "binned" if made.binned_noise else "power-law"}
    remedies = made.treated.remedies
    used |= vars(remedies) | {"lines": [list(band) for band in remedies.lines]}
    if result.treatment.refit_noise:
        survey.ignore_stated_noise()
    bands = survey.bands(Half.parse(about["half"]) if "half" in about else None)
    earlier = (loss for source in survey.sources for loss in inherited_losses(source))
    return {
        "coord": survey.sources[0].coord,
        "bands": distinct_bands(bands),
        "frequency_ghz": frequency_ghz(bands),
        "settings": used | about,
        "findings": result.findings,
        **({"auto": result.auto} if result.auto else {}),
        "cuts": _count(sky.quality.cuts) | {"source_pixels": len(made.treated.masked_pixels)},
        "sky_lost": [*dict.fromkeys([*earlier, *sky_lost(remedies)])],
        **survey.record(),
        "ranks": survey.comm.size,
        "threads": settings.threads,
        "version": stripeless.__version__,
    }


def _count(cuts: list[Cut]) -> dict[str, int]:
    causes = Counter(cut.cause for cut in cuts)
    counts = {cause: causes[cause] for cause in ("dead", "stuck", "glitch", "jump")}
    return counts | {"samples": sum(cut.stop - cut.start for cut in cuts)}


def sky_lost(remedies: Remedies) -> list[str]:
    """A sentence on each remedy that removes sky signal. Templates give their own warning."""
    lost = []
    if remedies.hwpss >= 4:
        lost.append(
            "removing the fourth harmonic of the HWPSS also removes the mean Q and U that each "
            f"detector sees over about {remedies.hwpss_drift_s:g} s"
        )
    if remedies.lines:
        width_hz = sum(map(notch_hz, remedies.lines))
        lost.append(
            f"removing the lines also takes the sky signal out of about {width_hz:.2g} Hz of each "
            f"detector's bandwidth, starting at {remedies.lines[0][0]:.3g} Hz"
        )
    return lost


def say_what_was_found(sky: SkyMap, made: CheckedMap, strict: bool) -> None:
    """Log the findings and other warnings, or with `strict` raise an error if there are findings.

    Every rank must call it, with its share of the map.
    """
    survey, notes = made.treated.survey, notes_of(sky.info["findings"])
    if strict and notes:
        lines = (f"{note.where}: {note.message}" for note in notes)
        raise StripelessError(f"the data fail the check, and --strict is set. {'. '.join(lines)}")
    mask, comm = made.settings.mask, survey.comm
    masked = 0 if mask is None else np.count_nonzero(mask(sky.pixels))
    counts = comm.sum(np.array([len(sky.pixels), np.count_nonzero(~sky.solved), masked]))
    if counts[2] > _MOST_MASKED * counts[0] and made.settings.method in SOLVED_METHODS:
        raise StripelessError(
            f"the mask is 0 in {counts[2] / counts[0]:.0%} of the map, which leaves too little to "
            "fit the offsets: give a mask that is 0 on the sources and 1 elsewhere, or none"
        )
    mean_is_noise = mean_polarisation_is_noise(sky, comm)
    if comm.rank > 0:
        return
    if "auto" in sky.info:
        flags = sky.info["auto"]["flags"]
        log.info(f"these flags repeat the map: {flags}" if flags else "no remedy was called for")
    for loss in sky.info["sky_lost"]:
        log.info(loss)
    if mean_is_noise:
        why = "only sky rotation separates them from the detectors' own zero levels"
        log.info(f"{describe_mean_polarisation(sky)}: {why}")
    report(notes)
    _warn_of_surprises(sky, *counts)


def _warn_of_surprises(sky: SkyMap, hit: int, unsolved: int, masked: int) -> None:
    """Warn of likely mistakes. `hit`, `unsolved` and `masked` count pixels over all ranks."""
    if 2 * masked > hit:
        log.warning("the mask covers most of the map: it should be 0 on sources, and 1 elsewhere")
    if 2 * unsolved > hit:
        log.warning(
            f"{unsolved:,} of {hit:,} hit pixels are seen at too few angles to solve "
            f"for {sky.stokes}: try a lower nside{', or I alone' * (sky.stokes == 'IQU')}"
        )
    if len(parts := sky.info.get("free_levels", ())) > 1:
        places = (f"({part['lon_deg']:g}, {part['lat_deg']:g})" for part in parts)
        log.warning(
            f"no scan joins the parts of the map near {listed(list(places), 4)} degrees, so "
            "their zero levels in I are unrelated, and each has been given a mean of 0: add scans "
            "that cross from one to another"
        )

"""The input sky of `simulate_like`, on the pixels that the scans cross: given, or drawn."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import report
from stripeless._runtime.progress import log, track
from stripeless.api.map_arrays import partial_map
from stripeless.api.survey import Survey
from stripeless.config import load_config
from stripeless.data.beam import beam_reach
from stripeless.data.scan import ScanLayout
from stripeless.data.skymap import SkyMap
from stripeless.io.choices import parse_frame
from stripeless.io.frames import FRAME_NAMES
from stripeless.io.healpix import PartialMap
from stripeless.io.loading import load_scan
from stripeless.io.maps import read_stokes
from stripeless.io.open import FilePath
from stripeless.io.stokes_columns import STOKES_OF_COLUMNS
from stripeless.simulate.sky import Sky, draw_sky
from stripeless.simulate.theory import camb_spectra

GivenSky = SkyMap | np.ndarray | FilePath

_PIXEL_ARCMIN = 3518  # the side of a pixel at nside 1
_PIXELS_IN_BEAM = 4  # at least this many across the FWHM
_FINEST_NSIDE, _LAST_ELL = 4096, 4000


def resolution(beam_arcmin: float) -> tuple[int, int]:
    """The nside and the maximum multipole at which a drawn sky resolves this beam."""
    if not 0 <= beam_arcmin <= 600:
        raise StripelessError(f"the beam must be from 0 to 600 arcmin, not {beam_arcmin:g}")
    nside = _FINEST_NSIDE
    while _PIXELS_IN_BEAM * _PIXEL_ARCMIN / (nside // 2) <= beam_arcmin:
        nside //= 2
    return nside, beam_reach(beam_arcmin, _LAST_ELL)


def drawn_sky(survey: Survey, cl: np.ndarray | None, beam_arcmin: float | None, draw: Draw) -> Sky:
    """Draw a CMB sky in the survey's frame. The default config supplies what is None."""
    if beam_arcmin is None:
        beam_arcmin = load_config().instrument.beam_fwhm_arcmin
    nside, lmax = resolution(beam_arcmin)
    cl = camb_spectra(load_config().cosmology, lmax).total if cl is None else np.asarray(cl, float)
    if cl.ndim != 2 or len(cl) != 4 or cl.shape[1] < 3:
        raise StripelessError(f"cl must have the rows TT, EE, BB and TE, not the shape {cl.shape}")
    if not np.isfinite(cl).all() or np.any(cl[:3] < 0):
        raise StripelessError("cl must be finite, and its TT, EE and BB must not be negative")
    cl, modes = cl[:, : lmax + 1], "TEB" if "I" in survey.stokes() else "EB"
    pixels = _crossed(survey, survey.sources[0].coord, nside)
    log.info(
        f"drawing the {', '.join(modes)} modes of CMB realisation {draw.realisation} of seed "
        f"{draw.seed}, with a beam of {beam_arcmin:g} arcmin, to l = {cl.shape[1] - 1} at nside "
        f"{nside}"
    )
    return draw_sky(cl, draw, nside, pixels, beam_arcmin, modes)


def read_sky(
    sky: GivenSky,
    nest: bool,
    columns: str | Sequence[str] | None,
    units: str | None,
    pol_convention: str | None,
    coord: str | None,
) -> tuple[PartialMap, str]:
    """The user's map in uK and COSMO, and its name for use in messages."""
    if not isinstance(sky, str | os.PathLike):
        if columns or units or pol_convention:
            raise StripelessError(
                "sky_columns, sky_units and sky_pol_convention are for a file, but the sky is "
                "not one: leave them out"
            )
        return partial_map(sky, "the sky", nest, parse_frame(coord, "sky_coord")), "the sky"
    try:
        found = read_stokes(Path(sky), columns, units, pol_convention, coord)
    except StripelessError as error:
        raise StripelessError(_with_sky_flags(str(error))) from None
    report(note._replace(message=_with_sky_flags(note.message)) for note in found.notes)
    return found, str(sky)


def _with_sky_flags(message: str) -> str:
    """Rename the flags in a message from the map reader, which names those of `stripeless spectra`.

    In `stripeless simulate` they begin with `--sky-`, because `--units` describes the scans.
    """
    return re.sub(r" --(columns|units|pol-convention)\b", r" --sky-\1", message)


def given_sky(survey: Survey, given: PartialMap, name: str) -> tuple[Sky, str]:
    """The user's map on the pixels that the survey crosses, and the map's frame."""
    held, seen = STOKES_OF_COLUMNS[given.values.shape[1]], survey.stokes()
    columns, own = ["IQU".index(stokes) for stokes in held], survey.sources[0].coord
    if not set(held) & set(seen):
        raise StripelessError(f"{name} holds only {held}, but the detectors see only {seen}")
    if absent := [stokes for stokes in seen if stokes not in held]:
        log.info(f"{name} holds no {' or '.join(absent)}: taking that as 0")
    coord = given.coord or own
    if given.coord is None:
        log.info(
            f"{name} states no frame: taking it as {FRAME_NAMES[own]}, like the scans. "
            "If it is not, give --sky-coord"
        )
    elif coord != own:
        log.info(f"{name} is {FRAME_NAMES[coord]}: rotating the pointing to that frame")
    pixels = _crossed(survey, coord, given.nside)
    rows = np.searchsorted(given.pixels, pixels).clip(max=len(given.pixels) - 1)
    values = np.zeros((len(pixels), 3), np.float32)
    values[:, columns] = np.where(
        (given.pixels[rows] == pixels)[:, None], given.values[rows], np.nan
    )
    values[:, [stokes not in seen for stokes in "IQU"]] = 0
    lacking = ~np.isfinite(values).all(axis=1)
    if lacking.any() and (count := _unflagged_on(survey, coord, given.nside, pixels[lacking])):
        raise StripelessError(
            f"{count:,} unflagged samples fall on pixels that {name} lacks, or has as UNSEEN or "
            "NaN: fill those pixels, or flag the samples"
        )
    values[lacking] = 0
    return Sky(given.nside, pixels, values), coord


def _layouts(survey: Survey, coord: str, nside: int, label: str) -> Iterator[ScanLayout]:
    return (load_scan(source.in_frame(coord), nside)[0] for source in track(survey.sources, label))


def _crossed(survey: Survey, coord: str, nside: int) -> np.ndarray:
    """The sorted pixels that any sample points at, flagged or not."""
    pixels = np.zeros(0, np.int64)
    for layout in _layouts(survey, coord, nside, "finding the pixels"):
        pixels = np.unique(np.concatenate([pixels, *map(np.unique, layout.pointing.pixel)]))
    return pixels[pixels >= 0]


def _unflagged_on(survey: Survey, coord: str, nside: int, pixels: np.ndarray) -> int:
    """The number of unflagged detector samples that fall on these pixels."""
    return sum(
        int(np.sum(layout.inside(lambda row: np.isin(row, pixels)) & ~layout.all_flags()))
        for layout in _layouts(survey, coord, nside, "counting samples outside the sky map")
    )

"""The window of the spectra: a tapered disc, the smoothed hits, or a user's mask."""

import dataclasses

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import report
from stripeless._runtime.progress import log
from stripeless.analysis.products import Footprint
from stripeless.config.analysis import WindowShape
from stripeless.io.masks import read_mask, rotated_mask
from stripeless.spectra.hits_window import hits_window
from stripeless.spectra.window import (
    Disc,
    Window,
    cosine_window,
    largest_disc,
    largest_disc_about,
    require_smooth,
)

_PIXEL_DEG = 58.6  # the side of a pixel, times nside
_FEWEST_PIXELS = 4  # along the disc's radius


def window(footprint: Footprint, shape: WindowShape, ra_deg: float | None = None) -> Window:
    """The window that `shape` asks for. A disc is centred on the meridian `ra_deg`, if given."""
    nside, observed = footprint.nside, footprint.pixels[footprint.solved]
    if not len(observed):
        raise StripelessError(
            f"no pixel is seen at enough angles to solve for {footprint.stokes}: lower maps.nside"
        )
    if shape.file is None and shape.form == "hits":
        return hits_window(nside, footprint.pixels, footprint.weight, shape.apodise_deg)
    if shape.file is None:
        # Without the meridian, the disc would slide along the sky's drift to a poorly observed end.
        largest = largest_disc(nside, observed, ra_deg)
        if shape.dec_deg is not None:
            lon_deg = largest.lon_deg if ra_deg is None else ra_deg
            largest = largest_disc_about(nside, observed, lon_deg, shape.dec_deg)
        return _disc_window(nside, largest, shape.radius_deg, shape.flat_fraction)
    chosen = read_window(shape, nside, footprint.coord)
    if unobserved := np.count_nonzero(~np.isin(chosen.pixels, observed)):
        raise StripelessError(
            f"the window in {shape.file} covers {unobserved} pixels that are not observed, or "
            "lie on a masked source: trim it, or leave it out for a window that follows the hits"
        )
    return chosen


def window_within(
    footprint: Footprint, whole: Window | None, shape: WindowShape, ra_deg: float | None
) -> Window:
    """The window of one half of a split: its smoothed hits inside `whole`, or else a disc."""
    if whole is None:
        return window(footprint, WindowShape(flat_fraction=shape.flat_fraction), ra_deg)
    inside = np.isin(footprint.pixels, whole.pixels)
    weight = footprint.weight * inside
    return hits_window(footprint.nside, footprint.pixels, weight, shape.apodise_deg)


def read_window(shape: WindowShape, nside: int, coord: str = "C") -> Window:
    """Read a user's window file, for maps of `nside` in the frame `coord`."""
    path = str(shape.file)
    mask = read_mask(path, shape.column, "spectra.window.column")
    report(mask.notes)
    if mask.nside != nside:
        raise StripelessError(
            f"{path} has nside {mask.nside}, but maps.nside is {nside}: they must be equal"
        )
    if mask.coord not in (None, coord):
        log.info(f"{path}: rotating it from frame {mask.coord} to the maps' frame, {coord}")
        mask = rotated_mask(mask, str(mask.coord), coord)
    chosen = Window.from_mask(nside, mask.pixels, mask.values)
    # Whatever a smoother window leaks is measured on simulated skies, and subtracted.
    remedy = "taper it to zero over ten pixels or more, or leave out spectra.window.file"
    require_smooth(chosen, path, remedy)
    return chosen


def _disc_window(nside: int, disc: Disc, radius_deg: float | None, flat_fraction: float) -> Window:
    log.info(
        "the largest observed disc has radius %.2f deg, about RA %.2f, Dec %.2f",
        *(disc.radius_deg, disc.lon_deg, disc.lat_deg),
    )
    if radius_deg is not None and radius_deg > disc.radius_deg:
        raise StripelessError(
            f"config key spectra.window.radius_deg is {radius_deg:g}, but the largest disc with "
            f"no unobserved pixel has a radius of {disc.radius_deg:.2f} degrees"
        )
    if disc.radius_deg < _FEWEST_PIXELS * _PIXEL_DEG / nside:
        raise StripelessError(
            f"the largest disc with no unobserved pixel has a radius of {disc.radius_deg:.2f} "
            "degrees, too small for a window: take more samples, or lower maps.nside"
        )
    disc = dataclasses.replace(disc, radius_deg=radius_deg or disc.radius_deg)
    return cosine_window(nside, disc, flat_fraction)

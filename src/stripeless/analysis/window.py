"""The window of the spectra: a tapered disc inside the observed patch, or a user's mask."""

import dataclasses

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import report
from stripeless._runtime.progress import log
from stripeless.analysis.products import Footprint
from stripeless.config.analysis import WindowShape
from stripeless.io.masks import read_mask, rotated_mask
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


def window(footprint: Footprint, shape: WindowShape, ra_deg: float) -> Window:
    """A tapered disc centred on the meridian `ra_deg`, or the shape's file."""
    nside, observed = footprint.nside, footprint.pixels[footprint.solved]
    if shape.file is None:
        if shape.dec_deg is None:
            # Left free, the centre slides along the patch's drift to its thinly observed end.
            largest = largest_disc(nside, observed, ra_deg)
        else:
            largest = largest_disc_about(nside, observed, ra_deg, shape.dec_deg)
        return _disc_window(nside, largest, shape.radius_deg, shape.flat_fraction)
    chosen = read_window(shape, nside)
    if unobserved := np.count_nonzero(~np.isin(chosen.pixels, observed)):
        raise StripelessError(
            f"the window in {shape.file} covers {unobserved} pixels that are not observed"
        )
    return chosen


def read_window(shape: WindowShape, nside: int) -> Window:
    """A user's window for simulated maps of `nside`, which are equatorial."""
    path = str(shape.file)
    mask = read_mask(path, shape.column, "spectra.window.column")
    report(mask.notes)
    if mask.nside != nside:
        raise StripelessError(f"{path} has nside {mask.nside}, but maps.nside is {nside}")
    if mask.coord not in (None, "C"):
        log.info(f"{path}: rotating it from frame {mask.coord} to the maps' equatorial one")
        mask = rotated_mask(mask, str(mask.coord), "C")
    chosen = Window.from_mask(nside, mask.pixels, mask.values)
    try:
        require_smooth(chosen)
    except StripelessError:
        raise StripelessError(
            f"{path} has a hard edge, and pure B modes need a smooth window: "
            "taper it over ten pixels or more"
        ) from None
    return chosen


def _disc_window(nside: int, disc: Disc, radius_deg: float | None, flat_fraction: float) -> Window:
    log.info(
        "the largest observed disc has radius %.2f deg, about RA %.2f, Dec %.2f",
        *(disc.radius_deg, disc.lon_deg, disc.lat_deg),
    )
    if radius_deg is not None and radius_deg > disc.radius_deg:
        raise StripelessError(
            f"config key spectra.window.radius_deg is {radius_deg:g}, but the largest disc with "
            f"no unobserved pixel has a radius of {disc.radius_deg:.2f}"
        )
    if disc.radius_deg < _FEWEST_PIXELS * _PIXEL_DEG / nside:
        raise StripelessError(
            f"the largest disc with no unobserved pixel has a radius of {disc.radius_deg:.2f} "
            "degrees, too small for a window: take more samples, or lower maps.nside"
        )
    disc = dataclasses.replace(disc, radius_deg=radius_deg or disc.radius_deg)
    return cosine_window(nside, disc, flat_fraction)

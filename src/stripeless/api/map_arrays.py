"""Maps and masks that a user passes in memory, converted to the form in which files are read."""

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.skymap import SkyMap
from stripeless.io.healpix import PartialMap, nside_of, to_nested, to_ring, without_unseen
from stripeless.io.stokes_columns import STOKES_OF_COLUMNS


def partial_map(
    sky: SkyMap | np.ndarray,
    name: str,
    nest: bool,
    coord: str | None,
    pixels: np.ndarray | None = None,
) -> PartialMap:
    """Convert a `SkyMap`, or a full-sky array or just its sorted NESTED `pixels`.

    `coord` is used if the map states no frame.
    """
    if isinstance(sky, SkyMap):
        return PartialMap(sky.nside, sky.pixels, sky.values, sky.info.get("coord", coord))
    rows = np.ma.atleast_2d(sky)
    if rows.ndim != 2 or len(rows) not in STOKES_OF_COLUMNS:
        raise StripelessError(f"{name} must have shape (1, 2 or 3, pixels), not {np.shape(sky)}")
    nside = nside_of(rows.shape[1], name)
    pixels = np.arange(rows.shape[1]) if pixels is None else pixels
    values = without_unseen(rows[:, pixels if nest else to_ring(nside, pixels)].T)
    return PartialMap(nside, pixels, values, coord)


def partial_mask(mask: np.ndarray, nest: bool) -> PartialMap:
    """Convert a full-sky array of weights, without its zeros."""
    nside, rows = nside_of_mask(mask), np.flatnonzero(mask)
    pixels = rows if nest else to_nested(nside, rows)
    order = np.argsort(pixels)
    return PartialMap(nside, pixels[order], without_unseen(np.ma.asarray(mask)[rows[order]]))


def nside_of_mask(mask: np.ndarray) -> int:
    """The nside of a full-sky mask. An array of any other shape is refused."""
    if np.ndim(mask) != 1:
        raise StripelessError(f"the mask must have shape (pixels,), not {np.shape(mask)}")
    return nside_of(len(mask), "the mask")

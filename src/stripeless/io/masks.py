"""Reading and writing mask files, and rotating a mask to the frame of a map."""

import logging
from pathlib import Path

import ducc0
import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless._runtime.notes import Note, listed
from stripeless._runtime.progress import track
from stripeless.io.choices import parse_frame
from stripeless.io.fits_table import write_table
from stripeless.io.frames import FRAME_NAMES, rotation
from stripeless.io.healpix import PartialMap, healpix_table, to_ring
from stripeless.io.maps import LARGEST_FULL_SKY_NSIDE

_CHUNK = 1 << 18
_COARSE_NSIDE = 32  # the resolution for finding which part of the sky a rotated mask covers


def read_mask(
    path: str | Path, column: str | None = None, how: str = "--mask-column"
) -> PartialMap:
    """One column of a HEALPix file as `values[pixel]`, without its UNSEEN or NaN pixels.

    A file of several columns needs `column`. `how` is the flag or config key that gives it.
    """
    with healpix_table(path, [] if column is None else [column], how) as (table, chosen):
        name = (chosen or table.names)[0]
        if not chosen and len(table.names) > 1:
            raise StripelessError(
                f"{path} has the columns {listed(table.names)}: choose the mask with {how}"
            )
        pixels, values = table.read([name])
    return PartialMap(table.nside, pixels, values[:, 0], table.coord, name, table.notes)


def write_mask(
    path: str | Path, nside: int, pixels: np.ndarray, values: np.ndarray, coord: str
) -> None:
    """Write `values` on NESTED `pixels` as a RING mask, in the frame C, G or E.

    As in a map file, only these pixels are listed above `LARGEST_FULL_SKY_NSIDE`. Up to that nside
    the file covers the whole sky, with zero elsewhere.
    """
    ring, partial = to_ring(nside, pixels), nside > LARGEST_FULL_SKY_NSIDE
    if partial:
        order = np.argsort(ring)
        records = np.empty(len(ring), [("PIXEL", ">i8"), ("WEIGHT", ">f8")])
        records["PIXEL"], records["WEIGHT"] = ring[order], values[order]
    else:
        records = np.zeros(12 * nside**2, [("WEIGHT", ">f8")])
        records["WEIGHT"][ring] = values
    cards = {
        "EXTNAME": "MASK",
        "PIXTYPE": "HEALPIX",
        "ORDERING": "RING",
        "NSIDE": int(nside),
        "INDXSCHM": "EXPLICIT" if partial else "IMPLICIT",
        "OBJECT": "PARTIAL" if partial else "FULLSKY",
        "COORDSYS": parse_frame(coord, "the mask's frame"),
        "CREATOR": "stripeless",
    }
    units = dict.fromkeys(records.dtype.names or ())
    with whole_file(path) as temporary:
        write_table(temporary, records.dtype, units, len(records), cards, [records])


def mask_frame(
    mask: PartialMap, name: str, given: str | None, wanted: str | None, doubtful: bool = False
) -> tuple[str | None, list[Note]]:
    """The frame that a mask is taken to be in, and the messages that tell the user so.

    Args:
        mask: The mask, whose `coord` is the frame in its file, if any.
        name: Its name in messages.
        given: The frame that the user gives for it, if any.
        wanted: The frame of the map. If that is unknown, the result is None: nothing is rotated.
        doubtful: Whether a frame that only one of the two states may well differ in the other.
            It must then be given.
    """
    given = parse_frame(given, "the mask's frame")
    if given and mask.coord and given != mask.coord:
        raise StripelessError(
            f"{name} states the frame {mask.coord}, but --mask-coord gives {given}: leave the flag "
            "out, or correct the header"
        )
    own = mask.coord or given
    if own == wanted:
        return own, []
    if wanted is None:
        if doubtful:
            raise StripelessError(
                f"{name} is in the {FRAME_NAMES[str(own)]} frame, but the map states none: give "
                f"the map's with --input-coord (input_coord), which is {own} if they agree"
            )
        message = f"the map states no frame: taking it as {FRAME_NAMES[str(own)]}, like this mask"
    elif own is None:
        if doubtful:
            raise StripelessError(
                f"{name} states no frame, and the map's is not that of the scans: give the mask's "
                "with --mask-coord (mask_coord, or the config key data.mask_coord)"
            )
        message = f"it states no frame: taking it as {FRAME_NAMES[wanted]}, like the map"
    else:
        message = f"rotating it from {FRAME_NAMES[own]} to {FRAME_NAMES[wanted]}"
    return (own or wanted) if wanted else None, [Note(name, message, message, logging.INFO)]


def rotated_mask(mask: PartialMap, old: str, new: str) -> PartialMap:
    """Rotate a mask from the frame `old` to `new`, at the same nside.

    A binary mask takes the nearest pixel's value, so it stays binary. Any other is interpolated.
    """
    import healpy  # slow to import, and most jobs rotate no mask

    kept = np.nan_to_num(mask.values) != 0
    pixels, values = mask.pixels[kept], mask.values[kept]
    if not len(pixels):
        return mask
    grid, back = ducc0.healpix.Healpix_Base(mask.nside, "NEST"), rotation(new, old)
    targets = _covering(mask.nside, pixels, rotation(old, new))
    hard, found = values.min() == values.max(), []
    for part in track(np.array_split(targets, 1 + len(targets) // _CHUNK), "rotating the mask"):
        places = ducc0.healpix.vec2ang(grid.pix2vec(part) @ back.T)
        around, weights = grid.ang2pix(places)[None], np.ones(1)
        if not hard:
            around, weights = healpy.get_interp_weights(mask.nside, *places.T, nest=True)
        rows = np.searchsorted(pixels, around).clip(max=len(pixels) - 1)
        found.append(np.sum(np.where(pixels[rows] == around, values[rows], 0) * weights, axis=0))
    return PartialMap(mask.nside, targets, np.concatenate(found), new, mask.column)


def _covering(nside: int, pixels: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Sorted NESTED pixels that cover `pixels`, with a margin, after the rotation `matrix`."""
    coarse = ducc0.healpix.Healpix_Base(min(nside, _COARSE_NSIDE), "NEST")
    size = (nside // coarse.nside()) ** 2
    cells = coarse.vec2pix(coarse.pix2vec(np.unique(pixels // size)) @ matrix.T)
    for _ in range(2):
        cells = np.union1d(cells, coarse.neighbors(cells))
        cells = cells[cells >= 0]
    return (size * cells[:, None] + np.arange(size)).ravel()

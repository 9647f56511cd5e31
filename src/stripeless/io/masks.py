"""Masks: which column of a file, in which frame, the same mask in another, and writing one."""

import logging
from pathlib import Path

import ducc0
import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless._runtime.notes import Note, listed
from stripeless._runtime.progress import track
from stripeless.io.choices import parse_frame
from stripeless.io.frames import FRAME_NAMES, rotation
from stripeless.io.healpix import PartialMap, healpix_table, to_ring
from stripeless.io.maps import LARGEST_FULL_SKY_NSIDE

_CHUNK = 1 << 18
_COARSE_NSIDE = 32  # at which to find the part of the sky that a rotated mask covers


def read_mask(
    path: str | Path, column: str | None = None, how: str = "--mask-column"
) -> PartialMap:
    """`values[pixel]` of one column, without its UNSEEN or NaN pixels. `how` chooses another."""
    with healpix_table(path, [] if column is None else [column], how) as (table, chosen):
        name = (chosen or table.names)[0]
        if not chosen and len(table.names) > 1:
            others = listed(table.names[1:])
            table.note(f"taking the column {name}, not {others}: choose with {how}")
        pixels, values = table.read([name])
    return PartialMap(table.nside, pixels, values[:, 0], table.coord, name, table.notes)


def write_mask(
    path: str | Path, nside: int, pixels: np.ndarray, values: np.ndarray, coord: str
) -> None:
    """Write `values` on NESTED `pixels` as a RING mask, in the frame C, G or E.

    Like a map file, it lists its own pixels alone at a high nside, and else is zero elsewhere.
    """
    ring, partial = to_ring(nside, pixels), nside > LARGEST_FULL_SKY_NSIDE
    if partial:
        order = np.argsort(ring)
        records = np.empty(len(ring), [("PIXEL", ">i8"), ("WEIGHT", ">f8")])
        records["PIXEL"], records["WEIGHT"] = ring[order], values[order]
    else:
        records = np.zeros(12 * nside**2, [("WEIGHT", ">f8")])
        records["WEIGHT"][ring] = values
    from astropy.io import fits

    table = fits.BinTableHDU(records, name="MASK")
    table.header.update(
        PIXTYPE="HEALPIX",
        ORDERING="RING",
        NSIDE=int(nside),
        INDXSCHM="EXPLICIT" if partial else "IMPLICIT",
        OBJECT="PARTIAL" if partial else "FULLSKY",
        COORDSYS=parse_frame(coord, "the mask's frame"),
        CREATOR="stripeless",
    )
    with whole_file(path) as temporary:
        table.writeto(temporary)


def mask_frame(
    mask: PartialMap, name: str, given: str | None, wanted: str | None, doubtful: bool = False
) -> tuple[str | None, list[Note]]:
    """The frame of a mask for a map in the frame `wanted`, and what to say of it."""
    given = parse_frame(given, "the mask's frame")
    if given and mask.coord and given != mask.coord:
        raise StripelessError(f"{name} states the frame {mask.coord}, but {given} is given for it")
    own, level = mask.coord or given, logging.INFO
    if own == wanted:
        return own, []
    if wanted is None:
        message, level = f"taking the map, which states no frame, to be in {own}", logging.WARNING
        message += ", like this mask. If it is not, give --input-coord"
    elif own is None:
        message = f"it states no frame: taking it as {FRAME_NAMES[wanted]}, like the map"
        message += ". If it is not, give --mask-coord"
        level = logging.WARNING if doubtful else level
    else:
        message = f"rotating it from {FRAME_NAMES[own]} to {FRAME_NAMES[wanted]}"
    return (own or wanted) if wanted else None, [Note(name, message, message, level)]


def rotated_mask(mask: PartialMap, old: str, new: str) -> PartialMap:
    """At the same nside. A mask of two levels keeps them, and any other is interpolated."""
    import healpy  # it takes a second, which most jobs can spare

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
    """Sorted pixels that hold all of these ones once they are rotated."""
    coarse = ducc0.healpix.Healpix_Base(min(nside, _COARSE_NSIDE), "NEST")
    size = (nside // coarse.nside()) ** 2
    cells = coarse.vec2pix(coarse.pix2vec(np.unique(pixels // size)) @ matrix.T)
    for _ in range(2):
        cells = np.union1d(cells, coarse.neighbors(cells))
        cells = cells[cells >= 0]
    return (size * cells[:, None] + np.arange(size)).ravel()

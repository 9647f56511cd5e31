"""Map files: ours to write and read back, and anyone's polarisation map or mask."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless._runtime.progress import log
from stripeless._runtime.text import fold
from stripeless.data.skymap import SkyMap
from stripeless.io.healpix import UNSEEN, HealpixTable, fits_table, microkelvins_in, to_ring

#: Above this, a file lists its hit pixels alone. healpy reads both kinds in the same way.
LARGEST_FULL_SKY_NSIDE = 256
_PAIRS = ("II", "IQ", "IU", "QQ", "QU", "UU")


@dataclass(frozen=True)
class PartialMap:
    """Values on sorted NESTED pixels, and their frame if it is known: C, G or E."""

    nside: int
    pixels: np.ndarray
    values: np.ndarray
    coord: str | None = None


def write_map_fits(path: str | Path, sky: SkyMap) -> None:
    """Write I, Q, U, the hits and the white-noise covariance, with `sky.info` in the header."""
    if sky.coord not in ("C", "G", "E"):
        raise StripelessError(f"coord must be C, G or E, not {sky.coord!r}")
    partial = sky.nside > LARGEST_FULL_SKY_NSIDE
    table = fits.BinTableHDU(_records(sky, partial), name="MAP")
    for column in table.columns:
        column.unit = {"STOKES": "uK_CMB", "COV": "uK_CMB^2"}.get(column.name.split("_")[-1])
    table.header.update(_cards(sky, partial))
    with whole_file(path) as temporary:
        table.writeto(temporary)


def _records(sky: SkyMap, partial: bool) -> np.ndarray:
    columns = {f"{name}_STOKES": sky.values[:, index] for index, name in enumerate(sky.stokes)}
    covariance = sky.covariance()
    for name, (row, column) in _covariance_columns(sky.stokes).items():
        columns[name] = covariance[:, row, column]
    layout = [(f"{name}_STOKES", ">f8") for name in "IQU"] + [("HITS", ">i8")]
    layout += [(f"{pair}_COV", ">f8") for pair in _PAIRS]
    ring = to_ring(sky.nside, sky.pixels)
    rows = np.argsort(np.argsort(ring)) if partial else ring
    size = len(ring) if partial else 12 * sky.nside**2
    records = np.empty(size, [("PIXEL", ">i8")] * partial + layout)
    records[:] = (0,) * partial + tuple(0 if name == "HITS" else UNSEEN for name, _ in layout)
    if partial:
        records["PIXEL"][rows] = ring
    records["HITS"][rows] = sky.hits
    for name, values in columns.items():
        records[name][rows] = np.where(np.isfinite(values), values.astype(float), UNSEEN)
    return records


def _covariance_columns(stokes: str) -> dict[str, tuple[int, int]]:
    pairs = [pair for pair in _PAIRS if set(pair) <= set(stokes)]
    return {f"{pair}_COV": (stokes.index(pair[0]), stokes.index(pair[1])) for pair in pairs}


def _cards(sky: SkyMap, partial: bool) -> dict[str, Any]:
    # Timings are left out, so that the same data give the same file.
    info = {key: value for key, value in sky.info.items() if key != "seconds"}
    text = json.dumps(info, default=_plain, separators=(",", ":"))
    return {
        "PIXTYPE": "HEALPIX",
        "ORDERING": "RING",
        "NSIDE": int(sky.nside),
        "INDXSCHM": "EXPLICIT" if partial else "IMPLICIT",
        "OBJECT": "PARTIAL" if partial else "FULLSKY",
        **({} if partial else {"FIRSTPIX": 0, "LASTPIX": 12 * int(sky.nside) ** 2 - 1}),
        "BAD_DATA": UNSEEN,
        "COORDSYS": sky.coord,
        "POLAR": True,
        "POLCCONV": "COSMO",
        "CREATOR": "stripeless",
        "STOKES": (sky.stokes, "the parameters that were solved"),
        # These characters mean something in a long FITS string, so JSON escapes stand for them.
        "SETTINGS": re.sub("[ &'\x7f]", lambda match: f"\\u{ord(match[0]):04x}", text),
    }


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def read_map(path: str | Path) -> SkyMap:
    """Read a map that `write_map` wrote. Its frame is in `info["coord"]`."""
    with fits_table(path) as hdu:
        table = HealpixTable(hdu, path)
        stokes = table.word("STOKES")
        places = _covariance_columns(stokes)
        names = ["HITS", *(f"{name}_STOKES" for name in stokes), *places]
        if stokes not in ("I", "QU", "IQU") or not set(names) <= set(table.names):
            raise StripelessError(f"{path} is not a stripeless map with its hits and covariance")
        pixels, columns = table.read(names, where="HITS")
        info = {**json.loads(table.text("SETTINGS")), "coord": table.coord}
        hits, values, packed = np.split(columns, [1, 1 + len(stokes)], axis=1)
        weight = np.zeros((len(pixels), len(stokes), len(stokes)))
        row, column = np.transpose(list(places.values()))
        weight[:, row, column] = weight[:, column, row] = np.nan_to_num(packed)
        solved = np.isfinite(values).all(axis=1)
        weight[solved] = np.linalg.inv(weight[solved])
    return SkyMap(table.nside, stokes, pixels, values, hits[:, 0].astype(np.int64), weight, info)


def read_polarisation(path: str | Path) -> PartialMap:
    """`values[pixel, 2]`: Q and U of any HEALPix map, in uK and the COSMO convention."""
    with fits_table(path) as hdu:
        table = HealpixTable(hdu, path)
        names = _polarisation_columns(table)
        factors = [microkelvins_in(table.unit(name), path) for name in names]
        convention = table.word("POLCCONV") or table.word("POL_CONV") or "COSMO"
        if convention not in ("COSMO", "IAU"):
            raise StripelessError(f"{path} has POLCCONV {convention!r}: it must be COSMO or IAU")
        pixels, values = table.read(names)
    if not len(pixels):
        raise StripelessError(f"{path} holds no polarisation: all of its Q is UNSEEN or NaN")
    if None in factors:
        log.warning(f"{path} states no unit: taking it as uK")
    values *= [factor or 1.0 for factor in factors]
    values[:, 1] *= -1 if convention == "IAU" else 1
    return PartialMap(table.nside, pixels, values, table.coord)


def _polarisation_columns(table: HealpixTable) -> list[str]:
    """By name if the names tell, and otherwise by the usual order: Q, U or I, Q, U."""
    named = [
        name
        for letter in "qu"
        for name in table.names
        if re.fullmatch(f"(stokes)?{letter}(stokes|pol|polari[sz]ation|map)?", fold(name))
    ]
    if len(named) == 2:
        return named
    placed = table.names[:3][-2:]
    others = re.search("hit|obs|cov|err|mask|weight", fold("".join(placed)))
    if len(placed) < 2 or others or table.word("POLAR") == "FALSE":
        raise StripelessError(f"{table.path} has no Q and U: it holds {', '.join(table.names)}")
    return placed


def read_mask(path: str | Path) -> PartialMap:
    """`values[pixel]`: the first column of a HEALPix map, without its UNSEEN or NaN pixels."""
    with fits_table(path) as hdu:
        table = HealpixTable(hdu, path)
        pixels, values = table.read(table.names[:1])
    return PartialMap(table.nside, pixels, values[:, 0], table.coord)

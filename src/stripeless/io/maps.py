"""Map files: ours to write and read back, and anyone's map of I, Q and U."""

import json
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless.data.skymap import SkyMap
from stripeless.io.checks import Checker
from stripeless.io.choices import parse_frame
from stripeless.io.frames import FRAMES
from stripeless.io.healpix import (
    UNSEEN,
    HealpixTable,
    PartialMap,
    healpix_table,
    microkelvins_in,
    to_ring,
)
from stripeless.io.stokes_columns import stokes_columns

#: Above this, a file lists its hit pixels alone.
LARGEST_FULL_SKY_NSIDE = 256
_PAIRS = ("II", "IQ", "IU", "QQ", "QU", "UU")


def write_map_fits(path: str | Path, sky: SkyMap) -> None:
    """Write I, Q, U, the hits and the white-noise covariance, with `sky.info` in the header."""
    if sky.coord not in FRAMES:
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
    with healpix_table(path) as (table, _):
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


def read_stokes(
    path: str | Path,
    columns: str | Sequence[str] | None = None,
    units: str | None = None,
    pol_convention: str | None = None,
    coord: str | None = None,
) -> PartialMap:
    """`values[pixel, stokes]` of any HEALPix map, in uK and the COSMO convention.

    The columns are I, Q, U, or Q, U, or I, as the file has them. Beside Q and U, I may hold NaN.
    `units`, `pol_convention` and `coord` are for a file that does not state them.
    """
    wanted = columns.split(",") if isinstance(columns, str) else list(columns or ())
    if columns is not None and len(wanted) not in (1, 2, 3):
        raise StripelessError(f"the columns must be Q,U or I,Q,U or I alone, not {columns!r}")
    check = Checker(str(path))
    with healpix_table(path, wanted, "--columns") as (table, chosen):
        found = stokes_columns(table, chosen)
        coord = _agreed(table.coord, parse_frame(coord, "the frame"), "frame", check)
        if pol_convention is not None:
            pol_convention = check.choice(pol_convention, "the convention", ("COSMO", "IAU"))
        names = [found[stokes] for stokes in ("QU" if "Q" in found else "I")]
        pixels, values = table.read(names)
        # Our own files have all three columns, and UNSEEN in those that were not solved for.
        if not len(pixels) and len(found) == 3 and not chosen:
            names = [found["I"]]
            pixels, values = table.read(names)
        if not len(pixels):
            raise StripelessError(f"{path} holds no map: all of {names[0]} is UNSEEN or NaN")
        factors = _factors(table, names, units, check)
        values *= factors
        if len(names) == 2:
            values[:, 1] *= _sign_of_u(table, pol_convention, check)
        if len(names) == 2 and "I" in found:
            try:
                intensity = table.read([found["Q"], found["I"]])[1][:, 1]
                if not np.isnan(intensity).all():
                    intensity *= _factors(table, [found["I"]], units, check, factors[0])
                    names, values = [found["I"], *names], np.column_stack([intensity, values])
                elif chosen:
                    check.fail(f"all of {found['I']} is UNSEEN or NaN")
            except StripelessError as error:
                # Whoever did not ask for I can have Q and U without it.
                if chosen:
                    raise
                table.note(f"leaving out {found['I']}: {error}")
    return PartialMap(table.nside, pixels, values, coord, ",".join(names), table.notes)


def _factors(
    table: HealpixTable, names: list[str], units: str | None, check: Checker, otherwise: float = 1.0
) -> list[float]:
    """What turns each column into uK. They share one unit, if only some of them state it."""
    given = microkelvins_in(units, "the map")
    stated = (microkelvins_in(table.unit(name), table.path) for name in names)
    factors = [factor for one in stated if (factor := _agreed(one, given, "unit", check))]
    if len(factors) == len(names):
        return factors
    unit = factors[0] if factors else otherwise
    name = {1: "uK", 1e3: "mK", 1e6: "K"}[unit]
    message = f"it states no unit: taking it as {name}. If that is wrong, give --units"
    if all(note.message != message for note in table.notes):
        table.note(message)
    return [unit] * len(names)


def _sign_of_u(table: HealpixTable, given: str | None, check: Checker) -> int:
    convention = _agreed(table.pol_convention, given, "convention", check)
    if convention is None:
        message = (
            "it states no POLCCONV: taking HEALPix's COSMO. If it is IAU, give --pol-convention"
        )
        table.note(message, logging.INFO)
    return -1 if convention == "IAU" else 1


def _agreed(stated: Any, given: Any, what: str, check: Checker) -> Any:
    if None not in (stated, given) and stated != given:
        check.fail(
            f"it states its {what}, and another is given: leave that out, or mend the header"
        )
    return given if stated is None else stated

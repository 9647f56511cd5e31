"""HEALPix map files: writing and reading our own, and reading I, Q and U from any other."""

from __future__ import annotations

import json
import logging
import re
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless._runtime.notes import listed
from stripeless._runtime.parallel import ALONE, Comm
from stripeless.data.marks import MARK
from stripeless.data.skymap import SkyMap
from stripeless.io.checks import Checker
from stripeless.io.choices import parse_frame
from stripeless.io.fits_table import COMPRESSED, header_block, write_table
from stripeless.io.frames import FRAMES
from stripeless.io.healpix import (
    UNSEEN,
    HealpixTable,
    PartialMap,
    fits_tables,
    healpix_table,
    microkelvins_in,
    to_ring,
)
from stripeless.io.stokes_columns import stokes_columns

# Above this nside, a file lists only the hit pixels.
LARGEST_FULL_SKY_NSIDE = 256
_PAIRS = ("II", "IQ", "IU", "QQ", "QU", "UU")
_MARK_FORMS = dict(zip(MARK.names or (), ("K", "J", "J", "I", "I", "E", "8E"), strict=True))
_BLOCK = 1 << 17  # pixels that are written at a time


def write_map_fits(path: str | Path, sky: SkyMap, rows: MapRows | None = None) -> None:
    """Write I, Q, U, the hits and the white-noise covariance, with `sky.info` in the header.

    Under MPI, `sky` is only the first rank's share, and `rows` supplies the whole map.
    """
    if sky.coord not in FRAMES:
        raise StripelessError(f"coord must be C, G or E, not {sky.coord!r}")
    rows = rows or MapRows(sky, ALONE)
    units = {"STOKES": "uK_CMB", "COV": "uK_CMB^2"}
    columns = {name: units.get(name.split("_")[-1]) for name in rows.layout.names or ()}
    cards = {"EXTNAME": "MAP"} | _cards(sky, rows.partial)
    with whole_file(path) as temporary:
        write_table(temporary, rows.layout, columns, rows.count, cards, rows.blocks)
        if len(sky.marks):
            with COMPRESSED.get(temporary.suffix, open)(temporary, "ab") as file:
                file.write(_marks_table(sky.marks))


def _marks_table(marks: np.ndarray) -> bytes:
    """The marks as a FITS extension."""
    cards: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    cards |= {"NAXIS1": MARK.itemsize, "NAXIS2": len(marks), "PCOUNT": 0, "GCOUNT": 1}
    cards["TFIELDS"] = len(_MARK_FORMS)
    for number, (name, form) in enumerate(_MARK_FORMS.items(), start=1):
        cards |= {f"TTYPE{number}": name.upper(), f"TFORM{number}": form}
    rows = marks.astype(MARK.newbyteorder(">")).tobytes()
    return header_block(cards | {"EXTNAME": "MARKS"}) + rows + bytes(-len(rows) % 2880)


class MapRows:
    """The rows of a map's FITS table in RING order, gathered on the first rank a block at a time.

    Every rank constructs it from its share of the map, and uses it in a `with` block. The other
    ranks send their rows on leaving it. The first rank then discards any rows that it has not
    written, so that no rank is left waiting after a failed write.
    """

    def __init__(self, share: SkyMap, comm: Comm) -> None:
        self._share, self._comm = share, comm
        self.partial = share.nside > LARGEST_FULL_SKY_NSIDE
        layout = [("PIXEL", ">i8")] * self.partial + [(f"{s}_STOKES", ">f8") for s in "IQU"]
        self.layout = np.dtype([*layout, ("HITS", ">i8"), *((f"{p}_COV", ">f8") for p in _PAIRS)])
        self.count = sum(comm.gather(len(share.pixels))) if self.partial else 12 * share.nside**2
        ends = [
            end
            for own in comm.gather(share.pixels[[0, -1][: 2 * len(share.pixels)]])
            for end in own
        ]
        if comm.size > 1 and any(np.less_equal(ends[2::2], ends[1:-1:2])):
            raise StripelessError("each rank must pass its own share: use make_map(gather=False)")
        self.blocks = self._blocks()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is None or issubclass(failure, StripelessError):
            deque(self.blocks, 0)

    def _blocks(self) -> Iterator[np.ndarray]:
        ring, whole_sky = to_ring(self._share.nside, self._share.pixels), 12 * self._share.nside**2
        order = np.argsort(ring)
        ring, edges = ring[order], np.append(np.arange(0, whole_sky, _BLOCK), whole_sky)
        bounds = np.searchsorted(ring, edges)
        wanted = self._comm.sum(np.diff(bounds)) + (not self.partial)
        for k in np.flatnonzero(wanted):
            own = slice(*bounds[k : k + 2])
            parts = self._comm.gather_on_first((ring[own], self._records(order[own])))
            if parts:
                pixels = np.concatenate([part for part, _ in parts])
                records = np.concatenate([part for _, part in parts], dtype=self.layout)
                yield self._placed(pixels, records, *edges[k : k + 2])

    def _empty(self, count: int) -> np.ndarray:
        names = self.layout.names or ()
        blank = tuple(0 if name in ("PIXEL", "HITS") else UNSEEN for name in names)
        return np.array([blank], self.layout).repeat(count)

    def _records(self, rows: np.ndarray) -> np.ndarray:
        sky, records = self._share.rows(rows), self._empty(len(rows))
        columns = {f"{name}_STOKES": sky.values[:, k] for k, name in enumerate(sky.stokes)}
        covariance = sky.covariance()
        for name, (row, column) in _covariance_columns(sky.stokes).items():
            columns[name] = covariance[:, row, column]
        records["HITS"] = sky.hits
        for name, values in columns.items():
            records[name] = np.where(np.isfinite(values), values.astype(float), UNSEEN)
        return records

    def _placed(self, pixels: np.ndarray, records: np.ndarray, start: int, stop: int) -> np.ndarray:
        if self.partial:
            records["PIXEL"] = pixels
            return records.take(np.argsort(pixels, kind="stable"))
        block = self._empty(stop - start)
        block.view(f"V{block.itemsize}")[pixels - start] = records.view(f"V{block.itemsize}")
        return block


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
        **({"FREQ": (ghz, "GHz")} if (ghz := sky.info.get("frequency_ghz")) else {}),
        "STOKES": (sky.stokes, "the parameters that were solved"),
        # These characters are special in a long FITS string, so write them as JSON escapes.
        "SETTINGS": re.sub("[ &'\x7f]", lambda match: f"\\u{ord(match[0]):04x}", text),
    }


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def read_map(path: str | Path) -> SkyMap:
    """Read a map that ``write_map`` or ``stripeless map`` wrote.

    Parameters
    ----------
    path : str or path
        The FITS file. The JSON file beside it is not needed.

    Returns
    -------
    SkyMap
        The map on its hit pixels, with its hits and weights. ``info`` comes from the header, and
        has no ``seconds``. The file does not hold ``offsets``, ``unmeasured`` or ``quality``.

    Raises
    ------
    StripelessError
        If the file cannot be read, or is not a stripeless map. Use healpy for other maps.

    Examples
    --------
    >>> import numpy as np
    >>> import stripeless
    >>> psi, here = np.radians([0, 45, 90, 135]), np.ones(4)  # one pixel, seen at four angles
    >>> scan = stripeless.Scan([12, 13, 8, 7], here, here, psi, sample_rate_hz=1, sigma=2)
    >>> stripeless.write_map("map.fits", stripeless.make_map(scan, nside=2, method="bin"))
    >>> sky = stripeless.read_map("map.fits")
    >>> sky.stokes, sky.values.round(3), sky.info["method"]
    ('IQU', array([[10.,  2.,  3.]]), 'bin')
    """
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
    about = hits[:, 0].astype(np.int64), weight, info
    return SkyMap(table.nside, stokes, pixels, values, *about, marks=_read_marks(path))


def _read_marks(path: str | Path) -> np.ndarray:
    with fits_tables(path) as (_, tables):
        found = [np.array(table.data).astype(MARK) for table in tables if table.name == "MARKS"]
    return found[0] if found else np.empty(0, MARK)


def is_our_map(path: str | Path) -> bool:
    """Whether a FITS file is a map with our record, hits and covariance."""
    with fits_tables(path) as (_, (table, *_)):
        return "SETTINGS" in table.header and {"HITS", "UU_COV"} <= set(table.columns.names)


def read_stokes(
    path: str | Path,
    columns: str | Sequence[str] | None = None,
    units: str | None = None,
    pol_convention: str | None = None,
    coord: str | None = None,
) -> PartialMap:
    """Read any HEALPix map as `values[pixel, stokes]`, in uK and the COSMO convention.

    The columns are I, Q, U, or Q, U, or I alone, according to what the file has. Beside Q and U,
    I may hold NaN. `units`, `pol_convention` and `coord` are for a file that does not state them.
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
        if len(names) == 2 and "I" in found:
            intensity = table.read([found["Q"], found["I"]])[1][:, 1]
            if not np.isnan(intensity).all():
                names, values = [found["I"], *names], np.column_stack([intensity, values])
            elif chosen:
                check.fail(f"all of {found['I']} is UNSEEN or NaN")
        values *= _factors(table, names, units, check)
        if len(names) > 1:
            values[:, -1] *= _sign_of_u(table, pol_convention, check)
    return PartialMap(table.nside, pixels, values, coord, ",".join(names), table.notes)


def _factors(
    table: HealpixTable, names: list[str], units: str | None, check: Checker
) -> list[float]:
    """Each column's factor to uK: from its own unit or, if it states none, from `units`."""
    given = microkelvins_in(units, "the map")
    stated = [microkelvins_in(table.unit(name), table.path) for name in names[-2:]]
    if len(names) == 3:
        try:
            stated.insert(0, microkelvins_in(table.unit(names[0]), names[0]))
        except StripelessError as error:
            check.fail(f"{error}, or leave it out with --columns {','.join(names[1:])}")
    if silent := [name for name, factor in zip(names, stated, strict=True) if factor is None]:
        if given is None:
            check.fail(
                f"it states no unit for {listed(silent)}: give --units K_CMB, mK_CMB or uK_CMB"
            )
        return [factor or given for factor in stated]
    return [_agreed(factor, given, "unit", check) for factor in stated]


def _sign_of_u(table: HealpixTable, given: str | None, check: Checker) -> int:
    convention = _agreed(table.pol_convention, given, "convention", check)
    if convention is None:
        message = (
            "it states no POLCCONV: taking HEALPix's COSMO. If it is IAU, give --pol-convention"
        )
        table.note(message, logging.INFO)
    return -1 if convention == "IAU" else 1


def _agreed(stated: Any, given: Any, what: str, check: Checker) -> Any:
    """The value that the file states or the user gives. If both do, they must agree."""
    if None not in (stated, given) and stated != given:
        check.fail(
            f"it states its {what}, and another is given: leave out the option, or correct the "
            "file's header"
        )
    return given if stated is None else stated

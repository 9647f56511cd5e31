"""Reading HEALPix FITS tables of any ordering, number type or unit, partial or full sky."""

import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import Note, listed
from stripeless._runtime.text import fold
from stripeless.io.limits import LARGEST_NSIDE

UNSEEN = -1.6375e30
_TO_MICROKELVIN = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0}
_KELVIN = re.compile(r"(|m|milli|u|mu|micro)k(elvin)?(cmb|thermodynamic|thermo)?")
_FRAMES = dict.fromkeys(("C", "Q", "EQ", "EQU", "CEL", "ICR", "FK5", "J20"), "C")
_FRAMES |= {"G": "G", "GAL": "G", "E": "E", "ECL": "E"}
_UNSTATED = ("", "UNKNOWN", "NONE", "N/A", "NA")


@dataclass(frozen=True)
class PartialMap:
    """Values on sorted NESTED pixels. `coord` is their frame (C, G or E), or None if unknown."""

    nside: int
    pixels: np.ndarray
    values: np.ndarray
    coord: str | None = None
    column: str | None = None  # the column or columns that were read, if it came from a file
    notes: Sequence[Note] = ()  # messages for the user about how it was read


@contextmanager
def fits_tables(path: str | Path) -> Iterator[tuple[Any, list[Any]]]:
    """Open a FITS file as its primary header and its tables. Damage raises a `StripelessError`."""
    from astropy.io import fits  # slow to import, and making a map does not need it

    try:
        # We open the file ourselves, since astropy would download a name that is a URL.
        with warnings.catch_warnings(action="ignore"), open(path, "rb") as f, fits.open(f) as hdus:
            tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
            if not tables or not len(tables[0].columns):
                raise StripelessError(f"{path} holds no table, so it is not a HEALPix file")
            yield hdus[0].header, tables
    except (OSError, TypeError, ValueError, EOFError, fits.VerifyError) as error:
        reason = (
            getattr(error, "strerror", None) or "it is not a FITS file, or is damaged or cut short"
        )
        raise StripelessError(f"cannot read {path}: {reason}") from error


@contextmanager
def healpix_table(
    path: str | Path, columns: Sequence[str] = (), how: str = ""
) -> Iterator[tuple["HealpixTable", list[str]]]:
    """Open one table of a HEALPix file. Yields it, and the names that `columns` have in it.

    A column is given by name, or by number from 0. A prefix `TABLE:` on the first column chooses
    the extension, by name or by number from 1. It is needed if several tables of maps would do.
    `how` is the flag or config key that chooses columns. Without one, the first table is taken.
    """
    with fits_tables(path) as (primary, tables):
        labels = [table.name or str(number) for number, table in enumerate(tables, start=1)]
        maps = [k for k, table in enumerate(tables) if "ORDERING" in table.header] or [0]
        extension, _, first = str(columns[0] if columns else "").rpartition(":")
        if extension:
            maps = [_index_of(extension, labels, 1, f"{path} has no table")]
        named = [k for k in maps if first.upper() in map(str.upper, tables[k].columns.names)]
        if how and len(maps := named or maps) > 1:
            raise StripelessError(
                f"{path} holds several tables of maps ({listed([labels[k] for k in maps])}): "
                f"choose with {how} TABLE:COLUMN, giving the table's name or its number from 1"
            )
        table = HealpixTable(tables[maps[0]], primary, path)
        wanted = [first, *(str(name).rpartition(":")[2] for name in columns[1:])] if columns else []
        missing = f"{path} has no column"
        yield table, [table.names[_index_of(name, table.names, 0, missing)] for name in wanted]


def _index_of(wanted: str, names: Sequence[str], first: int, missing: str) -> int:
    """The index in `names` of `wanted`: a name in any letter case, or a number from `first`."""
    numbers = [str(first + place) for place in range(len(names))]
    for labels in [name.upper() for name in names], numbers:
        if wanted.strip().upper() in labels:
            return labels.index(wanted.strip().upper())
    raise StripelessError(f"{missing} {wanted!r}: it holds {listed(names, 20)}")


def microkelvins_in(unit: str | None, path: str | Path) -> float | None:
    """The factor from a CMB temperature unit to uK, or None if no unit is stated."""
    name = fold(unit or "")
    if name in ("", "unknown", "none", "na"):
        return None
    match = _KELVIN.fullmatch(name)
    if match is None:
        raise StripelessError(
            f"{path} is in {unit!r}: convert it to K, mK or uK of CMB temperature"
        )
    return _TO_MICROKELVIN[match[1]]


def without_unseen(values: np.ndarray, bad: float = UNSEEN) -> np.ndarray:
    """A float64 copy with NaN for masked values and for `bad`, which marks missing pixels."""
    values = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    values[(values >= bad - 1e-5 * abs(bad)) & (values <= bad + 1e-5 * abs(bad))] = np.nan
    return values


def to_nested(nside: int, pixels: np.ndarray) -> np.ndarray:
    return ducc0.healpix.Healpix_Base(nside, "RING").ring2nest(pixels.astype(np.int64))


def to_ring(nside: int, pixels: np.ndarray) -> np.ndarray:
    return ducc0.healpix.Healpix_Base(nside, "RING").nest2ring(pixels.astype(np.int64))


def nside_of(size: int, where: str | Path) -> int:
    """The nside of a full-sky map of `size` pixels."""
    nside = round(np.sqrt(size / 12))
    if size != 12 * nside**2:
        raise StripelessError(f"{where} has {size} values, which is not a whole HEALPix map")
    return _checked_nside(nside, where)


def _checked_nside(nside: Any, where: str | Path) -> int:
    if nside not in [2**order for order in range(LARGEST_NSIDE.bit_length())]:
        raise StripelessError(
            f"{where} has nside {nside}, which is not a power of 2 up to {LARGEST_NSIDE}"
        )
    return int(nside)


class HealpixTable:
    """The maps in one FITS table. `names` lists their columns, without that of the pixel numbers.

    A key that the table's header lacks is looked for in the primary header.
    """

    def __init__(self, table: Any, primary: Any, path: str | Path) -> None:
        self._table, self._headers, self.path = table, (table.header, primary), path
        self.notes: list[Note] = []
        scheme, partial = self.word("INDXSCHM"), self.word("OBJECT") == "PARTIAL"
        self._partial = scheme == "EXPLICIT" or (partial and scheme != "IMPLICIT")
        self.names: list[str] = table.columns.names[self._partial :]
        if not self.names:
            raise StripelessError(f"{path} holds pixel numbers but no map")
        if self._value("NSIDE") is not None or self._partial:
            self.nside = _checked_nside(self._value("NSIDE"), path)
        else:
            self.nside = nside_of(table.data.field(0).size, path)
        self.coord, unknown = self._stated(("COORDSYS", "SKYCOORD", "COORD"), _FRAMES)
        for card in unknown:
            raise StripelessError(
                f"{path} has {card}, which is not one of the frames C, G and E: correct or remove "
                "that header key"
            )

    def note(self, message: str, level: int = logging.WARNING) -> None:
        """Queue a message for the user about how the table was read."""
        self.notes.append(Note(str(self.path), message, message, level))

    @property
    def pol_convention(self) -> str | None:
        """The polarisation convention in the header: COSMO, IAU or None."""
        meanings = {"COS": "COSMO", "HEA": "COSMO", "IAU": "IAU"}
        convention, unknown = self._stated(("POLCCONV", "POLCONV", "POL_CONV"), meanings)
        for card in unknown:
            raise StripelessError(f"{self.path} has {card}: it must be COSMO or IAU")
        return convention

    def _stated(
        self, keys: Sequence[str], meanings: dict[str, str]
    ) -> tuple[str | None, list[str]]:
        """The meaning of these keys in either header, and the cards that are not understood.

        A value is looked up in `meanings` by its first three letters. Keys that disagree are
        refused.
        """
        found, unknown = {}, []
        for key, text in (
            (key, str(header.get(key, ""))) for header in self._headers for key in keys
        ):
            if (word := text.strip().upper())[:3] in meanings:
                found[meanings[word[:3]]] = f"{key} {text!r}"
            elif word not in _UNSTATED:
                unknown.append(f"{key} {text!r}")
        if len(found) > 1:
            raise StripelessError(
                f"{self.path} has both {' and '.join(found.values())}, which disagree: correct the "
                "header"
            )
        return next(iter(found), None), unknown

    def _value(self, key: str) -> Any:
        return next((header[key] for header in self._headers if key in header), None)

    def word(self, key: str) -> str:
        return self.text(key).strip().upper()

    def text(self, key: str) -> str:
        return "" if self._value(key) is None else str(self._value(key))

    def unit(self, name: str) -> str | None:
        return self._table.columns[name].unit or self.text("BUNIT")

    def read(self, names: Sequence[str], where: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Sorted NESTED pixels, and `values[pixel, name]` with NaN for UNSEEN.

        It keeps the pixels in which the first column is not missing or, if `where` names a column,
        those in which that column is positive.
        """
        key = self._column(where or names[0])
        rows = np.flatnonzero(key > 0 if where else ~np.isnan(key))
        pixels = self._pixels(rows, len(key))
        order = np.argsort(pixels)
        pixels, rows = pixels[order], rows[order]
        if np.any(pixels[1:] == pixels[:-1]):
            raise StripelessError(f"{self.path} lists the same pixel more than once")
        return pixels, np.column_stack([self._column(name, rows) for name in names])

    def _column(self, name: str, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        column = self._table.data[name].reshape(-1)
        if column.dtype.kind not in "biuf" or column.size != self._table.data.field(0).size:
            raise StripelessError(f"{self.path}: column {name} must hold one number for each pixel")
        values = without_unseen(column[rows])
        bad = self._value("BAD_DATA")
        return without_unseen(values, bad) if isinstance(bad, int | float) else values

    def _pixels(self, rows: np.ndarray, size: int) -> np.ndarray:
        total = 12 * self.nside**2
        if not self._partial and size != total:
            raise StripelessError(
                f"{self.path} has {size} values, but a map of nside {self.nside} has {total}"
            )
        if self._partial:
            rows = self._table.data.field(0).reshape(-1)[rows].astype(np.int64)
        if len(rows) and not 0 <= rows.min() <= rows.max() < total:
            raise StripelessError(
                f"{self.path} has pixel numbers that are out of range for nside {self.nside}"
            )
        ordering = self.word("ORDERING")
        if ordering not in ("RING", "NEST", "NESTED"):
            raise StripelessError(
                f"{self.path} does not state its pixel order: set the header key ORDERING to RING "
                "or NESTED"
            )
        return to_nested(self.nside, rows) if ordering == "RING" else rows

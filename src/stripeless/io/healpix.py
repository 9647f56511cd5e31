"""Reading HEALPix FITS tables as they come: any ordering, type or unit, partial or full sky."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ducc0
import numpy as np
from astropy.io import fits

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.text import fold
from stripeless.io.limits import LARGEST_NSIDE

UNSEEN = -1.6375e30
_TO_MICROKELVIN = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0}
_KELVIN = re.compile(r"(|m|milli|u|mu|micro)k(elvin)?(cmb|thermodynamic|thermo)?")
_FRAMES = {"C": "C", "Q": "C", "EQU": "C", "CEL": "C", "ICR": "C", "FK5": "C"}
_FRAMES |= {"G": "G", "GAL": "G", "E": "E", "ECL": "E"}


@contextmanager
def fits_table(path: str | Path) -> Iterator[Any]:
    """The first table of a FITS file. A damaged file gives one plain message."""
    try:
        # Given a name, astropy would also fetch a URL.
        with warnings.catch_warnings(action="ignore"), open(path, "rb") as f, fits.open(f) as hdus:
            tables = (hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU))
            table = next(tables, None)
            if table is None or not len(table.columns):
                raise StripelessError(f"{path} holds no table, so it is not a HEALPix file")
            yield table
    except (OSError, TypeError, ValueError, EOFError, fits.VerifyError) as error:
        reason = (
            getattr(error, "strerror", None) or "it is not a FITS file, or is damaged or cut short"
        )
        raise StripelessError(f"cannot read {path}: {reason}") from error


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
    """A float64 copy with NaN in place of the value that marks a missing pixel."""
    values = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    values[np.abs(values - bad) <= 1e-5 * abs(bad)] = np.nan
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
    """The maps in one table. `names` leaves out a partial map's column of pixel numbers."""

    def __init__(self, table: Any, path: str | Path) -> None:
        self._table, self.path = table, path
        self._partial = self.word("INDXSCHM") == "EXPLICIT" or self.word("OBJECT") == "PARTIAL"
        self.names: list[str] = table.columns.names[self._partial :]
        if not self.names:
            raise StripelessError(f"{path} holds pixel numbers but no map")
        if "NSIDE" in table.header or self._partial:
            self.nside = _checked_nside(table.header.get("NSIDE"), path)
        else:
            self.nside = nside_of(table.data.field(0).size, path)
        self.coord = _FRAMES.get(self.word("COORDSYS")[:3])

    def word(self, key: str) -> str:
        return str(self._table.header.get(key, "")).strip().upper()

    def text(self, key: str) -> str:
        return str(self._table.header.get(key, ""))

    def unit(self, name: str) -> str | None:
        return self._table.columns[name].unit or self.text("BUNIT")

    def read(self, names: Sequence[str], where: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Sorted NESTED pixels, and `values[pixel, name]` with NaN for UNSEEN.

        Only pixels that have a first value are kept, or those in which `where` is positive.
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
            raise StripelessError(f"{self.path}: column {name} is not one number for each pixel")
        values = without_unseen(column[rows])
        bad = self._table.header.get("BAD_DATA")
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
            raise StripelessError(f"{self.path} lists pixels that nside {self.nside} does not have")
        ordering = self.word("ORDERING")
        if ordering not in ("RING", "NEST", "NESTED"):
            raise StripelessError(f"{self.path} does not state its ORDERING as RING or NESTED")
        return to_nested(self.nside, rows) if ordering == "RING" else rows

"""Reading a user's CMB spectra: text from CAMB, CLASS or elsewhere, or a HEALPix C_l file.

A file may hold C_l or D_l, in any of several units. We call such a pair (quantity, unit) a
*reading*. Readings differ by factors of a thousand or more, so the size of the numbers can show
that one is wrong, and the file is then refused. The size is used to choose a unit only for a FITS
table that states none and is in K².
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import Note, report
from stripeless._runtime.text import fold, parse_number, read_bytes, read_text
from stripeless.io.healpix import fits_tables

SPECTRA = ("tt", "ee", "bb", "te")
MOST_MULTIPOLES = 100_000
TO_UK2 = {"uK2": 1.0, "mK2": 1e6, "K2": 1e12, "dimensionless": 2.7255e6**2}
_KEYS = "cosmology.cl_quantity (C_l or D_l) and cosmology.cl_unit"
_COLUMNS_KEY = "cosmology.cl_columns, such as [l, TT, EE, BB, TE]"
# D_l of TT and EE in uK² at two multipoles. Any cosmology is within a factor `_CMB_LIKE` of these.
_ROUGH_CMB, _CMB_LIKE = {30: (1050, 0.025), 100: (2700, 0.77)}, 5
# The peak of D_l for any CMB is far above this in uK², and far below it in K².
_SMALLEST_PEAK = 1e-6
_HEALPIX_NAMES = {"temperature": "tt", "gradient": "ee", "curl": "bb", "gt": "te", "tg": "te"}
_UNIT = re.compile(
    r"(?<![a-z])(u|mu|micro|m|milli)? ?k(?:elvin)?(?:[ _]?cmb)?[)\]}]? ?"
    r"(?:(?:\^|\*\*)?\{?[2²]|-?square)"
)
_PREFIXES = {"": "K2", "m": "mK2", "milli": "mK2", "u": "uK2", "mu": "uK2", "micro": "uK2"}


@dataclass(frozen=True)
class _Table:
    rows: np.ndarray
    headings: list[str]  # as written: one for each column, or none
    words: str  # the file's comments or units, which may state the reading
    quantity: str  # the default for this kind of file: C_l or D_l


def read_cl(
    path: str | Path,
    columns: Sequence[str] | None = None,
    quantity: str | None = None,
    unit: str | None = None,
) -> np.ndarray:
    """TT, EE, BB and TE as [spectrum, l]: C_l in uK², from l = 0.

    `columns`, `quantity` ("C_l" or "D_l") and `unit` (a key of `TO_UK2`) override what the file
    says.
    """
    is_fits = read_bytes(path, 9) == b"SIMPLE  ="
    table = _read_fits(path) if is_fits else _read_text(path)
    names, assumed = _column_names(table, columns, path)
    stored = _by_multipole(table.rows, names, path)
    if not np.isfinite(stored).all() or (stored[:3] < 0).any():
        raise StripelessError(
            f"{path}: TT, EE and BB must be finite and not negative. If its columns are not "
            f"{', '.join(names).upper()}, name them in {_COLUMNS_KEY}"
        )
    if not stored[1:3].any():
        raise StripelessError(f"{path} has no EE or BB power")

    given = quantity and unit
    quantity, unit = quantity or _stated_quantity(table, names), unit or _stated_unit(table, path)
    # HEALPix's own files are in K², and say so only sometimes.
    in_kelvin = is_fits and _peak(_as_cl(stored, quantity or "C_l", "uK2")) < _SMALLEST_PEAK
    reading = quantity or table.quantity, unit or ("K2" if in_kelvin else "uK2")
    assumed += [word for word, said in zip(reading, (quantity, unit), strict=True) if not said]
    if not given:
        _check_size(stored, reading, path)
    if assumed:
        usual = not in_kelvin and table.headings and _is_cmb_like(_as_cl(stored, *reading))
        keys = [] if table.headings or columns else ["cosmology.cl_columns"]
        keys += ["cosmology.cl_quantity"] * (not quantity) + ["cosmology.cl_unit"] * (not unit)
        message = f"it does not fully state what it holds, so assuming {', '.join(assumed)}. "
        message += f"If that is wrong, set {', '.join(keys)}"
        report([Note(str(path), message, message, logging.INFO if usual else logging.WARNING)])
    return _as_cl(stored, *reading)


def _as_cl(stored: np.ndarray, quantity: str, unit: str) -> np.ndarray:
    factor = 1 / np.maximum(_dl_over_cl(stored), 1e-9) if quantity == "D_l" else 1
    return stored * factor * TO_UK2[unit]


def _dl_over_cl(cl: np.ndarray) -> np.ndarray:
    ell = np.arange(cl.shape[1])
    return ell * (ell + 1) / (2 * np.pi)


def _peak(cl: np.ndarray) -> float:
    return float(np.max(cl[:3] * _dl_over_cl(cl), initial=0))


def _is_cmb_like(cl: np.ndarray) -> bool:
    dl = cl[:2] * _dl_over_cl(cl)
    ratios = np.ravel(
        [dl[:, ell] / rough for ell, rough in _ROUGH_CMB.items() if ell < dl.shape[1]]
    )
    ratios = ratios[ratios > 0]
    return bool(len(ratios) and np.all(np.abs(np.log(ratios)) < np.log(_CMB_LIKE)))


def _check_size(stored: np.ndarray, reading: tuple[str, str], path: str | Path) -> None:
    """Refuse a reading unlike the CMB if another reading fits, or if it has almost no power."""
    if _is_cmb_like(cl := _as_cl(stored, *reading)):
        return
    for other in ((quantity, unit) for quantity in ("C_l", "D_l") for unit in TO_UK2):
        if _is_cmb_like(_as_cl(stored, *other)):
            raise StripelessError(
                f"{path} does not look like the CMB when read as {' in '.join(reading)}, but its "
                f"numbers have the size of {' in '.join(other)}: say what it holds with {_KEYS}"
            )
    if _peak(cl) < _SMALLEST_PEAK:
        raise StripelessError(f"{path} has too little power to be in uK^2: set {_KEYS}")


def _stated_quantity(table: _Table, names: list[str]) -> str | None:
    """The quantity that the file's header states: C_l, D_l or None."""
    words = table.words.lower().split("->")[0]  # CLASS goes on to speak of other spectra
    # A header such as CLASS's "[l(l+1)/2pi] C_l's" names C_l but means D_l.
    if re.search(r"(l|ell)\W{0,3}\(\W{0,2}(l|ell) ?\+ ?1", words):
        return "D_l"
    heading = table.headings[names.index("ee")] if table.headings else ""
    for letter in re.findall(r"^\d*([cd])(?:l|ell)?(?=..)", fold(heading))[:1]:
        return f"{letter.upper()}_l"
    letters = set(re.findall(r"(?<![a-z])([cd])[_\\{]*(?:l|ell)s?(?![a-z])", words))
    return f"{letters.pop().upper()}_l" if len(letters) == 1 else None


def _stated_unit(table: _Table, path: str | Path) -> str | None:
    words = table.words.casefold().replace("\u03bc", "u").replace("\\mu", "u").split("->")[0]
    if "rj" in re.findall("[a-z]+", words.replace("krj", "k rj")):
        raise StripelessError(f"{path} is in Rayleigh-Jeans units: convert it to CMB temperature")
    units = {_PREFIXES[prefix] for prefix in _UNIT.findall(words.replace("$", ""))}
    if len(units) > 1:
        raise StripelessError(f"{path} names several units: say which it has in cosmology.cl_unit")
    return units.pop() if units else "dimensionless" if "dimensionless" in words else None


def _name(heading: str) -> str:
    """A heading's standard name: "ee" for Dl_EE, 3:EE or ExE, and "l" for ell."""
    name = re.sub(r"^\d*([cd](l|ell)?(?=..$))?", "", fold(heading))
    name = re.sub("^(.)x(.)$", r"\1\2", _HEALPIX_NAMES.get(name, name))
    return {"ell": "l", "multipole": "l", "et": "te"}.get(name, name)


def _column_names(
    table: _Table, given: Sequence[str] | None, path: str | Path
) -> tuple[list[str], list[str]]:
    """The standard name of each column, and a list of what had to be assumed, for the warning."""
    width, assumed = table.rows.shape[1], []
    names = [_name(heading) for heading in given or table.headings]
    if given and len(given) != width:
        raise StripelessError(
            f"{path} has {width} columns, but cosmology.cl_columns names {len(given)}"
        )
    if not names:
        # Assume CAMB's order. Its scalar files have no BB, so they end in TE, which goes negative.
        scalar = width == 4 and table.rows[:, 3].min() < 0
        if not (scalar or width == 5 or width > 6) or table.rows[0, 0] not in (0, 1, 2):
            raise StripelessError(f"{path} has {width} columns and no headings: set {_COLUMNS_KEY}")
        names = ["l", *(("tt", "ee", "te") if scalar else SPECTRA)]
        assumed = [f"the columns {' '.join(names).upper()}"]
    elif not given and table.quantity == "D_l" and "l" not in names and names[0] not in SPECTRA:
        names[0] = "l"
    if "ee" not in names or any(names.count(name) > 1 for name in ("l", *SPECTRA)):
        raise StripelessError(
            f"{path} must have a column of EE, and at most one column of each spectrum: set "
            f"{_COLUMNS_KEY}"
        )
    return names, assumed


def _by_multipole(rows: np.ndarray, names: list[str], path: str | Path) -> np.ndarray:
    """The four spectra as [spectrum, l] from l = 0. Without a column of l, row 0 is l = 0."""
    ell = rows[:, names.index("l")] if "l" in names else np.arange(len(rows))
    if ell[0] not in (0, 1, 2) or np.any(np.diff(ell) != 1):
        raise StripelessError(
            f"{path}: its column of l must hold every multipole from 2 upwards. If it has no such "
            "column and its first row is l = 0, set cosmology.cl_columns, such as [TT, EE, BB, TE]"
        )
    spectra = np.zeros((4, int(ell[-1]) + 1))
    for spectrum, name in zip(spectra, SPECTRA, strict=True):
        if name in names:
            spectrum[int(ell[0]) :] = rows[:, names.index(name)]
    if "l" not in names and spectra[1:3, :2].any():
        raise StripelessError(
            f"{path} has no column of l, and cannot start at l = 0 because EE or BB is not zero in "
            "its first two rows: add a column of l"
        )
    spectra[:, :2] = 0
    return spectra


def _read_fits(path: str | Path) -> _Table:
    with fits_tables(path) as (_, (table, *_others)):
        if "NSIDE" in table.header and "ORDERING" in table.header:
            raise StripelessError(f"{path} is a map, and holds no spectra")
        if table.data.field(0).size > MOST_MULTIPOLES:
            raise StripelessError(f"{path} has more than {MOST_MULTIPOLES} multipoles")
        headings = table.columns.names
        rows = np.array([table.data[name].reshape(-1) for name in headings], float).T
        units = [column.unit or "" for column in table.columns if _name(column.name) == "ee"]
    # A unit of power is sometimes written as that of the map.
    return _Table(
        rows, headings, " ".join(re.sub(r"(?i)(k|cmb)$", r"\1^2", u) for u in units), "C_l"
    )


def _read_text(path: str | Path) -> _Table:
    """Read the rows of numbers.

    The headings are the last line above them that names EE and has as many cells as a row.
    """
    above: list[str] = []
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, 64 * 2**20).split("\n"), start=1):
        cells = _cells(line)
        if not cells or line.lstrip().startswith("#") or not (rows or _is_row(cells)):
            above += [] if rows else [line[:1000]]
            continue
        try:
            rows.append([parse_number(cell, decimal_comma=True) for cell in cells])
        except ValueError as error:
            raise StripelessError(f"{path}, line {number}: {error}") from None
        if len(cells) != len(rows[0]):
            raise StripelessError(
                f"{path}, line {number} has {len(cells)} numbers where {len(rows[0])} are expected"
            )
        if len(rows) > MOST_MULTIPOLES:
            raise StripelessError(f"{path} has more than {MOST_MULTIPOLES} multipoles")
    if not rows:
        raise StripelessError(f"{path} holds no rows of numbers")
    lines = [cells for cells in map(_cells, above) if "ee" in map(_name, cells)]
    headings = [cells for cells in lines if len(cells) == len(rows[0])]
    return _Table(np.array(rows), headings[-1] if headings else [], "\n".join(above), "D_l")


def _cells(line: str) -> list[str]:
    """Split a line into cells. Commas are decimal commas if something else separates the cells."""
    line = re.sub(r"[\"']|\[.*?\]|\(.*?\)", "", line).lstrip("# \t").split("#")[0].strip()
    decimal = ";" in line or (re.search(r"[^,\s]\s+[^,\s]", line) and not re.search(r",\s", line))
    return [cell for cell in re.split(r"[;\s]" if decimal else r"[,\s]", line) if cell]


def _is_row(cells: list[str]) -> bool:
    """Whether a line above the first row of numbers is itself one, perhaps with a bad cell."""
    numeric = [bool(re.fullmatch(r"[+-]?\d[\d.,eEdD+-]*", cell)) for cell in cells]
    return len(cells) > 1 and numeric[0] and (numeric[1] or 2 * sum(numeric) > len(cells))

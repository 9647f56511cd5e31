"""Reading a user's CMB spectra: text from CAMB, CLASS or elsewhere, or a HEALPix C_l file.

A file may hold C_l or D_l, in any of several units. We call such a pair (quantity, unit) a
*reading*. Whatever neither the file nor the config states is assumed only if the spectra then look
like the CMB's.
"""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless._runtime.text import fold, is_number, read_bytes, read_text
from stripeless.io.cells import number_reader, split
from stripeless.io.healpix import fits_tables

SPECTRA = ("tt", "ee", "bb", "te")
MOST_MULTIPOLES = 100_000
TO_UK2 = {"uK2": 1.0, "mK2": 1e6, "K2": 1e12, "dimensionless": 2.7255e6**2}
_KEYS = "cosmology.cl_quantity (C_l or D_l) and cosmology.cl_unit"
_COLUMNS_KEY = "cosmology.cl_columns, such as [l, TT, EE, BB, TE]"
_UNDIVIDED = "l(l+1) C_l"  # 2 pi D_l, but also a loose name for D_l
# D_l of TT and EE in uK² at three multipoles. Any cosmology is within `_CMB_LIKE` times these.
_ROUGH_CMB, _CMB_LIKE = np.array([[2, 30, 100], [1000, 1050, 2700], [0.03, 0.03, 0.77]]), 3
_NAMES = {"temperature": "tt", "gradient": "ee", "curl": "bb", "ell": "l", "multipole": "l"}
_NAMES |= dict.fromkeys(("gt", "tg", "et"), "te")
_SPECTRUM = re.compile(r"(?:l|ell)?(?:[cd](?:l|ell)?)?([teb])x?([teb])(?:2pi|2π)?")
_QUALIFIER = re.compile(r"(un)?lensed|total|scalar|tensor|theory|cmb|(mu|u|m)?k[2²]")
# The multipole, a spectrum of T, E, B or lensing, or a column that the config skips.
_KNOWN = re.compile(r"l|([cd]l?)?((p|phi|d|k|w\d+|t|e|b)x?){2}|other|skip|ignore|unused|x|index|")
_UNIT = re.compile(  # a letter that is not ASCII may be the µ of a code page that we do not read
    r"(?<![a-z\x80-\uffff])(?<![\x80-\uffff] )(u|mu|micro|m|milli)? ?k(?:elvin)?(?:[ _]?cmb)?"
    r"[)\]}]? ?(?:(?:\^|\*\*)?\{?[2²]|-?square)"
)
_PREFIXES = {"": "K2", "m": "mK2", "milli": "mK2", "u": "uK2", "mu": "uK2", "micro": "uK2"}


class _Table(NamedTuple):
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
    """TT, EE, BB and TE as [spectrum, l]: C_l in uK², from l = 0. Arguments override the file."""
    is_fits = read_bytes(path, 9) == b"SIMPLE  ="
    table = _read_fits(path) if is_fits else _read_text(path)
    names = _column_names(table, columns, path)
    stored = _by_multipole(table.rows, names, path)
    tt, ee, bb, te = stored[:, 2:]
    if not np.isfinite(stored).all() or (stored[:3] < 0).any():
        raise StripelessError(
            f"{path}: TT, EE and BB must be finite and not negative. If its columns are not "
            f"{', '.join(names).upper()}, name them in {_COLUMNS_KEY}"
        )
    if not (ee.any() or bb.any()):
        raise StripelessError(f"{path} has no EE or BB power")
    # CAMB's order is told from any other by the spectra's sizes, and by TE's change of sign.
    in_order = min(np.median(tt - ee), np.median(ee - bb)) > 0 and (te.min() < 0 or not te.any())
    if not (columns or table.headings or in_order):
        raise StripelessError(f"{path} has no headings, and is not like CAMB's: set {_COLUMNS_KEY}")
    if quantity and unit:
        return _as_cl(stored, quantity, unit)
    quantity = quantity or _stated_quantity(table, names, path)
    unit = unit or _stated_unit(table, path)
    quantities = [quantity or table.quantity] + ["D_l"] * (quantity == _UNDIVIDED)
    # HEALPix's own files are in K², and say so only sometimes.
    units = [unit] if unit else ["uK2"] + ["K2"] * is_fits
    for reading in itertools.product(quantities, units):
        if _is_cmb_like(cl := _as_cl(stored, *reading)):
            log.info("%s: read as %s in %s", path, *reading)
            return cl
    cl = _as_cl(stored, quantities[0], units[0])
    unlike = f"{path} does not look like the CMB when read as {quantities[0]} in {units[0]}"
    for other in itertools.product(("C_l", "D_l", _UNDIVIDED), TO_UK2):
        if _is_cmb_like(_as_cl(stored, *other)):
            unlike += f", but its numbers have the size of {' in '.join(other)}"
            raise StripelessError(f"{unlike}: convert them, or say what it holds with {_KEYS}")
    # In any unit but uK², a D_l of 0.1 would be far brighter than the sky.
    peak = np.max(cl / _as_cl(np.ones_like(cl), "D_l", "uK2"))
    if quantity in (None, _UNDIVIDED) or not (unit or peak > 0.1):
        raise StripelessError(f"{unlike}, and does not state what it holds: set {_KEYS}")
    return cl


def _as_cl(stored: np.ndarray, quantity: str, unit: str) -> np.ndarray:
    ell = np.maximum(np.arange(stored.shape[1]), 1)
    factors = {"C_l": 1, "D_l": ell * (ell + 1) / (2 * np.pi), _UNDIVIDED: ell * (ell + 1)}
    return stored / factors[quantity] * TO_UK2[unit]


def _is_cmb_like(cl: np.ndarray) -> bool:
    """Whether TT has the CMB's size. EE, which a foreground can swamp, is used only without TT."""
    row, ell = int(not cl[0].any()), np.minimum([30, 100], cl.shape[1] - 1)
    rough = np.interp(ell, *_ROUGH_CMB[[0, row + 1]]) * 2 * np.pi / (ell * (ell + 1))
    return bool(np.all((cl[row, ell] > rough / _CMB_LIKE) & (cl[row, ell] < rough * _CMB_LIKE)))


def _stated_quantity(table: _Table, names: list[str], path: str | Path) -> str | None:
    """The quantity that the file's header states, if any."""
    words = table.words.lower().split("->")[0]  # CLASS goes on to speak of other spectra
    # A header such as CLASS's "[l(l+1)/2pi] C_l's" names C_l but means D_l.
    if re.search(r"(l|ell)\W{0,3}\(\W{0,2}(l|ell) ?\+ ?1", words):
        if re.search(r"4[\W_]{0,3}(\w+\.)?(pi|π)", words):
            raise StripelessError(f"{path} has a factor of 4 pi: convert it to C_l or D_l")
        return "D_l" if re.search(r"(2|two)[\W_\d]{0,5}(\w+\.)?(pi|π)", words) else _UNDIVIDED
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


def _name(heading: str, loose: bool = True) -> str:
    """A standard name: "l" for ell, and "ee" for Dl_EE, 3:EE, ExE or, if `loose`, EE_lensed."""
    name = (_QUALIFIER.sub("", fold(heading)) if loose else fold(heading)).lstrip("0123456789")
    name = pair[1] + pair[2] if (pair := _SPECTRUM.fullmatch(name)) else name
    return _NAMES.get(name, name)


def _column_names(table: _Table, given: Sequence[str] | None, path: str | Path) -> list[str]:
    """The standard name of each column."""
    width, headings = table.rows.shape[1], given or table.headings
    plain = [_name(heading, loose=False) for heading in headings]
    # TT_lensed stands for TT only in a file that has no plain TT.
    pairs = zip(plain, map(_name, headings), strict=True)
    names = [name if loose in plain else loose for name, loose in pairs]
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
    elif not given and table.quantity == "D_l" and "l" not in names and names[0] not in SPECTRA:
        names[0] = "l"
    unknown = [h for h, n in zip(headings, names, strict=False) if not _KNOWN.fullmatch(n)]
    if unknown and (absent := [name.upper() for name in SPECTRA if name not in names]):
        raise StripelessError(
            f"{path} has a column {unknown[0]}, which is not read, and no column {absent[0]}: set "
            f"{_COLUMNS_KEY}, with `other` for a column to skip"
        )
    if "ee" not in names or any(names.count(name) > 1 for name in ("l", *SPECTRA)):
        raise StripelessError(f"{path} needs a column of EE, and no name twice: set {_COLUMNS_KEY}")
    return names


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
        units = [one.unit or "" for one in table.columns if _name(one.name) == "ee"]
    # A unit of power is sometimes written as that of the map. HEALPix's own names mean C_l.
    words = [re.sub(r"(?i)(k|cmb)$", r"\1^2", unit) for unit in units]
    return _Table(rows, headings, " ".join(words + ["C_l"] * ("GRADIENT" in headings)), "C_l")


def _read_text(path: str | Path) -> _Table:
    """The headings are the last line above the numbers that names EE and is as wide as they."""
    text = re.sub(r"(?m)^([ \t]*\d[^#\n]*[\d ])#.*", r"\1", read_text(path, 64 * 2**20))
    if sum(1 for _ in re.finditer(r"(?m)^[^#\w\n]*\w", text)) > MOST_MULTIPOLES + 1:
        raise StripelessError(f"{path} has more than {MOST_MULTIPOLES} multipoles")
    lines = split(text, path, lambda row: _merit(row.cells))
    start = next((n for n, row in enumerate(lines) if _merit(row.cells)), len(lines))
    if not (rows := [row for row in lines[start:] if not row.cells[0].startswith("#")]):
        raise StripelessError(f"{path} holds no rows of numbers")
    width, number = len(rows[0].cells), number_reader(rows)
    for row in (row for row in rows if len(row.cells) != width):
        row.fail(f"it has {len(row.cells)} numbers where {width} are expected")
    values = [[number(row, place) for place in range(width)] for row in rows]
    words = "".join(row.text[:1000] for row in lines[:start])
    headings: list[str] = []
    # A comment may have another delimiter than the rows, and units in brackets.
    for line in re.sub(r"(?m)[\"']|\[.*?\]|\(.*?\)|^[# \t]+", "", words).split("\n"):
        for row in split(line, path, lambda row: len({*map(_name, row.cells)} & {*SPECTRA})):
            if len(row.cells) == width and "ee" in map(_name, row.cells):
                headings = row.cells
    return _Table(np.array(values), headings, words, "D_l")


def _merit(cells: list[str]) -> int:
    """0 for a title or headings, and more the more numbers a row has. It may have a bad cell."""
    numeric = [*map(is_number, cells)]
    is_row = len(cells) > 1 and numeric[0] and (numeric[1] or 2 * sum(numeric) > len(cells))
    return is_row * (2 * sum(numeric) - ("" in cells))

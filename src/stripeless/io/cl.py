"""A user's own CMB spectra: CAMB's text output, or a HEALPix C_l file."""

import re
from pathlib import Path

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless._runtime.text import fold, parse_number, read_text
from stripeless.io.healpix import fits_table, microkelvins_in

SPECTRA = ("tt", "ee", "bb", "te")
MOST_MULTIPOLES = 100_000
# The peak of D_l for any CMB is far above this in uK^2, and far below it in K^2.
_SMALLEST_PEAK = 1e-6


def read_cl(path: str | Path) -> np.ndarray:
    """TT, EE, BB and TE as C_l in uK^2, from l = 0."""
    cl = _read_fits(path) if _is_fits(path) else _read_camb(path)
    cl[:, :2] = 0
    if not np.isfinite(cl).all() or (cl[:3] < 0).any():
        raise StripelessError(f"{path}: TT, EE and BB must be finite and not negative")
    if not cl[1:3].any():
        raise StripelessError(f"{path} has no EE or BB power")
    if _peak(cl) < _SMALLEST_PEAK:
        raise StripelessError(f"{path} has too little power to be in uK^2: convert it")
    return cl


def _is_fits(path: str | Path) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(9).startswith((b"SIMPLE  =", b"\x1f\x8b"))
    except OSError as error:
        raise StripelessError(f"cannot read {path}: {error.strerror}") from error


def _peak(cl: np.ndarray) -> float:
    ell = np.arange(cl.shape[1])
    return float(np.max(cl[:3] * ell * (ell + 1) / (2 * np.pi), initial=0))


def _read_fits(path: str | Path) -> np.ndarray:
    with fits_table(path) as table:
        if len(table.columns) < 4 or ("NSIDE" in table.header and "ORDERING" in table.header):
            raise StripelessError(f"{path} must hold TT, EE, BB and TE as its first four columns")
        if table.data.field(0).size > MOST_MULTIPOLES:
            raise StripelessError(f"{path} has more than {MOST_MULTIPOLES} multipoles")
        cl = np.array([table.data.field(index).reshape(-1) for index in range(4)], float)
        unit = re.sub(r"(\^|\*\*)?[2²]|-?squared?", "", (table.columns[1].unit or "").lower())
    factor = microkelvins_in(unit, path)
    if factor is None and 0 < _peak(cl) < _SMALLEST_PEAK:
        log.warning(f"{path} states no unit: from its size, taking it as K^2")
        factor = 1e6
    return cl * (factor or 1.0) ** 2


def _read_camb(path: str | Path) -> np.ndarray:
    """Rows of l and D_l = l (l + 1) C_l / 2 pi."""
    headings, table = _numbers(path)
    ell = table[:, 0]
    if ell[0] not in (0, 1, 2) or np.any(np.diff(ell) != 1):
        raise StripelessError(f"{path}: the first column must be every multipole from 2 upwards")
    if not headings:
        # With no header, only its width marks CAMB's scalar file, which has no BB.
        scalar = table.shape[1] in (4, 6)
        headings = ["l", *(("tt", "ee", "te") if scalar else SPECTRA)][: table.shape[1]]
    if (len(headings) < 4 and not {"ee", "bb"} <= set(headings)) or "ee" not in headings:
        raise StripelessError(f"{path} must have the columns L, TT, EE, BB and TE")
    cl = np.zeros((4, int(ell[-1]) + 1))
    for row, name in zip(cl, SPECTRA, strict=True):
        if name in headings:
            dl = table[:, headings.index(name)]
            row[int(ell[0]) :] = 2 * np.pi * dl / np.maximum(ell * (ell + 1), 1)
    return cl


def _numbers(path: str | Path) -> tuple[list[str], np.ndarray]:
    """The names of the columns, if a line above them gives them, and the rows of numbers."""
    headings: list[str] = []
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, 64 * 2**20).split("\n"), start=1):
        cells = _cells(line)
        if not cells or line.lstrip().startswith("#") or not (rows or _is_row(cells)):
            names = [re.sub(r"^\d*([cd]l?_?(?=..$))?", "", fold(cell)) for cell in cells]
            names = [re.sub("^(.)x(.)$", r"\1\2", name) for name in names]
            headings = names if "ee" in names and not rows else headings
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
    return (headings if len(headings) == len(rows[0]) else []), np.array(rows)


def _cells(line: str) -> list[str]:
    """Commas are decimal where something else separates the cells."""
    line = re.sub(r"[\"']|\[.*?\]|\(.*?\)", "", line).lstrip("# \t").split("#")[0].strip()
    decimal = ";" in line or (re.search(r"[^,\s]\s+[^,\s]", line) and not re.search(r",\s", line))
    return [cell for cell in re.split(r"[;\s]" if decimal else r"[,\s]", line) if cell]


def _is_row(cells: list[str]) -> bool:
    return len(cells) > 1 and all(re.fullmatch(r"[+-]?\d[\d.,eEdD+-]*", cell) for cell in cells[:2])

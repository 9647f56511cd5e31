"""Reading users' tables and matrices, in the many forms that spreadsheets save them in."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.text import fold, parse_number, read_text
from stripeless.data.noise import Correlation

_DELIMITERS = ("\t", ";", "|", ",", " ")
_HEADER_WITHIN_ROWS = 100
_UNIT_SUFFIXES = ("deg", "hz")  # of the optional columns' names
_SUMMARY_LABELS = {"total", "totals", "grandtotal", "sum", "mean", "average"}


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(
    path: str | Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
) -> dict[str, np.ndarray]:
    """The named columns of a user's table. They are numbers, except for those listed in `text`."""
    content = read_text(path)
    delimiter, header = _find_header(content, required, path)
    places = _column_places(header, [*required, *optional], path)
    rows = [
        row
        for row in _rows(content, delimiter, path)
        if row.line > header.line and row.cells != header.cells and not _is_comment(row)
    ]
    if not rows:
        raise StripelessError(f"{path} has no rows below its header")
    for row in rows:
        _check_width(row, len(header.cells), path)
        if fold(row.cells[0]) in _SUMMARY_LABELS:
            raise StripelessError(
                f"{path}, line {row.line} is a total or mean of the other rows: remove it"
            )
    return {
        name: np.array([_text_at(row, place) for row in rows])
        if name in text
        else np.array([_number_at(row, place, name, path) for row in rows])
        for name, place in places.items()
    }


def read_focal_plane(path: str | Path) -> dict[str, np.ndarray]:
    """One row for each horn: `x_deg` and `y_deg`, and `name` and `psi_deg` if they are given."""
    return read_table(path, ("x_deg", "y_deg"), ("name", "psi_deg"), text=("name",))


def read_matrix(path: str | Path, names: Sequence[str] = ()) -> np.ndarray:
    """A square matrix from a `.npy` file, or from text that may label its rows and columns.

    If its labels are `names`, the rows and columns are returned in the order of `names`.
    """
    if Path(path).suffix.lower() == ".npy":
        return _read_npy(path)
    content = read_text(path)
    lines = list(_rows(content, _matrix_delimiter(content), path))
    rows = _matrix_rows(lines, path)
    width = len(rows[0].cells)
    first = max(width - len(rows), 0)
    labels = [row.cells[0] for row in rows]
    if len(rows) > width or first > 2 or (first and not _are_labels(labels)):
        raise StripelessError(f"{path} must be square, but has {len(rows)} rows of {width} cells")
    for row in rows:
        _check_width(row, width, path)
    places = range(first, width)
    matrix = np.array([[_number_at(row, i, f"{i + 1}", path) for i in places] for row in rows])
    return matrix[np.ix_(*_named_order(lines, names))] if len(names) == len(matrix) else matrix


def read_correlation(path: str | Path, detectors: Sequence[str]) -> Correlation:
    """The correlation between these detectors. An unlabelled matrix must be in their order."""
    matrix = read_matrix(path, detectors)
    if len(matrix) != len(detectors):
        raise StripelessError(
            f"{path} has {len(matrix)} rows, but there are {len(detectors)} detectors"
        )
    return Correlation.from_matrix(matrix, f"the correlation matrix in {path}")


def _named_order(rows: list[_Row], names: Sequence[str]) -> list[np.ndarray]:
    """The row and the column of each name. If only one side is labelled, both follow it."""
    known = set(names)
    named = [[cell for cell in row.cells if cell in known] for row in rows]
    top = max(named, key=len)
    side = [cells[0] for cells in named if len(cells) == 1]
    whole = [labels for labels in (side, top) if sorted(labels) == sorted(names)] or [list(names)]
    return [np.argsort(labels)[np.argsort(np.argsort(names))] for labels in (whole[0], whole[-1])]


def _rows(content: str, delimiter: str, path: str | Path) -> Iterator[_Row]:
    """Yield the non-empty rows, with cells stripped and empty cells at the end removed."""
    if delimiter == " ":
        content = re.sub(r"(?m)^ +", "", content.replace("\t", " "))
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield _Row(reader.line_num, cells)
    except csv.Error as error:
        raise StripelessError(f"{path}, line {reader.line_num}: {error}") from error


def _find_header(content: str, required: Sequence[str], path: str | Path) -> tuple[str, _Row]:
    """The delimiter, and the first row that has a heading for every required column."""
    nearest = list(required)
    for delimiter in _DELIMITERS:
        for row in itertools.islice(_rows(content, delimiter, path), _HEADER_WITHIN_ROWS):
            if delimiter == " " and row.cells[0] == "#":
                row.cells.pop(0)  # as numpy.savetxt writes a header
            headings = set(map(fold, row.cells))
            missing = [name for name in required if fold(name) not in headings]
            if not missing:
                return delimiter, row
            nearest = min(nearest, missing, key=len)
    raise StripelessError(f"{path} has no column headed {' or '.join(nearest)}")


def _column_places(header: _Row, names: Sequence[str], path: str | Path) -> dict[str, int]:
    headings = [fold(cell) for cell in header.cells]
    known = set(map(fold, names))
    unknown = [cell for cell in header.cells if fold(cell) not in known]
    for name in names:
        if headings.count(fold(name)) > 1:
            raise StripelessError(f"{path} has more than one column headed {name}")
        if fold(name) not in headings:
            _check_not_renamed(name, unknown, path)
    return {name: headings.index(fold(name)) for name in names if fold(name) in headings}


def _check_not_renamed(name: str, unknown: Sequence[str], path: str | Path) -> None:
    """Refuse a column such as `psi` or `psi_rad`, which would be ignored in place of `psi_deg`."""
    stem, _, unit = name.rpartition("_")
    near = [cell for cell in unknown if fold(re.split(r"[\W_]", cell)[0]) == stem]
    if unit in _UNIT_SUFFIXES and near:
        raise StripelessError(
            f"{path} has a column {near[0]}: convert it to {unit} if necessary, and rename it "
            f"{name}"
        )


def _check_width(row: _Row, width: int, path: str | Path) -> None:
    if len(row.cells) > width:
        raise StripelessError(
            f"{path}, line {row.line} has {len(row.cells)} cells where {width} are expected: "
            "if its numbers have decimal commas, separate the cells with semicolons"
        )


def _text_at(row: _Row, place: int) -> str:
    return row.cells[place] if place < len(row.cells) else ""


def _number_at(row: _Row, place: int, column: str, path: str | Path) -> float:
    # Angles and coefficients never reach a thousand, so a comma in one is a decimal comma.
    cell = _text_at(row, place)
    try:
        return parse_number(cell, decimal_comma=True)
    except ValueError as error:
        reason = error if cell else "the cell is empty"
        raise StripelessError(f"{path}, line {row.line}, column {column}: {reason}") from None


def _is_number(cell: str) -> bool:
    try:
        parse_number(cell, decimal_comma=True)
    except ValueError:
        return False
    return True


def _is_comment(row: _Row) -> bool:
    """Whether a row is a comment. A row of numbers that starts with `#1` or `#REF!` is not."""
    first = row.cells[0]
    is_cell = re.fullmatch(r"#([1-9]\d*|N/A|[A-Z/0]+[!?])", first)
    return first.startswith("#") and not (is_cell and any(map(_is_number, row.cells)))


def _are_labels(cells: Sequence[str]) -> bool:
    """Whether these cells are names or row numbers, and not values of the matrix."""
    counting = [[str(start + index) for index in range(len(cells))] for start in (0, 1)]
    return list(cells) in counting or not any(map(_is_number, cells))


def _matrix_rows(lines: list[_Row], path: str | Path) -> list[_Row]:
    rows = [row for row in lines if not _is_comment(row)]
    while rows and 2 * sum(map(_is_number, rows[0].cells)) < len(rows[0].cells):
        rows.pop(0)  # a title, or the names of the columns
    if not rows:
        raise StripelessError(f"{path} holds no rows of numbers")
    top = [cell for cell in rows[0].cells if cell]
    if len(rows) == len(top) + 1 and _are_labels(top):
        rows.pop(0)  # numbered columns
    return rows


def _matrix_delimiter(content: str) -> str:
    lines = [line for line in content.splitlines() if re.search(r"\d", line) and "#" not in line]
    last = lines[-1].strip() if lines else ""
    if re.fullmatch(r"[^\s,]+(,\d\S*)?( +[^\s,]+(,\d\S*)?)+", last) and ";" not in last:
        return " "  # any commas are decimal
    return next((delimiter for delimiter in _DELIMITERS if delimiter in last), ",")


def _read_npy(path: str | Path) -> np.ndarray:
    try:
        matrix = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise StripelessError(f"cannot read {path} as a NumPy array: {error}") from error
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or matrix.dtype.kind not in "fiu":
        raise StripelessError(f"{path} must hold one two-dimensional array of real numbers")
    return np.asarray(matrix, dtype=float)

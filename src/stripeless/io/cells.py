"""Splitting a user's text into rows of cells, and reading the numbers in them."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.text import is_number, parse_number

_TOP_ROWS = 100  # a table starts within these
_GROUPED = re.compile(r"\W?[1-9]\d{0,2}[.,]\d{3}")


class Row(NamedTuple):
    where: str  # the file and the line
    cells: list[str]  # stripped, and with no empty ones at the end
    text: str = ""

    def fail(self, message: str) -> NoReturn:
        raise StripelessError(f"{self.where}: {message}")

    @property
    def is_comment(self) -> bool:
        """Whether it starts with `#`, unless it is numbers led by such a cell as #0 or #REF!."""
        is_cell = re.fullmatch(r"#(\d\S*|N/A|[A-Z/0]+[!?])", self.cells[0])
        return self.cells[0].startswith("#") and not (is_cell and any(map(is_number, self.cells)))


def split(text: str, path: str | Path, merit: Callable[[Row], int]) -> list[Row]:
    """The rows that are not empty, split at the delimiter that gives the row of greatest `merit`.

    Only the caller can tell a separating comma from a decimal one, or from one in a note.
    """
    # A comment's lone quotation mark would otherwise take in the lines below it.
    text = re.sub(r"(?m)^ *#.*", lambda c: c[0].replace('"', "", c[0].count('"') % 2), text)
    lines = io.StringIO(text).readlines()

    def rows(delimiter: str) -> Iterator[Row]:
        fed = (line.replace("\t", " ") for line in lines) if delimiter == " " else lines
        reader, start = csv.reader(fed, delimiter=delimiter, skipinitialspace=True), 0
        for cells in reader:
            cells, own = [cell.strip() for cell in cells], "".join(lines[start : reader.line_num])
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(f"{path}, line {start + 1}", cells, own)
            start = reader.line_num

    csv.field_size_limit(2**30)  # at a wrong delimiter, a whole line is one cell
    try:
        tops = {mark: itertools.islice(rows(mark), _TOP_ROWS) for mark in "\t;|, "}
        found = list(rows(max(tops, key=lambda mark: max(map(merit, tops[mark]), default=0))))
    except csv.Error as error:
        raise StripelessError(f"{path} is not a table: {error}") from error
    for row in (row for row in found if "\n" in row.text[:-1] and row.text.count('"') % 2):
        row.fail("a quotation mark is not closed")
    return found


def number_reader(rows: list[Row]) -> Callable[..., float]:
    """A reader of one cell of these rows. `1,250` is 1.25 only if the others show that it is."""
    has_commas = any("," in cell for row in rows for cell in row.cells)
    clear = [c for row in rows if has_commas for c in row.cells if not _GROUPED.fullmatch(c)]
    point, comma = (any(mark in cell and is_number(cell) for cell in clear) for mark in ".,")
    decimal_comma = has_commas and not point and (comma or ";" in rows[0].text)

    def read(row: Row, place: int, column: str = "") -> float:
        cell = "".join(row.cells[place : place + 1])
        try:
            if decimal_comma and "." in cell and _GROUPED.fullmatch(cell):
                raise ValueError(f"{cell!r} is ambiguous, since other cells have decimal commas")
            return parse_number(cell, decimal_comma)
        except ValueError as error:
            reason = error if cell else "the cell is empty"
            raise StripelessError(f"{row.where}, column {column or place + 1}: {reason}") from None

    return read

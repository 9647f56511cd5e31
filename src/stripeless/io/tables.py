"""The CSV tables that we write, and read back."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stripeless._runtime.files import whole_file
from stripeless._runtime.text import read_text


def write_csv(
    path: str | Path, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None
) -> None:
    """Write `rows` whole or not at all. None and NaN become empty cells."""
    rows = list(rows)
    columns = columns or list(dict.fromkeys(key for row in rows for key in row))
    with whole_file(path) as partial, open(partial, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def read_csv(path: str | Path) -> list[dict[str, str]]:
    """The rows of a table that `write_csv` wrote."""
    return list(csv.DictReader(io.StringIO(read_text(path))))


def _cell(value: Any) -> Any:
    return "" if isinstance(value, float | np.floating) and math.isnan(value) else value

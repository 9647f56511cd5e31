"""Writing the package's own CSV tables, and reading them back.

pandas is imported on first use: `stripeless map` imports this module, and has to start fast.
"""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless._runtime.text import read_text

if TYPE_CHECKING:
    import pandas as pd

# These columns are always read as text, since a case may be called "1" or "NA".
_TEXT_COLUMNS = ("case", "method", "run", "name", "key", "detector", "pymaster_version")
# A spreadsheet runs a cell that starts like this, and our readers take `#` for a comment. Such text
# is written after an apostrophe, and so is any that could be mistaken for the result.
_ACTIVE = r"(?='*(?:[=+@\t\r-]|#(?!\d)))"
_TO_ESCAPE, _ESCAPED = re.compile(f"^{_ACTIVE}"), re.compile(f"^'{_ACTIVE}")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(path: str | Path, table: Any) -> None:
    """Write a data frame, a list of rows or a dict of columns. None and NaN are left empty."""
    import pandas as pd

    # As objects, whole numbers stay whole in a column that has empty cells.
    frame = pd.DataFrame(table, dtype=object)
    for name in frame.columns:
        frame[name] = pd.Series([_escaped(cell, name) for cell in frame[name]], frame.index, object)
    # A carriage return in a cell is quoted only if the line ends have one, so they lose it later.
    text = frame.rename(columns=_escaped).to_csv(index=False, lineterminator="\r\n")
    with whole_file(path) as partial:
        partial.write_bytes(re.sub(r'("[^"]*")|\r', r"\1", text).encode())


def _escaped(cell: Any, column: str = "name") -> Any:
    if not isinstance(cell, str) or (
        column not in _TEXT_COLUMNS and _SIGNED_NUMBER.fullmatch(cell)
    ):
        return cell
    return _TO_ESCAPE.sub("'", cell)


def unescaped(cell: Any) -> Any:
    """A cell as it was before `write_csv` protected it from spreadsheets."""
    return _ESCAPED.sub("", cell) if isinstance(cell, str) else cell


def read_csv(path: str | Path) -> pd.DataFrame:
    """Read a table that `write_csv` wrote, without losing a digit. An empty cell is NaN."""
    import pandas as pd

    # From 3.1 pandas always reads every digit, and warns if it is asked to.
    version = tuple(int(part) for part in pd.__version__.split(".")[:2])
    exact = {"float_precision": "round_trip"} if version < (3, 1) else {}
    try:
        frame = pd.read_csv(
            io.StringIO(read_text(path)),
            dtype=dict.fromkeys(_TEXT_COLUMNS, str),
            keep_default_na=False,
            na_values=[""],
            **exact,
        )
    except pd.errors.EmptyDataError:  # a table with no columns
        return pd.DataFrame()
    except pd.errors.ParserError as error:
        raise StripelessError(f"{path} is not a CSV table: {str(error).strip()}") from error
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map(unescaped).astype(frame[name].dtype)
    return frame.rename(columns=unescaped)

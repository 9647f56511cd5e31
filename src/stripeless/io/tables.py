"""Writing the package's own CSV tables, and reading them back.

pandas is imported on first use: `stripeless map` imports this module, and has to start fast.
"""

from __future__ import annotations

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless._runtime.text import read_text

if TYPE_CHECKING:
    import pandas as pd

# These columns are always read as text, since a case may be called "1" or "NA".
_TEXT_COLUMNS = ("case", "method", "run", "name", "key", "detector", "pymaster_version")


def write_csv(path: str | Path, table: Any) -> None:
    """Write a data frame, a list of rows or a dict of columns. None and NaN are left empty."""
    import pandas as pd

    # As objects, whole numbers stay whole in a column that has empty cells.
    frame = pd.DataFrame(table, dtype=object)
    with whole_file(path) as partial:
        frame.to_csv(partial, index=False, lineterminator="\n", compression=None)


def read_csv(path: str | Path) -> pd.DataFrame:
    """Read a table that `write_csv` wrote, without losing a digit. An empty cell is NaN."""
    import pandas as pd

    # From 3.1 pandas always reads every digit, and warns if it is asked to.
    version = tuple(int(part) for part in pd.__version__.split(".")[:2])
    exact = {"float_precision": "round_trip"} if version < (3, 1) else {}
    try:
        return pd.read_csv(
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

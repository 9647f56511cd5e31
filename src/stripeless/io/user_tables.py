"""Reading users' tables and matrices, in the many forms that spreadsheets save them in."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.text import fold, is_number, read_text
from stripeless.data.noise import Correlation
from stripeless.io.cells import Row, number_reader, split
from stripeless.io.tables import unescaped

_SUMMARY_LABELS = {"total", "totals", "grandtotal", "sum", "mean", "average"}
# What else people call the optional columns, and headings that are none of them. All are `fold`ed.
_OTHER_NAMES = {
    "psi_deg": "^psi|angle|orient|(pol|rot|rotation)(deg|rad|$)",
    "sample_rate_hz": "rate(k?hz)?$",
    "scan": "^(scan|file|obs|observation)s?(name|id|path)?$",
    "mode1": r"mode\d*$|^corr|^rho",
}
_HARMLESS = re.compile(
    r"(id|no|nr|num|number|index|idx|err|error|std|ghz|mm|uk)$|^(n|row|col|column|horn|feed|ring|)$"
    r"|^(note|comment|serial|wafer|mod[eu]l|pix|chan|band|fwhm|beam|ne[tq]|chi(2|sq)|tau|gain|x|y)"
    r"|eff|^(good|flag|weight|date|radius|unnamed)"
)


def read_table(
    path: str | Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    text: Sequence[str] = (),
    nan_if_empty: Sequence[str] = (),
) -> dict[str, np.ndarray]:
    """The named columns of a user's table. They are numbers, except for those listed in `text`."""

    def merit(row: Row) -> int:
        return len({*map(fold, row.cells)} & {*map(fold, required)})

    rows = split(read_text(path), path, merit) or [Row("", [""])]
    header = max(rows[:100], key=merit)
    known = {fold(name): name for name in (*required, *optional)}
    names = [known.get(fold(cell), cell) for cell in header.cells]
    if names[0] == "#" and re.match(r"\s*# +[^\s,;|]", header.text):
        names.pop(0)  # as numpy.savetxt writes a header
    for name in known.values():
        if names.count(name) > 1 or (name in required and name not in names):
            count = "more than one" if name in names else "no"
            raise StripelessError(f"{path} has {count} column headed {name}")
    rows = [r for r in rows[rows.index(header) :] if r.cells != header.cells and not r.is_comment]
    if names[0] in known.values() and names[0] not in text:  # so #0 cannot be a name
        rows = [row for row in rows if not re.match(r"#\d", row.cells[0])]
    if not rows:
        raise StripelessError(f"{path} has no rows below its header")
    _check_rows(rows, len(names))
    cells = {name: ["".join(r.cells[i : i + 1]) for r in rows] for i, name in enumerate(names)}
    check_unread(cells, required, optional, path)
    number = number_reader(rows)

    def column(name: str) -> list[Any]:
        if name in text:
            return [*map(unescaped, cells[name])]
        pairs, place = zip(rows, cells[name], strict=True), names.index(name)
        return [
            number(r, place, name) if c or name not in nan_if_empty else np.nan for r, c in pairs
        ]

    return {name: np.array(column(name)) for name in known.values() if name in names}


def check_unread(
    table: Mapping[str, Any], required: Sequence[str], optional: Sequence[str], where: str | Path
) -> None:
    """Refuse an unknown column that may be meant for an optional one, which would get a default."""
    absent = {fold(name): name for name in optional if name not in table}
    for heading in (heading for heading in table if heading not in (*required, *optional)):
        plain, cells = fold(str(heading)), [*map(str, np.atleast_1d(table[heading]))]
        meant = [n for n in absent.values() if re.search(_OTHER_NAMES.get(n, "(?!)"), plain)]
        if not _HARMLESS.search(plain):
            meant += [absent[near] for near in get_close_matches(plain, absent, 1, 0.75)]
            if any(map(is_number, cells)) and not _count_up(cells):  # it could be any quantity
                meant += [name for name in absent.values() if name.endswith(("_deg", "rate_hz"))]
        if meant:
            raise StripelessError(
                f"{where} has a column {heading}, which is not read, and no column {meant[0]}: if "
                "that is what it holds, rename it and convert its unit. If not, remove it"
            )


def read_focal_plane(path: str | Path) -> dict[str, np.ndarray]:
    """One row for each horn: `x_deg` and `y_deg`, and `name` and `psi_deg` if they are given."""
    return read_table(path, ("x_deg", "y_deg"), ("name", "psi_deg"), text=("name",))


def read_matrix(path: str | Path, names: Sequence[str] = ()) -> np.ndarray:
    """A square matrix from `.npy` or text. If it is labelled with `names`, it gets their order."""
    if Path(path).suffix.lower() == ".npy":
        return _read_npy(path)

    def merit(row: Row) -> int:
        numeric = [*map(is_number, row.cells)] if len(row.cells) > 1 and not row.is_comment else []
        return any(numeric) * (1 + all(numeric[-2:] + numeric[2:]))  # two labels may come first

    lines = split(read_text(path), path, merit)
    rows = [row for row in lines if not row.is_comment or row.cells[0] in names]
    while rows and 2 * sum(map(is_number, rows[0].cells)) < len(rows[0].cells):
        rows.pop(0)  # a title, or the names of the columns
    if not rows:
        raise StripelessError(f"{path} holds no rows of numbers")
    if len(rows) == len(top := [*filter(None, rows[0].cells)]) + 1 and _are_labels(top):
        rows.pop(0)  # numbered columns
    width = len(rows[0].cells)
    first = max(width - len(rows), 0)
    if len(rows) > width or first > 2 or (first and not _are_labels([r.cells[0] for r in rows])):
        raise StripelessError(f"{path} must be square, but has {len(rows)} rows of {width} cells")
    _check_rows(rows, width)
    number = number_reader(rows)
    matrix = np.array([[number(row, place) for place in range(first, width)] for row in rows])
    if len(names) != len(matrix):
        return matrix
    sides = [[row.cells[place] for row in rows] for place in range(first)]
    side = max(sides, key=lambda labels: _matches(labels, names), default=[])
    top = _column_labels(lines[: lines.index(rows[0])], names)
    # If only one side is labelled, both follow it.
    orders = [order for labels in (side, top) if (order := _order(labels, names, path))]
    return matrix[np.ix_(orders[0], orders[-1])] if orders else matrix


def read_correlation(path: str | Path, detectors: Sequence[str]) -> Correlation:
    """The correlation between these detectors. An unlabelled matrix must be in their order."""
    matrix = read_matrix(path, detectors)
    if len(matrix) != len(detectors):
        raise StripelessError(
            f"{path} has {len(matrix)} rows, but there are {len(detectors)} detectors"
        )
    return Correlation.from_matrix(matrix, f"the correlation matrix in {path}")


def _key(label: str) -> str:
    """A label apart from its case, separators and padding zeros."""
    return fold(re.sub(r"\d+", lambda digits: digits[0].zfill(20), label))


def _matches(labels: Sequence[str], names: Sequence[str]) -> int:
    return len({*map(_key, labels)} & {*map(_key, names)})


def _column_labels(above: list[Row], names: Sequence[str]) -> list[str]:
    """The labels in the lines above a matrix. A comment may have another delimiter than it."""
    found = []
    for row in above:
        own = split(row.text, row.where, lambda r: _matches(r.cells, names))[0]
        numbered = sum(bool(re.search(r"\d", cell)) for cell in row.cells) == len(names)
        if _matches(own.cells, names) > (len(names) // 2 if row.is_comment else 0):
            found = own.cells
        elif numbered and not row.is_comment and len(row.cells) <= len(names) + 1:
            found = row.cells
    return [*filter(fold, found)][-len(names) :]


def _order(labels: list[str], names: Sequence[str], path: str | Path) -> list[int]:
    """The place of each name among the labels. Other labels must count, like det1, det2, ..."""
    key = _key if _matches(names, names) == len(names) else unescaped
    places, wanted = {key(label): i for i, label in enumerate(labels)}, [*map(key, names)]
    if not (lacking := [name for name in names if key(name) not in places]):
        return [places[name] for name in wanted]
    alike = len({re.sub(r"\d", "", label) for label in labels}) < 2 or wanted == sorted(wanted)
    if _count_up(labels) or (alike and [*places] == sorted(places) and lacking == [*names]):
        return []
    odd = "".join([f", but has {label}" for label in labels if key(label) not in wanted][:1])
    raise StripelessError(
        f"{path} has no label {lacking[0]}{odd}: label it with the detectors' names, or put it in "
        "their order and remove the labels"
    )


def _check_rows(rows: list[Row], width: int) -> None:
    numbered = any(row.cells[0].isdigit() for row in rows)
    for row in rows:
        if len(row.cells) > width:
            row.fail(
                f"it has {len(row.cells)} cells where {width} are expected: if its numbers have "
                "decimal commas, separate the cells with semicolons"
            )
        if fold(row.cells[0]) in _SUMMARY_LABELS:
            row.fail("it is a total or mean of the other rows: remove it")
        if numbered and re.match(r"#\d", row.cells[0]):
            row.fail(f"{row.cells[0]} may be a name or a comment: remove the #, or add a space")


def _count_up(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _are_labels(cells: Sequence[str]) -> bool:
    """Whether these cells are names or row numbers, and not values of the matrix."""
    return _count_up(cells) or not any(map(is_number, cells))


def _read_npy(path: str | Path) -> np.ndarray:
    try:
        matrix = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise StripelessError(f"cannot read {path} as a NumPy array: {error}") from error
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or matrix.dtype.kind not in "fiu":
        raise StripelessError(f"{path} must hold one two-dimensional array of real numbers")
    return np.asarray(matrix, dtype=float)

"""Writing a FITS binary table a block of rows at a time.

Astropy needs the whole table in memory, and takes longer to import than a small map takes to solve.
"""

import bz2
import gzip
import lzma
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

_RECORD, _CARD = 2880, 80  # bytes
_LONGEST_TEXT = 68
_FORMS = {"i": "K", "f": "D"}
COMPRESSED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def write_table(
    path: Path,
    layout: np.dtype,
    units: Mapping[str, str | None],
    rows: int,
    cards: Mapping[str, Any],
    blocks: Iterable[np.ndarray],
) -> None:
    """Write a FITS file with one binary table, compressed if `path` ends in .gz, .bz2 or .xz.

    Args:
        path: The file.
        layout: The type of a row. Every column is a big-endian integer or float of 8 bytes.
        units: The unit of every column, or None, by name and in order.
        rows: The total number of rows in `blocks`.
        cards: Further header keys, each with a value or a (value, comment). Text must be printable
            ASCII, without `'` or `&`.
        blocks: Arrays of the type `layout`.
    """
    table: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    table |= {"NAXIS1": layout.itemsize, "NAXIS2": rows, "PCOUNT": 0, "GCOUNT": 1}
    table["TFIELDS"] = len(units)
    for number, (name, unit) in enumerate(units.items(), start=1):
        table |= {f"TTYPE{number}": name, f"TFORM{number}": _FORMS[layout[name].kind]}
        table |= {f"TUNIT{number}": unit} if unit else {}
    with COMPRESSED.get(path.suffix, open)(path, "wb") as file:
        file.write(header_block({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}))
        file.write(header_block(table | dict(cards)))
        for block in blocks:
            file.write(block.view(np.uint8).data)
        file.write(bytes(-rows * layout.itemsize % _RECORD))


def header_block(cards: Mapping[str, Any]) -> bytes:
    lines = [line for key, card in cards.items() for line in _lines(key, card)]
    text = "".join(line.ljust(_CARD) for line in [*lines, "END"])
    return (text + " " * (-len(text) % _RECORD)).encode("ascii")


def _lines(key: str, card: Any) -> Iterator[str]:
    value, comment = card if isinstance(card, tuple) else (card, "")
    start = f"{key:8}= "
    if isinstance(value, str):
        while len(value) > _LONGEST_TEXT:  # the standard's convention for long strings
            yield f"{start}'{value[: _LONGEST_TEXT - 1]}&'"
            start, value = "CONTINUE  ", value[_LONGEST_TEXT - 1 :]
        text = f"'{value:8}'".ljust(20)
    else:
        text = ("FT"[value] if isinstance(value, bool) else str(value).upper()).rjust(20)
    yield start + text + f" / {comment}" * bool(comment)

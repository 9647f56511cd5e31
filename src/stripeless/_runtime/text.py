"""Reading text files and numbers, whichever editor, spreadsheet or locale they come from."""

import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from stripeless._runtime.errors import StripelessError

# Left to choose any code page, a detector misreads the µ and ² of a file that is mostly numbers.
_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_PLAIN_CHARACTERS = str.maketrans("\xa0\u202f", "  ", "\ufeff\u200b\x1a")
_LINE_END = re.compile(r"\r+\n|(?<!\"')\r")  # but not the start of a name that `write_csv` quoted
_MINUS_SIGNS = str.maketrans("\u2212\u2013", "--")
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_bytes(path: str | Path, most: int) -> bytes:
    """Up to `most` bytes of a file, after undoing any gzip compression."""
    try:
        with open(path, "rb") as file:
            zipped = file.peek(2).startswith(b"\x1f\x8b")
            return (gzip.GzipFile(fileobj=file) if zipped else file).read(most)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or "its gzip data are damaged or cut short"
        raise StripelessError(f"cannot read {path}: {reason}") from error


def read_text(path: str | Path, largest_bytes: int = 256 * 2**20) -> str:
    """The text of a file in any usual encoding, with plain spaces and Unix line ends."""
    import chardet

    data = read_bytes(path, largest_bytes + 1)
    if len(data) > largest_bytes:
        raise StripelessError(f"{path} is larger than the limit of {largest_bytes / 2**20:g} MB")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise StripelessError(f"{path} is a spreadsheet or an archive: save it as CSV or text")
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    if not found["encoding"] or "\0" in (text := data.decode(found["encoding"], "replace")):
        raise StripelessError(f"{path} is not a text file")
    return _LINE_END.sub("\n", text).translate(_PLAIN_CHARACTERS)


def parse_number(text: str, decimal_comma: bool = False) -> float:
    """Parse a number that may have a decimal comma or a Fortran exponent, or raise ValueError.

    `1,234` could mean 1234 or 1.234, so it is refused unless `decimal_comma` says that commas are
    decimal points. NaN and infinity are refused too.
    """
    plain = _plain(text)
    if not _NUMBER.fullmatch(plain):
        raise ValueError(f"{shorten(text)!r} is not a number")
    if not decimal_comma and _THOUSANDS.fullmatch(plain):
        raise ValueError(
            f"{text!r} is ambiguous: write {plain.replace(',', '')} or {plain.replace(',', '.')}"
        )
    number = float(plain.lower().replace(",", ".").replace("d", "e"))
    if abs(number) == float("inf"):
        raise ValueError(f"{shorten(text)!r} is too large")
    return number


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(text)))


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_MINUS_SIGNS).strip()


def fold(name: str) -> str:
    """`name` in lower case and without separators, for matching keys and column headings."""
    return re.sub(r"[\W_]+", "", name.casefold().replace("\u03bc", "u"))


def shorten(text: str, most: int = 60) -> str:
    """`text` cut to a length that suits a message."""
    return text if len(text) <= most else text[: most - 3] + "..."

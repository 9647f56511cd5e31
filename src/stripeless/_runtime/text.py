"""Reading text files and numbers, whichever editor, spreadsheet or locale they come from."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log

LARGEST_TEXT_BYTES = 256 * 2**20

# Byte-order marks. The little-endian one of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN_CHARACTERS = str.maketrans(
    {"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "\r": "\n"}
)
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


def read_text(path: str | Path, largest_bytes: int = LARGEST_TEXT_BYTES) -> str:
    """The text of a file in any usual encoding, with plain spaces and Unix line ends."""
    data = read_bytes(path, largest_bytes + 1)
    if len(data) > largest_bytes:
        raise StripelessError(f"{path} is larger than the limit of {largest_bytes / 2**20:g} MB")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise StripelessError(f"{path} is a spreadsheet or an archive: save it as CSV or text")
    text = _decode(data, path)
    if "\0" in text:
        raise StripelessError(f"{path} is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").translate(_PLAIN_CHARACTERS)


def parse_number(text: str, decimal_comma: bool = False) -> float:
    """Parse a number that may have a decimal comma or a Fortran exponent, or raise ValueError.

    `1,234` could mean 1234 or 1.234, so it is refused unless `decimal_comma` says that commas are
    decimal points. NaN and infinity are refused too.
    """
    plain = unicodedata.normalize("NFKC", text).translate(_MINUS_SIGNS).strip()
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


def fold(name: str) -> str:
    """`name` in lower case and without separators, for matching keys and column headings."""
    return re.sub(r"[\W_]+", "", name.casefold().replace("\u03bc", "u"))


def shorten(text: str, most: int = 60) -> str:
    """`text` cut to a length that suits a message."""
    return text if len(text) <= most else text[: most - 3] + "..."


def _decode(data: bytes, path: str | Path) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = encoding or _unmarked_encoding(data[:1000])
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or b"\0" in data:
            raise StripelessError(f"{path} is not a text file, or is cut short") from error
    # Keys and numbers are the same in every legacy code page, so a wrong guess only alters labels.
    log.warning("%s is not UTF-8: reading it as Windows-1252", path)
    return data.decode("cp1252", errors="replace")


def _unmarked_encoding(start: bytes) -> str:
    """Guess the encoding of a file with no byte-order mark, from its first bytes.

    In UTF-16, every other byte of mostly Latin text is zero.
    """
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"

import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.text import parse_number, read_text

TEXT = "name: µK\nseed: 3\n"
SAVED = {
    "utf-8 mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "utf-16 big-endian unmarked": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "code page": TEXT.encode("cp1252"),
    "windows": TEXT.replace("\n", "\r\n").encode(),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "no-break spaces": TEXT.replace(" ", "\xa0").encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_text(tmp_path, way):
    (tmp_path / "file").write_bytes(SAVED[way])
    assert read_text(tmp_path / "file") == TEXT


@pytest.mark.parametrize("rows", [0, 25_000])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line", ["# µK²", "x (°);y (°)", "h,\u20131.5", "°°°°,±±±±", "Müller,1"])
def test_a_lone_symbol_among_numbers_survives(tmp_path, line, encoding, rows):
    text = "2 1.5e-3\n" * rows + line + "\n"
    (tmp_path / "file").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "file") == text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04rest", "spreadsheet"),
        (bytes(range(256)), "not a text file"),
        (b"x" * 301, "larger than the limit"),
    ],
)
def test_what_is_not_text_is_refused_by_name(tmp_path, data, cause):
    (tmp_path / "odd").write_bytes(data)
    with pytest.raises(StripelessError, match=f"odd .*{cause}"):
        read_text(tmp_path / "odd", largest_bytes=300)


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1e-3", 1e-3),
        ("0,2", 0.2),
        ("0,125", 0.125),
        ("\u22121.5", -1.5),
        (" +.5 ", 0.5),
        ("1D2", 100),
    ],
)
def test_numbers_as_people_type_them(text, number):
    assert parse_number(text) == number


@pytest.mark.parametrize("text", ["", "1,000", "1,2,3", "nan", "inf", "1e999", "2 Hz", "0x10"])
def test_doubtful_numbers_are_refused(text):
    with pytest.raises(ValueError, match=r"ambiguous|not a number|too large"):
        parse_number(text)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_float_survives_a_decimal_comma(number):
    assert parse_number(repr(number).replace(".", ","), decimal_comma=True) == number

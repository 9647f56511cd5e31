"""Reading TOAST's ground schedules: versions 1 to 4 are text, and version 5 is astropy's ECSV."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import yaml

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless._runtime.text import parse_number, read_text, shorten
from stripeless.data.schedule import ScheduleEntry

MOST_SCANS = 100_000
LONGEST_SCAN_S = 86_400
_LARGEST_BYTES = 64 * 2**20
_YEARS = 1970, 2099

# The version of a text schedule is known by its number of fields. For each number, this gives how
# many fields one time takes, and the index of the boresight rotation. Older files of versions 1 and
# 2 lack the last column.
_TEXT_VERSIONS = {9: (1, 2), 11: (2, 4), 21: (1, 4), 22: (1, 4), 23: (2, 6), 24: (2, 6)}
_ECSV_TIMES, _ECSV_ANGLES = ("start_time", "stop_time"), ("boresight_angle", "azmin", "azmax", "el")
_TO_DEGREES = {"deg": 1.0, "rad": 180 / math.pi, "arcmin": 1 / 60}
_TIME = re.compile(r"(\d{4}-\d\d-\d\d)(?:T|\s+)(\d\d?:\d\d.*)")


class _Line(NamedTuple):
    """A line of the schedule, with parsers whose errors give its file and line number."""

    where: str
    text: str

    def fail(self, message: str) -> NoReturn:
        raise StripelessError(f"{self.where}: {message}")

    def degrees(self, text: str, label: str, limit: float, unit: str = "deg") -> float:
        if unit not in _TO_DEGREES:
            self.fail(f"the unit of the {label} is {unit!r}, but must be deg, rad or arcmin")
        try:
            angle = parse_number(text, decimal_comma=True) * _TO_DEGREES[unit]
        except ValueError as error:
            self.fail(f"the {label}: {error}")
        if abs(angle) > limit:
            self.fail(f"the {label} is {angle:g} degrees, but must be from {-limit:g} to {limit:g}")
        return angle

    def seconds(self, text: str, label: str) -> float:
        try:
            match = _TIME.fullmatch(text)
            clock = "" if match is None else "0" * (match[2][1] == ":") + match[2]
            moment = datetime.fromisoformat(f"{match[1]}T{clock}" if match else "")
        except ValueError:
            self.fail(f"the {label} is {shorten(text)!r}, but must be like 2027-04-01 23:30:00")
        if not _YEARS[0] <= moment.year <= _YEARS[1]:
            self.fail(f"the {label} must be in the years {_YEARS[0]} to {_YEARS[1]}")
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def read_schedule(path: str | Path) -> list[ScheduleEntry]:
    """The scans of a TOAST ground schedule of any version, in the file's order."""
    numbered = enumerate(read_text(path, _LARGEST_BYTES).split("\n"), 1)
    lines = [_Line(f"{path}, line {n}", text.strip()) for n, text in numbered if text.strip()]
    rows = [line for line in lines if not line.text.startswith("#")]
    if len(rows) - 1 > MOST_SCANS:
        raise StripelessError(
            f"{path} has {len(rows) - 1:,} scans, and the limit is {MOST_SCANS:,}: "
            "simulate part of the schedule, and lower the noise level to match the depth of the "
            "whole"
        )
    if rows and lines[0].text.startswith("# %ECSV"):
        entries = list(_from_ecsv(lines[: lines.index(rows[0])], rows))
    else:
        entries = list(_from_text(rows))
    if not entries:
        raise StripelessError(
            f"{path} has no scans: it needs a line for the site, then a line for each scan"
        )
    _warn_of_overlaps(entries)
    return entries


def _from_text(lines: list[_Line]) -> Iterator[ScheduleEntry]:
    rows = [(line, _fields(line.text)) for line in lines if "SPECIAL" not in line.text]
    if len(rows) < len(lines):
        log.info("leaving out %d schedule lines marked SPECIAL", len(lines) - len(rows))
    if not rows:
        return
    (first, header), *scans = rows
    if len(header) != 5:
        first.fail(
            "a TOAST ground schedule starts with 5 fields (site, telescope, latitude, longitude "
            f"and altitude), but this line has {len(header)}"
        )
    site = first.degrees(header[2], "latitude", 90), first.degrees(header[3], "longitude", 360)
    for line, fields in scans:
        if len(fields) != len(scans[0][1]):
            line.fail(f"it has {len(fields)} fields, but the first scan has {len(scans[0][1])}")
        if len(fields) not in _TEXT_VERSIONS:
            line.fail(
                f"it has {len(fields)} fields, but a scan has 9, 11, or 21 to 24. "
                "If a name has a space, separate the fields with |"
            )
        width, place = _TEXT_VERSIONS[len(fields)]
        times = " ".join(fields[:width]), " ".join(fields[width : 2 * width])
        yield _entry(line, site, times, [fields[place], *fields[place + 2 : place + 5]])


def _fields(text: str) -> list[str]:
    return [field.strip() for field in text.strip("|").split("|")] if "|" in text else text.split()


def _from_ecsv(comments: list[_Line], rows: list[_Line]) -> Iterator[ScheduleEntry]:
    top, (headings, *scans) = comments[0], rows
    site, units, delimiter = _ecsv_header(top, [line.text[2:] for line in comments[1:]])

    def cells(line: _Line) -> list[str]:
        text = line.text if delimiter == "," else line.text.replace("\t", " ")
        try:
            found = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            line.fail(str(error))
        return [cell.strip() for cell in found]

    names = cells(headings)
    if missing := [name for name in (*_ECSV_TIMES, *_ECSV_ANGLES) if name not in names]:
        headings.fail(f"there is no column {missing[0]}, which a ground schedule needs")
    angle_units = [units.get(name, "deg") for name in _ECSV_ANGLES]
    for line in scans:
        if len(fields := cells(line)) != len(names):
            line.fail(f"it has {len(fields)} fields, but there are {len(names)} columns")
        row = dict(zip(names, fields, strict=True))
        times, angles = ([row[name] for name in kind] for kind in (_ECSV_TIMES, _ECSV_ANGLES))
        yield _entry(line, site, times, angles, angle_units)


def _ecsv_header(top: _Line, lines: list[str]) -> tuple[tuple[float, float], dict[str, str], str]:
    """The site's latitude and longitude, the columns' units, and the delimiter."""
    try:
        header = yaml.load("\n".join(lines), yaml.BaseLoader)  # builds text, lists and dicts only
        units = {column["name"]: str(column.get("unit", "deg")) for column in header["datatype"]}
        meta = header.get("meta", {})
        if isinstance(meta, list):
            meta = {key: value for entry in meta for key, value in entry.items()}
        stated = {key: _quantity(meta[key]) for key in ("site_lat", "site_lon") if key in meta}
    except (yaml.YAMLError, KeyError, TypeError, AttributeError):
        top.fail("the ECSV header is damaged")
    if len(stated) < 2:
        top.fail("the ECSV header lacks site_lat or site_lon, which a ground schedule needs")
    (lat, lat_unit), (lon, lon_unit) = stated.values()
    site = top.degrees(lat, "latitude", 90, lat_unit), top.degrees(lon, "longitude", 360, lon_unit)
    return site, units, "," if header.get("delimiter") == "," else " "


def _quantity(node: Any) -> tuple[str, str]:
    return (node, "deg") if isinstance(node, str) else (str(node["value"]), node["unit"]["unit"])


def _entry(
    line: _Line,
    site: tuple[float, float],
    times: Sequence[str],
    angles: Sequence[str],
    units: Sequence[str] = ("deg",) * 4,
) -> ScheduleEntry:
    start, stop = line.seconds(times[0], "start"), line.seconds(times[1], "stop")
    if stop < start:
        line.fail("the scan stops before it starts")
    if stop - start > LONGEST_SCAN_S:
        line.fail(f"the scan lasts {(stop - start) / 3600:g} hours, and the limit is 24: split it")
    labels = "boresight rotation", "minimum azimuth", "maximum azimuth", "elevation"
    rotation, low, high, elevation = (
        line.degrees(text, label, 720, unit)
        for text, label, unit in zip(angles, labels, units, strict=True)
    )
    if not 0 < elevation < 90:
        line.fail(f"the elevation is {elevation:g} degrees, but must be over 0 and under 90")
    throw = high - low + 360 * (high < low)  # a sweep may cross north
    if not 0 <= throw <= 360:
        line.fail(f"the azimuths {low:g} and {high:g} are more than 360 degrees apart")
    pointing = map(math.radians, (rotation, low, throw, elevation))
    latitude, longitude = map(math.radians, site)
    return ScheduleEntry(line.where, latitude, longitude, start, stop - start, *pointing)


def _warn_of_overlaps(entries: list[ScheduleEntry]) -> None:
    in_turn = pairwise(sorted(entries, key=lambda entry: (entry.start_s, entry.duration_s)))
    if early := [b for a, b in in_turn if b.start_s < a.start_s + a.duration_s - 1e-3]:
        log.warning(
            "%s: this scan starts before another stops (overlapping scans: %d). Each is "
            "simulated in full, with independent noise: if they are for one telescope, remove "
            "the overlaps",
            *(early[0].where, len(early)),
        )

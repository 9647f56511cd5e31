"""Reading TOAST's ground schedules: versions 1 to 4 are text, and version 5 is astropy's ECSV."""

import math
import re
import warnings
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless._runtime.text import parse_number, read_text, shorten
from stripeless.data.schedule import ScheduleEntry
from stripeless.io.cells import Row, split

MOST_SCANS = 100_000
LONGEST_SCAN_S = 86_400
_LARGEST_BYTES = 64 * 2**20
_YEARS = 1970, 2099

# The version of a text schedule is known by its number of fields. For each number, this gives how
# many fields one time takes, and the index of the boresight rotation. Older files of versions 1 and
# 2 lack the last column.
_TEXT_VERSIONS = {9: (1, 2), 11: (2, 4), 21: (1, 4), 22: (1, 4), 23: (2, 6), 24: (2, 6)}
_TIME = re.compile(r"(\d{4}-\d\d-\d\d)(?:T|\s+)(\d\d?:\d\d.*)")


def read_schedule(path: str | Path) -> list[ScheduleEntry]:
    """The scans of a TOAST ground schedule of any version, in the file's order."""
    text = read_text(path, _LARGEST_BYTES)
    lines = [line.strip() for line in text.split("\n")]
    used = [n for n, line in enumerate(lines, 1) if line and not line.startswith("#")]
    if len(used) - 1 > MOST_SCANS:
        raise StripelessError(
            f"{path} has {len(used) - 1:,} scans, and the limit is {MOST_SCANS:,}: simulate part "
            "of the schedule, and lower the noise level to match the depth of the whole"
        )
    is_ecsv = text.lstrip().startswith("# %ECSV")
    entries = list(_from_ecsv(lines, used[1:], path) if is_ecsv else _from_text(text, path))
    if not entries:
        raise StripelessError(f"{path} has no scans: give the site's line, then a line for each")
    lasting = sorted((entry for entry in entries if entry.duration_s), key=lambda e: e.start_s)
    for first, second in pairwise(lasting):
        if second.start_s < first.start_s + first.duration_s - 1e-3:
            raise StripelessError(
                f"{second.where}: this scan starts before that of {first.where.split(', ')[-1]} "
                "stops, so the same time would count twice: remove the overlap. For several "
                "telescopes, give the scans of one, and lower the noise level to match"
            )
    return entries


def _from_text(text: str, path: str | Path) -> Iterator[ScheduleEntry]:
    lines = [row for row in split(text, path, _merit) if not row.cells[0].startswith("#")]
    rows = [row for row in lines if "SPECIAL" not in row.text]
    if len(rows) < len(lines):
        log.info("leaving out %d schedule lines marked SPECIAL", len(lines) - len(rows))
    if not rows:
        return
    first, *scans = (row._replace(cells=row.cells[not row.cells[0] :]) for row in rows)
    # As in TOAST, the site's line may have spaces where the scans have bars.
    header = first.cells if len(first.cells) > 1 else first.text.split()
    if len(header) != 5:
        first.fail(
            "a TOAST ground schedule starts with 5 fields (site, telescope, latitude, longitude "
            f"and altitude), but this line has {len(header)}"
        )
    site = _site(first, *header[2:4])
    for line in scans:
        if len(fields := line.cells) != len(scans[0].cells):
            line.fail(f"it has {len(fields)} fields, but the first scan has {len(scans[0].cells)}")
        if len(fields) not in _TEXT_VERSIONS:
            line.fail(
                f"it has {len(fields)} fields, but a scan has 9, 11, or 21 to 24. "
                "If a name has a space, separate the fields with |"
            )
        width, place = _TEXT_VERSIONS[len(fields)]
        times = " ".join(fields[:width]), " ".join(fields[width : 2 * width])
        yield _entry(line, site, [*times, fields[place], *fields[place + 2 : place + 5]])


def _merit(row: Row) -> int:
    """How like a scan a row is. Bars are always separators."""
    if row.is_comment or "|" in "".join(row.cells):
        return 0
    return 100 if len([*filter(None, row.cells)]) in _TEXT_VERSIONS else len(row.cells)


def _from_ecsv(lines: list[str], numbers: list[int], path: str | Path) -> Iterator[ScheduleEntry]:
    from astropy.table import Table
    from astropy.units import Quantity

    top = Row(str(path), [])
    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read([*filter(None, lines)], format="ascii.ecsv").filled(math.nan)
    except Exception as error:  # a damaged header can raise any kind
        top.fail(f"it is not valid ECSV: {shorten(' '.join(str(error).split()), 200)}")

    def stated(name: str, among: Any, unit: str = "") -> Any:
        try:
            return (Quantity(among[name], unit).value if unit else among[name]).astype(str)
        except KeyError:
            top.fail(f"it has no {name}, which a ground schedule needs")
        except (AttributeError, TypeError, ValueError):
            top.fail(f"{name} must be {'an angle' if unit else 'text'}")

    site = _site(top, *(str(stated(name, table.meta, "deg")) for name in ("site_lat", "site_lon")))
    times = [stated(name, table) for name in ("start_time", "stop_time")]
    angles = [stated(name, table, "deg") for name in ("boresight_angle", "azmin", "azmax", "el")]
    for number, *cells in zip(numbers, *times, *angles, strict=False):
        yield _entry(Row(f"{path}, line {number}", []), site, [*map(str, cells)])


def _site(line: Row, latitude: str, longitude: str) -> tuple[float, float]:
    return _degrees(line, latitude, "latitude", 90), _degrees(line, longitude, "longitude", 360)


def _degrees(line: Row, text: str, label: str, limit: float = 720) -> float:
    try:  # no angle reaches a thousand, so a comma is decimal
        angle = parse_number(text, decimal_comma=True)
    except ValueError as error:
        line.fail(f"the {label}: {error}")
    if abs(angle) > limit:
        line.fail(f"the {label} is {angle:g} degrees, but must be from {-limit:g} to {limit:g}")
    return angle


def _seconds(line: Row, text: str, label: str) -> float:
    try:
        match = _TIME.fullmatch(text)
        clock = "" if match is None else "0" * (match[2][1] == ":") + match[2]
        moment = datetime.fromisoformat(f"{match[1]}T{clock}" if match else "")
    except ValueError:
        line.fail(f"the {label} is {shorten(text)!r}, but must be like 2027-04-01 23:30:00")
    if not _YEARS[0] <= moment.year <= _YEARS[1]:
        line.fail(f"the {label} must be in the years {_YEARS[0]} to {_YEARS[1]}")
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _entry(line: Row, site: tuple[float, float], cells: list[str]) -> ScheduleEntry:
    """The scan with this start, stop, boresight rotation, two azimuths and elevation."""
    start, stop = _seconds(line, cells[0], "start"), _seconds(line, cells[1], "stop")
    if stop < start:
        line.fail("the scan stops before it starts")
    if stop - start > LONGEST_SCAN_S:
        line.fail(f"the scan lasts {(stop - start) / 3600:g} hours, and the limit is 24: split it")
    labels = "boresight rotation", "minimum azimuth", "maximum azimuth", "elevation"
    rotation, low, high, elevation = map(_degrees, [line] * 4, cells[2:], labels)
    if not 0 < elevation < 90:
        line.fail(f"the elevation is {elevation:g} degrees, but must be over 0 and under 90")
    throw = high - low + 360 * (high < low)  # a sweep may cross north
    if not 0 <= throw <= 360:
        line.fail(f"the azimuths {low:g} and {high:g} are more than 360 degrees apart")
    pointing = map(math.radians, (rotation, low, throw, elevation))
    latitude, longitude = map(math.radians, site)
    return ScheduleEntry(line.where, latitude, longitude, start, stop - start, *pointing)

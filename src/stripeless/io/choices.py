"""The user's choices of what to read from a file, and of what to assume where it is silent."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.text import fold, parse_number
from stripeless.io.checks import TO_MICROKELVIN, Checker
from stripeless.io.frames import FRAME_NAMES, FRAMES
from stripeless.io.horizon import Site, parse_site

# The choices that can also be applied to a scan that is already open.
_SELECTION = ("detectors", "band", "merge_bands", "time", "flags", "coord")


class Moment(NamedTuple):
    """One end of a time range. It is infinite if that end is left open."""

    seconds: float
    from_start: bool = False  # seconds from each file's start, instead of on its own clock


class TimeRange(NamedTuple):
    """From `start` to just before `stop`."""

    start: Moment
    stop: Moment

    def __str__(self) -> str:
        ends = ("+" * end.from_start + f"{end.seconds:.15g}" for end in self)
        return "..".join("" if "inf" in end else end for end in ends)


@dataclass(frozen=True)
class Choices:
    """The keywords of `open_scan`, parsed and checked. An empty value means the default."""

    detectors: tuple[str, ...] = ()
    band: tuple[str, ...] = ()
    merge_bands: bool = False
    time: tuple[TimeRange, ...] = ()
    flags: tuple[str, ...] = ()
    coord: str | None = None
    # The rest can only be applied while a file is being opened.
    component: tuple[str, ...] = ()
    noise_model: str | None = None
    group: tuple[str, ...] = ()
    units: str | None = None
    site: Site | None = None
    input_coord: str | None = None
    demod_frame: str | None = None
    deconvolve: str | None = None
    operators: tuple[str, ...] = ()
    hwp: str | None = None
    time_blocks: int | None = None

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> Choices:
        for key in keywords.keys() - _PARSERS.keys():
            raise TypeError(f"unexpected keyword argument {key!r}")
        given = {key: value for key, value in keywords.items() if value is not None}
        return cls(**{key: _PARSERS[key](value, key) for key, value in given.items()})

    def given(self) -> dict[str, Any]:
        """The choices that the user made, in a form that JSON holds and `parse` accepts."""
        made = {field.name: getattr(self, field.name) for field in fields(self)}
        return {key: _plain(value) for key, value in made.items() if value}

    def for_opening(self) -> Choices:
        """Only the choices that must be applied while a file is being opened."""
        return replace(self, **{key: getattr(Choices, key) for key in _SELECTION})


def _plain(value: Any) -> Any:
    if type(value) is tuple:
        return [str(item) for item in value]
    return value if value is True else str(value)


def _switch(value: Any, key: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise StripelessError(f"{key} must be True or False, not {value!r}")
    return bool(value)


def _words(value: Any, key: str) -> tuple[str, ...]:
    """The words in a list, in comma-separated text, or in a list of such texts."""
    items = [value] if isinstance(value, str) or not isinstance(value, Iterable) else value
    words = tuple(word.strip() for item in items for word in str(item).split(",") if word.strip())
    if not words:
        raise StripelessError(f"{key} is empty: leave it out to take the default")
    return words


def _count(value: Any, key: str) -> int:
    if not str(value).strip().isdecimal() or int(value) == 0:
        raise StripelessError(f"{key} must be a whole number, 1 or more, not {value!r}")
    return int(value)


def _one_of(*options: str) -> Any:
    return lambda value, key: Checker("").choice(value, key, options)


def _units(value: Any, key: str) -> str:
    return Checker("").choice(re.sub("(?i)k$", "K_CMB", str(value).strip()), key, TO_MICROKELVIN)


def _time_ranges(value: Any, key: str) -> tuple[TimeRange, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        value = [value]
    items = list(value)
    if len(items) == 2 and not any(map(_is_range, items)):
        items = [items]
    ranges = []
    for item in items or [""]:
        if isinstance(item, Iterable) and not isinstance(item, str):
            ranges.append(_time_range(list(item), item))
        else:
            ranges += [_time_range(_ends(text), text) for text in _words(item, key)]
    return tuple(ranges)


def _is_range(item: Any) -> bool:
    return len(_ends(item)) == 2 if isinstance(item, str) else isinstance(item, Iterable)


def _ends(text: str) -> list[str]:
    """Split a range at "..", or at ":" if both ends are numbers: a date has its own colons."""
    return text.split(":" if re.fullmatch(r"[\d+.eE ]*:[\d+.eE ]*", text) else "..")


def _time_range(ends: list[Any], given: Any) -> TimeRange:
    try:
        start, stop = ends
        found = TimeRange(_moment(start, -np.inf), _moment(stop, np.inf))
    except (TypeError, ValueError):
        raise StripelessError(
            f"the time range {given!r} must be START..STOP. Each end is a date such as "
            "2025-05-01T08:30, a time in seconds on the file's clock, +SECONDS from the start of "
            "the file, or empty for no limit"
        ) from None
    if found.start.from_start == found.stop.from_start and not found.start < found.stop:
        raise StripelessError(f"the time range {given!r} must stop after it starts")
    return found


def _moment(value: Any, unbounded: float) -> Moment:
    if isinstance(value, str):
        if not (value := value.strip()):
            return Moment(unbounded)
        with suppress(ValueError):
            return Moment(parse_number(value), value.startswith("+"))
        value = datetime.fromisoformat(value)
    if isinstance(value, datetime):
        return Moment((value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp())
    return Moment(unbounded if value is None else float(value))


def parse_frame(value: Any, key: str) -> str | None:
    """The frame's letter (C, G or E), from that letter or a name such as "Galactic"."""
    if value is None:
        return None
    letters = {fold(name): letter for letter, name in FRAME_NAMES.items()} | {"celestial": "C"}
    return Checker("").choice(letters.get(fold(str(value)), value), key, FRAMES)


_PARSERS = {
    "detectors": _words,
    "band": _words,
    "merge_bands": _switch,
    "time": _time_ranges,
    "flags": _words,
    "coord": parse_frame,
    "component": lambda value, key: tuple(dict.fromkeys(_words(value, key))),
    "noise_model": lambda value, _: str(value).strip(),
    "group": _words,
    "units": _units,
    "site": lambda value, _: parse_site(value),
    "input_coord": parse_frame,
    "demod_frame": _one_of(*(f + c for c in ("", "-iau") for f in ("sky", "horizon", *FRAMES))),
    "deconvolve": _one_of("all", "iir", "tau", "none"),
    "operators": _words,
    "hwp": lambda value, _: str(value).strip(),
    "time_blocks": _count,
}

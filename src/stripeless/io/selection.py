"""Selecting part of a scan: detectors by name or band, ranges of time, and which flags cut."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import listed
from stripeless.io.checks import Checker
from stripeless.io.choices import Choices, Moment, TimeRange
from stripeless.io.clock import EARLIEST_DATE
from stripeless.io.reader import ALL_BITS, ScanReader

MOST_STRETCHES = 10_000
_SAME_BAND = 0.05  # band centres within this fraction of each other count as one band
DEMODULATED = re.compile(r"^(demod(0|4r|4i|Q|U)|dsT)_")
_FREQUENCY = re.compile(r"(?i)(?:(?<![a-z\d])f(\d{2,4})\b|(\d+(?:\.\d*)?)\s*ghz|^(\d+(?:\.\d*)?)$)")


def select(scan: ScanReader, choices: Choices) -> ScanReader | None:
    """The part of the scan that `choices` selects, or None if that is empty."""
    scan = scan.copy()  # so that the caller's scan keeps its record, and warns in every map
    if choices.flags:
        scan = scan.with_flags(flag_masks(scan, choices.flags))
    if choices.coord:
        scan = scan.in_frame(choices.coord)
    if choices.detectors or choices.band:
        rows = np.flatnonzero(chosen_detectors(scan, choices))
        if not len(rows):
            return None
        scan = scan.with_detectors(rows)
    if choices.time:
        edges = np.flatnonzero(np.diff(chosen_times(scan, choices.time), prepend=0, append=0))
        if not len(edges):
            return None
        edges += scan.span.start
        scan = scan.with_samples(edges[0], edges[-1], _within(edges.reshape(-1, 2), scan.windows))
    if made := {key: value for key, value in choices.given().items() if key != "coord"}:
        scan.record["choices"] = scan.record.get("choices", {}) | made
    return scan


def _within(windows: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
    """The overlaps of two sets of (start, stop) rows. `earlier` is None for no restriction."""
    if earlier is None:
        return windows
    starts = np.maximum(windows[:, None, 0], earlier[:, 0])
    stops = np.minimum(windows[:, None, 1], earlier[:, 1])
    return np.column_stack([starts[starts < stops], stops[starts < stops]])


def split_at_gaps(scan: ScanReader) -> list[ScanReader]:
    """Split a scan at the gaps in its timestamps, dropping the parts with no selected sample."""
    gaps = np.array([] if scan.clock is None else scan.clock.gaps, int)
    gaps = gaps[(gaps > scan.span.start) & (gaps < scan.span.stop)]
    if not len(gaps):
        return [scan]
    if len(gaps) >= MOST_STRETCHES:
        Checker(scan.name).fail(
            f"there are {len(gaps):,} gaps in {scan.label('times')}, and the limit is "
            f"{MOST_STRETCHES - 1:,}: correct the timestamps, or fill the gaps with flagged samples"
        )
    count = f"{len(gaps)} gaps" if len(gaps) > 1 else "a gap"
    scan.note(
        f"the timestamps have {count}, so each unbroken stretch is mapped as a separate scan",
        "gaps",
    )
    edges = [scan.span.start, *gaps.tolist(), scan.span.stop]
    spans = [_within(np.array([span]), scan.windows) for span in itertools.pairwise(edges)]
    return [scan.with_samples(span[0, 0], span[-1, 1]) for span in spans if len(span)] or [scan]


def require_matches(scans: Sequence[ScanReader], choices: Choices) -> None:
    """Refuse a name, pattern or band that matches nothing in any scan: it is likely mistyped."""
    if not (choices.detectors or choices.band):
        return
    names = list(dict.fromkeys(name for scan in scans for name in scan.names))
    for pattern in choices.detectors:
        if not _named(names, [pattern.removeprefix("!")]).any():
            raise StripelessError(f"no detector matches {pattern!r}: they are {listed(names)}")
    labels = dict.fromkeys(band for scan in scans for band in scan.bands or ())
    bands = distinct_bands(labels)
    for wanted in choices.band:
        if bands and not any(is_band(band, wanted) for band in labels):
            raise StripelessError(f"no detector is in band {wanted!r}: there are {listed(bands)}")


def chosen_detectors(scan: ScanReader, choices: Choices) -> np.ndarray:
    """Whether each detector is in a chosen band, matches a pattern, and matches no `!pattern`."""
    wanted = [pattern for pattern in choices.detectors if not pattern.startswith("!")]
    unwanted = [pattern[1:] for pattern in choices.detectors if pattern.startswith("!")]
    chosen = _named(scan.names, wanted or ["*"]) & ~_named(scan.names, unwanted)
    if choices.band:
        if scan.bands is None:
            Checker(scan.name).fail(
                "it states no frequency bands, so --band cannot be used: choose its detectors "
                "with --detectors"
            )
        found = {band for band in {*scan.bands} if any(is_band(band, b) for b in choices.band)}
        chosen &= np.array([band in found for band in scan.bands])
    return chosen


def _named(names: Sequence[str], patterns: Sequence[str]) -> np.ndarray:
    """Whether each name matches a pattern, with or without a prefix such as `demod0_`."""
    exact, wild = set(patterns), [pattern for pattern in patterns if re.search(r"[*?[]", pattern)]

    def matches(name: str) -> bool:
        return name in exact or any(fnmatchcase(name, pattern) for pattern in wild)

    return np.array([matches(name) or matches(DEMODULATED.sub("", name)) for name in names])


def band_labels(
    names: Iterable[str] | None, centres_ghz: np.ndarray | None
) -> tuple[str, ...] | None:
    """Each detector's band as text, such as "L1-040 40 GHz", from band names, centres or both.

    Returns None if no detector has either.
    """
    columns = [] if names is None else [list(names)]
    if centres_ghz is not None and np.any(known := centres_ghz > 0):
        distinct = np.unique(centres_ghz[known])
        bands = np.split(
            distinct, np.flatnonzero(distinct[1:] > distinct[:-1] * (1 + _SAME_BAND)) + 1
        )
        label = {ghz: f"{np.median(band):.4g} GHz" for band in bands for ghz in band}
        columns.append([label.get(ghz, "") for ghz in centres_ghz])
    labels = tuple(" ".join(words).strip() for words in zip(*columns, strict=True))
    return labels if any(labels) else None


def bands_of(scans: Iterable[ScanReader]) -> list[str]:
    return distinct_bands(band for scan in scans for band in scan.bands or ())


def frequency_ghz(bands: Iterable[str]) -> float | None:
    """The frequency that these labels state, or None if they state none or are several bands.

    A stated centre, as in "f090 93 GHz", wins over the number in a band's name.
    """
    labels = [*dict.fromkeys(filter(None, bands))]
    centres = [label for label in labels if "ghz" in label.lower()]
    stated = [found[-1] for label in centres or labels if (found := _ghz(label))]
    return float(np.median(stated)) if stated and len(distinct_bands(labels)) == 1 else None


def frequency_of(scans: Iterable[ScanReader]) -> float | None:
    """The frequency in GHz that the scans state, or None: see `frequency_ghz`."""
    return frequency_ghz(band for scan in scans for band in scan.bands or ())


def distinct_bands(labels: Iterable[str]) -> list[str]:
    """One label for each distinct band: the first of those that mean it."""
    distinct: list[str] = []
    for band in dict.fromkeys(filter(None, labels)):
        if not any(_same_band(band, other) for other in distinct):
            distinct.append(band)
    return distinct


def other_bands(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether both lists state bands, and have none in common."""
    return bool(first and second) and not any(_same_band(a, b) for a in first for b in second)


def _same_band(first: str, second: str) -> bool:
    """Labels are compared by frequency or, unless both state one, by name."""
    if _ghz(first) and _ghz(second):
        return _near(first, second)
    return len({re.sub(r"[\d.]+ ghz$", "", band.lower()).strip() for band in (first, second)}) == 1


def is_band(band: str, wanted: str) -> bool:
    if _FREQUENCY.fullmatch(wanted):
        return _near(band, wanted)
    return any(fnmatchcase(name.lower(), wanted.lower()) for name in (band, *band.split()[:1]))


def _ghz(text: str) -> list[float]:
    return [float("".join(groups)) for groups in _FREQUENCY.findall(text)]


def _near(first: str, second: str) -> bool:
    return any(abs(a - b) <= _SAME_BAND * b for a in _ghz(first) for b in _ghz(second))


def chosen_times(scan: ScanReader, ranges: Sequence[TimeRange]) -> np.ndarray:
    """Whether each sample is in one of the time ranges."""
    times, first = scan.read_seconds(), scan.clock.first if scan.clock else 0.0

    def on_clock(moment: Moment) -> float:
        dated = first >= EARLIEST_DATE
        if np.isfinite(moment.seconds) and not moment.from_start:
            if dated and moment.seconds < EARLIEST_DATE:
                Checker(scan.name).fail(
                    f"its timestamps are Unix time, starting at {first:.0f}: give the time range "
                    f"as dates, or write +{moment.seconds:g} for seconds from the start of each "
                    "file"
                )
            if not dated and moment.seconds >= 10 * EARLIEST_DATE:
                Checker(scan.name).fail(
                    "its timestamps are not dates: give the time range in seconds"
                )
        # A rounded timestamp must not move a sample to the other side of a bound.
        return moment.seconds + first * moment.from_start - 1e-3 / scan.sample_rate_hz

    inside = [(times >= on_clock(start)) & (times < on_clock(stop)) for start, stop in ranges]
    return np.any(inside, axis=0)


def flag_masks(scan: ScanReader, words: Sequence[str]) -> dict[str, int]:
    """The bit mask for each set of flags, from the words of --flags.

    Each word is `BITS`, `NAME`, `NAME:BITS`, `default` or `none`.
    """
    masks = dict.fromkeys(scan.flag_sets, 0)
    for word in words:
        name, _, bits = word.rpartition(":") if ":" in word or word[0].isdigit() else (word, "", "")
        if word.lower() == "default":
            masks = {key: masks[key] | flags.default for key, flags in scan.flag_sets.items()}
        elif word.lower() != "none":
            for key in _flag_sets_called(scan, name):
                masks[key] |= _bits(bits) if bits or not name else ALL_BITS
    return masks


def _flag_sets_called(scan: ScanReader, name: str) -> list[str]:
    """The sets of flags that `name` refers to. An empty name means "shared" and "detector".

    Those two may also be asked of a scan that has no flags at all, and then cut nothing.
    """
    found = [key for key in ([name] if name else ["shared", "detector"]) if key in scan.flag_sets]
    if not found and (scan.flag_sets or name not in ("", "shared", "detector")):
        lacking = f"flags called {name!r}" if name else "flag bits"
        Checker(scan.name).fail(f"it has no {lacking}: it has {listed([*scan.flag_sets], 20)}")
    return found


def _bits(text: str) -> int:
    try:
        if 0 <= (mask := int(text, 0)) < 2**63:
            return mask
    except ValueError:
        pass
    raise StripelessError(f"flag bits must be a mask such as 7, 0x10 or 0b101, not {text!r}")

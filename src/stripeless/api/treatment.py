"""A survey's scans with the remedies applied, and the source mask that goes with them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless._runtime.text import parse_number
from stripeless.api.source_mask import OnSource
from stripeless.api.survey import Survey
from stripeless.data.quality import Cut
from stripeless.data.remedies import (
    FEWEST_TURNS,
    USUAL_DRIFT_S,
    USUAL_HARMONICS,
    Remedies,
    parse_lines,
)
from stripeless.io.loading import load_scan
from stripeless.io.open import FilePath
from stripeless.io.reader import ScanReader
from stripeless.io.user_tables import read_table
from stripeless.mapmaking.settings import MapSettings
from stripeless.preprocess.cleaning import Cleaner, events_of, with_cuts
from stripeless.preprocess.events import Event
from stripeless.preprocess.kept import Loader
from stripeless.preprocess.sources import find_sources, or_within
from stripeless.preprocess.tones import hwp_frequency_hz, turns_too_little

Lines = str | float | Iterable[Any]
TimeConstants = float | Mapping[str, float] | FilePath


def remedies_of(
    hwpss: int = 0,
    hwpss_drift_s: float = USUAL_DRIFT_S,
    lines: Lines = (),
    glitches: bool = False,
    jumps: bool = False,
    time_constant_s: TimeConstants = 0.0,
    mask_sources: bool = False,
) -> tuple[Remedies, bool]:
    """The `Remedies` for these keywords of `make_map`, and whether `lines` includes "auto"."""
    bands, find_lines = parse_lines(lines)
    harmonics = USUAL_HARMONICS * hwpss if isinstance(hwpss, bool) else hwpss
    if isinstance(time_constant_s, str | os.PathLike):
        time_constant_s = _time_constants(os.fspath(time_constant_s))
    switches = bool(glitches), bool(jumps), time_constant_s, bool(mask_sources)
    return Remedies(harmonics, hwpss_drift_s, bands, *switches), find_lines


def _time_constants(text: str) -> float | dict[str, float]:
    """Read `text` as a number of seconds or, failing that, as the path of a table."""
    try:
        return parse_number(text, decimal_comma=True)
    except ValueError:
        table = read_table(text, ("detector", "tau_s"), text=("detector",))
    taus = dict(zip(table["detector"].tolist(), table["tau_s"].tolist(), strict=True))
    if len(taus) < len(table["detector"]):
        raise StripelessError(f"{text} has more than one row for a detector")
    return taus


class Treated:
    """This rank's scans with the remedies applied. Every rank must construct it.

    `sources` and `loaders` are keyed as in `Survey.keys`.

    Args:
        settings: Its `stokes`, `mask` and `threads` are used.
        earlier: A previous treatment. If it has the same remedies, apart from `mask_sources`, its
            fits to the TOD are reused.
    """

    def __init__(
        self,
        survey: Survey,
        remedies: Remedies,
        settings: MapSettings,
        earlier: Treated | None = None,
    ) -> None:
        self.survey, self.remedies = survey, remedies
        self.sources = {survey.keys[source]: source for source in survey.own}
        if earlier and replace(earlier.remedies, mask_sources=remedies.mask_sources) == remedies:
            self._cleaner: Cleaner = earlier._cleaner
        else:
            if remedies != Remedies():
                survey.expect_rereading()
                _check_applies(remedies, survey)
            loaders = {key: survey.loader(source) for key, source in self.sources.items()}
            stated = {key for key, scan in self.sources.items() if "sigma" in scan.stated_noise}
            self._cleaner = Cleaner(loaders, remedies, survey.comm, stated.__contains__)
        self.loaders: dict[int, Loader] = self._cleaner.loaders
        if earlier and earlier._cleaner is self._cleaner:
            self.loaders = earlier.loaders
        elif remedies != Remedies():
            self.loaders = {k: survey.allowance.keeping(load) for k, load in self.loaders.items()}
        self.mask: OnSource | None = settings.mask
        self.masked_pixels = np.zeros(0, np.int64)  # found by `mask_sources`
        if remedies.mask_sources:
            seen = replace(settings, stokes=survey.stokes())
            self.masked_pixels = find_sources(self.loaders, survey.nside, seen, survey.comm)
            self.mask = or_within(settings.mask, self.masked_pixels)
            if survey.comm.rank == 0:
                log.info(f"masking {len(self.masked_pixels):,} pixels on bright sources")

    def replay(self, cuts: Sequence[Cut]) -> dict[int, list[Event]]:
        """Use the glitches and jumps that an earlier map found, instead of searching for them.

        Call it before any scan is loaded. It returns each scan's events.
        """
        by_scan: dict[str, list[Cut]] = {}
        for cut in cuts:
            by_scan.setdefault(cut.scan, []).append(cut)
        for key, source in self.sources.items():
            names = [source.names[row] for row in source.rows(self.survey.team)]
            self._cleaner.events[key] = events_of(by_scan.get(source.name, []), names)
        return self._cleaner.events

    def cuts(self) -> list[Cut]:
        """The cuts of all ranks. They are complete only once the scans have been loaded."""
        own = [cut for source in self.survey.own for cut in self.survey.dead.get(source, ())]
        for key, events in self._cleaner.events.items():
            source = self.sources[key]
            names = [source.names[row] for row in source.rows(self.survey.team)]
            own += [event.cut(source.name, names[event.row]) for event in events]
        return sorted(cut for part in self.survey.comm.gather(own) for cut in part)


def _check_applies(remedies: Remedies, survey: Survey) -> None:
    """Refuse remedies that do not suit the scans."""
    for source in survey.sources:
        if remedies.time_constant_s and {*source.record.get("deconvolved", ())} - {"iir_params"}:
            raise StripelessError(
                f"{source.name}: --deconvolve and --time-constant would both undo its time "
                "constants: give --deconvolve iir or none, or leave out --time-constant"
            )
    if isinstance(remedies.time_constant_s, Mapping):
        for source in survey.sources:
            for name in (name for name in source.names if name not in remedies.time_constant_s):
                raise StripelessError(
                    f"{source.name}: detector {name!r} is given no time constant: add it, with 0 "
                    "if it needs none"
                )
    if remedies.hwpss:
        still = [s for s in survey.own if not hwp_frequency_hz(s.read_hwp(), s.sample_rate_hz)]
        why = f"no half-wave plate that makes {FEWEST_TURNS} turns, so no HWPSS can be removed"
        if all(survey.comm.gather(len(still) == len(survey.own))):
            raise StripelessError(f"{survey.sources[0].name} has {why}: leave out --hwpss")
        for source in still:
            moves = turns_too_little(source.read_hwp(), source.sample_rate_hz)
            source.note(f"it has {why}" + ": it is left out of the map" * moves)


def treated_scan(source: ScanReader, remedies: Remedies, cuts: Sequence[Cut]) -> ScanReader:
    """The scan as it went into a map, rebuilt from that map's remedies and cuts."""
    own = [cut for cut in cuts if cut.scan == source.name]
    if not own and replace(remedies, mask_sources=False, glitches=False, jumps=False) == Remedies():
        return source
    layout, signal = load_scan(source, 1)
    layout = with_cuts(layout, [cut for cut in own if cut.cause in ("dead", "stuck")])
    cleaner = Cleaner({0: lambda: (layout, signal)}, replace(remedies, glitches=False, jumps=False))
    cleaner.events[0] = events_of(own, layout.detectors.name)
    layout, signal = cleaner.load(0)
    return source.replace(signal=signal, flags=layout.all_flags())

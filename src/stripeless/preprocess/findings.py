"""Findings: the symptoms of the data check as users see them, each with its remedy."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from stripeless._runtime.notes import Note, listed
from stripeless.data.remedies import USUAL_DRIFT_S, USUAL_HARMONICS, Remedies, changes, flags_of
from stripeless.mapmaking.settings import MapSettings
from stripeless.mapmaking.templates import against_ground
from stripeless.preprocess.check import Symptom
from stripeless.preprocess.lines import more_lines

_FEW = 4  # up to this many detectors of a scan get a finding each
_SHORTEST_DRIFT_S = USUAL_DRIFT_S / 8
_MANY_ITERATIONS = 5000  # a ground template under atmosphere takes over 1,000
_NOISE_KINDS = "white_level", "excess_power"

# What a symptom's size means, by kind, in the order in which they are reported.
_DESCRIPTIONS = {
    "dead": "the signal never changes, or hardly, so left out of the map",
    "stuck": "the signal sticks at one value for {size:,.0f} samples, which are left out",
    "hwpss": "a signal of {size:.3g} uK is locked to the half-wave plate's angle",
    "line": "a line of {size:.3g} uK",
    "glitch": "glitches of up to {size:.3g} uK",
    "jump": "jumps of up to {size:.3g} uK",
    "bright_source": "a bright source leaves errors of up to {size:.3g} uK within pixels",
    "ground": "a signal of {size:.3g} uK is locked to the azimuth",
    "white_level": "the white noise is {size:.3g} times the model's",
    "excess_power": "{size:.3g} times the model's noise power at {f_hz:.2g} Hz",
}
# For a fault that `Treatment.answering` has nothing more to offer against.
_LAST_RESORTS = {
    "dead": "none is needed, and --detectors '!NAME' leaves it out without this warning",
    "stuck": "none is needed, and flagging those samples avoids this warning",
    "bright_source": "give a --mask that covers it, or raise --nside",
    "ground": "use --method destripe with --template ground:PIECES, or cut these scans",
    "white_level": "fit the noise with --refit-noise, or cut these data with --detectors or --time",
    "excess_power": "fit the noise with --refit-noise, raise --nside if the sky is bright, or cut "
    "these data with --detectors or --time",
}
_CUT = "cut these data with --detectors or --time"


@dataclass(frozen=True)
class Treatment:
    """All that `--auto` may change about a map."""

    remedies: Remedies
    templates: tuple[str, ...]
    refit_noise: bool
    spectrum: str
    max_iterations: int

    def keywords(self, base: Treatment) -> dict[str, Any]:
        """The keywords of `make_map` that turn `base` into this."""
        before, after = (
            vars(one.remedies) | vars(one) | {"remedies": None} for one in (base, self)
        )
        return changes(before, after)

    def flags(self, base: Treatment) -> str:
        added = [name for name in self.templates if name not in base.templates]
        return " ".join(flags_of(self.keywords(base) | {"templates": added}))

    def with_more_iterations(self) -> Treatment:
        """Unless the user has set a limit of their own."""
        usual = self.max_iterations == MapSettings.max_iterations
        return replace(self, max_iterations=_MANY_ITERATIONS) if usual else self


@dataclass(frozen=True)
class Options:
    """Which treatments a map is open to."""

    templates: bool  # its method solves for them
    refit: bool  # no table of noise was given
    fitted: bool  # the noise is fitted in any case
    sample_rate_hz: float  # the lowest


def answering(treatment: Treatment, symptoms: Sequence[Symptom], options: Options) -> Treatment:
    """`treatment`, and what the symptoms call for.

    Faults in the samples come first. They spoil the evidence for the rest, and a noise fit.
    """
    remedies, kinds = treatment.remedies, {symptom.kind for symptom in symptoms}
    if harmonic := max((symptom.harmonic for symptom in symptoms), default=0):
        if harmonic > remedies.hwpss:
            remedies = replace(remedies, hwpss=max(harmonic, USUAL_HARMONICS))
        elif remedies.hwpss_drift_s > _SHORTEST_DRIFT_S:
            remedies = replace(
                remedies, hwpss_drift_s=min(remedies.hwpss_drift_s / 2, USUAL_DRIFT_S)
            )
    bands = [band for symptom in symptoms for band in symptom.lines]
    remedies = replace(
        remedies,
        lines=more_lines(remedies.lines, bands, options.sample_rate_hz),
        glitches=remedies.glitches or "glitch" in kinds,
        jumps=remedies.jumps or "jump" in kinds,
        mask_sources=remedies.mask_sources or "bright_source" in kinds,
    )
    if remedies != treatment.remedies:
        return replace(treatment, remedies=remedies)

    answered = treatment
    if "ground" in kinds and options.templates:
        # A pair that sees the same ground shares one template, which costs Q and U nothing.
        wanted = "ground" if any(symptom.polarised for symptom in symptoms) else "horn-ground"
        have = against_ground(treatment.templates)
        if not have or (have == ("horn-ground",) and wanted == "ground"):
            others = (name for name in treatment.templates if name not in have)
            answered = replace(answered, templates=(*others, wanted))
    if kinds.intersection(_NOISE_KINDS) and options.refit:
        if not (treatment.refit_noise or options.fitted):
            answered = replace(answered, refit_noise=True)
        elif treatment.spectrum == "auto" and answered == treatment:
            answered = replace(answered, spectrum="binned")
    if (
        answered != treatment
        and against_ground(answered.templates)
        and (answered.refit_noise or options.fitted)
    ):
        return answered.with_more_iterations()
    return answered


def findings_of(
    symptoms: Sequence[Symptom], treatment: Treatment, options: Options
) -> list[dict[str, Any]]:
    """For MAP.json: one for each kind and scan, or for each detector if it has only a few."""
    found = []
    for kind in _DESCRIPTIONS:
        alike = sorted(
            (s for s in symptoms if s.kind == kind), key=lambda s: (s.scan, s.detector or "")
        )
        flags = answering(treatment, alike, options).flags(treatment) if alike else ""
        remedy = f"use {flags}, or --auto" if flags else _LAST_RESORTS.get(kind, _CUT)
        if kind in _NOISE_KINDS and treatment.remedies.hwpss:
            remedy += ". If Q and U are bright, --hwpss can cause this: raise --hwpss-drift"
        for scan, in_scan in itertools.groupby(alike, lambda symptom: symptom.scan):
            by_detector = [list(own) for _, own in itertools.groupby(in_scan, lambda s: s.detector)]
            named = [own for own in by_detector if own[0].detector] or by_detector
            for group in named if len(named) <= _FEW else [[s for own in named for s in own]]:
                detectors = list(dict.fromkeys(s.detector for s in group if s.detector))
                about: dict[str, Any] = {"detector": detectors[0]} if len(detectors) == 1 else {}
                about |= {"detectors": detectors, "description": _describe(group, options)}
                found.append({"kind": kind, "scan": scan} | about | {"remedy": remedy})
    return found


def _describe(group: list[Symptom], options: Options) -> str:
    worst = max(group, key=lambda symptom: symptom.size)
    text = _DESCRIPTIONS[worst.kind].format(size=worst.size, f_hz=worst.f_hz)
    if worst.kind in ("glitch", "jump"):
        return f"{len(group)} {text}" if group[1:] else f"a {worst.kind} of {worst.size:.3g} uK"
    if worst.kind == "line":
        bands = more_lines((), [band for s in group for band in s.lines], options.sample_rate_hz)
        text += f" near {listed([f'{sum(band) / 2:.4g}' for band in bands or worst.lines], 4)} Hz"
    return text


def notes_of(findings: Sequence[dict[str, Any]]) -> list[Note]:
    """One warning for each kind of finding. It describes the first, and counts the rest."""
    notes = []
    for kind, alike in itertools.groupby(findings, lambda finding: finding["kind"]):
        first, *others = alike
        names, scans = first["detectors"], {finding["scan"] for finding in others} - {first["scan"]}
        who = f"detector {names[0]!r}" if names else "the mean of the detectors"
        who += f" and {len(names) - 1} more" * (len(names) > 1)
        more = f" ({len(others)} more such finding{'s' * (len(others) > 1)}" if others else ""
        more += f", in {len(scans) + 1} scans)" if scans else ")" * bool(others)
        message = f"{who}: {first['description']}{more}. Remedy: {first['remedy']}"
        notes.append(Note(first["scan"], message, kind))
    return notes

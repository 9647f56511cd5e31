"""Findings: what the user is told about the symptoms that the data check saw, and the remedies."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from stripeless._runtime.notes import Note, listed
from stripeless.data.remedies import USUAL_DRIFT_S, USUAL_HARMONICS, Remedies, changes, flags_of
from stripeless.mapmaking.settings import MapSettings
from stripeless.mapmaking.templates import against_ground
from stripeless.preprocess.check import Symptom
from stripeless.preprocess.lines import more_lines

_FEW = 4  # up to this many detectors of a scan get a finding each, and more share one
_SHORTEST_DRIFT_S = USUAL_DRIFT_S / 8  # --hwpss-drift is not halved again once it reaches this
_MANY_ITERATIONS = 5000  # a ground template under atmosphere needs over 1,000
_NOISE_KINDS = "white_level", "excess_power"
_CUT = "leave these data out with --detectors or --time"


class _Wording(NamedTuple):
    """What the user is told about one kind of finding."""

    seen: str  # a format string, given the worst symptom's `size` and `f_hz`
    effect: str  # why it matters
    purpose: str = ""  # what the flags that `answering` chooses will do
    last_resort: str = _CUT  # the remedy if `answering` has no flag to add


# By kind, in the order in which the findings are reported.
_WORDINGS = {
    "dead": _Wording(
        "the signal never changes, or has almost no noise",
        "so the detector is taken to be dead and is left out of the map",
        last_resort="none is needed. To avoid this warning, leave it out with --detectors '!NAME'",
    ),
    "stuck": _Wording(
        "the signal sticks at one value for {size:,.0f} samples",
        "so those samples are left out of the map",
        last_resort="none is needed. To avoid this warning, flag those samples in the scan",
    ),
    "hwpss": _Wording(
        "an HWP-synchronous signal (HWPSS) of {size:.3g} uK",
        "which leaks into the map",
        "fit and subtract it",
    ),
    "line": _Wording(
        "a narrow line in the PSD, of amplitude {size:.3g} uK",
        "which leaves ripples in the map",
        "fit and subtract it",
    ),
    "glitch": _Wording(
        "glitches of up to {size:.3g} uK",
        "which can leave false sources and stripes in the map",
        "flag the glitches",
    ),
    "jump": _Wording(
        "jumps of up to {size:.3g} uK",
        "which can leave stripes in the map",
        "flag the jumps and subtract them",
    ),
    "bright_source": _Wording(
        "a bright source makes steps of up to {size:.3g} uK in the TOD",
        "which can bias the offsets and leave stripes around the source",
        "keep the source out of the offsets and the noise fit",
        "give a --mask that is 0 on the source, or raise --nside",
    ),
    "ground": _Wording(
        "a signal of {size:.3g} uK rms is locked to the azimuth",
        "so it is probably ground pick-up, which is mapped as if it were sky",
        "solve for it along with the sky",
        "use --method destripe with --template ground:PIECES (more pieces follow finer "
        "structure), or leave these scans out",
    ),
    "white_level": _Wording(
        "the white-noise rms is {size:.3g} times that of the noise model",
        "so the map's weights and its covariance are wrong",
        "fit the noise model to the data",
    ),
    "excess_power": _Wording(
        "the noise power near {f_hz:.2g} Hz is {size:.3g} times that of the noise model",
        "so the map is noisier than the model predicts",
        "fit the noise model to the data",
        f"raise --nside if the sky is bright, or {_CUT}",
    ),
}


@dataclass(frozen=True)
class Treatment:
    """The settings of a map that `--auto` may change."""

    remedies: Remedies
    templates: tuple[str, ...]
    refit_noise: bool
    spectrum: str
    max_iterations: int

    def keywords(self, base: Treatment) -> dict[str, Any]:
        """The keywords of `make_map` that turn the treatment `base` into this one."""
        before, after = (
            vars(one.remedies) | vars(one) | {"remedies": None} for one in (base, self)
        )
        return changes(before, after)

    def flags(self, base: Treatment) -> str:
        """The same as `keywords`, but as flags of `stripeless map`."""
        added = [name for name in self.templates if name not in base.templates]
        return " ".join(flags_of(self.keywords(base) | {"templates": added}))

    def with_more_iterations(self) -> Treatment:
        """Raise the limit on the iterations, unless the user has changed it from the default."""
        usual = self.max_iterations == MapSettings.max_iterations
        return replace(self, max_iterations=_MANY_ITERATIONS) if usual else self


@dataclass(frozen=True)
class Options:
    """The facts about a map that decide which remedies can be offered for it."""

    templates: bool  # whether its method can solve for templates
    refit: bool  # whether the noise may be refitted: not if the user gave a noise table
    fitted: bool  # whether the noise is fitted even without --refit-noise
    sample_rate_hz: float  # the lowest of any scan


def answering(treatment: Treatment, symptoms: Sequence[Symptom], options: Options) -> Treatment:
    """`treatment` with the remedies that the symptoms call for added to it.

    Remedies that change or flag samples come first. While there are any to add, ground pick-up and
    the noise model are left alone, because faults in the samples distort both the evidence for
    those and a noise fit.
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
        # If both detectors of a pair see the same ground, they can share one template. That leaves
        # the pair difference, and so Q and U, untouched.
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
    """The `findings` of MAP.json: one for each kind and scan, or for each of a few detectors."""
    found = []
    for kind in _WORDINGS:
        alike = sorted(
            (s for s in symptoms if s.kind == kind), key=lambda s: (s.scan, s.detector or "")
        )
        remedy = _remedy(alike, treatment, options) if alike else ""
        for scan, in_scan in itertools.groupby(alike, lambda symptom: symptom.scan):
            by_detector = [list(own) for _, own in itertools.groupby(in_scan, lambda s: s.detector)]
            named = [own for own in by_detector if own[0].detector] or by_detector
            for group in named if len(named) <= _FEW else [[s for own in named for s in own]]:
                detectors = list(dict.fromkeys(s.detector for s in group if s.detector))
                about: dict[str, Any] = {"detector": detectors[0]} if len(detectors) == 1 else {}
                about |= {"detectors": detectors, "description": _describe(group, options)}
                found.append({"kind": kind, "scan": scan} | about | {"remedy": remedy})
    return found


def _remedy(alike: list[Symptom], treatment: Treatment, options: Options) -> str:
    """What the user should do about some symptoms of one kind."""
    kind, wording = alike[0].kind, _WORDINGS[alike[0].kind]
    if flags := answering(treatment, alike, options).flags(treatment):
        remedy = f"use {flags} to {wording.purpose}, or --auto to apply every remedy"
    elif kind in _NOISE_KINDS and not options.refit:
        remedy = f"use --refit-noise in place of --noise, or {wording.last_resort}"
    else:
        remedy = wording.last_resort
    if kind in _NOISE_KINDS and treatment.remedies.hwpss:
        remedy += (
            ". If the polarised sky is bright, the part of it that --hwpss subtracts can look "
            "like noise: raise --hwpss-drift"
        )
    return remedy


def _describe(group: list[Symptom], options: Options) -> str:
    """What was seen in some symptoms of one kind, and why it matters."""
    worst = max(group, key=lambda symptom: symptom.size)
    wording = _WORDINGS[worst.kind]
    seen = wording.seen.format(size=worst.size, f_hz=worst.f_hz)
    if worst.kind in ("glitch", "jump"):
        seen = f"{len(group)} {seen}" if group[1:] else f"a {worst.kind} of {worst.size:.3g} uK"
    if worst.kind == "line":
        bands = more_lines((), [band for s in group for band in s.lines], options.sample_rate_hz)
        seen += f" near {listed([f'{sum(band) / 2:.4g}' for band in bands or worst.lines], 4)} Hz"
    return f"{seen}, {wording.effect}"


def notes_of(findings: Sequence[dict[str, Any]]) -> list[Note]:
    """One warning for each kind of finding, which describes the first one and counts the rest."""
    notes = []
    for kind, alike in itertools.groupby(findings, lambda finding: finding["kind"]):
        first, *others = alike
        names, scans = first["detectors"], {finding["scan"] for finding in others} - {first["scan"]}
        who = f"detector {names[0]!r}" if names else "the mean of the detectors"
        who += f" and {len(names) - 1} more" * (len(names) > 1)
        more = f" ({len(others)} more finding{'s' * (len(others) > 1)} like this" if others else ""
        more += f", in {len(scans) + 1} scans)" if scans else ")" * bool(others)
        message = f"{who}: {first['description']}{more}. Remedy: {first['remedy']}"
        notes.append(Note(first["scan"], message, kind))
    return notes

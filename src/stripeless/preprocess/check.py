"""The close look of the data check: each detector's TOD in a scan, against its noise model.

A fault is reported only if it shows both in the raw TOD and in the residual, which is the TOD minus
the map. That rules out two false alarms. The sky is only in the raw TOD. The stripes that one
detector's fault leaves in the map reach the other detectors only in the residual.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stripeless._runtime.parallel import Comm
from stripeless._runtime.progress import track
from stripeless.data.quality import ScanSpectra
from stripeless.data.remedies import Band, Remedies
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.mapmaker import FittedSky
from stripeless.preprocess.events import Event, find_events, mend
from stripeless.preprocess.kept import Loader
from stripeless.preprocess.lines import SEARCHES, find_tones, remedies_for
from stripeless.preprocess.outliers import BLOCK, Outliers
from stripeless.preprocess.periodogram import ratio
from stripeless.preprocess.screen import FastPower
from stripeless.preprocess.segments import SHORTEST, Segments
from stripeless.preprocess.sightings import Sightings
from stripeless.preprocess.sky_removal import with_and_without_sky
from stripeless.preprocess.slow_noise import (
    GROUND_LIMIT,
    SlowPower,
    SlowTests,
    block_means,
    ground_in_both,
    unresolved_sky_uK,
)
from stripeless.preprocess.tones import Tones, remove_tones

# A glitch or jump is reported only if it exceeds the remedies' limit by this factor, because that
# limit moves a little once they have acted.
_EVENT_MARGIN = 1.2
# A symptom is "clear" if it exceeds its limit by this factor. A weaker one may be a side effect: a
# spoiled map leaves some sky in the residual, and the wings of a bright source are in both the raw
# TOD and the residual.
_CLEAR, _CLEAR_BESIDE_A_SOURCE = 30.0, 1000.0
_STRIPES = 1e-3  # a line under this fraction of the largest glitch or jump may be their stripes


class Symptom(NamedTuple):
    """One way in which one detector departs from its noise model in one scan."""

    kind: str
    scan: str
    detector: str | None  # None: the mean of all the detectors
    size: float  # uK, a ratio to the model or a count of samples, by kind: see `findings`
    margin: float = np.inf  # the factor by which it exceeds its limit; inf if it is always clear
    lines: tuple[Band, ...] = ()  # for a line: the frequencies
    harmonic: int = 0  # for HWPSS: the highest harmonic that was seen
    f_hz: float = 0.0  # for excess power: the frequency of the worst band
    polarised: bool = False  # for ground: whether it also shows in the pair difference


class Examination(NamedTuple):
    """The symptoms of the scans that were examined, and their PSDs for the quality report."""

    symptoms: list[Symptom]
    spectra: list[ScanSpectra]


def examine(
    loaders: Mapping[int, Loader], sky: FittedSky, comm: Comm, knows_drift: Callable[[int], bool]
) -> Examination:
    """Read these scans again, one at a time, and look for faults. Every rank gets all the results.

    Args:
        loaders: This rank's scans, each with its noise model, and with masked samples flagged.
        sky: The map on every hit pixel, with any templates that were solved for.
        knows_drift: Whether the noise model of the scan with this key includes the 1/f noise. If it
            does not, excess power and ground pick-up are not reported.
    """
    symptoms: list[Symptom] = []
    spectra: list[ScanSpectra] = []
    sightings = Sightings()
    events: list[tuple[str, str, Event]] = []
    for key in track(loaders, "checking the data"):
        layout, signal = loaders[key]()
        scan = _ScanCheck(layout, *with_and_without_sky(sky, layout, signal))
        del signal
        symptoms += scan.peel_tones()
        names = layout.detectors.name
        events += [(layout.name, names[event.row], event) for event in scan.peel_events(sightings)]
        symptoms += [
            s for s in scan.compare(spectra) if knows_drift(key) or s.kind == "white_level"
        ]
    sightings.finish(comm)
    for name, detector, event in events:
        kind = "bright_source" if event.is_sky(sightings) else event.cause
        size = abs(event.jump) if kind == "jump" and event.jump else event.heights.max()
        if event.margin > _EVENT_MARGIN:
            symptoms.append(Symptom(kind, name, detector, float(size)))
    gathered = [[item for own in comm.gather(part) for item in own] for part in (symptoms, spectra)]
    return Examination(_without_side_effects(gathered[0]), gathered[1])


def _without_side_effects(symptoms: list[Symptom]) -> list[Symptom]:
    """Drop the symptoms that another fault may have caused. A real one shows once that is gone."""
    # Every sweep crosses the stripes that a glitch or a jump left, so they look like a faint line.
    largest = max((s.size for s in symptoms if s.kind in ("glitch", "jump")), default=0)
    symptoms = [s for s in symptoms if s.kind != "line" or s.size > _STRIPES * largest]
    kinds = {symptom.kind for symptom in symptoms}
    needed = _CLEAR_BESIDE_A_SOURCE if "bright_source" in kinds else _CLEAR
    clear = [symptom for symptom in symptoms if symptom.margin > needed]
    if any(symptom.kind != "white_level" or symptom.size > 1 for symptom in clear):
        return clear
    return [s for s in symptoms if s.kind == "ground" or s.margin > needed or "ground" not in kinds]


class _ScanCheck:
    """The tests of one scan, on its raw TOD and its residual, each (detector, sample) in uK.

    Each `peel_` method removes the faults that it finds, so that they do not upset the later tests.
    """

    def __init__(self, layout: ScanLayout, raw: np.ndarray, residual: np.ndarray) -> None:
        self.layout, self.raw, self.residual = layout, raw, residual

    def _symptom(self, kind: str, row: int | np.integer, size: float) -> Symptom:
        names = self.layout.detectors.name
        return Symptom(
            kind, self.layout.name, names[row] if row < len(names) else None, float(size)
        )

    def peel_tones(self) -> Iterator[Symptom]:
        """Find lines and HWPSS, strongest first, and subtract them."""
        layout = self.layout
        for _ in range(SEARCHES):
            found = find_tones(layout, self.raw, self.residual)
            for row, lines, line_uK, harmonic, hwpss_uK in found:
                if lines:
                    yield self._symptom("line", row, line_uK)._replace(lines=lines)
                if harmonic:
                    yield self._symptom("hwpss", row, hwpss_uK)._replace(harmonic=harmonic)
            tones = Tones.of(layout, remedies_for(layout, found, Remedies()))
            if not tones:
                return
            with np.errstate(all="ignore"):  # flagged samples may hold anything
                for streams in self.raw, self.residual:
                    remove_tones(streams, layout.all_flags(), tones)

    def peel_events(self, sightings: Sightings) -> list[Event]:
        """Find and mend glitches and jumps. Return those that the residual confirms."""
        layout, sigma = self.layout, self.layout.noise.sigma
        events = find_events(layout, self.raw, sigma, sightings)
        rows = {event.row for event in events}
        hot = {
            row: Outliers.of(self.residual[row], layout.bad(row), sigma[row]).hot for row in rows
        }
        confirmed = []
        if events:
            self.layout = replace(layout, flags=layout.all_flags().copy())
        for event in events:
            # An event that shows only in the pair difference is not taken to be sky.
            real = (
                event.paired or hot[event.row][event.start // BLOCK : event.stop // BLOCK + 1].any()
            )
            confirmed += [event] * bool(real)
            for streams in self.raw, self.residual:
                mend(streams, self.layout.flags, [event if real else replace(event, jump=0.0)])
        return confirmed

    def compare(self, spectra: list[ScanSpectra]) -> Iterator[Symptom]:
        """Test the white-noise level, the PSD and the ground. Add the residual PSD to `spectra`."""
        layout, both = self.layout, (self.raw, self.residual)
        if layout.samples < 4 * SHORTEST:
            return
        tests, segments = SlowTests(layout), Segments.covering(layout)
        raw_slow, slow = (tests.run(*block_means(layout, streams), robust=True) for streams in both)
        raw, fast = (FastPower.of(layout, segments, segments.measure(layout, s)) for s in both)
        spectra.append(_spectra(layout, slow, fast))
        noisier, quieter = raw.noisier & fast.noisier, raw.quieter
        level = ratio(
            np.where(quieter, raw.level, np.minimum(raw.level, fast.level)), fast.good[:, 0]
        )
        for row in np.flatnonzero(noisier | quieter):
            # A spoiled map adds little white noise, so twice the model's sigma is already clear.
            symptom = self._symptom("white_level", row, np.sqrt(level[row]))
            yield symptom._replace(margin=_CLEAR * level[row] / 4 if noisier[row] else np.inf)

        above = fast.f_hz > (slow.f_hz[-1] if slow else 0)
        f_hz, allowed = fast.f_hz[above], fast.allowed[:, above]
        measured = np.minimum(raw.measured, fast.measured)[:, above]
        scale = np.where(noisier, level, 1)
        if raw_slow and slow:
            yield from self._ground(raw_slow, slow)
            # The last row is the mean of all the detectors. It has no high-frequency bands, and is
            # not judged if any detector is too noisy, since that noise is in the mean too.
            f_hz, scale = np.append(slow.f_hz, f_hz), np.append(scale, 1)
            least = np.minimum(raw_slow.measured, slow.measured)
            measured = np.hstack([least, np.pad(measured, ((0, 1), (0, 0)))])
            allowed = np.hstack(
                [slow.allowed, np.pad(allowed, ((0, 1), (0, 0)), constant_values=1)]
            )
            measured[-1] *= not any(layout.team.gather(noisier.any())) and layout.team.rank == 0
        over = measured / scale[:, None] / allowed
        for row in np.flatnonzero(np.any(over > 1, axis=1)):
            band = over[row].argmax()
            symptom = self._symptom("excess_power", row, measured[row, band])
            yield symptom._replace(f_hz=float(f_hz[band]), margin=over[row, band])

    def _ground(self, raw: SlowPower, residual: SlowPower) -> Iterator[Symptom]:
        """The rows with a signal that is locked to the azimuth, and that the sky cannot explain."""
        polarised = np.append(np.minimum(raw.polarised_ground, residual.polarised_ground), 0)
        size_uK = np.minimum(raw.ground_uK, residual.ground_uK)
        not_sky = size_uK > unresolved_sky_uK(self.layout, self.raw, self.residual)
        locked = np.maximum(ground_in_both(raw, residual) * not_sky, polarised)
        locked[-1] *= self.layout.team.rank == 0
        for row in np.flatnonzero(locked > GROUND_LIMIT):
            symptom = self._symptom("ground", row, size_uK[row])
            margin, in_difference = 3 * locked[row] / GROUND_LIMIT, polarised[row] > GROUND_LIMIT
            yield symptom._replace(margin=margin, polarised=bool(in_difference))


def _spectra(layout: ScanLayout, slow: SlowPower | None, fast: FastPower) -> ScanSpectra:
    """The measured and model PSDs, corrected for the white noise that bridged gaps lack."""
    above = fast.f_hz > (slow.f_hz[-1] if slow else 0)
    f_hz, over = fast.f_hz[above], fast.measured[:, above]
    if slow:
        f_hz, over = np.append(slow.f_hz, f_hz), np.hstack([slow.measured[:-1], over])
    model, white = layout.noise.power(f_hz), layout.noise.sigma[:, None] ** 2
    measured = over * model / (1 - (1 - fast.good.clip(1e-3)) * white / model)
    return ScanSpectra(layout.name, layout.detectors.name, f_hz, measured, model)

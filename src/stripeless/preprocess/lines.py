"""Spectra of windowed segments of the streams, and the lines and plate harmonics that they show."""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from stripeless._kernels.jit import kernel
from stripeless.data.remedies import (
    MOST_HARMONICS,
    MOST_LINES,
    USUAL_HARMONICS,
    Band,
    Remedies,
    is_removable,
    merged,
    notch_hz,
)
from stripeless.data.scan import ScanLayout
from stripeless.data.sweeps import NoSweepsError, Sweeps
from stripeless.mapmaking.filter_bank import fill_gaps
from stripeless.preprocess.events import with_outliers
from stripeless.preprocess.periodogram import (
    band_edges,
    bridging_reach,
    chance,
    interpolated,
    ratio,
)
from stripeless.preprocess.slow_noise import has_clear_ground
from stripeless.preprocess.tones import plate_frequency_hz

SHORTEST = 64  # samples in a segment
FIRST_BIN = 2  # the window mixes the lower ones with the drift
PLATE_LIMIT = 30.0  # a harmonic's power over the noise's: chance gives it once in 1e13
_LOWEST_LINE = 7  # bins: below this a line cannot be told from the continuum
_FEWEST_BINS = 16  # that the continuum is the median of
_MAIN_LOBE = 2  # bins on each side
_NEAR_PLATE_HZ = 0.03  # a line this close to a harmonic is that harmonic, with a changing amplitude
_WEAKEST = 0.25  # of a stream's strongest tone: less may be an artefact of it, and waits its turn
SEARCHES = 4  # each after the removal of what the last one found
_SAME_LINE_HZ = 0.02
_SCAN_HARMONICS, _GROUND_HARMONICS = 60, 30  # of the sweep, that the sky and the ground may reach
_AT_ONCE = 1 << 20  # samples


@dataclass(frozen=True)
class Segments:
    """Where a scan's spectra are taken. They are of the steps, so that no drift leaks upwards."""

    starts: np.ndarray
    length: int
    sample_rate_hz: float
    independent: float  # how many segments they are worth

    @classmethod
    def covering(cls, layout: ScanLayout) -> Segments:
        """All of the scan, in segments that overlap by half."""
        length = _power_of_two(layout.samples // 4, 1 << 15)
        starts = np.linspace(0, layout.samples - length, -(-2 * layout.samples // length) - 1)
        return cls(starts.astype(np.intp), length, layout.sample_rate_hz, layout.samples / length)

    @classmethod
    def sampling(cls, layout: ScanLayout) -> Segments:
        """Four that are spread over the scan, and cover at most a quarter of it."""
        length = _power_of_two(layout.samples // 16, 1 << 13)
        starts = (np.arange(4) + 0.5) * layout.samples / 4 - length / 2
        return cls(starts.astype(np.intp), length, layout.sample_rate_hz, 4)

    @cached_property
    def f_hz(self) -> np.ndarray:
        return np.arange(self.length // 2) * self.sample_rate_hz / self.length

    @cached_property
    def window(self) -> np.ndarray:
        hann = np.sin(np.pi * (np.arange(self.length) + 0.5) / self.length) ** 2
        return (hann / np.linalg.norm(hann)).astype(np.float32)

    @property
    def samples(self) -> np.ndarray:
        return self.starts[:, None] + np.arange(self.length)

    def measure(self, layout: ScanLayout, signal: np.ndarray) -> SegmentPower:
        """Gaps are bridged."""
        power, good = np.empty((len(signal), len(self.f_hz)), np.float32), np.empty(len(signal))
        plate_hz, reach = (
            plate_frequency_hz(layout.hwp, layout.sample_rate_hz),
            bridging_reach(layout),
        )
        harmonics = np.arange(1, 1 + (USUAL_HARMONICS if plate_hz else 0))
        waves, locked = self._plate_waves(layout, len(harmonics)), []
        count = max(1, _AT_ONCE // (len(self.starts) * self.length))
        for first in range(0, len(signal), count):
            rows = range(first, min(first + count, len(signal)))
            steps = np.empty((len(rows), len(self.starts), self.length), np.float32)
            for row, out in zip(rows, steps, strict=True):
                parts = signal[row], layout.bad(row), self.starts, self.window
                good[row] = _windowed_steps(*parts, reach[row], out)
            locked.append((steps.reshape(len(rows), -1) @ waves).view(np.complex64))
            modes = scipy.fft.rfft(steps, overwrite_x=True)[..., :-1]
            power[first : rows.stop] = np.mean(modes.real**2 + modes.imag**2, axis=1)
        folded_hz = self.folded(harmonics * plate_hz)
        amplitudes = np.vstack([np.zeros((0, len(harmonics))), *locked])
        # Overlapping windows add up to a constant, which raises the noise in their sum by a third.
        in_phase = np.abs(amplitudes) ** 2 / len(self.starts) * 0.75 / self._step_gain(folded_hz)
        return SegmentPower(power / self._step_gain(self.f_hz), good, folded_hz, in_phase)

    def _plate_waves(self, layout: ScanLayout, harmonics: int) -> np.ndarray:
        """Each harmonic's cosine and sine at the segments' samples: (sample, 2 harmonics)."""
        waves = np.empty((len(self.starts) * self.length, harmonics), np.complex64)
        if layout.hwp is not None and harmonics:
            angle = np.nan_to_num(layout.hwp[self.samples.ravel()], posinf=0, neginf=0)
            angle = (angle % (2 * np.pi)).astype(np.float32)
            waves[:] = (np.cos(angle) + 1j * np.sin(angle))[:, None]
            np.cumprod(waves, axis=1, out=waves)
        return waves.view(np.float32)

    def folded(self, f_hz: np.ndarray) -> np.ndarray:
        """Where sampling puts these frequencies."""
        return np.abs(f_hz - self.sample_rate_hz * np.round(f_hz / self.sample_rate_hz))

    def _step_gain(self, f_hz: np.ndarray) -> np.ndarray:
        cycles = np.maximum(f_hz / self.sample_rate_hz, 1 / self.length)
        return ((2 * np.sin(np.pi * cycles)) ** 2).astype(np.float32)

    def expected(self, layout: ScanLayout) -> np.ndarray:
        """The noise model at each bin: (detector, bin)."""
        return interpolated(layout.noise.power, np.maximum(self.f_hz, self.f_hz[1]))

    @property
    def line_limit(self) -> float:
        """The height above the continuum that no bin of noise reaches."""
        return 1.5 * float(chance(2 * self.independent))


class SegmentPower(NamedTuple):
    power: np.ndarray  # (detector, bin) uK², where white noise has sigma²
    good: np.ndarray  # (detector,) the share of the samples that were not flagged
    plate_hz: np.ndarray  # (harmonic,) where sampling puts each
    plate: np.ndarray  # (detector, harmonic): the power in phase with the plate over the whole scan


class Tonal(NamedTuple):
    """What one detector shows that the sky does not explain."""

    row: int
    lines: tuple[Band, ...]
    line_uK: float  # the amplitude of the strongest
    harmonic: int  # the highest of the plate, or 0
    plate_uK: float


def find_tones(layout: ScanLayout, raw: np.ndarray, residual: np.ndarray) -> list[Tonal]:
    """Lines and plate harmonics that are in the data both before and after the sky is removed.

    The sky makes lines in the first, and a spoiled map in the second. All of a team must ask.
    """
    found = _tones_of_rows(layout, raw, residual)
    lowest_hz = min(
        layout.team.gather(min((t.lines[0][0] for t in found if t.lines), default=np.inf))
    )
    highest_hz = _GROUND_HARMONICS * _sweep_frequency_hz(layout) if lowest_hz < np.inf else 0
    if lowest_hz > highest_hz or not has_clear_ground(layout, raw, residual):
        return found
    # A ripple in the ground is a line in time. A true line will still be there once it is gone.
    found = [t._replace(lines=tuple(b for b in t.lines if b[0] > highest_hz)) for t in found]
    return [tonal for tonal in found if tonal.lines or tonal.harmonic]


def _tones_of_rows(layout: ScanLayout, raw: np.ndarray, residual: np.ndarray) -> list[Tonal]:
    if layout.samples < 4 * SHORTEST or not len(raw):
        return []
    # Glitches would hide a line, and a source's regular passes would make a row of them.
    layout = replace(layout, flags=with_outliers(raw, layout.all_flags()).copy())
    segments = Segments.covering(layout)
    expected, found = segments.expected(layout), []
    measured = [segments.measure(layout, streams) for streams in (raw, residual)]
    floors = [np.maximum(_continuum(one.power), expected) for one in measured]
    plate_bins = np.searchsorted(segments.f_hz, measured[0].plate_hz).clip(
        max=len(segments.f_hz) - 1
    )
    both = list(zip(measured, floors, strict=True))
    heights = np.minimum(*(one.power / floor for one, floor in both))
    heights[:, :_LOWEST_LINE] = 0
    locked = np.minimum(*(one.plate / floor[:, plate_bins] for one, floor in both)) > PLATE_LIMIT
    locked &= plate_bins >= _LOWEST_LINE
    harmonics_hz = segments.folded(
        plate_frequency_hz(layout.hwp, layout.sample_rate_hz) * np.arange(1, MOST_HARMONICS + 1)
    )
    sweep_hz = None
    for row in np.flatnonzero(locked.any(axis=1) | (heights.max(axis=1) > segments.line_limit)):
        sweep_hz = _sweep_frequency_hz(layout) if sweep_hz is None else sweep_hz
        peaks = _peaks(segments, measured[0].power[row], heights[row], layout.bad(row), sweep_hz)
        harmonic = int(np.max(np.flatnonzero(locked[row]), initial=-1)) + 1
        in_phase = np.max(measured[0].plate[row] * locked[row], initial=0)
        lines: list[Band] = []
        line_uK, plate_uK = 0.0, 2 * np.sqrt(2 * in_phase / layout.samples)
        strongest = max([plate_uK, *(peak.amplitude_uK for peak in peaks)])
        for *_, (low, high), size in (p for p in peaks if p.amplitude_uK > _WEAKEST * strongest):
            near = np.abs(harmonics_hz - (low + high) / 2) < (high - low) / 2 + _NEAR_PLATE_HZ
            if harmonics_hz.any() and near.any():
                harmonic, plate_uK = max(harmonic, int(near.argmax()) + 1), max(plate_uK, size)
            elif is_removable((low, high), layout.sample_rate_hz):  # or else it is excess power
                lines, line_uK = [*lines, (low, high)], max(line_uK, size)
        if lines or harmonic:
            found.append(Tonal(int(row), tuple(lines), line_uK, harmonic, float(plate_uK)))
    return found


def remedies_for(layout: ScanLayout, found: list[Tonal], before: Remedies) -> Remedies:
    """`before`, and the removal of what any of the scan's ranks found."""
    every = [tonal for own in layout.team.gather(found) for tonal in own]
    bands = [band for tonal in every for band in tonal.lines]
    harmonic = max((tonal.harmonic for tonal in every), default=0)
    hwpss = max(before.hwpss, harmonic, USUAL_HARMONICS * bool(harmonic))
    return replace(
        before, hwpss=hwpss, lines=more_lines(before.lines, bands, layout.sample_rate_hz)
    )


def more_lines(before: tuple[Band, ...], found: list[Band], rate_hz: float) -> tuple[Band, ...]:
    """One list of bands to remove, with those that most detectors show first to be taken in.

    It stays within what can be removed, and within a fifth of all frequencies.
    """
    rounded = [(max(round(low, 4), 1e-4), max(round(high, 4), 1e-4)) for low, high in found]
    lows = np.sort([low for low, _ in rounded])

    def seen(band: Band) -> int:
        return int(np.searchsorted(lows, band[1], "right") - np.searchsorted(lows, band[0]))

    for band in sorted(merged(rounded, _SAME_LINE_HZ), key=seen, reverse=True):
        trial = merged([*before, band], _SAME_LINE_HZ)
        removable = all(is_removable(one, rate_hz) for one in trial)
        if removable and len(trial) <= MOST_LINES and sum(map(notch_hz, trial)) < rate_hz / 10:
            before = trial
    return before


def _continuum(power: np.ndarray) -> np.ndarray:
    """The median in each half octave, interpolated."""
    edges = band_edges(FIRST_BIN, power.shape[1], _FEWEST_BINS)
    medians = [np.median(power[:, low:high], axis=1) for low, high in itertools.pairwise(edges)]
    logs, centres = np.log(np.maximum(np.transpose(medians), 1e-30)), (edges[1:] + edges[:-1]) / 2
    places = np.log(np.arange(power.shape[1]).clip(1))
    found = np.exp([np.interp(places, np.log(centres), row) for row in logs])
    # A steep drift falls fast across the first band, but never rises again.
    for k in range(_LOWEST_LINE, edges[1]):
        found[:, k] = np.maximum(found[:, k], power[:, k - 5 : k - 2].mean(axis=1))
    return found


class _Peak(NamedTuple):
    first: int  # bins
    top: int
    last: int
    band: Band
    amplitude_uK: float


def _peaks(
    segments: Segments, power: np.ndarray, height: np.ndarray, bad: np.ndarray, sweep_hz: float
) -> list[_Peak]:
    """One detector's lines. Gaps give a line sidebands, which are allowed for."""
    tall = height > segments.line_limit
    masked = (~bad[segments.samples] * segments.window).astype(float)
    spread = np.mean(np.abs(scipy.fft.fft(masked)) ** 2, axis=0)
    main = np.r_[: _MAIN_LOBE + 1, -_MAIN_LOBE:0]
    spread = ratio(spread, spread[main].sum())
    spread[main] = 0
    excess = np.append(power * tall, 0).astype(float)
    both_signs = np.concatenate([excess, excess[-2:0:-1]])
    leak = scipy.fft.irfft(scipy.fft.rfft(both_signs) * scipy.fft.rfft(spread))[: len(power)]
    highest = tall & (power > 0.6 * excess.max())  # under long gaps, its own sidebands leak back
    cores = highest | (tall & (power > 4 * leak))
    wings = np.flatnonzero(highest | ((height > segments.line_limit / 2) & (power > 2 * leak)))
    found, bin_hz = [], float(segments.f_hz[1])
    for bins in np.split(wings, np.flatnonzero(np.diff(wings) > 2 * _MAIN_LOBE) + 1):
        if cores[bins].any():
            # The window alone makes a steady line a few bins wide.
            bins = bins[power[bins] > 3e-3 * power[bins].max()]
            centre = np.average(bins, weights=power[bins])
            low, high = min(bins[0] + 1.5, centre), max(bins[-1] - 1.5, centre)
            band = float(low * bin_hz), float(high * bin_hz)
            size = float(2 * np.sqrt(power[bins].sum() / segments.length))
            found.append(_Peak(bins[0], bins[power[bins].argmax()], bins[-1], band, size))
    clean = np.maximum(power - 2 * leak, 0)
    return [peak for peak in found if not _in_a_comb(peak, clean, sweep_hz / bin_hz)]


def _sweep_frequency_hz(layout: ScanLayout) -> float:
    with contextlib.suppress(NoSweepsError):
        if layout.azimuth is not None:
            return Sweeps(layout).frequency_hz
    return 0.0


def _in_a_comb(peak: _Peak, clean: np.ndarray, sweep: float) -> bool:
    """Whether it is one of the sweep's harmonics, which the sky and the ground make in rows.

    `clean` is the spectrum without sidebands, and `sweep` is in bins.
    """
    harmonic = round(peak.top / sweep) if sweep else 0
    if not 0 < harmonic <= _SCAN_HARMONICS or abs(peak.top - harmonic * sweep) > 1.2:
        return False
    reach = _MAIN_LOBE + 1, int(2.5 * sweep) + 2 * _MAIN_LOBE
    flanks = np.r_[
        peak.first - reach[1] : peak.first - reach[0], peak.last + reach[0] : peak.last + reach[1]
    ]
    return harmonic <= 3 or clean[peak.top] < 10 * clean.take(flanks, mode="clip").max()


def _power_of_two(wanted: int, most: int) -> int:
    return min(1 << max(wanted, 1).bit_length() - 1, most)


@kernel
def _windowed_steps(
    stream: np.ndarray,
    bad: np.ndarray,
    starts: np.ndarray,
    window: np.ndarray,
    reach: int,
    out: np.ndarray,
) -> float:
    """Fill `out` (segment, sample), and return the window's share of the weight on good samples."""
    good = 0.0
    for k in range(len(starts)):
        span = slice(starts[k], starts[k] + len(window))
        values, flags, part, first = stream[span], bad[span], out[k], 0
        while first < len(flags) - 1 and flags[first]:
            first += 1
        level, lost = values[first], np.float32(0)
        for t in range(len(part)):
            part[t] = values[t] - level
            lost += window[t] * window[t] if flags[t] else np.float32(0)
        if lost:
            fill_gaps(part, flags, reach)
        for t in range(len(part) - 1):
            part[t] = (part[t + 1] - part[t]) * window[t]
        part[-1], good = 0, good + 1 - float(lost)
    return good / len(starts)

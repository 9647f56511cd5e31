"""Finding narrow lines and HWP-synchronous signal (HWPSS) in a scan's PSDs.

Together these are called tones, and `tones` subtracts them.
"""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft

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
from stripeless.preprocess.outliers import with_outliers
from stripeless.preprocess.periodogram import band_edges, ratio
from stripeless.preprocess.segments import FIRST_BIN, SHORTEST, Segments
from stripeless.preprocess.slow_noise import has_clear_ground
from stripeless.preprocess.tones import hwp_frequency_hz

HWPSS_LIMIT = 30.0  # a harmonic's power over the noise power: chance exceeds it once in 1e13
_LOWEST_LINE = 7  # below this frequency bin, a line cannot be told from the continuum
_FEWEST_BINS = 16  # the continuum is the median of at least this many bins
_MAIN_LOBE = 2  # the half-width, in bins, of the Hann window's main lobe
_NEAR_HWPSS_HZ = 0.03  # a line this close to an HWP harmonic is HWPSS of changing amplitude
# A tone under this fraction of the detector's strongest may be an artefact of it, so it is left for
# the next search.
_WEAKEST = 0.25
SEARCHES = 4  # the most searches for tones, each after subtracting what the last one found
_SAME_LINE_HZ = 0.02  # lines closer together than this are merged
# The highest harmonics of the sweep frequency that the sky, and the ground, are taken to reach.
_SCAN_HARMONICS, _GROUND_HARMONICS = 60, 30


class FoundTones(NamedTuple):
    """The lines and HWPSS in one detector's TOD that the sky does not explain."""

    row: int
    lines: tuple[Band, ...]
    line_uK: float  # the amplitude of the strongest line
    harmonic: int  # the highest harmonic of the HWP's angle that was seen, or 0
    hwpss_uK: float  # the amplitude of the strongest harmonic


def find_tones(layout: ScanLayout, raw: np.ndarray, residual: np.ndarray) -> list[FoundTones]:
    """The lines and HWPSS that are in both the raw TOD and the residual, each (detector, sample).

    Scanning the sky makes false lines in the raw TOD, and subtracting a spoiled map makes them in
    the residual, so a tone must be in both. Every rank of the scan's team must call this.
    """
    found = _tones_of_rows(layout, raw, residual)
    lowest_hz = min(
        layout.team.gather(min((t.lines[0][0] for t in found if t.lines), default=np.inf))
    )
    highest_hz = _GROUND_HARMONICS * _sweep_frequency_hz(layout) if lowest_hz < np.inf else 0
    if lowest_hz > highest_hz or not has_clear_ground(layout, raw, residual):
        return found
    # A ripple in the ground pick-up makes a line at a harmonic of the sweep frequency, so drop the
    # lines that are low enough to be one. A true line will be found once the ground is removed.
    found = [t._replace(lines=tuple(b for b in t.lines if b[0] > highest_hz)) for t in found]
    return [tones for tones in found if tones.lines or tones.harmonic]


def _tones_of_rows(layout: ScanLayout, raw: np.ndarray, residual: np.ndarray) -> list[FoundTones]:
    """The tones of this rank's detectors, before any allowance for ground pick-up."""
    if layout.samples < 4 * SHORTEST or not len(raw):
        return []
    # Flag outliers: glitches would hide a line, and regular passes over a source would make a comb.
    layout = replace(layout, flags=with_outliers(raw, layout.all_flags()).copy())
    segments = Segments.covering(layout)
    expected, found = segments.expected(layout), []
    measured = [segments.measure(layout, streams) for streams in (raw, residual)]
    floors = [np.maximum(_continuum(one.power), expected) for one in measured]
    hwpss_bins = np.searchsorted(segments.f_hz, measured[0].hwpss_hz).clip(
        max=len(segments.f_hz) - 1
    )
    both = list(zip(measured, floors, strict=True))
    heights = np.minimum(*(one.power / floor for one, floor in both))
    heights[:, :_LOWEST_LINE] = 0
    locked = np.minimum(*(one.hwpss / floor[:, hwpss_bins] for one, floor in both)) > HWPSS_LIMIT
    locked &= hwpss_bins >= _LOWEST_LINE
    harmonics_hz = segments.folded(
        hwp_frequency_hz(layout.hwp, layout.sample_rate_hz) * np.arange(1, MOST_HARMONICS + 1)
    )
    sweep_hz = None
    for row in np.flatnonzero(locked.any(axis=1) | (heights.max(axis=1) > segments.line_limit)):
        sweep_hz = _sweep_frequency_hz(layout) if sweep_hz is None else sweep_hz
        peaks = _peaks(segments, measured[0].power[row], heights[row], layout.bad(row), sweep_hz)
        harmonic = int(np.max(np.flatnonzero(locked[row]), initial=-1)) + 1
        in_phase = np.max(measured[0].hwpss[row] * locked[row], initial=0)
        lines: list[Band] = []
        line_uK, hwpss_uK = 0.0, 2 * np.sqrt(2 * in_phase / layout.samples)
        strongest = max([hwpss_uK, *(peak.amplitude_uK for peak in peaks)])
        for *_, (low, high), size in (p for p in peaks if p.amplitude_uK > _WEAKEST * strongest):
            near = np.abs(harmonics_hz - (low + high) / 2) < (high - low) / 2 + _NEAR_HWPSS_HZ
            if harmonics_hz.any() and near.any():
                harmonic, hwpss_uK = max(harmonic, int(near.argmax()) + 1), max(hwpss_uK, size)
            elif is_removable((low, high), layout.sample_rate_hz):  # if not, it is excess power
                lines, line_uK = [*lines, (low, high)], max(line_uK, size)
        if lines or harmonic:
            found.append(FoundTones(int(row), tuple(lines), line_uK, harmonic, float(hwpss_uK)))
    return found


def remedies_for(layout: ScanLayout, found: list[FoundTones], before: Remedies) -> Remedies:
    """The remedies `before`, extended to remove the tones that any rank of the team found."""
    every = [tones for own in layout.team.gather(found) for tones in own]
    bands = [band for tones in every for band in tones.lines]
    harmonic = max((tones.harmonic for tones in every), default=0)
    hwpss = max(before.hwpss, harmonic, USUAL_HARMONICS * bool(harmonic))
    return replace(
        before, hwpss=hwpss, lines=more_lines(before.lines, bands, layout.sample_rate_hz)
    )


def more_lines(before: tuple[Band, ...], found: list[Band], rate_hz: float) -> tuple[Band, ...]:
    """The bands `before`, merged with as many of the bands `found` as can be removed.

    The bands that were found most often are added first. No band is added that would make more than
    `MOST_LINES`, or bring what is removed to a fifth of the frequencies below Nyquist.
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
    """The PSD without its lines: the median in each half octave, interpolated to every bin."""
    edges = band_edges(FIRST_BIN, power.shape[1], _FEWEST_BINS)
    medians = [np.median(power[:, low:high], axis=1) for low, high in itertools.pairwise(edges)]
    logs, centres = np.log(np.maximum(np.transpose(medians), 1e-30)), (edges[1:] + edges[:-1]) / 2
    places = np.log(np.arange(power.shape[1]).clip(1))
    found = np.exp([np.interp(places, np.log(centres), row) for row in logs])
    # Steep 1/f noise falls too fast for the first band's median, so use the bins just below too.
    for k in range(_LOWEST_LINE, edges[1]):
        found[:, k] = np.maximum(found[:, k], power[:, k - 5 : k - 2].mean(axis=1))
    return found


class _Peak(NamedTuple):
    """A line in one PSD. `first`, `top` and `last` are frequency bins."""

    first: int
    top: int
    last: int
    band: Band
    amplitude_uK: float


def _peaks(
    segments: Segments, power: np.ndarray, height: np.ndarray, bad: np.ndarray, sweep_hz: float
) -> list[_Peak]:
    """The lines in one detector's PSD. `height` is each bin's power over the continuum.

    Gaps in the TOD give a line sidebands. Their power (`leak`) is predicted from the flags, so that
    they are not taken for more lines.
    """
    tall = height > segments.line_limit
    masked = (~bad[segments.samples] * segments.window).astype(float)
    spread = np.mean(np.abs(scipy.fft.fft(masked)) ** 2, axis=0)
    main = np.r_[: _MAIN_LOBE + 1, -_MAIN_LOBE:0]
    spread = ratio(spread, spread[main].sum())
    spread[main] = 0
    excess = np.append(power * tall, 0).astype(float)
    both_signs = np.concatenate([excess, excess[-2:0:-1]])
    leak = scipy.fft.irfft(scipy.fft.rfft(both_signs) * scipy.fft.rfft(spread))[: len(power)]
    # Always keep the highest bins: under long gaps, a line's sidebands seem to leak back into it.
    highest = tall & (power > 0.6 * excess.max())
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
    """The frequency of the scan's azimuth sweeps, or 0 if it has none."""
    with contextlib.suppress(NoSweepsError):
        if layout.azimuth is not None:
            return Sweeps(layout).frequency_hz
    return 0.0


def _in_a_comb(peak: _Peak, clean: np.ndarray, sweep: float) -> bool:
    """Whether a peak is one of a comb of sweep harmonics, as made by the sky or the ground.

    `clean` is the PSD without sidebands, and `sweep` is the sweep frequency in bins.
    """
    harmonic = round(peak.top / sweep) if sweep else 0
    if not 0 < harmonic <= _SCAN_HARMONICS or abs(peak.top - harmonic * sweep) > 1.2:
        return False
    reach = _MAIN_LOBE + 1, int(2.5 * sweep) + 2 * _MAIN_LOBE
    flanks = np.r_[
        peak.first - reach[1] : peak.first - reach[0], peak.last + reach[0] : peak.last + reach[1]
    ]
    return harmonic <= 3 or clean[peak.top] < 10 * clean.take(flanks, mode="clip").max()

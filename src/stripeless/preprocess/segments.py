"""Welch PSDs of a scan's TOD, and the power that is in phase with each harmonic of the HWP."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from stripeless._kernels.jit import kernel
from stripeless.data.remedies import USUAL_HARMONICS
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.filter_bank import fill_gaps
from stripeless.preprocess.periodogram import bridging_reach, chance, interpolated
from stripeless.preprocess.tones import hwp_frequency_hz

SHORTEST = 64  # the fewest samples in a useful segment
FIRST_BIN = 2  # the window mixes the bins below this with the TOD's slowest drift
_AT_ONCE = 1 << 20  # the number of samples to transform at a time, which bounds the memory


@dataclass(frozen=True)
class Segments:
    """The Hann-windowed segments of a scan over which its PSDs are averaged.

    The transform is of the steps between samples, and the result is divided by the gain of that
    differencing. This keeps steep 1/f noise from leaking to higher frequencies.
    """

    starts: np.ndarray
    length: int
    sample_rate_hz: float
    independent: float  # the equivalent number of independent segments

    @classmethod
    def covering(cls, layout: ScanLayout) -> Segments:
        """Segments that cover the whole scan, and overlap by half."""
        length = _power_of_two(layout.samples // 4, 1 << 15)
        starts = np.linspace(0, layout.samples - length, -(-2 * layout.samples // length) - 1)
        return cls(starts.astype(np.intp), length, layout.sample_rate_hz, layout.samples / length)

    @classmethod
    def sampling(cls, layout: ScanLayout) -> Segments:
        """Four segments that are spread over the scan, and cover at most a quarter of it."""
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
        """The PSD and the HWPSS power of each row of `signal`, with its gaps bridged."""
        power, good = np.empty((len(signal), len(self.f_hz)), np.float32), np.empty(len(signal))
        hwp_hz = hwp_frequency_hz(layout.hwp, layout.sample_rate_hz)
        reach = bridging_reach(layout)
        harmonics = np.arange(1, 1 + (USUAL_HARMONICS if hwp_hz else 0))
        waves, locked = self._hwp_waves(layout, len(harmonics)), []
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
        folded_hz = self.folded(harmonics * hwp_hz)
        amplitudes = np.vstack([np.zeros((0, len(harmonics))), *locked])
        # Overlapping windows add up to a constant, which raises the noise in their sum by a third.
        in_phase = np.abs(amplitudes) ** 2 / len(self.starts) * 0.75 / self._step_gain(folded_hz)
        return SegmentPower(power / self._step_gain(self.f_hz), good, folded_hz, in_phase)

    def _hwp_waves(self, layout: ScanLayout, harmonics: int) -> np.ndarray:
        """Each HWP harmonic's cosine and sine at the segments' samples: (sample, 2 harmonics)."""
        waves = np.empty((len(self.starts) * self.length, harmonics), np.complex64)
        if layout.hwp is not None and harmonics:
            angle = np.nan_to_num(layout.hwp[self.samples.ravel()], posinf=0, neginf=0)
            angle = (angle % (2 * np.pi)).astype(np.float32)
            waves[:] = (np.cos(angle) + 1j * np.sin(angle))[:, None]
            np.cumprod(waves, axis=1, out=waves)
        return waves.view(np.float32)

    def folded(self, f_hz: np.ndarray) -> np.ndarray:
        """The frequencies to which sampling aliases these."""
        return np.abs(f_hz - self.sample_rate_hz * np.round(f_hz / self.sample_rate_hz))

    def _step_gain(self, f_hz: np.ndarray) -> np.ndarray:
        """The factor by which taking the steps between samples multiplies the PSD."""
        cycles = np.maximum(f_hz / self.sample_rate_hz, 1 / self.length)
        return ((2 * np.sin(np.pi * cycles)) ** 2).astype(np.float32)

    def expected(self, layout: ScanLayout) -> np.ndarray:
        """The PSD of the noise model: (detector, bin)."""
        return interpolated(layout.noise.power, np.maximum(self.f_hz, self.f_hz[1]))

    @property
    def line_limit(self) -> float:
        """The ratio to the continuum above which a bin is a line, since noise never reaches it."""
        return 1.5 * float(chance(2 * self.independent))


class SegmentPower(NamedTuple):
    """What `Segments.measure` finds. White noise of variance sigma² has the power sigma²."""

    power: np.ndarray  # (detector, bin) the PSD, uK²
    good: np.ndarray  # (detector,) the fraction of the samples that were not flagged
    hwpss_hz: np.ndarray  # (harmonic,) the frequency of each HWP harmonic, after aliasing
    hwpss: np.ndarray  # (detector, harmonic) the power in phase with it over all the segments, uK²


def _power_of_two(wanted: int, most: int) -> int:
    """The largest power of 2 that does not exceed `wanted`, but at most `most`."""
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
    """Fill `out`, (segment, sample), with the windowed steps of one TOD, after bridging its gaps.

    Returns the fraction of the window's weight that falls on unflagged samples.
    """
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

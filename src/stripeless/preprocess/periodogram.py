"""Noise power in narrow frequency bins, from the cosine transform of each stream.

A Fourier transform joins a drift's end to its start, and the step leaks as 1/f² over everything.
The cosine transform's mirror image has no step, so slopes up to about 3.5 need no taper, and a
taper would cost half of the few modes that lie below a low knee.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

FIRST_MODE = 2  # mode 0 is the raw level, and mode 1 depends on how the drift began
_FEWEST_MODES = 16
_BINS_PER_OCTAVE = 8  # so narrow that a bin's mean power is the power at its centre, to 0.3%


@dataclass(frozen=True)
class Periodogram:
    """White noise of variance sigma² per sample has power sigma²."""

    f_hz: np.ndarray  # (bin,)
    power: np.ndarray  # (detector, bin), uK²
    modes: np.ndarray  # (detector, bin): the power is a chi² of this many degrees of freedom

    @classmethod
    def empty(cls, detectors: int) -> Periodogram:
        return cls(np.empty(0), np.empty((detectors, 0)), np.empty((detectors, 0)))

    def select(self, rows: np.ndarray) -> Periodogram:
        return replace(self, power=self.power[rows], modes=self.modes[rows])

    def rebinned(self, bins_per_octave: int = _BINS_PER_OCTAVE) -> Periodogram:
        """Merge the bins, in any order, that fall in one bin of the given width."""
        index = _bin_index(self.f_hz, bins_per_octave)
        order = np.argsort(index, kind="stable")
        starts = np.unique(index[order], return_index=True)[1]

        def total(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values[..., order], starts, axis=-1)

        modes, weight = total(self.modes), self.modes.sum(axis=0) + 1e-30
        f_hz = np.exp(total(weight * np.log(self.f_hz)) / total(weight))
        return Periodogram(f_hz, ratio(total(self.power * self.modes), modes), modes)


def pool(parts: Sequence[tuple[np.ndarray, Periodogram]], detectors: int) -> Periodogram:
    """The mean of several scans' periodograms, each with the rows that its detectors take."""
    pooled = Periodogram.empty(detectors)
    for rows, part in parts:
        power, modes = np.zeros((2, detectors, len(part.f_hz)))
        power[rows], modes[rows] = part.power, part.modes
        pooled = Periodogram(
            np.append(pooled.f_hz, part.f_hz),
            np.hstack([pooled.power, power]),
            np.hstack([pooled.modes, modes]),
        ).rebinned()
    return pooled


class CosineModes:
    """The cosine modes of one scan, in bins whose `edges` count modes.

    The transform is of `length` samples. By default the bins hold all of its modes.
    """

    def __init__(
        self, samples: int, sample_rate_hz: float, edges: np.ndarray, length: int | None = None
    ) -> None:
        self._samples, self._first, self._last = samples, int(edges[0]), int(edges[-1])
        self._length = length or self._last
        self.f_hz = np.arange(self._first, self._last) * sample_rate_hz / (2 * self._length)
        self.counts, self.starts = np.diff(edges), edges[:-1] - self._first

    @classmethod
    def for_fitting(cls, samples: int, sample_rate_hz: float, passband: float = 1) -> CosineModes:
        """In narrow bins that are the same for every scan, up to `passband` times Nyquist."""
        # A length with a large prime factor takes several times as long: drop the last per cent.
        length = int(scipy.fft.prev_fast_len(samples))
        last = min(max(round(passband * length), _FEWEST_MODES), length)
        f_hz = np.arange(FIRST_MODE, last) * sample_rate_hz / (2 * length)
        starts = np.flatnonzero(np.diff(_bin_index(f_hz, _BINS_PER_OCTAVE), prepend=-np.inf))
        return cls(samples, sample_rate_hz, np.append(FIRST_MODE + starts, last), length)

    def transform(self, streams: np.ndarray) -> np.ndarray:
        """The amplitude of each mode, along the last axis. Streams must have no gaps."""
        amplitudes = scipy.fft.dct(streams[..., : self._length], norm="ortho")
        return amplitudes[..., self._first : self._last]

    def stream(self, amplitudes: np.ndarray) -> np.ndarray:
        """The inverse of `transform`, continued to the scan's end by its mirror image."""
        padded = np.pad(amplitudes, (self._first, self._length - self._last))
        stream = scipy.fft.idct(padded, norm="ortho", overwrite_x=True)[: self._samples]
        return np.pad(stream, (0, self._samples - len(stream)), mode="symmetric")

    def power(self, amplitudes: np.ndarray) -> np.ndarray:
        return self.bin_mean(np.square(amplitudes, dtype=float))

    def bin_mean(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=-1) / self.counts


def cut_off(stream: np.ndarray) -> float:
    """Where a low-pass filter ends a stream's white noise, as a fraction of the Nyquist frequency.

    The smoother the stream, the smaller its second differences are beside its first. Their medians
    take no notice of glitches or gaps.
    """
    first, second = (np.median(np.abs(np.diff(stream.astype(float), order))) for order in (1, 2))
    edges = np.geomspace(1e-4, 1, 2000)
    gain, width = (2 * np.sin(np.pi / 2 * edges)) ** 2, np.gradient(edges)
    expected = np.cumsum(gain**2 * width) / np.cumsum(gain * width)
    return float(np.interp((second / first) ** 2, expected, edges)) if first else 1.0


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """`top / bottom`, and 0 where there is nothing below."""
    return np.where(bottom > 0, top, 0) / np.where(bottom > 0, bottom, 1)


def _bin_index(f_hz: np.ndarray, bins_per_octave: int) -> np.ndarray:
    return np.floor(np.log2(f_hz) * bins_per_octave + 1e-9)

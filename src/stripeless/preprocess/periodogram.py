"""Noise PSDs in narrow frequency bins, from the cosine transform of each detector's TOD.

A Fourier transform joins the end of a drifting TOD to its start, and that step leaks power as 1/f²
to all frequencies. The cosine transform mirrors the TOD instead, which makes no step. So slopes up
to about 3.5 need no taper, which would cost half of the few modes that lie below a low knee
frequency.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
import scipy.special

from stripeless._kernels.cosine import cosines_of, stream_of
from stripeless._kernels.fft import has_real_fft
from stripeless._kernels.jit import kernel
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.filter_bank import fill_gaps

FIRST_MODE = 2  # mode 0 is the TOD's arbitrary level, and mode 1 depends on how the drift began
_FEWEST_MODES = 16
_FEW = 64  # the number of frequencies at which `interpolated` evaluates a PSD
_LONG = 1 << 15  # from this many samples up, our own FFT is faster than SciPy's
_CHANCE = 1e-10  # the probability of a false alarm, in one bin of one TOD
_BINS_PER_OCTAVE = 8  # so narrow that a bin's mean power is the power at its centre, to 0.3%


@dataclass(frozen=True)
class Periodogram:
    """Each detector's PSD in bins. White noise of variance sigma² per sample has power sigma²."""

    f_hz: np.ndarray  # (bin,)
    power: np.ndarray  # (detector, bin), uK²
    modes: np.ndarray  # (detector, bin): the degrees of freedom of that power

    @classmethod
    def empty(cls, detectors: int) -> Periodogram:
        return cls(np.empty(0), np.empty((detectors, 0)), np.empty((detectors, 0)))

    def select(self, rows: np.ndarray) -> Periodogram:
        return replace(self, power=self.power[rows], modes=self.modes[rows])

    def rebinned(self, bins_per_octave: int = _BINS_PER_OCTAVE) -> Periodogram:
        """Merge the bins, which may be in any order, into `bins_per_octave` logarithmic bins."""
        index = _bin_index(self.f_hz, bins_per_octave)
        order = np.argsort(index, kind="stable")
        starts = np.unique(index[order], return_index=True)[1]

        def total(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(values[..., order], starts, axis=-1)

        modes, weight = total(self.modes), self.modes.sum(axis=0) + 1e-30
        f_hz = np.exp(total(weight * np.log(self.f_hz)) / total(weight))
        return Periodogram(f_hz, ratio(total(self.power * self.modes), modes), modes)


def pool(parts: Sequence[tuple[np.ndarray, Periodogram]], detectors: int) -> Periodogram:
    """The mean of several scans' periodograms, each with its detectors' rows in the result."""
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
    """The cosine transform of a scan of `samples`, and a binning of its modes.

    `edges` are the bins' edges, as mode numbers. The transform is of the first `length` samples,
    which by default is the last edge, so that the bins reach the Nyquist frequency.
    """

    def __init__(
        self, samples: int, sample_rate_hz: float, edges: np.ndarray, length: int | None = None
    ) -> None:
        self._samples, self._first, self._last = samples, int(edges[0]), int(edges[-1])
        self._length, self._sample_rate_hz = length or self._last, sample_rate_hz
        self.f_hz = np.arange(self._first, self._last) * sample_rate_hz / (2 * self._length)
        self.counts, self.starts = np.diff(edges), edges[:-1] - self._first
        self._long = self._length >= _LONG and has_real_fft(self._length)

    @staticmethod
    @functools.lru_cache(4)
    def for_fitting(samples: int, sample_rate_hz: float, passband: float = 1) -> CosineModes:
        """Modes up to `passband` times Nyquist, in narrow bins that are the same for every scan."""
        # A length with a large prime factor is several times slower, so drop the last 1% or so.
        length = int(scipy.fft.prev_fast_len(samples, real=samples >= _LONG))
        last = min(max(round(passband * length), _FEWEST_MODES), length)
        f_hz = np.arange(FIRST_MODE, last) * sample_rate_hz / (2 * length)
        starts = np.flatnonzero(np.diff(_bin_index(f_hz, _BINS_PER_OCTAVE), prepend=-np.inf))
        return CosineModes(samples, sample_rate_hz, np.append(FIRST_MODE + starts, last), length)

    @functools.cached_property
    def coarser(self) -> CosineModes:
        """The same modes in half-octave bins, widened where needed to measure a power in each."""
        if not len(self.f_hz):
            return self
        edges = band_edges(self._first, self._last, _FEWEST_MODES)
        return CosineModes(self._samples, self._sample_rate_hz, edges, self._length)

    @functools.cached_property
    def centres_hz(self) -> np.ndarray:
        return np.exp(self.bin_mean(np.log(self.f_hz)))

    def transform(self, streams: np.ndarray) -> np.ndarray:
        """The amplitude of each mode, along the last axis. Any gaps must already be bridged."""
        streams = streams[..., : self._length]
        own = self._long and streams.ndim == 1 and streams.dtype == np.float32
        amplitudes = cosines_of(streams) if own else scipy.fft.dct(streams, norm="ortho")
        return amplitudes[..., self._first : self._last]

    def stream(self, amplitudes: np.ndarray) -> np.ndarray:
        """The inverse of `transform`, continued to the scan's end by its mirror image."""
        if self._long:
            stream = np.empty(self._length, np.float32)
            stream_of(amplitudes, self._first, stream)
        else:
            padded = np.pad(amplitudes, (self._first, self._length - self._last))
            stream = scipy.fft.idct(padded, norm="ortho", overwrite_x=True)
        stream = stream[: self._samples]
        return np.pad(stream, (0, self._samples - len(stream)), mode="symmetric")

    def power(self, amplitudes: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """The mean square in each bin, or the mean product with `others`, along the last axis."""
        rows = amplitudes.reshape(np.prod(amplitudes.shape[:-1], dtype=int), len(self.f_hz))
        sums = np.empty((len(rows), len(self.counts)))
        for row, out in zip(rows, sums, strict=True):
            _sum_products(row, row if others is None else others, self.starts, self.counts, out)
        return sums.reshape(*amplitudes.shape[:-1], len(self.counts)) / self.counts

    def shares_of(self, other: CosineModes) -> np.ndarray:
        """The fraction of each of `other`'s bins that lies in each of these: (bin, other's bin)."""
        ends = np.minimum.outer(self.starts + self.counts, other.starts + other.counts)
        return np.maximum(ends - np.maximum.outer(self.starts, other.starts), 0) / other.counts

    def bin_mean(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=-1) / self.counts


@kernel
def _sum_products(
    first: np.ndarray, second: np.ndarray, starts: np.ndarray, counts: np.ndarray, out: np.ndarray
) -> None:
    for b in range(len(out)):
        total = 0.0
        for k in range(np.uint64(starts[b]), np.uint64(starts[b] + counts[b])):
            total += np.float64(first[k]) * second[k]
        out[b] = total


def band_edges(first: int, last: int, fewest: int) -> np.ndarray:
    """Band edges from `first` to `last`. A band is half an octave, but at least `fewest` modes."""
    edges = [last]
    while (lower := min(round(edges[-1] / 2**0.5), edges[-1] - fewest)) >= first + fewest:
        edges.append(lower)
    return np.array([first, *edges[::-1]])


def interpolated(power: Callable[[np.ndarray], np.ndarray], f_hz: np.ndarray) -> np.ndarray:
    """A smooth PSD at many increasing frequencies, interpolated from a few: (row, frequency)."""
    few = np.geomspace(f_hz[0], f_hz[-1] * (1 + 1e-9), _FEW)
    place = np.interp(np.log(f_hz), np.log(few), np.arange(_FEW)).astype(np.float32)
    known, below = power(few).astype(np.float32), np.minimum(place.astype(np.intp), _FEW - 2)
    counts = np.bincount(below, minlength=_FEW - 1)
    found = np.diff(known).repeat(counts, axis=1)
    found *= place - below.astype(np.float32)
    return np.add(found, known[:, :-1].repeat(counts, axis=1), out=found)


def chance(modes: np.ndarray | float) -> np.ndarray:
    """The value of chi² / `modes` that is exceeded with the probability `_CHANCE`."""
    half, place = np.unique(np.maximum(modes, 1) / 2, return_inverse=True)
    return (scipy.special.gammainccinv(half, _CHANCE) / half)[place].reshape(np.shape(modes))


def bridging_reach(layout: ScanLayout) -> np.ndarray:
    """For each detector, the most samples to average on each side of a gap when bridging it.

    That is `1 / (2 pi f_knee)`, in samples. Over longer, the 1/f noise outweighs the white noise.
    """
    knee = np.maximum(layout.noise.f_knee_hz / layout.sample_rate_hz, 1 / layout.samples)
    return np.round(1 / (2 * np.pi * knee)).astype(np.intp)


def bridged(stream: np.ndarray, gaps: np.ndarray, reach: int) -> np.ndarray:
    """A float32 copy of one TOD, less its first unflagged value, with gaps bridged linearly."""
    with np.errstate(all="ignore"):  # flagged samples may hold anything
        single = (stream - stream[np.argmin(gaps)]).astype(np.float32, copy=False)
    if gaps.any():
        fill_gaps(single, gaps, reach)
    return single


def roll_off_hz(f_hz: np.ndarray, power: np.ndarray, modes: np.ndarray) -> float:
    """The frequency at which a readout's low-pass filter starts to lower the PSDs, or else inf.

    White noise plus 1/f noise can only flatten towards high frequencies, so a flat stretch that is
    followed by a steeper one must be due to a filter. `power` and `modes` are (detector, bin), and
    the bins should be half an octave wide.
    """
    top = f_hz > f_hz[-1] / 48
    x, logs = np.log(f_hz[top]), np.log(np.maximum(power[:, top], 1e-300))
    if len(x) < 4:
        return np.inf
    y = np.median(logs - logs.mean(axis=1, keepdims=True), axis=0)
    errors = np.sqrt(6 / modes[:, top].sum(axis=0))  # of the median, allowing for correlated pairs
    slopes, slope_errors = (y[2:] - y[:-2]) / (x[2:] - x[:-2]), 1.5 * errors[:-2] / (x[2:] - x[:-2])
    flat = int(np.argmax(np.minimum(slopes, 0)[:-1] - 2 * slope_errors[:-1]))
    fall = y[flat + 1] + min(slopes[flat], 0) * (x - x[flat + 1]) - y  # below the flat trend
    drops = fall[flat + 2 :].max() > 0.1 + 5 * errors[flat + 1]
    # A bump in the PSD also falls after a flat stretch, but it ends on a white floor.
    is_floor = slopes[-1] > -0.2 and x[flat + 2] < x[-1] - np.log(6)
    if slopes[flat] < -0.5 or not drops or is_floor or y[-1] > y[: flat + 1].min():
        return np.inf
    bent = (fall > 0.03 + errors) & (np.arange(len(x)) > flat + 1)
    return float(np.exp((x[bent.argmax()] + x[bent.argmax() - 1]) / 2))


def cut_off(stream: np.ndarray) -> float:
    """The cut-off of a low-passed TOD, as a fraction of the Nyquist frequency.

    The smoother the TOD, the smaller its second differences are compared with its first. Their
    medians are used, so that glitches and gaps do not matter.
    """
    first, second = (np.median(np.abs(np.diff(stream.astype(float), order))) for order in (1, 2))
    edges = np.geomspace(1e-4, 1, 2000)
    gain, width = (2 * np.sin(np.pi / 2 * edges)) ** 2, np.gradient(edges)
    expected = np.cumsum(gain**2 * width) / np.cumsum(gain * width)
    return float(np.interp((second / first) ** 2, expected, edges)) if first else 1.0


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """`top / bottom`, or 0 where `bottom` is not positive."""
    return np.where(bottom > 0, top, 0) / np.where(bottom > 0, bottom, 1)


def _bin_index(f_hz: np.ndarray, bins_per_octave: int) -> np.ndarray:
    return np.floor(np.log2(f_hz) * bins_per_octave + 1e-9)

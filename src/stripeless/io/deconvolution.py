"""Undoing a readout's low-pass filter and the detectors' time constants, as the TOD are read.

The inverse is a short FIR filter, and not a division in Fourier space. That would need the gaps
filled, and would ring for hundreds of samples around each gap, glitch and jump.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from stripeless.io.hdf5 import Stored, Streams
from stripeless.io.missing import as_nan

Taps = Mapping[int, np.ndarray]  # each detector's FIR filter, by its row in the file

REACH = 16  # a deconvolved sample depends on this many on each side, and on no others
EXACT_BAND = 0.8  # of the Nyquist frequency. Above it, the inverse rolls off to stay short
_FLAT_GAIN = 0.3  # the value of 2 pi f tau below which deconvolving raises the PSD by under 10%
_TOLERANCE = 1e-3  # of the response that is left, within that band


class Readout(NamedTuple):
    """An IIR filter: the coefficients of its numerator and denominator, and its sample interval."""

    b: tuple[float, ...] = (1.0,)
    a: tuple[float, ...] = (1.0,)
    fscale: float = 0.0  # seconds


def inverse_taps(readout: Readout, tau_s: np.ndarray, rate_hz: float) -> np.ndarray | None:
    """The taps that undo `readout` and each time constant, or None if they would be inexact."""
    band = np.linspace(0, 1, 16 * REACH + 1)
    omega, exact = np.pi * rate_hz * band[:, None], band <= EXACT_BAND
    z = np.exp(-1j * omega * readout.fscale)
    with np.errstate(all="ignore"):
        response = np.polyval(readout.b[::-1], z) / np.polyval(readout.a[::-1], z)
    if not np.isfinite(response).all():
        return None
    # Least squares for taps * response = 1 + i omega tau, which is linear in tau.
    design = response * np.exp(-1j * np.pi * np.outer(band, np.arange(-REACH, REACH + 1)))
    wanted, weight = np.hstack([omega**0, 1j * omega]), np.where(exact, 1, 1e-4)[:, None]
    matrix, target = (np.vstack([(weight * x).real, (weight * x).imag]) for x in (design, wanted))
    taps = np.linalg.lstsq(matrix, target, rcond=None)[0] @ [np.ones(len(tau_s)), tau_s]
    ends = [np.argmin(tau_s), np.argmax(tau_s)]
    left = design @ taps[:, ends] / (1 + 1j * omega * tau_s[ends])
    return taps.T if np.abs(left[exact] - 1).max() < _TOLERANCE else None


def passband_hz(tau_s: float, modulation_hz: float, rate_hz: float) -> float:
    """The band in which to fit white noise to deconvolved TOD, whose PSD may rise as (f tau)^2.

    Up to sqrt(3) times the frequency at which the sky is modulated, its mean is its value there.
    """
    flat_hz = _FLAT_GAIN / (2 * np.pi * tau_s) if tau_s else np.inf
    return min(max(flat_hz, 3**0.5 * modulation_hz), EXACT_BAND * rate_hz / 2)


def widened(span: slice, samples: int) -> slice:
    """The samples of a file on which the deconvolved `span` depends."""
    return slice(max(span.start - REACH, 0), min(span.stop + REACH, samples))


def within_reach(flags: np.ndarray) -> np.ndarray:
    """The samples that depend on a flagged one."""
    counts = np.cumsum(np.pad(flags, (REACH + 1, REACH)))
    return counts[2 * REACH + 1 :] > counts[: len(flags)]


def _filtered(tod: np.ndarray, taps: np.ndarray) -> np.ndarray:
    return np.convolve(np.pad(tod, REACH, mode="edge"), taps, mode="valid")


class Deconvolved:
    """The `Streams` of a file of `samples` samples, each convolved with its own `taps`."""

    def __init__(self, stored: Streams, taps: Taps, samples: int) -> None:
        self._stored, self._taps, self._samples = stored, taps, samples
        self.dtype = stored.dtype

    def rows(self, indices: Iterable[int], span: slice) -> Iterator[np.ndarray]:
        wide = widened(span, self._samples)
        for tod in self._wide_rows(list(indices), wide):
            yield tod[span.start - wide.start : span.stop - wide.start]

    def _wide_rows(self, indices: list[int], span: slice) -> Iterator[np.ndarray]:
        for index, tod in zip(indices, self._stored.rows(indices, span), strict=True):
            yield _filtered(as_nan(tod), self._taps[index])


class DeconvolvedPolarisation(Deconvolved):
    """One of the demodulated Q and U, whose response is that at four times the HWP's frequency.

    So the two are modulated again, deconvolved and demodulated.

    Args:
        other: The other of the two, with the factor that makes it the imaginary part: `stored` is
            the real part of Q + iU, or of U - iQ.
        hwp: The HWP's angle, with its factor to radians.
    """

    def __init__(
        self,
        stored: Streams,
        taps: Taps,
        other: tuple[Streams, float],
        hwp: tuple[Stored, float],
    ) -> None:
        super().__init__(stored, taps, hwp[0].shape[0])
        self._other, self._hwp = other, hwp

    def _wide_rows(self, indices: list[int], span: slice) -> Iterator[np.ndarray]:
        (other, factor), (hwp, to_radians) = self._other, self._hwp
        phasor = np.exp(4j * to_radians * as_nan(hwp[span]).astype(float))
        pairs = (streams.rows(indices, span) for streams in (self._stored, other))
        for index, own, second in zip(indices, *pairs, strict=True):
            modulated = (as_nan(own) + 1j * factor * as_nan(second)) * phasor.conj()
            yield (_filtered(modulated, self._taps[index]) * phasor).real

"""Periodic filtering: one unpadded FFT, which wraps a time stream's end onto its start.

That is a circular convolution. If `RealFFT` does not support the number of samples, the same
convolution is done with an FFT of at least twice the length, with the filter's impulse response
written out for every lag.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft

from stripeless._kernels.fft import has_real_fft, real_fft, smooth_length


class PeriodicTransform:
    """The periodic counterpart of `CosineTransform`, whose docstrings describe the methods.

    If `length` equals the number of samples, a spectrum is scaled so that `RealFFT.backward` turns
    it into the time stream. A `SpectralTOD` can then supply it directly.
    """

    def __init__(self, samples: int) -> None:
        self._samples = samples
        self.length = samples if has_real_fft(samples) else smooth_length(2 * samples)
        self.shape = real_fft(self.length).shape

    def exact_frequencies(self) -> np.ndarray:
        return scipy.fft.rfftfreq(self._samples)

    def fast_gain(self, gain: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        h, index = gain(self.exact_frequencies()), real_fft(self.length).index()
        if self.length > self._samples:
            lags = np.zeros(self.length)
            lags[: self._samples] = lags[-self._samples :] = scipy.fft.irfft(h, self._samples)
            lags[-self._samples] = 0  # no two samples lie so far apart
            h = scipy.fft.rfft(lags).real
        return np.tile(h[np.minimum(index, self.length - index)], 2).astype(np.float32)

    def forward(self, stream: np.ndarray, level: float, spectrum: np.ndarray) -> None:
        fft = real_fft(self.length)
        part = fft.time[: self._samples]
        np.multiply(stream - level if level else stream, np.float32(1 / self.length), out=part)
        fft.time[self._samples :] = 0
        fft.forward(spectrum)

    def backward(self, spectrum: np.ndarray, gain: np.ndarray, stream: np.ndarray) -> None:
        fft = real_fft(self.length)
        np.multiply(spectrum, gain, out=fft.freq)
        fft.backward(out=stream)

    def exact(self, streams: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft(gain * scipy.fft.rfft(streams), self._samples)

    exact_transpose = exact

"""Filtering as by one unpadded FFT, which wraps a stream's end onto its start.

That is a circular convolution. It is done here at twice the length, with the filter's kernel laid
out over every lag, because that is faster than an FFT of a length with a large prime factor.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft

from stripeless._kernels.fft import real_fft, smooth_length


class PeriodicTransform:
    """The counterpart of `CosineTransform`, with the same methods."""

    def __init__(self, samples: int) -> None:
        self._samples, self.length = samples, smooth_length(2 * samples)
        self.shape = real_fft(self.length).shape

    def exact_frequencies(self) -> np.ndarray:
        return scipy.fft.rfftfreq(self._samples)

    def fast_gain(self, gain: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        kernel = scipy.fft.irfft(gain(self.exact_frequencies()), self._samples)
        lags = np.zeros(self.length)
        lags[: self._samples] = lags[-self._samples :] = kernel
        lags[-self._samples] = 0  # no two samples lie so far apart
        padded, index = scipy.fft.rfft(lags, norm="forward").real, real_fft(self.length).index()
        return np.tile(padded[np.minimum(index, self.length - index)], 2).astype(np.float32)

    def forward(self, stream: np.ndarray, level: float, spectrum: np.ndarray) -> None:
        fft = real_fft(self.length)
        np.subtract(stream, stream.dtype.type(level), out=fft.time[: self._samples])
        fft.time[self._samples :] = 0
        fft.forward(spectrum)

    def backward(self, spectrum: np.ndarray, gain: np.ndarray, stream: np.ndarray) -> None:
        fft = real_fft(self.length)
        np.multiply(spectrum, gain, out=fft.freq)
        fft.backward()
        stream[:] = fft.time[: self._samples]

    def exact(self, streams: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft(gain * scipy.fft.rfft(streams), self._samples)

    exact_transpose = exact

"""The matrices of eqs. 26 to 30, as operators on one scan's (detector, sample) TOD.

They work in double precision, since a covariance spans many more decades than a map.
"""

import numpy as np
from scipy import fft, sparse

from stripeless.data.noise import BinnedSpectra, Correlation
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.horns import live_horns
from stripeless.mapmaking.pairs import Pairs


class WeightedPointing:
    """`C_W⁻¹ P` for a map on `pixels`, and its transpose. Flagged samples have no weight.

    With `pairs`, whose layout it must be given, it is that of their sums and differences.
    """

    def __init__(
        self, layout: ScanLayout, stokes: str, pixels: np.ndarray, pairs: Pairs | None = None
    ) -> None:
        detectors, pointing = layout.detectors, layout.pointing
        pixel = pointing.pixel[detectors.horn]
        self.good = pixel >= 0 if layout.flags is None else (pixel >= 0) & ~layout.flags
        self.weight = self.good / layout.noise.sigma[:, None] ** 2
        row, time = np.nonzero(self.good)
        seen = detectors.horn[row], time
        weighted = detectors.response() / layout.noise.sigma[:, None] ** 2
        for horn in live_horns(layout):
            if pairs and horn.number in pairs.mixing:
                weighted[horn.rows] = pairs.mixing[horn.number].T @ pairs.response[horn.number]
        intensity, q, u = weighted[row].T
        turned = (pointing.cos2psi[seen] + 1j * pointing.sin2psi[seen]) * (q + 1j * u)
        response = {"I": intensity, "Q": turned.real, "U": turned.imag}
        values = np.stack([response[name] for name in stokes], axis=1)
        first = np.searchsorted(pixels, pixel[self.good]) * len(stokes)
        columns = first[:, None] + np.arange(len(stokes))
        places = np.flatnonzero(self.good).repeat(len(stokes)), columns.ravel()
        shape = pixel.size, len(pixels) * len(stokes)
        self._matrix = sparse.csc_array((values.ravel(), places), shape)

    def scan(self, sky: np.ndarray) -> np.ndarray:
        """`C_W⁻¹ P sky`."""
        return (self._matrix @ sky.ravel()).reshape(self.good.shape)

    def bin(self, streams: np.ndarray) -> np.ndarray:
        """`Pᵀ C_W⁻¹ streams`, flattened."""
        return self._matrix.T @ streams.ravel()


class Baselines:
    """`F` for constant offsets (eq. 12) of `length` samples, restricted to the good samples."""

    def __init__(self, good: np.ndarray, length: int) -> None:
        self._good, self.length = good, length
        self._counts = np.maximum(self.sum(np.ones(good.shape)), 1)

    def spread(self, offsets: np.ndarray) -> np.ndarray:
        """`F offsets`."""
        return self._good * offsets.repeat(self.length, axis=1)[:, : self._good.shape[1]]

    def sum(self, streams: np.ndarray) -> np.ndarray:
        """`Fᵀ streams`."""
        starts = np.arange(0, streams.shape[1], self.length)
        return np.add.reduceat(self._good * streams, starts, axis=1)

    def reference(self, streams: np.ndarray) -> np.ndarray:
        """The reference baselines of section 2.4, `r = (FᵀF)⁻¹ Fᵀ d`: each baseline's mean."""
        return self.sum(streams) / self._counts

    def unmodelled(self, streams: np.ndarray) -> np.ndarray:
        """The noise that offsets cannot model, `d - F r = (1 - Π) d`."""
        return streams - self.spread(self.reference(streams))


class TODNoise:
    """The stationary covariance of a scan's noise, with no drift slower than `period` samples.

    Each block between two detectors is a Toeplitz matrix, applied exactly by a padded transform.
    """

    def __init__(self, layout: ScanLayout, period: int) -> None:
        noise, self._samples, self._period = layout.noise, layout.samples, period
        self._length = fft.next_fast_len(2 * layout.samples, real=True)
        self._variance, self._alpha = noise.sigma[:, None] ** 2, noise.alpha
        knee = noise.f_knee_hz / layout.sample_rate_hz
        amplitude = noise.sigma * np.where(knee > 0, knee ** (noise.alpha / 2), 0)
        correlation = noise.correlation or Correlation(np.zeros((len(knee), 0)))
        self._own = amplitude**2 * correlation.own
        self._modes = amplitude[:, None] * correlation.modes
        self._kernels: dict[float, np.ndarray] = {}
        self._binned = None if noise.spectra is None else self._binned_parts(layout, noise.spectra)

    def _binned_parts(
        self, layout: ScanLayout, spectra: BinnedSpectra
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Binned PSDs as independent sources: a (detector, source) matrix, and their kernels."""
        sigma, strength = layout.noise.sigma, spectra.horn.sum(axis=1)
        in_horn = sparse.csr_array(
            (np.ones(len(sigma)), (range(len(sigma)), layout.detectors.horn))
        )
        horn_power = in_horn.T @ spectra.horn / np.maximum(in_horn.T @ strength, 1e-300)[:, None]
        scale = strength.max() or 1  # interpolation has a floor, so keep the powers' size
        seen = [
            sparse.eye_array(len(sigma)),
            sparse.diags_array(np.sqrt(strength / scale)) @ in_horn,
        ]
        mixing = sparse.diags_array(sigma) @ sparse.hstack([*seen, sparse.csr_array(spectra.modes)])
        f_hz = fft.rfftfreq(self._period)[1:] * layout.sample_rate_hz
        powers = np.vstack([spectra.own, scale * horn_power, spectra.mode_power])
        kernels = [self._padded(spectra.at(power, f_hz)) for power in powers]
        return sparse.csr_array(mixing), np.array(kernels)

    def total(self, streams: np.ndarray) -> np.ndarray:
        """`(C_W + C_N) streams`."""
        return self._variance * streams + self.correlated(streams)

    def correlated(self, streams: np.ndarray) -> np.ndarray:
        """`C_N streams`, for the 1/f part alone."""
        spectra = fft.rfft(streams, self._length)
        if self._binned is not None:
            mixing, kernels = self._binned
            spectra = mixing @ (kernels * (mixing.T @ spectra))
            return fft.irfft(spectra, self._length)[:, : self._samples]
        slopes: set[float] = set(self._alpha if self._modes.size else ())
        shared = {a: (self._modes.T * (self._alpha == a)) @ spectra for a in slopes}
        seen = {a: sum(self._kernel((a + b) / 2) * shared[b] for b in slopes) for a in slopes}
        for row, alpha in enumerate(self._alpha):
            spectra[row] *= self._own[row] * self._kernel(alpha)
            if seen:
                spectra[row] += self._modes[row] @ seen[alpha]
        return fft.irfft(spectra, self._length)[:, : self._samples]

    def _kernel(self, alpha: float) -> np.ndarray:
        """The result of `_padded` for the PSD `f^-alpha`, with f in cycles a sample."""
        if alpha not in self._kernels:
            self._kernels[alpha] = self._padded(fft.rfftfreq(self._period)[1:] ** -alpha)
        return self._kernels[alpha]

    def _padded(self, power: np.ndarray) -> np.ndarray:
        """The kernel of a PSD: the padded FFT of its autocovariance. `power` leaves out f = 0."""
        lag = np.minimum(np.arange(self._length), np.arange(self._length, 0, -1))
        return fft.rfft(fft.irfft(np.append(0, power), self._period)[lag % self._period]).real

"""Simulated white noise plus cross-correlated 1/f noise, drawn in Fourier space (eq. 31).

The paper's noise is periodic. It is one FFT over the scan, so its drift ends where it began, which
a real drift does not. Non-periodic noise is therefore drawn as the sum of two frequency bands. The
fast band is drawn with enough padding after the scan for its two ends to be uncorrelated. The slow
band is drawn on a coarse grid that is many scans long, and interpolated.
"""

import functools
from dataclasses import dataclass

import numpy as np

from stripeless._kernels.fft import has_real_fft, inverse_fft, real_fft, smooth_length
from stripeless._kernels.jit import kernel
from stripeless._kernels.random import Draw, fill_gaussian
from stripeless._kernels.scratch import Scratch
from stripeless._runtime.errors import StripelessError
from stripeless.config.experiment import NoiseCase
from stripeless.data.noise import Correlation, NoiseModel
from stripeless.data.scan import ScanLayout
from stripeless.simulate.tod import SimulatedTOD

_CROSSOVER = (32, 96)  # cycles a scan, between which the slow band hands over to the fast one
_SLOW_NODES = 2048  # the fewest nodes of the slow band's grid within a scan
_SLOW_PERIOD = 16  # scans
_CACHED = 2048  # Fourier coefficients in a block, which stays in the processor's cache


def noise_model(
    case: NoiseCase, detectors: int, sample_rate_hz: float, correlation: Correlation | None = None
) -> NoiseModel:
    """The noise model of a case, for a whole focal plane. `correlation` replaces the case's rho."""

    def per_detector(key: str) -> np.ndarray:
        values = np.atleast_1d(np.array(getattr(case, key), float))
        if len(values) not in (1, detectors):
            raise StripelessError(
                f"{key} has {len(values)} values for {detectors} detectors: "
                "give one value, or one for each detector"
            )
        return np.resize(values, detectors)

    correlation = correlation or Correlation.uniform(case.rho, detectors)
    sigma = per_detector("neq_uK_sqrt_s") * np.sqrt(sample_rate_hz)
    shared = correlation if correlation.modes.size else None
    return NoiseModel(sigma, per_detector("f_knee_hz"), per_detector("alpha"), shared)


@dataclass(frozen=True)
class _Band:
    """The part of a scan's 1/f PSD that is drawn on one periodic grid."""

    slow: bool
    samples: int  # of the scan
    step: int  # samples between the grid's nodes
    length: int  # nodes
    whole: bool = False  # whether this band holds the whole PSD, as for periodic noise

    @classmethod
    def covering(cls, samples: int, periodic: bool) -> tuple["_Band", ...]:
        """The bands that together hold the whole PSD, the slowest last."""
        if periodic:
            return (cls(False, samples, 1, samples, whole=True),)
        step = max(1, samples // _SLOW_NODES)
        fast = cls(False, samples, 1, smooth_length(samples + samples // _CROSSOVER[0]))
        return fast, cls(True, samples, step, smooth_length(_SLOW_PERIOD * (samples // step + 2)))


def slowest_period(layout: ScanLayout) -> int:
    """The period, in samples, of the slowest mode in a scan's simulated noise."""
    slow = _Band.covering(layout.samples, layout.noise.periodic)[-1]
    return slow.step * slow.length


@functools.lru_cache(32)
def _shape(band: _Band, alpha: float) -> np.ndarray:
    """The band's share of `f^(-alpha / 2)` at each coefficient, for f in cycles a sample."""
    share, f = _share(band)
    return share * f ** np.float32(-alpha / 2)


@functools.lru_cache(4)
def _share(band: _Band) -> tuple[np.ndarray, np.ndarray]:
    """The factor on each of a band's Fourier coefficients, and its frequency in cycles a sample.

    The squares of the two bands' shares add up to 1. The slow band's factor also makes up for the
    power that its coarse grid and linear interpolation change.
    """
    index = inverse_fft(band.length).index()
    f = np.maximum(np.minimum(index, band.length - index), 1) / (band.step * band.length)
    handed_over = np.interp(f * band.samples, _CROSSOVER, (0, np.pi / 2))
    share = 1.0 if band.whole else np.sin(np.pi / 2 - handed_over if band.slow else handed_over)
    share = share * (index > 0)
    if band.slow:
        interpolation = (np.sinc(f * band.step) / np.sinc(f)) ** 2
        share /= interpolation * np.sqrt(band.step)
    return np.tile(share, 2).astype(np.float32).ravel(), np.tile(f, 2).astype(np.float32).ravel()


class NoiseTOD(SimulatedTOD):
    """One realisation of a layout's noise model.

    A detector's TOD depends only on `draw`, the names of the scan and the detector, and that
    detector's own row of the model. It is proportional to sigma. With `white=False` it holds the
    1/f noise alone.
    """

    def __init__(self, layout: ScanLayout, draw: Draw, white: bool = True) -> None:
        super().__init__(layout)
        self._white = layout.white_correlation if white else None
        self._own_white = self._white.own if self._white else np.full(len(layout.detectors), +white)
        self._draw, self._spectra = draw, Scratch()
        self._bands = _Band.covering(layout.samples, layout.noise.periodic)
        correlation = layout.noise.correlation or Correlation(np.zeros((len(layout.detectors), 0)))
        shared = correlation if layout.noise.spectra is None else layout.noise.spectra
        self._own, self._mixing = correlation.own, shared.modes.astype(np.float32)

    def fill(self, rows: np.ndarray, streams: np.ndarray) -> None:
        spectra = self.last_spectra(len(rows))
        for k, (row, stream) in enumerate(zip(rows, streams, strict=True)):
            if self.layout.noise.periodic:
                self._synthesise(
                    self._bands[0], row, None if spectra is None else spectra[k], stream
                )
            else:
                fast, slow = self._bands
                drift = self._synthesise(slow, row)[: len(stream) // slow.step + 2].copy()
                _add_drift(self._synthesise(fast, row), drift, slow.step, stream)
        if self._white:
            self._add_shared_white(self._white.modes[rows], self.layout.noise.sigma[rows], streams)

    def last_spectra(self, count: int) -> np.ndarray | None:
        """See `SpectralTOD`. Only periodic noise is one FFT over the scan."""
        samples = self.layout.samples
        if not (self.layout.noise.periodic and has_real_fft(samples)) or self._white:
            return None
        return self._spectra.shaped((count, *real_fft(samples).shape))

    def _add_shared_white(self, modes: np.ndarray, sigma: np.ndarray, streams: np.ndarray) -> None:
        for mode in np.flatnonzero(modes.any(axis=0)):
            rng = self._draw.rng("noise", self.layout.name, "white", int(mode))
            shared = rng.standard_normal(self.layout.samples, np.float32)
            streams += np.outer((sigma * modes[:, mode]).astype(np.float32), shared)

    def _gaussian(self, band: _Band, out: np.ndarray, *source: str | int) -> None:
        rng = self._draw.rng("noise", self.layout.name, band.slow, *source)
        fill_gaussian(rng, out.view(np.complex64))

    @functools.cached_property
    def _common_modes(self) -> dict[_Band, np.ndarray]:
        """For each band, the Fourier coefficients of the common modes: (mode, coefficient)."""
        drawn = {}
        for band in self._bands:
            size = inverse_fft(band.length).freq.size
            drawn[band] = np.empty((self._mixing.shape[1], size), np.float32)
            for mode, spectrum in enumerate(drawn[band]):
                self._gaussian(band, spectrum, "mode", mode)
                if spectra := self.layout.noise.spectra:
                    spectrum *= self._amplitude(band, spectra.mode_power[mode])
        return drawn

    def _synthesise(
        self, band: _Band, row: int, kept: np.ndarray | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Draw one band of one detector's noise on the band's grid.

        The result is in `out`, or else in a buffer that the next call reuses. `kept` gets its
        Fourier transform.
        """
        noise, fft = self.layout.noise, inverse_fft(band.length)
        self._gaussian(band, fft.freq.ravel(), "detector", self.layout.detectors.name[row])
        level = noise.sigma[row] / np.sqrt(band.length)
        white = np.float32(0 if band.slow else level * np.sqrt(self._own_white[row]))
        if noise.spectra is None:
            self._add_power_law(band, row, level, white, fft.freq.ravel())
        else:
            self._add_binned(band, row, level, white, fft.freq.ravel())
        # The FFT averages the frequencies that are stored twice, which would halve their power.
        fft.freq[[0, -1]] *= np.tile(np.sqrt(fft.copies[[0, -1]], dtype=np.float32), 2)
        fft.backward(kept, out)
        return fft.time if out is None else out

    def _amplitude(self, band: _Band, power: np.ndarray) -> np.ndarray:
        """The band's share of the square root of a binned PSD, for each Fourier coefficient."""
        (share, f), spectra = _share(band), self.layout.noise.spectra
        assert spectra is not None
        return share * np.sqrt(spectra.at(power, f * self.layout.sample_rate_hz))

    def _add_binned(
        self, band: _Band, row: int, level: float, white: np.float32, spectrum: np.ndarray
    ) -> None:
        spectra, detectors = self.layout.noise.spectra, self.layout.detectors
        assert spectra is not None
        spectrum *= np.hypot(white, level * self._amplitude(band, spectra.own[row]))
        spectrum += level * self._mixing[row] @ self._common_modes[band]
        if spectra.horn[row].any():
            shared = np.empty_like(spectrum)
            first = detectors.name[np.argmax(detectors.horn == detectors.horn[row])]
            self._gaussian(band, shared, "horn", first)
            spectrum += level * self._amplitude(band, spectra.horn[row]) * shared

    def _add_power_law(
        self, band: _Band, row: int, level: float, white: np.float32, spectrum: np.ndarray
    ) -> None:
        noise = self.layout.noise
        knee, alpha = noise.f_knee_hz[row] / self.layout.sample_rate_hz, float(noise.alpha[row])
        drift = level * knee ** (alpha / 2) if knee > 0 else 0.0
        _correlate(
            spectrum,
            white,
            np.float32(drift * np.sqrt(self._own[row])),
            self._common_modes[band],
            np.float32(drift) * self._mixing[row],
            _shape(band, alpha),
        )


@kernel
def _correlate(
    spectrum: np.ndarray,
    white: np.float32,
    own: np.float32,
    common: np.ndarray,
    mixing: np.ndarray,
    shape: np.ndarray,
) -> None:
    """Eq. 31, `n_d(f) = P^1/2(f) sum L_dd' phi_d'(f)`, plus white noise, in place in `spectrum`.

    `spectrum` holds the detector's own phi, and `common` those of the common modes. `own` and
    `mixing` are the detector's row of L, and `shape` is P^1/2. White noise and the unshared 1/f
    noise are independent Gaussians, so one phi serves for their sum.
    """
    for start in range(0, len(shape), _CACHED):
        part, amplitude = spectrum[start : start + _CACHED], shape[start : start + _CACHED]
        for k in range(len(part)):
            part[k] *= np.sqrt(white * white + (own * amplitude[k]) * (own * amplitude[k]))
        for mode in range(len(mixing)):
            phi, weight = common[mode, start:], mixing[mode]
            for k in range(len(part)):
                part[k] += weight * amplitude[k] * phi[k]


@kernel
def _add_drift(fast: np.ndarray, nodes: np.ndarray, step: int, out: np.ndarray) -> None:
    """Set `out` to `fast` plus the linear interpolation of `nodes`, `step` samples apart."""
    ramp = np.empty(step, np.float32)
    for t in range(step):
        ramp[t] = t / step
    for node in range(len(nodes) - 1):
        source, target = fast[node * step :], out[node * step : (node + 1) * step]
        first, rise = nodes[node], nodes[node + 1] - nodes[node]
        for t in range(len(target)):
            target[t] = source[t] + (first + rise * ramp[t])

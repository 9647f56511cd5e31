"""Whether a window is smooth enough for pure B modes, judged by the E that it leaks into BB.

Pure B needs the window's derivatives to vanish outside it. They are band-limited, so they ring
beyond any edge that is sharp on the scale of a pixel, and E modes there no longer cancel.
"""

from dataclasses import dataclass

import numpy as np

from stripeless.spectra.cap import cross_spectrum
from stripeless.spectra.engines import FastEngine
from stripeless.spectra.master import BB, EE, Master
from stripeless.spectra.window import Window, distance_to_edge

_LENSING = 4e-3  # the CMB's BB over its EE, which a sky with no B is held to
_MOST_SKIES, _PIXELS = 4, 1 << 18  # skies are simulated until they have either
_PLAINLY_PURE = 2e-3  # or until the leak is under this share of BB
_SHARPNESS = 12  # of the Kaiser kernel: it rings at about exp(-this), and spans this / lmax


@dataclass(frozen=True)
class Leak:
    """The E that reaches BB, in each reported band.

    Attributes:
        power: The leaked power.
        rest: The rest of the measured BB.
        error: The fractional sample error of a bandpower.
    """

    power: np.ndarray
    rest: np.ndarray
    error: np.ndarray

    @property
    def share(self) -> np.ndarray:
        return self.power / self.rest

    @property
    def noticeable(self) -> np.ndarray:
        # A band with few modes may by chance leak far more than the mean, which inflates `rest`.
        rest = np.minimum(self.rest, np.median(self.rest))
        return self.power > rest * np.clip(self.error / 4, 0.03, 0.1)

    @property
    def serious(self) -> np.ndarray:
        return self.share > np.clip(self.error, 0.1, 0.5)


def leak_of(engine: FastEngine, master: Master, alms: list[np.ndarray]) -> Leak:
    """The leak of simulated skies that have no B, and the EE of these `Engine.alm`."""
    window, bands, rng = engine.window, engine.bands, np.random.default_rng(0)
    cl = np.mean([cross_spectrum(alm[0], alm[0]) for alm in alms], axis=0)
    cl /= np.sum(window.weights**2) / (12 * window.nside**2)
    measured = master.decouple(np.mean([engine.power(alm[:2]) for alm in alms], axis=0))
    modes, resolved = 2 * np.arange(len(cl)) + 1.0, slice(2, 2 * window.nside + 1)
    typical = max(np.average(cl[resolved], weights=modes[resolved]), np.median(measured[EE]))
    floor, leaks = _LENSING * typical + np.finfo(float).tiny, []
    for _ in range(np.clip(_PIXELS // len(window.pixels), 1, _MOST_SKIES)):
        e = rng.normal(size=(*alms[0].shape[1:], 2)).view(complex)[..., 0]
        e[0] = np.sqrt(2) * e[0].real
        sky = engine.sums.synthesise(np.triu(e) * np.sqrt(cl / 2), 2) / engine.sums.spin2_phase
        leaks.append(master.decouple(engine.pseudo(sky.view(float).reshape(-1, 2)))[BB])
        power = np.abs(leaks).mean(axis=0)
        rest = np.maximum(np.abs(measured[BB]) - power, floor)
        if power.max() < _PLAINLY_PURE * rest.min():
            break
    # Pure B scatters most at the lowest l, so only the first octave of a band counts.
    low, high = bands.ell_min, np.minimum(bands.ell_max, 2 * bands.ell_min)
    seen = (high**2 - low**2) * np.pi / (4 * window.ell_resolution**2)
    return Leak(power, rest, np.sqrt(2 / seen))


def rounded(engine: FastEngine) -> Window | None:
    """The engine's window, trimmed and smoothed over a few pixels so that it does not ring.

    It stays within the same pixels. It is None if nothing is left.
    """
    window, lmax = engine.window, engine.window_lmax
    radius, ell = _SHARPNESS / lmax, np.arange(lmax + 1)
    inside = distance_to_edge(window.nside, window.pixels, min(2 * radius, np.pi)) - radius
    trimmed = window.weights * np.clip(0.5 + inside * window.nside, 0, 1)
    if not trimmed.any():
        return None
    # On the sphere, a kernel is compact only if it is even in l + 1/2.
    kernel = np.i0(_SHARPNESS * np.sqrt(1 - ((ell + 0.5) / (lmax + 0.5)) ** 2)) / np.i0(_SHARPNESS)
    values = engine.sums.synthesise(kernel * engine.sums.analyse(trimmed + 0j, 0, lmax), 0).real
    return Window.from_mask(window.nside, window.pixels, np.maximum(values, 0))

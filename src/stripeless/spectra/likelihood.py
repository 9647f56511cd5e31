"""The likelihood of the tensor-to-scalar ratio r, from BB bandpowers with few modes.

The model is m(r) = lensing + r t, where t is the tensor spectrum for r = 1. A band's error is
proportional to its model plus its noise, so the covariance C depends on r. We use the
quasi-likelihood (Wedderburn 1974) whose slope is

    d ln L / dr = t' C(r)^-1 (d - m(r)).

For independent bands this is the exact likelihood of chi-squared distributed bandpowers, as is that
of Hamimeche and Lewis (2008). Unlike theirs, its slope is linear in the data d. So the slope has
zero mean at the true r whatever C is, and a band with negative total power needs no special
treatment.

C only sets the bands' relative weights. The likelihood's width comes from the scatter of r in
simulations that were not used for those weights. That scatter is a single measured variance, so
Student's t allows for its error (Sellentin and Heavens 2016).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtr, stdtrit

from stripeless.spectra.shrinkage import shrunk_correlation

_FOLDS = 25  # for the cross-validation of the scatter of r
# As r goes negative, a band's error stops shrinking at this fraction of its value at r = 0.
_FLOOR = 0.5
# A band's measured variance is moved towards the value from mode counting, but no further than the
# quantiles of its own error at this tail probability.
_LEEWAY = 0.16
_LEAST_GROWTH = 0.5  # the sky adds at least this fraction of its own scatter to that of the noise
_STEPS = np.sinh(np.linspace(-7, 7, 281))  # where the likelihood is evaluated, in sigma
_PASSES = 3  # how many times the grid of r is centred again on the peak
_AT_ONCE = 100  # sets of bandpowers that are fitted together


@dataclass(frozen=True)
class Model:
    """The model of the BB bandpowers. Every array but `used` covers only the bands in use."""

    used: np.ndarray  # whether each band can be measured
    lensing: np.ndarray
    tensor: np.ndarray  # per unit r
    noise: np.ndarray  # as `equivalent_noise` gives it
    fiducial: np.ndarray  # the bandpowers of the simulated skies
    modes: np.ndarray  # the number of modes in each band, up to a common factor


def equivalent_noise(
    signal: np.ndarray, both: np.ndarray, noise: np.ndarray, sky: np.ndarray
) -> np.ndarray:
    """The noise power N for which each band's error is proportional to its `signal` plus N.

    `both`, `noise` and `sky` are the bandpowers' standard deviations with signal and noise, with
    noise alone, and with signal alone. The noise bias cannot serve as N, because uneven or
    correlated noise scatters more than a sky of the same power.
    """
    return signal * noise / np.clip(both - noise, _LEAST_GROWTH * sky, sky)


class Fit(NamedTuple):
    """The most likely r and the ends of its 68% interval, for each set of bandpowers."""

    r: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def sigma(self) -> np.ndarray:
        return (self.high - self.low) / 2


class Likelihood:
    """The likelihood of r for one map-making method.

    Args:
        model: The model of the bandpowers. Arrays of bandpowers that are passed to this class hold
            every band, used or not.
        simulations: Debiased bandpowers [realisation, band] of two or more noisy fiducial skies.
        debiasing: The covariance, in the used bands, of the debiasing error that all realisations
            share.

    Attributes:
        bands: The number of bands that are used.
        degrees_of_freedom: Those of the measured variance of r. Bands with few modes reduce them.
        debiasing_error: The error on r that `debiasing` causes, at the fiducial r.
    """

    def __init__(self, model: Model, simulations: np.ndarray, debiasing: np.ndarray) -> None:
        self._model, simulations = model, simulations[:, model.used]
        count, self.bands = simulations.shape
        self._floor = _FLOOR * (np.abs(model.lensing) + model.noise)
        self._total = np.maximum(model.fiducial + model.noise, self._floor)
        self._precision = self._precision_from(simulations)
        self._weights = self._unit_response(self._precision)

        # Cross-validation: each simulation's r comes from weights that were fitted without it.
        found = np.empty(count)
        deviations, folds = simulations - simulations.mean(axis=0), np.arange(count) % _FOLDS
        for fold in np.unique(folds):
            others = simulations[folds != fold] if count > 2 else simulations
            weights = self._unit_response(self._precision_from(others))
            found[folds == fold] = deviations[folds == fold] @ weights
        self.debiasing_error = np.sqrt(self._weights @ debiasing @ self._weights)
        variance = found @ found / (count - 1) + self.debiasing_error**2
        self._precision /= variance * (model.tensor @ self._precision @ model.tensor)

        relative = simulations.var(axis=0, ddof=1) / self._total**2
        shares = self._weights**2 * relative * self._total**2
        mixed = np.minimum(relative, 2) @ (shares / shares.sum()) ** 2
        self.degrees_of_freedom = float(_degrees_of_freedom(count, mixed))

    def fit(self, bandpowers: np.ndarray) -> Fit:
        """Fit r to each row of `bandpowers[set, band]`."""
        level, rows = stdtrit(self.degrees_of_freedom, ndtr(1)), []
        for start in range(0, len(bandpowers), _AT_ONCE):
            for r, chi2 in zip(*self._scan(bandpowers[start : start + _AT_ONCE]), strict=True):
                # The signed root of chi-squared is nearly straight, and so interpolates well.
                peak = len(r) // 2
                below, above = np.s_[peak::-1], np.s_[peak:]
                ends = (np.interp(level, _rising(chi2[side]), r[side]) for side in (below, above))
                rows.append((r[peak], *ends))
        return Fit(*np.array(rows).T)

    def curve(self, bandpowers: np.ndarray, r: np.ndarray) -> np.ndarray:
        """The likelihood of one set of bandpowers at each `r`, relative to its peak."""
        (grid,), (chi2,) = self._scan(bandpowers[None])
        root = np.interp(r, grid, np.sign(_STEPS) * np.sqrt(np.maximum(chi2, 0)))
        return (1 + root**2 / self.degrees_of_freedom) ** (-(self.degrees_of_freedom + 1) / 2)

    def _scan(self, bandpowers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """r and -2 ln L as [set, step], with the peak at the middle step and ln L = 0 there."""
        excess = bandpowers[:, self._model.used] - self._model.lensing
        peak, sets = excess @ self._weights, np.arange(len(excess))
        for _ in range(_PASSES + 1):
            r = peak[:, None] + _STEPS / np.sqrt(self._weigh(peak) @ self._model.tensor)[:, None]
            residuals = excess[:, None] - r[..., None] * self._model.tensor
            slope = np.sum(self._weigh(r) * residuals, axis=-1)
            chi2 = np.zeros_like(r)
            chi2[:, 1:] = -np.cumsum((slope[:, 1:] + slope[:, :-1]) * np.diff(r), axis=1)
            best = chi2.argmin(axis=1)
            left = np.clip(best - (slope[sets, best] < 0), 0, len(_STEPS) - 2)
            before, after = slope[sets, left], slope[sets, left + 1]
            part = np.clip(before / (before - after), 0, 1)
            peak = (1 - part) * r[sets, left] + part * r[sets, left + 1]
        return r, chi2 - chi2[:, [len(_STEPS) // 2]]

    def _weigh(self, r: np.ndarray) -> np.ndarray:
        """C(r)^-1 t, as [..., band]."""
        total = self._model.lensing + r[..., None] * self._model.tensor + self._model.noise
        shrink = self._total / np.maximum(total, self._floor)
        return shrink * ((shrink * self._model.tensor) @ self._precision)

    def _precision_from(self, simulations: np.ndarray) -> np.ndarray:
        """The inverse covariance at the fiducial r, regularised for few simulations.

        The variances are moved towards mode counting, and the correlations are shrunk.
        """
        count, modes = len(simulations), self._model.modes
        covariance = np.atleast_2d(np.cov(simulations, rowvar=False))
        relative = np.diag(covariance) / self._total**2
        counted = np.median(relative * modes) / modes
        half = _degrees_of_freedom(count, np.minimum(counted, 2)) / 2
        limits = (relative * half / gammaincinv(half, tail) for tail in (1 - _LEEWAY, _LEEWAY))
        errors = np.sqrt(np.clip(counted, *limits)) * self._total
        return np.linalg.inv(shrunk_correlation(covariance, count)) / np.outer(errors, errors)

    def _unit_response(self, precision: np.ndarray) -> np.ndarray:
        """The weights of the linear estimate of r."""
        weights = precision @ self._model.tensor
        return weights / (weights @ self._model.tensor)


def _degrees_of_freedom(count: int, relative_variance: np.ndarray) -> np.ndarray:
    """The effective degrees of freedom of the sample variance of `count` chi-squared variables.

    Such a variable has an excess kurtosis of 6 `relative_variance`, which is variance / mean².
    """
    return np.maximum(1 / (1 / (count - 1) + 3 * relative_variance / count), 1)


def _rising(chi2: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum.accumulate(chi2))

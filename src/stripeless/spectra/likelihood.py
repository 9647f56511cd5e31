"""The likelihood of the tensor-to-scalar ratio r, from BB bandpowers with few modes.

The model is m(r) = lensing + r t, where t is the tensor spectrum for r = 1. A band's error grows
with its power, so the covariance C depends on r. We use the quasi-likelihood (Wedderburn 1974)
whose slope is

    d ln L / dr = t' C(r)^-1 (d - m(r)).

For independent bands this is the exact likelihood of chi-squared distributed bandpowers, as is that
of Hamimeche and Lewis (2008). Unlike theirs, its slope is linear in the data d. So the slope has
zero mean at the true r whatever C is, and a band with negative total power needs no special
treatment.

C only sets the bands' relative weights. The likelihood's width comes from the scatter of r in
simulations that were not used for those weights. That scatter is a single measured variance, so
Student's t allows for its error (Sellentin and Heavens 2016).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtr, stdtrit

from stripeless.spectra.debias import BB, Estimates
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
    r: float  # of the simulated skies
    modes: np.ndarray  # the number of modes in each band, up to a common factor

    @classmethod
    def of(cls, estimates: Estimates, tensor_bb: np.ndarray, r: float) -> "Model":
        """The model for fiducial skies that hold `r` times the C_l `tensor_bb`."""
        simulations = estimates.bandpowers.value[:, BB]
        used = np.isfinite(simulations).all(axis=0) & np.isfinite(estimates.observed.value[BB])
        windows, fiducial = estimates.windows[BB, used], estimates.input[BB, used]
        tensor = windows[:, : len(tensor_bb)] @ tensor_bb[: windows.shape[1]]
        modes = 1 / (windows**2 @ (1 / (2 * np.arange(windows.shape[1]) + 1)))
        without_b = np.hypot(estimates.noise_std, estimates.spurious_std)
        transfer = estimates.transfer.value[BB, used]
        scatters = (std[BB, used] / transfer for std in (without_b, estimates.sky_std[BB]))
        noise = equivalent_noise(fiducial, simulations[:, used].std(axis=0, ddof=1), *scatters)
        return cls(used, fiducial - r * tensor, tensor, noise, r, modes)

    @property
    def fiducial(self) -> np.ndarray:
        return self.lensing + self.r * self.tensor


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
    degrees_of_freedom: np.ndarray  # of the measured variance of r

    @property
    def sigma(self) -> np.ndarray:
        return (self.high - self.low) / 2


class Likelihood(ABC):
    """The likelihood of r for one method. Bandpowers passed to it hold every band, used or not."""

    model: Model

    @abstractmethod
    def weigh(self, r: np.ndarray) -> np.ndarray:
        """C(r)^-1 t, as [..., band]."""

    @abstractmethod
    def freedom(self, r: np.ndarray) -> np.ndarray:
        """The degrees of freedom of the measured variance of r."""

    def fit(self, bandpowers: np.ndarray) -> Fit:
        """Fit r to each row of `bandpowers[set, band]`."""
        rows, peak = [], len(_STEPS) // 2
        for start in range(0, len(bandpowers), _AT_ONCE):
            for r, chi2 in zip(*self._scan(bandpowers[start : start + _AT_ONCE]), strict=True):
                # The signed root of chi-squared is nearly straight, and so interpolates well.
                level = stdtrit(freedom := self.freedom(r[peak]), ndtr(1))
                below, above = np.s_[peak::-1], np.s_[peak:]
                ends = (np.interp(level, _rising(chi2[side]), r[side]) for side in (below, above))
                rows.append((r[peak], *ends, freedom))
        return Fit(*np.array(rows).T)

    def curve(self, bandpowers: np.ndarray, r: np.ndarray) -> np.ndarray:
        """The likelihood of one set of bandpowers at each `r`, relative to its peak."""
        (grid,), (chi2,) = self._scan(bandpowers[None])
        root = np.interp(r, grid, np.sign(_STEPS) * np.sqrt(np.maximum(chi2, 0)))
        freedom = self.freedom(grid[len(_STEPS) // 2])
        return (1 + root**2 / freedom) ** (-(freedom + 1) / 2)

    def linear_weights(self, r: float) -> np.ndarray:
        """The weights of the linear estimate that is best if the truth is `r`."""
        weights = self.weigh(np.array(r))
        return weights / (weights @ self.model.tensor)

    def _scan(self, bandpowers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """r and -2 ln L as [set, step], with the peak at the middle step and ln L = 0 there."""
        model = self.model
        excess = bandpowers[:, model.used] - model.lensing
        peak, sets = excess @ self.linear_weights(model.r), np.arange(len(excess))
        for _ in range(_PASSES + 1):
            r = peak[:, None] + _STEPS / np.sqrt(self.weigh(peak) @ model.tensor)[:, None]
            residuals = excess[:, None] - r[..., None] * model.tensor
            slope = np.sum(self.weigh(r) * residuals, axis=-1)
            chi2 = np.zeros_like(r)
            chi2[:, 1:] = -np.cumsum((slope[:, 1:] + slope[:, :-1]) * np.diff(r), axis=1)
            best = chi2.argmin(axis=1)
            left = np.clip(best - (slope[sets, best] < 0), 0, len(_STEPS) - 2)
            before, after = slope[sets, left], slope[sets, left + 1]
            part = np.clip(before / (before - after), 0, 1)
            peak = (1 - part) * r[sets, left] + part * r[sets, left + 1]
        return r, chi2 - chi2[:, [len(_STEPS) // 2]]


class NearFiducial(Likelihood):
    """The likelihood from simulations at one r. At any other, each band's error is rescaled.

    Args:
        model: The model of the bandpowers.
        simulations: Debiased bandpowers [realisation, band] of two or more noisy fiducial skies.
        debiasing: The covariance, in the used bands, of the debiasing error that all realisations
            share.

    Attributes:
        degrees_of_freedom: Those of the measured variance of r. Bands with few modes reduce them.
        debiasing_error: The error on r that `debiasing` causes, at the fiducial r.
    """

    def __init__(self, model: Model, simulations: np.ndarray, debiasing: np.ndarray) -> None:
        self.model, simulations = model, simulations[:, model.used]
        count = len(simulations)
        self._floor = _FLOOR * (np.abs(model.lensing) + model.noise)
        self._total = np.maximum(model.fiducial + model.noise, self._floor)
        self._precision = self._precision_from(simulations)
        best = self._unit_response(self._precision)

        # Cross-validation: each simulation's r comes from weights that were fitted without it.
        found = np.empty(count)
        deviations, folds = simulations - simulations.mean(axis=0), np.arange(count) % _FOLDS
        for fold in np.unique(folds):
            others = simulations[folds != fold] if count > 2 else simulations
            weights = self._unit_response(self._precision_from(others))
            found[folds == fold] = deviations[folds == fold] @ weights
        self.debiasing_error = np.sqrt(best @ debiasing @ best)
        variance = found @ found / (count - 1) + self.debiasing_error**2
        self._precision /= variance * (model.tensor @ self._precision @ model.tensor)

        relative = simulations.var(axis=0, ddof=1) / self._total**2
        shares = best**2 * relative * self._total**2
        mixed = np.minimum(relative, 2) @ (shares / shares.sum()) ** 2
        self.degrees_of_freedom = float(_degrees_of_freedom(count, mixed))

    def weigh(self, r: np.ndarray) -> np.ndarray:
        total = self.model.lensing + r[..., None] * self.model.tensor + self.model.noise
        shrink = self._total / np.maximum(total, self._floor)
        return shrink * ((shrink * self.model.tensor) @ self._precision)

    def freedom(self, r: np.ndarray) -> np.ndarray:
        return np.array(self.degrees_of_freedom)

    def _precision_from(self, simulations: np.ndarray) -> np.ndarray:
        """The inverse covariance at the fiducial r, regularised for few simulations.

        The variances are moved towards mode counting, and the correlations are shrunk.
        """
        count, modes = len(simulations), self.model.modes
        covariance = np.atleast_2d(np.cov(simulations, rowvar=False))
        relative = np.diag(covariance) / self._total**2
        counted = np.median(relative * modes) / modes
        half = _degrees_of_freedom(count, np.minimum(counted, 2)) / 2
        limits = (relative * half / gammaincinv(half, tail) for tail in (1 - _LEEWAY, _LEEWAY))
        errors = np.sqrt(np.clip(counted, *limits)) * self._total
        return np.linalg.inv(shrunk_correlation(covariance, count)) / np.outer(errors, errors)

    def _unit_response(self, precision: np.ndarray) -> np.ndarray:
        """The weights of the linear estimate of r."""
        weights = precision @ self.model.tensor
        return weights / (weights @ self.model.tensor)


@dataclass(frozen=True)
class Tabulated(Likelihood):
    """The likelihood from simulations at each of the values `r`, which rise from 0."""

    model: Model
    r: np.ndarray
    weights: np.ndarray  # of the linear estimate of r: [r, band]
    sigma: np.ndarray  # that estimate's error
    degrees_of_freedom: np.ndarray

    def weigh(self, r: np.ndarray) -> np.ndarray:
        slope = max((self.sigma[1] - self.sigma[0]) / self.r[1], 0)
        below = np.maximum(self.sigma[0] + slope * r, _FLOOR * self.sigma[0])
        sigma = np.where(r < 0, below, np.interp(r, self.r, self.sigma))
        weights = np.stack([np.interp(r, self.r, band) for band in self.weights.T], axis=-1)
        return weights / sigma[..., None] ** 2

    def freedom(self, r: np.ndarray) -> np.ndarray:
        return np.interp(r, self.r, self.degrees_of_freedom)


def _degrees_of_freedom(count: int, relative_variance: np.ndarray) -> np.ndarray:
    """The effective degrees of freedom of the sample variance of `count` chi-squared variables.

    Such a variable has an excess kurtosis of 6 `relative_variance`, which is variance / mean².
    """
    return np.maximum(1 / (1 / (count - 1) + 3 * relative_variance / count), 1)


def _rising(chi2: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum.accumulate(chi2))

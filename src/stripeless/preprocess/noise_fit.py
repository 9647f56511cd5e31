"""The result of a noise fit, and how the fits of several scans are pooled into one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stripeless._runtime.parallel import Comm
from stripeless.data.noise import NoiseModel
from stripeless.preprocess.binned_fit import pool_binned
from stripeless.preprocess.noise_likelihood import fit_periodogram, pool_correlations
from stripeless.preprocess.periodogram import Periodogram, pool


@dataclass(frozen=True)
class NoiseFit:
    """The fitted noise of some detectors. One that could not be measured has NaN parameters."""

    scan: str | None  # None if the fit is to several scans
    sample_rate_hz: float
    detectors: tuple[str, ...]
    model: NoiseModel
    periodogram: Periodogram  # the measured PSD, with the sky removed
    constant: np.ndarray  # (detector,) whether its signal is one value throughout
    too_short: np.ndarray  # (detector,) whether it has too few good samples to fit
    binned: NoiseModel | None = None  # the binned fit, whether or not it was chosen as `model`

    @property
    def measured(self) -> np.ndarray:
        return np.isfinite(self.model.sigma)

    def select(self, detectors: Sequence[str]) -> NoiseFit:
        """The fit of these detectors, in this order."""
        rows = rows_of(detectors, self.detectors)
        parts = self.model.select(rows), self.periodogram.select(rows), self.constant[rows]
        binned = self.binned and self.binned.select(rows)
        return NoiseFit(
            self.scan, self.sample_rate_hz, tuple(detectors), *parts, self.too_short[rows], binned
        )


def rows_of(wanted: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """The index in `names` of each of the `wanted` names."""
    row = {name: number for number, name in enumerate(names)}
    return np.array([row[name] for name in wanted], dtype=int)


def fit_measured(data: Periodogram) -> NoiseModel:
    """Fit the detectors that have any power, and give NaN to the rest."""
    values = np.full((3, len(data.power)), np.nan)
    rows = np.flatnonzero(np.any(data.power * data.modes > 0, axis=1))
    if len(rows):
        model = fit_periodogram(data.select(rows))
        values[:, rows] = model.sigma, model.f_knee_hz, model.alpha
    return NoiseModel(*values)


def filled(model: NoiseModel, sigma: float) -> NoiseModel:
    """The model, with pure white noise of rms `sigma` for each detector that was not measured."""
    known = np.isfinite(model.sigma)
    white = np.array([[sigma], [0], [1]])
    values = np.where(known, [model.sigma, model.f_knee_hz, model.alpha], white)
    return replace(model, sigma=values[0], f_knee_hz=values[1], alpha=values[2])


def typical_sigma(fits: Sequence[NoiseFit], comm: Comm) -> float:
    """The median white-noise rms of the measured detectors on all ranks: NaN if there is none."""
    own = np.array([sigma for fit in fits for sigma in fit.model.sigma[fit.measured]])
    return quantile_over_ranks(own, 0.5, comm)


def quantile_over_ranks(values: np.ndarray, fraction: float, comm: Comm) -> float:
    """A quantile of all the ranks' values. Equal values count once, as a team holds copies."""
    distinct = np.unique(np.concatenate(comm.gather(values)))
    return float(np.quantile(distinct, fraction)) if len(distinct) else np.nan


def pool_fits(fits: Sequence[NoiseFit]) -> list[NoiseFit]:
    """For each sample rate, one fit to the mean periodogram of all the scans at that rate."""
    by_rate: dict[str, list[NoiseFit]] = {}
    for fit in fits:
        by_rate.setdefault(f"{fit.sample_rate_hz:.4g}", []).append(fit)  # clocks jitter
    return [_pooled(group) for group in by_rate.values()]


def _pooled(fits: list[NoiseFit]) -> NoiseFit:
    names = tuple(dict.fromkeys(name for fit in fits for name in fit.detectors))
    periodograms, correlations = [], []
    for fit in fits:
        rows = rows_of(fit.detectors, names)
        periodograms.append((rows, fit.periodogram))
        if fit.model.correlation is not None:
            drifts = fit.model.f_knee_hz > 0  # without 1/f noise, a detector shows no correlation
            correlations.append((rows[drifts], fit.model.correlation.select(drifts)))
    data = pool(periodograms, len(names))
    model = replace(fit_measured(data), correlation=pool_correlations(correlations, len(names)))
    if any(fit.model.spectra is not None for fit in fits):
        binned = [(rows_of(fit.detectors, names), fit.binned) for fit in fits if fit.binned]
        model = pool_binned(binned, model.alpha)
    return NoiseFit(
        None, fits[0].sample_rate_hz, names, model, data, *np.zeros((2, len(names)), bool)
    )

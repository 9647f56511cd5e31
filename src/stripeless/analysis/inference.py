"""Estimates of the tensor-to-scalar ratio r from the BB bandpowers of each case and method."""

from typing import Any

import numpy as np
import pandas as pd

from stripeless._runtime.progress import log, track
from stripeless.analysis.products import FiducialSpectra
from stripeless.analysis.spectra import Result
from stripeless.spectra.debias import BB, Estimates
from stripeless.spectra.likelihood import Fit, Likelihood, Model, NearFiducial

_FEWEST_TRUSTED = 20  # realisations. With 20, sigma(r) is itself uncertain by at least 16%
_LEAST_PTE = 1e-6  # below it, lensing and tensor modes do not describe the BB of real data
_CURVE = np.arange(-75, 76) / 15  # where the likelihood is tabulated, in sigma from its peak
_R_COLUMNS = "case method r sigma_r sigma_r_error r_low r_high mean_error bands"
_NO_R = dict.fromkeys(_R_COLUMNS.split()[2:], np.nan) | {"bands": 0}


def likelihood_of(estimates: Estimates, theory: FiducialSpectra) -> NearFiducial | None:
    """The likelihood of r in a simulated case. None if no band of BB can be measured."""
    model = Model.of(estimates, theory.tensor_bb, theory.r)
    if not model.used.any():
        return None
    count = len(simulations := estimates.bandpowers.value[:, BB])
    debiasing = estimates.debiasing[BB, model.used].covariance * count / (count - 1)
    return NearFiducial(model, simulations, debiasing)


def mean_r(likelihood: NearFiducial | None, estimates: Estimates) -> dict[str, Any]:
    """A row of `r.csv`: r and its errors, averaged over a simulated case's realisations."""
    if likelihood is None:
        return _NO_R
    fit = likelihood.fit(estimates.bandpowers.value[:, BB])
    error = np.hypot(fit.r.std(ddof=1) / np.sqrt(len(fit.r)), likelihood.debiasing_error)
    return _row(likelihood, fit) | {"mean_error": error}


def _row(likelihood: Likelihood, fit: Fit) -> dict[str, Any]:
    return {
        "r": fit.r.mean(),
        "sigma_r": fit.sigma.mean(),
        "sigma_r_error": fit.sigma.mean() / np.sqrt(2 * fit.degrees_of_freedom.mean()),
        "r_low": fit.low.mean(),
        "r_high": fit.high.mean(),
        "bands": likelihood.model.used.sum(),
    }


def r_tables(results: list[Result], theory: FiducialSpectra) -> dict[str, pd.DataFrame]:
    """The tables `r` (the estimates) and `r_likelihood`, from each case's and method's result.

    In a simulated case, r is the mean over the realisations, and the likelihood is the first one's.
    """
    rows, curves = [], []
    for result in track(results, "likelihoods of r"):
        found, sky, labels = result.estimates, result.measured, (result.case, result.method)
        near = None if sky else likelihood_of(found, theory)
        likelihood, observed = (
            (sky.likelihood, sky.fitted) if sky else (near, found.observed[BB].value)
        )
        row = _NO_R
        if likelihood is None:
            log.warning(
                f"r cannot be estimated for {result.case} with {result.method}, because the BB "
                "transfer function is too small in every band: use a milder filter, higher bands "
                "or more realisations"
            )
        elif sky and sky.pte < _LEAST_PTE:
            log.warning(
                f"{result.method} gives no r, because lensing and tensor modes cannot fit its BB. "
                "Look for a foreground or a systematic. Then put its power in cosmology.cl_file, "
                "or choose spectra.bands without it"
            )
        else:
            fit = likelihood.fit(observed[None])
            row = _row(likelihood, fit) if sky else mean_r(near, found)
            r = fit.r + abs(np.where(_CURVE < 0, fit.low, fit.high) - fit.r) * _CURVE
            curves += [(*labels, *p) for p in zip(r, likelihood.curve(observed, r), strict=True)]
        rows.append({"case": result.case, "method": result.method} | row)
    warn_if_few(len(results[0].residual))
    return {
        "r": pd.DataFrame(rows, columns=_R_COLUMNS.split()),
        "r_likelihood": pd.DataFrame(curves, columns=["case", "method", "r", "likelihood"]),
    }


def warn_if_few(realisations: int) -> None:
    """Warn if there are too few realisations to measure the error of r."""
    if realisations < _FEWEST_TRUSTED:
        log.warning(
            f"the error of r comes from only {realisations} realisations, so it is itself "
            f"uncertain by {1 / np.sqrt(2 * (realisations - 1)):.0%} or more: raise the config key "
            f"`realisations` to at least {_FEWEST_TRUSTED}"
        )

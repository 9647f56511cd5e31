"""Estimates of the tensor-to-scalar ratio r from the BB bandpowers of each case and method."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stripeless._runtime.progress import log, track
from stripeless.analysis.products import FiducialSpectra
from stripeless.analysis.spectra import Result
from stripeless.config.experiment import Cosmology
from stripeless.simulate.theory import camb_tensor_bb
from stripeless.spectra.debias import BB, Estimates
from stripeless.spectra.likelihood import Likelihood, Model, equivalent_noise

_FEWEST_TRUSTED = 20  # realisations. With 20, sigma(r) is itself uncertain by at least 16%
_FAR = (
    0.01  # warn if the data's likelihood at the simulations' r is below this fraction of its peak
)
_CURVE = np.arange(-75, 76) / 15  # where the likelihood is tabulated, in sigma from its peak
# The multipoles used to split a file's BB into tensors and lensing. Here the tensor bump stands out
# most, and a parabola describes the lensing.
_SPLIT_ELLS = np.arange(20, 201)
_R_COLUMNS = "case method r sigma_r sigma_r_error r_low r_high mean_error bands"


class Templates(NamedTuple):
    """The model BB = `lensing + r * tensor`, as C_l in uK² from l = 0.

    `fiducial_r` is the r of the simulated skies.
    """

    lensing: np.ndarray
    tensor: np.ndarray
    fiducial_r: float

    @classmethod
    def of(cls, theory: FiducialSpectra, cosmology: Cosmology | None = None) -> "Templates":
        """Split the fiducial BB. If it is from a file, CAMB gives the tensors for `cosmology`."""
        bb = theory.cl[2]
        if theory.tensor_bb.size:
            r = (bb - theory.lensing_bb).sum() / theory.tensor_bb.sum()
            return cls(theory.lensing_bb, theory.tensor_bb, float(r))
        tensor = camb_tensor_bb(cosmology or Cosmology(), max(len(bb) - 1, _SPLIT_ELLS[-1]))
        last = np.flatnonzero(bb).max(initial=0)
        ell = _SPLIT_ELLS[last >= _SPLIT_ELLS] if last > 2 * _SPLIT_ELLS[0] else np.arange(last + 1)
        shapes = np.column_stack([tensor[ell] / tensor.max(), np.vander(ell / _SPLIT_ELLS[-1], 3)])
        r = np.linalg.lstsq(shapes, bb[ell], rcond=None)[0][0] / tensor.max()
        log.info(
            f"the BB in cosmology.cl_file is fitted by r = {r:.4f}; the rest counts as lensing"
        )
        return cls(bb - r * tensor[: len(bb)], tensor[: len(bb)], float(r))


def likelihood_of(estimates: Estimates, templates: Templates) -> Likelihood | None:
    """The likelihood of r, for this method's BB bandpowers. None if no band can be measured."""
    simulations = estimates.bandpowers.value[:, BB]
    used = np.isfinite(simulations).all(axis=0) & np.isfinite(estimates.observed.value[BB])
    if not used.any():
        return None
    windows, fiducial = estimates.windows[BB, used], estimates.input[BB, used]
    ells = min(windows.shape[1], len(templates.lensing))
    lensing, tensor = (windows[:, :ells] @ cl[:ells] for cl in templates[:2])
    modes = 1 / (windows**2 @ (1 / (2 * np.arange(windows.shape[1]) + 1)))
    transfer = estimates.transfer[BB, used]
    removed = (estimates.noise_bias + estimates.spurious)[BB, used]
    without_b = np.hypot(estimates.noise_std, estimates.spurious_std)
    scatters = (std[BB, used] / transfer.value for std in (without_b, estimates.b_only_std))
    noise = equivalent_noise(fiducial, simulations[:, used].std(axis=0, ddof=1), *scatters)
    model = Model(used, lensing, tensor, noise, fiducial, modes)
    # The error of the debiasing is taken to first order, so that bootstrap draws whose transfer
    # function is near 0 do not dominate it.
    shift = (removed + transfer * fiducial) / transfer.value
    count = len(simulations)
    debiasing = shift.covariance * count / (count - 1)
    return Likelihood(model, simulations, debiasing)


def r_of(likelihood: Likelihood | None, bandpowers: np.ndarray) -> dict[str, Any]:
    """A row of `r.csv`: r and its errors, averaged over the rows of BB `bandpowers[set, band]`."""
    if likelihood is None:
        return dict.fromkeys(_R_COLUMNS.split()[2:], np.nan) | {"bands": 0}
    fit, count = likelihood.fit(bandpowers), len(bandpowers)
    scatter = fit.r.std(ddof=1) if count > 1 else np.nan
    return {
        "r": fit.r.mean(),
        "sigma_r": fit.sigma.mean(),
        "sigma_r_error": fit.sigma.mean() / np.sqrt(2 * likelihood.degrees_of_freedom),
        "r_low": fit.low.mean(),
        "r_high": fit.high.mean(),
        "mean_error": np.hypot(scatter / np.sqrt(count), likelihood.debiasing_error),
        "bands": likelihood.bands,
    }


def r_tables(
    results: list[Result],
    theory: FiducialSpectra,
    simulated: bool,
    cosmology: Cosmology | None = None,
) -> dict[str, pd.DataFrame]:
    """The tables `r` (the estimates) and `r_likelihood`.

    Args:
        results: One for each case and method.
        theory: The spectra from which the simulated skies were drawn.
        simulated: If true, r is the mean over the realisations, and the likelihood is that of the
            first one. Otherwise both are those of the observed bandpowers.
        cosmology: Gives the tensor spectrum, if `theory` comes from a file.
    """
    templates, rows, curves = Templates.of(theory, cosmology), [], []
    for result in track(results, "likelihoods of r"):
        found, labels = result.estimates, {"case": result.case, "method": result.method}
        likelihood, observed = likelihood_of(found, templates), found.observed.value[[BB]]
        own = r_of(likelihood, observed)
        rows.append(
            labels | (r_of(likelihood, found.bandpowers.value[:, BB]) if simulated else own)
        )
        if likelihood is None:
            log.warning(
                f"r cannot be estimated for {result.case} with {result.method}, because the BB "
                "transfer function is too small in every band: use a milder filter, higher bands "
                "or more realisations"
            )
            continue
        r = own["r"] + abs(np.where(_CURVE < 0, own["r_low"], own["r_high"]) - own["r"]) * _CURVE
        curve = zip(r, likelihood.curve(observed[0], r), strict=True)
        curves += [(*labels.values(), *point) for point in curve]
        if not simulated and likelihood.curve(observed[0], np.array(templates.fiducial_r)) < _FAR:
            log.warning(
                f"{result.method} gives r = {own['r']:.3g}, but its transfer function and errors "
                f"are from skies with r = {templates.fiducial_r:.3g}: for a more accurate result, "
                "run again with cosmology.r (or the spectra in cosmology.cl_file) near the data's"
            )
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

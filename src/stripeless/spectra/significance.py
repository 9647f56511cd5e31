"""The significance of a B-mode detection (section 3.5), and the null test."""

from typing import NamedTuple

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.spectra.bands import Bands
from stripeless.spectra.bootstrap import Resampled, scatter
from stripeless.spectra.debias import BB, Estimates, measurable


def band_significance(estimates: Estimates, expected: bool = False) -> Resampled:
    """The significance of BB in each band: its mean over the standard deviation of one realisation.

    With `expected`, the input bandpower replaces the mean. It has the same expectation value, and
    no Monte Carlo noise.
    """
    return (estimates.input[BB] if expected else estimates.mean[BB]) / estimates.std[BB]


def peak_significance(
    estimates: Estimates, bands: Bands, ell: float = 100, expected: bool = False
) -> Resampled:
    """The significance in the band that holds the primordial peak."""
    return band_significance(estimates, expected)[bands.containing(ell)]


def amplitude(bandpowers: np.ndarray, fiducial: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The total significance estimator (eq. 35): the best-fit multiple of `fiducial`."""
    weights = fiducial / std**2
    return np.sum(weights * bandpowers, axis=-1) / np.sum(weights * fiducial, axis=-1)


def total_significance(estimates: Estimates, expected: bool = False) -> Resampled:
    """The mean BB `amplitude` over its standard deviation, from the bands that can be measured.

    Each bootstrap resample uses its own band weights. With `expected`, 1 replaces the mean.
    """
    used = measurable(estimates.transfer)[BB]
    bandpowers = estimates.bandpowers[:, BB][:, used]
    std = scatter(bandpowers).samples[:, None]
    with np.errstate(invalid="ignore"):  # with no band there is no amplitude
        amplitudes = Resampled(amplitude(bandpowers.samples, estimates.input[BB, used], std))
    signal = 1 if expected else Resampled(amplitudes.samples.mean(axis=1))
    return signal / scatter(amplitudes)


def error_increase(estimates: Estimates, reference: Estimates) -> Resampled:
    """The fraction by which the EE and BB errors exceed those of `reference`."""
    return estimates.std / reference.std - 1


class NullTest(NamedTuple):
    """The result of `null_test`: chi-squared, degrees of freedom and probability to exceed."""

    chi2: float
    dof: int
    pte: float


def null_test(observed: np.ndarray, simulations: np.ndarray) -> NullTest:
    """Test whether null bandpowers are consistent with simulations of them.

    The chi-squared uses each band's mean and variance over the simulations, and ignores
    correlations between bands. Each simulation is scored in the same way, against the data and the
    other simulations. The probability to exceed (PTE) is the data's rank among these scores, so it
    is valid even if the bands are correlated or not Gaussian.

    Parameters
    ----------
    observed : array of any shape
        The bandpowers of the data, usually of the difference between the maps of two halves.
    simulations : array of shape (n, ...)
        The same bandpowers from ``n`` simulations, each shaped like ``observed`` and in its unit.
        At least 3 are needed.

    Returns
    -------
    NullTest
        A named tuple of:

        - ``chi2``: the chi-squared of ``observed``.
        - ``dof``: the number of bandpowers.
        - ``pte``: the PTE. For data like the simulations, it is uniform on the values
          ``1 / (n + 1)``, ``2 / (n + 1)``, ..., 1.

    Raises
    ------
    StripelessError
        If there are fewer than 3 simulations, a value is not finite, or a band is the same in all
        the simulations.

    Examples
    --------
    Noise alone passes. With an excess of 3 sigma in each band, the PTE is the least possible:

    >>> import numpy as np
    >>> import stripeless
    >>> rng = np.random.default_rng(0)
    >>> simulations, observed = rng.normal(size=(99, 5)), rng.normal(size=5)
    >>> chi2, dof, pte = stripeless.null_test(observed, simulations)
    >>> round(chi2, 1), dof, pte
    (5.6, 5, 0.35)
    >>> stripeless.null_test(observed + 3, simulations).pte
    0.01
    """
    count = len(simulations)
    if count < 3:
        raise StripelessError(f"a null test needs 3 simulations or more, not {count}")
    pool = np.concatenate([[observed], simulations]).reshape(count + 1, -1)
    if not (np.isfinite(pool).all() and np.ptp(pool[1:], axis=0).all()):
        raise StripelessError("a null test needs finite bandpowers that vary between simulations")
    chi2 = np.array([_chi2(own, np.delete(pool, row, axis=0)) for row, own in enumerate(pool)])
    return NullTest(float(chi2[0]), pool.shape[1], float(np.mean(chi2 >= chi2[0])))


def _chi2(bandpowers: np.ndarray, others: np.ndarray) -> float:
    return float(np.sum((bandpowers - others.mean(axis=0)) ** 2 / others.var(axis=0, ddof=1)))

"""Shrinkage of bandpowers' correlations, so that they can be inverted with few simulations."""

import numpy as np

_MOST_CORRELATION = 0.9


def shrunk_correlation(covariance: np.ndarray, simulations: int, spectra: int = 1) -> np.ndarray:
    """The correlation matrix of a sample covariance, shrunk towards a simple target.

    In the target, different spectra are independent, and bands k apart have the correlation rho^k,
    which is the pattern that decoupling leaves. Each spectrum's rho is the mean correlation of its
    neighbouring bands. The target's weight is the expected squared noise of the sample over its
    squared difference from the target, as in Schäfer and Strimmer (2005). That weight is never 0,
    so the result is positive definite.

    Args:
        covariance: A square matrix, whose rows run over [spectrum, band].
        simulations: The number of simulations that it was measured from.
        spectra: The number of spectra in it, all with the same bands.
    """
    errors = np.sqrt(np.diag(covariance))
    sample = covariance / np.outer(errors, errors)
    target, bands = np.zeros_like(sample), np.arange(len(sample) // spectra)
    for spectrum in range(spectra):
        block = np.ix_(*[spectrum * len(bands) + bands] * 2)
        rho = np.diag(sample[block], 1).sum() / max(len(bands) - 1, 1)
        rho = np.clip(rho, -_MOST_CORRELATION, _MOST_CORRELATION)
        target[block] = rho ** np.abs(bands[:, None] - bands)
    noise, difference = (
        np.sum((1 - target**2) ** 2) / (simulations - 1),
        np.sum((sample - target) ** 2),
    )
    share = noise / difference if noise < difference else 1.0
    return share * target + (1 - share) * sample

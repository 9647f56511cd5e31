"""A covariance of bandpowers that can be inverted, however few the simulations."""

import numpy as np

_MOST_CORRELATION = 0.9


def shrunk_correlation(covariance: np.ndarray, simulations: int, spectra: int = 1) -> np.ndarray:
    """The correlations of a sample covariance, drawn to a simple form as far as they are noise.

    In that form spectra are independent, and bands k apart have the correlation rho^k, which is
    what decoupling leaves. Each spectrum's rho is the mean over its neighbouring bands. The share
    of the form is the expected squared noise over the squared difference, as in Schäfer and
    Strimmer (2005). It is never 0, so the result is positive definite.

    Args:
        covariance: A square matrix, in the order [spectrum, band].
        simulations: How many it was measured from.
        spectra: How many it holds, all with the same bands.
    """
    errors = np.sqrt(np.diag(covariance))
    sample = covariance / np.outer(errors, errors)
    form, bands = np.zeros_like(sample), np.arange(len(sample) // spectra)
    for spectrum in range(spectra):
        block = np.ix_(*[spectrum * len(bands) + bands] * 2)
        rho = np.diag(sample[block], 1).sum() / max(len(bands) - 1, 1)
        rho = np.clip(rho, -_MOST_CORRELATION, _MOST_CORRELATION)
        form[block] = rho ** np.abs(bands[:, None] - bands)
    noise, difference = np.sum((1 - form**2) ** 2) / (simulations - 1), np.sum((sample - form) ** 2)
    share = noise / difference if noise < difference else 1.0
    return share * form + (1 - share) * sample

"""The telescope's beam."""

import numpy as np


def beam_power(fwhm_arcmin: float, lmax: int) -> np.ndarray:
    """B_l^2 of a Gaussian beam."""
    ell = np.arange(lmax + 1.0)
    sigma = np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    return np.exp(-ell * (ell + 1) * sigma**2)

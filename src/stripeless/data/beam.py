"""The telescope's beam."""

import numpy as np

_LEAST_POWER = 1e-4  # multipoles where B_l^2 is lower are not worth simulating


def beam_power(fwhm_arcmin: float, lmax: int) -> np.ndarray:
    """B_l^2 of a Gaussian beam."""
    ell = np.arange(lmax + 1.0)
    sigma = np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    return np.exp(-ell * (ell + 1) * sigma**2)


def beam_reach(fwhm_arcmin: float, lmax: int) -> int:
    """The last multipole, up to `lmax`, at which the beam leaves power worth simulating."""
    return int(np.sum(beam_power(fwhm_arcmin, lmax) > _LEAST_POWER)) - 1


def with_pixel_window(fwhm_arcmin: float, nside: int) -> float:
    """The FWHM, in arcmin, of the Gaussian that approximates the beam times the pixel window.

    A square pixel adds a variance of its area over 12 in each direction.
    """
    pixel_arcmin = 60 * np.degrees(np.sqrt(8 * np.log(2) * np.pi / (3 * nside**2) / 12))
    return float(np.hypot(fwhm_arcmin, pixel_arcmin))

"""The azimuth of a patch as the sky turns.

It is kept out of `scan` so that planning scans does not import Numba.
"""

import numpy as np

from stripeless._kernels.jit import inline, kernel
from stripeless._kernels.pixelisation import arctan2, sincos


@inline
def _north_and_east(site: tuple[float, float, float], hour_angle: float) -> tuple[float, float]:
    sine, cosine = sincos(hour_angle)
    return site[0] - site[1] * cosine, -site[2] * sine


@kernel
def patch_azimuth(latitude: float, dec: float, hour_angle: float, drift: np.ndarray) -> np.ndarray:
    """The patch's azimuth at `hour_angle + drift`, within half a turn of that at `hour_angle`."""
    site = np.cos(latitude) * np.sin(dec), np.sin(latitude) * np.cos(dec), np.cos(dec)
    north, east = _north_and_east(site, hour_angle)
    middle = np.arctan2(east, north) % (2 * np.pi)
    azimuth = np.empty(len(drift))
    for t in range(len(drift)):
        n, e = _north_and_east(site, hour_angle + drift[t])
        azimuth[t] = middle + arctan2(e * north - n * east, n * north + e * east)
    return azimuth

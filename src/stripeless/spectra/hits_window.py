"""A window that follows the depth of a map, on a footprint of any shape."""

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless.spectra.cap import Cap
from stripeless.spectra.window import Window, distance_to_edge, raised_cosine

_KEPT = 0.6  # of the footprint's weight, by the default taper
_LEAST_KEPT = 0.1
_WIDEST_DEG = 15.0
_FEWEST_PIXELS = 6  # across a taper
_ROUNDING = 0.1  # the sigma that smooths the taper, over its width
_DEPTH_SMOOTHING = 0.25  # the sigma that smooths the noise variance, over the taper's width
_FULL_DEPTH = 0.75  # the quantile of the pixels' weights beyond which depth gains little
_SHALLOWEST = 1e-3  # of that depth


def hits_window(
    nside: int, pixels: np.ndarray, weight: np.ndarray, apodise_deg: float | None = None
) -> Window:
    """A smooth window on some of the sorted NESTED `pixels`, with a peak of 1.

    `weight` is their hits or inverse noise variance. `apodise_deg` is the width of the taper at
    every edge and hole: by default, the widest that keeps most of the footprint's weight.
    """
    pixels, weight = np.asarray(pixels, np.int64), np.asarray(weight, float)
    if not np.all(np.isfinite(weight) & (weight >= 0)):
        raise StripelessError("the weights of a window's pixels must be finite, and not negative")
    pixels, weight = pixels[weight > 0], weight[weight > 0]
    if not len(pixels):
        raise _too_sparse(nside)
    variance = 1 / np.maximum(weight / np.quantile(weight, _FULL_DEPTH), _SHALLOWEST)
    pixel = np.sqrt(np.pi / 3) / nside
    narrowest, widest = _FEWEST_PIXELS * pixel, np.radians(apodise_deg or _WIDEST_DEG)
    if apodise_deg is not None and widest < narrowest:
        raise StripelessError(
            f"spectra.window.apodise_deg is {apodise_deg:g}, but at nside {nside} a smooth taper "
            f"needs {np.ceil(np.degrees(narrowest) * 100) / 100:g} degrees or more"
        )
    widest = max(widest, narrowest)
    distance = distance_to_edge(nside, pixels, min(widest, np.pi))
    worth = 1 / (1 + variance) ** 2

    def kept(width: float) -> float:
        return float(worth @ _taper(distance, width) ** 2 / worth.sum())

    width = widest
    while apodise_deg is None and width > narrowest and kept(width) < _KEPT:
        width = max(width / 1.1, narrowest)
    if kept(width) < _LEAST_KEPT:
        raise _too_sparse(nside)
    log.info(
        f"the window follows the hits, and falls to zero over {np.degrees(width):.2g} degrees: "
        f"that keeps {kept(width):.0%} of the weight"
    )
    cap, taper = Cap(nside, pixels), _taper(distance, width)
    sigma = _DEPTH_SMOOTHING * width
    mean = _smoothed(cap, variance, sigma, nside) / _smoothed(
        cap, np.ones(len(pixels)), sigma, nside
    )
    values = _smoothed(cap, taper, _ROUNDING * width, nside) / (1 + np.maximum(mean, 0))
    return Window.from_mask(nside, pixels, np.maximum(values, 0) / values.max())


def _taper(distance: np.ndarray, width: float) -> np.ndarray:
    margin = 1.5 * _ROUNDING
    return raised_cosine((distance / width - margin) / (1 - margin))


def _smoothed(cap: Cap, values: np.ndarray, sigma: float, nside: int) -> np.ndarray:
    ell = np.arange(min(int(4.5 / sigma), 3 * nside) + 1)
    alm = cap.analyse(values.astype(complex), 0, int(ell[-1]))
    return cap.synthesise(alm * np.exp(-ell * (ell + 1) * sigma**2 / 2), 0).real


def _too_sparse(nside: int) -> StripelessError:
    return StripelessError(
        f"at nside {nside}, the solved pixels are too few or too scattered for a smooth window: "
        "lower maps.nside"
    )

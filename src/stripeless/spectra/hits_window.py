"""A window that follows the depth of a map, on a footprint of any shape.

The constants were chosen with the footprints of benchmarks/hits_window.py.
"""

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless.spectra.cap import Cap
from stripeless.spectra.window import Window, distance_to_edge, raised_cosine

# Of the footprint's weight: what the default taper keeps, and too little for a good or any window.
_KEPT, _LITTLE_KEPT, _LEAST_KEPT = 0.7, 0.4, 0.1
_WIDEST = np.radians(15)
_FEWEST_PIXELS = 8  # across a taper
_LEAST_SHARE = 0.01  # of the footprint's radius, in a default taper: finer ones smooth slowly
_ROUNDING, _DEPTH_SMOOTHING = 0.08, 0.15  # Gaussian sigmas, over the taper's width
_DEEP = 0.9  # a quantile of the pixels' weights
_HALF_WEIGHT = 0.5  # the depth, over that of `_DEEP`, at which the window is half of its most
_SHALLOWEST = 1e-3  # of that depth; a wider range would ring when smoothed
_CHANGE_NSIDE = "lower maps.nside if the map has gaps, or raise it if the patch is few pixels wide"


def hits_window(
    nside: int, pixels: np.ndarray, weight: np.ndarray, apodise_deg: float | None = None
) -> Window:
    """A smooth window on the sorted NESTED `pixels`, or most of them, with a peak of 1.

    It is a taper times 1 / (S + N), the best weight for a signal S in noise N. N is the smoothed
    inverse of `weight`, the hits or inverse noise variance. S is set at the noise of the
    well-observed pixels, so that deeper ones gain little more.

    `apodise_deg` is the taper's width at every edge and hole. By default it is the widest that
    keeps most of the footprint's weight.
    """
    pixels, weight = np.asarray(pixels, np.int64), np.asarray(weight, float)
    if not np.all(np.isfinite(weight) & (weight >= 0)):
        raise StripelessError("the weights of a window's pixels must be finite, and not negative")
    pixels, weight = pixels[weight > 0], weight[weight > 0]
    if not len(pixels):
        raise _no_room(nside)
    noise = 1 / np.maximum(weight / (_HALF_WEIGHT * np.quantile(weight, _DEEP)), _SHALLOWEST)
    cap, widths = Cap(nside, pixels), _widths(nside, apodise_deg)
    distance = distance_to_edge(nside, pixels, widths[0])
    worth = 1 / (1 + noise) ** 2
    for width in widths:
        taper = _taper(distance, width)
        kept = worth @ taper**2 / worth.sum()
        if kept >= _KEPT or width < _LEAST_SHARE * cap.radius:
            break
    _report(nside, width, kept, could_narrow=width > _narrowest(nside))
    # Smoothing the variance, not the hits, lets a few shallow pixels count for what they cost.
    noise = _smoothed(cap, noise, _DEPTH_SMOOTHING * width, 3 * nside)
    values = _smoothed(cap, taper, _ROUNDING * width, 3 * nside) / (1 + noise)
    return Window.from_mask(nside, pixels, values / values.max())


def _narrowest(nside: int) -> float:
    return min(_FEWEST_PIXELS * np.sqrt(np.pi / 3) / nside, np.pi)


def _widths(nside: int, apodise_deg: float | None) -> np.ndarray:
    """The tapers to try, in radians, from the widest down."""
    narrowest = _narrowest(nside)
    if apodise_deg is None:
        widest = max(_WIDEST, narrowest)
        return np.geomspace(widest, narrowest, 1 + int(np.ceil(10 * np.log(widest / narrowest))))
    if not 0 < apodise_deg <= 180:
        raise StripelessError(f"the apodisation must be from 0 to 180 degrees, not {apodise_deg}")
    if np.radians(apodise_deg) < narrowest:
        log.warning(
            f"a taper of {apodise_deg:g} degrees is too sharp for pure B modes at nside {nside}, "
            f"so it is widened to {np.degrees(narrowest):.3g}: raise spectra.window.apodise_deg"
        )
    return np.array([max(np.radians(apodise_deg), narrowest)])


def _taper(distance: np.ndarray, width: float) -> np.ndarray:
    """It has creases midway between edges. It starts inside them, to leave room for rounding."""
    margin = 1.5 * _ROUNDING
    return raised_cosine((distance / width - margin) / (1 - margin))


def _smoothed(cap: Cap, values: np.ndarray, sigma: float, lmax: int) -> np.ndarray:
    """The mean of `values` about each pixel, with Gaussian weights."""
    ell = np.arange(min(int(4.5 / sigma), lmax) + 1)
    kernel = np.exp(-ell * (ell + 1) * sigma**2 / 2)
    total, weight = (
        cap.synthesise(kernel * cap.analyse(field.astype(complex), 0, len(ell) - 1), 0).real
        for field in (values, np.ones(len(values)))
    )
    return np.maximum(total / weight, 0)


def _report(nside: int, width: float, kept: float, could_narrow: bool) -> None:
    about = f"a taper of {np.degrees(width):.3g} degrees keeps {kept:.0%} of the map's weight"
    remedy = "set a smaller spectra.window.apodise_deg"
    if kept < _LEAST_KEPT:
        raise StripelessError(f"{about}: {remedy}") if could_narrow else _no_room(nside)
    if kept >= _LITTLE_KEPT:
        log.info(f"the window follows the hits, and {about}")
    elif could_narrow:
        log.warning(f"the window is small, since {about}: {remedy}")
    else:
        log.warning(f"the lowest bands of BB will be noisy, since {about}: {_CHANGE_NSIDE}")


def _no_room(nside: int) -> StripelessError:
    return StripelessError(
        f"the solved pixels leave no room for a smooth window at nside {nside}: {_CHANGE_NSIDE}"
    )

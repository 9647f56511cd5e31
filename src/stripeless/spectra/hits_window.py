"""A window that follows the depth of a map, on a footprint of any shape.

The constants were tuned on the footprints of benchmarks/hits_window.py.
"""

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless.data.pixel_grid import pixel_side
from stripeless.spectra.cap import Cap
from stripeless.spectra.window import Window, distance_to_edge, raised_cosine, require_taper_width

# Fractions of the footprint's weight that the taper keeps.
_KEPT = 0.7  # the default taper is the widest that keeps this much
_LITTLE_KEPT = 0.4  # less gives a warning
_LEAST_KEPT = 0.1  # less is refused
_WIDEST = np.radians(15)  # the widest default taper
_FEWEST_PIXELS = 8  # across a taper
# A default taper stops narrowing at this fraction of the footprint's radius, since smoothing on
# finer scales is slow.
_LEAST_SHARE = 0.01
# The Gaussian sigmas that smooth the taper and the noise, as fractions of the taper's width.
_ROUNDING, _DEPTH_SMOOTHING = 0.08, 0.15
_DEEP = 0.9  # the quantile of the pixels' weights that counts as well observed
_HALF_WEIGHT = 0.5  # at this fraction of that weight, the window is half of its largest value
_SHALLOWEST = 1e-3  # a floor, relative to the half-weight depth: a wider range rings when smoothed
_CHANGE_NSIDE = "lower maps.nside if the map has gaps, or raise it if the patch is few pixels wide"


def hits_window(
    nside: int, pixels: np.ndarray, weight: np.ndarray, apodise_deg: float | None = None
) -> Window:
    """A smooth window with a peak of 1, on all or most of the sorted NESTED `pixels`.

    It is a taper times 1 / (S + N), the optimal weight for a signal S in noise N. N is the smoothed
    inverse of `weight`, which is the hits or the inverse noise variance. S is twice the noise of a
    well-observed pixel, so that still deeper pixels gain little more weight.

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
    return min(_FEWEST_PIXELS * pixel_side(nside), np.pi)


def _widths(nside: int, apodise_deg: float | None) -> np.ndarray:
    """The taper widths to try, in radians, from the widest down."""
    narrowest = _narrowest(nside)
    if apodise_deg is None:
        widest = max(_WIDEST, narrowest)
        return np.geomspace(widest, narrowest, 1 + int(np.ceil(10 * np.log(widest / narrowest))))
    require_taper_width(apodise_deg)
    if np.radians(apodise_deg) < narrowest:
        log.warning(
            f"a taper of {apodise_deg:g} degrees is too sharp for pure B modes at nside {nside}, "
            f"so it is widened to {np.degrees(narrowest):.3g}: raise spectra.window.apodise_deg"
        )
    return np.array([max(np.radians(apodise_deg), narrowest)])


def _taper(distance: np.ndarray, width: float) -> np.ndarray:
    """A raised cosine of the distance to the nearest edge.

    It has creases midway between edges, which smoothing then rounds off. It starts a little inside
    the edges, to leave room for that smoothing.
    """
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
    """Log how much weight the taper keeps: as a warning if little, or an error if too little."""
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

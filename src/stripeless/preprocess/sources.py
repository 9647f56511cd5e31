"""A mask of the bright sources in a first map.

What harms a destriper is not brightness but a steep slope: the sky then differs between the samples
of one pixel, and the offsets take the difference for noise.
"""

from collections.abc import Callable

import ducc0
import numpy as np

from stripeless._runtime.parallel import Comm
from stripeless.data.skymap import SkyMap
from stripeless.mapmaking.settings import MapSettings
from stripeless.preprocess.kept import Loader
from stripeless.preprocess.noise_estimation import first_map

_USUAL_CONTRASTS = 8.0  # by which a pixel must differ from its neighbours, and as many errors
_LEAST_STEP = 0.5  # of one sample's noise: a smaller slope across a pixel does no harm
_FEWEST_PIXELS = 3  # of a source: one odd pixel is more likely a glitch, or at the map's edge
_CHUNK = 1 << 18


def find_sources(
    loaders: dict[int, Loader], nside: int, settings: MapSettings, comm: Comm
) -> np.ndarray:
    """The `bright_pixels` of a first map, which needs no noise model."""
    return bright_pixels(first_map(loaders, nside, settings, comm))


def or_within(
    mask: Callable[[np.ndarray], np.ndarray] | None, pixels: np.ndarray
) -> Callable[[np.ndarray], np.ndarray] | None:
    """A test on pixels that is true where `mask` is, and in these sorted ones."""
    if not len(pixels):
        return mask

    def within(tested: np.ndarray) -> np.ndarray:
        found = pixels[np.searchsorted(pixels, tested).clip(max=len(pixels) - 1)] == tested
        return found if mask is None else found | mask(tested)

    return within


def bright_pixels(sky: SkyMap) -> np.ndarray:
    """The sorted pixels in which the sky is steep, with a margin of one pixel."""
    base = ducc0.healpix.Healpix_Base(sky.nside, "NEST")
    pixels, values = sky.pixels[sky.solved], sky.values[sky.solved]
    if not len(pixels):
        return pixels
    variance = np.diagonal(sky.covariance()[sky.solved], axis1=1, axis2=2)
    step, errors = np.zeros((2, *values.shape))
    for start in range(0, len(pixels), _CHUNK):
        part = slice(start, start + _CHUNK)
        around, known = _neighbours(base, pixels[part], pixels)
        steps = np.abs(values[around] - values[part, None]) * known[..., None]
        step[part] = steps.max(axis=1)
        errors[part] = np.max(steps / np.sqrt(variance[around] + variance[part, None]), axis=1)
    # Where a step is clear, judge it beside the sky's and the stripes' usual steps.
    hits = sky.hits[sky.solved]
    deep = hits >= np.median(hits)
    usual_step, usual_errors = (np.median(found[deep], axis=0) / 2 for found in (step, errors))
    sample_noise = np.sqrt(np.median(variance[deep] * hits[deep, None], axis=0))
    steep = step > np.maximum(_USUAL_CONTRASTS * usual_step, _LEAST_STEP * sample_noise)
    steep &= errors > _USUAL_CONTRASTS * np.maximum(usual_errors, 1)
    found = pixels[steep.any(axis=1)]
    if len(found):
        found = found[_neighbours(base, found, found)[1].sum(axis=1) >= _FEWEST_PIXELS - 1]
    margin = base.neighbors(found).ravel() if len(found) else found
    return np.union1d(found, margin[margin >= 0])


def _neighbours(
    base: ducc0.healpix.Healpix_Base, of: np.ndarray, among: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The places of each pixel's 8 neighbours in a sorted list, and whether they are in it."""
    around = base.neighbors(of.astype(np.int64))
    places = np.searchsorted(among, around).clip(max=len(among) - 1)
    return places, among[places] == around

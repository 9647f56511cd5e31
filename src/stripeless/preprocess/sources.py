"""Finding the bright sources in a first map, so that they can be masked.

What harms a destriper is not brightness but a steep gradient. The sky then differs between the
samples of one pixel, and the offsets absorb that difference as if it were noise.
"""

from collections.abc import Callable

import ducc0
import numpy as np

from stripeless._runtime.parallel import Comm
from stripeless.data.skymap import SkyMap
from stripeless.mapmaking.settings import MapSettings
from stripeless.preprocess.kept import Loader
from stripeless.preprocess.noise_estimation import first_map

# A pixel is steep if its step to a neighbour is this many times the map's typical step, and at
# least this many sigma.
_USUAL_CONTRASTS = 8.0
_LEAST_STEP = 0.5  # a step below this fraction of the white noise in one sample does no harm
_FEWEST_PIXELS = 3  # in a source: one odd pixel is more likely a glitch, or at the map's edge
_CHUNK = 1 << 18


def find_sources(
    loaders: dict[int, Loader], nside: int, settings: MapSettings, comm: Comm
) -> np.ndarray:
    """Make a quick map, which needs no noise model, and return its `bright_pixels`."""
    return bright_pixels(first_map(loaders, nside, settings, comm))


def or_within(
    mask: Callable[[np.ndarray], np.ndarray] | None, pixels: np.ndarray
) -> Callable[[np.ndarray], np.ndarray] | None:
    """Extend `mask`, a function that is true for masked pixels, to these sorted `pixels`."""
    if not len(pixels):
        return mask

    def within(tested: np.ndarray) -> np.ndarray:
        found = pixels[np.searchsorted(pixels, tested).clip(max=len(pixels) - 1)] == tested
        return found if mask is None else found | mask(tested)

    return within


def bright_pixels(sky: SkyMap) -> np.ndarray:
    """The sorted NESTED pixels in which the map is steep, with a margin of one pixel."""
    base = ducc0.healpix.Healpix_Base(sky.nside, "NEST")
    pixels, values = sky.pixels[sky.solved], sky.values[sky.solved]
    if not len(pixels):
        return pixels
    variance = np.diagonal(sky.covariance()[sky.solved], axis1=1, axis2=2)
    step, sigmas = np.zeros((2, *values.shape))
    for start in range(0, len(pixels), _CHUNK):
        part = slice(start, start + _CHUNK)
        around, known = _neighbours(base, pixels[part], pixels)
        steps = np.abs(values[around] - values[part, None]) * known[..., None]
        step[part] = steps.max(axis=1)
        sigmas[part] = np.max(steps / np.sqrt(variance[around] + variance[part, None]), axis=1)
    # Compare with the typical step in the deeper half of the map, which the sky and stripes set.
    hits = sky.hits[sky.solved]
    deep = hits >= np.median(hits)
    usual_step, usual_sigmas = (np.median(found[deep], axis=0) / 2 for found in (step, sigmas))
    sample_noise = np.sqrt(np.median(variance[deep] * hits[deep, None], axis=0))
    steep = step > np.maximum(_USUAL_CONTRASTS * usual_step, _LEAST_STEP * sample_noise)
    steep &= sigmas > _USUAL_CONTRASTS * np.maximum(usual_sigmas, 1)
    found = pixels[steep.any(axis=1)]
    if len(found):
        found = found[_neighbours(base, found, found)[1].sum(axis=1) >= _FEWEST_PIXELS - 1]
    margin = base.neighbors(found).ravel() if len(found) else found
    return np.union1d(found, margin[margin >= 0])


def _neighbours(
    base: ducc0.healpix.Healpix_Base, of: np.ndarray, among: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel in `of`: the indices of its 8 neighbours in `among`, and which are there.

    `among` must be sorted.
    """
    around = base.neighbors(of.astype(np.int64))
    places = np.searchsorted(among, around).clip(max=len(among) - 1)
    return places, among[places] == around

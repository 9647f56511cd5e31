"""A mask of bright sources, at any nside and in any frame, as a test on the map's pixels."""

import os
from collections.abc import Callable
from typing import Any

import ducc0
import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import report
from stripeless.api.map_arrays import nside_of_mask
from stripeless.api.survey import Survey
from stripeless.data.pixel_grid import parent_pixels
from stripeless.io.frames import rotation
from stripeless.io.healpix import PartialMap, to_nested
from stripeless.io.masks import mask_frame, read_mask
from stripeless.io.open import FilePath

Mask = FilePath | np.ndarray
OnSource = Callable[[np.ndarray], np.ndarray]  # true for the NESTED pixels that hold a source

_CHUNK = 1 << 16


def source_mask(
    mask: Mask | None, column: str | None, coord: str | None, survey: Survey
) -> tuple[OnSource | None, dict[str, Any]]:
    """A function that says which of the map's pixels are masked, and a record of what was read.

    A pixel is masked if `mask` is 0, or has no value, anywhere inside it.
    """
    if mask is None:
        if column is not None or coord is not None:
            raise StripelessError("a mask's column or frame is given, but no mask")
        return None, {}
    if isinstance(mask, str | os.PathLike):
        name, read = str(mask), read_mask(str(mask), column)
    else:
        name, read = "the mask", _from_array(mask)
    first = survey.sources[0]
    clear = read.pixels[read.values > 0].astype(np.int64)
    if not len(clear):
        raise StripelessError(f"{name} is 0 everywhere: it should be 0 on the sources alone")
    rotated = any(scan.coord != scan.record["coord"] for scan in survey.sources)
    own, notes = mask_frame(read, name, coord, first.coord, doubtful=rotated)
    report([*read.notes, *notes], survey.comm)
    record = {"name": name, "column": read.column, "coord": own, "nside": read.nside}
    if own == first.coord:
        return _outside(clear, read.nside, survey.nside), record
    return _Rotated(clear, read.nside, survey.nside, rotation(first.coord, own)), record


def _from_array(mask: np.ndarray) -> PartialMap:
    """A full-sky RING mask, reduced to its unmasked pixels."""
    nside = nside_of_mask(mask)
    clear = np.sort(to_nested(nside, np.flatnonzero(np.ma.filled(mask, 0) > 0)))
    return PartialMap(nside, clear, np.ones(len(clear)))


def _outside(clear: np.ndarray, mask_nside: int, nside: int) -> OnSource:
    """A test for pixels at `nside` that are not wholly in `clear`, sorted at `mask_nside`."""
    levels = nside.bit_length() - mask_nside.bit_length()
    if levels < 0:
        parents, children = np.unique(parent_pixels(clear, mask_nside, nside), return_counts=True)
        clear = parents[children == 4**-levels]
    # Every sample is looked up, so search the few ranges of clear pixels, not the pixels.
    breaks = np.flatnonzero(np.diff(clear) > 1)
    edges = np.concatenate([clear[:1], clear[breaks] + 1, clear[breaks + 1], clear[-1:] + 1])
    edges = np.sort(edges) << 2 * max(levels, 0)
    return lambda pixels: np.searchsorted(edges, pixels, side="right") % 2 == 0


class _Rotated:
    """The test for a mask in another frame. It rotates 16 points of each pixel into that frame.

    Answers are cached, so only the hit pixels cost time. The mask is regraded to twice the map's
    nside, which makes its holes at least half a pixel wide, so none can fall between the points.
    """

    def __init__(self, clear: np.ndarray, mask_nside: int, nside: int, matrix: np.ndarray) -> None:
        self._outside, self._matrix = _outside(clear, mask_nside, 2 * nside), matrix
        self._points, self._grid = (ducc0.healpix.Healpix_Base(k * nside, "NEST") for k in (4, 2))
        self._known = np.array([-1]), np.array([False])  # sorted pixels, and their answers

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        known, answers = self._known
        rows = np.searchsorted(known, pixels, side="right") - 1
        new = np.unique(pixels[known[rows] != pixels]).astype(np.int64)
        if not len(new):
            return answers[rows]
        found = [self._look_up(part) for part in np.array_split(new, 1 + len(new) // _CHUNK)]
        places = np.searchsorted(known, new)
        known, answers = np.insert(known, places, new), np.insert(answers, places, np.hstack(found))
        self._known = known, answers  # one assignment, since threads share it
        return answers[np.searchsorted(known, pixels)]

    def _look_up(self, pixels: np.ndarray) -> np.ndarray:
        points = self._points.pix2vec(16 * pixels[:, None] + np.arange(16)) @ self._matrix.T
        return np.any(self._outside(self._grid.vec2pix(points)), axis=1)

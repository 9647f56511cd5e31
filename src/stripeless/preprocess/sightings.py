"""Telling bright sources from glitches and jumps, by where their outliers fall on the sky.

A source makes outliers on most visits to its pixels, and a glitch on only one. This needs no map,
so it works however badly the faults would spoil one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stripeless._runtime.parallel import Comm
from stripeless.mapmaking.sharing import PagedSky, run_starts

KINDS = 3  # of outlier: a sudden step, a slower one, and a lasting change
_APART = 48  # samples: outliers that are closer are one sighting
_LEVELS = 0, 2, 4, 6  # bits dropped from a pixel's number, where it has too few visits
_FEWEST_VISITS = 10
_MOST_GLITCHES = 0.06  # in a visit: more outliers than this everywhere are a bright sky
_SKY_MARGIN = 3.0  # an event may exceed the usual sighting of a source by this factor


class Sightings:
    """How high the outliers are that recur in each pixel, over all scans and ranks."""

    def __init__(self) -> None:
        self._tracks: list[PagedSky] = []  # this rank's visits, at each level
        self._total_visits = np.zeros(len(_LEVELS))
        # A cell is a pixel at one of the levels, as `pixel * len(_LEVELS) + level`. Ranks share
        # only those with an outlier, so that none holds the whole sky.
        self._seen: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in range(KINDS)]
        self._asked = [np.zeros(0, np.int64)]
        self._cells, self._visits = np.zeros(0, np.int64), np.zeros(0)
        self._ceiling = np.zeros((KINDS, 0))

    def visit(self, pixel: np.ndarray, bad: np.ndarray, nside: int) -> None:
        """One horn's track. Its detectors count as one, since a cosmic ray may hit them all."""
        coarser = (max(nside >> bits // 2, 1) for bits in _LEVELS)
        self._tracks = self._tracks or [PagedSky(one, np.int32) for one in coarser]
        track = pixel[~bad & (pixel >= 0)]
        for level, bits in enumerate(_LEVELS):
            track = track[run_starts(track >> bits)]
            self._tracks[level].count(track >> bits)
            self._total_visits[level] += len(track)

    def will_explain(self, pixels: np.ndarray) -> None:
        self._asked.append(_cells_of(pixels).ravel())

    def see(self, kind: int, pixel: np.ndarray, heights: np.ndarray) -> None:
        """That horn's outliers, as a height at each sample. A sighting counts once in a cell."""
        samples = np.flatnonzero(heights)
        sighting = np.cumsum(np.diff(samples, prepend=0) > _APART)
        order = np.argsort(-heights[samples], kind="stable")
        for cells in _cells_of(pixel[samples[order]]) if len(samples) else ():
            first = np.unique([sighting[order], cells], axis=1, return_index=True)[1]
            self._seen[kind].append((cells[first], heights[samples[order[first]]]))

    def finish(self, comm: Comm) -> None:
        """A cell with more outliers than glitches could give it gets a ceiling near their top."""
        own = np.concatenate([*self._asked, *(cells for seen in self._seen for cells, _ in seen)])
        cells = np.unique(comm.concatenate(own[own >= 0]))
        visits, (pixels, levels) = np.zeros(len(cells)), np.divmod(cells, len(_LEVELS))
        for level, track in enumerate(self._tracks):
            visits[levels == level] = track[pixels[levels == level]]
        visits, self._total_visits = comm.sum(visits), comm.sum(self._total_visits)
        self._cells, self._visits, self._tracks = cells[visits > 0], visits[visits > 0], []
        self._ceiling = np.zeros((KINDS, len(self._cells)))
        for ceiling, seen in zip(self._ceiling, self._seen, strict=True):
            parts = [part for own in comm.gather(seen) for part in own]
            if parts and len(self._cells):
                cells, heights = map(np.concatenate, zip(*parts, strict=True))
                place, known = self._places(cells)
                order = np.lexsort([-heights[known], place[known]])
                place, heights = place[known][order], heights[known][order]
                rank = np.arange(len(place)) - np.searchsorted(place, place)
                counts = np.bincount(place, minlength=len(self._cells))
                chosen = self._recur(counts)[place] & (rank == 2 + self._visits[place] // 32)
                ceiling[place[chosen]] = heights[chosen]

    def _recur(self, counts: np.ndarray) -> np.ndarray:
        """Whether each cell's outliers are on an eighth of its visits, and well above chance."""
        level, visits = self._cells % len(_LEVELS), self._visits
        most = _MOST_GLITCHES * np.sqrt(2) ** np.array(_LEVELS)  # a larger cell has longer visits
        rate = np.minimum(np.bincount(level, counts, len(_LEVELS)) / self._total_visits, most)
        chance = rate[level] * visits
        return counts >= np.maximum(3 + visits // 8, 2.5 + chance + 5 * np.sqrt(chance))

    def _places(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        place = np.searchsorted(self._cells, cells).clip(max=len(self._cells) - 1)
        return place, self._cells[place] == cells

    def explain(self, heights: Sequence[float], places: Sequence[np.ndarray]) -> bool:
        """Whether other visits saw much the same, given each kind's height and pixels.

        Those must have been passed to `will_explain`.
        """
        for height, pixels, ceiling in zip(heights, places, self._ceiling, strict=True):
            place, known = self._places(_cells_of(pixels))
            enough = np.any(known & (self._visits[place] >= _FEWEST_VISITS), axis=1)
            finest = slice(1 + np.argmax([*enough[:-1], True]))
            if height > _SKY_MARGIN * np.max(ceiling[place[finest]] * known[finest]):
                return False
        return True


def _cells_of(pixels: np.ndarray) -> np.ndarray:
    """(level, pixel)."""
    levels = np.arange(len(_LEVELS))[:, None]
    return (pixels.astype(np.int64) >> np.array(_LEVELS)[:, None]) * len(_LEVELS) + levels

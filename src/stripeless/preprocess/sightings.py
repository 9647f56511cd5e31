"""Telling bright sources from glitches and jumps, by where their outliers fall on the sky.

A source makes outliers on most visits to its pixels, and a glitch on only one. This test needs no
map, so it works however badly the faults would spoil one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stripeless._runtime.parallel import Comm
from stripeless.mapmaking.sharing import PagedSky, run_starts

KINDS = 3  # the kinds of outlier: a sudden step, a slower step, and a lasting change of level
_APART = 48  # samples: outliers that are closer together than this are one sighting
_LEVELS = 0, 2, 4, 6  # bits dropped from a NESTED pixel number: nside over 1, 2, 4 and 8
_FEWEST_VISITS = 10  # if a pixel has fewer, the next coarser level is consulted too
_MOST_GLITCHES = 0.06  # per visit: a higher rate of outliers over the whole map is a bright sky
_SKY_MARGIN = 3.0  # an event up to this many times its pixels' ceiling is still a source


class Sightings:
    """The heights of the outliers that recur in each pixel, over all scans and MPI ranks.

    Call `visit`, `see` and `will_explain` while reading the scans, then `finish` on every rank, and
    then `explain` for each event.
    """

    def __init__(self) -> None:
        self._tracks: list[PagedSky] = []  # this rank's count of visits to each pixel, by level
        self._total_visits = np.zeros(len(_LEVELS))
        # A cell is a pixel at one of the levels, numbered `pixel * len(_LEVELS) + level`. Ranks
        # exchange only the cells that have an outlier, so that no rank holds the whole sky.
        self._seen: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in range(KINDS)]
        self._asked = [np.zeros(0, np.int64)]
        self._cells, self._visits = np.zeros(0, np.int64), np.zeros(0)
        self._ceiling = np.zeros((KINDS, 0))

    def visit(self, pixel: np.ndarray, bad: np.ndarray, nside: int) -> None:
        """Count one horn's visits. Its detectors count as one, as a cosmic ray may hit them all."""
        coarser = (max(nside >> bits // 2, 1) for bits in _LEVELS)
        self._tracks = self._tracks or [PagedSky(one, np.int32) for one in coarser]
        track = pixel[~bad & (pixel >= 0)]
        for level, bits in enumerate(_LEVELS):
            track = track[run_starts(track >> bits)]
            self._tracks[level].count(track >> bits)
            self._total_visits[level] += len(track)

    def will_explain(self, pixels: np.ndarray) -> None:
        """Note pixels that `explain` will be asked about, so that `finish` keeps their counts."""
        self._asked.append(_cells_of(pixels).ravel())

    def see(self, kind: int, pixel: np.ndarray, heights: np.ndarray) -> None:
        """Record one horn's outliers of one kind, given as a height at each sample or else 0.

        Each sighting counts once in each cell that it touches, with its greatest height there.
        """
        samples = np.flatnonzero(heights)
        sighting = np.cumsum(np.diff(samples, prepend=0) > _APART)
        order = np.argsort(-heights[samples], kind="stable")
        for cells in _cells_of(pixel[samples[order]]) if len(samples) else ():
            first = np.unique([sighting[order], cells], axis=1, return_index=True)[1]
            self._seen[kind].append((cells[first], heights[samples[order[first]]]))

    def finish(self, comm: Comm) -> None:
        """Combine the counts of all the ranks, and set each cell's ceiling.

        The ceiling is 0 unless a cell has more outliers than glitches could explain. It is then the
        height of one of the highest, but not of the top two, which may be glitches.
        """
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
        """Whether each cell has outliers on an eighth of its visits, and well above chance."""
        level, visits = self._cells % len(_LEVELS), self._visits
        most = _MOST_GLITCHES * np.sqrt(2) ** np.array(_LEVELS)  # a larger cell has longer visits
        rate = np.minimum(np.bincount(level, counts, len(_LEVELS)) / self._total_visits, most)
        chance = rate[level] * visits
        return counts >= np.maximum(3 + visits // 8, 2.5 + chance + 5 * np.sqrt(chance))

    def _places(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's index in `self._cells`, and whether it is really there."""
        place = np.searchsorted(self._cells, cells).clip(max=len(self._cells) - 1)
        return place, self._cells[place] == cells

    def explain(self, heights: Sequence[float], places: Sequence[np.ndarray]) -> bool:
        """Whether a source explains an event, given its height and its pixels for each kind.

        Those pixels must have been passed to `will_explain`.
        """
        for height, pixels, ceiling in zip(heights, places, self._ceiling, strict=True):
            place, known = self._places(_cells_of(pixels))
            enough = np.any(known & (self._visits[place] >= _FEWEST_VISITS), axis=1)
            finest = slice(1 + np.argmax([*enough[:-1], True]))
            if height > _SKY_MARGIN * np.max(ceiling[place[finest]] * known[finest]):
                return False
        return True


def _cells_of(pixels: np.ndarray) -> np.ndarray:
    """The cell that holds each pixel at each level: (level, pixel)."""
    levels = np.arange(len(_LEVELS))[:, None]
    return (pixels.astype(np.int64) >> np.array(_LEVELS)[:, None]) * len(_LEVELS) + levels

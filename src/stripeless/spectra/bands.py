"""Bands of multipoles."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stripeless._runtime.errors import StripelessError

MAX_BANDS = 1000
MAX_ELL = 16384
_GUARD_ELLS = 100  # at least this many multipoles are carried above the last reported band
_MOST_LOW_BANDS = 8
_COARSEST_UNPURIFIED = 23  # a window's resolution. From about 25 the coupling is singular


@dataclass(frozen=True)
class Bands:
    """The bands that are reported, and those below and above them that are only solved for.

    A window mixes power from outside the reported range into it, so every multipole from 2 to
    `lmax` must belong to some band. All of these together are the *carried* bands.

    Attributes:
        edges: The first multipole of each carried band, and then `lmax + 1`.
        reported: Which of the carried bands are reported.
        width: The width of a regular band.
    """

    edges: tuple[int, ...]
    reported: slice
    width: int

    @classmethod
    def regular(cls, start: int, stop: int, width: int) -> Bands:
        """Report as many whole bands of `width` as fit from `start` to `stop`."""
        if start < 0 or width < 1 or stop < start + width:
            raise StripelessError(
                f"bands {start}:{stop}:{width} hold no whole band: "
                "START must be 0 or more, WIDTH 1 or more, and STOP at least START + WIDTH"
            )
        if stop > MAX_ELL or stop // width > MAX_BANDS:
            raise StripelessError(
                f"bands {start}:{stop}:{width} exceed a limit: STOP may be at most {MAX_ELL}, "
                f"and at most {MAX_BANDS} times WIDTH"
            )
        edges = sorted({max(edge, 2) for edge in range(start, stop + 1, width)})
        if len(edges) < 2:
            raise StripelessError("polarisation has no multipoles below 2: raise the bands' STOP")
        below = [2, *range(edges[0] - width, 2 + width // 2, -width)[::-1]] if edges[0] > 2 else []
        reported = slice(len(below), len(below) + len(edges) - 1)
        return cls((*below, *edges), reported, width).carried_to(edges[-1] + _GUARD_ELLS - 1)

    def carried_to(self, lmax: int) -> Bands:
        """These bands, with unreported ones added until they include `lmax`.

        The added edges are those of a longer list of reported bands, so no bandpower depends on
        where the list stops.
        """
        edges = list(self.edges)
        while edges[-1] <= lmax:
            reportable = edges[-1] // self.width <= MAX_BANDS
            edges.append(edges[-1] + (self.width if reportable else max(self.width, _GUARD_ELLS)))
        return replace(self, edges=tuple(edges))

    def within(self, nside: int) -> Bands:
        """These bands, cut off at l = 3 nside - 1. Reported bands beyond that are refused."""
        stop, limit = int(self.ell_max[-1]), 3 * nside
        if stop > limit:
            raise StripelessError(
                f"the bands reach l = {stop - 1}, beyond the resolution of a map of nside {nside}, "
                f"which ends at l = {limit - 1} and is reliable to l = {2 * nside}"
            )
        return self.up_to(limit - 1)

    def finer_below(self, resolution: float, purify: bool = True) -> Bands:
        """These bands, with the lowest one subdivided if it is unreported and can be resolved.

        `resolution` is the window's `ell_resolution`. After this, the first reported band hardly
        depends on the `shape` that is assumed below it.
        """
        top = self.edges[1]
        if self.reported.start == 0 or top < 6 or resolution > 1.5 * top:
            return self
        cut = min(top // 2, 7)
        parts = int(np.clip((top - cut) / max(resolution, 1), 1, _MOST_LOW_BANDS))
        low = np.linspace(cut, top, parts, endpoint=False).astype(int).tolist()
        if not purify and resolution > _COARSEST_UNPURIFIED:
            low = low[1:]  # on so small a patch, E and B below `cut` look alike
        reported = slice(self.reported.start + len(low), self.reported.stop + len(low))
        return Bands((2, *low, *self.edges[1:]), reported, self.width)

    def up_to(self, lmax: int) -> Bands:
        """These bands, without the carried multipoles above `lmax`."""
        return replace(self, edges=tuple(sorted({min(edge, lmax + 1) for edge in self.edges})))

    @property
    def ell_min(self) -> np.ndarray:
        """The first multipole of each reported band."""
        return np.array(self.edges[:-1])[self.reported]

    @property
    def centres(self) -> np.ndarray:
        """The mean multipole of each reported band."""
        return (self.ell_min + self.ell_max - 1) / 2

    @property
    def ell_max(self) -> np.ndarray:
        """One more than the last multipole of each reported band."""
        return np.array(self.edges[1:])[self.reported]

    @property
    def lmax(self) -> int:
        """The last carried multipole."""
        return self.edges[-1] - 1

    @property
    def shape(self) -> np.ndarray:
        """The shape that C_l is assumed to have within each band, from l = 0.

        It is flat, but falls as 1 / (l (l + 1)) in the lowest band if that is not reported. If the
        reionisation bump there were taken as flat, half of the first EE band would be subtracted.
        """
        ell = np.maximum(np.arange(self.lmax + 1.0), 1)
        falling = (ell < self.edges[1]) & (self.reported.start > 0)
        return np.where(falling, 1 / (ell * (ell + 1)), 1.0)

    def containing(self, ell: float) -> int:
        """The index of the reported band that holds `ell`, or of the nearest one."""
        return min(int(np.searchsorted(self.ell_max, ell, side="right")), len(self.ell_max) - 1)

    def total(self, cl: np.ndarray) -> np.ndarray:
        """The sum over each carried band, along the last axis, which starts at l = 0."""
        return np.add.reduceat(cl[..., : self.lmax + 1], self.edges[:-1], axis=-1)

    def average(self, cl: np.ndarray) -> np.ndarray:
        """The mean of C_l over each carried band: the binning operator P of eq. 34."""
        return self.total(cl) / np.diff(self.edges)

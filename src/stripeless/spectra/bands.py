"""Bands of multipoles."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stripeless._runtime.errors import StripelessError

MAX_BANDS = 1000
MAX_ELL = 16384
_GUARD_ELLS = 100
_MOST_LOW_BANDS = 8


@dataclass(frozen=True)
class Bands:
    """The reported bands, and the bands on either side that are solved with them.

    The window mixes power from beyond the reported range into it, so every multipole from 2 to
    `lmax` belongs to some band. Those are the *carried* bands.
    """

    edges: tuple[int, ...]
    reported: slice
    width: int

    @classmethod
    def regular(cls, start: int, stop: int, width: int) -> Bands:
        """As many bands of `width` from `start` as end at or before `stop`."""
        if start < 0 or width < 1 or stop < start + width:
            raise StripelessError(
                f"bands {start}:{stop}:{width} hold no whole band: "
                "START must be 0 or more, WIDTH 1 or more, and STOP at least START + WIDTH"
            )
        if stop > MAX_ELL or stop // width > MAX_BANDS:
            raise StripelessError(
                f"bands {start}:{stop}:{width} pass a limit: STOP may be at most {MAX_ELL}, "
                f"and at most {MAX_BANDS} times WIDTH"
            )
        edges = sorted({max(edge, 2) for edge in range(start, stop + 1, width)})
        if len(edges) < 2:
            raise StripelessError("polarisation has no multipoles below 2: raise the bands' stop")
        below = [2, *range(edges[0] - width, 2 + width // 2, -width)[::-1]] if edges[0] > 2 else []
        reported = slice(len(below), len(below) + len(edges) - 1)
        return cls((*below, *edges), reported, width).carried_to(edges[-1] + _GUARD_ELLS - 1)

    def carried_to(self, lmax: int) -> Bands:
        """These bands, continued until they hold `lmax` as a longer list of them would be."""
        edges = list(self.edges)
        while edges[-1] <= lmax:
            reportable = edges[-1] // self.width <= MAX_BANDS
            edges.append(edges[-1] + (self.width if reportable else max(self.width, _GUARD_ELLS)))
        return replace(self, edges=tuple(edges))

    def within(self, nside: int) -> Bands:
        """These bands, without the carried multipoles that a map of `nside` cannot hold."""
        stop, limit = int(self.ell_max[-1]), 3 * nside
        if stop > limit:
            raise StripelessError(
                f"the bands reach l = {stop - 1}, beyond the resolution of a map of nside {nside}, "
                f"which ends at l = {limit - 1} and is reliable to l = {2 * nside}"
            )
        return self.up_to(limit - 1)

    def finer_below(self, resolution: float) -> Bands:
        """These bands, with the lowest cut up if it is not reported and a window can resolve it.

        The first reported band then hardly depends on the `shape` that is assumed below it.
        """
        top = self.edges[1]
        if self.reported.start == 0 or top < 6 or resolution > 1.5 * top:
            return self
        cut = min(top // 2, 7)
        parts = int(np.clip((top - cut) / max(resolution, 1), 1, _MOST_LOW_BANDS))
        low = np.linspace(cut, top, parts, endpoint=False).astype(int).tolist()
        reported = slice(self.reported.start + parts, self.reported.stop + parts)
        return Bands((2, *low, *self.edges[1:]), reported, self.width)

    def up_to(self, lmax: int) -> Bands:
        """These bands, with the guard cut off after `lmax`."""
        return replace(self, edges=tuple(sorted({min(edge, lmax + 1) for edge in self.edges})))

    @property
    def ell_min(self) -> np.ndarray:
        return np.array(self.edges[:-1])[self.reported]

    @property
    def ell_max(self) -> np.ndarray:
        """Exclusive."""
        return np.array(self.edges[1:])[self.reported]

    @property
    def lmax(self) -> int:
        """The last carried multipole."""
        return self.edges[-1] - 1

    @property
    def shape(self) -> np.ndarray:
        """The form that C_l is taken to have within each band, from l = 0.

        It is flat, but falls as 1 / l (l + 1) in the lowest band if that is not reported. Taken as
        flat, the reionisation bump there would have half of the first EE band subtracted.
        """
        ell = np.maximum(np.arange(self.lmax + 1.0), 1)
        falling = (ell < self.edges[1]) & (self.reported.start > 0)
        return np.where(falling, 1 / (ell * (ell + 1)), 1.0)

    def containing(self, ell: float) -> int:
        """The reported band that holds `ell`, or the nearest one."""
        return min(int(np.searchsorted(self.ell_max, ell, side="right")), len(self.ell_max) - 1)

    def total(self, cl: np.ndarray) -> np.ndarray:
        """The sum over each carried band, along the last axis, which starts at l = 0."""
        return np.add.reduceat(cl[..., : self.lmax + 1], self.edges[:-1], axis=-1)

    def average(self, cl: np.ndarray) -> np.ndarray:
        """The binning operator P, with equal weight for each multipole's C_l."""
        return self.total(cl) / np.diff(self.edges)

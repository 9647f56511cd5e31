"""What map-making needs to know of a scan. Files and simulations both end in these types."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from stripeless._runtime.parallel import ALONE, Comm
from stripeless.data.noise import Correlation, NoiseModel
from stripeless.data.pixel_grid import parent_pixels

Rows = np.ndarray | slice


class TOD(Protocol):
    """Time-ordered data in uK: a (detector, sample) array, or whatever makes rows on demand."""

    def __getitem__(self, rows: Rows, /) -> np.ndarray:
        """The streams of one horn. The caller leaves them unchanged; the next call may not."""
        ...


@runtime_checkable
class SpectralTOD(Protocol):
    """A `TOD` that is made from its spectra, which spares a periodic filter one of its FFTs."""

    def last_spectra(self, count: int) -> np.ndarray | None:
        """Of the `count` streams that this thread last asked for, as `RealFFT` holds them."""
        ...


@dataclass(frozen=True)
class Detectors:
    """A sample is `intensity I + efficiency (Q cos 2a + U sin 2a)`, with `a = psi + angle`."""

    name: tuple[str, ...]
    horn: np.ndarray  # row of the pointing arrays
    angle: np.ndarray  # radians, COSMO; a half-wave plate turns its sign
    intensity: np.ndarray
    efficiency: np.ndarray

    def __len__(self) -> int:
        return len(self.name)

    def select(self, rows: np.ndarray) -> Detectors:
        """Some detectors, with their horns renumbered from 0 in the same order."""
        horn = np.unique(self.horn[rows], return_inverse=True)[1]
        name = tuple(self.name[row] for row in rows)
        return Detectors(name, horn, self.angle[rows], self.intensity[rows], self.efficiency[rows])

    def response(self) -> np.ndarray:
        """Each detector's response to I, Q and U in its horn's frame: (detector, 3)."""
        polarised = self.efficiency * np.exp(2j * self.angle)
        return np.stack([self.intensity, polarised.real, polarised.imag], axis=1)


@dataclass(frozen=True)
class Pointing:
    """Pixels and weights, each of shape (horn, sample) and C-contiguous."""

    nside: int
    pixel: np.ndarray  # int32, NESTED; negative where the sample points nowhere
    cos2psi: np.ndarray  # float32, COSMO; psi includes twice the half-wave plate's angle
    sin2psi: np.ndarray

    @classmethod
    def empty(cls, nside: int, horns: int, samples: int) -> Pointing:
        """Arrays for a kernel to fill."""
        pixel, cos, sin = (
            np.empty((horns, samples), t) for t in (np.int32, np.float32, np.float32)
        )
        return cls(nside, pixel, cos, sin)


@dataclass(frozen=True)
class ScanLayout:
    """All of a scan but its TOD, for the horns that this rank holds (perhaps none)."""

    name: str
    sample_rate_hz: float
    detectors: Detectors
    pointing: Pointing
    noise: NoiseModel
    flags: np.ndarray | None = None  # bool (detector, sample); true: do not use the sample
    azimuth: np.ndarray | None = None  # (sample,) of the boresight, radians
    team: Comm = ALONE  # the ranks that share this scan's horns
    white_correlation: Correlation | None = None  # between the detectors of a horn
    low_passed: bool = False  # well below the Nyquist frequency; sigma is the level under that
    passband_hz: float = np.inf  # above this, processing has changed the noise
    hwp: np.ndarray | None = None  # (sample,) the half-wave plate's angle, radians
    # A horn's exact theta and phi, if they can be had. The simulator's point source needs them.
    angles: Callable[[int], tuple[np.ndarray, np.ndarray]] | None = None
    fine: Pointing | None = None  # at the nside of a simulated sky that is finer than the map

    @property
    def samples(self) -> int:
        return int(self.pointing.pixel.shape[1])

    def coarsened(self, nside: int) -> ScanLayout:
        """The scan for a map of `nside`, with its present pointing kept as `fine`."""
        fine = self.pointing
        if nside == fine.nside:
            return self
        pixel = parent_pixels(fine.pixel, fine.nside, nside)
        return replace(self, pointing=replace(fine, nside=nside, pixel=pixel), fine=fine)

    def horn_rows(self) -> list[np.ndarray]:
        """The detectors of each horn."""
        order = np.argsort(self.detectors.horn, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.detectors.horn[order])) + 1)[
            : len(self.pointing.pixel)
        ]

    def all_flags(self) -> np.ndarray:
        """`flags`, or a read-only stand-in with none set."""
        shape = len(self.detectors), self.samples
        return np.broadcast_to(_no_flags(self.samples), shape) if self.flags is None else self.flags

    def bad(self, row: int | np.integer) -> np.ndarray:
        """One detector's flags. The caller leaves them unchanged."""
        return _no_flags(self.samples) if self.flags is None else self.flags[row]

    def flagged(self, bad: np.ndarray) -> ScanLayout:
        """The scan with more flags: `bad` broadcasts to (detector, sample)."""
        if not bad.any():
            return self
        flags = np.broadcast_to(bad, (len(self.detectors), self.samples))
        return replace(self, flags=flags.copy() if self.flags is None else flags | self.flags)

    def outside(self, mask: Callable[[np.ndarray], np.ndarray] | None) -> ScanLayout:
        """The scan with the samples in a mask flagged."""
        return self if mask is None else self.flagged(self.inside(mask))

    def inside(self, mask: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Whether each sample's pixel is one for which `mask` is true: (detector, sample)."""
        pixel = self.pointing.pixel
        by_horn = np.array([mask(np.maximum(row, 0)) for row in pixel], bool).reshape(pixel.shape)
        return by_horn[self.detectors.horn]


@functools.lru_cache(2)
def _no_flags(samples: int) -> np.ndarray:
    return np.zeros(samples, bool)

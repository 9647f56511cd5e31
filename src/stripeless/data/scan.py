"""A scan's detectors, pointing and TOD. Files and simulations are both turned into these types."""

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
    """Time-ordered data in uK: a (detector, sample) array, or an object that makes its rows."""

    def __getitem__(self, rows: Rows, /) -> np.ndarray:
        """The time streams of one horn's detectors.

        The caller must not change them, and the next call may overwrite them.
        """
        ...


@runtime_checkable
class SpectralTOD(Protocol):
    """A `TOD` that is simulated in Fourier space, so a periodic filter can skip its forward FFT."""

    def last_spectra(self, count: int) -> np.ndarray | None:
        """The Fourier transforms of the `count` time streams that this thread last asked for.

        They are in the layout of `RealFFT`. The result is None if they are not available.
        """
        ...


@dataclass(frozen=True)
class Detectors:
    """A scan's detectors. Each array is (detector,).

    A detector measures `intensity I + efficiency (Q cos 2a + U sin 2a)`, where `a = psi + angle`.
    Detectors that share one pointing belong to the same horn.
    """

    name: tuple[str, ...]
    horn: np.ndarray  # its horn, which is a row of the `Pointing` arrays
    angle: np.ndarray  # radians, COSMO convention; its sign is reversed behind an HWP
    intensity: np.ndarray
    efficiency: np.ndarray

    def __len__(self) -> int:
        return len(self.name)

    def select(self, rows: np.ndarray) -> Detectors:
        """The detectors in `rows`, with their horns renumbered from 0 in the same order."""
        horn = np.unique(self.horn[rows], return_inverse=True)[1]
        name = tuple(self.name[row] for row in rows)
        return Detectors(name, horn, self.angle[rows], self.intensity[rows], self.efficiency[rows])

    def response(self) -> np.ndarray:
        """Each detector's response to I, Q and U in its horn's frame: (detector, 3).

        With the rotation of eq. 5, it gives the detector's entries in `P` (eq. 4).
        """
        polarised = self.efficiency * np.exp(2j * self.angle)
        return np.stack([self.intensity, polarised.real, polarised.imag], axis=1)


@dataclass(frozen=True)
class Pointing:
    """The pixel and polarisation weights of each sample. Arrays are C-contiguous (horn, sample)."""

    nside: int
    pixel: np.ndarray  # int32, NESTED; negative where the sample points nowhere
    cos2psi: np.ndarray  # float32, COSMO convention; psi includes twice the HWP angle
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
    """Everything about a scan except its TOD, for the horns that this rank holds (perhaps none)."""

    name: str
    sample_rate_hz: float
    detectors: Detectors
    pointing: Pointing
    noise: NoiseModel
    flags: np.ndarray | None = None  # bool (detector, sample); true: do not use the sample
    azimuth: np.ndarray | None = None  # (sample,) of the boresight, radians
    team: Comm = ALONE  # the MPI ranks that share this scan's horns
    white_correlation: Correlation | None = None  # of the white noise, within each horn
    # Whether the TOD was low-pass filtered well below the Nyquist frequency. If so, sigma is the
    # white-noise level below the cut-off.
    low_passed: bool = False
    passband_hz: float = np.inf  # above this, processing has changed the noise
    hwp: np.ndarray | None = None  # (sample,) the HWP angle, radians
    # Gives a horn's exact theta and phi, if known. The simulated point source needs them.
    angles: Callable[[int], tuple[np.ndarray, np.ndarray]] | None = None
    fine: Pointing | None = None  # the pointing at the nside of a simulated sky finer than the map

    @property
    def samples(self) -> int:
        return int(self.pointing.pixel.shape[1])

    def coarsened(self, nside: int) -> ScanLayout:
        """The same scan at the coarser `nside`, with its present pointing kept as `fine`."""
        fine = self.pointing
        if nside == fine.nside:
            return self
        pixel = parent_pixels(fine.pixel, fine.nside, nside)
        return replace(self, pointing=replace(fine, nside=nside, pixel=pixel), fine=fine)

    def horn_rows(self) -> list[np.ndarray]:
        """For each horn, the rows of its detectors."""
        order = np.argsort(self.detectors.horn, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.detectors.horn[order])) + 1)[
            : len(self.pointing.pixel)
        ]

    def all_flags(self) -> np.ndarray:
        """`flags`, or a read-only array of False if the scan has none."""
        shape = len(self.detectors), self.samples
        return np.broadcast_to(_no_flags(self.samples), shape) if self.flags is None else self.flags

    def bad(self, row: int | np.integer) -> np.ndarray:
        """One detector's flags, (sample,). The caller must not change them."""
        return _no_flags(self.samples) if self.flags is None else self.flags[row]

    def flagged(self, bad: np.ndarray) -> ScanLayout:
        """The same scan with `bad` added to its flags. `bad` broadcasts to (detector, sample)."""
        if not bad.any():
            return self
        flags = np.broadcast_to(bad, (len(self.detectors), self.samples))
        return replace(self, flags=flags.copy() if self.flags is None else flags | self.flags)

    def outside(self, mask: Callable[[np.ndarray], np.ndarray] | None) -> ScanLayout:
        """The same scan with the samples inside `mask` flagged, so that those outside remain."""
        return self if mask is None else self.flagged(self.inside(mask))

    def inside(self, mask: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Whether each sample's pixel is one for which `mask` is true: (detector, sample)."""
        pixel = self.pointing.pixel
        by_horn = np.array([mask(np.maximum(row, 0)) for row in pixel], bool).reshape(pixel.shape)
        return by_horn[self.detectors.horn]


@functools.lru_cache(2)
def _no_flags(samples: int) -> np.ndarray:
    return np.zeros(samples, bool)

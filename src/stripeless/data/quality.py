"""What the data check and the remedies found in the scans that went into a map."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stripeless.data.noise import NoiseModel


class Cut(NamedTuple):
    """The samples `start:stop` of one detector, which were flagged and left out of the map."""

    scan: str
    detector: str
    cause: str  # dead, stuck, glitch or jump
    start: int
    stop: int
    jump_uK: float = 0.0  # the height of a jump, which is subtracted from all later samples


class ScanSpectra(NamedTuple):
    """A scan's noise PSDs in uK², with the sky removed. Both are (detector, bin)."""

    scan: str
    detectors: tuple[str, ...]
    f_hz: np.ndarray
    measured: np.ndarray
    model: np.ndarray


class UsedNoise(NamedTuple):
    """The noise model by which a scan was weighted."""

    scan: str
    sample_rate_hz: float
    detectors: tuple[str, ...]
    model: NoiseModel


@dataclass(frozen=True)
class Quality:
    """The record of data quality that goes with one map."""

    cuts: list[Cut] = field(default_factory=list)
    spectra: list[ScanSpectra] | None = None  # only if they were asked for
    noise: list[UsedNoise] = field(default_factory=list)  # of this rank's scans
    on_source: np.ndarray | None = None  # whether each map pixel is in the source mask, if any

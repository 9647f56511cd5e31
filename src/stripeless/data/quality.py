"""What the data check and the remedies learned of the scans behind a map."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stripeless.data.noise import NoiseModel


class Cut(NamedTuple):
    """Samples of one detector that were flagged for the map."""

    scan: str
    detector: str
    cause: str  # dead, stuck, glitch or jump
    start: int
    stop: int
    jump_uK: float = 0.0  # taken off all later samples


class ScanSpectra(NamedTuple):
    """Noise power in uK², with the sky removed. `measured` and `model` are (detector, bin)."""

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
    cuts: list[Cut] = field(default_factory=list)
    spectra: list[ScanSpectra] | None = None  # only if they were asked for
    noise: list[UsedNoise] = field(default_factory=list)  # of this rank's scans
    on_source: np.ndarray | None = None  # for each of the map's pixels, if there was a mask

"""Constant-elevation scans (CES): how the telescope moves while the sky turns."""

from dataclasses import dataclass

import numpy as np

from stripeless.config.experiment import ScanStrategy

SIDEREAL_RATE = 2 * np.pi / 86164.0905  # radians a second


@dataclass(frozen=True)
class ConstantElevationScan:
    """One CES of a scan strategy, at the elevation that the patch has at mid-scan."""

    name: str
    strategy: ScanStrategy
    hour_angle: float  # of the patch at mid-scan, radians
    boresight_angle: float  # radians, from up towards greater azimuth

    @property
    def samples(self) -> int:
        return self.strategy.samples

    @property
    def sample_rate_hz(self) -> float:
        return self.strategy.sample_rate_hz

    @property
    def frequency_hz(self) -> float:
        return self.strategy.frequency_hz

    @property
    def latitude(self) -> float:
        return float(np.radians(self.strategy.latitude_deg))

    @property
    def elevation(self) -> float:
        return self.strategy.elevation(self.hour_angle)

    def seconds(self, sample: np.ndarray) -> np.ndarray:
        """The time of each sample, in seconds from mid-scan."""
        return (sample - (self.samples - 1) / 2) / self.sample_rate_hz

    def sidereal_time(self, sample: np.ndarray) -> np.ndarray:
        """The right ascension of the zenith, in radians."""
        middle = np.radians(self.strategy.ra_deg) + self.hour_angle
        return middle + SIDEREAL_RATE * self.seconds(sample)

    def azimuth(self, sample: np.ndarray | None = None) -> np.ndarray:
        """The boresight's azimuth in radians, from north through east, without jumps of 2 pi."""
        from stripeless.simulate.patch_track import patch_azimuth

        sample = np.arange(self.samples) if sample is None else sample
        strategy = self.strategy
        site = self.latitude, np.radians(strategy.dec_deg)
        drift = SIDEREAL_RATE * self.seconds(sample) if strategy.follow_patch else np.zeros(1)
        phase = sample * (self.frequency_hz / self.sample_rate_hz) + 0.25
        triangle = 1 - 4 * np.abs(phase - np.floor(phase) - 0.5)
        reach = np.radians(strategy.amplitude_deg) / np.cos(self.elevation)
        return patch_azimuth(*site, self.hour_angle, drift) + reach * triangle

    def flags(self) -> None:
        """None: the turnarounds are instantaneous, so no sample is flagged."""

    def to_icrs(self, frame: np.ndarray) -> np.ndarray:
        """`frame` unchanged: the scan has no date, so its equator is taken to be that of ICRS."""
        return frame


def plan_scans(strategy: ScanStrategy) -> list[ConstantElevationScan]:
    """One scan for each hour angle, taking the boresight angles in turn."""
    turns = np.resize(np.radians(strategy.boresight_deg), len(strategy.hour_angles_h))
    return [
        ConstantElevationScan(f"scan{index:03d}", strategy, hours * np.pi / 12, float(turns[index]))
        for index, hours in enumerate(strategy.hour_angles_h)
    ]

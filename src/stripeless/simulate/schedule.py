"""The scans of a schedule: sweeps at a steady speed, joined by turns at a steady acceleration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless.config.experiment import MOST_SAMPLES, ScanStrategy
from stripeless.data.schedule import ScheduleEntry
from stripeless.simulate.scan import SIDEREAL_RATE, ConstantElevationScan

_UNIX_EPOCH_JD = 2440587.5
_COARSE_NSIDE = 64
_OUTLINE_STEP = math.radians(0.7)  # under the side of a coarse pixel


@dataclass(frozen=True)
class ScheduledScan:
    """One CES of a schedule. It starts at its lowest azimuth, at full speed."""

    name: str
    strategy: ScanStrategy
    entry: ScheduleEntry

    @property
    def samples(self) -> int:
        return int(self.entry.duration_s * self.sample_rate_hz + 1e-6)

    @property
    def sample_rate_hz(self) -> float:
        return self.strategy.sample_rate_hz

    @property
    def frequency_hz(self) -> float:
        """The scan frequency: full cycles in a second, turnarounds included. A stare has 0."""
        return 1 / (2 * (self.sweep_s + self.turnaround_s)) if self.entry.throw else 0.0

    @property
    def latitude(self) -> float:
        return self.entry.latitude

    @property
    def elevation(self) -> float:
        return self.entry.elevation

    @property
    def boresight_angle(self) -> float:
        return self.entry.boresight_angle

    @property
    def sweep_s(self) -> float:
        return self.entry.throw / self._mount_speed

    @property
    def turnaround_s(self) -> float:
        acceleration = math.radians(self.strategy.acceleration_deg_s2)
        return 2 * self._mount_speed / acceleration if self.entry.throw else 0.0

    def sidereal_time(self, sample: np.ndarray) -> np.ndarray:
        """The right ascension of the zenith in the equator of the date, in radians."""
        return self._earth[0] + SIDEREAL_RATE / self.sample_rate_hz * sample

    def azimuth(self, sample: np.ndarray | None = None) -> np.ndarray:
        """The boresight's azimuth in radians, from north through east, without jumps of 2 pi."""
        sample = np.arange(self.samples) if sample is None else sample
        if not self.entry.throw:
            return np.full(len(sample), self.entry.azimuth)
        leg, seconds = self._legs(sample)
        braking_s = np.maximum(seconds - self.sweep_s, 0)
        travelled = self._mount_speed * (seconds - braking_s**2 / self.turnaround_s)
        return self.entry.azimuth + np.where(leg & 1, self.entry.throw - travelled, travelled)

    def flags(self) -> np.ndarray | None:
        """Whether each sample is in a turnaround, or None if turnarounds are not flagged."""
        if not (self.strategy.flag_turnarounds and self.entry.throw):
            return None
        return self._legs(np.arange(self.samples))[1] >= self.sweep_s

    def to_icrs(self, frame: np.ndarray) -> np.ndarray:
        """Rotate the telescope's axes, (3, xyz, sample), from the equator of the date to ICRS."""
        _, precession, velocity = self._earth
        frame = precession @ frame
        # Apply the boresight's aberration to the whole frame, as a small rotation.
        tilt = (velocity @ frame[:2])[:, None]
        shift = tilt[0] * frame[0] + tilt[1] * frame[1]
        frame[:2] += tilt * frame[2]
        frame[2] -= shift
        return frame

    def outline(self) -> np.ndarray:
        """ICRS vectors, (point, xyz). The boresight is always within `_OUTLINE_STEP` of one."""
        import erfa

        entry, overshoot = self.entry, self._mount_speed * self.turnaround_s / 4
        width = min(entry.throw + 2 * overshoot, 2 * np.pi)
        across = np.linspace(0, width, 2 + int(width * math.cos(entry.elevation) / _OUTLINE_STEP))
        steps = 2 + int(SIDEREAL_RATE * entry.duration_s / _OUTLINE_STEP)
        time = self.sidereal_time(np.linspace(0, self.samples, steps))
        azimuth = entry.azimuth - overshoot + across
        hour_angle, dec = erfa.ae2hd(azimuth, entry.elevation, entry.latitude)
        return erfa.s2c(time[:, None] - hour_angle, dec).reshape(-1, 3) @ self._earth[1].T

    @property
    def _mount_speed(self) -> float:
        """The speed in azimuth, in radians a second."""
        return math.radians(self.strategy.sweep_speed_deg_s) / math.cos(self.elevation)

    def _legs(self, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's leg (a sweep and the turnaround after it), and the seconds into it."""
        seconds, leg_s = sample / self.sample_rate_hz, self.sweep_s + self.turnaround_s
        leg = (seconds / leg_s).astype(np.int64)
        return leg, seconds - leg * leg_s

    @cached_property
    def _earth(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The site's rotation angle at the start, the precession-nutation matrix, and Earth's v/c.

        The last two are taken at mid-scan, and change by under 0.2 arcsec in 12 hours. UT1 is taken
        to equal UTC.
        """
        import erfa

        start = self.entry.start_s / 86400
        middle = _UNIX_EPOCH_JD, start + self.entry.duration_s / 2 / 86400
        angle = erfa.era00(_UNIX_EPOCH_JD, start) + self.entry.longitude
        return angle, erfa.c2i06a(*middle).T.copy(), erfa.epv00(*middle)[1]["v"] / erfa.DC


SimulatedScan = ConstantElevationScan | ScheduledScan


def plan_schedule(strategy: ScanStrategy, entries: Sequence[ScheduleEntry]) -> list[ScheduledScan]:
    """A scan for each entry that lasts two samples or more, named by its place in the schedule."""
    every = [ScheduledScan(f"scan{n:03d}", strategy, entry) for n, entry in enumerate(entries)]
    scans = [scan for scan in every if scan.samples >= 2]
    if not scans:
        raise StripelessError(
            f"{entries[0].where}: every scan of the schedule has fewer than 2 samples: "
            "raise scan.sample_rate_hz, or lengthen the scans"
        )
    if short := [scan.entry.where for scan in every if scan.samples < 2]:
        log.warning(
            "%s: a scan of under 2 samples is left out (%d in all): lengthen it, or remove it "
            "from the schedule",
            short[0],
            len(short),
        )
    for scan in scans:
        if scan.samples > MOST_SAMPLES:
            raise StripelessError(
                f"{scan.entry.where}: the scan has {scan.samples:,} samples, and the limit is "
                f"{MOST_SAMPLES:,}: lower scan.sample_rate_hz, or split the scan"
            )
        if scan.frequency_hz > scan.sample_rate_hz / 4:
            raise StripelessError(
                f"{scan.entry.where}: the sweep makes {scan.frequency_hz:.3g} cycles a second, "
                "more than a quarter of scan.sample_rate_hz: raise that, or lower scan.speed_deg_s"
            )
    turning = sum(2 * scan.frequency_hz * scan.turnaround_s * scan.samples for scan in scans)
    if strategy.flag_turnarounds and (lost := turning / sum(s.samples for s in scans)) > 0.5:
        log.warning(
            "turnarounds take %.0f%% of the schedule, and are flagged: raise "
            "scan.acceleration_deg_s2 or lower scan.speed_deg_s",
            100 * lost,
        )
    return scans


def covered(scans: Sequence[ScheduledScan], reach: float, nside: int) -> np.ndarray:
    """The sorted NESTED pixels that hold every point within `reach` radians of the boresight."""
    import ducc0

    coarse = min(nside, _COARSE_NSIDE)
    margin = _OUTLINE_STEP + 2 * ducc0.healpix.Healpix_Base(coarse, "NEST").max_pixrad()
    children = (nside // coarse) ** 2
    parents = np.flatnonzero(_near_the_boresight(scans, reach + margin, coarse))
    return (parents[:, None] * children + np.arange(children)).ravel()


def sky_fraction(scans: Sequence[ScheduledScan], reach: float) -> float:
    """Roughly how much of the sky is within `reach` radians of the boresight at some time."""
    some = scans[:: math.ceil(len(scans) / 500)]
    return float(_near_the_boresight(some, reach, _COARSE_NSIDE).mean())


def _near_the_boresight(scans: Sequence[ScheduledScan], radius: float, nside: int) -> np.ndarray:
    """For each pixel, whether it is within `radius` of a pixel that a scan's outline crosses."""
    import ducc0

    base = ducc0.healpix.Healpix_Base(nside, "NEST")
    crossed = np.zeros(base.npix(), bool)
    for scan in scans:
        crossed[base.vec2pix(scan.outline())] = True
    edges = np.zeros(base.npix() + 1, int)
    for centre in base.pix2ang(np.flatnonzero(crossed)):
        starts, stops = base.query_disc(centre, min(radius, np.pi)).T
        edges[starts] += 1
        edges[stops] -= 1
    return crossed | (np.cumsum(edges)[:-1] > 0)

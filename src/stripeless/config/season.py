"""The season: many scans of one patch, for the scalings (section 4.1) and partitioning (4.2)."""

import math
from typing import Annotated

from pydantic import Field, ValidationError

from stripeless.config.base import Nside, Section
from stripeless.config.experiment import Knee, Level, NoiseCase, ScanStrategy, Slope

_NEAREST_TRANSIT_H = 1.5
_HOUR_ANGLE_SPREAD_H = 1.5
_GOLDEN_STEP = (math.sqrt(5) - 1) / 2  # any number of its multiples, mod 1, are spread evenly

Sizes = list[Annotated[int, Field(ge=1)]]


class Season(Section):
    """A season like QUIET's first. Its real pointing is not public, so the schedule is ours."""

    scans: int = Field(default=202, ge=2, le=10_000)
    """The number of scans. There are two a day, as the patch rises and as it sets, and each sweeps
    about a fixed azimuth."""
    duration_s: float = Field(default=12558.0, gt=0, le=43_200)
    """The length of each scan, in seconds. The paper's 202 scans last 704.6 hours in all."""
    sample_rate_hz: float = Field(default=50.0, gt=0, le=10_000)
    """Samples per second, for each detector."""
    amplitude_deg: float = Field(default=7.5, gt=0, le=90)
    """How far the telescope sweeps to each side in azimuth, in degrees on the sky."""
    frequency_hz: float = Field(default=0.0507, gt=0)
    """The scan frequency: full cycles of the sweep, there and back, per second."""
    boresight_step_deg: float = Field(default=45.0, ge=-360, le=360)
    """The rotation of the focal plane about the boresight from one day to the next, in degrees."""
    horns: int = Field(default=17, ge=1, le=1000)
    """The number of horns, on a hexagonal grid. Each has four diodes."""
    spacing_deg: float = Field(default=1.75, gt=0, le=10)
    """The distance between neighbouring horns, in degrees on the sky."""
    neq_uK_sqrt_s: Level = 248.0
    """The white-noise level of each diode, in µK √s."""
    f_knee_hz: Knee = 0.2
    """The knee frequency in Hz. The 1/f noise is not correlated between diodes."""
    alpha: Slope = 1.0
    """The slope of the 1/f noise."""
    baseline_s: float = Field(default=2.0, gt=0)
    """The destriper's baseline length, in seconds."""
    nside: Nside = Field(default=512, ge=8, le=8192)
    """The HEALPix resolution of the maps: a power of two."""
    field_radius_deg: float = Field(default=10.0, gt=0, le=90)
    """Residuals are measured within this many degrees of the patch's centre."""
    set_sizes: Sizes = Field(default=[20, 67])
    """The season is destriped whole, and then again in sets of about each of these numbers of
    scans, whose maps are co-added."""
    subset_scans: int = Field(default=40, ge=2)
    """The number of scans in a subset from the start of the season. It is used to study small sets,
    and the central horn alone."""
    subset_sizes: Sizes = Field(default=[1, 2, 4, 8])
    """The same as `set_sizes`, for the subset."""

    @property
    def noise(self) -> NoiseCase:
        return NoiseCase(
            neq_uK_sqrt_s=self.neq_uK_sqrt_s, f_knee_hz=self.f_knee_hz, alpha=self.alpha
        )

    def schedule(self, where: ScanStrategy, scans: int) -> ScanStrategy:
        """The strategy of the season's first `scans` scans, with the site and patch of `where`."""
        days = [scan // 2 for scan in range(scans)]
        nearest = max(_NEAREST_TRANSIT_H, self.duration_s / 7200)  # a day's scans must not overlap
        hours = [nearest + _HOUR_ANGLE_SPREAD_H * (day * _GOLDEN_STEP % 1) for day in days]
        try:
            return ScanStrategy(
                **where.model_dump(include={"latitude_deg", "ra_deg", "dec_deg"}),
                **self.model_dump(
                    include={"duration_s", "sample_rate_hz", "amplitude_deg", "frequency_hz"}
                ),
                hour_angles_h=[h if scan % 2 else -h for scan, h in enumerate(hours)],
                boresight_deg=[day * self.boresight_step_deg % 360 for day in days],
                follow_patch=False,
            )
        except ValidationError as error:
            cause = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise ValueError(f"season: {cause}. `season: null` leaves it out") from None

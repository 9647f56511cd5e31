"""The season: many scans of one patch, for the studies of cost and of partitioning."""

import math
from typing import Annotated

from pydantic import Field, ValidationError

from stripeless.config.base import Nside, Section
from stripeless.config.experiment import Knee, Level, NoiseCase, ScanStrategy, Slope

_NEAREST_TRANSIT_H = 1.5
_HOUR_ANGLE_SPREAD_H = 1.5
_GOLDEN_STEP = (math.sqrt(5) - 1) / 2  # its multiples fill a range evenly, however few are taken

Sizes = list[Annotated[int, Field(ge=1)]]


class Season(Section):
    """A season like QUIET's first. Its real pointing is not public, so the schedule is ours."""

    scans: int = Field(default=202, ge=2, le=10_000)
    """Two a day: one as the patch rises and one as it sets, each about a fixed azimuth."""
    duration_s: float = Field(default=12558.0, gt=0, le=43_200)
    """Length of each scan. The paper's 202 scans last 704.6 hours."""
    sample_rate_hz: float = Field(default=50.0, gt=0, le=10_000)
    """Samples a second."""
    amplitude_deg: float = Field(default=7.5, gt=0, le=90)
    """Half the width of the sweep, on the sky."""
    frequency_hz: float = Field(default=0.0507, gt=0)
    """Full cycles of the sweep in a second."""
    boresight_step_deg: float = Field(default=45.0, ge=-360, le=360)
    """How far the focal plane turns about the boresight from one day to the next."""
    horns: int = Field(default=17, ge=1, le=1000)
    """Horns on a hexagonal grid, each with four diodes."""
    spacing_deg: float = Field(default=1.75, gt=0, le=10)
    """Distance between neighbouring horns."""
    neq_uK_sqrt_s: Level = 248.0
    """White level of each diode."""
    f_knee_hz: Knee = 0.2
    """Knee of the 1/f noise, which no two diodes share."""
    alpha: Slope = 1.0
    """Slope of the 1/f noise."""
    baseline_s: float = Field(default=2.0, gt=0)
    """Length of a destriping offset."""
    nside: Nside = Field(default=512, ge=8, le=8192)
    """HEALPix resolution: a power of two."""
    field_radius_deg: float = Field(default=10.0, gt=0, le=90)
    """Residuals are measured within this distance of the patch's centre."""
    set_sizes: Sizes = Field(default=[20, 67])
    """The season is solved whole, and then in sets of about these numbers of scans."""
    subset_scans: int = Field(default=40, ge=2)
    """The first scans of the season, on which small sets and the central horn are studied."""
    subset_sizes: Sizes = Field(default=[1, 2, 4, 8])
    """The subset is solved whole, and then in sets of about these numbers of scans."""

    @property
    def noise(self) -> NoiseCase:
        return NoiseCase(
            neq_uK_sqrt_s=self.neq_uK_sqrt_s, f_knee_hz=self.f_knee_hz, alpha=self.alpha
        )

    def schedule(self, where: ScanStrategy, scans: int) -> ScanStrategy:
        """The first `scans` scans, from the site and of the patch that `where` gives."""
        days = [scan // 2 for scan in range(scans)]
        nearest = max(_NEAREST_TRANSIT_H, self.duration_s / 7200)  # a day's two must not overlap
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

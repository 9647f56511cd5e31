"""The three studies of the method. Each takes the noise and the baseline of the example case."""

from typing import Annotated

from pydantic import Field

from stripeless.config.base import Nside, Section

Seconds = Annotated[float, Field(gt=0)]


class TodPower(Section):
    """Figure 3: the power of one realisation's time streams, before and after destriping."""

    tolerance: float = Field(default=0.1, gt=0)
    """How far the two parts' summed power may be from the whole's in any band, as a fraction."""
    corrected_tolerance: float = Field(default=0.02, gt=0)
    """The same, once the predicted correlation between the parts is added."""


class CovarianceStudy(Section):
    """The pixel covariances of a reduced experiment, and their test by Monte Carlo."""

    nside: Nside = Field(default=64, ge=1, le=8192)
    """The resolution of the covariance."""
    horns: int = Field(default=3, ge=1)
    """At most this many horns: the first of the focal plane."""
    duration_s: Seconds = 1200.0
    """Scans are cut to this length."""
    sample_rate_hz: float = Field(default=10.0, gt=0)
    """The sample rate is lowered to this, but not below four samples a sweep cycle."""
    baselines_s: list[Seconds] = Field(default=[0.3, 4.0, 16.0, 60.0], max_length=20)
    """Baselines to test besides the case's own."""
    realisations: int = Field(default=400, ge=2, le=100_000)
    """Noise maps in the test."""


class PriorGain(Section):
    """What the cross-detector prior gains over the per-detector one, in a reduced experiment."""

    rho: list[Annotated[float, Field(ge=0, le=1)]] = Field(
        default=[0.02, 0.07, 0.2, 0.5, 0.9], min_length=1, max_length=20
    )
    """Correlations to try in place of the case's."""
    alpha: list[Annotated[float, Field(gt=0, le=4)]] = Field(
        default=[1.0, 2.0], min_length=1, max_length=4
    )
    """Slopes to try in place of the case's."""
    large_scale_nside: Nside = Field(default=16, ge=1, le=8192)
    """Large scales are wider than these pixels. Middle scales go down to a quarter of that."""
    horns: int = Field(default=19, ge=1)
    """At most this many horns: the first of the focal plane."""
    duration_s: Seconds = 1500.0
    """Scans are cut to this length."""
    sample_rate_hz: float = Field(default=5.0, gt=0)
    """The sample rate is lowered to this, but not below four samples a sweep cycle."""
    realisations: int = Field(default=16, ge=2, le=100_000)
    """Noise maps for each prior, slope and correlation."""


class Studies(Section):
    """Set one to `null` to leave it out."""

    tod_power: TodPower | None = TodPower()
    """The split of the destriped noise in the time domain."""
    covariance: CovarianceStudy | None = CovarianceStudy()
    """The pixel covariances."""
    prior_gain: PriorGain | None = PriorGain()
    """The gain from the cross-detector prior."""

"""The three studies of the method. Each takes the noise and the baseline of the example case."""

from typing import Annotated

from pydantic import Field

from stripeless.config.base import Nside, Section

Seconds = Annotated[float, Field(gt=0)]


class TodPower(Section):
    """The paper's figure 3: the PSD of one realisation's TOD, before and after destriping."""

    tolerance: float = Field(default=0.1, gt=0)
    """The destriped noise has two parts: unmodelled noise and destriping error. This is the
    fraction by which the sum of their PSDs may differ from the whole PSD in any band, beyond its
    statistical error. A failure is reported, and does not stop the run."""
    corrected_tolerance: float = Field(default=0.02, gt=0)
    """The same limit, after adding the predicted cross power of the two parts."""


class CovarianceStudy(Section):
    """The pixel covariances of a reduced experiment, and their test by Monte Carlo."""

    nside: Nside = Field(default=64, ge=1, le=8192)
    """The HEALPix resolution of the covariance."""
    horns: int = Field(default=3, ge=1)
    """Use only the first horns of the focal plane, up to this number."""
    duration_s: Seconds = 1200.0
    """Shorten each scan to this many seconds."""
    sample_rate_hz: float = Field(default=10.0, gt=0)
    """Lower the sample rate to this many Hz, but not below four samples in each cycle of the
    sweep."""
    baselines_s: list[Seconds] = Field(default=[0.3, 4.0, 16.0, 60.0], max_length=20)
    """Baseline lengths to test in addition to the example case's, in seconds."""
    realisations: int = Field(default=400, ge=2, le=100_000)
    """The number of simulated noise maps whose χ² tests each covariance."""


class PriorGain(Section):
    """How much less noise the correlated prior leaves than the independent one."""

    rho: list[Annotated[float, Field(ge=0, le=1)]] = Field(
        default=[0.02, 0.07, 0.2, 0.5, 0.9], min_length=1, max_length=20
    )
    """The correlation coefficients of the 1/f noise to try, instead of the example case's."""
    alpha: list[Annotated[float, Field(gt=0, le=4)]] = Field(
        default=[1.0, 2.0], min_length=1, max_length=4
    )
    """The slopes of the 1/f noise to try, instead of the example case's."""
    large_scale_nside: Nside = Field(default=16, ge=1, le=8192)
    """The large-scale noise power is measured between pixels of this nside. The middle scales run
    from there to pixels a quarter as wide."""
    horns: int = Field(default=19, ge=1)
    """Use only the first horns of the focal plane, up to this number."""
    duration_s: Seconds = 1500.0
    """Shorten each scan to this many seconds."""
    sample_rate_hz: float = Field(default=5.0, gt=0)
    """Lower the sample rate to this many Hz, but not below four samples in each cycle of the
    sweep."""
    realisations: int = Field(default=16, ge=2, le=100_000)
    """The number of noise maps for each prior, slope and correlation."""


class Studies(Section):
    """The studies of the method. Set one to `null` to leave it out."""

    tod_power: TodPower | None = TodPower()
    """The PSD of the TOD before and after destriping (the paper's figure 3). `null` leaves it
    out."""
    covariance: CovarianceStudy | None = CovarianceStudy()
    """The pixel covariance of each method, tested against simulations of a reduced experiment.
    `null` leaves it out."""
    prior_gain: PriorGain | None = PriorGain()
    """How much less noise the `correlated` prior leaves than the `independent` one, in a reduced
    experiment. `null` leaves it out."""

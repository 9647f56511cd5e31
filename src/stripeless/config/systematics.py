"""Ground pick-up, atmosphere, extra solvers and the studies of them. All are off by default."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from stripeless.config.base import Name, Prior, Section
from stripeless.mapmaking.templates import check_templates, parse_template


def _known_template(text: str) -> str:
    parse_template(text)
    return text.strip().lower()


TemplateName = Annotated[str, AfterValidator(_known_template)]


class Ground(Section):
    """Ground pick-up that is fixed in azimuth during a scan."""

    rms_uK: float = Field(gt=0, le=1e9)
    """The rms of the pick-up in each detector, in µK. Half of the power is the detector's own, and
    half is a polarised pattern that all detectors see."""
    scale_deg: float = Field(5.0, ge=0.1, le=90)
    """The correlation length of the pick-up in azimuth, in degrees: the width of its Gaussian
    correlation function."""


class Atmosphere(Section):
    """A common mode: 1/f noise that several detectors share, and that the noise model omits."""

    f_knee_hz: float = Field(gt=0, le=1000)
    """The frequency at which the common mode's PSD equals the detectors' mean white-noise level, in
    Hz."""
    alpha: float = Field(2.67, gt=0, le=4)
    """The slope of its PSD, which goes as `(f_knee / f)^alpha`."""
    shared_by: Literal["plane", "horn"] = "plane"
    """Whether there is one common mode for the whole focal `plane`, or one for each `horn`."""


class Solver(Section):
    """An extra destriping or maximum-likelihood set-up with which to map a case."""

    method: Literal["destripe", "gls"] = "destripe"
    """`destripe`, or `gls` for the maximum-likelihood map."""
    baseline_s: float | None = Field(None, gt=0)
    """The baseline length, in seconds. By default the case's."""
    prior: Prior | None = None
    """The noise prior on the offsets. By default `maps.prior`."""
    templates: list[TemplateName] = Field([])
    """Templates to solve for together with the offsets, each as `name` or `name:number`. The names
    are `ground`, `horn-ground`, `azimuth`, `common-mode`, `horn-mode`, `legendre` and `fourier`."""
    drop_unmeasured: bool = True
    """Whether to remove from the map the sky modes that are degenerate with the templates. The
    spectra are corrected for the loss."""
    white_correlation: bool = True
    """Whether the noise weights include the case's `white_rho`."""

    @model_validator(mode="after")
    def _can_be_solved(self) -> Self:
        check_templates(self.templates)
        if self.method == "gls" and (self.baseline_s or self.prior == "none"):
            raise ValueError("gls has one offset a sample: it takes no baseline, and needs a prior")
        return self


class BaselineStudy(Section):
    """The map's residual and cost against baseline length, compared with maximum likelihood."""

    case: Name
    """The noise case to map."""
    baselines_s: list[Annotated[float, Field(gt=0)]] = Field(
        [0.5, 1, 2, 4, 8, 16, 32], min_length=1, max_length=20
    )
    """The baseline lengths to try, in seconds."""
    shapes: list[TemplateName] = Field(["legendre:1", "legendre:3", "fourier:1"], max_length=10)
    """Templates that give the offsets a shape within each baseline. They are tried one at a
    time."""
    shapes_from_s: float = Field(8.0, ge=0)
    """The `shapes` are tried only on baselines of at least this many seconds."""
    realisations: int = Field(8, ge=2, le=1000)
    """The number of noise maps for each set-up."""


class NullTests(Section):
    """Null tests: the spectra of the difference between two halves of the data."""

    cases: list[Name] = Field(min_length=1)
    """The noise cases to test. Each of the run's `realisations` is tested as one data set."""
    methods: list[Name] = Field(["destripe"], min_length=1)
    """The methods to test: `destripe`, or names from the cases' `solvers`. Each case is tested with
    those that it has."""
    splits: list[Literal["scan", "detector", "direction"]] = Field(
        ["scan", "detector", "direction"], min_length=1
    )
    """How to split the data in two: alternate scans (`scan`), alternate horns (`detector`), or the
    two directions of the sweep (`direction`)."""
    simulations: int = Field(99, ge=3, le=10_000)
    """The number of simulations of the noise model alone, with which each data set is compared. The
    smallest possible PTE is `1 / (simulations + 1)`."""


class Systematics(Section):
    """The studies of systematics. Each runs only if it is set."""

    baselines: BaselineStudy | None = None
    """A comparison of baseline lengths and offset shapes with the maximum-likelihood map."""
    nulls: NullTests | None = None
    """Null tests, on the difference between the maps of two halves of the data."""

"""Contaminants, further solvers, and the studies of both. All are off by default."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from stripeless.config.base import Name, Prior, Section
from stripeless.mapmaking.templates import check_templates, parse_template


def _known_template(text: str) -> str:
    parse_template(text)
    return text.strip().lower()


TemplateName = Annotated[str, AfterValidator(_known_template)]


class Ground(Section):
    """Pick-up that is fixed in azimuth during a scan."""

    rms_uK: float = Field(gt=0, le=1e9)
    """In each detector. Half of the power is its own, and half a polarised pattern that all see."""
    scale_deg: float = Field(5.0, ge=0.1, le=90)
    """The azimuth over which it changes: the width of its Gaussian correlation."""


class Atmosphere(Section):
    """A drift that is the same in several detectors, and that the noise model leaves out."""

    f_knee_hz: float = Field(gt=0, le=1000)
    """Where its power equals the detectors' mean white level."""
    alpha: float = Field(2.67, gt=0, le=4)
    """The slope of its power."""
    shared_by: Literal["plane", "horn"] = "plane"
    """One drift for the whole focal plane, or one for each horn."""


class Solver(Section):
    """A further way to solve for a case's map."""

    method: Literal["destripe", "gls"] = "destripe"
    """`gls` is the maximum-likelihood map."""
    baseline_s: float | None = Field(None, gt=0)
    """By default, the case's."""
    prior: Prior | None = None
    """By default, `maps.prior`."""
    templates: list[TemplateName] = Field([])
    """As `name` or `name:number`: ground, horn-ground, azimuth, common-mode, horn-mode, legendre
    or fourier."""
    drop_unmeasured: bool = True
    """Take the sky modes that the templates mimic out of the map, and correct the spectra."""
    white_correlation: bool = True
    """Whether the weights know of the case's `white_rho`."""

    @model_validator(mode="after")
    def _can_be_solved(self) -> Self:
        check_templates(self.templates)
        if self.method == "gls" and (self.baseline_s or self.prior == "none"):
            raise ValueError("gls has one offset a sample: it takes no baseline, and needs a prior")
        return self


class BaselineStudy(Section):
    """Residual and cost against baseline length, beside the maximum-likelihood map."""

    case: Name
    """The case whose noise is mapped."""
    baselines_s: list[Annotated[float, Field(gt=0)]] = Field(
        [0.5, 1, 2, 4, 8, 16, 32], min_length=1, max_length=20
    )
    """The lengths to try."""
    shapes: list[TemplateName] = Field(["legendre:1", "legendre:3", "fourier:1"], max_length=10)
    """Templates to try in turn, on the longer baselines."""
    shapes_from_s: float = Field(8.0, ge=0)
    """The shortest baseline that is tried with the shapes."""
    realisations: int = Field(8, ge=2, le=1000)
    """Noise maps by each solver."""


class NullTests(Section):
    """Spectra of the difference between two halves of the data."""

    cases: list[Name] = Field(min_length=1)
    """The cases to test. Each of the run's `realisations` is one set of data."""
    methods: list[Name] = Field(["destripe"], min_length=1)
    """`destripe`, or names of `solvers`. A case is tested with those that it has."""
    splits: list[Literal["scan", "detector", "direction"]] = Field(
        ["scan", "detector", "direction"], min_length=1
    )
    """Alternate scans, alternate horns, and the two directions of the sweep."""
    simulations: int = Field(99, ge=3, le=10_000)
    """Of the noise model alone. No probability can be less than 1 / (simulations + 1)."""


class Systematics(Section):
    """Set one to `null` to leave it out."""

    baselines: BaselineStudy | None = None
    """Baseline lengths and offset shapes against the maximum-likelihood map."""
    nulls: NullTests | None = None
    """Null tests."""

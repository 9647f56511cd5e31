"""What real time streams suffer from, for the simulator, and the remedies for it."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from stripeless.config.base import Section
from stripeless.data import remedies

Amplitudes = Annotated[
    list[Annotated[float, Field(ge=0, le=1e9)]],
    Field(min_length=1, max_length=remedies.MOST_HARMONICS),
]


class Hwpss(Section):
    """A signal that is locked to the half-wave plate's angle. It needs `instrument.hwp_hz`."""

    amplitudes_uK: Amplitudes
    """Of each harmonic, from the first. Each detector has its own phases."""
    drift: float = Field(0.0, ge=0, le=1)
    """The fraction by which the amplitudes swing, twice in a scan."""


class Lines(Section):
    """A narrow line and its harmonics, as from a cooler."""

    frequency_hz: float = Field(gt=0, le=10_000)
    """Of the first harmonic."""
    amplitudes_uK: Amplitudes
    """Of each harmonic. Each detector has its own phases."""
    drift: float = Field(0.0, ge=0, le=0.1)
    """The fraction by which the frequency swings, once in a scan."""


class Steps(Section):
    """Events at random times, which no flag marks."""

    per_hour: float = Field(gt=0, le=100_000)
    """In each detector, on average."""
    amplitude_uK: float = Field(gt=0, le=1e9)
    """The largest. Their sizes are spread evenly in the logarithm, down to a tenth of this."""


class Source(Section):
    """A Gaussian source, evaluated at each sample's own direction and not at its pixel."""

    peak_uK: float = Field(gt=0, le=1e9)
    """In I, and in Q."""
    ra_deg: float = Field(ge=-360, le=360)
    """Its right ascension."""
    dec_deg: float = Field(ge=-90, le=90)
    """Its declination."""
    fwhm_arcmin: float = Field(30.0, gt=0, le=6000)
    """Its width."""


class Hot(Section):
    """Detectors with more white noise than their model states."""

    detectors: int = Field(1, ge=1)
    """How many: the last detector of each of the first horns."""
    factor: float = Field(30.0, gt=1, le=1e6)
    """Their white noise over the model's."""


class Gain(Section):
    """Errors of calibration, drawn afresh for each realisation. They act on the sky alone."""

    rms: float = Field(gt=0, le=0.5)
    """Of each detector's gain, as a fraction."""
    per_scan: bool = False
    """Whether a detector's error changes from scan to scan."""


class Readout(Section):
    """What the detectors and their readout do to the whole signal, the sky included."""

    time_constant_s: float = Field(0.0, ge=0, le=100)
    """Of a single-pole response. The noise comes after it."""
    low_pass_hz: float | None = Field(None, gt=0)
    """The cut-off of a 4th-order Butterworth response with no delay, which the noise passes too."""
    dead: int = Field(0, ge=0)
    """Detectors that give 0: the first of each of the first horns. Every map leaves them out."""


def _band(text: str) -> str:
    remedies.parse_lines(text)
    return text


class Remedies(Section):
    """What is done to a case's TOD before any method maps it, as by `stripeless map`."""

    hwpss: int = Field(0, ge=0, le=remedies.MOST_HARMONICS)
    """Harmonics of the plate's angle to remove."""
    hwpss_drift_s: float = Field(remedies.USUAL_DRIFT_S, ge=1, le=1e9)
    """The time over which their amplitudes may change."""
    lines: list[Annotated[str, AfterValidator(_band)]] = Field([], max_length=remedies.MOST_LINES)
    """Lines to remove: in Hz, as bands such as `1.38..1.42`, or `auto` for the case's own."""
    glitches: bool = False
    """Find glitches. Since realisations share their flags, a straight line replaces each."""
    jumps: bool = False
    """Find and mend jumps."""
    time_constant_s: float = Field(0.0, ge=0, le=100)
    """A time constant to deconvolve."""
    mask_sources: bool = False
    """Keep the bright sources of a first map out of the offsets."""
    polynomial_order: int = Field(
        remedies.DEFAULT_SHAPE.polynomial_order, ge=0, le=remedies.MOST_ORDER
    )
    """Of the `polynomial` filter."""
    azimuth_bin_deg: float = Field(remedies.DEFAULT_SHAPE.azimuth_bin_deg, ge=0.001, le=360)
    """The width of the `azimuth` filter's bins."""
    notch_width_hz: float = Field(remedies.DEFAULT_SHAPE.notch_width_hz, ge=1e-6, le=1000)
    """The width of each band that the `notch` filter cuts."""

    @model_validator(mode="after")
    def _can_be_applied(self) -> Self:
        self.resolved(None)
        return self

    @property
    def filter_shape(self) -> remedies.FilterShape:
        return remedies.FilterShape(
            self.polynomial_order, self.azimuth_bin_deg, self.notch_width_hz
        )

    def resolved(self, simulated: Lines | None) -> remedies.Remedies:
        """With `auto` as the bands of the simulated lines, so that a sky alone loses the same."""
        bands, auto = remedies.parse_lines(self.lines)
        if auto and simulated:
            low, high = (simulated.frequency_hz * (1 + sign * simulated.drift) for sign in (-1, 1))
            present = [k for k, size in enumerate(simulated.amplitudes_uK, start=1) if size]
            bands = remedies.merged([*bands, *((k * low, k * high) for k in present)])
        own: dict[str, Any] = self.model_dump(include=set(vars(remedies.Remedies())))
        own["lines"] = bands
        return remedies.Remedies(**own)

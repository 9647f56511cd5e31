"""Faults of real TOD that the simulator can add, and the remedies for them."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from stripeless.config.base import Section
from stripeless.data import remedies

Amplitudes = Annotated[
    list[Annotated[float, Field(ge=0, le=1e9)]],
    Field(min_length=1, max_length=remedies.MOST_HARMONICS),
]


class Hwpss(Section):
    """An HWP-synchronous signal (HWPSS). It needs `instrument.hwp_hz`."""

    amplitudes_uK: Amplitudes
    """The amplitude of each harmonic of the HWP angle in µK, starting with the first. Each detector
    has its own phases, and amplitudes that scatter by 20%."""
    drift: float = Field(0.0, ge=0, le=1)
    """The fraction by which the amplitudes vary, as a sine with two cycles in each scan."""


class Lines(Section):
    """A narrow line and its harmonics, as from a cooler."""

    frequency_hz: float = Field(gt=0, le=10_000)
    """The fundamental frequency, in Hz."""
    amplitudes_uK: Amplitudes
    """The amplitude of each harmonic in µK, starting with the fundamental. Each detector has its
    own phases, and amplitudes that scatter by 20%."""
    drift: float = Field(0.0, ge=0, le=0.1)
    """The fraction by which the frequency varies, as a sine with one cycle in each scan."""


class Steps(Section):
    """Glitches or jumps, at random times and unflagged."""

    per_hour: float = Field(gt=0, le=100_000)
    """The mean number of events per hour in each detector. They are not flagged."""
    amplitude_uK: float = Field(gt=0, le=1e9)
    """The size of the largest event, in µK. Sizes are log-uniform, down to a tenth of this."""


class Source(Section):
    """A Gaussian source, evaluated in each sample's exact direction and not at a pixel centre."""

    peak_uK: float = Field(gt=0, le=1e9)
    """The source's peak in µK, in both I and Q."""
    ra_deg: float = Field(ge=-360, le=360)
    """Its right ascension, in degrees."""
    dec_deg: float = Field(ge=-90, le=90)
    """Its declination, in degrees."""
    fwhm_arcmin: float = Field(30.0, gt=0, le=6000)
    """Its FWHM, in arcminutes."""


class Hot(Section):
    """Detectors with more white noise than their model states."""

    detectors: int = Field(1, ge=1)
    """The number of noisy detectors. They are the last detector in each of the first horns."""
    factor: float = Field(30.0, gt=1, le=1e6)
    """Their true white-noise rms, divided by that of the noise model."""


class Gain(Section):
    """Calibration errors, drawn anew for each realisation. They multiply only the sky signal."""

    rms: float = Field(gt=0, le=0.5)
    """The rms fractional error of each detector's gain. It affects only the sky signal, and is
    drawn anew for each realisation."""
    per_scan: bool = False
    """Whether a detector's error is also drawn anew for each scan."""


class Readout(Section):
    """What the detectors and their readout do to the whole signal, the sky included."""

    time_constant_s: float = Field(0.0, ge=0, le=100)
    """The time constant of a single-pole detector response, in seconds. It does not filter the
    detector's noise."""
    low_pass_hz: float | None = Field(None, gt=0)
    """The cut-off in Hz of a 4th-order Butterworth low-pass filter with no delay. It filters both
    signal and noise."""
    dead: int = Field(0, ge=0)
    """The number of dead detectors, which read 0 and are left out of every map. They are the first
    detector in each of the first horns."""


def _band(text: str) -> str:
    remedies.parse_lines(text)
    return text


class Remedies(Section):
    """How the TOD are cleaned before any method maps them, as in `stripeless map`."""

    hwpss: int = Field(0, ge=0, le=remedies.MOST_HARMONICS)
    """The number of harmonics of the HWP-synchronous signal (HWPSS) to remove."""
    hwpss_drift_s: float = Field(remedies.USUAL_DRIFT_S, ge=1, le=1e9)
    """The time over which the amplitudes of those harmonics may change, in seconds."""
    lines: list[Annotated[str, AfterValidator(_band)]] = Field([], max_length=remedies.MOST_LINES)
    """Narrow lines to remove. Each is a frequency in Hz, a range such as `1.38..1.42`, or `auto`.
    In a noise case, `auto` means the lines that it simulates, and with `data` those that the data
    check finds."""
    glitches: bool = False
    """Whether to find and flag glitches. In a noise case each is replaced by a straight line
    instead, because all realisations share their flags."""
    jumps: bool = False
    """Whether to find jumps, and subtract each from the later samples."""
    time_constant_s: float = Field(0.0, ge=0, le=100)
    """The detector time constant to deconvolve, in seconds."""
    mask_sources: bool = False
    """Whether to find bright sources in a first map, and leave them out of the fit of the
    offsets."""
    polynomial_order: int = Field(
        remedies.DEFAULT_SHAPE.polynomial_order, ge=0, le=remedies.MOST_ORDER
    )
    """The order of the polynomial that the `polynomial` filter subtracts from each sweep."""
    azimuth_bin_deg: float = Field(remedies.DEFAULT_SHAPE.azimuth_bin_deg, ge=0.001, le=360)
    """The bin width of the `azimuth` filter, in degrees."""
    notch_width_hz: float = Field(remedies.DEFAULT_SHAPE.notch_width_hz, ge=1e-6, le=1000)
    """The full width of each band that the `notch` filter cuts, in Hz."""

    @model_validator(mode="after")
    def _can_be_applied(self) -> Self:
        self.resolved(None)
        return self

    @property
    def asked_for(self) -> bool:
        """Whether there is any remedy to apply."""
        on = self.hwpss, self.lines, self.glitches, self.jumps, self.time_constant_s
        return any(on) or self.mask_sources

    @property
    def filter_shape(self) -> remedies.FilterShape:
        return remedies.FilterShape(
            self.polynomial_order, self.azimuth_bin_deg, self.notch_width_hz
        )

    def resolved(self, simulated: Lines | None) -> remedies.Remedies:
        """The remedies in the map-maker's form, with `auto` replaced by the `simulated` lines.

        A noiseless sky has no line to find, but must lose the same frequencies as the noisy TOD.
        """
        bands, auto = remedies.parse_lines(self.lines)
        if auto and simulated:
            low, high = (simulated.frequency_hz * (1 + sign * simulated.drift) for sign in (-1, 1))
            present = [k for k, size in enumerate(simulated.amplitudes_uK, start=1) if size]
            bands = remedies.merged([*bands, *((k * low, k * high) for k in present)])
        own: dict[str, Any] = self.model_dump(include=set(vars(remedies.Remedies())))
        own["lines"] = bands
        return remedies.Remedies(**own)

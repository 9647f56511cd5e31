"""The simulated experiment. The defaults are those of Sutton et al. 2010, or inferred from it."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from stripeless._runtime.text import read_bytes
from stripeless.config.base import InputFile, Name, Section
from stripeless.config.faults import Gain, Hot, Hwpss, Lines, Readout, Remedies, Source, Steps
from stripeless.config.systematics import Atmosphere, Ground, Solver
from stripeless.mapmaking.filters import FILTERS

MOST_SAMPLES = 100_000_000  # in one stream
_ELEVATION_DEG = (5.0, 88.0)
_SCHEDULE_ALONE = {"schedule_file", "acceleration_deg_s2", "flag_turnarounds"}
_HDF5_SIGNATURE = b"\x89HDF"


def _known_filter(name: str) -> str:
    if name.strip().lower() not in FILTERS:
        raise ValueError(f"there is no filter named {name!r}: choose from {', '.join(FILTERS)}")
    return name.strip().lower()


FilterName = Annotated[str, AfterValidator(_known_filter)]


class ScanStrategy(Section):
    """The site, the patch, and the constant-elevation scans of it."""

    schedule_file: InputFile | None = None
    """A TOAST ground schedule, in place of the site, the patch and the scans. Of the keys below,
    only the sample rate, the speed, the acceleration and `flag_turnarounds` then count."""
    latitude_deg: float = Field(default=-23.028, ge=-90, le=90)
    """Latitude of the site."""
    ra_deg: float = Field(default=181.0, ge=-360, le=360)
    """Right ascension of the patch."""
    dec_deg: float = Field(default=-39.0, gt=-90, lt=90)
    """Declination of the patch."""
    hour_angles_h: list[Annotated[float, Field(ge=-12, le=12)]] = Field(
        default=[-3.2, -1.5, 1.5, 3.2], min_length=1, max_length=10_000
    )
    """The patch's hour angle half-way through each scan. It sets the elevation."""
    duration_s: float = Field(default=5970.0, gt=0, le=43_200)
    """Length of each scan."""
    sample_rate_hz: float = Field(default=100.0, gt=0, le=10_000)
    """Samples a second."""
    amplitude_deg: float = Field(default=3.0, gt=0, le=90)
    """Half the width of the triangular sweep, on the sky."""
    speed_deg_s: float | None = Field(default=None, gt=0)
    """Speed of the sweep on the sky. It takes the place of `frequency_hz`, until a later file sets
    that. With a schedule, it is 1 by default."""
    frequency_hz: float = Field(default=0.0533, gt=0)
    """Full cycles of the sweep, there and back, in a second."""
    follow_patch: bool = True
    """Whether the sweep's centre follows the patch's azimuth or stays fixed."""
    boresight_deg: list[Annotated[float, Field(ge=-360, le=360)]] = Field(
        default=[0.0], min_length=1
    )
    """Rotations of the focal plane about the boresight, one for each scan in turn."""
    acceleration_deg_s2: float = Field(default=1.0, ge=1e-3, le=1e6)
    """With a schedule: the mount's acceleration in azimuth, as it turns round."""
    flag_turnarounds: bool = True
    """With a schedule: whether the samples in turnarounds are left out of the maps."""

    @property
    def schedule_speed_deg_s(self) -> float:
        return self.speed_deg_s or 1.0

    def effective(self) -> dict[str, Any]:
        """The keys that have an effect, from which an equivalent strategy can be built."""
        if self.schedule_file:
            kept = self.model_dump(include={"sample_rate_hz", *_SCHEDULE_ALONE})
            return kept | {"speed_deg_s": self.schedule_speed_deg_s}
        return self.model_dump(exclude={"speed_deg_s", *_SCHEDULE_ALONE})  # the frequency holds it

    @property
    def samples(self) -> int:
        """In one stream of one scan, if there is no schedule."""
        return round(self.duration_s * self.sample_rate_hz)

    def elevation(self, hour_angle: float) -> float:
        """The patch's elevation at an hour angle, both in radians."""
        latitude, dec = math.radians(self.latitude_deg), math.radians(self.dec_deg)
        swing = math.cos(latitude) * math.cos(dec) * math.cos(hour_angle)
        return math.asin(max(-1.0, min(1.0, math.sin(latitude) * math.sin(dec) + swing)))

    @field_validator("frequency_hz")
    @classmethod
    def _from_the_speed(cls, frequency_hz: float, info: ValidationInfo) -> float:
        speed, amplitude = info.data.get("speed_deg_s"), info.data.get("amplitude_deg")
        return speed / (4 * amplitude) if speed and amplitude else frequency_hz

    @model_validator(mode="after")
    def _can_be_observed(self) -> Self:
        if self.schedule_file:
            return self  # its scans are checked when it is read
        if not 2 <= self.samples <= MOST_SAMPLES:
            raise ValueError(
                f"duration_s and sample_rate_hz give {self.samples:,} samples a scan: "
                f"there must be 2 to {MOST_SAMPLES:,}"
            )
        if self.frequency_hz > self.sample_rate_hz / 4:
            given = "speed_deg_s / (4 amplitude_deg)" if self.speed_deg_s else "frequency_hz"
            raise ValueError(f"{given} must be at most a quarter of sample_rate_hz")
        lowest, highest = _ELEVATION_DEG
        for hours in self.hour_angles_h:
            elevation = math.degrees(self.elevation(hours * math.pi / 12))
            if not lowest <= elevation <= highest:
                raise ValueError(
                    f"at hour angle {hours:g} h the patch's elevation is {elevation:.1f} degrees: "
                    f"it must be between {lowest:g} and {highest:g}"
                )
        return self


class Instrument(Section):
    """The focal plane and the beam."""

    horns: int = Field(default=19, ge=1, le=10_000)
    """Horns on a hexagonal grid."""
    spacing_deg: float = Field(default=0.5, gt=0, le=10)
    """Distance between neighbouring horns."""
    diodes: int = 2
    """Streams from each horn: 2 for Q and U, or 4 for Q, U, -Q and -U."""
    bolometers: bool = False
    """Whether each horn has two orthogonal bolometers, which see I too, in place of the diodes. On
    the hexagon, every other pair is turned by 45 degrees."""
    focal_plane_file: InputFile | None = None
    """A table of horns in place of the hexagon, with columns x_deg (along azimuth) and y_deg (along
    elevation), and optionally name and psi_deg. Or a TOAST focal plane in HDF5, whose detectors are
    bolometers."""
    beam_fwhm_arcmin: float = Field(default=12.0, ge=0, le=600)
    """Width of the Gaussian beam."""
    frequency_ghz: float = Field(default=150.0, gt=1, le=10_000)
    """The band's centre. It only labels the SACC files."""
    hwp_hz: float = Field(default=0.0, ge=0, le=1000)
    """Turns a second of a half-wave plate. With 0 there is none."""

    @property
    def from_toast(self) -> bool:
        """Whether the focal plane is a TOAST file, which states the detectors too."""
        path = self.focal_plane_file
        return path is not None and read_bytes(path, len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE

    @property
    def sees_temperature(self) -> bool:
        return self.bolometers or self.from_toast

    def effective(self) -> dict[str, Any]:
        """The keys that have an effect on the pointing and the detectors. The beam has none."""
        idle = {"beam_fwhm_arcmin", "frequency_ghz"}
        if self.focal_plane_file:
            idle |= {"horns", "spacing_deg"}
        if self.sees_temperature:
            idle |= {"diodes", "bolometers"} if self.from_toast else {"diodes"}
        return self.model_dump(exclude=idle)

    @field_validator("diodes")
    @classmethod
    def _in_pairs(cls, diodes: int) -> int:
        if diodes not in (2, 4):
            raise ValueError("a horn has 2 or 4 diodes")
        return diodes


class Cosmology(Section):
    """The fiducial spectra: a flat universe for CAMB, or a file."""

    h0: float = Field(default=71.9, ge=20, le=150)
    """Hubble constant in km/s/Mpc."""
    ombh2: float = Field(default=0.02273, ge=0.005, le=0.1)
    """Baryon density times h²."""
    omch2: float = Field(default=0.1099, ge=0.001, le=1)
    """Cold dark matter density times h²."""
    tau: float = Field(default=0.087, ge=0.01, le=0.5)
    """Optical depth to reionisation."""
    a_s: float = Field(default=2.41e-9, gt=0, le=2e-8)
    """Scalar amplitude at the pivot."""
    n_s: float = Field(default=0.963, ge=0.5, le=1.5)
    """Scalar spectral index."""
    r: float = Field(default=0.1, ge=0, le=10)
    """Tensor-to-scalar ratio at the pivot."""
    pivot_per_mpc: float = Field(default=0.002, gt=0, le=1)
    """Pivot wavenumber."""
    lensed: bool = True
    """Whether the spectra include gravitational lensing."""
    cl_file: InputFile | None = None
    """Spectra to use in place of CAMB's: text from CAMB or CLASS, or HEALPix FITS."""
    cl_columns: list[str] | None = None
    """The names of that file's columns, such as `[l, TT, EE, BB, TE]`. By default, its headings."""
    cl_quantity: Literal["C_l", "D_l"] | None = None
    """What it holds. By default, what it states, or else D_l in text and C_l in FITS."""
    cl_unit: Literal["uK2", "mK2", "K2", "dimensionless"] | None = None
    """Its unit. By default, what it states, or else uK2."""

    @model_validator(mode="after")
    def _has_b_modes(self) -> Self:
        if self.r == 0 and not self.lensed and self.cl_file is None:
            raise ValueError("with r = 0 and no lensing there are no B modes to measure")
        return self


Level = Annotated[float, Field(gt=0, le=1e6)]
Knee = Annotated[float, Field(ge=0, le=1000)]
Slope = Annotated[float, Field(gt=0, le=4)]


class NoiseCase(Section):
    """One noise model, and the ways in which it is mapped."""

    neq_uK_sqrt_s: Level | list[Level]
    """White level: sigma per sample is this times the root of the sample rate. One value, or one
    for each detector."""
    f_knee_hz: Knee | list[Knee]
    """Where the 1/f power equals the white. One value, or one for each detector."""
    alpha: Slope | list[Slope]
    """Slope of the 1/f power. One value, or one for each detector."""
    rho: float = Field(default=0.0, ge=-1, le=1)
    """Correlation of the 1/f noise between any two detectors."""
    correlation_file: InputFile | None = None
    """A matrix of correlation coefficients between detectors, in place of rho."""
    spectrum_file: InputFile | None = None
    """A table from `stripeless noise`. Its spectra above the white level, binned or not, take the
    place of the knee, the slope and the correlation, except in the studies."""
    white_rho: float = Field(default=0.0, ge=0, le=0.999)
    """Correlation of the white noise between the detectors of a horn."""
    ground: Ground | None = None
    """Pick-up that is fixed in azimuth."""
    atmosphere: Atmosphere | None = None
    """A common mode that the noise model leaves out."""
    hwpss: Hwpss | None = None
    """The half-wave plate's synchronous signal."""
    lines: Lines | None = None
    """Narrow lines."""
    glitches: Steps | None = None
    """Spikes that die within a few samples."""
    jumps: Steps | None = None
    """Lasting changes of level."""
    source: Source | None = None
    """A bright source."""
    hot: Hot | None = None
    """Detectors that are noisier than their model."""
    readout: Readout | None = None
    """A time constant, a low-pass filter, and dead detectors."""
    gain: Gain | None = None
    """Errors of calibration, which the map-maker is not told of."""
    remedies: Remedies = Remedies()
    """What is taken out of the TOD before it is mapped, and the shapes of the filters."""
    baseline_s: float | None = Field(default=None, gt=0)
    """Length of a destriping offset. Chosen from the knee when absent."""
    filters: list[FilterName] = Field(
        default=["prewhiten"],
        description=f"Filters to compare with destriping: any of {', '.join(FILTERS)}.",
    )
    solvers: dict[Name, Solver] = Field(default={})
    """Further solvers to compare, under their names in the tables."""

    @field_validator("solvers")
    @classmethod
    def _names_are_free(cls, solvers: dict[str, Solver]) -> dict[str, Solver]:
        for name, solver in solvers.items():
            if name in ("destripe", "bin", *FILTERS) or (name == "gls" != solver.method):
                raise ValueError(f"{name} is the name of another method: choose a new one")
        return solvers

    @field_validator("filters")
    @classmethod
    def _each_once(cls, names: list[str]) -> list[str]:
        return list(dict.fromkeys(names))

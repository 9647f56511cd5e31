"""The simulated experiment. The defaults are those of Sutton et al. 2010, or inferred from it."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from stripeless._runtime.text import read_bytes
from stripeless.config.base import InputFile, Name, Section
from stripeless.config.faults import Gain, Hot, Hwpss, Lines, Readout, Remedies, Source, Steps
from stripeless.config.systematics import Atmosphere, Ground, Solver
from stripeless.mapmaking.filters import FILTERS

MOST_SAMPLES = 100_000_000  # of one detector in one scan
_ELEVATION_DEG = (5.0, 88.0)
_SCHEDULE_ALONE = {"schedule_file", "acceleration_deg_s2", "flag_turnarounds"}
_HDF5_SIGNATURE = b"\x89HDF"
_STEEPEST_PLAIN = 2  # above the paper's slopes, periodic noise leaves out most of the drift
# The keys of a case that add nothing to the paper's white and 1/f noise.
_PLAIN = {"neq_uK_sqrt_s", "f_knee_hz", "alpha", "rho", "correlation_file", "gain"}
_PLAIN |= {"baseline_s", "filters", "solvers"}
# Planck 2018 VI, table 2, TT,TE,EE+lowE+lensing.
PLANCK_2018 = {"h0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "mnu_ev": 0.06, "tau": 0.0544}
PLANCK_2018 |= {"a_s": 2.1e-9, "n_s": 0.9649, "r": 0.0, "pivot_per_mpc": 0.05}


def _known_filter(name: str) -> str:
    if name.strip().lower() not in FILTERS:
        raise ValueError(f"there is no filter named {name!r}: choose from {', '.join(FILTERS)}")
    return name.strip().lower()


FilterName = Annotated[str, AfterValidator(_known_filter)]


class ScanStrategy(Section):
    """The site, the sky patch, and the constant-elevation scans (CES) of it."""

    schedule_file: InputFile | None = None
    """A TOAST ground schedule, which replaces the site, the patch and the scans. Of the other keys,
    only `sample_rate_hz`, `speed_deg_s`, `acceleration_deg_s2` and `flag_turnarounds` then
    apply."""
    latitude_deg: float = Field(default=-23.028, ge=-90, le=90)
    """The latitude of the site, in degrees north."""
    ra_deg: float = Field(default=181.0, ge=-360, le=360)
    """The right ascension of the patch's centre, in degrees."""
    dec_deg: float = Field(default=-39.0, gt=-90, lt=90)
    """The declination of the patch's centre, in degrees."""
    hour_angles_h: list[Annotated[float, Field(ge=-12, le=12)]] = Field(
        default=[-3.2, -1.5, 1.5, 3.2], min_length=1, max_length=10_000
    )
    """One entry for each constant-elevation scan (CES): the patch's hour angle half-way through it,
    in hours. This sets the scan's elevation."""
    duration_s: float = Field(default=5970.0, gt=0, le=43_200)
    """The length of each scan, in seconds."""
    sample_rate_hz: float = Field(default=100.0, gt=0, le=10_000)
    """Samples per second, for each detector."""
    amplitude_deg: float = Field(default=3.0, gt=0, le=90)
    """How far the telescope sweeps to each side in azimuth, in degrees on the sky. The sweep is a
    triangle wave."""
    speed_deg_s: float | None = Field(default=None, gt=0)
    """The speed of the sweep, in degrees per second on the sky. It overrides `frequency_hz`, unless
    a later config file sets that. With a schedule, the default is 1."""
    frequency_hz: float = Field(default=0.0533, gt=0)
    """The scan frequency: full cycles of the sweep, there and back, per second."""
    follow_patch: bool = True
    """Whether the centre of the sweep follows the patch in azimuth. Otherwise it is fixed."""
    boresight_deg: list[Annotated[float, Field(ge=-360, le=360)]] = Field(
        default=[0.0], min_length=1
    )
    """The rotation of the focal plane about the boresight, in degrees. The scans take these values
    in turn."""
    acceleration_deg_s2: float = Field(default=1.0, ge=1e-3, le=1e6)
    """Only with a schedule: the mount's azimuth acceleration in a turnaround, in degrees per second
    squared."""
    flag_turnarounds: bool = True
    """Only with a schedule: whether to leave the samples in turnarounds out of the maps."""

    @property
    def sweep_speed_deg_s(self) -> float:
        usual = 1.0 if self.schedule_file else 4 * self.amplitude_deg * self.frequency_hz
        return self.speed_deg_s or usual

    def effective(self) -> dict[str, Any]:
        """The keys that have an effect, from which an equivalent strategy can be built."""
        if self.schedule_file:
            kept = self.model_dump(include={"sample_rate_hz", *_SCHEDULE_ALONE})
            return kept | {"speed_deg_s": self.sweep_speed_deg_s}
        return self.model_dump(exclude={"speed_deg_s", *_SCHEDULE_ALONE})  # frequency_hz sets it

    @property
    def samples(self) -> int:
        """The number of samples of one detector in one scan, if there is no schedule."""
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
    """The number of horns, on a hexagonal grid. A horn's detectors share one pointing."""
    spacing_deg: float = Field(default=0.5, gt=0, le=10)
    """The distance between neighbouring horns, in degrees on the sky."""
    diodes: int = 2
    """The number of detectors in each horn: 2 for Q and U, or 4 for Q, U, -Q and -U. They do not
    see I."""
    bolometers: bool = False
    """Give each horn a pair of orthogonal bolometers, which also see I, instead of diodes. On the
    hexagonal grid, every other pair is rotated by 45 degrees."""
    focal_plane_file: InputFile | None = None
    """A focal plane to use instead of the hexagonal grid. It is either a table of horns, with the
    columns `x_deg` (along azimuth), `y_deg` (along elevation) and optionally `name` and `psi_deg`,
    or a TOAST focal plane in HDF5, whose detectors are bolometers."""
    band: list[str] | None = None
    """The frequency band to take from a TOAST focal plane that has several, such as `f150` or
    `150`. Bands that are listed together share one sky, beam and map."""
    beam_fwhm_arcmin: float = Field(default=12.0, ge=0, le=600)
    """The FWHM of the Gaussian beam, in arcminutes. It must be given with `data`, a schedule, a
    TOAST focal plane or `own-data.yaml`."""
    frequency_ghz: float | None = Field(default=None, gt=1, le=10_000)
    """The centre of the observing band in GHz, for the SACC files. By default what the data state,
    and 150 in a simulation."""
    hwp_hz: float = Field(default=0.0, ge=0, le=1000)
    """The rotation rate of the half-wave plate (HWP), in turns per second: at most 20, and under an
    eighth of `scan.sample_rate_hz`. 0 means no HWP."""

    @property
    def from_toast(self) -> bool:
        """Whether the focal plane is a TOAST file, which describes the detectors too."""
        path = self.focal_plane_file
        return path is not None and read_bytes(path, len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE

    @property
    def sees_temperature(self) -> bool:
        return self.bolometers or self.from_toast

    def effective(self) -> dict[str, Any]:
        """The keys that affect the pointing and the detectors. The beam affects neither."""
        idle = {"beam_fwhm_arcmin", "frequency_ghz"} | (set() if self.band else {"band"})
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

    @model_validator(mode="after")
    def _band_selects(self) -> Self:
        if self.band and not self.from_toast:
            raise ValueError(
                "band selects from a TOAST focal_plane_file, and there is none: remove it, or for "
                "observations use data.band"
            )
        return self


class Cosmology(Section):
    """The fiducial spectra: computed by CAMB for a flat universe, or read from a file."""

    h0: float = Field(default=71.9, ge=20, le=150)
    """The Hubble constant, in km/s/Mpc."""
    ombh2: float = Field(default=0.02273, ge=0.005, le=0.1)
    """The baryon density, Ω_b h²."""
    omch2: float = Field(default=0.1099, ge=0.001, le=1)
    """The cold dark matter density, Ω_c h²."""
    mnu_ev: float = Field(default=0.0, ge=0, le=2)
    """The neutrino mass, in eV, all in one species."""
    tau: float = Field(default=0.087, ge=0.01, le=0.5)
    """The optical depth to reionisation."""
    a_s: float = Field(default=2.41e-9, gt=0, le=2e-8)
    """The scalar amplitude at the pivot scale."""
    n_s: float = Field(default=0.963, ge=0.5, le=1.5)
    """The scalar spectral index."""
    r: float = Field(default=0.1, ge=0, le=10)
    """The tensor-to-scalar ratio at the pivot scale. With `cl_file`, the r of its spectra."""
    pivot_per_mpc: float = Field(default=0.002, gt=0, le=1)
    """The pivot wavenumber, in 1/Mpc."""
    lensed: bool = True
    """Whether the spectra include gravitational lensing."""
    cl_file: InputFile | None = None
    """A file of spectra to use instead of running CAMB: text from CAMB or CLASS, or HEALPix
    FITS."""
    cl_columns: list[str] | None = None
    """The names of the columns of `cl_file`, such as `[l, TT, EE, BB, TE]`. By default its headings
    are used."""
    cl_quantity: Literal["C_l", "D_l"] | None = None
    """Whether `cl_file` holds C_l or D_l = l(l+1) C_l / 2π. By default, what the file states, or
    else D_l for text and C_l for FITS."""
    cl_unit: Literal["uK2", "mK2", "K2", "dimensionless"] | None = None
    """The unit of `cl_file`. By default, what the file states, or else `uK2`."""

    @model_validator(mode="after")
    def _has_b_modes(self) -> Self:
        if self.r == 0 and not self.lensed and self.cl_file is None:
            raise ValueError("with r = 0 and no lensing there are no B modes to measure: set r")
        return self


Level = Annotated[float, Field(gt=0, le=1e6)]
Knee = Annotated[float, Field(ge=0, le=1000)]
Slope = Annotated[float, Field(gt=0, le=4)]


def highest(values: float | list[float]) -> float:
    return max(values, default=0.0) if isinstance(values, list) else values


class NoiseCase(Section):
    """One noise model with its contaminants, and the methods that map it."""

    neq_uK_sqrt_s: Level | list[Level]
    """The white-noise level (NEQ), in µK √s. The rms of one sample is this times the square root of
    the sample rate. Give one value, or one for each detector."""
    f_knee_hz: Knee | list[Knee]
    """The knee frequency, at which the 1/f power equals the white power, in Hz. It must be under
    half of the sample rate. Give one value, or one for each detector."""
    alpha: Slope | list[Slope]
    """The slope of the 1/f noise, whose PSD goes as `(f_knee / f)^alpha`. Give one value, or one
    for each detector."""
    rho: float = Field(default=0.0, ge=-1, le=1)
    """The correlation coefficient of the 1/f noise between any two detectors."""
    correlation_file: InputFile | None = None
    """A matrix of those correlation coefficients, to use instead of `rho`."""
    spectrum_file: InputFile | None = None
    """A noise table from `stripeless noise`. Its PSDs, binned or not and relative to the
    white-noise level, replace the knee, the slope and the correlation. The studies do not use
    it."""
    white_rho: float = Field(default=0.0, ge=0, le=0.999)
    """The correlation coefficient of the white noise between the detectors of one horn."""
    ground: Ground | None = None
    """Add ground pick-up: a signal that is fixed in azimuth."""
    atmosphere: Atmosphere | None = None
    """Add a common mode, such as the atmosphere, that the map-maker's noise model omits."""
    hwpss: Hwpss | None = None
    """Add an HWP-synchronous signal (HWPSS). It needs `instrument.hwp_hz`."""
    lines: Lines | None = None
    """Add a narrow line and its harmonics, as from a cooler."""
    glitches: Steps | None = None
    """Add glitches: spikes that decay within a few samples."""
    jumps: Steps | None = None
    """Add jumps: lasting changes in a detector's level."""
    source: Source | None = None
    """Add a bright source with a Gaussian profile."""
    hot: Hot | None = None
    """Make some detectors noisier than the noise model states."""
    readout: Readout | None = None
    """Add effects of the readout: a time constant, a low-pass filter or dead detectors."""
    gain: Gain | None = None
    """Add calibration errors, which the map-maker does not know about."""
    remedies: Remedies = Remedies()
    """How the time-ordered data (TOD) are cleaned before mapping, and the filters' settings."""
    baseline_s: float | None = Field(default=None, gt=0)
    """The destriper's baseline length, in seconds. By default `0.1 / f_knee`."""
    filters: list[FilterName] = Field(
        default=["prewhiten"],
        description=f"TOD filters to compare with destriping: any of {', '.join(FILTERS)}.",
    )
    solvers: dict[Name, Solver] = Field(default={})
    """More destriping or maximum-likelihood set-ups to compare. Their names label them in the
    tables."""

    @property
    def plain(self) -> bool:
        """Whether this is noise of the paper's kind, which is all that its conventions suit."""
        added = any(value for key, value in self if key not in {*_PLAIN, "remedies"})
        steep = highest(self.alpha) > _STEEPEST_PLAIN
        return not (added or steep or self.remedies.asked_for)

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

"""The user's own observations, which take the place of a simulated experiment."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from stripeless.config.base import InputFile, InputPatterns, Section
from stripeless.config.experiment import NoiseCase
from stripeless.config.faults import Gain, Remedies
from stripeless.config.systematics import TemplateName
from stripeless.mapmaking.settings import SOLVED_METHODS, check_method
from stripeless.mapmaking.templates import check_templates

DATA_CASE = "data"  # what the tables and paths call the user's observations
_SELECTION = {"detectors", "band", "merge_bands", "time", "flags", "coord"}
_CONTENTS = {"component", "noise_model", "group", "operators"}
_UNSTATED = {"units", "site", "input_coord", "demod_frame", "deconvolve", "hwp", "time_blocks"}


def _known_method(name: str) -> str:
    check_method(name.strip().lower())
    return name.strip().lower()


class Data(Section):
    """The user's observations. A key means the same as the `stripeless map` flag of that name."""

    files: InputPatterns = Field(min_length=1)
    """Your observations, as files, folders or patterns such as `obs/*.h5`, in any format that
    `stripeless map` reads."""
    methods: list[Annotated[str, AfterValidator(_known_method)]] = Field(
        ["destripe", "prewhiten"], min_length=1
    )
    """The map-making methods to run: any that `stripeless map --method` accepts. They all use the
    same cuts and the same noise model."""
    auto: bool = True
    """Whether to apply the remedies that the data check calls for. The simulations get the same
    ones."""
    remedies: Remedies = Remedies()
    """Remedies to apply whatever the data check finds, and the filters' settings."""
    time_constant_file: InputFile | None = None
    """A table of each detector's time constant, with the columns `detector` and `tau_s` (seconds),
    to use instead of `remedies.time_constant_s`."""
    baseline_s: float | None = Field(None, gt=0)
    """The destriper's baseline length, in seconds. By default `0.1 / f_knee`, for each scan."""
    templates: list[TemplateName] = Field([])
    """Templates that `destripe` and `gls` solve for together with the offsets, such as `ground`."""
    mask: InputFile | None = None
    """A source mask: a HEALPix map that is 0 on bright sources. They are left out of the fit of the
    offsets, and out of the window."""
    mask_column: str | None = None
    """The column to read, if `mask` has several."""
    mask_coord: str | None = None
    """The frame of `mask` (`C`, `G` or `E`), if it does not state one. By default the maps'."""
    noise: InputFile | None = None
    """A noise table from `stripeless noise`. Without one, the files' own noise models are used, and
    any part that they do not state is fitted."""
    refit_noise: bool = False
    """Whether to fit the noise even where the files state a model."""
    spectrum: Literal["auto", "power-law", "binned"] = "auto"
    """The form of a fitted noise PSD. `auto` bins it only where a power law does not fit."""
    gain: Gain | None = None
    """The uncertainty of the calibration. The simulations are given gain errors of this size."""
    transfer_skies: int = Field(32, ge=8, le=10_000)
    """The number of simulated skies of each kind (E only, B only, and T with E) that measure the
    transfer function and the leakage. At most `realisations` are used. Their Monte Carlo error is
    included in the bandpowers' errors."""
    splits: list[str] = Field(["scan", "detector"])
    """How to split the data in two, for null tests and cross-spectra: any split that `stripeless
    map --half` accepts, such as `direction` or `time=..+600`. `[]` means none."""
    null_simulations: int | None = Field(None, ge=3, le=10_000)
    """The number of sky-plus-noise simulations in each null test. By default `realisations`, but
    from 3 to 49. The smallest possible PTE is `1 / (null_simulations + 1)`."""
    detectors: list[str] | None = None
    """The detectors to use, as names or shell patterns. A leading `!` excludes the matches. By
    default all."""
    band: list[str] | None = None
    """The frequency band to use, in GHz or by name, if the files hold several."""
    merge_bands: bool = False
    """Whether to map several frequency bands as one, which averages their skies."""
    time: list[str] | None = None
    """The time ranges to use, each as `START..STOP`. An end is a UTC date, seconds on the file's
    clock, `+SECONDS` from the file's start, or empty."""
    flags: list[str] | None = None
    """The flags that cut a sample, as bit masks or names. By default, those that the file's own
    package would use."""
    coord: str | None = None
    """The frame of the maps: `C` (equatorial), `G` (Galactic) or `E` (ecliptic). By default the
    files'."""
    component: list[str] | None = None
    """The TOD components to add up, if a file has several."""
    noise_model: str | None = None
    """The noise model to read, if a file has several, or `none` to fit one."""
    group: list[str] | None = None
    """The HDF5 groups to read, if a sotodlib file holds several `AxisManager` objects."""
    units: str | None = None
    """The unit of the TOD, if a file does not state it: `K_CMB`, `mK_CMB` or `uK_CMB`."""
    site: str | None = None
    """The telescope's site, if the pointing is in azimuth and elevation: a name such as `so`, or
    `lon=DEGREES,lat=DEGREES,height=METRES`."""
    input_coord: str | None = None
    """The frame of the pointing (`C`, `G` or `E`), if a file does not state it."""
    demod_frame: str | None = None
    """The frame of TOAST's demodulated Q and U, if a file does not state it: `sky`, `horizon`,
    `C`, `G` or `E`, with `-iau` added for that convention."""
    operators: list[str] | None = None
    """The pointing and Stokes weights to obey in TOAST's saved config, by name, or `[none]`."""
    hwp: str | None = None
    """TOAST's shared field of the HWP angle, or `none`. For litebird_sim, `ideal` takes a non-ideal
    HWP as ideal."""
    time_blocks: int | None = Field(None, ge=1)
    """litebird_sim's `n_blocks_time`, if the files do not show it."""
    deconvolve: Literal["all", "iir", "tau", "none"] | None = None
    """Which of a sotodlib file's readout filter (`iir`) and time constants (`tau`) are still in
    its TOD, and must be deconvolved. It is needed if the file states either. For a TOAST file,
    only `none`."""
    filtered: bool | None = None
    """Whether the TOD lost sky to a filter before they were saved. Files that show a filter of
    TOAST's, or sotodlib's preprocessing, need `false`. `true` is refused: BB and r would be low."""

    @property
    def choices(self) -> dict[str, Any]:
        """The keywords of `open_scan` that are set."""
        return self.model_dump(include=_SELECTION | _CONTENTS | _UNSTATED, exclude_defaults=True)

    @property
    def case(self) -> NoiseCase:
        """A stand-in noise case of unit level. The real noise model comes from the scans."""
        return NoiseCase(neq_uK_sqrt_s=1.0, f_knee_hz=0.0, alpha=1.0, gain=self.gain)

    @field_validator("methods", "splits")
    @classmethod
    def _each_once(cls, names: list[str]) -> list[str]:
        return list(dict.fromkeys(names))

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        check_templates(self.templates)
        if self.filtered:
            raise ValueError(
                "filtered is true, so BB and r would come out low: the simulations cannot repeat a "
                "filter that was applied before the TOD were saved. Save them without it, and "
                "choose a filter under methods instead"
            )
        if self.templates and not set(self.methods) & set(SOLVED_METHODS):
            raise ValueError("templates need destripe or gls among the methods")
        if self.noise and self.refit_noise:
            raise ValueError("give a noise table or set refit_noise, not both")
        if self.time_constant_file and self.remedies.time_constant_s:
            raise ValueError("give time_constant_file or remedies.time_constant_s, not both")
        return self

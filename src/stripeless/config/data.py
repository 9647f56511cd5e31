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
_SELECTION = {"detectors", "band", "time", "flags", "coord", "component", "noise_model", "group"}
_UNSTATED = {"units", "site", "input_coord", "demod_frame"}


def _known_method(name: str) -> str:
    check_method(name.strip().lower())
    return name.strip().lower()


class Data(Section):
    """Keys that share a name with a flag of `stripeless map` mean the same."""

    files: InputPatterns = Field(min_length=1)
    """Files, folders or patterns such as `obs/*.h5`: anything that `stripeless map` reads."""
    methods: list[Annotated[str, AfterValidator(_known_method)]] = Field(
        ["destripe", "prewhiten"], min_length=1
    )
    """Any of those of `stripeless map --method`. All share one set of cuts and one noise model."""
    auto: bool = True
    """Apply the remedies that the data check calls for, to the data and the simulations alike."""
    remedies: Remedies = Remedies()
    """Remedies to apply in any case, and the shapes of the filters."""
    time_constant_file: InputFile | None = None
    """A table of `detector` and `tau_s`, in place of `remedies.time_constant_s`."""
    baseline_s: float | None = Field(None, gt=0)
    """Length of a destriping offset. Chosen from each scan's knee when absent."""
    templates: list[TemplateName] = Field([])
    """Further terms for `destripe` and `gls` to solve for, such as `ground`."""
    mask: InputFile | None = None
    """A HEALPix map that is 0 on bright sources. They stay out of the offsets and the window."""
    mask_column: str | None = None
    """The column to read, if that file has several."""
    mask_coord: str | None = None
    """Its frame, if it states none and is not in the map's."""
    noise: InputFile | None = None
    """A table from `stripeless noise`. Without one, what the files do not state is fitted."""
    refit_noise: bool = False
    """Fit the noise even where the files state it."""
    spectrum: Literal["auto", "power-law", "binned"] = "auto"
    """The form of fitted noise."""
    gain: Gain | None = None
    """How well the calibration is known. The simulations then have such errors."""
    transfer_skies: int = Field(32, ge=8, le=10_000)
    """Of each kind (E, B, and T with E) that measures the transfer function and the leakage, or
    `realisations` if that is less. Their error is part of the bandpowers'."""
    splits: list[str] = Field(["scan", "detector"])
    """For null tests and cross-spectra: any split of `stripeless map --half`, such as `direction`
    or `time=..+600`. With `[]` there are none."""
    null_simulations: int | None = Field(None, ge=3, le=10_000)
    """Of sky plus noise, for each split. By default `realisations`, up to 49. No probability can be
    less than 1 / (this + 1)."""
    detectors: list[str] | None = None
    """Names or patterns. One that starts with `!` leaves out."""
    band: list[str] | None = None
    """Frequencies in GHz, or the bands' names."""
    time: list[str] | None = None
    """Ranges, each as `START..STOP`."""
    flags: list[str] | None = None
    """The flags that cut a sample. By default, as in the file's own package."""
    coord: str | None = None
    """The frame of the maps: C, G or E. By default the files'."""
    component: list[str] | None = None
    """The time streams to add up, where a file has several."""
    noise_model: str | None = None
    """Which of a file's noise models to read, or `none` to fit one."""
    group: list[str] | None = None
    """The HDF5 groups to read, of a file with several AxisManagers."""
    units: str | None = None
    """Of the signal, where a file does not say: K_CMB, mK_CMB or uK_CMB."""
    site: str | None = None
    """For a file that holds azimuth and elevation: a name, or `lon=...,lat=...,height=...`."""
    input_coord: str | None = None
    """The frame of the pointing, where a file does not say."""
    demod_frame: str | None = None
    """The frame of TOAST's demodulated Q and U, where a file does not say: sky or horizon."""

    @property
    def choices(self) -> dict[str, Any]:
        """The keywords of `open_scan` that are set."""
        return self.model_dump(include=_SELECTION | _UNSTATED, exclude_none=True)

    @property
    def case(self) -> NoiseCase:
        """The data as a case whose level is 1. Its noise model is the scans' own, not this one."""
        return NoiseCase(neq_uK_sqrt_s=1.0, f_knee_hz=0.0, alpha=1.0, gain=self.gain)

    @field_validator("methods", "splits")
    @classmethod
    def _each_once(cls, names: list[str]) -> list[str]:
        return list(dict.fromkeys(names))

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        check_templates(self.templates)
        if self.templates and not set(self.methods) & set(SOLVED_METHODS):
            raise ValueError("templates need destripe or gls among the methods")
        if self.noise and self.refit_noise:
            raise ValueError("give a noise table or set refit_noise, not both")
        if self.time_constant_file and self.remedies.time_constant_s:
            raise ValueError("give time_constant_file or remedies.time_constant_s, not both")
        return self

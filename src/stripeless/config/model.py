"""The top level of the config, and the checks that involve more than one section."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from stripeless.config.analysis import REAL_DATA, Conventions, Maps, Mpi, SpectraSettings
from stripeless.config.base import Name, Section
from stripeless.config.data import DATA_CASE, Data
from stripeless.config.experiment import PLANCK_2018, Cosmology, Instrument, NoiseCase, ScanStrategy
from stripeless.config.sampling import check_knee, check_sampling
from stripeless.config.season import Season
from stripeless.config.studies import Studies
from stripeless.config.systematics import Systematics
from stripeless.data.remedies import FEWEST_TURNS, check_removable

MOST_JOBS = 20_000
_NO_BEAM = (
    "your own experiment needs instrument.beam_fwhm_arcmin, since spectra depend on it: give your "
    "beam's FWHM (the paper's is 12)"
)


class Config(Section):
    """All the settings of a workflow run. Each field's docstring is its entry in docs/config.md."""

    name: Name = "paper"
    """The name of the run. Outputs go to `results/<name>/`."""
    seed: int = Field(2010, ge=0)
    """The seed of all the random numbers."""
    realisations: int = Field(100, ge=2, le=100_000)
    """The number of Monte Carlo realisations of each kind: signal plus noise, noise alone, E-only
    skies and B-only skies."""
    data: Data | None = None
    """Your own observations. They replace the noise cases, the scans and the focal plane."""
    noise_cases: dict[Name, NoiseCase]
    """The noise cases to simulate and compare, by name. Set a case to `null` to drop it."""
    example_case: Name = "case3"
    """The case that the studies use, and that is also written as scan files. If that case was
    dropped, the first case is used."""
    scan: ScanStrategy = ScanStrategy()
    """The site, the sky patch and the scan strategy."""
    instrument: Instrument = Instrument()
    """The focal plane and the beam."""
    cosmology: Cosmology = Cosmology()
    """The fiducial CMB spectra. With `data` or a schedule, the defaults are not the paper's but
    Planck 2018, as in `own-data.yaml`: r = 0, and the pivot at 0.05/Mpc."""
    conventions: Conventions = Conventions()
    """How the ends and the mean level of each time stream are treated: as in the paper, or as real
    data need. A case that the paper's conventions do not suit always gets the others."""
    maps: Maps = Maps()
    """The maps' resolution, and the destriper's settings."""
    spectra: SpectraSettings = SpectraSettings()
    """The multipole bands, and the window (apodised mask) of the spectra."""
    studies: Studies | None = Studies()
    """Three studies of the method: the PSD of the destriped TOD (the paper's figure 3), the pixel
    covariance, and the gain from a correlated prior. `null` leaves them out."""
    season: Season | None = Season()
    """A season of many scans, for the paper's figures 13 and 14 and its table of iterations. `null`
    leaves it out."""
    systematics: Systematics = Systematics()
    """Null tests, and a study of baseline lengths. Each runs only if it names a case."""
    sweep: dict[str, Annotated[list[Any], Field(min_length=1, max_length=100)]] = Field(default={})
    """A parameter sweep: config keys, such as `scan.amplitude_deg`, each with a list of values. The
    comparison is repeated for each value, with one key changed at a time."""
    mpi: Mpi = Mpi()
    """How the map-making jobs are run under MPI."""
    chunk: int = Field(100, ge=1)
    """The number of realisations in each job. A lower number gives more jobs to run in parallel,
    and each needs less memory. A run may have up to 20,000 jobs, counting five for each method of
    each case in each chunk."""

    @property
    def cases(self) -> dict[str, NoiseCase]:
        """The noise cases or, with `data`, the user's observations as the only case."""
        return {DATA_CASE: self.data.case} if self.data else self.noise_cases

    @property
    def own_experiment(self) -> bool:
        """Whether the pointing comes from data or a schedule, so that the patch is not known."""
        return bool(self.data or self.scan.schedule_file)

    @property
    def unsuited(self) -> list[str]:
        """The sections that are set but cannot run, because of a schedule or bolometers."""
        scheduled = self.scan.schedule_file
        barred = {"season": scheduled, "studies": scheduled or self.instrument.sees_temperature}
        return [key for key, found in barred.items() if found and getattr(self, key)]

    @property
    def example(self) -> str:
        """The name of the example case: `example_case`, or the first if that was dropped."""
        cases = self.cases
        return self.example_case if self.example_case in cases else next(iter(cases))

    def conventions_for(self, case: NoiseCase | None = None) -> Conventions:
        """The conventions that a case gets, or by default those of a plain case.

        The paper's hold only for periodic TOD of zero mean. Copies of config.yaml spell them out,
        so naming them is not taken as a wish to apply them to anything else.
        """
        asked, instrument = self.conventions, self.instrument
        other_tod = self.own_experiment or instrument.sees_temperature or instrument.hwp_hz
        drifts = asked.noise == "drifting" and not asked.mismatched
        return REAL_DATA if other_tod or drifts or (case and not case.plain) else asked

    @field_validator("instrument", mode="before")
    @classmethod
    def _beam_is_not_null(cls, instrument: Any) -> Any:
        if isinstance(instrument, Mapping) and instrument.get("beam_fwhm_arcmin", 0) is None:
            raise ValueError(_NO_BEAM)
        return instrument

    @field_validator("cosmology")
    @classmethod
    def _of_today(cls, cosmology: Cosmology, info: ValidationInfo) -> Cosmology:
        """The paper's lensing is 14% too low for a real sky."""
        scan = info.data.get("scan")
        if not (info.data.get("data") or (scan and scan.schedule_file)):
            return cosmology
        given = cosmology.model_dump(exclude_unset=True)
        return Cosmology.model_validate(PLANCK_2018 | given, context=info.context)

    @field_validator("name")
    @classmethod
    def _keep_the_reference(cls, name: str) -> str:
        if name.casefold() == "reference":
            raise ValueError("results/reference/ holds the published run: choose another name")
        return name

    @field_validator("noise_cases")
    @classmethod
    def _cases_or_data(
        cls, cases: dict[str, NoiseCase], info: ValidationInfo
    ) -> dict[str, NoiseCase]:
        if not cases and not info.data.get("data", True):
            raise ValueError("every case is dropped: keep or add a noise case, or set data.files")
        if cases and info.data.get("data"):
            raise ValueError(
                f"data.files replaces the noise cases, but there is a case {next(iter(cases))}: "
                "begin with `extends: own-data.yaml`, and simulate noise cases in a separate run"
            )
        return cases

    @model_validator(mode="after")
    def _data_stand_alone(self) -> Self:
        if not self.data:
            return self
        if self.maps.sky_oversampling == 1:
            raise ValueError(
                "with data, maps.sky_oversampling must be 2 or more, because a real sky varies "
                "within a pixel"
            )
        simulated = {"season": self.season, "studies": self.studies, "sweep": self.sweep}
        for key, value in (simulated | {"scan.schedule_file": self.scan.schedule_file}).items():
            if value:
                raise ValueError(f"{key} is for a simulated experiment: with data, set it to null")
        return self

    @model_validator(mode="after")
    def _beam_is_the_users(self) -> Self:
        given = "beam_fwhm_arcmin" in self.instrument.model_fields_set
        if not given and (self.own_experiment or self.instrument.from_toast):
            raise ValueError(_NO_BEAM)
        return self

    @model_validator(mode="after")
    def _is_sampled_fast_enough(self) -> Self:
        if not self.data:
            check_sampling(self.scan.sample_rate_hz, self.instrument.hwp_hz, self.noise_cases)
        return self

    @model_validator(mode="after")
    def _jobs_can_be_planned(self) -> Self:
        methods = sum(1 + len(c.filters) + len(c.solvers) for c in self.noise_cases.values())
        # A chunk has two jobs for its skies, and up to five for each method of each case.
        chunks = MOST_JOBS // (2 + 5 * (len(self.data.methods) if self.data else methods))
        if self.chunk < (least := math.ceil(self.realisations / max(chunks, 1))):
            raise ValueError(
                f"{self.realisations} realisations in chunks of {self.chunk} could need more than "
                f"the limit of {MOST_JOBS:,} jobs: raise `chunk` to {least} or more"
            )
        return self

    @model_validator(mode="after")
    def _peak_in_a_band(self) -> Self:
        bands, peak_ell = self.spectra.bands, self.spectra.peak_ell
        if self.noise_cases and not bands.start <= peak_ell < bands.stop:
            raise ValueError(
                f"spectra.peak_ell = {peak_ell} lies outside the bands, "
                f"which run from {bands.start} to {bands.stop}: change it or spectra.bands"
            )
        return self

    @model_validator(mode="after")
    def _bands_within_the_resolution(self) -> Self:
        stop, nside = self.spectra.bands.stop, self.maps.nside
        if stop > 2 * nside:
            raise ValueError(
                f"spectra.bands.stop is {stop}, but maps.nside = {nside} "
                f"resolves multipoles up to {2 * nside} only: lower the stop, or raise nside"
            )
        return self

    @model_validator(mode="after")
    def _systematics_name_what_there_is(self) -> Self:
        study, nulls = self.systematics.baselines, self.systematics.nulls
        named = {"baselines.case": study and [study.case], "nulls.cases": nulls and nulls.cases}
        for key, cases in named.items():
            if unknown := set(cases or ()) - set(self.noise_cases):
                raise ValueError(f"systematics.{key}: there is no noise case {min(unknown)}")
        if nulls:
            known = {"destripe"}.union(*(self.noise_cases[case].solvers for case in nulls.cases))
            if unknown := set(nulls.methods) - known:
                raise ValueError(
                    f"systematics.nulls.methods: no tested case has a solver {min(unknown)}"
                )
        return self

    @model_validator(mode="after")
    def _splits_have_two_halves(self) -> Self:
        nulls, instrument = self.systematics.nulls, self.instrument
        alone = {
            "scan": len(self.scan.hour_angles_h) < 2 and not self.scan.schedule_file,
            "detector": instrument.horns < 2 and not instrument.focal_plane_file,
        }
        for split in nulls.splits if nulls else ():
            if alone.get(split):
                raise ValueError(
                    f"systematics.nulls.splits: there is too little to split by {split}: it needs "
                    f"at least two {'scans' if split == 'scan' else 'horns'}"
                )
        return self

    @model_validator(mode="after")
    def _gls_has_a_prior(self) -> Self:
        for name, case in self.noise_cases.items():
            for label, solver in case.solvers.items():
                if solver.method == "gls" and (solver.prior or self.maps.prior) == "none":
                    raise ValueError(
                        f"noise_cases.{name}.solvers.{label}: gls needs a prior other than none"
                    )
        return self

    @model_validator(mode="after")
    def _faults_suit_the_experiment(self) -> Self:
        turns = self.instrument.hwp_hz * self.scan.duration_s
        # A schedule's scans are checked when it is read.
        too_slow = turns < FEWEST_TURNS and not self.scan.schedule_file
        for name, case in self.noise_cases.items():
            if (case.hwpss or case.remedies.hwpss) and too_slow:
                raise ValueError(
                    f"noise_cases.{name}: hwpss needs an HWP that makes {FEWEST_TURNS} turns in a "
                    "scan: set instrument.hwp_hz"
                )
            for band in case.remedies.resolved(case.lines).lines:
                check_removable(
                    band, self.scan.sample_rate_hz, f"noise_cases.{name}.remedies.lines"
                )
        return self

    @model_validator(mode="after")
    def _season_can_be_observed(self) -> Self:
        if self.season and not self.scan.schedule_file:
            self.season.schedule(self.scan, self.season.scans)
            knee_hz, rate_hz = self.season.f_knee_hz, self.season.sample_rate_hz
            check_knee("season.f_knee_hz", knee_hz, rate_hz, "season")
        return self

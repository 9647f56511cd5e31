"""The part of a config that each stage depends on.

Keys that have no effect on a stage are left out, so that editing them does not rerun it.
"""

from dataclasses import replace
from statistics import fmean
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict

from stripeless.config.experiment import NoiseCase
from stripeless.config.model import Config
from stripeless.config.systematics import Solver
from stripeless.data.beam import beam_reach, with_pixel_window
from stripeless.data.remedies import lines_text
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.filters import SPECTRAL
from stripeless.mapmaking.settings import SOLVED_METHODS

REFERENCE = "destripe"  # every case has this method, and the others are compared with it
# The contaminants that are added to the TOD, as opposed to those that alter it.
_ADDED = "ground", "atmosphere", "hwpss", "lines", "glitches", "jumps", "source", "hot"
UNCONTAMINATED = dict.fromkeys((*_ADDED, "readout", "gain"))
_SKY_LMAX = 1536  # the paper's beam leaves under 1% of the power there
_FINER_LMAX = 3000  # the limit for an oversampled sky with a small beam: the CMB has died away
_USUAL_OVERSAMPLING, _FINEST_NSIDE = 4, 8192
_NULL_SIMULATIONS = 3, 49  # the bounds on the default of `data.null_simulations`
_SEASON_DIODES = 4


class Method(BaseModel):
    """One map-making method with its settings. Equal methods share their jobs."""

    model_config = ConfigDict(frozen=True)

    name: str
    """Its label in the tables."""
    solver: dict[str, Any] | None = None
    """The fields of `MapSettings`. If None, the method is the filter `name`, followed by
    binning."""
    keeps_signal: bool = False
    """Whether a noiseless sky is returned unchanged. If not, skies must be mapped too."""
    white_correlation: bool = True
    """Whether the noise weights include the correlation of the white noise."""
    periodic_filter: bool = False
    """Whether this is a Fourier filter with the paper's periodic convention."""

    def sees(self, layouts: list[ScanLayout]) -> list[ScanLayout]:
        """The layouts as this method sees them: without a white correlation that it ignores."""
        if self.white_correlation:
            return layouts
        return [replace(layout, white_correlation=None) for layout in layouts]


def experiment_of(config: Config) -> dict[str, Any]:
    """The arguments of an `Experiment`, which fix the pointing."""
    scan, instrument = config.scan.effective(), config.instrument.effective()
    return {"scan": scan, "instrument": instrument, "nside": config.maps.nside}


def noisy_experiment_of(config: Config, case: NoiseCase) -> dict[str, Any]:
    """The arguments of the `Experiment` for a stage that simulates the noise of `case`."""
    periodic = config.conventions_for(case).noise == "periodic"
    return experiment_of(config) | {"periodic_noise": periodic}


def oversampling_of(config: Config) -> int:
    """The simulated sky's nside divided by the map's."""
    usual = _USUAL_OVERSAMPLING if config.own_experiment else 1
    return min(config.maps.sky_oversampling or usual, _FINEST_NSIDE // config.maps.nside)


def resolution_of(config: Config) -> float:
    """The FWHM in arcmin to deconvolve: the beam, with the pixel window if the sky is finer."""
    beam = config.instrument.beam_fwhm_arcmin
    return with_pixel_window(beam, config.maps.nside) if oversampling_of(config) > 1 else beam


def sky_lmax(config: Config) -> int:
    """The sky's maximum multipole: high enough that no higher one would couple into a band."""
    bands, oversampling, reach = config.spectra.bands, oversampling_of(config), _SKY_LMAX
    if oversampling > 1:
        reach = beam_reach(config.instrument.beam_fwhm_arcmin, _FINER_LMAX)
    wanted = max(reach, bands.stop + max(2 * bands.width, 200))
    return min(wanted, 3 * config.maps.nside * oversampling - 1)


def cosmology_of(config: Config) -> dict[str, Any]:
    """The keys for CAMB. With a file of spectra it computes only the tensors that fit r."""
    idle = "lensed" if config.cosmology.cl_file else "cl_"
    return {key: value for key, value in config.cosmology if not key.startswith(idle)}


def window_of(config: Config) -> dict[str, Any]:
    """The keys of `spectra.window` that apply to the form of window in use."""
    window = config.spectra.window
    if window.file:
        return window.model_dump(include={"file", "column"})
    placed = window.radius_deg or window.dec_deg is not None
    if window.form == "hits" or (window.form is None and config.own_experiment and not placed):
        return {"form": "hits", "apodise_deg": window.apodise_deg}
    return window.model_dump(include={"radius_deg", "dec_deg", "flat_fraction"})


def meridian_of(config: Config) -> float | None:
    """The patch's right ascension in degrees, or None with data or a schedule."""
    return None if config.own_experiment else config.scan.ra_deg


def rms_disc_of(config: Config) -> dict[str, float] | None:
    """The arguments of the `Disc` in which residuals are measured, or None to use the window."""
    scan, radius_deg = config.scan, config.maps.rms_radius_deg
    centre = {"lon_deg": scan.ra_deg, "lat_deg": scan.dec_deg}
    return centre | {"radius_deg": radius_deg} if radius_deg and not config.own_experiment else None


def solver_of(
    config: Config, baseline_s: float | None, case: NoiseCase | None = None
) -> dict[str, Any]:
    """The fields of the destriper's `MapSettings`, with the conventions of `case`."""
    solver = config.maps.model_dump(include={"prior", "tolerance", "max_iterations"})
    circulant = config.conventions_for(case).prior == "circulant"
    return {"method": "destripe", "baseline_s": baseline_s, "circulant_prior": circulant} | solver


def methods_of(case: NoiseCase, config: Config) -> dict[str, Method]:
    """The case's methods by name, with plain destriping first.

    With `data`, they are those of `data.methods`, and the solvers get their other settings later,
    from the data's treatment.
    """
    if config.data:
        solvers = {name: {"method": name} for name in SOLVED_METHODS}
        return {name: Method(name=name, solver=solvers.get(name)) for name in config.data.methods}
    destripe = reference_of(case, config)
    periodic = config.conventions_for(case).filter == "periodic"
    others = [_further(name, other, destripe) for name, other in case.solvers.items()]
    filters = [Method(name=f, periodic_filter=periodic and f in SPECTRAL) for f in case.filters]
    return {method.name: method for method in (destripe, *others, *filters)}


def reference_of(case: NoiseCase, config: Config) -> Method:
    """Plain destriping. It keeps the signal unless the sky is oversampled or its TOD altered."""
    exact = oversampling_of(config) == 1 and not _alters_the_sky(case)
    solver = solver_of(config, case.baseline_s, case)
    return Method(name=REFERENCE, solver=solver, keeps_signal=exact)


def treatment_of(config: Config) -> dict[str, Any] | None:
    """The keys of `data` that decide the cuts, the remedies and the noise model."""
    analysis = {"methods", "gain", "transfer_skies", "splits", "null_simulations"}
    return config.data.model_dump(exclude=analysis) if config.data else None


def null_simulations_of(config: Config) -> int:
    """The number of simulations in each null test, or 0 if there are no null tests."""
    if config.data:
        fewest, most = _NULL_SIMULATIONS
        return config.data.null_simulations or max(fewest, min(config.realisations, most))
    return config.systematics.nulls.simulations if config.systematics.nulls else 0


def _alters_the_sky(case: NoiseCase) -> bool:
    """Whether the gains, the readout or the remedies change the TOD of a noiseless sky."""
    readout, remedies = case.readout, case.remedies.resolved(case.lines)
    filtered = readout and (readout.time_constant_s or readout.low_pass_hz)
    remedied = remedies.hwpss or remedies.lines or remedies.time_constant_s
    return bool(case.gain or filtered or remedied)


def _further(name: str, solver: Solver, reference: Method) -> Method:
    """The method for an entry of `solvers`. Settings that it omits come from `reference`."""
    dropping = solver.drop_unmeasured and bool(solver.templates)
    own = solver.model_dump(exclude={"white_correlation"}, exclude_none=True)
    settings = (reference.solver or {}) | own | {"drop_unmeasured": dropping}
    if solver.method == "gls":
        settings["baseline_s"] = None
    weights, keeps = solver.white_correlation, reference.keeps_signal and not dropping
    return Method(name=name, solver=settings, keeps_signal=keeps, white_correlation=weights)


def noise_of(case: NoiseCase) -> dict[str, Any]:
    """The case's keys, without the choice of methods. With a correlation file, `rho` is 0."""
    noise = case.model_dump(exclude={"baseline_s", "filters", "solvers"})
    return noise | {"rho": 0.0} if case.correlation_file else noise


def level_of(case: NoiseCase) -> float:
    """The case's mean NEQ: the factor between its noise and that of its `noise_shape`."""
    neq = case.neq_uK_sqrt_s
    return neq if isinstance(neq, int | float) else fmean(neq)


def noise_shape(case: NoiseCase) -> dict[str, Any]:
    """The case's noise, scaled to a mean NEQ of 1.

    Every method is linear, so cases that differ only in level can share their noise maps.
    """
    neq, level = case.neq_uK_sqrt_s, level_of(case)
    # Round, so that two lists that differ only by a factor give exactly the same shape.
    unit = 1.0 if isinstance(neq, int | float) else [float(f"{n / level:.12g}") for n in neq]
    shape: dict[str, Any] = noise_of(case) | {"neq_uK_sqrt_s": unit, "gain": None}
    for fault in (shape[name] for name in _ADDED if shape[name]):
        for key in (key for key in fault if key.endswith("_uK")):
            size = fault[key]
            fault[key] = [one / level for one in size] if isinstance(size, list) else size / level
    return shape


def signal_shape(case: NoiseCase, method: Method) -> dict[str, Any]:
    """The part of a case that affects how `method` maps a noiseless sky.

    A filter treats each detector alone, so it does not depend on their correlation.
    """
    shape = noise_shape(case) | dict.fromkeys(_ADDED) | case.model_dump(include={"gain"})
    shape["remedies"] = sky_remedies(case)
    return shape if method.solver else shape | {"rho": 0.0, "correlation_file": None}


def sky_remedies(case: NoiseCase) -> dict[str, Any]:
    """The remedies without those for glitches, jumps and sources, which find none in a CMB sky."""
    bands = case.remedies.resolved(case.lines).lines
    idle = dict.fromkeys(("glitches", "jumps", "mask_sources"), False)
    return case.remedies.model_dump() | idle | {"lines": [lines_text([b]) for b in bands]}


def modelled_noise(case: NoiseCase) -> dict[str, Any]:
    """The case without its contaminants and remedies."""
    return noise_of(case) | UNCONTAMINATED | {"remedies": {}}


def studied_noise(case: NoiseCase) -> dict[str, Any]:
    """The case's white and 1/f noise, without contaminants or `white_rho`, for the studies."""
    studied = ("neq_uK_sqrt_s", "f_knee_hz", "alpha", "rho", "correlation_file")
    return {key: value for key, value in noise_of(case).items() if key in studied}


class SeasonStudy(NamedTuple):
    experiment: dict[str, Any]
    set_counts: list[int]  # each partition's number of sets


def season_of(config: Config, study: str) -> SeasonStudy:
    """The experiment and the partitions for one study of the season.

    `study` is "season" for all the scans, "subset" for the first ones, or "single_horn" for that
    subset with only the central horn.
    """
    season = config.season
    assert season is not None
    scans = season.scans if study == "season" else min(season.subset_scans, season.scans)
    sizes = season.set_sizes if study == "season" else season.subset_sizes
    horns = 1 if study == "single_horn" else season.horns
    spacing = {"spacing_deg": season.spacing_deg} if horns > 1 else {}
    experiment = noisy_experiment_of(config, season.noise) | {
        "scan": season.schedule(config.scan, scans).model_dump(),
        "instrument": {"horns": horns, "diodes": _SEASON_DIODES} | spacing,
        "nside": season.nside,
    }
    return SeasonStudy(experiment, sorted({1} | {max(1, round(scans / size)) for size in sizes}))


def season_arguments(config: Config, study: str) -> dict[str, Any]:
    """The arguments of the stage `season`. Its noise is independent, and so is its noise prior."""
    season = config.season
    assert season is not None
    return season_of(config, study)._asdict() | {
        "noise": season.noise,
        "solver": solver_of(config, season.baseline_s, season.noise) | {"prior": "independent"},
        "field_radius_deg": season.field_radius_deg,
        "beam_fwhm_arcmin": config.instrument.beam_fwhm_arcmin,
        "seed": config.seed,
    }


def resolved(config: Config) -> dict[str, Any]:
    """The whole config, with every default written out, and the conventions of a plain case."""
    settled = config.model_copy(update={"conventions": config.conventions_for()})
    return settled.model_dump(mode="json")

"""The jobs of a sweep. Points and cases that resolve to the same settings share a job."""

from typing import Any, NamedTuple

from stripeless.config import selection
from stripeless.config.model import Config
from stripeless.config.sharing import as_wildcard, own_passes
from stripeless.config.sweep import sweep_points


class SweepJob(NamedTuple):
    """One case at one point of the sweep."""

    wildcards: dict[str, str]
    config: Config
    params: dict[str, Any]  # the arguments of `analysis.sweep.sweep_point`


class SharedSweep:
    """The jobs of the rule `sweep_point`. `rows` maps each (key, value, case) to its job."""

    def __init__(self, config: Config) -> None:
        self.rows: dict[tuple[str, str, str], SweepJob] = {}
        for point in sweep_points(config):
            for case in point.config.noise_cases:
                wildcards = {"key": point.key, "value": as_wildcard(point.text), "case": case}
                job = SweepJob(wildcards, point.config, _sweep_params(point.config, case))
                alike = (other for other in self.rows.values() if other.params == job.params)
                self.rows[point.key, point.text, case] = next(alike, job)

    def job(self, wildcards: Any) -> SweepJob:
        asked = {name: getattr(wildcards, name) for name in ("key", "value", "case")}
        return next(job for job in self.rows.values() if job.wildcards == asked)

    def idle_keys(self) -> list[str]:
        """The swept keys whose values all give the same jobs, as when another overrides them."""
        values: dict[str, dict[str, list[int]]] = {}
        for (key, value, _), job in self.rows.items():
            values.setdefault(key, {}).setdefault(value, []).append(id(job))
        alike = {key: set(map(tuple, jobs.values())) for key, jobs in values.items()}
        return [key for key in values if len(alike[key]) == 1 < len(values[key])]


def _sweep_params(config: Config, case: str) -> dict[str, Any]:
    passes = {
        f"{source}_passes": [(p.noise, p.methods) for p in own_passes(config, case, source)]
        for source in ("noise", "signal")
    }
    return passes | {
        "experiment": selection.noisy_experiment_of(config, config.noise_cases[case]),
        "level": selection.level_of(config.noise_cases[case]),
        "cosmology": selection.cosmology_of(config),
        "lmax": selection.sky_lmax(config),
        "beam_fwhm_arcmin": config.instrument.beam_fwhm_arcmin,
        "oversampling": selection.oversampling_of(config),
        "resolution_arcmin": selection.resolution_of(config),
        "ra_deg": selection.meridian_of(config),
        "estimator": config.spectra.model_dump() | {"window": selection.window_of(config)},
        "rms_disc": selection.rms_disc_of(config),
        "realisations": config.realisations,
        "seed": config.seed,
    }

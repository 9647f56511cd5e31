"""The jobs of a sweep. Points and cases that resolve to the same settings share a job."""

import json
from dataclasses import dataclass
from typing import Any

from stripeless.config import selection
from stripeless.config.model import Config
from stripeless.config.sweep import sweep_points
from stripeless.workflow.jobs import plain
from stripeless.workflow.resources import Cost, Size
from stripeless.workflow.sharing import as_wildcard, own_passes


@dataclass(frozen=True)
class SweepJob:
    """One case at one point of the sweep."""

    wildcards: dict[str, str]
    config: Config
    params: dict[str, Any]  # the arguments of `analysis.sweep.sweep_point`

    @property
    def cost(self) -> Cost:
        """It makes the passes in turn, with the maps of up to 100 realisations in memory."""
        size, count = Size(self.config), self.config.realisations
        passes = (*self.params["noise_passes"], *self.params["signal_passes"])
        costs = [size.mapping(min(count, 100), *one) for one in passes]
        seconds = sum(cost.seconds for cost in costs) * max(1, count / 100)
        return Cost(seconds, sum(cost.own_mb for cost in costs), max(c.shared_mb for c in costs))


class SharedSweep:
    """The jobs of the rule `sweep_point`. `rows` maps each (key, value, case) to its job."""

    def __init__(self, config: Config) -> None:
        self.rows: dict[tuple[str, str, str], SweepJob] = {}
        jobs: dict[str, SweepJob] = {}
        for point in sweep_points(config):
            for case in point.config.noise_cases:
                wildcards = {"key": point.key, "value": as_wildcard(point.text), "case": case}
                job = SweepJob(wildcards, point.config, _sweep_params(point.config, case))
                shared = jobs.setdefault(json.dumps(plain(job.params)), job)
                self.rows[point.key, point.text, case] = shared
        self.jobs = list(jobs.values())

    def job(self, wildcards: Any) -> SweepJob:
        asked = {name: getattr(wildcards, name) for name in ("key", "value", "case")}
        return next(job for job in self.jobs if job.wildcards == asked)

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
        "experiment": selection.noisy_experiment_of(config),
        "level": selection.level_of(config.noise_cases[case]),
        "cosmology": selection.cosmology_of(config),
        "tensor_cosmology": selection.tensor_cosmology_of(config),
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

"""From a config to the jobs of the comparison. Each job is handed only what it depends on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from stripeless._runtime.machine import installed_version
from stripeless.config.model import Config
from stripeless.pipeline.draws import B_ONLY, E_ONLY, NOISE_ONLY
from stripeless.pipeline.jobs import Job
from stripeless.pipeline.methods import (
    REFERENCE,
    Method,
    level_of,
    methods_of,
    noise_of,
    noise_shape,
    signal_shape,
)
from stripeless.pipeline.selection import observation_of, realisation_of, theory_of

Wanted = tuple[dict[str, Any], Method]  # maps by this method, with this shape of noise


@dataclass(frozen=True)
class Route:
    """The jobs that map one method's noise and, unless it keeps the signal, its skies."""

    method: Method
    noise: Job
    signal: Job | None


class Plan:
    """The jobs, from the fiducial spectra to the tables. `jobs` holds them all by key."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.jobs: dict[str, Job] = {}
        self._plan_setup()
        self.routes = self._plan_routes()
        self._plan_summaries()
        self._plan_example()

    @property
    def chunks(self) -> list[str]:
        count, size = self.config.realisations, self.config.chunk
        return [f"{start}-{min(start + size, count)}" for start in range(0, count, size)]

    def _add(self, stage: str, chunked: bool = False, **settings: Any) -> Job:
        job = Job(stage, settings, chunked=chunked)
        return self.jobs.setdefault(job.key, job)

    def _plan_setup(self) -> None:
        config, window = self.config, self.config.spectra.window
        self.theory = self._add("pipeline.theory.theory", **theory_of(config))
        self.footprint = self._add("pipeline.maps.footprint", observation=observation_of(config))
        shape = {"file": window.file} if window.file else window
        patch: dict[str, Any] = {"footprint": self.footprint, "ra_deg": config.scan.ra_deg}
        self.window = self._add("pipeline.window.window", shape=shape, **patch)
        self.skies = self._add(
            "pipeline.skies.skies",
            chunked=True,
            theory=self.theory,
            footprint=self.footprint,
            beam_fwhm_arcmin=config.instrument.beam_fwhm_arcmin,
            seed=config.seed,
        )
        spectra = config.spectra
        self._estimator: dict[str, Any] = {
            "window": self.window,
            "bands": spectra.bands,
            "engine": spectra.engine,
        }
        self.coupling = self._add("pipeline.spectra.coupling", **self._estimator)

    def _plan_routes(self) -> dict[str, list[Route]]:
        config, cases = self.config, self.config.noise_cases
        methods = {name: methods_of(case, config.maps) for name, case in cases.items()}
        noises = {name: [(noise_shape(cases[name]), m) for m in methods[name]] for name in cases}
        signals = {
            name: [(signal_shape(case, m), m) for m in methods[name] if not m.keeps_signal]
            for name, case in cases.items()
        }
        noise = self._map_jobs("pipeline.maps.noise_maps", noises, seed=config.seed)
        signal = self._map_jobs("pipeline.maps.signal_maps", signals, skies=self.skies)
        return {
            name: [Route(m, noise[name, m.name], signal.get((name, m.name))) for m in methods[name]]
            for name in cases
        }

    def _map_jobs(
        self, stage: str, cases: dict[str, list[Wanted]], **source: Any
    ) -> dict[tuple[str, str], Job]:
        """The job of each case and method.

        A case takes what earlier ones map and gets jobs for the rest, so that adding it changes
        none of theirs. Cases that want just the same maps keep to jobs of their own, so that an
        edit to one of them leaves the others alone.
        """
        common = {"observation": observation_of(self.config), **source}
        mapped: list[tuple[Wanted, Job]] = []
        jobs = {}
        for name, wanted in cases.items():
            at_hand = [] if list(cases.values()).count(wanted) > 1 else list(mapped)
            missing = [one for one in wanted if one not in [made for made, _ in at_hand]]
            for shape, methods in _bundles(missing):
                job = self._add(stage, chunked=True, noise=shape, methods=methods, **common)
                made = [((shape, method), job) for method in methods]
                at_hand, mapped = at_hand + made, mapped + made
            for one in wanted:
                jobs[name, one[1].name] = next(job for made, job in at_hand if made == one)
        return jobs

    def _spectra(self, maps: Job | None, *kinds: str) -> Job | None:
        stage = "pipeline.spectra.bias_spectra"
        return maps and self._add(stage, chunked=True, maps=maps, kinds=kinds, **self._estimator)

    def _case_maps(self, name: str) -> dict[str, Any]:
        """What it takes to add a case's signal and noise."""
        routes = {r.method.name: {"noise": r.noise, "signal": r.signal} for r in self.routes[name]}
        level = level_of(self.config.noise_cases[name])
        return {"skies": self.skies, "level": level, "methods": routes}

    def _case_results(self, name: str) -> dict[str, Any]:
        maps = self._case_maps(name)
        data = self._add("pipeline.spectra.case_spectra", chunked=True, **maps, **self._estimator)
        biases = {
            route.method.name: {
                "noise": self._spectra(route.noise, NOISE_ONLY),
                "signal": self._spectra(route.signal, E_ONLY, B_ONLY),
                "solved": route.method.solver is not None,
            }
            for route in self.routes[name]
        }
        noise = noise_of(self.config.noise_cases[name])
        return {"noise": noise, "level": maps["level"], "data": data, "methods": biases}

    def _plan_summaries(self) -> None:
        config, cases = self.config, self.config.noise_cases
        self.tables = self._add(
            "pipeline.tables.tables",
            cases={name: self._case_results(name) for name in cases},
            unfiltered=self._spectra(self.skies, E_ONLY, B_ONLY),
            theory=self.theory,
            coupling=self.coupling,
            observation=observation_of(config),
            bands=config.spectra.bands,
            peak_ell=config.spectra.peak_ell,
            beam_fwhm_arcmin=config.instrument.beam_fwhm_arcmin,
            realisations=config.realisations,
            seed=config.seed,
        )
        self.example_maps = self._add(
            "pipeline.case_maps.example_maps",
            cases={name: self._case_maps(name) for name in cases},
            footprint=self.footprint,
            window=self.window,
        )
        self.engine_check = self._add(
            "pipeline.engine_check.engine_check",
            pymaster_version=installed_version("pymaster"),
            window=self.window,
            theory=self.theory,
            seed=config.seed,
        )
        self.resolved = self._add("pipeline.resolved.resolved", config=config)

    def _plan_example(self) -> None:
        settings = realisation_of(self.config, self.config.noise_cases[self.config.example], 0)
        stage = "pipeline.scan_files.scan_files"
        self.scan_files = self._add(stage, theory=self.theory, **settings)
        solver = self.routes[self.config.example][0].method.solver or {}
        options = {"nside": self.config.maps.nside, "stokes": "QU", **solver}
        self.scan_map = self._add("cli.map.run", scans=self.scan_files, options=options)

    @property
    def map_options(self) -> list[str]:
        """The flags with which `stripeless map` repeats the example's destriping."""
        return [
            f"--{name.removesuffix('_s').replace('_', '-')}={value}"
            for name, value in self.scan_map.settings["options"].items()
            if value is not None
        ]


def _bundles(wanted: list[Wanted]) -> Iterator[tuple[dict[str, Any], list[Method]]]:
    """Methods that can share one pass over the samples: any filters, and the reference.

    A further solver runs alone, since its weights and precision need not be those of the filters.
    """
    waiting = sorted(wanted, key=lambda pair: (not pair[1].solver, pair[1].name))
    while waiting:
        (shape, first), *rest = waiting
        sharing = rest if first.name == REFERENCE or not first.solver else []
        filters = [method for other, method in sharing if other == shape and not method.solver]
        waiting = [(other, method) for other, method in rest if method not in filters]
        yield shape, [first, *filters]

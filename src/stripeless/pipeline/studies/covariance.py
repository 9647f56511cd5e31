"""The pixel covariances of the example case, each tested on simulated noise maps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from stripeless._runtime.progress import log
from stripeless.data.scan import ScanLayout
from stripeless.io.tables import write_csv
from stripeless.mapmaking.covariance import UNMODELLED, PixelCovariance, dense_covariance
from stripeless.mapmaking.filters import SPECTRAL
from stripeless.mapmaking.mapmaker import BatchMapper
from stripeless.mapmaking.settings import MapSettings
from stripeless.pipeline.studies.experiment import ReducedExperiment
from stripeless.pipeline.task import Task
from stripeless.simulate.noise import slowest_period

_KIND = "covariance"  # every method maps the same noise


@dataclass(frozen=True)
class Trial:
    """One method's noise maps, and the covariances on offer. One of them is named "exact"."""

    method: str
    baseline_s: float | None
    maps: np.ndarray
    covariances: dict[str, PixelCovariance]

    def rows(self) -> Iterator[dict[str, Any]]:
        exact = self.covariances["exact"]
        for name, covariance in self.covariances.items():
            count = covariance.degrees_of_freedom
            reduced = covariance.chi_squared(self.maps) / count
            yield {
                "method": self.method,
                "baseline_s": self.baseline_s,
                "covariance": name,
                "chi2_per_dof": reduced.mean(),
                "error": reduced.std(ddof=1) / np.sqrt(len(reduced)),
                "expected": expected_chi_squared(covariance, exact) / count,
                "dof": count,
                "modes_left_out": len(covariance.matrix) - count,
            }


def expected_chi_squared(assumed: PixelCovariance, true: PixelCovariance) -> float:
    """`trace(assumed⁻¹ true)`: the mean that an endless Monte Carlo would reach."""
    return float(np.sum(assumed.whitener @ true.matrix * assumed.whitener))


def covariance(task: Task) -> None:
    """Writes each method's exact matrix, with the case's own baseline, and then the table."""
    experiment = ReducedExperiment(task.settings)
    layouts = experiment.layouts
    mappers = [BatchMapper(layouts, solver) for solver in _methods(task.settings, layouts[0])]
    offered = [_covariances(layouts, mapper) for mapper in mappers]
    maps = experiment.noise_maps(layouts, _KIND, mappers)
    trials = [
        Trial(mapper.settings.method, mapper.settings.baseline_s, values, found)
        for mapper, values, found in zip(mappers, maps, offered, strict=True)
    ]
    _write_matrices(task, trials)
    case, size = {"case": task.settings["case"]}, experiment.columns()
    trials.sort(key=lambda trial: trial.baseline_s or 0)
    write_csv(task.outputs[1], [case | row | size for trial in trials for row in trial.rows()])


def _methods(settings: Mapping[str, Any], layout: ScanLayout) -> list[MapSettings]:
    """Binning, the case's filters, and destriping with the case's baseline and then the others."""
    binned = ["bin", *(name for name in settings["filters"] if name in SPECTRAL)]
    own = MapSettings(**settings["solver"])
    asked = [own, *(replace(own, baseline_s=s) for s in settings["study"]["baselines_s"])]
    lengths = dict.fromkeys(solver.baseline_samples(layout) for solver in asked)
    destriped = [replace(own, baseline_s=length / layout.sample_rate_hz) for length in lengths]
    return [MapSettings(name) for name in binned] + destriped


def _covariances(layouts: Sequence[ScanLayout], mapper: BatchMapper) -> dict[str, PixelCovariance]:
    """The exact covariance of the mapper's maps, and those that one might use in its place."""
    solver, samples = mapper.settings, layouts[0].samples
    log.info("covariance: %s%s", solver.method, f", {s:g} s" if (s := solver.baseline_s) else "")
    # The simulator's slowest drift sets the levels, which the naive map keeps.
    find = partial(dense_covariance, layouts, solver, drift_scans=slowest_period(samples) / samples)
    if solver.method == "destripe":
        return {name: find(name) for name in UNMODELLED}
    exact = find()
    if solver.method == "bin":
        return {"exact": exact, "periodic": find(drift_scans=1)}
    white = block_diag(*np.linalg.inv(mapper.space.weight[mapper.space.solved]))
    return {"exact": exact, "white": replace(exact, matrix=white)}


def _write_matrices(task: Task, trials: Sequence[Trial]) -> None:
    """Those of the first trial of each method."""
    exact = {trial.method: trial.covariances["exact"] for trial in reversed(trials)}
    own = exact["destripe"]
    about = {"nside": own.nside, "stokes": own.stokes, "pixels": own.pixels}
    matrices = {method: found.matrix for method, found in exact.items()}
    task.write(about | matrices | {"destripe_unmeasured": own.unmeasured})

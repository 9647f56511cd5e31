"""The example case's pixel covariances (section 2.4), each tested on simulated noise maps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from stripeless._runtime.progress import log
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.reduced import ReducedExperiment
from stripeless.config.experiment import NoiseCase
from stripeless.config.studies import CovarianceStudy
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.batch import BatchMapper
from stripeless.mapmaking.covariance import UNMODELLED, PixelCovariance, dense_covariance
from stripeless.mapmaking.filters import SPECTRAL
from stripeless.mapmaking.settings import MapSettings
from stripeless.simulate.noise import slowest_period

_KIND = "covariance"  # one kind of random draw, so that every method maps the same noise


@dataclass(frozen=True)
class Trial:
    """One method's noise maps, and the covariances to test on them. One is named "exact"."""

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
    """The expectation of chi-squared, `trace(assumed⁻¹ true)`."""
    return float(np.sum(assumed.whitener @ true.matrix * assumed.whitener))


def covariance(
    case: str,
    experiment: Experiment,
    noise: NoiseCase,
    solver: dict[str, Any],
    filters: list[str],
    periodic_filter: bool,
    study: CovarianceStudy,
    seed: int,
) -> dict[str, Any]:
    """Each method's exact matrix (`covariance`), and the chi-squared tests (`covariance_chi2`).

    `solver` holds the fields of the case's `MapSettings`. The study sets the nside.
    """
    reduced = ReducedExperiment(replace(experiment, nside=study.nside), study, seed)
    layouts = reduced.layouts(noise)
    own = MapSettings(**solver, periodic_filter=periodic_filter)
    methods = _methods(own, filters, study.baselines_s, layouts[0])
    mappers = [BatchMapper(layouts, settings) for settings in methods]
    offered = [_covariances(layouts, mapper) for mapper in mappers]
    maps = reduced.noise_maps(layouts, _KIND, mappers)
    trials = [
        Trial(settings.method, settings.baseline_s, values, found)
        for settings, values, found in zip(methods, maps, offered, strict=True)
    ]
    in_order = sorted(trials, key=lambda trial: trial.baseline_s or 0)
    rows = [{"case": case} | row | reduced.columns() for trial in in_order for row in trial.rows()]
    return {"covariance": _matrices(trials), "covariance_chi2": pd.DataFrame(rows)}


def _methods(
    own: MapSettings, filters: list[str], baselines_s: list[float], layout: ScanLayout
) -> list[MapSettings]:
    """The methods to test: binning, the case's spectral filters, and destriping at each baseline.

    The case's own baseline is the first of the baselines.
    """
    binned = ["bin", *(name for name in filters if name in SPECTRAL)]
    asked = [own, *(replace(own, baseline_s=seconds) for seconds in baselines_s)]
    lengths = dict.fromkeys(solver.baseline_samples(layout) for solver in asked)
    destriped = [replace(own, baseline_s=length / layout.sample_rate_hz) for length in lengths]
    return [MapSettings(name, periodic_filter=own.periodic_filter) for name in binned] + destriped


def _covariances(layouts: Sequence[ScanLayout], mapper: BatchMapper) -> dict[str, PixelCovariance]:
    """The exact covariance of the mapper's maps, and the approximations to it, by name."""
    solver, drift_scans = mapper.settings, slowest_period(layouts[0]) / layouts[0].samples
    baselines = f" with {solver.baseline_s:g} s baselines" if solver.baseline_s else ""
    log.info(f"pixel covariance of {solver.method}{baselines}")
    # The slowest simulated drift sets each scan's zero level, which a binned map does not remove.
    find = partial(dense_covariance, layouts, solver, drift_scans=drift_scans)
    if solver.method == "destripe":
        return {name: find(name) for name in UNMODELLED}
    exact = find()
    if solver.method == "bin":
        return {"exact": exact} | ({} if drift_scans == 1 else {"periodic": find(drift_scans=1)})
    white = block_diag(*np.linalg.inv(mapper.hit.weight[mapper.hit.solved]))
    return {"exact": exact, "white": replace(exact, matrix=white)}


def _matrices(trials: Sequence[Trial]) -> dict[str, Any]:
    """The contents of `covariance.npz`: the exact matrix from each method's first trial."""
    exact = {trial.method: trial.covariances["exact"] for trial in reversed(trials)}
    own = exact["destripe"]
    about = {"nside": own.nside, "stokes": own.stokes, "pixels": own.pixels}
    matrices = {method: found.matrix for method, found in exact.items()}
    return about | matrices | {"destripe_unmeasured": own.unmeasured}

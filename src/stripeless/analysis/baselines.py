"""The baseline study: how close destriping comes to the maximum-likelihood map, and its cost."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stripeless._kernels.random import Draw
from stripeless._runtime.progress import track
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.reduced import noise_in_memory
from stripeless.config.experiment import NoiseCase
from stripeless.config.systematics import BaselineStudy
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.batch import BatchMapper
from stripeless.mapmaking.settings import MapSettings
from stripeless.spectra.bootstrap import Resampled, resample, resampled_mean
from stripeless.spectra.window import Window


def baseline_lengths(
    experiment: Experiment,
    noise: NoiseCase,
    solver: dict[str, Any],
    window: Window,
    study: BaselineStudy,
    seed: int,
) -> pd.DataFrame:
    """One row for each solver: its excess residual over maximum likelihood, and its CPU time.

    All solvers map the same noise. The TOD is held in memory, so the times exclude simulating it.
    """
    usual = replace(MapSettings(**solver), stokes=experiment.stokes)
    layouts, solvers = experiment.layouts(noise), list(_solvers(study, usual))
    draws = [Draw(seed, "baselines", n) for n in range(study.realisations)]
    found = np.array([_measure(layouts, d, solvers, window) for d in track(draws, "noise maps")])
    squares = resampled_mean(found[..., :2], resample(len(found), seed, 0))
    own, difference, best = squares[:, 0], squares[:, 1], squares[0, 0]
    # The maximum-likelihood map's noise is uncorrelated with its difference from any other unbiased
    # map, so the two add in quadrature. This estimate scatters far less than the direct ratio of
    # the residuals, which is kept as a check.
    excess, direct = _percent_of_rms(1 + difference / best), _percent_of_rms(own / best)
    # The median ignores the time that the first call spends loading the kernels.
    seconds, iterations = np.median(found[..., 2:], axis=0).T
    return pd.DataFrame(
        {
            "case": study.case,
            "method": settings.method,
            "shape": settings.templates[0] if settings.templates else "constant",
            "prior": settings.prior,
            "baseline_s": settings.baseline_samples(layouts[0]) / layouts[0].sample_rate_hz,
            "rms_uK": np.sqrt(own.value[k]),
            "excess_percent": excess.value[k],
            "excess_error_percent": excess.error[k],
            "direct_percent": direct.value[k],
            "direct_error_percent": direct.error[k],
            "cpu_seconds": seconds[k],
            "iterations": iterations[k],
            "realisations": len(found),
        }
        for k, settings in enumerate(solvers)
    )


def _percent_of_rms(power_ratio: Resampled) -> Resampled:
    return Resampled(100 * (np.sqrt(power_ratio.samples) - 1))


def _solvers(study: BaselineStudy, usual: MapSettings) -> Iterator[MapSettings]:
    """The settings of each solver in the study, starting with maximum likelihood."""
    yield replace(usual, method="gls", prior="correlated")
    lengths = sorted(set(study.baselines_s))
    yield from (replace(usual, baseline_s=seconds) for seconds in lengths)
    for shape in dict.fromkeys(study.shapes):
        longer = [seconds for seconds in lengths if seconds >= study.shapes_from_s]
        yield from (replace(usual, baseline_s=seconds, templates=(shape,)) for seconds in longer)


def _measure(
    layouts: list[ScanLayout], draw: Draw, solvers: list[MapSettings], window: Window
) -> list[tuple[float, ...]]:
    """Map one realisation of the noise with each solver.

    Each solver's row holds the mean square of Q and U in the window, the mean square of their
    difference from the first solver's map, the CPU seconds and the iterations.
    """
    realisation = noise_in_memory(layouts, draw)
    found: list[tuple[float, ...]] = []
    best = None
    for solver in solvers:
        start = time.process_time()
        mapper = BatchMapper(layouts, solver)
        made = mapper.maps([realisation])
        seconds = time.process_time() - start
        noise = window.take(mapper.hit.pixels, made.values[solver.method][..., -2:]).astype(float)
        best = noise if best is None else best
        found.append((np.mean(noise**2), np.mean((noise - best) ** 2), seconds, made.iterations[0]))
    return found

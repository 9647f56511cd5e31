"""How near destriping comes to the maximum-likelihood map, and at what saving."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.progress import track
from stripeless.data.scan import ScanLayout
from stripeless.io.tables import write_csv
from stripeless.mapmaking.mapmaker import BatchMapper
from stripeless.mapmaking.settings import MapSettings
from stripeless.pipeline.observation import Observation
from stripeless.pipeline.task import Task
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.tod import whole
from stripeless.spectra.bootstrap import Resampled, resample, resampled_mean
from stripeless.spectra.window import Window


def baseline_lengths(task: Task) -> None:
    """Every solver maps the same noise, one realisation at a time and from samples in memory."""
    settings, study = task.settings, task.settings["study"]
    layouts = Observation(**settings["observation"]).layouts(settings["noise"])
    saved = task.read(settings["window"])
    window = Window(int(saved["nside"]), saved["pixels"], saved["weights"])
    solvers = list(_solvers(study, MapSettings(**settings["solver"])))
    draws = [Draw(settings["seed"], "baselines", n) for n in range(study["realisations"])]
    found = np.array([_measure(layouts, d, solvers, window) for d in track(draws, "noise maps")])
    squares = resampled_mean(found[..., :2], resample(len(found), settings["seed"], 0))
    own, difference, best = squares[:, 0], squares[:, 1], squares[0, 0]
    # The best map's noise is uncorrelated with its difference from any other unbiased map's, so
    # the two add in quadrature. That scatters far less than the direct ratio, which checks it.
    excess, direct = _percent_of_rms(1 + difference / best), _percent_of_rms(own / best)
    # The median leaves out the first call's loading of the kernels.
    seconds, iterations = np.median(found[..., 2:], axis=0).T
    rows = [
        {
            "case": study["case"],
            "method": solver.method,
            "shape": solver.templates[0] if solver.templates else "constant",
            "prior": solver.prior,
            "baseline_s": solver.baseline_samples(layouts[0]) / layouts[0].sample_rate_hz,
            "rms_uK": np.sqrt(own.value[k]),
            "excess_percent": excess.value[k],
            "excess_error_percent": excess.error[k],
            "direct_percent": direct.value[k],
            "direct_error_percent": direct.error[k],
            "cpu_seconds": seconds[k],
            "iterations": iterations[k],
            "realisations": len(found),
        }
        for k, solver in enumerate(solvers)
    ]
    write_csv(task.outputs[0], rows)


def _percent_of_rms(power_ratio: Resampled) -> Resampled:
    return Resampled(100 * (np.sqrt(power_ratio.samples) - 1))


def _solvers(study: Mapping[str, Any], usual: MapSettings) -> Iterator[MapSettings]:
    """The maximum-likelihood map first."""
    yield replace(usual, method="gls", prior="correlated")
    lengths = sorted(set(study["baselines_s"]))
    yield from (replace(usual, baseline_s=seconds) for seconds in lengths)
    for shape in dict.fromkeys(study["shapes"]):
        longer = [seconds for seconds in lengths if seconds >= study["shapes_from_s"]]
        yield from (replace(usual, baseline_s=seconds, templates=(shape,)) for seconds in longer)


def _measure(
    layouts: list[ScanLayout], draw: Draw, solvers: list[MapSettings], window: Window
) -> list[tuple[float, ...]]:
    """By solver: the mean squares of its map and of that less the first, seconds and iterations."""
    streams = [whole(NoiseTOD(layout, draw), layout.detectors) for layout in layouts]
    found: list[tuple[float, ...]] = []
    best = None
    for solver in solvers:
        start = time.process_time()
        mapper = BatchMapper(layouts, solver)
        made = mapper.maps([streams.__getitem__])
        seconds = time.process_time() - start
        noise = window.take(mapper.space.pixels, made.values[solver.method]).astype(float)
        best = noise if best is None else best
        found.append((np.mean(noise**2), np.mean((noise - best) ** 2), seconds, made.iterations[0]))
    return found

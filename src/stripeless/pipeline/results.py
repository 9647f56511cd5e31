"""Every case's and method's realisations, gathered and debiased."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stripeless.pipeline.draws import B_ONLY, DATA, E_ONLY, NOISE_ONLY, UNFILTERED
from stripeless.pipeline.task import SHARED, Arrays, Task
from stripeless.spectra.bands import Bands
from stripeless.spectra.debias import Estimates, Skies, estimate
from stripeless.spectra.estimator import Master


@dataclass(frozen=True)
class Result:
    """One method on one case."""

    case: str
    method: str
    keeps_signal: bool
    estimates: Estimates
    residual: np.ndarray  # mean square inside the window: (realisation, Q or U)
    distortion: np.ndarray  # the same, with no noise
    white: float  # the same, expected from white noise alone
    solves: Arrays  # iterations, residuals, history and baseline_s; empty for a filter


def gather(task: Task) -> Iterator[Result]:
    """In the config's order."""
    settings = task.settings
    bands = Bands.regular(**settings["bands"])
    coupling = task.array(settings["coupling"], "coupling")
    master = Master(coupling, bands, settings["beam_fwhm_arcmin"])
    _, ee, bb, _ = task.array(settings["theory"], "cl")
    unfiltered = _skies(task.read(settings["unfiltered"]), UNFILTERED)
    for name, case in settings["cases"].items():
        data = task.read(case["data"])
        for method, jobs in case["methods"].items():
            noise = task.read(jobs["noise"])
            estimates = estimate(
                master,
                (ee, bb),
                data=data[f"{DATA}/{method}"],
                noise=case["level"] ** 2 * noise[f"{NOISE_ONLY}/{method}"],
                unfiltered=unfiltered,
                filtered=jobs["signal"] and _skies(task.read(jobs["signal"]), method),
                seed=settings["seed"],
            )
            squares = data[f"residual/{method}"], data[f"distortion/{method}"]
            white = float(data[f"{SHARED}white/{method}"])
            solves = _solves(noise) if jobs["solved"] else {}
            yield Result(name, method, not jobs["signal"], estimates, *squares, white, solves)


def _skies(spectra: Arrays, method: str) -> Skies:
    return Skies(spectra[f"{E_ONLY}/{method}"], spectra[f"{B_ONLY}/{method}"])


def _solves(arrays: Mapping[str, Any]) -> Arrays:
    return {name.rpartition("/")[2]: a for name, a in arrays.items() if "solves/" in name}

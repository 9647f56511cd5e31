"""The prior study: how much map noise is removed by modelling the correlation between detectors."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from stripeless._runtime.progress import track
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.reduced import ReducedExperiment
from stripeless.config.experiment import NoiseCase
from stripeless.config.studies import PriorGain
from stripeless.data.pixel_grid import parent_pixels
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.batch import BatchMapper
from stripeless.mapmaking.settings import MapSettings

_PRIORS = ("independent", "correlated")
_KIND = "prior_gain"  # both priors, and every slope and correlation, share their random numbers


def prior_gain(
    case: str,
    experiment: Experiment,
    noise: NoiseCase,
    solver: dict[str, Any],
    study: PriorGain,
    seed: int,
) -> pd.DataFrame:
    """The gain at each of the study's values of alpha and rho, which replace those of `noise`."""
    reduced, rows = ReducedExperiment(experiment, study, seed), []
    points = list(product(sorted(set(study.alpha)), sorted(set(study.rho))))
    for alpha, rho in track(points, "slopes and correlations"):
        point = {"alpha": alpha, "rho": rho}
        layouts = reduced.layouts(noise.model_copy(update=point | {"correlation_file": None}))
        for row in _compare(reduced, layouts, solver, study.large_scale_nside):
            rows.append({"case": case} | point | row | reduced.columns())
    return pd.DataFrame(rows)


def _compare(
    experiment: ReducedExperiment, layouts: list[ScanLayout], solver: dict[str, Any], large: int
) -> Iterator[dict[str, Any]]:
    nside = layouts[0].pointing.nside
    large, middle = min(large, nside), min(4 * large, nside)
    mappers = [BatchMapper(layouts, replace(MapSettings(**solver), prior=p)) for p in _PRIORS]
    maps, solved = experiment.noise_maps(layouts, _KIND, mappers), mappers[0].hit.solved
    pixels, hits = mappers[0].hit.pixels[solved], mappers[0].hit.hits[solved]

    def power(scale: int) -> np.ndarray:
        parents = parent_pixels(pixels, nside, scale)
        return np.array([noise_power(m, parents, hits) for m in maps])

    for measure, scale, (independent, correlated) in (
        ("pixel_rms", nside, power(nside)),
        # The cells are nested, so this difference is the power between the two scales.
        ("middle_scale_power", middle, power(middle) - power(large)),
        ("large_scale_power", large, power(large)),
    ):
        found = gain(independent, correlated, as_rms=measure == "pixel_rms")
        yield {"measure": measure, "measure_nside": scale} | found


def noise_power(maps: np.ndarray, cell: np.ndarray, hits: np.ndarray) -> np.ndarray:
    """The hit-weighted variance, in uK², of each map after averaging it in large cells.

    `maps` is (map, pixel, Q or U), and `cell` gives each pixel's cell and must be sorted. The mean
    Q and U are removed, since they are barely measured and no bandpower uses them.
    """
    maps = maps - np.average(maps, axis=1, weights=hits, keepdims=True)
    starts = np.unique(cell, return_index=True)[1]
    if len(starts) < 2:
        return np.zeros(len(maps))
    weight = np.add.reduceat(hits, starts)
    means = np.add.reduceat(maps * hits[:, None], starts, axis=1) / weight[:, None]
    return np.average(means**2, axis=1, weights=weight).mean(axis=-1)


def gain(independent: np.ndarray, correlated: np.ndarray, as_rms: bool) -> dict[str, float]:
    """The percentage by which `correlated` is below `independent`, in power or in rms.

    Both hold the noise powers of the same realisations.
    """
    ratio, error = paired_ratio(correlated, independent)
    exponent = 0.5 if as_rms else 1.0
    return {
        "independent": independent.mean() ** exponent,
        "correlated": correlated.mean() ** exponent,
        "gain_percent": float(100 * (1 - ratio**exponent)),
        "error_percent": float(100 * exponent * ratio ** (exponent - 1) * error),
    }


def paired_ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ratio of the means over the first axis, and its standard error to first order."""
    mean = bottom.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = top.mean(axis=0) / mean
        return ratio, (top - ratio * bottom).std(axis=0, ddof=1) / np.sqrt(len(top)) / mean

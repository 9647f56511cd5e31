"""The season's tables. Timings have their own table, because only they vary from run to run."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from stripeless.analysis.products import Arrays

_REGIONS = 16  # the jackknife divides the field into this many regions
Row = dict[str, Any]


def season_tables(season: Arrays, subset: Arrays, single_horn: Arrays) -> dict[str, pd.DataFrame]:
    """The tables of iterations, timings and residuals, from three results of `season.season`."""
    timed = {"season": season, "subset": subset}
    studies = timed | {"single_horn": single_horn}

    def table(
        rows_of: Callable[[Arrays], Iterator[Row]], chosen: dict[str, Arrays]
    ) -> pd.DataFrame:
        return pd.DataFrame(
            {"study": name} | partition | row
            for name, study in chosen.items()
            for partition, row in zip(_partitions(study), rows_of(study), strict=True)
        )

    return {
        "season_iterations": table(_iterations, studies),
        "season_timings": table(_timings, timed),
        "season_residuals": table(_residuals, studies),
    }


def _partitions(study: Arrays) -> Iterator[Row]:
    scans, horns = int(study["scans"]), int(study["horns"])
    for sets in study["sets"].tolist():
        yield {"horns": horns, "scans": scans, "sets": sets, "scans_per_set": scans / sets}


def _iterations(study: Arrays) -> Iterator[Row]:
    for iterations, residual in zip(study["iterations"], study["residual"], strict=True):
        yield {"iterations_mean": iterations, "residual_max": residual}


def _timings(study: Arrays) -> Iterator[Row]:
    """Times are totals over the sets. Peak memory is the job's so far, summed over its ranks."""
    about = {name: study[name].item() for name in ("hours", "samples", "ranks", "simulate_s")}
    for solve_s, memory in zip(study["solve_s"], study["peak_memory_gb"], strict=True):
        wall_s = about["simulate_s"] + solve_s
        yield about | {"solve_s": solve_s, "wall_s": wall_s, "peak_memory_gb": memory}


def _residuals(study: Arrays) -> Iterator[Row]:
    """The `levelled` columns first remove each set's mean residual, which needs the input sky."""
    squares, levelled = study["error_uK"] ** 2, study["levelled_error_uK"] ** 2
    for square, level in zip(squares, levelled, strict=True):
        q_uK, u_uK = np.sqrt(square.mean(axis=0))
        excess, error = rms_excess(square.sum(axis=1), squares[0].sum(axis=1))
        level_excess, level_error = rms_excess(level.sum(axis=1), levelled[0].sum(axis=1))
        by_stokes: Row = {}
        for stokes, own, best in zip("qu", square.T, squares[0].T, strict=True):
            names = f"{stokes}_excess_percent", f"{stokes}_excess_error_percent"
            by_stokes |= dict(zip(names, 100 * np.array(rms_excess(own, best)), strict=True))
        yield {
            "q_uK": q_uK,
            "u_uK": u_uK,
            "white_uK": study["white_uK"].item(),
            "excess_percent": 100 * excess,
            "excess_error_percent": 100 * error,
            "levelled_uK": np.sqrt(level.mean()),
            "levelled_excess_percent": 100 * level_excess,
            "levelled_excess_error_percent": 100 * level_error,
        } | by_stokes


def rms_excess(square: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """The fraction by which one rms exceeds another on the same pixels, with a jackknife error.

    The pixels are in NESTED order, so consecutive ones make up regions of the sky.
    """
    regions = np.array_split(np.stack([square, reference]), min(_REGIONS, len(square)), axis=1)
    sums = np.array([region.sum(axis=1) for region in regions])
    excess = float(np.sqrt(square.sum() / reference.sum()) - 1)
    if len(sums) == 1:
        return excess, np.nan
    ours, theirs = (sums.sum(axis=0) - sums).T
    return excess, float(np.sqrt((len(sums) - 1) * np.var(np.sqrt(ours / theirs))))

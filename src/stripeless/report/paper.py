"""The paper's settings and numbers, and ours beside them, each with a computed verdict."""

import functools
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import yaml

from stripeless.config import Config
from stripeless.config.layers import dotted, merge
from stripeless.report.conclusion import FEWEST_TO_JUDGE
from stripeless.report.formatting import MICROKELVIN, Listing, measured, method_name, series
from stripeless.report.run import Run

# Settings that leave the expected value of every compared number as it is.
_FREE = (
    *("name", "seed", "realisations", "noise_cases", "example_case", "mpi", "chunk"),
    *("season", "studies", "maps.tolerance", "maps.max_iterations", "spectra.engine", "filters"),
    *("systematics", "solvers", "sweep", "scan.speed_deg_s"),  # the frequency holds the speed
    "instrument.frequency_ghz",
    # These act only with a schedule or a window that follows the hits, which depart in themselves.
    *("scan.acceleration_deg_s2", "scan.flag_turnarounds", "spectra.window.apodise_deg"),
)
# What the defaults of these keys come to in the paper's experiment.
_SPELT_OUT = {"maps.sky_oversampling": 1, "spectra.window.form": "disc"}
_ROUNDING = 0.01 / math.sqrt(12)  # the rms error of a number printed to two decimals
_AGREES, _DIFFERS = 2, 3  # combined errors
_RMS, _DISTORTION = f"rms residual [{MICROKELVIN}]", f"distortion [{MICROKELVIN}]"
_OVER_WHITE = "residual over white noise"
_ORDER = (
    *("peak significance", "destriping's lead, peak"),
    *("total significance", "destriping's lead, total"),
    *(_RMS, _OVER_WHITE, _DISTORTION),
)
_ORIGINS = {"conventions": "its authors' code", "cosmology": "typical of its time"}
_A_FIT = (
    "The paper does not state its scan. The speed, the pixel size and the region of the rms were "
    "fitted to its table of map residuals, so agreement with that table is a fit. The throw, horn "
    "spacing, hour angles, window and bands were chosen with its significances in view, so "
    "agreement with those is no independent confirmation either."
)


@functools.cache
def published() -> dict[str, Any]:
    return yaml.safe_load(Path(__file__).with_name("published.yaml").read_bytes())


@functools.cache
def paper_config() -> dict[str, Any]:
    """The paper's settings in full. Not `config/config.yaml`, which users edit."""
    paper = published()
    settings = merge(paper["stated"], paper["inferred"]) | {"noise_cases": paper["noise_cases"]}
    return Config.model_validate(settings).model_dump(mode="json")


def _differences(ours: Mapping[str, Any], theirs: Mapping[str, Any], prefix: str = "") -> list[str]:
    found = []
    for key, value in theirs.items():
        mine = ours.get(key, value)  # a run older than a setting had its default
        if prefix + key in _FREE or mine in (value, _SPELT_OUT.get(prefix + key, value)):
            continue
        if value and isinstance(value, Mapping) and isinstance(mine, Mapping):
            found += _differences(mine, value, f"{prefix}{key}.")
        else:
            found.append(prefix + key)
    return found


def departures(run: Run) -> list[str]:
    """The keys in which the run's experiment is not the paper's."""
    return _differences(run.config, paper_config())


def matching_cases(run: Run) -> dict[str, str]:
    """Those of `cases_with_its_noise`, if the experiment is the paper's too."""
    return {} if departures(run) else cases_with_its_noise(run)


def cases_with_its_noise(run: Run) -> dict[str, str]:
    """The paper's number for each case that has its settings, whatever the case is called."""
    return {
        case: number
        for case, ours in run.config["noise_cases"].items()
        for number, theirs in paper_config()["noise_cases"].items()
        if not _differences(ours | {"baseline_s": run.noise(case)["baseline_s"]}, theirs)
    }


class _Pair(NamedTuple):
    quantity: str
    method: str
    ours: float
    error: float
    paper: float
    reading_error: float = _ROUNDING  # of the paper's value, apart from its Monte Carlo scatter


def _significances(run: Run, case: str, number: str) -> Iterator[_Pair]:
    for column in ("peak", "total"):
        theirs = published()[column].get(number, {})
        for row in run.table("significance", case=case).to_dict("records"):
            method = row["method"]
            if method in theirs:
                ours = row[column], row[f"{column}_error"]
                yield _Pair(f"{column} significance", method, *ours, theirs[method])
            if method in theirs and method != "destripe":
                ours = row[f"{column}_loss"], row[f"{column}_loss_error"]
                lead = theirs["destripe"] - theirs[method]
                yield _Pair(f"destriping's lead, {column}", method, *ours, lead, _ROUNDING * 2**0.5)


def _residuals(run: Run, case: str, number: str) -> Iterator[_Pair]:
    """The rms itself, then what does not depend on which pixels the paper averaged over."""
    white, white_error = (x * run.noise(case)["sigma_uK"] for x in published()["white_per_sigma"])
    for method, (q, u) in published()["rms_residuals"][number].items():
        for row in run.table("rms_residuals", case=case, method=method).to_dict("records"):
            theirs, ours = (q + u) / 2, (row["q_uK"] + row["u_uK"]) / 2
            error = math.hypot(row["q_error_uK"], row["u_error_uK"]) / 2
            yield _Pair(_RMS, method, ours, error, theirs)
            spread = math.hypot(white_error, _ROUNDING)
            if method == "destripe":
                ratios = ours / row["white_uK"], error / row["white_uK"], theirs / white
                yield _Pair(_OVER_WHITE, method, *ratios, theirs * spread / white**2)
            elif theirs - white > 2 * spread:  # or it is lost in the white level's error
                distortion = math.sqrt(theirs**2 - white**2)
                values = row["distortion_uK"], math.nan, distortion, white * spread / distortion
                yield _Pair(_DISTORTION, method, *values)


def _judge(pair: _Pair, realisations: int) -> dict[str, Any]:
    """The paper quotes no errors, so it is given ours, scaled to its number of realisations."""
    error = pair.error if math.isfinite(pair.error) else 0.0
    scatter = error * math.sqrt(realisations / published()["realisations"])
    paper_error = math.hypot(scatter, pair.reading_error)
    distance = (pair.ours - pair.paper) / math.hypot(error, paper_error)
    verdict = "agrees" if abs(distance) <= _AGREES else "differs"
    return {
        "ours": pair.ours,
        "ours_error": pair.error,
        "paper": pair.paper,
        "paper_error": paper_error,
        "distance": distance,
        "verdict": "marginal" if _AGREES < abs(distance) <= _DIFFERS else verdict,
    }


def verdicts(run: Run) -> pd.DataFrame:
    """One row for each number that both we and the paper have, grouped by quantity."""
    count = run.config["realisations"]
    rows = [
        {"quantity": pair.quantity, "case": case, "paper_case": number, "method": pair.method}
        | _judge(pair, count)
        for case, number in matching_cases(run).items()
        for pair in (*_significances(run, case, number), *_residuals(run, case, number))
        if count >= FEWEST_TO_JUDGE
    ]
    rows.sort(key=lambda row: _ORDER.index(row["quantity"]))
    return pd.DataFrame(rows, columns=None if rows else ["case"])


def listing(table: pd.DataFrame) -> Listing:
    header = ["Quantity", "Case", "Method", "Ours", "Paper", "Distance", "Verdict"]
    rows = [
        [
            *(row["quantity"], row["case"], method_name(row["method"])),
            *(measured(row["ours"], row["ours_error"]), f"{row['paper']:.2f}"),
            *(f"{row['distance']:+.1f}", row["verdict"]),
        ]
        for row in table.to_dict("records")
    ]
    white, white_error = published()["white_per_sigma"]
    caption = (
        "The distance is ours minus the paper's, over the two errors combined: up to "
        f"{_AGREES} agrees, and over {_DIFFERS} differs. The paper quotes no errors, so it gets "
        "ours, scaled to its 100 realisations, and its rounding. Residuals are the mean of Q and "
        "U, over a region that was fitted to them. The paper's "
        "distortion and its residual over white noise are not published: they are derived from "
        f"its residuals, taking its white level as {measured(white, white_error)} of the rms per "
        "sample."
    )
    return Listing(header, rows, caption)


def summary(run: Run) -> str:
    """What agreement with the paper's numbers means, or why none is compared."""
    table = verdicts(run)
    if table.empty:
        return f"No number is set beside the paper's, because {_why_not(run)}."
    others = [case for case in run.cases if case not in table["case"].unique()]
    return _A_FIT + bool(others) * f" The paper has no case like {series(others)}."


def _why_not(run: Run) -> str:
    if keys := departures(run):
        return f"this run differs from the paper's experiment in {series(keys)}"
    if not matching_cases(run):
        return "no case has the noise and baseline of one of the paper's"
    return f"errors from {run.config['realisations']} realisations are too rough for a verdict"


def inferred_settings() -> Listing:
    def origin(key: str) -> str:
        if key in published()["fitted"]:
            return "fitted to its table 2"
        return _ORIGINS.get(key.partition(".")[0], "chosen with its significances in view")

    values = dotted(published()["inferred"])
    rows = [[key, json.dumps(value), origin(key)] for key, value in values.items()]
    return Listing(["Setting", "Value", "Origin"], rows, "The paper gives no values for these.")

"""The paper's settings and published numbers, and the comparison of a run with them."""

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
from stripeless.report.formatting import (
    MICROKELVIN,
    SIGMA,
    Listing,
    case_names,
    measured,
    method_name,
    series,
)
from stripeless.report.run import Run

# A run may differ from the paper in these keys, since no compared number depends on them on
# average.
_FREE = (
    *("name", "seed", "realisations", "noise_cases", "example_case", "mpi", "chunk"),
    *("season", "studies", "maps.tolerance", "maps.max_iterations", "spectra.engine", "filters"),
    *("systematics", "solvers", "sweep", "scan.speed_deg_s"),  # scan.frequency_hz covers the speed
    "instrument.frequency_ghz",
    # These matter only with a schedule or a hits window, and either of those is itself a departure.
    *("scan.acceleration_deg_s2", "scan.flag_turnarounds", "spectra.window.apodise_deg"),
)
# The values to which these keys' defaults resolve in the paper's experiment.
_SPELT_OUT = {"maps.sky_oversampling": 1, "spectra.window.form": "disc"}
_ROUNDING = 0.01 / math.sqrt(12)  # the rms error of a number printed to two decimals
_AGREES, _DIFFERS = 2, 3  # sigma, with our error and the paper's combined
_RMS, _DISTORTION = f"rms residual [{MICROKELVIN}]", f"distortion [{MICROKELVIN}]"
_OVER_WHITE = "residual over white noise"
_ORDER = (
    *("peak significance", "destriping's lead, peak"),
    *("total significance", "destriping's lead, total"),
    *(_RMS, _OVER_WHITE, _DISTORTION),
)
_ORIGINS = {"conventions": "as in the authors' code", "cosmology": "typical of the paper's time"}
_A_FIT = (
    "The paper does not state its scan strategy. We fitted the scan speed, the pixel size and the "
    "region of the rms to its map residuals (table 2), so our agreement with that table is a fit. "
    "We chose the scan's throw, the horn spacing, the hour angles, the window and the bands "
    "knowing its significances (tables 3 and 4), so agreement with those is not an independent "
    "confirmation either."
)


@functools.cache
def published() -> dict[str, Any]:
    return yaml.safe_load(Path(__file__).with_name("published.yaml").read_bytes())


@functools.cache
def paper_config() -> dict[str, Any]:
    """The paper's whole config. It comes from `published.yaml`, since users edit `config.yaml`."""
    paper = published()
    settings = merge(paper["stated"], paper["inferred"]) | {"noise_cases": paper["noise_cases"]}
    return Config.model_validate(settings).model_dump(mode="json")


def _differences(ours: Mapping[str, Any], theirs: Mapping[str, Any], prefix: str = "") -> list[str]:
    found = []
    for key, value in theirs.items():
        mine = ours.get(key, value)  # a run from before the key existed had its default
        if prefix + key in _FREE or mine in (value, _SPELT_OUT.get(prefix + key, value)):
            continue
        if value and isinstance(value, Mapping) and isinstance(mine, Mapping):
            found += _differences(mine, value, f"{prefix}{key}.")
        else:
            found.append(prefix + key)
    return found


def departures(run: Run) -> list[str]:
    """The config keys in which the run's experiment differs from the paper's."""
    return _differences(run.config, paper_config())


def matching_cases(run: Run) -> dict[str, str]:
    """`cases_with_its_noise`, or no case at all if the experiment is not the paper's."""
    return {} if departures(run) else cases_with_its_noise(run)


def cases_with_its_noise(run: Run) -> dict[str, str]:
    """The paper's case number for each of the run's cases that has the same noise and baseline."""
    return {
        case: number
        for case, ours in run.config["noise_cases"].items()
        for number, theirs in paper_config()["noise_cases"].items()
        if not _differences(ours | {"baseline_s": run.noise(case)["baseline_s"]}, theirs)
    }


class _Pair(NamedTuple):
    """One of our numbers and the paper's value for it."""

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
    """The rms residual, and two measures that depend less on the region that the paper used."""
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
            elif theirs - white > 2 * spread:  # or the white level's error hides the distortion
                distortion = math.sqrt(theirs**2 - white**2)
                values = row["distortion_uK"], math.nan, distortion, white * spread / distortion
                yield _Pair(_DISTORTION, method, *values)


def _judge(pair: _Pair, realisations: int) -> dict[str, Any]:
    """Compare a pair. The paper quotes no errors, so ours is scaled to its 100 realisations."""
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
    header = ["Quantity", "Case", "Method", "Ours", "Paper", f"Deviation [{SIGMA}]", "Verdict"]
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
        "The deviation is our value minus the paper's, divided by their combined error. Up to "
        f"{_AGREES}{SIGMA} counts as agreement, and more than {_DIFFERS}{SIGMA} as a difference. "
        "The paper quotes no errors, so we give it our own, scaled to its 100 realisations, plus "
        "its rounding error. Destriping's lead is its significance minus that of the row's method. "
        "Residuals are the mean of Q and U, over a region that we fitted to the paper's table 2. "
        "The paper does not publish the distortion or the ratio of the residual to white noise. We "
        "derive them from that table, taking the white noise in its maps as "
        f"{measured(white, white_error)} times the rms per sample."
    )
    return Listing(header, rows, caption)


def summary(run: Run) -> str:
    """What agreement with the paper's numbers means, or why none is compared."""
    table = verdicts(run)
    if table.empty:
        return f"No number is compared with the paper's, because {_why_not(run)}."
    others = [case for case in run.cases if case not in table["case"].unique()]
    return _A_FIT + bool(others) * f" The paper has no case like {case_names(*others)}."


def _why_not(run: Run) -> str:
    if keys := departures(run):
        return f"this run differs from the paper's experiment in {series(keys)}"
    if not matching_cases(run):
        return "no case has the noise and baseline of one of the paper's"
    return f"{run.config['realisations']} realisations are too few to give reliable errors"


def inferred_settings() -> Listing:
    def origin(key: str) -> str:
        if key in published()["fitted"]:
            return "fitted to the paper's table 2"
        return _ORIGINS.get(key.partition(".")[0], "chosen knowing the paper's significances")

    values = dotted(published()["inferred"])
    rows = [[key, json.dumps(value), origin(key)] for key, value in values.items()]
    return Listing(["Setting", "Value", "Origin"], rows, "The paper gives no values for these.")

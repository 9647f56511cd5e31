"""The tables of a run on the user's own data: its bandpowers, and the verdicts of null tests."""

import math

import pandas as pd

from stripeless.report.figures.parts import centres, flatten
from stripeless.report.formatting import (
    CHI_SQUARED,
    ELL,
    MICROKELVIN,
    MISSING,
    Listing,
    in_usual_order,
    measured,
    method_name,
    number,
    series,
)
from stripeless.report.listings import LOW_PTE
from stripeless.report.run import Run

_PASSED, _LOW, _AT_FLOOR, _FAILED = "passed", "low", "at the floor", "FAILED"


def bandpowers(run: Run) -> Listing:
    table = run.table("data_bandpowers")
    scale = flatten(centres(table))
    table = table.assign(**{name: scale * table[name] for name in ("value", "error", "input")})
    methods, rows = list(table["method"].unique()), []
    for spectrum in in_usual_order(table["spectrum"]):
        for (low, high), band in table[table["spectrum"] == spectrum].groupby(
            ["ell_min", "ell_max"]
        ):
            cells = {
                row["method"]: measured(row["value"], row["error"], most_decimals=8)
                for row in band.to_dict("records")
                if row["status"] == "measured"
            }
            fiducial = number(band["input"].mean())
            values = (cells.get(method, MISSING) for method in methods)
            rows.append([spectrum, f"{low} to {high - 1}", *values, fiducial])
    header = ["Spectrum", ELL, *(method_name(m).capitalize() for m in methods), "Fiducial"]
    caption = (
        f"The data's debiased bandpowers in {MICROKELVIN}², multiplied by {ELL}({ELL}+1)/2π at "
        "each band's centre. tables/data_bandpowers.csv holds them without that factor, and the "
        "SACC files add their bandpower windows and covariance."
    )
    return Listing(header, rows, caption)


def _judged(run: Run) -> pd.DataFrame:
    """The null tests with a `verdict` each. The threshold of failure allows for their number."""
    tests = run.table("null_tests")
    if tests.empty:
        return tests
    tests = tests.assign(of="polarisation")
    if "tt_pte" in tests:
        own = tests.dropna(subset="tt_pte").assign(
            of="TT", pte=lambda t: t["tt_pte"], chi2=math.nan
        )
        tests = pd.concat([tests, own]).sort_index(kind="stable")

    def verdict(pte: float, simulations: int) -> str:
        if pte <= LOW_PTE / len(tests):
            return _FAILED
        if round(pte * (simulations + 1)) <= 1:
            return _AT_FLOOR
        return _LOW if pte <= LOW_PTE else _PASSED

    return tests.assign(verdict=list(map(verdict, tests["pte"], tests["simulations"])))


def _chance_of_a_flag(simulations: int) -> float:
    """The chance that clean data are flagged. Their PTE is uniform on 1/(n+1), 2/(n+1), ..., 1."""
    return max(math.floor(LOW_PTE * (simulations + 1)), 1) / (simulations + 1)


def null_warning(run: Run) -> str:
    """A sentence for the top of the page, if any null test did not pass."""
    assert run.data
    tests = _judged(run) if run.data["splits"] else pd.DataFrame()
    if tests.empty or (doubtful := tests[tests["verdict"] != _PASSED]).empty:
        return ""
    names = (
        f"{row['of']} with {method_name(row['method'])}, split by {row['split']} ({row['verdict']})"
        for row in doubtful.to_dict("records")
    )
    chance = sum(map(_chance_of_a_flag, tests["simulations"]))
    return (
        f"These are flagged: {'; '.join(names)}. That is {len(doubtful)} of {len(tests)} tests, "
        f"where clean data would give {number(chance, 2)} on average."
    )


def null_tests(run: Run) -> Listing:
    assert run.data
    tests = _judged(run)
    rows = [
        [
            *(method_name(row["method"]), row["split"], row["of"]),
            MISSING if row["of"] == "TT" else f"{row['chi2']:.1f} / {row['dof']}",
            *(number(row["pte"], 2), row["verdict"]),
        ]
        for row in tests.to_dict("records")
    ]
    words = [_how_to_read(len(tests), tests["simulations"].min())] if rows else []
    if unmade := [split for split in run.data["splits"] if split not in {row[1] for row in rows}]:
        words.append(f"These data could not be split by {series(unmade)}: the logs say why.")
    header = ["Method", "Split", "Spectra", f"{CHI_SQUARED} / bands", "PTE", "Verdict"]
    return Listing(header, rows, " ".join(words))


def _how_to_read(count: int, simulations: int) -> str:
    floor, limit = 1 / (simulations + 1), LOW_PTE / count
    text = (
        f"The probability to exceed (PTE) is found by ranking the data's {CHI_SQUARED} among those "
        f"of {simulations} simulations, so it has a floor of {number(floor, 2)}. A PTE of "
        f"{LOW_PTE:g} or less is marked low. A test fails at a PTE of {number(limit, 2)} or less, "
        f"which is {LOW_PTE:g} divided by the number of tests, so that clean data fail a test in "
        f"at most {LOW_PTE:.0%} of runs."
    )
    if floor > limit:
        text += (
            f" With fewer than {round(1 / limit) - 1} simulations, no PTE can be that small. A "
            "test at the floor is worse than every simulation and may be a gross failure, so check "
            "how far its null spectra lie from zero."
        )
    return text

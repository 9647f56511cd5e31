"""A run's tables as they are printed."""

import math

import pandas as pd

from stripeless.report.formatting import (
    ALPHA,
    ELL,
    MICROKELVIN,
    MISSING,
    RHO,
    SIGMA,
    Listing,
    measured,
    method_name,
    number,
    series,
)
from stripeless.report.paper import departures, paper_config, published
from stripeless.report.run import Run

_MOST_METHODS_ACROSS = 5  # more do not fit the width of a page
LOW_PTE = 0.05  # a null test's probability to exceed


def claims(run: Run) -> Listing:
    table = run.table("paper_claims")
    rows = [
        [str(place), f"{row['claim']} ({row['where']})", row["verdict"], row["evidence"]]
        for place, row in enumerate(table.to_dict("records"), 1)
    ]
    counts = table["verdict"].value_counts()
    caption = (
        f"Claims that hold: {counts.get('holds', 0)}; fail: {counts.get('fails', 0)}; undecided: "
        f"{counts.get('undecided', 0)}. A number holds if it is inside the limits in brackets by "
        "twice its error, and fails if it is outside by as much. Cases have the paper's numbers, "
        "and filtering is prewhitening unless another filter is named."
    )
    if keys := departures(run):
        caption += f" This run differs from the paper's experiment in {series(keys)}."
    return Listing(["", "Claim", "Verdict", "Evidence"], rows, caption)


def noise_cases(run: Run) -> Listing:
    header = ["Case", f"NEQ [{MICROKELVIN} √s]", f"{SIGMA} [{MICROKELVIN}]", "Knee [mHz]"]
    rows = []
    for row in run.table("noise_cases").to_dict("records"):
        values = row["neq_uK_sqrt_s"], row["sigma_uK"], 1000 * row["f_knee_hz"], row["alpha"]
        rest = row["rho"], row["baseline_s"]
        rows.append([row["case"], *(number(value, 4) for value in values + rest)])
    caption = (
        f"The simulated noise: white level, its rms per sample {SIGMA}, the knee and slope "
        f"{ALPHA} of the 1/f part, that part's correlation {RHO} between detectors, and the "
        "destriper's baseline. Values that differ between detectors are averaged."
    )
    return Listing([*header, ALPHA, RHO, "Baseline [s]"], rows, caption)


def rms_residuals(run: Run) -> Listing:
    scheduled = run.config["scan"].get("schedule_file")
    radius_deg = None if scheduled else run.config["maps"].get("rms_radius_deg")
    where = f"within {radius_deg:g}° of the patch's centre" if radius_deg else "inside the window"
    rows = [
        [
            row["case"],
            method_name(row["method"]),
            measured(row["q_uK"], row["q_error_uK"]),
            measured(row["u_uK"], row["u_error_uK"]),
            number(row["white_uK"]),
            number(row["distortion_uK"]) if row["distortion_uK"] else MISSING,
        ]
        for row in run.table("rms_residuals").to_dict("records")
    ]
    destriped = run.table("rms_residuals", method="destripe")
    whose = "method" if destriped["distortion_uK"].any() else "filter"
    caption = (
        f"The rms of map minus sky {where}, in {MICROKELVIN}, with the error of its "
        "mean over realisations. Beside it: what white noise alone would leave, and the part "
        f"that is a {whose}'s distortion of the sky."
    )
    return Listing(["Case", "Method", "Q", "U", "White noise", "Distortion"], rows, caption)


def _significance(run: Run, column: str, what: str) -> Listing:
    methods = list(run.table("significance")["method"].unique())

    def cell(case: str, method: str, column: str) -> str:
        for row in run.table("significance", case=case, method=method).to_dict("records"):
            expected = row.get(f"expected_{column}", math.nan)  # older runs have none
            beside = f" ({expected:.2f})" if math.isfinite(expected) else ""
            return measured(row[column], row[f"{column}_error"]) + beside
        return MISSING

    header = ["Case", *(method_name(method).capitalize() for method in methods)]
    rows = [[c, *(cell(c, m, column) for m in methods)] for c in run.cases]
    caption = (
        f"{what}: its mean over its scatter between realisations, with bootstrap errors. In "
        "brackets is the expected significance, the input over that scatter."
    )
    if methods[1:]:
        rival = "prewhiten" if "prewhiten" in methods else methods[1]
        header.append("Lead")
        for case, row in zip(run.cases, rows, strict=True):
            row.append(cell(case, rival, f"{column}_loss"))
        caption += f" The lead is destriping minus {method_name(rival)} on the same realisations."
    if len(methods) > max(_MOST_METHODS_ACROSS, len(run.cases)):
        header, *rows = map(list, zip(["Method", *header[1:]], *rows, strict=True))
    return Listing(header, rows, caption)


def total_significance(run: Run) -> Listing:
    return _significance(run, "total", "The amplitude of the whole BB spectrum, lensing included")


def peak_significance(run: Run) -> Listing:
    what = f"The BB band at the primordial peak ({ELL} = {run.peak_ell}), lensing included"
    return _significance(run, "peak", what)


def convergence(run: Run) -> Listing:
    header = ["Case", "Method", "Solves", "Mean iterations", "Most iterations", "Worst residual"]
    rows = [
        [
            row["case"],
            method_name(row["method"]),
            str(row["solves"]),
            number(row["iterations_mean"]),
            number(row["iterations_max"], 6),
            number(row["residual_max"], 2),
        ]
        for row in run.table("convergence").to_dict("records")
    ]
    tolerance = run.config["maps"]["tolerance"]
    caption = f"Conjugate-gradient solves, stopped at a relative residual of {tolerance:g}."
    return Listing(header, rows, caption)


def engine_check(run: Run) -> Listing:
    table = run.table("engine_check")
    rows = [
        [
            row["quantity"].replace("_", " "),
            number(row["difference"], 2),
            number(row["limit"]),
            "passed" if row["difference"] <= row["limit"] else "FAILED",
        ]
        for row in table.to_dict("records")
    ]
    caption = (
        f"The fast pure-B engine against pymaster {table['pymaster_version'].iloc[0]} on the "
        "same map."
        if rows
        else "pymaster was not installed, so this run did not check the two engines against "
        "each other."
    )
    return Listing(["Quantity", "Relative difference", "Limit", "Result"], rows, caption)


def season_iterations(run: Run) -> Listing:
    table = run.table("season_iterations")
    every_horn = table[table["study"] != "single_horn"].sort_values(["scans_per_set", "scans"])
    header, rows = ["Scans in a set", "Sets", "Iterations", "Central horn alone"], []
    full_size = run.config["season"] == paper_config()["season"]
    theirs = published()["season_iterations"]
    for row in every_horn.to_dict("records"):
        alone = run.table(
            "season_iterations", study="single_horn", scans=row["scans"], sets=row["sets"]
        )
        counts = [f"{row['iterations_mean']:.1f}"]
        counts.append(MISSING if alone.empty else f"{alone['iterations_mean'].iloc[0]:.1f}")
        if full_size:
            counts.append(str(theirs.get(row["scans_per_set"], MISSING)))
        sizes = dict.fromkeys(f(row["scans_per_set"]) for f in (math.floor, math.ceil))
        rows.append([" or ".join(map(str, sizes)), str(row["sets"]), *counts])
    return Listing(
        header + ["The paper"] * full_size,
        rows,
        "Mean number of iterations against the number of scans destriped together, to a relative "
        f"residual of {run.config['maps']['tolerance']:g}. This solver iterates on the map and the "
        "paper's on the offsets, so the two counts are not directly comparable.",
    )


def sweep(run: Run) -> Listing:
    def cell(row: dict, name: str, error: str = "") -> str:
        return measured(row[name], row[error or f"{name}_error"])

    table = run.table("sweep")
    with_r = "sigma_r" in table  # older runs have none
    rivals = table[table["method"] != "destripe"]
    destriped = table[table["method"] == "destripe"].set_index(["key", "value", "case"])
    rows = []
    for row in (table if rivals.empty else rivals).to_dict("records"):
        own = destriped.loc[row["key"], row["value"], row["case"]].to_dict()
        value = f"{row['value']:g}" if isinstance(row["value"], float) else str(row["value"])
        setting = row["key"], value, row["case"], method_name(row["method"])
        leakage = cell(row, "leakage_percent", "leakage_error_percent")
        scores = [
            cell(one, f"expected_{name}")
            for measure in ("peak", "total")
            for one, name in ((own, measure), (row, f"{measure}_loss"))
        ]
        errors = [cell(one, "sigma_r") for one in (own, row) if with_r]
        rows.append([*setting, leakage, *scores, *errors])
    header = ["Key", "Value", "Case", "Against", "Leakage [%]", "Peak", "Lead", "Total", "Lead"]
    caption = (
        f"Each key varied alone. Leakage is the false B power at {ELL} = {run.peak_ell} over the "
        "true B power that passes. Peak and total are destriping's expected significances, each "
        "with its lead over the other method on the same realisations."
    )
    if with_r:
        header += [f"{SIGMA}(r)", "Other's"]
        caption += f" Then come destriping's {SIGMA}(r) and the other method's."
    return Listing(header, rows, caption)


def null_tests(run: Run) -> Listing:
    def cells(tests: pd.DataFrame) -> list[str]:
        found = [f"{tests['chi2'].iloc[0]:.1f} / {tests['dof'].iloc[0]}"]
        for pte in (tests[column] for column in ["pte", *["tt_pte"] * with_tt]):
            found += number(pte.iloc[0], 2), number(pte.mean(skipna=False), 2)
            found.append(f"{sum(pte <= LOW_PTE)} of {len(pte)}")
        return found

    table = run.table("null_tests")
    with_tt = "tt_pte" in table and bool(table["tt_pte"].notna().any())
    groups = table.groupby(["case", "method", "split"], sort=False)
    rows = [[c, method_name(m), split, *cells(tests)] for (c, m, split), tests in groups]
    header = ["Case", "Method", "Split", "Chi² / bands", "PTE", "Mean PTE", "Failures"]
    caption = (
        "The first realisation's chi-squared and probability to exceed (PTE); then, over all "
        f"realisations, the mean PTE and the number at or below {LOW_PTE:g}."
    )
    if with_tt:
        header += ["TT: PTE", "Mean PTE", "Failures"]
        caption += " Those are of polarisation, and the last three columns are the same for TT."
    return Listing(header, rows, caption)

"""The tables of a simulated run, each as a `Listing` with its headings and caption."""

import math

import pandas as pd

from stripeless.report.formatting import (
    ALPHA,
    CHI_SQUARED,
    ELL,
    MICROKELVIN,
    MISSING,
    PAPER,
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
LOW_PTE = 0.05  # a null test with a PTE at or below this is flagged


def claims(run: Run) -> Listing:
    table = run.table("paper_claims")
    rows = [
        [str(place), f"{row['claim']} ({row['where']})", row["verdict"], row["evidence"]]
        for place, row in enumerate(table.to_dict("records"), 1)
    ]
    counts = table["verdict"].value_counts()
    caption = (
        f"Claims that hold: {counts.get('holds', 0)}; that fail: {counts.get('fails', 0)}; "
        f"undecided: {counts.get('undecided', 0)}. Each measurement is followed, in brackets, "
        f"by the range that the claim requires. It holds if it is more than 2{SIGMA} inside that "
        f"range, fails if it is more than 2{SIGMA} outside, and is otherwise undecided. Cases are "
        "numbered as in the paper's table 1, and filtering means prewhitening unless another "
        "filter is named."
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
        "The simulated noise of each detector: the white-noise level (NEQ), its rms per sample "
        f"{SIGMA}, the knee frequency and slope {ALPHA} of the 1/f noise, the correlation {RHO} of "
        "the 1/f noise between detectors, and the length of the destriping baseline. Values that "
        "differ between detectors are averaged."
    )
    return Listing([*header, ALPHA, RHO, "Baseline [s]"], rows, caption)


def rms_residuals(run: Run) -> Listing:
    scheduled = run.config["scan"]["schedule_file"]
    radius_deg = None if scheduled else run.config["maps"]["rms_radius_deg"]
    where = "inside the window of the spectra"
    if radius_deg:
        where = f"within {radius_deg:g}° of the patch's centre"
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
        f"The rms residual (map minus input sky) of Q and U {where}, in {MICROKELVIN}, with the "
        "error of its mean over the realisations. The last two columns give the rms expected from "
        f"white noise alone, and the rms of the {whose}'s distortion of a noiseless sky."
    )
    return Listing(["Case", "Method", "Q", "U", "White noise", "Distortion"], rows, caption)


def _significance(run: Run, column: str, what: str) -> Listing:
    methods = list(run.table("significance")["method"].unique())

    def cell(case: str, method: str, column: str) -> str:
        for row in run.table("significance", case=case, method=method).to_dict("records"):
            expected = row[f"expected_{column}"]
            beside = f" ({expected:.2f})" if math.isfinite(expected) else ""
            return measured(row[column], row[f"{column}_error"]) + beside
        return MISSING

    header = ["Case", *(method_name(method).capitalize() for method in methods)]
    rows = [[c, *(cell(c, m, column) for m in methods)] for c in run.cases]
    caption = (
        f"{what}. Each entry is in {SIGMA}: the mean estimate divided by its scatter between "
        "realisations, with a bootstrap error. In brackets is the expected significance, which has "
        "the input in place of the mean estimate."
    )
    if methods[1:]:
        rival = "prewhiten" if "prewhiten" in methods else methods[1]
        header.append("Destriping's lead")
        for case, row in zip(run.cases, rows, strict=True):
            row.append(cell(case, rival, f"{column}_loss"))
        caption += (
            f" The lead is the significance with destriping minus that with {method_name(rival)}, "
            "on the same realisations."
        )
    if len(methods) > max(_MOST_METHODS_ACROSS, len(run.cases)):
        header, *rows = map(list, zip(["Method", *header[1:]], *rows, strict=True))
    return Listing(header, rows, caption)


def total_significance(run: Run) -> Listing:
    what = f"Detection of the whole BB spectrum, lensing included (eq. 35 of {PAPER})"
    return _significance(run, "total", what)


def peak_significance(run: Run) -> Listing:
    what = (
        f"Detection of the BB band at the primordial peak ({ELL} = {run.peak_ell}), lensing "
        "included"
    )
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
    caption = (
        "PCG iterations for the Monte Carlo's noise maps. Each solve stops at a relative residual "
        f"of {tolerance:g}."
    )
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
        "Our fast pure-B estimator compared with NaMaster (pymaster "
        f"{table['pymaster_version'].iloc[0]}) on the same map."
        if rows
        else "pymaster was not installed, so this run did not check our fast pure-B estimator "
        "against NaMaster."
    )
    return Listing(["Quantity", "Relative difference", "Limit", "Result"], rows, caption)


def season_iterations(run: Run) -> Listing:
    table = run.table("season_iterations")
    every_horn = table[table["study"] != "single_horn"].sort_values(["scans_per_set", "scans"])
    header, rows = ["Scans per set", "Sets", "All horns", "Central horn alone"], []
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
        "The mean number of PCG iterations to reach a relative residual of "
        f"{run.config['maps']['tolerance']:g}, against the number of scans that are destriped "
        "together as one set. Our solver iterates on the map and the paper's on the offsets, so "
        "the two counts are not directly comparable.",
    )


def sweep(run: Run) -> Listing:
    def cell(row: dict, name: str, error: str = "") -> str:
        return measured(row[name], row[error or f"{name}_error"])

    table = run.table("sweep")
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
        errors = [cell(one, "sigma_r") for one in (own, row)]
        rows.append([*setting, leakage, *scores, *errors])
    header = ["Config key", "Value", "Case", "Method", "Leakage [%]"]
    header += [f"{name} [{SIGMA}]" for name in ("Peak", "Lead", "Total", "Lead")]
    header += [f"{SIGMA}(r), destriping", f"{SIGMA}(r), method"]
    caption = (
        f"Each config key is varied on its own. Leakage is the method's spurious B power at {ELL} "
        f"= {run.peak_ell}, as a percentage of the input B power that it passes. Peak and total "
        "are the expected significances with destriping, of that band and of the whole BB "
        "spectrum. Each is followed by its lead: destriping minus the row's method, on the same "
        "realisations."
    )
    return Listing(header, rows, caption)


def null_tests(run: Run) -> Listing:
    def cells(tests: pd.DataFrame) -> list[str]:
        found = [f"{tests['chi2'].iloc[0]:.1f} / {tests['dof'].iloc[0]}"]
        for pte in (tests[column] for column in ["pte", *["tt_pte"] * with_tt]):
            found += number(pte.iloc[0], 2), number(pte.mean(skipna=False), 2)
            found.append(f"{sum(pte <= LOW_PTE)} of {len(pte)}")
        return found

    table = run.table("null_tests")
    with_tt = bool(table["tt_pte"].notna().any())
    groups = table.groupby(["case", "method", "split"], sort=False)
    rows = [[c, method_name(m), split, *cells(tests)] for (c, m, split), tests in groups]
    header = ["Case", "Method", "Split", f"{CHI_SQUARED} / bands", "PTE", "Mean PTE", "Failures"]
    caption = (
        f"Null tests of EE, BB and EB together. The {CHI_SQUARED} and its probability to exceed "
        "(PTE) are those of the first realisation. The mean PTE is over all realisations, and a "
        f"failure is a realisation with a PTE of {LOW_PTE:g} or less."
    )
    if with_tt:
        header += ["TT: PTE", "Mean PTE", "Failures"]
        caption += " The last three columns give the same for TT."
    return Listing(header, rows, caption)

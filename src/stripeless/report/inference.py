"""The report's table and sentence on the tensor-to-scalar ratio r."""

import math

from stripeless.report.formatting import (
    SIGMA,
    Listing,
    case_names,
    measured,
    method_name,
    number,
    series,
)
from stripeless.report.run import Run


def estimates(run: Run) -> Listing:
    table = run.table("r").to_dict("records")
    if run.data:
        rows = [[method_name(row["method"]), measured(row["r"], row["sigma_r"])] for row in table]
        caption = (
            f"The estimate of r and its 1{SIGMA} error, from the BB bandpowers. The model has no "
            "foregrounds, so any dust or synchrotron in the maps is counted as r."
        )
        if any(math.isnan(row["r"]) for row in table):
            caption += (
                " A method gives no r if it measures no band of BB, or if lensing and tensor modes "
                "cannot fit its BB."
            )
        return Listing(["Method", "r"], rows, caption)
    rows = [
        [row["case"], method_name(row["method"]), number(row["r"]), number(row["sigma_r"])]
        for row in table
    ]
    caption = (
        f"The estimate of r from the BB bandpowers, and its error {SIGMA}(r) for one realisation. "
        f"Both are means over the realisations. {_skies(run)}"
    )
    return Listing(["Case", "Method", "r", f"{SIGMA}(r)"], rows, caption)


def _skies(run: Run) -> str:
    cosmology = run.config["cosmology"]
    rest = "the spectra in cosmology.cl_file" if cosmology["cl_file"] else "no foregrounds"
    return f"The simulated skies have r = {cosmology['r']:g} and {rest}."


def error_of_r(run: Run, case: str, methods: list[str]) -> str:
    """The conclusion's sentence on the error of r. It is empty if the run has no `r.csv`."""
    if not run.has("tables/r.csv"):
        return ""
    errors = run.table("r", case=case).set_index("method")["sigma_r"]
    found = [
        f"{number(errors[method], 2)} with {method_name(method)}"
        for method in methods
        if math.isfinite(errors[method])
    ]
    if not found:
        return ""
    return f"In {case_names(case)}, {SIGMA}(r) is {series(found)}. {_skies(run)}"

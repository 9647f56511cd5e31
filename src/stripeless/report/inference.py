"""The estimates of r, as they are printed."""

import math

from stripeless.report.formatting import SIGMA, Listing, measured, method_name, number, series
from stripeless.report.run import Run


def fiducial_r(run: Run) -> float | None:
    """That of the simulated skies, unless their spectra are from a file."""
    cosmology = run.config["cosmology"]
    return None if cosmology.get("cl_file") else cosmology["r"]


def estimates(run: Run) -> Listing:
    table = run.table("r").to_dict("records")
    if run.data:
        rows = [[method_name(row["method"]), measured(row["r"], row["sigma_r"])] for row in table]
        caption = (
            f"The estimate of r and its error {SIGMA}(r), from the BB bandpowers. There are no "
            "foregrounds in the model, so any dust or synchrotron in the maps is counted as r."
        )
        return Listing(["Method", "r"], rows, caption)
    rows = [
        [row["case"], method_name(row["method"]), number(row["r"]), number(row["sigma_r"])]
        for row in table
    ]
    caption = f"The estimate of r and its error, from the BB bandpowers. {_skies(run)}"
    return Listing(["Case", "Method", "r", f"{SIGMA}(r)"], rows, caption)


def _skies(run: Run) -> str:
    r = fiducial_r(run)
    return f"The skies have {'' if r is None else f'r = {r:g} and '}no foregrounds."


def error_of_r(run: Run, case: str, methods: list[str]) -> str:
    """A sentence of the conclusion. A run from an older release has no r."""
    if not run.has("tables/r.csv"):
        return ""
    errors = run.table("r", case=case).set_index("method")["sigma_r"]
    found = [
        f"{number(errors[method], 2)} with {method_name(method)}"
        for method in methods
        if math.isfinite(errors[method])
    ]
    return f"In {case}, {SIGMA}(r) is {series(found)}. {_skies(run)}" if found else ""

"""The estimates of r, as they are printed."""

from stripeless.report.formatting import SIGMA, Listing, measured, method_name
from stripeless.report.run import Run

NO_FOREGROUNDS = (
    "There are no foregrounds in the model, so any dust or synchrotron in the maps is counted as r."
)


def estimates(run: Run) -> Listing:
    rows = [
        [method_name(row["method"]), measured(row["r"], row["sigma_r"])]
        for row in run.table("r").to_dict("records")
    ]
    caption = (
        f"The estimate of r and its error {SIGMA}(r), from the BB bandpowers. {NO_FOREGROUNDS}"
    )
    return Listing(["Method", "r"], rows, caption)

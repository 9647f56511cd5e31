"""Runs side by side: how leakage and the peak's significance depend on the scan."""

from collections.abc import Sequence

from matplotlib.lines import Line2D

from stripeless._runtime.errors import StripelessError
from stripeless.report import style
from stripeless.report.conclusion import leaked_percent
from stripeless.report.figures import parts
from stripeless.report.figures.headline import draw_peaks
from stripeless.report.figures.leakage import leakage_keys, leakage_panel
from stripeless.report.products import Drawing, Listing
from stripeless.report.run import Run
from stripeless.report.table import Row, Table
from stripeless.report.words import ELL, measured, method_name, number


def _shared_filter(runs: Sequence[Run]) -> str:
    if len({run.peak_ell for run in runs}) > 1:
        raise StripelessError("the runs differ in spectra.peak_ell, so their peaks do not compare")
    used = [run.table("leakage").distinct("method") for run in runs]
    shared = [method for method in used[0] if all(method in methods for methods in used)]
    if not shared:
        raise StripelessError("the runs have no filter in common, so no leakage to compare")
    return "prewhiten" if "prewhiten" in shared else shared[0]


def _title(run: Run) -> str:
    scan, instrument = run.config["scan"], run.config["instrument"]
    centre = "following the patch" if scan["follow_patch"] else "about a fixed azimuth"
    plane = f"horns {instrument['spacing_deg']:g}° apart"
    if instrument["focal_plane_file"]:
        plane = "own focal plane"
    return f"{run.short_name(run.name)}\n±{scan['amplitude_deg']:g}° {centre}, {plane}"


def _peaks(run: Run, method: str) -> Table:
    return Table(r for r in run.table("significance") if r["method"] in ("destripe", method))


def _numbers(run: Run, method: str) -> Table:
    bands = run.table("leakage").where(method=method)
    leaked = zip(bands, leaked_percent(bands), strict=True)
    columns = ("case", "method", "peak", "peak_error", "peak_loss", "peak_loss_error")
    rows: list[Row] = [{column: row[column] for column in columns} for row in _peaks(run, method)]
    rows += [row | {"leaked_percent": percent} for row, percent in leaked]
    return Table({"run": run.name} | row for row in rows)


def side_by_side(runs: Sequence[Run]) -> Drawing:
    """One column for each run, on shared scales, with one colour for each case's name."""
    method = _shared_filter(runs)
    names = list(dict.fromkeys(case for run in runs for case in run.cases))
    size = (style.PAGE_INCHES / 2 * len(runs), 4.8)
    figure, axes = style.canvas(2, len(runs), size, sharey="row")
    keys: dict[object, Line2D] = {}
    numbers = Table()
    for run, top, bottom in zip(runs, axes, axes[len(runs) :], strict=False):
        run.colours = dict(zip(names, style.colours(len(names)), strict=True))
        bands = run.representatives(run.table("leakage").where(method=method))
        leakage_panel(top, run, bands, _title(run))
        draw_peaks(bottom, run, _peaks(run, method))
        keys |= {key.get_label(): key for key in parts.case_keys(run, bands)}
        numbers += _numbers(run, method)
    parts.legend_below(figure, [*keys.values(), *leakage_keys(method, style.INK)])
    caption = (
        f"One column for each run. Above: the false B power that {method_name(method)} makes from "
        "E modes (points), and the true B power that it lets through (curves). Below: the "
        f"significance of the BB band at {ELL} = {runs[0].peak_ell}, with bootstrap errors."
    )
    return Drawing(figure, numbers, caption)


def at_the_peak(runs: Sequence[Run]) -> Listing:
    """The same comparison as a table."""
    method, rows = _shared_filter(runs), []
    for run in runs:
        bands = run.peak_band(run.table("leakage").where(method=method))
        for case, percent in zip(bands["case"], leaked_percent(bands), strict=True):
            ours, rival = _peaks(run, method).where(case=case)
            scores = [measured(row["peak"], row["peak_error"]) for row in (ours, rival)]
            lead = measured(rival["peak_loss"], rival["peak_loss_error"])
            rows.append([run.name, case, number(percent), *scores, lead])
    header = ["Run", "Case", "Leakage [%]", "Destriping", method_name(method).capitalize(), "Lead"]
    return Listing(header, rows, f"Leakage and significance at {ELL} = {runs[0].peak_ell}.")

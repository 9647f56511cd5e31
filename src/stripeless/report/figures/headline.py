"""The headline figure, from a filter's distortion to the B-mode peak, for one run or for two."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stripeless._runtime.errors import StripelessError
from stripeless.report import style
from stripeless.report.conclusion import leaked_percent
from stripeless.report.figures import parts
from stripeless.report.figures.leakage import draw_leakage, leakage_keys, leakage_panel
from stripeless.report.figures.maps import Example
from stripeless.report.figures.parts import Drawing
from stripeless.report.formatting import ELL, case_names, method_name
from stripeless.report.run import Run


def _peaks(run: Run, method: str) -> pd.DataFrame:
    table = run.table("significance")
    return table[table["method"].isin(["destripe", method])]


def _draw_peaks(ax: Axes, run: Run, table: pd.DataFrame) -> None:
    """Each case's peak significance: destriping as a solid bar, the other method as hatched."""
    cases, methods = list(table["case"].unique()), list(table["method"].unique())
    width = 0.8 / len(methods)
    for row in table.to_dict("records"):
        x = cases.index(row["case"]) + width * (methods.index(row["method"]) + 0.5) - 0.4
        look = _bar_look(row["method"], run.colour(row["case"]))
        ax.bar(x, row["peak"], 0.9 * width, yerr=row["peak_error"], error_kw={"lw": 0.7}, **look)
    _name_cases(ax, run, cases)
    keys = [Patch(label=style.method_label(m), **_bar_look(m, style.GREY)) for m in methods]
    ax.legend(handles=keys, loc="upper left", ncols=2, handlelength=1.4, columnspacing=1)
    ax.set(ylabel=rf"Significance at $\ell = {run.peak_ell}$ [$\sigma$]", ymargin=0.1)
    ax.update_datalim([(0, 1.12 * ax.dataLim.ymax)])  # room for the legend
    ax.autoscale(axis="y")
    ax.axhline(0, color=style.GREY, linewidth=0.5)
    ax.set_xlim(-0.6, len(cases) - 0.4)
    ax.tick_params(axis="x", length=0)


def _name_cases(ax: Axes, run: Run, cases: list[str]) -> None:
    labels = [run.label(case, depth=True) for case in cases]
    if len(cases) <= 6:
        lines = (re.split(r", | (?=\()", label.replace(" knee", "")) for label in labels)
        stacked = ["\n".join(textwrap.fill(part, 12) for part in words) for words in lines]
        ax.set_xticks(range(len(cases)), stacked, fontsize=6)
    else:
        tilted: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(range(len(cases)), labels, fontsize=5, **tilted)


def _bar_look(method: str, colour: str) -> dict[str, Any]:
    if method == "destripe":
        return {"facecolor": colour, "edgecolor": colour}
    return {"facecolor": "white", "edgecolor": colour, "hatch": "/////"}


def headline(run: Run) -> Drawing:
    result = (
        f"The detection significance of the BB band at the primordial peak ({ELL} = "
        f"{run.peak_ell}), with bootstrap errors."
    )
    if run.filtered("leakage").empty:
        peaks = run.table("significance", method="destripe")
        figure, (ax,) = style.canvas()
        _draw_peaks(ax, run, peaks)
        return Drawing(figure, peaks, f"{result} {parts.NO_FILTERS}")
    case, method = run.featured_pair(run.filtered("leakage"))
    bands = run.measured("leakage", case=case, method=method)
    peaks = _peaks(run, method)
    figure, (left, middle, right) = style.canvas(1, 3, (9.2, 2.8), width_ratios=(1, 1, 1.65))
    maps = Example.read(run, case, method)
    maps.draw([left], maps.distortion, "", "Q")
    left.set_title("Filtering distorts the Q and U maps")
    draw_leakage(middle, bands, run.colour(case))
    middle.legend(handles=leakage_keys(method, run.colour(case)), loc="upper left", handlelength=1)
    low, high = middle.get_ylim()
    middle.set_ylim(top=high * (high / low) ** 0.2)  # room for the legend
    middle.set_title("The distortion leaks E into B")
    _draw_peaks(right, run, peaks)
    right.set_title("Detection of the primordial B-mode peak")
    caption = (
        f"Left: the distortion of a noiseless Q map by {method_name(method)}, for "
        f"{case_names(case)} ({run.label(case)}). Middle: the spurious B power from the resulting "
        "E-to-B leakage (points), and the input B power that passes the filter (curve). Right: "
        f"t{result[1:]}"
    )
    return Drawing(figure, parts.stacked(peaks, bands), caption)


def shared_filter(runs: Sequence[Run]) -> str:
    """The filter by which to compare these runs: prewhitening, if all of them use it."""
    if len({run.peak_ell for run in runs}) > 1:
        raise StripelessError(
            "the runs differ in spectra.peak_ell, so their peak significances cannot be compared"
        )
    used = [run.filtered("leakage")["method"].unique() for run in runs]
    shared = [method for method in used[0] if all(method in methods for methods in used)]
    if not shared:
        raise StripelessError(
            "the runs have no filter in common, so their E-to-B leakage cannot be compared"
        )
    return "prewhiten" if "prewhiten" in shared else shared[0]


def _title(run: Run) -> str:
    scan, instrument = run.config["scan"], run.config["instrument"]
    centre = "following the patch" if scan["follow_patch"] else "about a fixed azimuth"
    motion = (
        "own schedule" if scan.get("schedule_file") else f"±{scan['amplitude_deg']:g}° {centre}"
    )
    plane = f"horns {instrument['spacing_deg']:g}° apart"
    if instrument["focal_plane_file"]:
        plane = "own focal plane"
    return f"{run.short_name(run.name)}\n{motion}, {plane}"


def _numbers(run: Run, method: str) -> pd.DataFrame:
    columns = ["case", "method", "peak", "peak_error", "peak_loss", "peak_loss_error"]
    bands = run.measured("leakage", method=method).assign(leaked_percent=leaked_percent)
    numbers = parts.stacked(_peaks(run, method)[columns], bands)
    numbers.insert(0, "run", run.name)
    return numbers


def side_by_side(runs: Sequence[Run]) -> Drawing:
    """One column for each run, on shared scales, with one colour for each case's name."""
    method = shared_filter(runs)
    names = list(dict.fromkeys(case for run in runs for case in run.cases))
    size = (style.PAGE_INCHES / 2 * len(runs), 4.8)
    figure, axes = style.canvas(2, len(runs), size, sharey="row")
    keys: dict[object, Line2D] = {}
    for run, top, bottom in zip(runs, axes, axes[len(runs) :], strict=False):
        run.colours = dict(zip(names, style.colours(len(names)), strict=True))
        bands = run.representatives(run.measured("leakage", method=method))
        leakage_panel(top, run, bands, _title(run))
        _draw_peaks(bottom, run, _peaks(run, method))
        keys |= {key.get_label(): key for key in parts.case_keys(run, bands)}
    parts.legend_below(figure, [*keys.values(), *leakage_keys(method, style.INK)])
    caption = (
        "One column for each run. Top: the spurious B power from E-to-B leakage under "
        f"{method_name(method)} (points), and the input B power that passes the filter (curves). "
        f"Bottom: the detection significance of the BB band at {ELL} = {runs[0].peak_ell}, with "
        "bootstrap errors."
    )
    return Drawing(figure, parts.stacked(*(_numbers(run, method) for run in runs)), caption)

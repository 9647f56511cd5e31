"""Figures 6 and 7: the filters' E-to-B leakage, and their transfer functions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from stripeless.report import style
from stripeless.report.figures import parts
from stripeless.report.figures.parts import Drawing
from stripeless.report.formatting import PAPER, SIGMA, case_names, method_name
from stripeless.report.run import Run

_B_TRANSFERS = {
    "bb": (":", r"$F_\ell^{B\,\mathrm{only}}$, from B-only skies (right)"),
    "bb_additive": ("--", r"$F_\ell^{+}$, from E-only skies (right)"),
    "bb_biased": ("-", r"$F_\ell^{B}$, their sum (right)"),
}
_DESTRIPING = (
    " Destriping is shown too, because it alters the sky if the sky has structure within a map "
    "pixel, if there are gain errors, or if a remedy is applied."
)


def draw_leakage(
    ax: Axes, bands: pd.DataFrame, colour: str, index: int = 0, count: int = 1
) -> None:
    """Draw the spurious B power as points, and the filtered input B power as a curve."""
    (method,) = bands["method"].unique()
    ell = parts.centres(bands)
    scale = parts.flatten(ell)
    surviving = np.where(bands["suppressed"] > 0, bands["suppressed"], np.nan)
    ax.plot(ell, scale * surviving, **style.line(method, color=colour, marker=""))
    spurious, scatter = scale * bands["spurious"], scale * bands["spurious_std"]
    points = style.line(method, color=colour, linestyle="", elinewidth=0.6)
    ax.errorbar(parts.staggered(ell, index, count), spurious, scatter, **points)
    ax.set(yscale="log", ylabel=parts.power_label("BB"))
    parts.multipole_axis(ax)


def leakage_keys(method: str, colour: str, named: bool = False) -> list[Line2D]:
    true, false = "input B, filtered", "spurious B, from E"
    if named:
        true, false = (
            f"{b} {style.method_label(method)}" for b in ("input B after", "spurious B from")
        )
    return [
        parts.key(true, **style.line(method, color=colour, marker="")),
        parts.key(false, **style.line(method, color=colour, linestyle="")),
    ]


def leakage_panel(ax: Axes, run: Run, table: pd.DataFrame, title: str) -> None:
    curves = table.groupby(["case", "method"], sort=False)
    for index, ((case, method), bands) in enumerate(curves):
        draw_leakage(ax, bands, parts.case_colour(run, case, method), index, len(curves))
    ax.set_title(title)


def _panels(run: Run, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of each panel, by title: the featured filter, the other filters, and destriping."""
    destriped, table = (table[(table["method"] == "destripe") == own] for own in (True, False))
    panels = {}
    if not table.empty:
        drawn, main = parts.once_per_notch(run.representatives(table)), run.featured_pair(table)[1]
        others = drawn.loc[~drawn["method"].isin([main, "notch"]), "case"]
        notch = (table["method"] == "notch") & (main != "notch")
        compared = parts.once_per_notch(table).loc[table["case"].isin(others) | notch]
        panels[style.method_label(main).capitalize()] = drawn[drawn["method"] == main]
        panels["Filters compared"] = compared
    panels["Destriping"] = run.representatives(destriped)
    return {title: curves for title, curves in panels.items() if not curves.empty}


def leakage(run: Run) -> Drawing:
    table = run.measured("leakage")
    if table.empty:
        return parts.nothing()
    panels = _panels(run, table)
    figure, axes = style.canvas(1, len(panels), sharey=True)
    for ax, (title, curves) in zip(axes, panels.items(), strict=True):
        leakage_panel(ax, run, curves, title)
        ax.label_outer()
    shown = pd.concat(panels.values()).drop_duplicates()
    methods = [key for m in shown["method"].unique() for key in leakage_keys(m, style.INK, True)]
    parts.legend_below(figure, parts.case_keys(run, shown) + methods)
    caption = (
        "Points: the spurious B power in filtered maps of noiseless skies that contain only E "
        f"modes, with its 1{SIGMA} scatter between skies. Curves: the input BB spectrum times the "
        "same filter's transfer function. Where a point is near its curve, the leakage is as large "
        "as the signal. The estimator subtracts the mean leakage, but its scatter adds to the BB "
        "errors."
    )
    caption += _DESTRIPING * ("Destriping" in panels)
    if (np.minimum(shown["spurious"], shown["suppressed"]) <= 0).any():
        caption += " Values that come out negative are not drawn."
    caption += parts.unmeasured(run, "leakage", shown)
    return Drawing(figure, shown, caption + parts.left_out(table, shown))


def where_measured(table: pd.DataFrame) -> pd.DataFrame:
    """The table of transfer functions, with NaN for those that are too small to measure."""
    no_e, no_b = (table["status"].str.startswith(("left out", name)) for name in ("EE", "BB"))
    return table.assign(ee=table["ee"].mask(no_e), **{b: table[b].mask(no_b) for b in _B_TRANSFERS})


def _curve(method: str, **changes: Any) -> dict[str, Any]:
    """A method's line style. Destriping has the same dash as prewhitening, so it keeps a marker."""
    return style.line(method, **changes | ({} if method == "destripe" else {"marker": ""}))


def transfer(run: Run) -> Drawing:
    table = where_measured(run.table("transfer"))
    if table.empty:
        return parts.nothing()
    drawn = parts.once_per_notch(run.representatives(table))
    titles = {"tt": "Temperature"} if run.has_temperature else {}
    titles["ee"] = "E modes"
    count = len(titles) + 1
    figure, (*others, right) = style.canvas(1, count, (count * style.PAGE_INCHES / 2, 2.7))
    for ax, (column, title) in zip(others, titles.items(), strict=True):
        for (case, method), bands in drawn.groupby(["case", "method"], sort=False):
            look = _curve(method, color=parts.case_colour(run, case, method))
            ax.plot(parts.centres(bands), bands[column], **look)
        ax.set(title=title, ylabel=rf"Transfer function $F_\ell^{{{column[0].upper()}}}$")
    case, method = run.featured_pair(table)
    bands = table[(table["case"] == case) & (table["method"] == method)]
    for column, (dash, label) in _B_TRANSFERS.items():
        right.plot(parts.centres(bands), bands[column], dash, color=run.colour(case), label=label)
    title = f"B modes: {run.label(case)}, {style.method_label(method)}"
    right.set(title=title, ylabel=r"Transfer function $F_\ell^{B}$")
    b_keys = list(right.lines)
    for ax in (*others, right):
        ax.axhline(1, color=style.GREY, linewidth=0.5, zorder=0)
        parts.multipole_axis(ax)
    notch_last = sorted(drawn["method"].unique(), key=lambda method: method == "notch")
    methods = [parts.key(style.method_label(m), **_curve(m)) for m in notch_last]
    parts.legend_below(figure, parts.case_keys(run, drawn) + methods + b_keys)
    caption = (
        "The transfer function is the power after map-making divided by the input power, measured "
        f"on noiseless skies. Left: {'temperature, then ' * run.has_temperature}E modes. Right: B "
        f"modes, for {case_names(case)} with {method_name(method)}. Skies with only B modes give "
        "the true transfer function. E-to-B leakage adds a second term, so skies with both E and B "
        f"would give the biased sum of the two (eq. 33 of {PAPER})."
    )
    altered = "destripe" in notch_last
    caption += _DESTRIPING if altered else " Destriping has a transfer function of 1."
    shown = pd.concat([drawn, bands]).drop_duplicates()
    caption += parts.unmeasured(run, "transfer", shown)
    return Drawing(figure, shown, caption + parts.left_out(table, shown))

"""Figures 13 and 14: time against the number of scans, and the penalty of destriping in sets."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from stripeless.report import style
from stripeless.report.figures.parts import Drawing, key, legend_below
from stripeless.report.formatting import PAPER, measured, number
from stripeless.report.run import Run

_SCHEDULE = (
    "The pointing of the paper's season is not public, so the schedule is our own: two wide scans "
    "a day, with the focal plane rotated between days."
)
_FIRST, _SECOND = style.PALETTE[2], style.PALETTE[3]


def _together(rows: pd.DataFrame) -> pd.Series:
    """The row in which all of a study's scans are solved at once."""
    return rows[rows["sets"] == 1].iloc[0]


def _count(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _scans_axis(ax: Axes, rows: pd.DataFrame) -> None:
    low, high = rows["scans_per_set"].min() / 1.25, rows["scans_per_set"].max() * 1.25
    ax.set(xscale="log", xlabel="Scans destriped together", xlim=(low, high))
    ticks = [n for n in np.outer(10 ** np.arange(5), (1, 2, 5)).ravel() if low <= n <= high]
    ticks = ticks if ticks[1:] else sorted({round(size) for size in rows["scans_per_set"]})
    ax.set_xticks(ticks, map(str, ticks))
    ax.xaxis.set_minor_locator(NullLocator())


def timings(run: Run) -> Drawing:
    table = run.table("season_timings")
    per_set = table[["solve_s", "wall_s"]].div(table["sets"], axis="index")
    table = table.join(per_set.add_suffix("_per_set"))
    figure, axes = style.canvas(rows=2)
    for ax, (_, rows) in zip(axes, table.groupby("study", sort=False), strict=True):
        _draw_timings(ax, rows)
    legend_below(figure, list(axes[0].lines))
    whole = _together(table[table["study"] == "season"])
    caption = (
        "The mean wall time to map one set of scans, against the number of scans in the set, for "
        f"the whole season (top) and for its first scans (bottom). Mapping all {whole['scans']} "
        f"scans together ({whole['hours']:.1f} hours, {whole['samples'] / 1e6:,.0f} million "
        f"samples) took {whole['wall_s']:.1f} s and {whole['peak_memory_gb']:.1f} GB on "
        f"{_count(whole['ranks'], 'MPI rank')}, of which the solve took {whole['solve_s']:.1f} s. "
        "The times exclude compilation, and no other job of the workflow shared the cores. "
        f"{_SCHEDULE}"
    )
    return Drawing(figure, table, caption)


def _draw_timings(ax: Axes, rows: pd.DataFrame) -> None:
    size, whole = rows["scans_per_set"], _together(rows)
    ax.plot(size, rows["wall_s_per_set"], "s-", color=_SECOND, label="Simulate, compress and solve")
    ax.plot(size, rows["solve_s_per_set"], "o-", color=_FIRST, label="Solve")
    linear = size * whole["solve_s"] / whole["scans"]
    ax.plot(size, linear, ":", color=style.INK, label="Linear scaling")
    title = f"{whole['scans']} scans on {_count(whole['ranks'], 'MPI rank')}"
    ax.set(yscale="log", ylabel="Time for one set [s]", title=title)
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    _scans_axis(ax, rows)


def partitions(run: Run) -> Drawing:
    table = run.table("season_residuals").query("study != 'season'")
    figure, axes = style.canvas(rows=2)
    curves = {"q_": ("Q", "o-", _FIRST, 0.97), "u_": ("U", "s--", _SECOND, 1.03)}
    free_levels = run.config["conventions"]["prior"] != "circulant"
    if free_levels:
        curves["levelled_"] = "Q and U, without each set's mean error", "x:", style.INK, 1
    findings = []
    for ax, (_, rows) in zip(axes, table.groupby("study", sort=False), strict=True):
        finest = rows.loc[rows["sets"].idxmax()]
        horns = "the central horn" if finest["horns"] == 1 else f"{finest['horns']} horns"
        for name, (_, look, colour, shift) in curves.items():
            excess = rows[f"{name}excess_percent"], rows[f"{name}excess_error_percent"]
            ax.errorbar(
                shift * rows["scans_per_set"], *excess, fmt=look, color=colour, elinewidth=0.6
            )
        ax.axhline(0, color=style.GREY, linewidth=0.5, zorder=0)
        ax.set(ylabel="Excess rms residual [%]", title=horns.capitalize())
        _scans_axis(ax, rows)
        findings.append(
            f"{measured(finest['excess_percent'], finest['excess_error_percent'])}% for {horns}"
        )
    keys = [
        key(label, marker=look[0], ls=look[1:], color=c) for label, look, c, _ in curves.values()
    ]
    legend_below(figure, keys)
    levels = (
        "Each detector's zero level is free, and the polarisation angles vary little within a "
        "scan, so one scan hardly constrains a uniform Q and U. The dotted curve uses the input "
        "sky to remove that error. "
    )
    caption = (
        f"The first {finest['scans']} scans are destriped in separate sets, and the maps are "
        f"combined with inverse-noise weights (section 4.2 of {PAPER}). The plot shows by how much "
        "the rms residual in the central field exceeds that of one solve of all the scans. Every "
        "point uses the same realisation, and the error bars come from a jackknife over the field. "
        f"With sets of {number(finest['scans_per_set'])}, the excess is {' and '.join(findings)}. "
        f"{levels * free_levels}{_SCHEDULE}"
    )
    return Drawing(figure, table, caption)

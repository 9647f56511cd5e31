"""The likelihood of r, for each case and method."""

import math
import textwrap

import pandas as pd
from matplotlib.axes import Axes

from stripeless.report import style
from stripeless.report.figures import parts
from stripeless.report.figures.parts import Drawing
from stripeless.report.run import Run

_MOST_ACROSS = 3
_TITLE_WIDTH = 36  # characters that fit above one of those panels
_TAIL = 0.003  # a curve is drawn only where it exceeds this fraction of its peak


def likelihood(run: Run) -> Drawing:
    table = run.table("r_likelihood").dropna(subset=["r", "likelihood"])
    if table.empty:
        return parts.nothing("No BB can be measured and fitted, so there is no likelihood of r.")
    cases = list(table["case"].unique())
    methods = run.data["methods"] if run.data else list(table["method"].unique())
    looks = {m: style.line(m, color=parts.method_colour(m, methods), marker="") for m in methods}
    columns = min(len(cases), _MOST_ACROSS)
    rows = math.ceil(len(cases) / columns)
    size = None if len(cases) == 1 else (style.PAGE_INCHES, 0.3 + 1.8 * rows)
    figure, axes = style.canvas(rows, columns, size, sharey=True)
    fiducial = run.config["cosmology"]["r"]
    for ax, case in zip(axes, cases, strict=False):
        _draw_case(ax, table[table["case"] == case], looks, fiducial)
        if not run.data:
            ax.set_title(textwrap.fill(run.label(case, depth=True), _TITLE_WIDTH), fontsize=7)
    for ax in axes[::columns]:
        ax.set_ylabel("Relative likelihood")
    for ax in axes[len(cases) :]:
        ax.remove()
    keys = [parts.key(style.method_label(m), **looks[m]) for m in table["method"].unique()]
    keys.append(
        parts.key(
            "fiducial r" if run.data else "r of the simulations", color=style.GREY, linestyle=":"
        )
    )
    parts.legend_below(figure, keys)
    whose = "the data's BB bandpowers" if run.data else "the first realisation's BB bandpowers"
    caption = (
        "The likelihood of the tensor-to-scalar ratio r, normalised to 1 at its peak, from "
        f"{whose}. The lensing B modes are fixed at their fiducial level, and the model has no "
        "foregrounds."
    )
    return Drawing(figure, table, caption)


def _draw_case(ax: Axes, table: pd.DataFrame, looks: dict, fiducial: float) -> None:
    for method, curve in table.groupby("method", sort=False):
        shown = curve["r"].between(*curve.loc[curve["likelihood"] > _TAIL, "r"].agg(["min", "max"]))
        ax.plot(curve["r"][shown], curve["likelihood"][shown], **looks[method])
    ax.axvline(fiducial, color=style.GREY, linestyle=":")
    ax.set(xlabel="$r$", ylim=(0, 1.05))

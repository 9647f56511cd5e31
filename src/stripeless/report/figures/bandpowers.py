"""Figures 8 to 12: the estimated spectra, how much a filter widens their errors, and detection."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stripeless.report import style
from stripeless.report.figures import parts
from stripeless.report.figures.parts import Drawing
from stripeless.report.formatting import method_name
from stripeless.report.run import Run

_STEEP_PERCENT = 300  # on a linear scale, such a curve would flatten all the others
_MEANING = (
    "Zero means as good as destriping. Both methods see the same realisations, and the bars come "
    "from resampling them together."
)


def _draw_theory(ax: Axes, theory: pd.DataFrame, spectrum: str) -> None:
    ell = theory["ell"].to_numpy()
    ax.plot(ell, parts.flatten(ell) * theory[spectrum], color=style.GREY, linewidth=0.8)
    if spectrum == "BB":
        ax.plot(ell, parts.flatten(ell) * theory["BB_lensing"], "--", color=style.GREY, lw=0.8)
    # Linear near zero, so that an error bar which reaches zero is seen to.
    floor = float(np.percentile(parts.flatten(ell) * theory[spectrum], 3))
    parts.compressed_axis(ax, floor if floor > 0 else 1e-3)
    ax.set_ylabel(parts.power_label(spectrum))


def _draw_estimates(top: Axes, bottom: Axes, run: Run, table: pd.DataFrame) -> None:
    curves = table.groupby(["case", "method"], sort=False)
    for index, ((case, method), bands) in enumerate(curves):
        ell = parts.centres(bands)
        scale, x = parts.flatten(ell), parts.staggered(ell, index, len(curves))
        look = parts.against_destriping(run, case, method, linestyle="")
        top.errorbar(x, scale * bands["mean"], scale * bands["std"], elinewidth=0.7, **look)
        bottom.plot(x, (bands["mean"] - bands["input"]) / bands["mean_error"], **look)
    bottom.axhspan(-2, 2, color="#EEEEEE", zorder=0)
    bottom.axhline(0, color=style.GREY, linewidth=0.5, zorder=1)
    bottom.set_ylabel(r"Bias [$\sigma_\mathrm{mean}$]")
    parts.multipole_axis(bottom)


def estimates(run: Run) -> Drawing:
    rivals = run.table("error_increase")
    case, rival = run.featured_pair(run.table("bandpowers") if rivals.empty else rivals)
    table = run.table("bandpowers", case=case)
    table = table[table["method"].isin(["destripe", rival])]
    low, high = table["ell_min"].min(), table["ell_max"].max()
    theory = run.table("theory")
    theory = theory[theory["ell"].between(low, high, inclusive="left")]
    size = (style.PAGE_INCHES, 3.6)
    figure, axes = style.canvas(2, 2, size, sharex=True, height_ratios=(3, 1))
    for top, bottom, spectrum in zip(axes[:2], axes[2:], ("EE", "BB"), strict=True):
        _draw_theory(top, theory, spectrum)
        _draw_estimates(top, bottom, run, table[table["spectrum"] == spectrum])
        top.set_title(f"{spectrum[0]} modes, {run.short_name(case)}")
    keys = [
        parts.key(style.method_label(m), **parts.against_destriping(run, case, m, linestyle=""))
        for m in table["method"].unique()
    ]
    keys.append(parts.key("input", color=style.GREY))
    if np.isfinite(theory["BB_lensing"]).any():
        keys.append(parts.key("lensing part", color=style.GREY, linestyle="--"))
    parts.legend_below(figure, keys)
    caption = (
        f"Mean EE and BB bandpowers of {table['realisations'].max()} realisations of {case} "
        f"({run.level(case)} per sample, {run.shape(case)}), with noise bias, transfer function "
        "and leakage removed. Bars are the scatter of one realisation, and the vertical scale is "
        "linear near zero. The strips below give each mean's distance from the input, as the "
        "estimator should see it, in errors of the mean; the shading spans two."
    )
    return Drawing(figure, parts.stacked(table, theory.assign(case=case, method="theory")), caption)


def _draw_increase(run: Run, table: pd.DataFrame, label: Callable[[str], str]) -> Figure:
    figure, (ax,) = style.canvas()
    curves = table.groupby(["case", "method"], sort=False)
    for index, ((case, method), bands) in enumerate(curves):
        x = parts.staggered(parts.centres(bands), index, len(curves))
        look = style.line(method, color=run.colour(case), elinewidth=0.4, ms=2.5)
        ax.errorbar(x, bands["increase_percent"], bands["error_percent"], **look)
    # The values set the range: a band that a filter wipes out has a boundless error bar.
    low, high = min(0, table["increase_percent"].min()), max(0, table["increase_percent"].max())
    if high > _STEEP_PERCENT:
        parts.compressed_axis(ax, 25)
    ax.set_ylim(1.4 * low - 10, 1.4 * high + 10)
    ax.axhline(0, color=style.GREY, linewidth=0.5, zorder=0)
    ax.set_ylabel(f"{table['spectrum'].iloc[0][0]}-mode error increase [%]")
    parts.multipole_axis(ax)
    cases = [parts.key(label(c), color=run.colour(c), linewidth=3) for c in table["case"].unique()]
    parts.legend_below(figure, cases + parts.method_keys(table["method"].unique()))
    return figure


def _against_noise_shape(run: Run, spectrum: str, remark: str) -> Drawing:
    table = run.table("error_increase", spectrum=spectrum)
    if table.empty:
        return parts.nothing()
    # The notch has no knee or slope, and its errors would dwarf the rest.
    if (table["method"] != "notch").any():
        table = table[table["method"] != "notch"]
    drawn = run.representatives(table)
    caption = (
        f"How much more the {spectrum} bandpowers scatter with a filter than with destriping, for "
        f"each knee and slope. {_MEANING}{remark}{parts.left_out(table, drawn)}"
    )
    return Drawing(_draw_increase(run, drawn, run.label), drawn, caption)


def e_modes(run: Run) -> Drawing:
    return _against_noise_shape(run, "EE", "")


def b_modes(run: Run) -> Drawing:
    return _against_noise_shape(run, "BB", " The scatter of the leaked E modes is part of it.")


def signal_to_noise(run: Run) -> Drawing:
    table = run.table("error_increase", spectrum="EE")
    if table.empty:
        return parts.nothing()
    featured, method = run.featured_pair(table)
    table = table[table["method"] == method]
    cases = [c for family in run.families(table["case"].unique()) if family[1:] for c in family]
    drawn = table[table["case"].isin(cases or [featured])]
    figure = _draw_increase(run, drawn, lambda case: f"{run.short_name(case)}: {run.level(case)}")
    which = (
        "for cases whose noise differs only in its white level per sample"
        if cases
        else f"for {featured} alone, since no two cases here differ only in their white level"
    )
    caption = f"The increase in the EE errors under {method_name(method)}, {which}. {_MEANING}"
    return Drawing(figure, drawn, caption)


def significance(run: Run) -> Drawing:
    table = run.table("band_significance")
    count = len(run.cases)
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    size = None if count == 1 else (style.PAGE_INCHES, 0.3 + 2.1 * rows)
    figure, axes = style.canvas(rows, columns, size)
    for ax, case in zip(axes, run.cases, strict=False):
        curves = table[table["case"] == case].groupby("method", sort=False)
        for index, (method, bands) in enumerate(curves):
            x = parts.staggered(parts.centres(bands), index, len(curves))
            look = parts.against_destriping(run, case, method, linewidth=0.8, ms=2.5)
            ax.errorbar(x, bands["significance"], bands["error"], elinewidth=0.4, **look)
        ax.set_title(f"{run.short_name(case)}\n{run.level(case)}, {run.shape(case)}")
        ax.set_ylim(bottom=min(ax.get_ylim()[0], 0))
        parts.multipole_axis(ax)
    for ax in axes[::columns]:
        ax.set_ylabel(r"B-mode significance [$\sigma$]")
    for ax in axes[count:]:
        ax.remove()
    keys = parts.method_keys(table["method"].unique())
    keys[0].set(color=style.GREY, label="destriping (in the case's colour)")
    parts.legend_below(figure, keys)
    caption = (
        "Each BB bandpower in units of its own scatter between realisations, with bootstrap "
        "errors: one panel for each case, each on its own scale. Few modes and little signal "
        "limit the largest scales; white noise and the beam limit the smallest."
    )
    return Drawing(figure, table, caption)

"""Figures 8 to 12: the bandpowers, the increase of their errors by filters, and significance."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stripeless.report import style
from stripeless.report.figures import parts
from stripeless.report.figures.parts import Drawing
from stripeless.report.formatting import PAPER, SIGMA, case_names, method_name
from stripeless.report.run import Run

_FIRST_BANDS = 4
_STEEP_PERCENT = 300  # on a linear scale, such a curve would flatten all the others
_MEANING = (
    "Zero means that the filter is as good as destriping. Both methods see the same realisations, "
    "and the error bars come from a bootstrap that resamples them together."
)


def _draw_spectrum(
    ax: Axes, run: Run, table: pd.DataFrame, theory: pd.DataFrame, spectrum: str
) -> None:
    """Draw one spectrum. The scale is linear, so that the error bars are symmetric."""
    theory = theory[theory["ell"] < table["ell_max"].max()]
    ell = theory["ell"].to_numpy()
    ax.plot(ell, parts.flatten(ell) * theory[spectrum], color=style.GREY, linewidth=0.8)
    if spectrum == "BB":
        ax.plot(ell, parts.flatten(ell) * theory["BB_lensing"], "--", color=style.GREY, lw=0.8)
    for x, bands, look in _points(run, table):
        scale = parts.flatten(parts.centres(bands))
        ax.errorbar(x, scale * bands["mean"], scale * bands["std"], elinewidth=0.7, **look)
    ax.axhline(0, color=style.GREY, linewidth=0.5, zorder=0)
    ax.set_ylabel(parts.power_label(spectrum))
    parts.multipole_axis(ax)


def _draw_bias(ax: Axes, run: Run, table: pd.DataFrame) -> None:
    table = table.assign(distance=(table["mean"] - table["input"]) / table["mean_error"])
    parts.draw_distances(ax, [(bands, look) for _, bands, look in _points(run, table)])
    ax.set_ylabel(r"Bias [$\sigma_\mathrm{mean}$]")


def _draw_temperature(axes: list[Axes], run: Run, table: pd.DataFrame) -> None:
    """Draw TT and TE. `theory.csv` has neither, so the input is drawn as a level in each band."""
    for column, spectrum in enumerate(("TT", "TE")):
        (whole, bias), bands = axes[column::2], table[table["spectrum"] == spectrum]
        if bands.empty:
            for ax in whole, bias:
                style.note(ax, f"No {spectrum} band can be measured" * (ax is whole))
            continue
        points = _points(run, bands.assign(value=bands["mean"], error=bands["std"]))
        parts.draw_bandpowers(whole, [(own, look) for _, own, look in points])
        _draw_bias(bias, run, bands)
        bias.set_xlim(whole.get_xlim())
        whole.set(title=spectrum, xlabel="")
        whole.tick_params(labelbottom=False)


def _points(run: Run, table: pd.DataFrame) -> Iterator[tuple[np.ndarray, pd.DataFrame, dict]]:
    curves = table.groupby(["case", "method"], sort=False)
    for index, ((case, method), bands) in enumerate(curves):
        x = parts.staggered(parts.centres(bands), index, len(curves))
        yield x, bands, parts.against_destriping(run, case, method, linestyle="")


def estimates(run: Run) -> Drawing:
    rivals = run.table("error_increase")
    case, rival = run.featured_pair(run.table("bandpowers") if rivals.empty else rivals)
    table = run.measured("bandpowers", case=case)
    table = table[table["method"].isin(["destripe", rival])]
    low, high = table["ell_min"].min(), table["ell_max"].max()
    theory = run.table("theory")
    theory = theory[theory["ell"].between(low, high, inclusive="left")]
    heights = (3, 1, 2.4) + (3, 1) * run.has_temperature
    size = style.PAGE_INCHES, 5.2 + 3.1 * run.has_temperature
    figure, axes = style.canvas(len(heights), 2, size, height_ratios=heights)
    if run.has_temperature:
        _draw_temperature(axes[6:], run, table)
    for column, spectrum in enumerate(("EE", "BB")):
        (whole, bias, near), bands = axes[column:6:2], table[table["spectrum"] == spectrum]
        first = bands[bands["ell_min"].isin(np.unique(bands["ell_min"])[:_FIRST_BANDS])]
        _draw_spectrum(whole, run, bands, theory, spectrum)
        _draw_bias(bias, run, bands)
        _draw_spectrum(near, run, first, theory, spectrum)
        bias.set_xlim(whole.get_xlim())
        whole.set(title=f"{spectrum[0]} modes: {run.label(case, depth=True)}", xlabel="")
        whole.tick_params(labelbottom=False)
        near.set_title("The largest scales")
    keys = [
        parts.key(style.method_label(m), **parts.against_destriping(run, case, m, linestyle=""))
        for m in table["method"].unique()
    ]
    keys.append(parts.key("input", color=style.GREY))
    if np.isfinite(theory["BB_lensing"]).any():
        keys.append(parts.key("lensing part", color=style.GREY, linestyle="--"))
    parts.legend_below(figure, keys)
    caption = (
        f"The mean debiased EE and BB bandpowers of {table['realisations'].max()} realisations of "
        f"{case_names(case)} ({run.label(case, depth=True)}). The estimator (eq. 34 of {PAPER}) "
        "subtracts the noise bias and the E-to-B leakage, and divides by the transfer function. "
        f"Error bars show the 1{SIGMA} scatter of a single realisation. The second row shows the "
        f"mean minus the binned input, in units of the error of the mean, with ±2{SIGMA} shaded. "
        "The third row enlarges the first bands."
    )
    caption += " The last two rows show TT and TE." * run.has_temperature
    caption += parts.unmeasured(run, "bandpowers", table)
    return Drawing(figure, parts.stacked(table, theory.assign(case=case, method="theory")), caption)


def _draw_increase(run: Run, table: pd.DataFrame, label: Callable[[str], str]) -> Figure:
    figure, (ax,) = style.canvas()
    curves = table.groupby(["case", "method"], sort=False)
    for index, ((case, method), bands) in enumerate(curves):
        x = parts.staggered(parts.centres(bands), index, len(curves))
        look = style.line(method, color=run.colour(case), elinewidth=0.4, ms=2.5)
        ax.errorbar(x, bands["increase_percent"], bands["error_percent"], **look)
    if (table["increase_percent"] + table["error_percent"]).max() > _STEEP_PERCENT:
        parts.compressed_axis(ax, 25)
    ax.axhline(0, color=style.GREY, linewidth=0.5, zorder=0)
    ax.set_ylabel(f"{table['spectrum'].iloc[0][0]}-mode error increase [%]")
    parts.multipole_axis(ax)
    cases = [parts.key(label(c), color=run.colour(c), linewidth=3) for c in table["case"].unique()]
    parts.legend_below(figure, cases + parts.method_keys(table["method"].unique()))
    return figure


def _against_noise_shape(run: Run, spectrum: str, remark: str) -> Drawing:
    table = run.measured("error_increase", spectrum=spectrum)
    if table.empty:
        return parts.nothing()
    # The notch has no knee or slope, and its errors would dwarf the rest.
    if (table["method"] != "notch").any():
        table = table[table["method"] != "notch"]
    drawn = run.representatives(table)
    caption = (
        f"The percentage by which the errors of the {spectrum} bandpowers are larger with a filter "
        "than with destriping, for each knee frequency and slope. "
        f"{_MEANING}{remark}{parts.left_out(table, drawn)}"
    )
    caption += parts.unmeasured(run, "error_increase", drawn, spectrum=spectrum)
    return Drawing(_draw_increase(run, drawn, run.label), drawn, caption)


def e_modes(run: Run) -> Drawing:
    return _against_noise_shape(run, "EE", "")


def b_modes(run: Run) -> Drawing:
    return _against_noise_shape(run, "BB", " The errors include the variance of E-to-B leakage.")


def signal_to_noise(run: Run) -> Drawing:
    table = run.measured("error_increase", spectrum="EE")
    if table.empty:
        return parts.nothing()
    featured, method = run.featured_pair(table)
    table = table[table["method"] == method]
    cases = [c for family in run.families(table["case"].unique()) if family[1:] for c in family]
    drawn = table[table["case"].isin(cases or [featured])]
    figure = _draw_increase(run, drawn, lambda case: run.label(case, depth=True))
    which = (
        "for cases that differ only in their white-noise level"
        if cases
        else f"for {case_names(featured)} alone, since no two cases differ only in their depth"
    )
    caption = (
        "The percentage by which the errors of the EE bandpowers are larger with "
        f"{method_name(method)} than with destriping, {which}. {_MEANING}"
    )
    caption += parts.unmeasured(run, "error_increase", drawn, spectrum="EE")
    return Drawing(figure, drawn, caption)


def _in_the_papers_order(run: Run, families: list[list[str]]) -> list[list[str]]:
    """Order families as the paper's panels are: by slope, with the knee rising and then falling."""
    slopes = sorted({run.noise(family[0])["alpha"] for family in families})

    def place(family: list[str]) -> tuple[int, float]:
        noise = run.noise(family[0])
        return (row := slopes.index(noise["alpha"])), (-1) ** row * noise["f_knee_hz"]

    return sorted(families, key=place)


def _draw_family(ax: Axes, run: Run, table: pd.DataFrame, methods: list[str]) -> None:
    """Draw one family of cases. The higher a case's white-noise level, the paler its curves."""
    cases = sorted(table["case"].unique(), key=lambda case: run.noise(case)["sigma_uK"])
    shades = dict(zip(cases, np.linspace(1, 0.25, len(cases)).tolist(), strict=True))
    for case, shade in shades.items():
        curves = table[table["case"] == case].groupby("method", sort=False)
        for index, (method, bands) in enumerate(curves):
            x = parts.staggered(parts.centres(bands), index, len(curves))
            look = style.line(str(method), color=parts.method_colour(str(method), methods), ms=2.5)
            look |= {"linewidth": 0.8, "elinewidth": 0.4, "alpha": shade}
            ax.errorbar(x, bands["significance"], bands["error"], **look)
    if cases[1:]:  # the first bands are the least significant, which leaves this corner empty
        keys = [parts.key(run.depth(case), alpha=shade) for case, shade in shades.items()]
        ax.legend(handles=keys, loc="upper left", handlelength=1.5)
    ax.axhline(0, color=style.GREY, linewidth=0.5, zorder=0)
    ax.set_title(run.label(cases[0], depth=not cases[1:]))
    parts.multipole_axis(ax)


def significance(run: Run) -> Drawing:
    table, families = run.measured("band_significance"), run.families(run.cases)
    count, methods = len(families), list(table["method"].unique())
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    size = None if count == 1 else (style.PAGE_INCHES, 0.3 + 2.3 * rows)
    figure, axes = style.canvas(rows, columns, size, sharey=True)
    for ax, family in zip(axes, _in_the_papers_order(run, families), strict=False):
        _draw_family(ax, run, table[table["case"].isin(family)], methods)
    for ax in axes[::columns]:
        ax.set_ylabel(r"B-mode significance [$\sigma$]")
    for ax in axes[count:]:
        ax.remove()
    keys = [
        parts.key(style.method_label(m), **style.line(m, color=parts.method_colour(m, methods)))
        for m in methods
    ]
    parts.legend_below(figure, keys)
    caption = (
        "The detection significance of each BB bandpower: its mean divided by its scatter between "
        "realisations, with bootstrap errors. There is one panel for each knee frequency and "
        "slope, and paler curves have more white noise. Sample variance and a weak signal limit "
        "the largest scales; white noise and the beam limit the "
        f"smallest.{parts.unmeasured(run, 'band_significance', table)}"
    )
    return Drawing(figure, table, caption)

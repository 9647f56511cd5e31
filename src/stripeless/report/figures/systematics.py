"""Figures of the systematics: contaminants, baseline lengths, offset shapes and null tests."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from stripeless.report import style
from stripeless.report.figures import parts
from stripeless.report.figures.parts import Drawing
from stripeless.report.formatting import (
    CHI_SQUARED,
    PAPER,
    SIGMA,
    case_names,
    measured,
    method_name,
    number,
    series,
)
from stripeless.report.registry import cases_with, is_clean
from stripeless.report.run import Run

_NOISE = ("neq_uK_sqrt_s", "f_knee_hz", "alpha", "rho", "correlation_file")
_CLEAN = "no contaminant"
_PTES = {"pte": "polarisation", "tt_pte": "TT"}
_PANELS = (
    "Left: the BB power of everything in the map other than the sky (noise, contaminant and "
    "leakage), divided by each method's transfer function. Hollow points are negative values, "
    "which occur where the window rings on a steep spectrum or a filter leaves almost no power. "
    "Middle: the mean BB estimate minus the input, in units of the error of the mean, with "
    f"±2{SIGMA} shaded. Right: the detection significance of the primordial peak and of the whole "
    "BB spectrum."
)
_KNOWN = " The noise simulations include the contaminant, so it widens the errors but adds no bias."
_SOLVERS = (
    "All solvers map the same noise. Left: by how much the rms residual inside the window exceeds "
    "that of the maximum-likelihood map, measured from the difference between the two maps. Right: "
    "the CPU time for one map of TOD held in memory, relative to maximum likelihood."
)


def ground(run: Run) -> Drawing:
    return _compare(
        run, "ground", "Ground pick-up, which plain destriping does not remove.", _KNOWN
    )


def common_mode(run: Run) -> Drawing:
    return _compare(
        run, "atmosphere", "A common mode that is missing from the noise prior.", _KNOWN
    )


def white_correlation(run: Run) -> Drawing:
    opening = (
        "White noise that is correlated between the detectors of a horn. Destriping includes this "
        "correlation in its weights."
    )
    return _compare(run, "white_rho", opening)


def sweep_filters(run: Run) -> Drawing:
    opening = "Filters that remove a polynomial from each sweep, or the mean in bins of azimuth."
    return _compare(run, "filters", opening)


def _compare(run: Run, effect: str, opening: str, remark: str = "") -> Drawing:
    cases = cases_with(run.config, effect)
    size = 9.6, 0.3 + 2.5 * len(cases)
    figure, axes = style.canvas(len(cases), 4, size, width_ratios=(2, 2, 1, 1))
    numbers: list[pd.DataFrame] = []
    scores = []
    for row, case in enumerate(cases):
        curves = _curves(run, case)
        left, middle, peak, total = axes[4 * row : 4 * row + 4]
        _draw_spectra(left, middle, curves)
        _draw_significance(peak, curves, "peak", rf"At $\ell = {run.peak_ell}$")
        _draw_significance(total, curves, "total", "Total")
        total.tick_params(labelleft=False)
        left.set_title(run.label(case))
        numbers.extend(curves.values())
        firsts = {label: table.iloc[0] for label, table in curves.items()}
        peaks = (
            f"{measured(r['peak'], r['peak_error'])}{SIGMA} with {k}" for k, r in firsts.items()
        )
        scores.append(f"In {case_names(case)}, the peak is detected at {series(peaks)}.")
    return Drawing(figure, pd.concat(numbers), f"{opening} {_PANELS}{remark} {' '.join(scores)}")


def _curves(run: Run, case: str) -> dict[str, pd.DataFrame]:
    """Each method's BB bands by label, and destriping's for the case without the contaminant."""
    methods = run.table("significance", case=case)["method"].unique()
    curves = {method_name(method): _bands(run, case, method) for method in methods}
    twin = _clean_twin(run, case)
    return curves | {_CLEAN: _bands(run, twin, "destripe")} if twin else curves


def _clean_twin(run: Run, name: str) -> str | None:
    """Another case with the same noise and no contaminant, if there is one."""
    cases = run.config["noise_cases"]
    alike = (n for n, case in cases.items() if all(case[k] == cases[name][k] for k in _NOISE))
    return None if is_clean(cases[name]) else next((n for n in alike if is_clean(cases[n])), None)


def _bands(run: Run, case: str, method: str) -> pd.DataFrame:
    pair = {"case": case, "method": method}
    scores = run.table("significance", **pair)[["total", "total_error", "peak", "peak_error"]]
    residuals = run.table("rms_residuals", **pair)[["q_uK", "u_uK"]]
    bands = run.table("bandpowers", **pair, spectrum="BB").merge(run.table("noise_power"))
    return bands.assign(**scores.iloc[0], **residuals.iloc[0])


def _look(index: int, label: str) -> dict[str, Any]:
    if label == _CLEAN:
        return {"color": style.GREY, "marker": "x", "linestyle": "--"}
    return parts.nth_look(index)


def _draw_spectra(left: Axes, middle: Axes, curves: dict[str, pd.DataFrame]) -> None:
    for index, (label, bands) in enumerate(curves.items()):
        ell, look = parts.centres(bands), _look(index, label)
        power = parts.flatten(ell) * (bands["noise"] + bands["spurious"]).to_numpy()
        left.plot(ell, abs(power), **look)
        hollow: dict[str, Any] = look | {"linestyle": "", "markerfacecolor": "white"}
        left.plot(ell[power < 0], -power[power < 0], **hollow)
        miss = (bands["mean"] - bands["input"]) / bands["mean_error"]
        look["linestyle"] = ""
        middle.plot(parts.staggered(ell, index, len(curves)), miss, **look)
    left.plot(ell, parts.flatten(ell) * bands["input"], color=style.INK, label="input BB")
    left.set(yscale="log", ylabel=parts.power_label("BB"))
    left.legend()
    middle.axhspan(-2, 2, color=style.GREY, alpha=0.15, linewidth=0)
    middle.set(ylabel=r"Bias in BB [$\sigma_\mathrm{mean}$]", ymargin=0.2)
    for ax in (left, middle):
        parts.multipole_axis(ax)


def _draw_significance(ax: Axes, curves: dict[str, pd.DataFrame], column: str, title: str) -> None:
    """Draw one row for each method. The rows' labels serve as the figure's legend."""
    for index, (label, bands) in enumerate(curves.items()):
        value, error = bands[[column, f"{column}_error"]].iloc[0]
        ax.errorbar(value, index, xerr=error, ms=5, **_look(index, label))
    ax.set_yticks(range(len(curves)), map(style.plain, curves))
    ax.set(title=title, xlabel=r"Significance [$\sigma$]", ylim=(len(curves) - 0.5, -0.5))
    ax.set_xlim(left=min(0, ax.get_xlim()[0]))


def _draw_baselines(table: pd.DataFrame) -> Figure:
    figure, (left, right) = style.canvas(1, 2, sharex=True)
    best, keys = table[table["method"] == "gls"].iloc[0], []
    destriped = table[table["method"] == "destripe"]
    for index, (shape, rows) in enumerate(destriped.groupby("shape", sort=False)):
        look = parts.nth_look(index)
        lengths = rows["baseline_s"]
        left.errorbar(lengths, rows["excess_percent"], rows["excess_error_percent"], **look)
        right.plot(lengths, rows["cpu_seconds"] / best["cpu_seconds"], **look)
        keys.append(parts.key(style.plain(shape), **look))
    for ax, level in ((left, 0), (right, 1)):
        ax.axhline(level, color=style.INK, linestyle="-.")
        ax.set(xscale="log", xlabel="Baseline [s]")
    left.set_yscale("symlog", linthresh=0.1, linscale=0.5)
    left.set_ylim(bottom=-0.03)
    left.set_ylabel("Residual above maximum likelihood [%]")
    right.set(yscale="log", ylabel="CPU time / maximum likelihood")
    for axis in (left.xaxis, right.xaxis, right.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_minor_formatter("")
    for axis in (left.xaxis, right.xaxis, left.yaxis, right.yaxis):
        axis.set_major_formatter("{x:g}")
    parts.legend_below(figure, [*keys, parts.key("maximum likelihood", linestyle="-.")])
    return figure


def lengths(run: Run) -> Drawing:
    table = run.table("baseline_lengths", shape="constant")
    best, *rest = table.to_dict("records")
    usual = run.noise(best["case"])["baseline_s"]
    row = min(rest, key=lambda row: abs(row["baseline_s"] - usual))
    caption = (
        "Destriping with each baseline length, compared with the maximum-likelihood map (eq. 8 of "
        f"{PAPER}), for {case_names(best['case'])}. {_SOLVERS} Baselines of {row['baseline_s']:g} "
        "s leave a residual that is "
        f"{measured(row['excess_percent'], row['excess_error_percent'])}% larger, in "
        f"{number(row['cpu_seconds'] / best['cpu_seconds'], 2)} of the time. The saving grows with "
        f"the sample rate, which is {run.config['scan']['sample_rate_hz']:g} Hz here."
    )
    return Drawing(_draw_baselines(table), table, caption)


def shapes(run: Run) -> Drawing:
    table = run.table("baseline_lengths")
    caption = (
        "Destriping with a constant, Legendre polynomials or a Fourier series on each baseline, "
        f"for {case_names(table['case'].iloc[0])}. The numbers in the legend give the highest "
        f"order. Only the constant offsets have a noise prior. {_SOLVERS}"
    )
    return Drawing(_draw_baselines(table), table, caption)


def null_tests(run: Run) -> Drawing:
    tests, spectra = run.table("null_tests"), run.table("null_spectra", spectrum="BB")
    splits, pairs = tests["split"].unique(), tests.groupby(["case", "method"], sort=False)
    ptes = {c: name for c, name in _PTES.items() if c in tests and tests[c].notna().any()}
    rows = 1 + len(ptes)
    figure, axes = style.canvas(
        rows, len(splits), (style.PAGE_INCHES, 1 + 1.8 * rows), sharey="row"
    )
    columns = np.reshape(np.array(axes), (rows, -1)).T
    keys = []
    for index, ((case, method), trials) in enumerate(pairs):
        look = parts.nth_look(index)
        for split, (above, *below) in zip(splits, columns, strict=True):
            bands = run.table("null_spectra", case=case, method=method, split=split, spectrum="BB")
            above.plot(
                parts.centres(bands), (bands["observed"] - bands["mean"]) / bands["std"], **look
            )
            for column, ax in zip(ptes, below, strict=True):
                pte = np.sort(trials.loc[trials["split"] == split, column])
                fraction = np.arange(len(pte) + 1) / len(pte)
                ax.step([0, *pte, 1], [*fraction, 1], where="post", color=look["color"])
        keys.append(parts.key(f"{run.short_name(case)}, {style.method_label(method)}", **look))
    for split, (above, *below) in zip(splits, columns, strict=True):
        _label_split(above, dict(zip(ptes.values(), below, strict=True)), split)
    axes[0].set_ylabel(r"Null BB minus simulations [$\sigma$]")
    for ax in columns[0, 1:]:
        ax.set_ylabel("Cumulative fraction")
    parts.legend_below(figure, [*keys, parts.key("uniform", color=style.GREY, linestyle=":")])
    caption = (
        "Null tests on half the difference between the maps of two halves of the data. Top: the "
        f"first realisation's null BB spectrum minus the mean of {tests['simulations'].iloc[0]} "
        "simulations without contaminants, divided by their scatter. Below: the cumulative "
        "distribution, over the realisations, of the probability to exceed (PTE) for the "
        f"{CHI_SQUARED} of EE, BB and EB{', and then of TT' * ('tt_pte' in ptes)}. Clean data "
        "follow the diagonal, and failures pile up at the left. Both sweep directions see the same "
        "ground pick-up, so the split by direction is insensitive to it."
    )
    return Drawing(figure, parts.stacked(spectra, tests), caption)


def _label_split(above: Axes, below: dict[str, Axes], split: str) -> None:
    above.set_title(f"Split by {split}")
    above.axhspan(-2, 2, color=style.GREY, alpha=0.15, linewidth=0)
    above.set_yscale("symlog", linthresh=10, linscale=2)
    above.yaxis.set_major_formatter("{x:g}")
    parts.multipole_axis(above)
    for spectra, ax in below.items():
        ax.plot([0, 1], [0, 1], color=style.GREY, linestyle=":")
        ax.set_xlabel(f"PTE ({spectra})")

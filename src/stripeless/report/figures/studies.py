"""Figure 3, the test of the pixel covariance, and the gain from the cross-detector prior."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from stripeless.report import style
from stripeless.report.figures.parts import Drawing, key, legend_below
from stripeless.report.formatting import (
    ALPHA,
    CHI_SQUARED,
    PAPER,
    RHO,
    case_names,
    measured,
    number,
    series,
)
from stripeless.report.run import Run

_BLUE, _RED, _GREEN = style.PALETTE[2:5]
_LARGE_GAIN_PERCENT = 10
_NSIDE_1_DEG = 58.63  # the width of a pixel at nside 1

_TODS = {
    "noise": ("noise", style.INK, "-"),
    "prewhitened": ("prewhitened noise", _GREEN, "--"),
    "destriped": ("destriped noise", _BLUE, "-"),
    "signal": ("signal", _RED, "-"),
}
_PARTS = {
    "unmodelled": ("unmodelled noise", style.INK, "-"),
    "destriping_error": ("destriping error", _RED, "-."),
    "sum": ("their sum", _GREEN, "-"),
    "destriped": ("destriped noise", _BLUE, ":"),
}
_COVARIANCES = {
    "none": ("no correction", _RED, "s"),
    "paper": ("the paper's correction", _GREEN, "D"),
    "exact": ("exact", _BLUE, "o"),
    "periodic": ("no drift slower than a scan", style.INK, "^"),
    "white": ("white noise alone", style.GREY, "v"),
}


def tod_power(run: Run) -> Drawing:
    table = run.table("tod_power")
    check, corrected = run.table("tod_power_check").to_dict("records")
    figure, (upper, lower) = style.canvas(2, sharex=True)
    floor = 1e-4 * np.median(table["destriped_uK2_s"])
    for ax, curves in ((upper, _TODS), (lower, _PARTS)):
        for name, (label, colour, dash) in curves.items():
            behind: dict[str, Any] = {"linewidth": 0.6, "zorder": 1} if name == "signal" else {}
            power = table[f"{name}_uK2_s"]
            ax.loglog(table["f_hz"], power, ls=dash, color=colour, label=label, **behind)
        ax.axvline(1 / check["baseline_s"], color=style.GREY, linewidth=0.5, zorder=0)
        ax.set_ylabel("PSD [µK$^2$ s]")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0.2)
    lower.set_ylim(bottom=max(floor, lower.get_ylim()[0]))
    lower.set_xlabel("Frequency [Hz]")
    caption = (
        f"The mean PSD of {check['streams']} time streams (one for each detector and scan), for "
        f"one realisation of the white and 1/f noise of {case_names(check['case'])}. Top: the "
        "noise as simulated, after prewhitening and after destriping, and the sky signal at its "
        "true level. Bottom: the two parts of the destriped noise. The unmodelled noise is what "
        "varies within a baseline, and the destriping error is the solved offset minus the true "
        "mean of the noise on its baseline. The vertical line marks the frequency of the "
        f"{number(check['baseline_s'])} s baselines. {PAPER} take the two parts as uncorrelated, "
        "so that the cross terms of their eq. 32 vanish. The sum of the two PSDs differs from the "
        f"destriped PSD by {_verdict(check)}. With the predicted cross terms added, the difference "
        f"is {_verdict(corrected)}."
    )
    return Drawing(figure, table, caption)


def _verdict(check: dict[str, Any]) -> str:
    departure = measured(100 * check["departure"], 100 * check["error"])
    verb = "passes" if check["result"] == "pass" else "fails"
    return (
        f"{departure}% in the worst band ({number(check['f_hz'], 2)} Hz), which {verb} our check "
        f"(limit {number(100 * check['allowed'])}%: a tolerance of "
        f"{number(100 * check['tolerance'])}% plus a margin for statistical error)"
    )


def covariance(run: Run) -> Drawing:
    table = run.table("covariance_chi2")
    destriped = table[table["method"] == "destripe"]
    binned = table[table["method"] != "destripe"]
    figure, (left, right) = style.canvas(1, 2, width_ratios=(3, 2))
    for name, rows in destriped.groupby("covariance", sort=False):
        _chi_squared(left, rows["baseline_s"], rows, name, "-")
    methods = list(binned["method"].unique())
    for name, rows in binned.groupby("covariance", sort=False):
        place = np.array([methods.index(method) for method in rows["method"]])
        _chi_squared(right, place + (-0.12 if name == "exact" else 0.12), rows, name, "none")
    left.set(xscale="log", xlabel="Baseline [s]", title="Destriped maps")
    left.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    right.set(xlim=(-0.5, len(methods) - 0.5), title="Binned and filtered maps")
    right.set_xticks(range(len(methods)), [style.method_label(method) for method in methods])
    for ax, rows in ((left, destriped), (right, binned)):
        _about_one(ax, rows["chi2_per_dof"].to_numpy())
    shown = [look for name, look in _COVARIANCES.items() if name in set(table["covariance"])]
    legend_below(figure, [key(label, color=c, marker=m, ls="none") for label, c, m in shown])
    return Drawing(figure, table, _covariance_caption(table, destriped))


def _chi_squared(ax: Axes, x: np.ndarray, rows: pd.DataFrame, name: str, dash: str) -> None:
    _, colour, marker = _COVARIANCES[name]
    ax.plot(x, rows["expected"], color=colour, linestyle=dash, linewidth=0.8)
    ax.errorbar(x, rows["chi2_per_dof"], rows["error"], color=colour, marker=marker, ls="none")


def _about_one(ax: Axes, values: np.ndarray) -> None:
    ax.axhline(1, color=style.GREY, linewidth=0.5, zorder=0)
    ax.set_ylabel(r"$\chi^2$ per degree of freedom")
    spread = values.max() / values.min()
    if spread > 4:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if spread < 300 else (1,)))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())


def _covariance_caption(table: pd.DataFrame, destriped: pd.DataFrame) -> str:
    def at(baseline_s: float) -> str:
        rows = destriped[destriped["baseline_s"] == baseline_s].itertuples()
        found = {row.covariance: measured(row.chi2_per_dof, row.error) for row in rows}
        return (
            f"With {number(baseline_s)} s baselines it is {found['none']} with no correction for "
            f"unmodelled noise, {found['paper']} with the paper's correction, and {found['exact']} "
            "with the exact covariance. "
        )

    first, baselines = table.iloc[0], destriped["baseline_s"]
    return (
        f"The mean {CHI_SQUARED} per degree of freedom of simulated noise maps "
        f"({destriped.iloc[0]['dof']} degrees of freedom), under each model of their pixel "
        f"covariance (section 2.4 of {PAPER}). A correct covariance gives 1. Error bars show the "
        "error of the mean, and lines show the values that the exact covariance predicts. "
        + "".join(map(at, sorted({baselines.min(), baselines.max()})))
        + _experiment(first)
    )


def prior_gain(run: Run) -> Drawing:
    table = run.table("prior_gain")
    pixel, middle, large = (rows for _, rows in table.groupby("measure", sort=False))
    figure, axes = style.canvas(1, 3)
    colour: dict[str, Any] = {"color": run.colour(table.iloc[0]["case"])}
    slopes = {alpha: _slope_look(k) | colour for k, alpha in enumerate(table["alpha"].unique())}
    titles = (
        f"rms in {_pixel_width(pixel)} pixels",
        f"power between {_pixel_width(middle)} and {_pixel_width(large)}",
        f"power on scales above {_pixel_width(large)}",
    )
    for ax, rows, title in zip(axes, (pixel, middle, large), titles, strict=True):
        for k, (alpha, curve) in enumerate(rows.groupby("alpha", sort=False)):
            rho = curve["rho"] + 0.012 * (k - (len(slopes) - 1) / 2)  # separates the error bars
            ax.errorbar(rho, curve["gain_percent"], curve["error_percent"], **slopes[alpha])
        ax.axhline(0, color=style.GREY, linewidth=0.5, zorder=0)
        ax.set(xlim=(-0.02, 1.02), xlabel=r"Correlation $\rho$", title=f"Noise {title}")
    axes[0].set_ylabel("Reduction in map noise [%]")
    legend_below(figure, [key(f"{ALPHA} = {alpha:g}", **look) for alpha, look in slopes.items()])
    caption = (
        f"The reduction in map noise when the noise prior includes the correlation {RHO} of the "
        f"1/f noise between detectors (section 2.2.1 of {PAPER}), relative to a prior that treats "
        "them as independent. Both priors map the same realisations, and the error bars are those "
        "of the paired difference. Pixels are weighted by their hits, and the mean Q and U are "
        "removed. "
        + "".join(map(_where_it_matters, (pixel, middle, large), titles))
        + _experiment(table.iloc[0], f" with its {ALPHA} and {RHO} replaced")
    )
    return Drawing(figure, table, caption)


def _slope_look(index: int) -> dict[str, Any]:
    hollow = {"markerfacecolor": "white"} if index % 2 else {}
    return {"linestyle": ("-", "--", ":", "-.")[index], "marker": "osD^"[index]} | hollow


def _pixel_width(rows: pd.DataFrame) -> str:
    return f"{_NSIDE_1_DEG / rows.iloc[0]['measure_nside']:.2g}°"


def _where_it_matters(rows: pd.DataFrame, title: str) -> str:
    """A sentence on the lowest correlation at which the gain is large, by more than its error."""
    limit = _LARGE_GAIN_PERCENT
    slopes: dict[str, list[str]] = {}  # by where the gain is large
    for alpha, curve in rows.groupby("alpha", sort=False):
        over = curve["rho"][curve["gain_percent"] - curve["error_percent"] > limit]
        where = f"from {RHO} = {over.min():g} upwards" if len(over) else f"at none of these {RHO}"
        slopes.setdefault(where, []).append(f"{alpha:g}")
    onsets = series(f"{where} ({ALPHA} = {series(alphas)})" for where, alphas in slopes.items())
    return f"The reduction in the noise {title} clearly exceeds {limit}% {onsets}. "


def _experiment(row: pd.Series, change: str = "") -> str:
    sizes = (
        f"{row['horns']} horns",
        f"{row['scans']} scans of {row['duration_s']:g} s at {row['sample_rate_hz']:g} Hz",
        f"nside {row['nside']}",
        f"{row['realisations']} realisations",
    )
    noise = f"The white and 1/f noise is that of {case_names(row['case'])}{change}"
    return f"{noise}, in a smaller experiment: {series(sizes)}."

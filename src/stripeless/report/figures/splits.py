"""Figures of the data splits: the cross-spectra of the two halves, and their null spectra."""

import pandas as pd

from stripeless.report import style
from stripeless.report.figures import parts
from stripeless.report.figures.parts import Drawing
from stripeless.report.formatting import SIGMA, in_usual_order
from stripeless.report.run import Run

_NO_SPLIT = "None of the splits could be made."
_NOISE_BIASED = ["TT", "EE", "BB"]
_WHOLE = {"color": style.INK, "marker": "x"}
_LONGEST_SPLIT = 28  # in a figure


def _split_label(split: str) -> str:
    return style.plain(split if len(split) <= _LONGEST_SPLIT else f"{split[:_LONGEST_SPLIT]}…")


def _auto_spectra(run: Run) -> pd.DataFrame:
    if run.data:
        return run.measured("data_bandpowers").assign(case=run.cases[0])
    return run.measured("bandpowers").rename(columns={"mean": "value", "std": "error"})


def cross(run: Run) -> Drawing:
    table = run.table("cross_bandpowers")
    if not table.empty:
        table = table[table["spectrum"].isin(_NOISE_BIASED)].dropna(subset="value")
    if table.empty:
        return parts.nothing(_NO_SPLIT)
    panel = ["case", "method", "spectrum"]
    auto = _auto_spectra(run).merge(table[panel].drop_duplicates())[table.columns.drop("split")]
    names, pairs = in_usual_order(table["spectrum"]), table.groupby(panel[:2], sort=False)
    looks = {split: parts.nth_look(n) for n, split in enumerate(table["split"].unique())}
    size = 0.9 + 2.8 * len(names), 0.3 + 2.0 * len(pairs)
    figure, axes = style.canvas(len(pairs), len(names), size)
    for row, ((case, method), rows) in enumerate(pairs):
        whose = "" if run.data else f"{run.short_name(case)}, "
        for name, ax in zip(names, axes[row * len(names) :], strict=False):
            whole = auto[auto.set_index(panel).index.isin([(case, method, name)])]
            halves = rows[rows["spectrum"] == name].groupby("split", sort=False)
            curves = [(whole, _WHOLE), *((bands, looks[split]) for split, bands in halves)]
            if curves := [curve for curve in curves if not curve[0].empty]:
                parts.draw_bandpowers(ax, curves)
            ax.set_title(f"{name}: {whose}{style.method_label(method)}")
    keys = [parts.key("auto-spectrum", linestyle="", **_WHOLE)]
    keys += [
        parts.key(f"split by {_split_label(split)}", linestyle="", **look)
        for split, look in looks.items()
    ]
    parts.legend_below(figure, [*keys, parts.key("fiducial", color=style.GREY)])
    reading = (
        "if it disagrees with the auto-spectrum, either the noise model is wrong or the halves "
        "share noise. Where their windows are alike, the two should agree more closely than their "
        "error bars suggest."
        if run.data
        else "anything that the halves share besides the sky biases it. The cross-spectra are "
        "those of the first realisation. The auto-spectrum is the mean of all realisations, and "
        "its error bars show their scatter."
    )
    caption = (
        "The cross-spectrum of the two halves of each split, compared with the auto-spectrum of "
        "the whole map. The halves have their own window, on the sky that both cover. No noise "
        f"bias is subtracted from a cross-spectrum, so {reading} EB, and TE if there is an I map, "
        "are in tables/cross_bandpowers.csv."
    )
    return Drawing(figure, parts.stacked(table, auto), caption)


def null_spectra(run: Run) -> Drawing:
    table = run.table("null_spectra")
    if table.empty:
        return parts.nothing(_NO_SPLIT)
    table = table.assign(distance=(table["observed"] - table["mean"]) / table["std"])
    names, splits = in_usual_order(table["spectrum"]), table.groupby("split", sort=False)
    size = max(style.PAGE_INCHES, 1.8 * len(names)), 0.5 + 1.3 * len(splits)
    figure, axes = style.canvas(len(splits), len(names), size, sharex=True, sharey="row")
    for row, (split, rows) in enumerate(splits):
        panels = axes[row * len(names) :][: len(names)]
        for name, ax in zip(names, panels, strict=True):
            by_method = rows[rows["spectrum"] == name].groupby("method", sort=False)
            parts.draw_distances(ax, [(b, parts.data_look(run, str(m))) for m, b in by_method])
            ax.set_title("" if row else name)
            ax.label_outer()
        panels[0].set_ylabel(f"By {_split_label(str(split))}\n" + r"Deviation [$\sigma$]")
    parts.legend_below(figure, parts.data_keys(run, table, linestyle=""))
    caption = (
        "The spectra of the null maps. A null map is half the difference between the maps of two "
        "halves of the data, so the sky cancels in it. Each point is the data's bandpower minus "
        f"the mean of the simulations, divided by their scatter, with ±2{SIGMA} shaded."
    )
    return Drawing(figure, table, caption)

"""The two halves of each split of the data: their cross-spectra, and those of their difference."""

import pandas as pd

from stripeless.report import style
from stripeless.report.figures import parts
from stripeless.report.figures.parts import Drawing
from stripeless.report.formatting import in_usual_order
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
    keys += [parts.key(f"by {_split_label(s)}", linestyle="", **look) for s, look in looks.items()]
    parts.legend_below(figure, [*keys, parts.key("fiducial", color=style.GREY)])
    reading = (
        "if the two disagree, either the noise model is wrong or the halves share noise. Where "
        "the windows are alike, they should agree more closely than their bars suggest."
        if run.data
        else "whatever the halves share besides the sky biases it. The cross-spectra are the "
        "first realisation's, and the auto-spectrum is the mean of all, with their scatter."
    )
    caption = (
        "The cross-spectrum of the two halves of each split, beside the auto-spectrum of the whole "
        "map. The halves have a window of their own, on the sky that both see. No noise bias is "
        f"subtracted from a cross-spectrum, so {reading} EB, and TE where there is one, are in "
        "tables/cross_bandpowers.csv."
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
        panels[0].set_ylabel(f"By {_split_label(str(split))}\n" + r"Excess [$\sigma$]")
    parts.legend_below(figure, parts.data_keys(run, table, linestyle=""))
    caption = (
        "The spectra of half the difference between the maps of two halves of the data, in which "
        "the sky cancels. Each point is a band's excess over the mean of the simulations, in units "
        "of their scatter; the shading spans two."
    )
    return Drawing(figure, table, caption)

"""A sweep: leakage, significances and residuals against each config key that was varied."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from stripeless.analysis.sweep import keys_that_move_the_window
from stripeless.report import style
from stripeless.report.figures import parts
from stripeless.report.figures.parts import Drawing
from stripeless.report.formatting import ELL, SIGMA, series
from stripeless.report.run import Run

_MOST_ACROSS, _LONGEST_TICK = 4, 24
_WIDE_RANGE = 8  # an axis is logarithmic if its largest value is over this many times its smallest
_ROWS = {  # for each column that is plotted: the column of its error, and its axis label
    "leakage_percent": ("leakage_error_percent", "Leakage [%]"),
    "expected_peak": ("expected_peak_error", f"Peak [{SIGMA}]"),
    "expected_total": ("expected_total_error", f"Total [{SIGMA}]"),
    "sigma_r": ("sigma_r_error", f"{SIGMA}(r)"),
    "over_white": ("over_white_error", "rms / white noise"),
}
_KEYS = {
    "scan.amplitude_deg": "Throw to each side [°]",
    "scan.speed_deg_s": "Scan speed [°/s]",
    "scan.frequency_hz": "Scan frequency [Hz]",
    "scan.boresight_deg": "Boresight angles [°]",
    "instrument.spacing_deg": "Horn spacing [°]",
    "conventions.noise": "1/f noise",
    "conventions.prior": "Noise prior",
    "conventions.filter": "Filter",
    "conventions": "Conventions",
}


def sweep(run: Run) -> Drawing:
    table = run.table("sweep")
    ratios = {"over_white": table["rms_uK"], "over_white_error": table["rms_error_uK"]}
    table = table.assign(**{name: uK / table["white_uK"] for name, uK in ratios.items()})
    keys, count = list(table["key"].unique()), len(_ROWS)
    columns = min(len(keys), _MOST_ACROSS)
    blocks = math.ceil(len(keys) / columns)
    size = style.PAGE_INCHES if columns > 1 else style.COLUMN_INCHES, blocks * (0.6 + 1.3 * count)
    figure, axes = style.canvas(blocks * count, columns, size, sharey="row")
    grid = np.reshape(np.array(axes), (blocks, count, columns)).swapaxes(1, 2).reshape(-1, count)
    for key, panels in zip(keys, grid, strict=False):
        _draw_key(dict(zip(_ROWS, panels, strict=True)), run, table[table["key"] == key])
    for ax in grid[len(keys) :].ravel():
        ax.remove()
    for panels in grid[::columns]:
        for ax, (column, (_, label)) in zip(panels, _ROWS.items(), strict=True):
            ax.set_ylabel(label)
            _scale(
                ax, _drawn(run, table, column)[column], positive=not column.startswith("expected")
            )
    cases = [
        parts.key(run.label(case, depth=True), color=run.colour(case), linewidth=3)
        for case in table["case"].unique()
    ]
    methods = [parts.key(style.method_label(m), **_look(m)) for m in table["method"].unique()]
    parts.legend_below(figure, cases + methods)
    caption = (
        "Each column varies one setting on its own. From the top, the rows show: the spurious B "
        f"power from E-to-B leakage at {ELL} = {run.peak_ell}, as a percentage of the input B "
        "power that the method passes; the expected significance (input divided by scatter) of "
        "that band; that of the whole BB spectrum; the error of r; and the map's rms residual "
        "divided by that of white noise alone. Error bars are Monte Carlo errors. All points use "
        "the same random numbers."
    )
    if moved := keys_that_move_the_window(table):
        caption += (
            f" The window changes with {series(moved)}, which also changes the significances."
        )
    return Drawing(figure, table, caption)


def _look(method: str, **changes: Any) -> dict[str, Any]:
    """Destriping and prewhitening share a colour here, so they cannot share a dash."""
    dash = {"linestyle": (0, (3, 1.5))} if method == "prewhiten" else {}
    return style.line(method, **dash, **changes)


def _drawn(run: Run, table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The rows to plot. Destriping's leakage is shown only with a finer sky or gain errors."""
    config = run.config
    finer = config["maps"]["sky_oversampling"] or config["scan"]["schedule_file"] or 1
    gains = any(case["gain"] for case in config["noise_cases"].values())
    swept = re.search(r"sky_oversampling|\.gain\b", " ".join(config["sweep"] or ()))
    if column != "leakage_percent" or finer != 1 or gains or swept:
        return table
    return table[table["method"] != "destripe"]


def _draw_key(panels: dict[str, Axes], run: Run, table: pd.DataFrame) -> None:
    key, values = table["key"].iloc[0], list(dict.fromkeys(table["value"]))
    numbers = pd.to_numeric(pd.Series(values).astype(str), errors="coerce")
    numeric = bool(numbers.notna().all())
    places = dict(zip(values, numbers if numeric else range(len(values)), strict=True))
    table = table.assign(x=table["value"].map(places))
    span = float(np.ptp(table["x"])) or 1.0
    pairs = list(dict.fromkeys(zip(table["case"], table["method"], strict=True)))
    *_, lowest = panels.values()
    for column, ax in panels.items():
        for (case, method), rows in (
            _drawn(run, table, column).sort_values("x").groupby(["case", "method"])
        ):
            shift = (
                span
                * min(0.025, 0.1 / len(pairs))
                * (pairs.index((case, method)) - (len(pairs) - 1) / 2)
            )
            look = _look(str(method), color=run.colour(str(case)), elinewidth=0.6)
            ax.errorbar(rows["x"] + shift, rows[column], rows[_ROWS[column][0]], **look)
        ax.set_xlim(table["x"].min() - 0.2 * span, table["x"].max() + 0.2 * span)
        if not numeric:
            ax.set_xticks(range(len(values)), list(map(_tick, values)))
        ax.tick_params(labelbottom=ax is lowest)
    lowest.set_xlabel(_KEYS.get(key, style.plain(key)))


def _tick(value: object) -> str:
    """The tick label of a list or a config section, with one item on each line."""
    items = str(value).strip("[]{}").replace('"', "").split(", ")
    short = (item if len(item) <= _LONGEST_TICK else f"{item[:_LONGEST_TICK]}…" for item in items)
    return style.plain("\n".join(item.rpartition(": ")[2] for item in short))


def _scale(ax: Axes, values: pd.Series, positive: bool) -> None:
    if positive and values.min() > 0 and values.max() > _WIDE_RANGE * values.min():
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())

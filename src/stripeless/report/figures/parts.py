"""What the figures share: the `Drawing` that each returns, multipole axes, colours and legends."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, Locator

from stripeless.report import style
from stripeless.report.formatting import case_names
from stripeless.report.run import Run

NO_FILTERS = "No case in this run uses a filter."
UNMEASURED = " Bands whose transfer function is too small to measure are left out."
_CHARACTER_INCHES, _HANDLE_INCHES, _LEGEND_ROW_INCHES = 0.056, 0.45, 0.135
_MARKERS = "os^vDPX<>p"

Curves = Sequence[tuple[pd.DataFrame, dict[str, Any]]]  # the bands of each, and its look


class Drawing(NamedTuple):
    """A figure, the numbers that it shows, and a caption in plain text."""

    figure: Figure
    numbers: pd.DataFrame
    caption: str


def nothing(reason: str = NO_FILTERS) -> Drawing:
    """A placeholder for a figure that has nothing to show, which says why."""
    figure, (ax,) = style.canvas(size=(style.COLUMN_INCHES, 0.6))
    style.note(ax, reason)
    return Drawing(figure, pd.DataFrame(columns=["case"]), reason)


def stacked(*tables: pd.DataFrame) -> pd.DataFrame:
    """Concatenate tables. An integer column stays integer even if some tables lack it."""
    nullable = [t.astype(dict.fromkeys(t.select_dtypes("integer"), "Int64")) for t in tables]
    return pd.concat(nullable, ignore_index=True)


def centres(bands: pd.DataFrame) -> np.ndarray:
    return (bands["ell_min"] + bands["ell_max"] - 1).to_numpy() / 2


def flatten(ell: np.ndarray) -> np.ndarray:
    """The factor l(l+1)/2π by which spectra are drawn."""
    return ell * (ell + 1) / (2 * np.pi)


def power_label(spectrum: str) -> str:
    return rf"$\ell(\ell+1)\,C_\ell^{{{spectrum}}}/2\pi$ [µK$^2$]"


class _RoundMultipoles(Locator):
    """Ticks at the roundest multipoles whose labels fit on a square-root axis."""

    def __call__(self) -> list[float]:
        assert isinstance(self.axis, Axis)
        low, high = np.sqrt(np.maximum(self.axis.get_view_interval(), 0))
        room = (high - low) / max(self.axis.get_tick_space(), 2)
        ticks: list[float] = []
        for ell in np.outer((1, 5, 2, 7, 3, 4, 1.5), (100, 1000, 10, 10_000)).ravel():
            if low <= ell**0.5 <= high and all(abs(ell**0.5 - t**0.5) > room for t in ticks):
                ticks.append(ell)
        return sorted(ticks)


def multipole_axis(ax: Axes) -> None:
    """Give the x axis a square-root scale, which spreads out the low bands where filters act."""
    root = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
    ax.set_xscale("function", functions=root)
    ax.autoscale(axis="x")
    ax.set_xlabel(r"Multipole $\ell$")
    ax.xaxis.set_major_locator(_RoundMultipoles())


def compressed_axis(ax: Axes, width: float) -> None:
    """A vertical scale that is linear within `width` of zero and logarithmic beyond."""
    ax.set_yscale("asinh", linear_width=width)
    ladder = np.outer(10.0 ** np.arange(-12, 12), (1, 3)).ravel()
    ticks = ladder[ladder >= width]
    ax.yaxis.set_major_locator(FixedLocator([*-ticks[::-1], 0, *ticks]))
    ax.yaxis.set_minor_locator(FixedLocator([]))
    ax.yaxis.set_major_formatter(lambda y, _: f"{y:g}".replace("-", "\N{MINUS SIGN}"))


def staggered(ell: np.ndarray, index: int, count: int) -> np.ndarray:
    """Shift one of `count` curves sideways, so that error bars do not hide each other."""
    root = np.sqrt(ell)
    step = min(0.014, 0.03 / count) * np.ptp(root)
    return (root + step * (index - (count - 1) / 2)) ** 2


def _side_by_side(curves: Curves) -> Iterator[tuple[np.ndarray, pd.DataFrame, dict[str, Any]]]:
    """Yield each curve's x positions, bands and style, with the curves offset within each band."""
    for index, (bands, look) in enumerate(curves):
        shift = min(0.15, 0.7 / len(curves)) * (index - (len(curves) - 1) / 2)
        widths = (bands["ell_max"] - bands["ell_min"]).to_numpy()
        yield centres(bands) + shift * widths, bands, look | {"linestyle": ""}


def draw_bandpowers(ax: Axes, curves: Curves) -> None:
    """Draw one spectrum: each curve's `value` and `error`, and the `input` across each band."""
    for x, bands, look in _side_by_side(curves):
        scale = flatten(centres(bands))
        ax.errorbar(x, scale * bands["value"], scale * bands["error"], elinewidth=0.7, **look)
    every = pd.concat([bands for bands, _ in curves]).drop_duplicates("ell_min")
    level = flatten(centres(every)) * every["input"]
    ax.hlines(level, every["ell_min"], every["ell_max"], color=style.GREY, zorder=1)
    ax.axhline(0, color=style.GREY, linewidth=0.5, linestyle=":", zorder=0)
    ax.set_ylabel(power_label(every["spectrum"].iloc[0]))
    multipole_axis(ax)


def draw_distances(ax: Axes, curves: Curves) -> None:
    """Draw each curve's `distance` column, a deviation in sigma, with 2 sigma shaded."""
    for x, bands, look in _side_by_side(curves):
        ax.plot(x, bands["distance"], **look)
    ax.axhspan(-2, 2, color="#EEEEEE", zorder=0)
    ax.axhline(0, color=style.GREY, linewidth=0.5, zorder=1)
    ax.set_ymargin(0.15)
    multipole_axis(ax)


def case_colour(run: Run, case: str, method: str) -> str:
    """The notch is the same filter whatever the noise, so it takes no case's colour."""
    return style.INK if method == "notch" else run.colour(case)


def against_destriping(run: Run, case: str, method: str, **changes: Any) -> dict[str, Any]:
    """For a panel of one case: destriping in the case's colour, other methods in black."""
    if method == "destripe":
        return style.line(method, color=run.colour(case), zorder=3, **changes)
    return style.line(method, color=style.INK, **changes)


def method_colour(method: str, methods: Sequence[str]) -> str:
    """A method's colour, in panels that hold one family of cases and so need no case colours."""
    return nth_look(list(methods).index(method))["color"]


def nth_look(index: int) -> dict[str, Any]:
    """The colour and marker of curve number `index`, however many there are. The first is blue."""
    return {"color": style.colours(index + 3)[-1], "marker": _MARKERS[index % len(_MARKERS)]}


def data_look(run: Run, method: str, **changes: Any) -> dict[str, Any]:
    """A method's style in a run on observations, where colour tells the methods apart."""
    assert run.data
    return style.line(method, color=method_colour(method, run.data["methods"]), **changes)


def data_keys(run: Run, table: pd.DataFrame, **changes: Any) -> list[Line2D]:
    methods = table["method"].unique()
    return [key(style.method_label(m), **data_look(run, m, **changes)) for m in methods]


def once_per_notch(table: pd.DataFrame) -> pd.DataFrame:
    """Keep one case's copy of the notch, which is the same for all."""
    notch = table["method"] == "notch"
    return table[~notch | table["case"].isin(table.loc[notch, "case"].head(1))]


def key(label: str, **look: Any) -> Line2D:
    """One entry of a legend."""
    look.setdefault("color", style.INK)
    return Line2D([], [], label=label, **look)


def case_keys(run: Run, table: pd.DataFrame) -> list[Line2D]:
    coloured = set(table.loc[table["method"] != "notch", "case"])
    return [
        key(run.label(case), color=run.colour(case), linewidth=3)
        for case in run.cases
        if case in coloured
    ]


def method_keys(methods: Iterable[str], **look: Any) -> list[Line2D]:
    notch_last = sorted(methods, key=lambda method: method == "notch")
    return [key(style.method_label(m), **style.line(m, **look)) for m in notch_last]


def legend_below(figure: Figure, keys: list[Line2D]) -> None:
    """Put the legend below the panels and enlarge the figure, so that it never covers the data."""
    width, height = figure.get_size_inches()
    widest = max(len(str(key.get_label())) for key in keys) * _CHARACTER_INCHES + _HANDLE_INCHES
    rows = math.ceil(len(keys) / max(int(width / widest), 1))
    figure.set_size_inches(width, height + rows * _LEGEND_ROW_INCHES + 0.1)
    figure.legend(
        handles=keys,
        loc="outside lower center",
        ncols=math.ceil(len(keys) / rows),
        columnspacing=1,
        handlelength=2.4,
        handletextpad=0.5,
    )


def left_out(table: pd.DataFrame, drawn: pd.DataFrame) -> str:
    """A caption's sentence on the cases that `Run.representatives` dropped, if any."""
    dropped = table.loc[~table["case"].isin(drawn["case"]), "case"].unique()
    if len(dropped) == 0:
        return ""
    return (
        f" Not shown: {case_names(*dropped)}, whose noise differs from that of a case shown only "
        "in its white-noise level."
    )


def unmeasured(run: Run, name: str, drawn: pd.DataFrame, **values: Any) -> str:
    """A caption's sentence on the bands of the drawn curves that `Run.measured` dropped, if any."""
    table = run.table(name, **values)
    dropped = table.drop(run.measured(name, **values).index)
    dropped = dropped.merge(drawn[["case", "method"]].drop_duplicates())
    return UNMEASURED * (len(dropped) > 0)

"""Figures of a run on observations: maps, debiased spectra, transfer functions and leakage."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stripeless.data.skymap import SkyMap
from stripeless.io.healpix import PartialMap
from stripeless.io.maps import read_map
from stripeless.io.masks import read_mask
from stripeless.report import style
from stripeless.report.figures import parts
from stripeless.report.figures.leakage import where_measured
from stripeless.report.figures.parts import Drawing
from stripeless.report.formatting import SIGMA, in_usual_order
from stripeless.report.preview import draw_hits, draw_stokes
from stripeless.report.run import Run
from stripeless.report.sky import draw_sky

_MAP_INCHES = 3.1, 2.5


def maps(run: Run) -> Drawing:
    assert run.data
    skies = {method: read_map(run.file(f"data/{method}.fits")) for method in run.data["methods"]}
    window, first = read_mask(run.file("data/window.fits")), next(iter(skies.values()))
    rows, columns = len(skies) + 1, len(first.stokes)
    figure, axes = style.canvas(rows, columns, (columns * _MAP_INCHES[0], rows * _MAP_INCHES[1]))
    for row, (method, sky) in enumerate(skies.items()):
        panels = axes[row * columns :][:columns]
        draw_stokes(panels, sky)
        for ax in panels:
            ax.set_title(f"{style.method_label(method).capitalize()}: {ax.get_title()}")
    hits, weights, *unused = axes[-columns:]
    draw_hits(hits, first)
    where = first.nside, first.pixels, _weights(window, first)
    draw_sky(weights, *where, "Weight", window.values.max(), first.coord, signed=False)
    weights.set_title("Window")
    for ax in unused:
        ax.remove()
    area_deg2 = np.count_nonzero(window.values) * 4 * 180**2 / np.pi / (12 * window.nside**2)
    caption = (
        f"Each method's maps of the data at nside {first.nside}. The last row shows the hits, and "
        f"the window that weights the pixels in the spectra, which covers {area_deg2:,.0f} square "
        "degrees. Each panel has its own colour scale, and grey pixels have no solution. A filter "
        "removes part of the sky signal, which the transfer function corrects in the spectra. The "
        "maps themselves are in data/METHOD.fits."
    )
    numbers = [row for method, sky in skies.items() for row in _rms(method, sky, window)]
    return Drawing(figure, pd.DataFrame(numbers), caption)


def _weights(window: PartialMap, sky: SkyMap) -> np.ndarray:
    return pd.Series(window.values, window.pixels).reindex(sky.pixels, fill_value=0).to_numpy()


def _rms(method: str, sky: SkyMap, window: PartialMap) -> Iterator[dict]:
    inside = sky.values[(_weights(window, sky) > 0) & sky.solved]
    for stokes, values in zip(sky.stokes, inside.T, strict=True):
        rms = np.sqrt(np.mean(values**2))
        yield {"method": method, "stokes": stokes, "window_pixels": len(values), "rms_uK": rms}


def spectra(run: Run) -> Drawing:
    table = run.measured("data_bandpowers")
    if table.empty:
        return parts.nothing("No band's transfer function is large enough to measure.")
    table = table.assign(distance=(table["value"] - table["input"]) / table["error"])
    names = in_usual_order(table["spectrum"])
    rows = math.ceil(len(names) / 2)
    size = style.PAGE_INCHES, 2.6 * rows
    figure, axes = style.canvas(2 * rows, 2, size, height_ratios=(3, 1) * rows)
    panels = np.reshape(np.array(axes), (rows, 2, 2)).swapaxes(1, 2).reshape(-1, 2)
    for name, (above, below) in zip(names, panels, strict=False):
        by_method = table[table["spectrum"] == name].groupby("method", sort=False)
        curves = [(bands, parts.data_look(run, str(method))) for method, bands in by_method]
        parts.draw_bandpowers(above, curves)
        parts.draw_distances(below, curves)
        below.set(xlim=above.get_xlim(), ylabel=r"Deviation [$\sigma$]")
        above.set(title=name, xlabel="")
        above.tick_params(labelbottom=False)
    for ax in panels[len(names) :].ravel():
        ax.remove()
    keys = parts.data_keys(run, table, linestyle="")
    parts.legend_below(figure, [*keys, parts.key("fiducial", color=style.GREY)])
    caption = (
        "The data's bandpowers, corrected for noise bias, E-to-B leakage and the transfer "
        f"function. The 1{SIGMA} errors come from {run.config['realisations']} simulations of the "
        "measured sky with the data's noise, and include the uncertainty of those corrections. The "
        f"strip under each spectrum shows the data minus the fiducial, in {SIGMA}, with ±2{SIGMA} "
        "shaded. All methods map the same data, so their points are not independent."
    )
    if len(table) < len(run.table("data_bandpowers")):
        caption += parts.UNMEASURED
    return Drawing(figure, table, caption)


def transfer(run: Run) -> Drawing:
    table, leakage = where_measured(run.table("transfer")), run.measured("leakage")
    if table.empty:
        return parts.nothing("No method in this run alters the sky signal.")
    columns = [name for name in ("tt", "ee", "bb") if name in table and table[name].notna().any()]
    figure, (*axes, last) = style.canvas(1, len(columns) + 1, (2.3 * (len(columns) + 1), 2.3))
    for ax, column in zip(axes, columns, strict=True):
        for method, bands in table.groupby("method", sort=False):
            errors, look = bands.get(f"{column}_error"), parts.data_look(run, str(method))
            ax.errorbar(parts.centres(bands), bands[column], errors, elinewidth=0.7, **look)
        ax.axhline(1, color=style.GREY, linewidth=0.5, zorder=0)
        ax.set(title=column.upper(), ylabel=r"Transfer function $F_\ell$")
        parts.multipole_axis(ax)
    _draw_leakage(last, run, leakage)
    parts.legend_below(figure, parts.data_keys(run, table))
    caption = (
        "Measured on noiseless simulated skies that are mapped exactly as the data are. The "
        "transfer function is the output power divided by the input power, and the spectra are "
        "divided by it. The last panel shows the spurious B power from E-to-B leakage, as a "
        f"percentage of the fiducial B power that the method passes, with its 1{SIGMA} scatter "
        "between skies. The mean leakage is subtracted from the spectra. A method that is not "
        "shown does not alter the sky signal."
    )
    return Drawing(figure, parts.stacked(table, leakage), caption)


def _draw_leakage(ax: Axes, run: Run, table: pd.DataFrame) -> None:
    if table.empty:
        style.note(ax, "No BB band can be measured")
        return
    for method, bands in table.groupby("method", sort=False):
        mean, scatter = (100 * bands[c] / bands["suppressed"] for c in ("spurious", "spurious_std"))
        look = parts.data_look(run, str(method), elinewidth=0.7)
        ax.errorbar(parts.centres(bands), mean, scatter, **look)
    ax.axhline(0, color=style.GREY, linewidth=0.5, zorder=0)
    ax.set(title="E-to-B leakage", ylabel="Spurious / passed B power [%]")
    parts.multipole_axis(ax)

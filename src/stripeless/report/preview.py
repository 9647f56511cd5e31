"""A preview image of a map: one panel for each Stokes parameter, and one for the hits."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stripeless.data.skymap import SkyMap, mean_polarisation_is_noise
from stripeless.io.outputs import PREVIEW
from stripeless.report import style
from stripeless.report.sky import draw_sky

_PANEL_INCHES = 3.7, 3.0


def write_preview(path: Path, sky: SkyMap) -> None:
    with style.styled():
        style.save(draw_preview(sky), path, PREVIEW.mark)


def draw_preview(sky: SkyMap) -> Figure:
    panels = len(sky.stokes) + 1
    rows, columns = (2, 2) if panels == 4 else (1, panels)
    size = columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1]
    figure, axes = style.canvas(rows, columns, size)
    draw_stokes(axes, sky)
    draw_hits(axes[-1], sky)
    figure.suptitle(style.plain(f"{sky.info.get('method', 'map')}, nside {sky.nside}"))
    return figure


def draw_stokes(axes: list[Axes], sky: SkyMap) -> None:
    """Draw each Stokes map, minus any mean Q and U that may be noise and would hide the sky."""
    means = sky.info["mean_polarisation"] if mean_polarisation_is_noise(sky) else {}
    for ax, name, values in zip(axes, sky.stokes, sky.values.T, strict=False):
        mean = means.get(f"{name}_uK")
        shown = values - (mean or 0)
        draw_sky(ax, sky.nside, sky.pixels, shown, limit=_limit(shown, sky.hits), coord=sky.coord)
        ax.set_title(name if mean is None else f"{name}, minus its mean of {mean:.3g} µK")


def draw_hits(ax: Axes, sky: SkyMap) -> None:
    hits = sky.hits.astype(float)
    draw_sky(ax, sky.nside, sky.pixels, hits, "Detector samples", coord=sky.coord, signed=False)
    ax.set_title("Hits")


def _limit(values: np.ndarray, hits: np.ndarray) -> float | None:
    """The limit of the colour scale, from the better-observed half of the pixels.

    The noisy edge of the map or a bright source would hide the sky, so both are left to saturate.
    """
    solved = np.isfinite(values)
    if not solved.any():
        return None
    deep = solved & (hits >= np.median(hits[solved]))
    usual, highest = np.percentile(np.abs(values[deep]), [90, 99.5])
    return float(min(highest, 3 * usual) or highest) or None

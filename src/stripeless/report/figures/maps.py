"""Figures 4 and 5: a destriped map with its residual, and what a filter does to the sky."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stripeless.report import style
from stripeless.report.figures import parts
from stripeless.report.figures.parts import Drawing
from stripeless.report.formatting import MICROKELVIN, case_names, method_name, number, series
from stripeless.report.run import Run
from stripeless.report.sky import colour_limit, draw_sky, pixel_centres_deg, rasterise

_MOST_LISTED_PIXELS = 500_000


@dataclass(frozen=True)
class Example:
    """The first realisation's maps for one case and method. Each is (pixel, stokes), in uK.

    The I monopole is not measured, so each map's mean I inside the window is subtracted.
    """

    nside: int
    pixels: np.ndarray
    inside: np.ndarray  # true where the window is not zero
    sky: np.ndarray
    estimate: np.ndarray
    distortion: np.ndarray

    @classmethod
    def read(cls, run: Run, case: str, method: str) -> "Example":
        with np.load(run.file("example_maps.npz")) as maps:
            row = np.flatnonzero((maps["case"] == case) & (maps["method"] == method))[0]
            inside = maps["window"] > 0
            found = maps["sky"], maps["estimate"][row], maps["distortion"][row]
            for values in found:
                values[:, :-2] -= np.nanmean(values[inside, :-2], axis=0)
            return cls(int(maps["nside"]), maps["pixels"], inside, *found)

    @property
    def stokes(self) -> str:
        return "IQU"[-self.sky.shape[1] :]

    def draw(self, axes: list[Axes], values: np.ndarray, title: str, only: str = "") -> None:
        """Draw each Stokes map, on a scale set by the pixels in the window. Q and U share one."""
        for ax, stokes in zip(axes, only or self.stokes, strict=True):
            limit = colour_limit(values[self.inside, 0 if stokes == "I" else slice(-2, None)])
            draw_sky(ax, self.nside, self.pixels, values[:, self.stokes.index(stokes)], limit=limit)
            ax.set_title(f"{stokes} {title}")

    def rms(self, values: np.ndarray) -> str:
        def of(columns: np.ndarray) -> str:
            return f"{number(np.sqrt(np.nanmean(columns[self.inside] ** 2)))} {MICROKELVIN}"

        if "I" not in self.stokes:
            return of(values)
        return f"{of(values[:, 1:])} in Q and U and {of(values[:, 0])} in I"

    def numbers(self, **maps: np.ndarray) -> pd.DataFrame:
        """The figure's CSV table: every pixel or, for a huge map, those that the image shows."""
        kept = np.arange(len(self.pixels))
        if len(kept) > _MOST_LISTED_PIXELS:
            _, image = rasterise(self.nside, self.pixels, kept)
            kept = np.unique(image[np.isfinite(image)]).astype(int)
        ra, dec = pixel_centres_deg(self.nside, self.pixels[kept])
        columns = {
            f"{stokes}_{name}_uK": column.astype(float).round(5)
            for name, values in maps.items()
            for stokes, column in zip(self.stokes.lower(), values[kept].T, strict=True)
        }
        place = {"nested_pixel": self.pixels[kept], "ra_deg": ra.round(4), "dec_deg": dec.round(4)}
        return pd.DataFrame(place | {"in_window": self.inside[kept].astype(int)} | columns)


def destriped(run: Run) -> Drawing:
    family = run.example_family()
    case = family[len(family) // 2]  # a middling depth shows both the sky and the noise
    maps = Example.read(run, case, "destripe")
    residual = maps.estimate - maps.sky
    count = len(maps.stokes)
    figure, axes = style.canvas(2, count, size=(count * style.PAGE_INCHES / 2, 5.8))
    maps.draw(axes[:count], maps.estimate, "destriped")
    maps.draw(axes[count:], residual, "residual")
    caption = (
        f"One realisation of {case_names(case)} ({run.label(case, depth=True)}) at nside "
        f"{maps.nside}. Top: the destriped {series(maps.stokes)} maps. Bottom: the residuals (map "
        f"minus input sky), whose rms inside the window of the spectra is {maps.rms(residual)}. "
        "The edge is noisier because it has fewer hits, and large-scale gradients remain because "
        "the scan can barely separate them from 1/f noise. Grey pixels have no solution."
    )
    if "I" in maps.stokes:
        caption += " The I monopole is not measured, so the mean I in the window is subtracted."
    return Drawing(figure, maps.numbers(destriped=maps.estimate, residual=residual), caption)


def distortion(run: Run) -> Drawing:
    if run.filtered("leakage").empty:
        return parts.nothing()
    case, method = run.featured_pair(run.filtered("leakage"))
    maps = Example.read(run, case, method)
    count = len(maps.stokes)
    figure, axes = style.canvas(1, count, size=(count * style.PAGE_INCHES / 2, 2.9))
    maps.draw(axes, maps.distortion, "distortion")
    caption = (
        f"The distortion of the sky by {method_name(method)}, for {case_names(case)} "
        f"({run.shape(case)}): the map of filtered, noiseless TOD minus the input sky. Inside the "
        f"window of the spectra its rms is {maps.rms(maps.distortion)}, and that of the sky is "
        f"{maps.rms(maps.sky)}. Longer integration with the same scan does not reduce it."
    )
    return Drawing(figure, maps.numbers(distortion=maps.distortion), caption)

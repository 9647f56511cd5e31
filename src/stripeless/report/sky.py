"""Images of a partial-sky map. They use only its own pixels, so memory does not grow with nside."""

from dataclasses import dataclass

import numpy as np
from ducc0.healpix import Healpix_Base
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from stripeless.report.style import GREY, note

_IMAGE_SIDE = 400
_MOST_FRAMING_PIXELS = 100_000
_AXIS_NAMES = {
    "C": ("Right ascension", "Declination"),
    "G": ("Galactic longitude", "Galactic latitude"),
    "E": ("Ecliptic longitude", "Ecliptic latitude"),
}


@dataclass(frozen=True)
class View:
    """An azimuthal equidistant projection in degrees, with north up and east to the left.

    Unlike a tangent plane, it can show a patch of any size up to the whole sky.
    """

    frame: np.ndarray  # rows: the unit vectors west, north and outwards at the centre
    reach_deg: float  # half the picture's side

    @classmethod
    def around(cls, vectors: np.ndarray, margin_deg: float) -> "View":
        mean = vectors.mean(axis=0)
        lon, lat = np.arctan2(mean[1], mean[0]), np.arctan2(mean[2], np.hypot(*mean[:2]))
        centre, west = _unit(lon, lat), _unit(lon - np.pi / 2, 0.0)
        frame = np.array([west, np.cross(west, centre), centre])
        reach = np.abs(cls(frame, 180).project(vectors)).max()
        return cls(frame, float(min(1.04 * reach + margin_deg, 180)))

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """(..., 3) unit vectors to (2, ...) positions in the picture."""
        x, y, z = np.moveaxis(vectors @ self.frame.T, -1, 0)
        distance, bearing = np.degrees(np.arctan2(np.hypot(x, y), z)), np.arctan2(y, x)
        return np.array([distance * np.cos(bearing), distance * np.sin(bearing)])

    def directions(self, x_deg: np.ndarray, y_deg: np.ndarray) -> np.ndarray:
        """The inverse of `project`."""
        distance = np.radians(np.hypot(x_deg, y_deg))
        return _unit(np.arctan2(y_deg, x_deg), np.pi / 2 - distance) @ self.frame


def _unit(lon: np.ndarray | float, lat: np.ndarray | float) -> np.ndarray:
    parts = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _lon_lat_deg(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def pixel_centres_deg(nside: int, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude of NESTED pixels."""
    return _lon_lat_deg(Healpix_Base(nside, "NEST").pix2vec(pixels.astype(np.int64)))


def rasterise(nside: int, pixels: np.ndarray, values: np.ndarray) -> tuple[View, np.ndarray]:
    """The map as an image whose first row is the lowest. NaN marks sky outside the map."""
    sphere = Healpix_Base(nside, "NEST")
    framing = pixels[:: 1 + len(pixels) // _MOST_FRAMING_PIXELS].astype(np.int64)
    view = View.around(sphere.pix2vec(framing), np.degrees(sphere.max_pixrad()))
    axis = view.reach_deg * ((2 * np.arange(_IMAGE_SIDE) + 1) / _IMAGE_SIDE - 1)
    x, y = np.meshgrid(axis, axis)
    seen = sphere.vec2pix(view.directions(x, y))
    index = np.minimum(np.searchsorted(pixels, seen), len(pixels) - 1)
    return view, np.where((pixels[index] == seen) & (np.hypot(x, y) < 180), values[index], np.nan)


def colour_limit(values: np.ndarray) -> float:
    """The limit of a colour scale that ignores the few outlying pixels at the map's edge."""
    sizes = np.abs(values[np.isfinite(values)])
    return (float(np.percentile(sizes, 99.5)) if sizes.size else 0.0) or 1.0


def draw_sky(
    ax: Axes,
    nside: int,
    pixels: np.ndarray,
    values: np.ndarray,
    label: str = "µK",
    limit: float | None = None,
    coord: str = "C",
    signed: bool = True,
) -> None:
    """Draw a map on sorted NESTED `pixels`. If `signed`, the colour scale is centred on zero."""
    if not np.isfinite(values).any():
        note(ax, "No pixel was solved")
        return
    view, image = rasterise(nside, pixels, values)
    limit, reach = limit or colour_limit(values), view.reach_deg
    shown = ax.imshow(
        image,
        origin="lower",
        extent=(-reach, reach, -reach, reach),
        cmap="RdBu_r" if signed else "cividis",
        vmin=-limit if signed else 0,
        vmax=limit,
        interpolation="nearest",
    )
    ax.set(facecolor="#E6E6E6", xlabel=_AXIS_NAMES[coord][0], ylabel=_AXIS_NAMES[coord][1])
    _graticule(ax, view)
    ax.figure.colorbar(shown, cax=ax.inset_axes((1.03, 0, 0.045, 1)), label=label)


def _graticule(ax: Axes, view: View) -> None:
    """Meridians and parallels at round angles, labelled where they meet the frame."""
    reach = view.reach_deg
    side, edge = np.linspace(-reach, reach, 201), np.full(201, -reach)
    lon, lat = _lon_lat_deg(view.directions(*np.meshgrid(side, side)))
    centre = lon[100, 100]
    lon = (lon - centre + 180) % 360 - 180 + centre  # no jump at 0 degrees within the picture
    rounding = MaxNLocator(5, steps=[1, 2, 5, 10])
    meridians = np.asarray(rounding.tick_values(lon.min(), lon.max()))
    parallels = np.array([p for p in rounding.tick_values(lat.min(), lat.max()) if abs(p) < 90])
    along_lon = np.linspace(lon.min(), lon.max(), 361)
    along_lat = np.linspace(max(lat.min() - 1, -90), min(lat.max() + 1, 90), 361)
    for path in [(m, along_lat) for m in meridians] + [(along_lon, p) for p in parallels]:
        x, y = view.project(_unit(np.radians(path[0]), np.radians(path[1])))
        x[np.hypot(x, y) > 170] = np.nan  # lines jump across the picture near the antipode
        ax.plot(x, y, color=GREY, linewidth=0.4, alpha=0.8)
    on_sky = np.hypot(side, edge) < 180
    x_ticks = _crossings(side[on_sky], lon[0, on_sky], meridians)
    y_ticks = _crossings(side[on_sky], lat[on_sky, 0], parallels)
    ax.set_xticks(list(x_ticks), [f"{value % 360:g}°" for value in x_ticks.values()])
    ax.set_yticks(
        list(y_ticks), [f"{v:g}°".replace("-", "\N{MINUS SIGN}") for v in y_ticks.values()]
    )
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
    ax.tick_params(length=0)


def _crossings(places: np.ndarray, angles: np.ndarray, levels: np.ndarray) -> dict[float, float]:
    """Where along an edge of the picture `angles` passes through each level."""
    found = {}
    for level in levels:
        gap = angles - level
        for i in np.flatnonzero(((gap[:-1] > 0) != (gap[1:] > 0)) & (np.abs(np.diff(gap)) < 90)):
            found[places[i] + (places[i + 1] - places[i]) * gap[i] / (gap[i] - gap[i + 1])] = level
    return found

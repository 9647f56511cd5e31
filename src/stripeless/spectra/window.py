"""Windows (apodised masks): the weight of each pixel in a power spectrum."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import ducc0
import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.pixel_grid import pixel_side

SMOOTH_IT = (
    "give it a taper, or a wider one, with --apodise DEGREES (apodise_deg), or turn purification "
    "off with --no-purify (purify=False)"
)
_CHUNK = 1 << 16
_HARD_STEP = 0.5
_SMOOTHED_EDGE = 0.045  # a Gaussian at 2.5 sigma, where NaMaster's "Smooth" apodisation ends


@dataclass(frozen=True)
class Disc:
    lon_deg: float
    lat_deg: float
    radius_deg: float


@dataclass(frozen=True, eq=False)
class Window:
    """Positive weights on sorted NESTED pixels. Every other pixel has weight zero."""

    nside: int
    pixels: np.ndarray
    weights: np.ndarray

    @classmethod
    def from_mask(cls, nside: int, pixels: np.ndarray, values: np.ndarray) -> Window:
        """The window that a mask describes. NaN counts as zero."""
        values = np.where(np.isnan(values), 0.0, np.asarray(values, float))
        if not np.isfinite(values).all():
            raise StripelessError("the mask holds infinite values")
        # Smoothing a mask leaves slightly negative pixels round it.
        negative = np.count_nonzero(values < -1e-2 * values.max(initial=0))
        if negative:
            raise StripelessError(
                f"the mask is negative in {negative} pixels: check that it is a mask, and not a map"
            )
        inside = np.flatnonzero(values > 0)
        if not len(inside):
            raise StripelessError("the mask is empty: no pixel has a weight above zero")
        inside = inside[np.argsort(pixels[inside], kind="stable")]
        return cls(int(nside), pixels[inside].astype(np.int64), values[inside])

    @property
    def ell_resolution(self) -> float:
        """Roughly the narrowest band that the window can resolve: pi / sqrt(effective area)."""
        squares = (self.weights / self.weights.max()) ** 2
        area = squares.sum() ** 2 / np.sum(squares**2) * np.pi / (3 * self.nside**2)
        return float(np.pi / np.sqrt(area))

    def coarser(self, nside: int) -> Window:
        """The window averaged to the lowest resolution that is `nside` or more, if it has one."""
        factor = 1 << max(int(self.nside // nside).bit_length() - 1, 0)
        pixels, parent = np.unique(self.pixels // factor**2, return_inverse=True)
        return Window(self.nside // factor, pixels, np.bincount(parent, self.weights) / factor**2)

    def take(self, pixels: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The window's part of a map `values[..., pixel, stokes]` on the sorted `pixels`."""
        rows, usable = _find(pixels, self.pixels)
        if usable.any():
            values = values[..., rows, :]
            usable &= np.isfinite(values).all(axis=-1).reshape(-1, len(rows)).all(axis=0)
        if not usable.all():
            raise StripelessError(
                f"{np.count_nonzero(~usable)} pixels are UNSEEN or NaN in the map "
                "where the mask is not zero: set the mask to zero there"
            )
        return values


def largest_disc(nside: int, observed: np.ndarray, lon_deg: float | None = None) -> Disc:
    """The largest disc, centred on a pixel, that holds only `observed` pixels.

    With `lon_deg`, the centre is kept on that meridian if it crosses the patch. A free centre may
    slide along a long patch to its thinly observed end, to gain a slightly larger radius.
    """
    observed = np.unique(observed)
    if not 0 < len(observed) < 12 * nside**2:
        raise StripelessError("a disc window needs a patch that is neither empty nor the full sky")
    border = _Border(nside, observed)
    centres = observed if lon_deg is None else _on_meridian(nside, observed, lon_deg)
    # The distance changes no faster than the centre moves, so a coarse look rules out most pixels.
    coarse = max(nside // 8, 1)
    _, first, cell = np.unique(centres // (nside // coarse) ** 2, True, True)
    rough = border.distance(centres[first])
    candidates = centres[rough[cell] >= rough.max() - 2 * _grid(coarse).max_pixrad()]
    distance = border.distance(candidates)
    theta, phi = np.degrees(_grid(nside).pix2ang(candidates[[distance.argmax()]])[0])
    return Disc(float(phi), float(90 - theta), float(np.degrees(distance.max()) * (1 - 1e-9)))


def largest_disc_about(nside: int, observed: np.ndarray, lon_deg: float, lat_deg: float) -> Disc:
    """The largest disc of `observed` pixels about a point: of radius 0 if that is unobserved."""
    observed, direction = np.unique(observed), np.radians([[90 - lat_deg, lon_deg]])
    if not _find(observed, _grid(nside).ang2pix(direction))[1].all():
        return Disc(lon_deg, lat_deg, 0.0)
    (distance,) = _Border(nside, observed).distance_from(ducc0.healpix.ang2vec(direction))
    return Disc(lon_deg, lat_deg, float(np.degrees(distance) * (1 - 1e-9)))


def degrees_from(nside: int, pixels: np.ndarray, lon_deg: float, lat_deg: float) -> np.ndarray:
    """The distance of each NESTED pixel's centre from a point."""
    centre = ducc0.healpix.ang2vec(np.radians([90 - lat_deg, lon_deg]))
    return np.degrees(np.arccos((_grid(nside).pix2vec(pixels) @ centre).clip(-1, 1)))


def _on_meridian(nside: int, pixels: np.ndarray, lon_deg: float) -> np.ndarray:
    """The pixels within about half a pixel of a meridian, or all of them if there are none."""
    theta, phi = _grid(nside).pix2ang(pixels).T
    across = 2 * np.sin(theta) * np.abs(np.sin((phi - np.radians(lon_deg)) / 2))
    near = across < 0.6 * pixel_side(nside)
    return pixels[near] if near.any() else pixels


def cosine_window(nside: int, disc: Disc, flat_fraction: float = 0.5) -> Window:
    """A disc with weight 1 out to `flat_fraction` of its radius, then a raised cosine to 0."""
    if not (0 <= flat_fraction < 1 and 0 < disc.radius_deg <= 180):
        raise StripelessError(
            "a disc window needs a radius above 0 and up to 180 degrees, and a flat fraction of "
            "at least 0 and under 1"
        )
    centre, radius = np.radians([90 - disc.lat_deg, disc.lon_deg]), np.radians(disc.radius_deg)
    ranges = _grid(nside).query_disc(centre, radius).astype(np.int64)
    if not len(ranges):
        raise StripelessError(f"a window of radius {disc.radius_deg:.3g} degrees holds no pixel")
    pixels = np.concatenate([np.arange(*limits) for limits in ranges])
    depth = 1 - degrees_from(nside, pixels, disc.lon_deg, disc.lat_deg) / disc.radius_deg
    return Window.from_mask(nside, pixels, raised_cosine(depth / (1 - flat_fraction)))


def require_taper_width(width_deg: float) -> None:
    if not 0 < width_deg <= 180:
        raise StripelessError(f"the apodisation must be from 0 to 180 degrees, not {width_deg}")


def apodise(window: Window, width_deg: float) -> Window:
    """Take the window to zero at its edges, by a raised cosine `width_deg` wide."""
    require_taper_width(width_deg)
    width = np.radians(width_deg)
    depth = distance_to_edge(window.nside, window.pixels, width) / width
    return Window(window.nside, window.pixels, window.weights * raised_cosine(depth))


def distance_to_edge(nside: int, pixels: np.ndarray, limit: float) -> np.ndarray:
    """The angle from each of the sorted `pixels` to the nearest pixel that is not one of them.

    It is in radians, and is pi wherever it would exceed `limit`.
    """
    return _Border(nside, pixels).distance(pixels, limit)


def _roughness(window: Window) -> tuple[float, float]:
    """The largest step between neighbouring pixels, and the height at which the window is cut off.

    Both are fractions of its peak. It is cut off, rather than tapered to zero, if the step at its
    edge is its largest and is more than smoothing leaves. Otherwise that height is 0.
    """
    inner = edge = 0.0
    for rows, around in _neighbours(window.nside, window.pixels):
        sides = around[:, ::2]
        index, inside = _find(window.pixels, sides)
        own = window.weights[rows, None]
        inner = max(inner, ((own - window.weights[index]) * inside).max())
        edge = max(edge, (own * ~inside).max())
    peak = window.weights.max()
    return max(inner, edge) / peak, edge / peak * (edge > max(inner, _SMOOTHED_EDGE * peak))


def require_smooth(
    window: Window, name: str = "the mask", remedy: str = SMOOTH_IT, allowed_cut: float = 0.0
) -> None:
    """Refuse a window with a hard edge, or that is cut off, since pure B needs its derivatives."""
    step, cut = _roughness(window)
    if step > _HARD_STEP:
        raise StripelessError(f"{name} has a hard edge, and pure B needs a smooth one: {remedy}")
    if cut > allowed_cut:
        raise StripelessError(
            f"{name} is cut off at {cut:.0%} of its peak, so E modes leak into BB: {remedy}"
        )


class _Border:
    """The pixels just outside a set of pixels."""

    def __init__(self, nside: int, pixels: np.ndarray) -> None:
        from scipy.spatial import KDTree

        outside = [
            around[(around >= 0) & ~_find(pixels, around)[1]]
            for _, around in _neighbours(nside, pixels)
        ]
        self._grid = _grid(nside)
        self._tree = KDTree(self._grid.pix2vec(np.unique(np.concatenate(outside))))

    def distance(self, pixels: np.ndarray, limit: float = np.pi) -> np.ndarray:
        """The angle from each pixel to the nearest border pixel, or pi if that exceeds `limit`."""
        return self.distance_from(self._grid.pix2vec(pixels), limit)

    def distance_from(self, vectors: np.ndarray, limit: float = np.pi) -> np.ndarray:
        chord, _ = self._tree.query(vectors, distance_upper_bound=2 * np.sin(limit / 2))
        return 2 * np.arcsin(np.minimum(chord / 2, 1))


def raised_cosine(depth: np.ndarray) -> np.ndarray:
    """A taper that rises from 0 at `depth` 0 to 1 at `depth` 1, with zero slope at both ends."""
    return np.sin(np.pi / 2 * np.clip(depth, 0, 1)) ** 2


def _grid(nside: int) -> ducc0.healpix.Healpix_Base:
    return ducc0.healpix.Healpix_Base(int(nside), "NEST")


def _neighbours(nside: int, pixels: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield chunks of rows, and the eight neighbours of each of their pixels.

    The neighbours in even columns share a side with the pixel. A missing neighbour is -1.
    """
    for start in range(0, len(pixels), _CHUNK):
        rows = slice(start, start + _CHUNK)
        yield rows, _grid(nside).neighbors(pixels[rows].astype(np.int64))


def _find(pixels: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of each of `wanted` in the sorted `pixels`, and whether it is there at all."""
    if not len(pixels):
        return np.zeros(wanted.shape, int), np.zeros(wanted.shape, bool)
    rows = np.minimum(np.searchsorted(pixels, wanted), len(pixels) - 1)
    return rows, pixels[rows] == wanted

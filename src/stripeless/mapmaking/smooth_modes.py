"""Smooth patterns on the sky, interpolated between the nodes of a coarse grid.

The grid has rings at equal steps of latitude, and the nodes on a ring are about one step apart. A
mode is one Stokes parameter at one node. A pattern is taken as constant over a cell, which is a
NESTED pixel much smaller than a step. So nothing need be stored for each pixel of a large map.

Ground templates also call for much finer patterns that depend on latitude alone. These are linear
between further nodes, and are evaluated at each pixel.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import ducc0
import numpy as np
from scipy import sparse

from stripeless._kernels.jit import kernel
from stripeless._kernels.lanes import BATCH, like, load, store
from stripeless.data.pixel_grid import parent_pixels, pixel_side
from stripeless.mapmaking.pixels import PixelSpace
from stripeless.mapmaking.pointing import CompressedPointing, to_sky_frame
from stripeless.mapmaking.sharing import run_starts, union

_SAMPLED_PIXELS = 3000  # enough pixels from which to count the nodes of a grid
_CELLS_ACROSS = 24  # the fewest cells between two nodes, unless a cell is a pixel of the map
_REPEATED = 1e-6  # a combination of modes with less than this share of the largest norm is dropped
# The narrowest band of latitude. The ground cannot mimic finer patterns well, because they vary too
# much within a pixel.
_PIXELS_IN_BAND = 4


class Interpolation(NamedTuple):
    """The nodes and weights that give a pattern's value on some sorted pixels, cell by cell."""

    starts: np.ndarray  # (cell + 1,): where each cell's pixels begin
    nodes: np.ndarray  # (cell, term)
    weights: np.ndarray

    def of_pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """`nodes` and `weights`, with a row for each pixel."""
        counts = np.diff(self.starts)
        return self.nodes.repeat(counts, axis=0), self.weights.repeat(counts, axis=0)

    def matrix(self, nodes: int) -> sparse.csr_array:
        """The interpolation as a sparse (cell, node) matrix."""
        starts = np.arange(0, self.nodes.size + 1, self.nodes.shape[1])
        parts = self.weights.ravel(), self.nodes.ravel(), starts
        return sparse.csr_array(parts, (len(self.nodes), nodes))


class SmoothModes:
    """A matrix `E` of about `most` smooth modes, which does not depend on the number of ranks.

    Up to `of_latitude` further modes depend on latitude alone. Amplitudes of the modes are (node *
    stokes, realisation).
    """

    def __init__(self, space: PixelSpace, most: int, of_latitude: int = 0) -> None:
        self._space = space
        angles, side = _sampled_angles(space)
        self._rings = _finest_grid(angles, side, most // space.stokes, space.nside)
        self.spacing = np.pi / self._rings  # radians
        needed = 2 ** int(np.ceil(np.log2(pixel_side(1) * _CELLS_ACROSS / self.spacing)))
        self._cell_nside, self._band = min(space.nside, needed), 0.0
        if of_latitude:
            widest = (np.ptp(angles[:, 0]) + side) * space.stokes / of_latitude
            self._cell_nside = space.nside
            self._band = max(_PIXELS_IN_BAND * pixel_side(space.nside), widest)
        starts, nodes, weights = self._on_grid(space.pixels)
        self._used = union(space.comm.gather(np.unique(nodes)))
        self._own = Interpolation(starts, np.searchsorted(self._used, nodes), weights)
        self.nodes, self.count = len(self._used), len(self._used) * space.stokes
        self._to_cells = self._own.matrix(self.nodes)
        self._to_nodes = self._to_cells.T

    def _on_grid(self, pixels: np.ndarray) -> Interpolation:
        cells = parent_pixels(pixels, self._space.nside, self._cell_nside)
        starts = run_starts(cells)
        angles = _angles(self._cell_nside, cells[starts])
        nodes, weights = _nearest_nodes(self._rings, angles)
        if self._band:  # these nodes are numbered from -1 down
            south = angles[:, :1] / self._band
            bands = south.astype(int) + np.array([0, 1])
            nodes = np.hstack([nodes, -1 - bands])
            weights = np.hstack([weights, 1 - np.abs(south - bands)])
        return Interpolation(np.append(starts, len(pixels)), nodes, weights)

    def at(self, pixels: np.ndarray) -> Interpolation:
        """The interpolation onto `pixels`, which must be sorted and among those hit."""
        found = self._on_grid(pixels)
        return found._replace(nodes=np.searchsorted(self._used, found.nodes))

    def expand(self, amplitudes: np.ndarray, vector: np.ndarray) -> None:
        """Set the map's part of the solver's `vector` to the pattern `E amplitudes`."""
        space, out = self._space, self._space.map_part(vector)
        at_cells = self._to_cells @ amplitudes.reshape(self.nodes, -1)
        sizes = like(space.weight), like(out)
        _weigh(self._own.starts, space.weight, at_cells.reshape(-1, *out.shape[1:]), out, *sizes)
        space.from_sky(out)

    def project(self, vector: np.ndarray, spare: np.ndarray) -> np.ndarray:
        """This rank's part of the transpose of `expand`. It overwrites the vector `spare`."""
        space = self._space
        sky = space.to_sky(vector, space.map_part(spare))
        at_cells = np.zeros((len(self._own.nodes), *sky.shape[1:]))
        _sum_weighed(self._own.starts, space.weight, at_cells, sky, like(space.weight), like(sky))
        at_nodes = self._to_nodes @ at_cells.reshape(-1, space.stokes * sky.shape[2])
        return at_nodes.reshape(self.count, -1)

    def orthonormal(self) -> np.ndarray:
        """The combinations of modes that are orthonormal under the white-noise weights."""
        space, stokes = self._space, self._space.stokes
        weight, starts = space.weight, self._own.starts[:-1]
        of_cells = np.add.reduceat(weight, starts) if len(starts) < len(weight) else weight
        gram = np.zeros((self.nodes, stokes, self.nodes, stokes))
        for i, j in zip(*np.triu_indices(stokes), strict=True):
            weighed = sparse.diags_array(of_cells[:, i, j]) @ self._to_cells
            gram[:, i, :, j] = gram[:, j, :, i] = (self._to_nodes @ weighed).toarray()
        norms, basis = np.linalg.eigh(space.comm.sum(gram).reshape(self.count, self.count))
        distinct = norms > _REPEATED * norms[-1]
        return basis[:, distinct] / np.sqrt(norms[distinct])


def on_baselines(
    pointing: CompressedPointing, nodes: np.ndarray, weights: np.ndarray, count: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each horn's detectors and their `Fᵀ C_W⁻¹ P E`, (detector, baseline, count).

    `nodes` and `weights` are (pixel, term). `count` is a multiple of `BATCH`, and at least the
    number of modes. Each horn's array overwrites the previous one.
    """
    assert count % BATCH == 0
    dtype, stokes = pointing.weights.dtype, like(pointing.weights)
    names, grid = ("I", "QU", "IQU")[len(stokes) - 1], (nodes.astype("u4"), weights.astype(dtype))
    used = ["IQU".index(name) for name in names]  # Σ1, Σcos and Σsin go with these
    widest = int(np.diff(pointing.bounds).max(initial=0))
    room = np.empty((widest, pointing.baseline_shape[1], count), dtype)
    for h, first in enumerate(pointing.first):
        rows = pointing.horn_rows(h)
        turned = np.ascontiguousarray(to_sky_frame(pointing.response[rows], names)[:, used], dtype)
        seen = room[: len(rows)]
        seen[:] = 0
        _sum_runs(first, pointing.pixel, pointing.weights, *grid, turned, seen, stokes)
        for row, own in zip(rows, seen, strict=True):
            entries = pointing.unshared_of(row)
            if len(entries.pixel):
                _sum_entries(entries.pixel, entries.column, entries.weights, *grid, own, stokes)
        yield rows, seen


def _angles(nside: int, pixels: np.ndarray) -> np.ndarray:
    base = ducc0.healpix.Healpix_Base(nside, "NEST")
    return base.pix2ang(pixels.astype(np.int64)) if len(pixels) else np.zeros((0, 2))


def _nearest_nodes(rings: int, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four nodes around each direction, and their bilinear weights. A pole is a single node."""
    sizes = np.rint(2 * rings * np.sin(np.linspace(0, np.pi, rings + 1))).astype(int).clip(1)
    south = angles[:, :1] * (rings / np.pi)
    ring = np.minimum(south.astype(int), rings - 1) + np.array([0, 0, 1, 1])
    east = angles[:, 1:] * (sizes[ring] / (2 * np.pi))
    place = east.astype(int) + np.array([0, 1, 0, 1])
    weights = (1 - np.abs(south - ring)) * (1 - np.abs(east - place))
    return (np.cumsum(sizes) - sizes)[ring] + place % sizes[ring], weights


def _sampled_angles(space: PixelSpace) -> tuple[np.ndarray, float]:
    """The centres and the side of a few thousand coarse pixels that cover all the hit pixels."""
    levels = int(np.log2(max(space.shared.count / _SAMPLED_PIXELS, 1)) / 2)
    nside = max(space.nside >> levels, 1)
    own = parent_pixels(space.pixels, space.nside, nside)
    return _angles(nside, union(space.comm.gather(own[run_starts(own)]))), pixel_side(nside)


def _finest_grid(angles: np.ndarray, side: float, most: int, nside: int) -> int:
    """The number of rings in the finest grid that has at most `most` nodes around `angles`."""
    rings = max(2, int(np.pi / max(np.sqrt(len(angles) / max(most, 1)) * side, pixel_side(nside))))
    while rings > 2 and (count := len(np.unique(_nearest_nodes(rings, angles)[0]))) > most:
        rings = max(2, min(rings - 1, int(rings * np.sqrt(most / count))))
    return rings


@kernel
def _weigh(
    starts: np.ndarray,
    weight: np.ndarray,
    at_cells: np.ndarray,
    sky: np.ndarray,
    stokes: tuple,
    like: tuple,
) -> None:
    """Set each pixel of `sky` to its `weight` matrix times the value of its cell."""
    for c in range(len(at_cells)):
        for p in range(np.uint64(starts[c]), np.uint64(starts[c + 1])):
            for i in range(len(stokes)):
                total = weight[p, i, 0] * load(at_cells, (c, 0), like)
                for j in range(1, len(stokes)):
                    total += weight[p, i, j] * load(at_cells, (c, j), like)
                store(sky, (p, i), total)


@kernel
def _sum_weighed(
    starts: np.ndarray,
    weight: np.ndarray,
    at_cells: np.ndarray,
    sky: np.ndarray,
    stokes: tuple,
    like: tuple,
) -> None:
    """The transpose of `_weigh`, added to `at_cells`."""
    for c in range(len(at_cells)):
        for p in range(np.uint64(starts[c]), np.uint64(starts[c + 1])):
            for i in range(len(stokes)):
                total = load(at_cells, (c, i), like)
                for j in range(len(stokes)):
                    total += weight[p, i, j] * load(sky, (p, j), like)
                store(at_cells, (c, i), total)


@kernel
def _sum_runs(
    first: np.ndarray,
    pixel: np.ndarray,
    run_weights: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    turned: np.ndarray,
    seen: np.ndarray,
    stokes: tuple,
) -> None:
    """Fill `seen` for one horn. `turned` (detector, stokes, stokes) takes runs' sums to the sky."""
    size = np.uint64(len(stokes))
    sums = np.zeros(seen.shape[2], seen.dtype)
    for b in range(len(first) - 1):
        lowest, highest = np.uint32(len(sums)), np.uint32(0)
        for r in range(first[b], first[b + 1]):
            p, run = pixel[r], load(run_weights, (r,), stokes)
            for k in range(nodes.shape[1]):
                at = (nodes[p, k] * size,)
                store(sums, at, load(sums, at, stokes) + weights[p, k] * run)
                lowest, highest = min(lowest, nodes[p, k]), max(highest, nodes[p, k])
        for first_mode in range(lowest * size, highest * size + np.uint64(1), size):
            for d in range(len(seen)):
                total = sums[first_mode] * load(turned, (d, 0), stokes)
                for s in range(np.uint64(1), size):
                    total += sums[first_mode + s] * load(turned, (d, s), stokes)
                store(seen, (d, b, first_mode), total)
            for s in range(size):
                sums[first_mode + s] = 0


@kernel
def _sum_entries(
    pixel: np.ndarray,
    baseline: np.ndarray,
    entry_weights: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    seen: np.ndarray,
    stokes: tuple,
) -> None:
    """Add one detector's unshared samples to `seen` (baseline, mode)."""
    for e in range(len(pixel)):
        for k in range(nodes.shape[1]):
            at = baseline[e], nodes[pixel[e], k] * np.uint64(len(stokes))
            part = weights[pixel[e], k] * load(entry_weights, (e,), stokes)
            store(seen, at, load(seen, at, stokes) + part)

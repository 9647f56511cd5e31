"""A coarse level for the preconditioner.

The slow modes of the solver are smooth patterns on the sky, which the offsets can nearly mimic.
Solving for a few hundred of them exactly cuts the iterations several times. Finding their matrix
costs one product with the system for each. So a Monte Carlo run builds many at its start, and a
single map builds a few only once its iterations prove slow.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from stripeless._kernels.jit import kernel
from stripeless._kernels.lanes import BATCH, like, load, store, zeros
from stripeless.mapmaking.pixels import PixelSpace, from_sky, to_sky

_SIZES = (64, 400)  # modes
_NULL = 1e-6  # eigenvalues below this are rounding error, or modes that cannot be measured
_SAMPLED_PIXELS = 5000  # are enough to count the nodes of a grid
_REPEATED = 1e-6  # a combination of modes with less than this share of the largest norm


class CoarseLevel:
    """`absorbed` is the part of the modes' white-noise weight that the offsets take from them.

    Vectors have `size` unknowns, and start with the map.
    """

    def __init__(self, modes: SmoothModes, absorbed: np.ndarray, size: int) -> None:
        self.most, self._modes, self._size = modes.most, modes, size
        basis = modes.orthonormal()
        values, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - basis.T @ absorbed @ basis)
        # The fine level already gives each mode a weight of 1.
        extra = np.where(values > _NULL, 1 / np.maximum(values, _NULL) - 1, 0)
        self._inverse = (basis @ vectors * extra) @ (basis @ vectors).T

    def correction(self, residual: np.ndarray) -> np.ndarray:
        return self._modes.expand(self._modes.project(residual) @ self._inverse, self._size)


def modes_worth_building(history: list[float], tolerance: float, built: CoarseLevel | None) -> int:
    """The size of the next coarse level, or 0 while plain iterations look cheaper."""
    larger = [modes for modes in _SIZES if built is None or modes > 2 * built.most]
    # Watch for a good part of what the level would cost, as the rate is erratic.
    if not larger or len(history) <= larger[0] // 6:
        return 0
    recent = len(history) // 2
    rate = np.log(min(history[:-recent]) / min(history)) / recent
    # In a batch a mode costs about half an iteration, and the level at least halves those left.
    return larger[0] if np.log(history[-1] / tolerance) > rate * larger[0] * 0.75 else 0


class SmoothModes:
    """About `most` smooth patterns on the sky, `E`, interpolated from a coarse grid of nodes.

    Their amplitudes are (realisation, node * stokes).
    """

    def __init__(self, space: PixelSpace, most: int) -> None:
        import healpy as hp  # it takes a second, which most jobs can spare

        self.most, self._space = most, space
        theta, phi = hp.pix2ang(space.nside, space.pixels, nest=True)
        nodes, weights = hp.get_interp_weights(_grid_nside(space, most, theta, phi), theta, phi)
        used = np.unique(nodes)
        self._nodes = np.searchsorted(used, nodes.T).astype(np.uint32, order="C")
        self._weights = np.ascontiguousarray(weights.T)
        self.count = len(used) * space.stokes
        self._blocks = space.weight @ space.basis  # its transpose takes uK to the solver's basis

    def expand(self, amplitudes: np.ndarray, size: int) -> np.ndarray:
        """The solver's vectors of these amplitudes, with zeros after the map."""
        vector = np.empty((len(amplitudes), size))
        vector[:, self._space.size :] = 0
        return from_sky(
            self._blocks, self._to_pixels(amplitudes, self._nodes, self._weights), vector
        )

    def project(self, vector: np.ndarray) -> np.ndarray:
        """The transpose of `expand`."""
        return self._to_nodes(to_sky(self._blocks, vector, np.float64), self._nodes, self._weights)

    def matrix_of(
        self, operator: Callable[[np.ndarray], np.ndarray], rows: np.ndarray
    ) -> np.ndarray:
        """`Eᵀ operator E`, for an operator on (pixel, stokes, realisation) in the pixels `rows`."""
        grid = self._nodes[rows], self._weights[rows]
        units = np.eye(self.count + -self.count % BATCH, self.count).reshape(-1, BATCH, self.count)
        found = [self._to_nodes(operator(self._to_pixels(unit, *grid)), *grid) for unit in units]
        return np.vstack(found)[: self.count]

    def _to_pixels(
        self, amplitudes: np.ndarray, nodes: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        shape = self._space.stokes, len(amplitudes)
        at_nodes = np.ascontiguousarray(amplitudes.T).reshape(-1, math.prod(shape))
        sky = np.empty((len(nodes), math.prod(shape)))
        _interpolate(nodes, weights, at_nodes, sky, like(sky))
        return sky.reshape(len(nodes), *shape)

    def _to_nodes(self, sky: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        flat = sky.reshape(len(nodes), self._space.stokes * sky.shape[2]).astype(float, copy=False)
        at_nodes = np.zeros((self.count // self._space.stokes, flat.shape[1]))
        _spread(nodes, weights, at_nodes, flat, like(flat))
        return at_nodes.reshape(self.count, -1).T

    def on_sky(self) -> sparse.csr_array:
        """The patterns in uK, as far as each pixel measures them: (pixel * stokes, mode)."""
        space, starts = self._space, np.arange(0, self._nodes.size + 1, 4)
        smooth = sparse.csr_array((self._weights.ravel(), self._nodes.ravel(), starts))
        pixels = np.arange(len(starts))
        blocks = space.basis @ np.swapaxes(self._blocks, 1, 2), pixels[:-1], pixels
        each_stokes = sparse.kron(smooth, sparse.eye_array(space.stokes))
        return sparse.csr_array(sparse.bsr_array(blocks) @ each_stokes)

    def orthonormal(self) -> np.ndarray:
        """The combinations of modes that are orthonormal under the white-noise weights."""
        stokes = self._space.stokes
        gram = np.zeros((self.count // stokes, self.count // stokes, stokes**2))
        weight = self._space.weight.reshape(len(self._nodes), -1)
        _overlap(self._nodes, self._weights, weight, gram, like(weight))
        blocks = gram.reshape(len(gram), len(gram), stokes, stokes).swapaxes(1, 2)
        norms, basis = np.linalg.eigh(blocks.reshape(self.count, self.count))
        distinct = norms > _REPEATED * norms[-1]
        return basis[:, distinct] / np.sqrt(norms[distinct])


def _grid_nside(space: PixelSpace, most: int, theta: np.ndarray, phi: np.ndarray) -> int:
    """The finest grid with at most `most` modes. The RING scheme allows any nside."""
    import healpy as hp

    few = slice(None, None, max(1, len(theta) // _SAMPLED_PIXELS))
    nside = int(np.clip(space.nside * np.sqrt(most / space.size), 1, space.nside))
    while nside > 1:
        count = space.stokes * len(np.unique(hp.get_interp_weights(nside, theta[few], phi[few])[0]))
        if count <= most:
            break
        nside = max(1, min(nside - 1, int(nside * np.sqrt(most / count))))
    return nside


@kernel
def _interpolate(
    nodes: np.ndarray, weights: np.ndarray, at_nodes: np.ndarray, sky: np.ndarray, row: tuple
) -> None:
    for p in range(len(nodes)):
        value = zeros(row)
        for k in range(4):
            value += weights[p, k] * load(at_nodes, (nodes[p, k],), row)
        store(sky, (p,), value)


@kernel
def _spread(
    nodes: np.ndarray, weights: np.ndarray, at_nodes: np.ndarray, sky: np.ndarray, row: tuple
) -> None:
    """The transpose of `_interpolate`."""
    for p in range(len(nodes)):
        for k in range(4):
            at = (nodes[p, k],)
            store(at_nodes, at, load(at_nodes, at, row) + weights[p, k] * load(sky, (p,), row))


@kernel
def _overlap(
    nodes: np.ndarray, weights: np.ndarray, weight: np.ndarray, gram: np.ndarray, row: tuple
) -> None:
    """Add each pixel's `weight` to `gram` (node, node, :), for each pair of its nodes."""
    for p in range(len(nodes)):
        for j in range(4):
            for k in range(4):
                at, share = (nodes[p, j], nodes[p, k]), weights[p, j] * weights[p, k]
                store(gram, at, load(gram, at, row) + share * load(weight, (p,), row))

"""The hit pixels of all scans, and each pixel's white-noise weight, `M = Pᵀ C_W⁻¹ P`."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stripeless._kernels.jit import kernel
from stripeless._kernels.lanes import like
from stripeless.mapmaking.sharing import SharedPixels, add_rows

# A pixel is solved if trace(M) trace(M⁻¹), a condition number that has no units, is below this.
WORST_CONDITION = 1e4
_NULL = 1e-6  # a direction with less than this share of a pixel's weight is not measured


class Coverage(NamedTuple):
    """Hits and `Pᵀ C_W⁻¹ P` on a list of pixels."""

    hits: np.ndarray
    weight: np.ndarray  # (pixel, stokes, stokes)


class HitPixels(NamedTuple):
    """The hit pixels of all ranks, NESTED and sorted, with their coverage."""

    nside: int
    pixels: np.ndarray
    hits: np.ndarray
    weight: np.ndarray
    solved: np.ndarray


class PixelSpace:
    """The pixels that this rank owns, with a basis `B` in each in which its white noise is 1.

    The solver's vectors are in this basis. They are (pixel * stokes, realisation), and further rows
    may follow for other unknowns. A pixel that cannot be solved keeps the combinations of I, Q and
    U that it does measure, so that its signal cannot leak into the offsets.
    """

    def __init__(self, shared: SharedPixels, coverage: Coverage) -> None:
        self.shared, self.comm, self.nside = shared, shared.comm, shared.nside
        self.pixels, (self.hits, self.weight) = shared.owned, coverage
        self.stokes = self.weight.shape[1]
        self._factor, self._order, self.solved = _whitened(self.weight)
        self.size = len(self.pixels) * self.stokes

    def accept_without_intensity(self) -> None:
        """Count as solved the pixels in which no detector sees I, but Q and U are measured."""
        blind = np.flatnonzero(self.weight[:, 0, 0] == 0)
        self.solved[blind] = _whitened(np.ascontiguousarray(self.weight[blind, 1:, 1:]))[2]

    def gathered(self) -> HitPixels:
        arrays = self.pixels, self.hits, self.weight, self.solved
        return HitPixels(self.nside, *map(self.comm.concatenate, arrays))

    def basis(self) -> np.ndarray:
        """`B` (pixel, stokes, direction), with `Bᵀ M B = 1` and so `M⁻¹ = B Bᵀ`."""
        units = (np.tile(unit[:, None], (len(self.pixels), 1)) for unit in np.eye(self.stokes))
        return np.dstack([self.to_sky(unit) for unit in units])

    def map_part(self, vector: np.ndarray) -> np.ndarray:
        """A view of the map's part of a vector, as (pixel, stokes, realisation)."""
        return vector[: self.size].reshape(len(self.pixels), self.stokes, vector.shape[1])

    def to_sky(self, vector: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """`B vector` in uK, as (pixel, stokes, realisation). `out` may be `map_part(vector)`."""
        part = self.map_part(vector)
        out = np.empty_like(part) if out is None else out
        _to_sky(self._factor, self._order, part, out, like(self.weight), like(part))
        return out

    def from_sky(self, weighted: np.ndarray) -> np.ndarray:
        """`Bᵀ weighted`, the transpose of `to_sky`. It works in place, and returns the vector."""
        _from_sky(self._factor, self._order, weighted, like(self.weight), like(weighted))
        return weighted.reshape(self.size, weighted.shape[2])

    def binned_map(self, weighted: np.ndarray) -> np.ndarray:
        """The naive map (eq. 9), `M⁻¹ weighted`, in place. `weighted` is `Pᵀ C_W⁻¹ d`."""
        return self.to_sky(self.from_sky(weighted), weighted)

    def collect(self, parts: Iterable[tuple[np.ndarray, np.ndarray]], out: np.ndarray) -> None:
        """Set `out` to the sum of all ranks' `parts`, each (rows among the hit pixels, values)."""
        out[:] = 0
        total = out if self.comm.size == 1 else np.zeros((len(self.shared.hit), *out.shape[1:]))
        for rows, part in parts:
            add_rows(part, rows, total)
        self.shared.to_owners(total, out)


def _whitened(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's basis `B`, as `factor` and `order`, and whether the pixel is solved.

    `B` is triangular once its rows are in `order`, so `factor` packs it column by column.
    """
    count, size = weight.shape[:2]
    factor, order = np.zeros((count, size * (size + 1) // 2)), np.empty((count, size), np.uint8)
    return factor, order, _whiten(weight, factor, order, like(weight))


@kernel
def _whiten(weight: np.ndarray, factor: np.ndarray, order: np.ndarray, stokes: tuple) -> np.ndarray:
    """Gram-Schmidt, best-measured direction first. Return which pixels are solved."""
    size, solved = len(stokes), np.zeros(len(weight), np.bool_)
    left, spare = np.empty((size, size)), np.empty((size, size))
    for p in range(len(weight)):
        trace, inverse_trace, rank = 0.0, 0.0, 0
        for i in range(size):
            trace, order[p, i] = trace + weight[p, i, i], i
            for j in range(size):
                left[i, j], spare[i, j] = weight[p, i, j], i == j
        for column in range(size):
            for i in range(column + 1, size):
                k, other = order[p, column], order[p, i]
                if left[other, other] > left[k, k]:
                    order[p, column], order[p, i] = other, k
            k = order[p, column]
            pivot = left[k, k]
            if not pivot > _NULL * trace:
                break
            rank += 1
            for i in range(column + 1):
                value = spare[order[p, i], k] / np.sqrt(pivot)
                factor[p, column * (column + 1) // 2 + i] = value
                inverse_trace += value**2
            for j in range(size):
                share = left[k, j] / pivot if j != k else 0.0
                for i in range(size):
                    spare[i, j] -= share * spare[i, k]
                    left[i, j] -= share * left[i, k]
            for i in range(size):
                left[i, k] = 0
        solved[p] = rank == size and trace * inverse_trace < WORST_CONDITION
    return solved


@kernel
def _to_sky(
    factor: np.ndarray,
    order: np.ndarray,
    vector: np.ndarray,
    sky: np.ndarray,
    stokes: tuple,
    lanes: tuple,
) -> None:
    size, last = len(stokes), len(stokes) - 1
    for p in range(len(factor)):
        for lane in range(len(lanes)):
            x = vector[p, 0, lane], vector[p, min(1, last), lane], vector[p, last, lane]
            for i in range(size):
                total = 0.0
                for j in range(i, size):
                    total += factor[p, j * (j + 1) // 2 + i] * x[j]
                sky[p, order[p, i], lane] = total


@kernel
def _from_sky(
    factor: np.ndarray, order: np.ndarray, sky: np.ndarray, stokes: tuple, lanes: tuple
) -> None:
    size, last = len(stokes), len(stokes) - 1
    for p in range(len(factor)):
        rows = order[p, 0], order[p, min(1, last)], order[p, last]
        for lane in range(len(lanes)):
            x = sky[p, rows[0], lane], sky[p, rows[1], lane], sky[p, rows[2], lane]
            for j in range(size):
                total = 0.0
                for i in range(j + 1):
                    total += factor[p, j * (j + 1) // 2 + i] * x[i]
                sky[p, j, lane] = total

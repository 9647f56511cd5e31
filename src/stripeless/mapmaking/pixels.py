"""The hit pixels of all scans, and `Pᵀ C_W⁻¹ P` in each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from stripeless._kernels.jit import kernel
from stripeless._kernels.lanes import like
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import Comm

# A pixel is solved if trace(M) trace(M⁻¹), a condition number that has no units, is below this.
WORST_CONDITION = 1e4
_NULL = 1e-6  # a direction with less than this share of a pixel's weight is not measured


@dataclass(frozen=True)
class Coverage:
    """Hits and `Pᵀ C_W⁻¹ P` on a sorted list of pixels."""

    nside: int
    pixels: np.ndarray
    hits: np.ndarray
    weight: np.ndarray  # (pixel, stokes, stokes)


class PixelSpace:
    """The pixels that any rank hits, with a basis in each that makes its white noise 1.

    A pixel that cannot be solved keeps the directions that it does measure, so that its signal
    cannot leak into the offsets. Vectors in this basis have shape (realisation, pixel * stokes).
    """

    def __init__(self, parts: Sequence[Coverage], stokes: int, comm: Comm) -> None:
        self.stokes, self.comm = stokes, comm
        nsides = set().union(*comm.gather({part.nside for part in parts}))
        if len(nsides) != 1:
            raise StripelessError("the scans differ in nside" if nsides else "there is no scan")
        self.nside: int = nsides.pop()
        self.pixels = union(comm.gather(union(part.pixels for part in parts)))
        self.rows = [np.searchsorted(self.pixels, part.pixels).astype(np.uint32) for part in parts]
        self.hits = self.collect((part.hits for part in parts), ()).astype(np.int64)
        self.weight = self.collect((part.weight for part in parts), (stokes, stokes))
        self.basis = np.zeros_like(self.weight)  # B, with Bᵀ M B = 1 and so M⁻¹ = B Bᵀ
        self.solved = _whiten(self.weight, self.basis)
        self.size = len(self.pixels) * stokes

    def accept_without_intensity(self) -> None:
        """Count as solved the pixels in which no detector sees I, but Q and U are measured."""
        blind = np.flatnonzero(self.weight[:, 0, 0] == 0)
        polarised = np.ascontiguousarray(self.weight[blind, 1:, 1:])
        self.solved[blind] = _whiten(polarised, np.zeros_like(polarised))

    def collect(self, parts: Iterable[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """Sum arrays on each part's pixels over all parts and ranks: (pixel, *shape)."""
        return self.comm.sum(self.add_up(parts, shape))

    def add_up(self, parts: Iterable[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """This rank's share of `collect`."""
        total = np.zeros((len(self.pixels), int(np.prod(shape))))
        for rows, part in zip(self.rows, parts, strict=True):
            if len(rows):
                _add_rows(part.reshape(len(rows), -1), rows, total, like(total))
        return total.reshape(len(self.pixels), *shape)

    def to_sky(self, vector: np.ndarray, dtype: type[np.floating] = np.float64) -> np.ndarray:
        """`B vector`, in uK: (pixel, stokes, realisation). Unknowns after the map are ignored."""
        return to_sky(self.basis, vector, dtype)

    def from_sky(self, weighted: np.ndarray, vector: np.ndarray | None = None) -> np.ndarray:
        """`Bᵀ weighted`, the transpose of `to_sky`, into the start of `vector` if one is given."""
        vector = np.empty((weighted.shape[-1], self.size)) if vector is None else vector
        return from_sky(self.basis, weighted, vector)

    def binned_map(self, weighted: np.ndarray) -> np.ndarray:
        """The paper's naive map, `(Pᵀ C_W⁻¹ P)⁻¹ Pᵀ C_W⁻¹ d`, from its second factor."""
        return self.to_sky(self.from_sky(weighted))


def to_sky(blocks: np.ndarray, vector: np.ndarray, dtype: type[np.floating]) -> np.ndarray:
    """Each pixel's block times its part of `vector`: (pixel, stokes, realisation)."""
    sky = np.empty((*blocks.shape[:2], len(vector)), dtype)
    _to_sky(blocks, np.ascontiguousarray(vector), sky, like(blocks), like(sky))
    return sky


def from_sky(blocks: np.ndarray, sky: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The transpose of `to_sky`. It fills the start of `vector`, and returns it."""
    _from_sky(blocks, sky, vector, like(blocks), like(sky))
    return vector


def union(lists: Iterable[np.ndarray]) -> np.ndarray:
    """The pixels that are in any of the lists, sorted."""
    merged = np.zeros(0, np.int64)
    for pixels in lists:
        merged = np.sort(np.concatenate([merged, pixels]), kind="stable")  # merges sorted lists
        merged = merged[np.diff(merged, prepend=-1) != 0]
    return merged


@kernel
def _add_rows(part: np.ndarray, rows: np.ndarray, total: np.ndarray, row: tuple) -> None:
    for p in range(len(rows)):
        for k in range(len(row)):  # known when compiling, so the loop unrolls
            total[rows[p], k] += part[p, k]


@kernel
def _whiten(weight: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Fill `basis` by Gram-Schmidt, best-measured direction first. Return which are solved."""
    size, solved = weight.shape[1], np.zeros(len(weight), np.bool_)
    left, spare = np.empty((size, size)), np.empty((size, size))
    for p in range(len(weight)):
        trace, inverse_trace, rank = 0.0, 0.0, 0
        for i in range(size):
            trace += weight[p, i, i]
            for j in range(size):
                left[i, j], spare[i, j] = weight[p, i, j], i == j
        for column in range(size):
            k = 0
            for i in range(size):
                k = i if left[i, i] > left[k, k] else k
            pivot = left[k, k]
            if not pivot > _NULL * trace:
                break
            rank += 1
            for i in range(size):
                basis[p, i, column] = spare[i, k] / np.sqrt(pivot)
                inverse_trace += basis[p, i, column] ** 2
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
    blocks: np.ndarray, vector: np.ndarray, sky: np.ndarray, stokes: tuple, lanes: tuple
) -> None:
    size = len(stokes)
    for p in range(len(blocks)):
        for lane in range(len(lanes)):
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += blocks[p, i, j] * vector[lane, np.uint64(p * size + j)]
                sky[p, i, lane] = total


@kernel
def _from_sky(
    blocks: np.ndarray, sky: np.ndarray, vector: np.ndarray, stokes: tuple, lanes: tuple
) -> None:
    size = len(stokes)
    for p in range(len(blocks)):
        for lane in range(len(lanes)):
            for j in range(size):
                total = 0.0
                for i in range(size):
                    total += blocks[p, i, j] * sky[p, i, lane]
                vector[lane, np.uint64(p * size + j)] = total

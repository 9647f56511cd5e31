"""The coarse level of the preconditioner: an exact solve for smooth patterns on the sky.

PCG converges slowly on smooth patterns, because the offsets can nearly mimic them. Solving for a
few hundred of them exactly cuts the number of iterations several times. Building their matrix costs
one transform of the baselines for each mode. So a Monte Carlo run builds many modes at its start,
and a single map builds a few, and only once its iterations prove slow.

A ground template can also mimic any pattern that depends on declination alone. If there is one, the
modes include such patterns, and each mode is paired with the ground that cancels it. That helps
only maps in the equatorial frame.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from stripeless._kernels.lanes import BATCH
from stripeless._runtime.parallel import each
from stripeless._runtime.progress import track
from stripeless.mapmaking.pixels import PixelSpace
from stripeless.mapmaking.scan_operators import ScanOperators
from stripeless.mapmaking.sharing import union
from stripeless.mapmaking.smooth_modes import SmoothModes, on_baselines

_SIZES = (64, 400)  # modes in the first and the second coarse level of a single map
_MOST_LATITUDE_MODES = 200
# In single and in double precision, a mode that keeps less of its weight than this is null.
_NULL_SINGLE, _NULL_DOUBLE = 3e-6, 1e-9
_ANGLE_ROUNDING = 3e-7  # ten times the rounding error of an angle's cosine
_WORK_BYTES = 1 << 29  # for the modes' values on the baselines of one horn and the common modes


class CoarseLevel:
    """The inverse of the solver's matrix on at most `most` smooth modes.

    There are fewer modes if their values on the baselines would need too much memory.
    """

    def __init__(
        self,
        space: PixelSpace,
        scans: Sequence[ScanOperators],
        most: int,
        threads: int,
        tolerance: float,
    ) -> None:
        self.most, self._comm = most, space.comm
        room = min(space.comm.gather(min(map(_modes_that_fit, scans), default=2**30)))
        ground = any(space.comm.gather(any(scan.ground is not None for scan in scans)))
        of_latitude = min(_MOST_LATITUDE_MODES, room // 2) * ground
        self._modes = modes = SmoothModes(space, min(most, room - of_latitude), of_latitude)
        absorbed, self._grounds = np.zeros((modes.count,) * 2), []
        tracked = track(scans, "preconditioner")
        for own, part, unknowns in each(self._absorbed, tracked, threads, ahead=threads):
            absorbed[np.ix_(own, own)] += part[: len(own), : len(own)]
            self._grounds.append((own, unknowns[:, : len(own)]))
        basis = modes.orthonormal()
        kept = np.eye(basis.shape[1]) - basis.T @ space.comm.sum(absorbed) @ basis
        values, vectors = np.linalg.eigh(kept)
        double = all(space.comm.gather(all(scan.dtype == np.float64 for scan in scans)))
        null = _NULL_DOUBLE if double else _NULL_SINGLE
        least = max(_least_weight(space, scans, tolerance), null) if ground else null
        # The rest of the preconditioner already gives each mode a factor of 1.
        extra = np.where(values > null, 1 / np.maximum(values, least) - 1, 0)
        self._inverse = (basis @ vectors * extra) @ (basis @ vectors).T

    def _absorbed(self, scan: ScanOperators) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The modes that a scan sees, the weight that it absorbs from them, and their ground."""
        grid, stokes = self._modes.at(scan.pointing.pixels), scan.pointing.weights.shape[1]
        used = union(scan.team.gather(np.unique(grid.nodes)))
        nodes, weights = grid._replace(nodes=np.searchsorted(used, grid.nodes)).of_pixels()
        own = (used[:, None] * stokes + np.arange(stokes)).ravel()
        count = max(len(own) + -len(own) % BATCH, BATCH)
        horns = on_baselines(scan.pointing, nodes, weights, count)
        if scan.ground is None:
            return own, scan.absorbed_weight(horns, count), np.zeros((0, count))
        ground = scan.ground.fit(nodes, weights, count)

        def with_ground() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for horn in horns:
                ground.add_to_baselines(*horn)
                yield horn

        return own, ground.taken + scan.absorbed_weight(with_ground(), count), ground.unknowns

    def correct(self, residual: np.ndarray, step: np.ndarray, ends: Sequence[int]) -> None:
        """Set the map's part of `step` to the coarse correction, and add to the templates' parts.

        `ends` says where each scan's unknowns end in the vectors. Its templates come last.
        """
        seen = self._modes.project(residual, step)
        parts = [
            (slice(end - len(g), end), own, g)
            for end, (own, g) in zip(ends, self._grounds, strict=True)
            if len(g)
        ]
        for rows, own, ground in parts:
            seen[own] += ground.T @ residual[rows]
        amplitudes = self._inverse @ self._comm.sum(seen)
        self._modes.expand(amplitudes, step)
        for rows, own, ground in parts:
            step[rows] += ground @ amplitudes[own]


def _least_weight(space: PixelSpace, scans: Sequence[ScanOperators], tolerance: float) -> float:
    """A floor on the weight of a mode and its ground, which limits how much it is amplified.

    The pointing is in single precision, so a pattern that the ground mimics exactly keeps a trace
    of the noise. That is far below the tolerance, but PCG stalls if it is amplified too much.
    """
    offsets = sum(space.comm.gather(sum(scan.offset_count for scan in scans)))
    return min((_ANGLE_ROUNDING / tolerance) ** 2 / offsets, 1)


def _modes_that_fit(scan: ScanOperators) -> int:
    """How many modes have room, in `_WORK_BYTES`, for their values on a scan's baselines."""
    rows = int(np.diff(scan.pointing.bounds).max(initial=1))
    rows += scan.prior.shared_modes if scan.prior else 0
    each_mode = rows * scan.pointing.baseline_shape[1] * np.dtype(scan.dtype).itemsize
    return max(_WORK_BYTES // each_mode, 3 * BATCH)


def modes_worth_building(history: list[float], tolerance: float, built: CoarseLevel | None) -> int:
    """The size of the next coarse level, or 0 while plain iterations look cheaper."""
    larger = [modes for modes in _SIZES if built is None or modes > 2 * built.most]
    if not larger:
        return 0
    cost = larger[0] / 10 + larger[0] ** 2 / 1500  # in iterations: transforms, and their products
    # The rate of convergence is erratic, so first watch it for half of that cost.
    if len(history) <= cost / 2:
        return 0
    recent = len(history) // 2
    rate = np.log(min(history[:-recent]) / min(history)) / recent
    # A coarse level roughly halves the remaining iterations, so they must exceed twice its cost.
    return larger[0] if np.log(history[-1] / tolerance) > rate * 2 * cost else 0

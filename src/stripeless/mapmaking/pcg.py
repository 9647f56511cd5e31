"""Preconditioned conjugate gradients (PCG), on several right-hand sides at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stripeless._kernels.jit import kernel
from stripeless._kernels.lanes import like, load, store, zeros
from stripeless._runtime.errors import ConvergenceError


class System(Protocol):
    """A symmetric, positive semi-definite matrix on vectors of shape (unknown, realisation)."""

    @property
    def flexible(self) -> bool:
        """Whether `precondition` is itself an iteration, and so not quite linear."""
        ...

    def apply(self, x: np.ndarray) -> np.ndarray: ...

    def precondition(self, residual: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Approximate `A⁻¹ residual`. The solve will stop when the residual's norm is `target`."""
        ...

    def improve(self, history: list[float]) -> bool:
        """A chance to change the preconditioner. Return whether it changed, which restarts PCG.

        `history` is the relative residual at each iteration under the present preconditioner.
        """
        ...

    def dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The dot product of each realisation, summed over the MPI ranks."""
        ...


@dataclass(frozen=True)
class Convergence:
    """The record of a solve. Row 0 of `history` and `gained` is from before the first step."""

    iterations: np.ndarray  # (realisation,)
    history: np.ndarray  # (iteration, realisation): the residual's norm over `scale`
    # (iteration, realisation): `rᵀ (x - x₀)` for the first residual `r`. It rises to `rᵀ A⁻¹ r`.
    gained: np.ndarray


def conjugate_gradients(
    system: System,
    x: np.ndarray | None,
    residual: np.ndarray,
    scale: np.ndarray,
    tolerance: float,
    max_iterations: int,
    enough: Callable[[Convergence], bool] = lambda so_far: False,
) -> Convergence:
    """Update `x` and its `residual` in place, until the residual's norm is `tolerance * scale`.

    `x` may be None if only the record is wanted. Each realisation stops changing once it has
    converged, and all stop early if `enough` returns true. Raises `ConvergenceError` after
    `max_iterations`.
    """
    count, ones = residual.shape[1], np.ones(residual.shape[1])
    iterations, history, gained = np.zeros(count, int), [], [np.zeros(count)]
    direction, applied, restart = np.zeros_like(residual), None, 0
    previous = curvature = np.zeros(count)
    for iteration in range(max_iterations + 1):
        history.append(_ratio(np.sqrt(system.dot(residual, residual)), scale))
        active, finite = ~(history[-1] <= tolerance), np.isfinite(history[-1]).all()
        so_far = Convergence(iterations, np.array(history), np.array(gained))
        if not active.any() or (finite and enough(so_far)):
            return so_far
        if iteration == max_iterations or not finite:
            break
        if system.improve(so_far.history[restart:].max(axis=1).tolist()):
            restart, previous = iteration, np.zeros(count)
        step = system.precondition(residual, tolerance * scale)
        current = system.dot(residual, step)
        kept = _ratio(current, previous)
        if applied is not None:  # flexible PCG: conjugate to the last direction explicitly
            kept = -_ratio(system.dot(step, applied), curvature)
        _combine(ones, step, kept, direction)
        del step, applied  # so that memory holds at most four vectors
        applied = system.apply(direction)
        curvature = active * system.dot(direction, applied)
        length = _ratio(current, curvature)
        if x is not None:
            _combine(length, direction, ones, x)
        _combine(-length, applied, ones, residual)
        applied, previous = applied if system.flexible else None, active * current
        iterations += active
        gained.append(gained[-1] + length * current)
    raise ConvergenceError(
        f"the solver did not converge: the residual is {history[-1].max():.2e} after {iteration} "
        f"iterations, and the tolerance is {tolerance:g}. Raise --max-iterations "
        "(max_iterations), or use longer baselines or a looser tolerance"
    )


def local_dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """This rank's part of the dot product of each realisation."""
    if x.shape[1] == 1:
        return np.array([np.dot(x[:, 0], y[:, 0])])
    total = np.empty(x.shape[1])
    _dot(x, y, total, like(x))
    return total


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """`top / bottom`, or 0 where `bottom` is 0, as for a realisation whose data are all zero."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)


def _combine(a: np.ndarray, x: np.ndarray, b: np.ndarray, y: np.ndarray) -> None:
    """`y = a x + b y`, in place, with one `a` and `b` for each realisation."""
    _combine_flat(tuple(a.tolist()), x.reshape(-1), tuple(b.tolist()), y.reshape(-1))


@kernel
def _combine_flat(a: tuple, x: np.ndarray, b: tuple, y: np.ndarray) -> None:
    for k in range(len(x) // len(a)):
        for lane in range(len(a)):
            at = np.uint64(k * len(a) + lane)
            y[at] = a[lane] * x[at] + b[lane] * y[at]


@kernel
def _dot(x: np.ndarray, y: np.ndarray, out: np.ndarray, like: tuple) -> None:
    total = zeros(like)
    for k in range(len(x)):
        total += load(x, (k,), like) * load(y, (k,), like)
    store(out, (0,), total)

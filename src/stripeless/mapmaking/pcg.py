"""Preconditioned conjugate gradients (PCG), on several right-hand sides at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stripeless._kernels.jit import kernel
from stripeless._runtime.errors import ConvergenceError
from stripeless._runtime.progress import Progress


class System(Protocol):
    """A symmetric, positive semi-definite matrix on vectors of shape (realisation, unknown)."""

    def apply(self, x: np.ndarray) -> np.ndarray: ...

    def precondition(self, residual: np.ndarray) -> np.ndarray: ...

    def improve(self, history: list[float]) -> bool:
        """Given the residuals under the present preconditioner, say whether it has changed."""
        ...

    def dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """One number for each realisation, the same on every rank."""
        ...


@dataclass(frozen=True)
class Convergence:
    iterations: np.ndarray  # (realisation,)
    history: (
        np.ndarray
    )  # (iteration, realisation): the relative residual, before the first step too


def conjugate_gradients(
    system: System,
    x: np.ndarray,
    residual: np.ndarray,
    scale: np.ndarray,
    tolerance: float,
    max_iterations: int,
    enough: Callable[[int], bool] | None = None,
) -> Convergence:
    """Update `x` and its `residual` in place, until its norm is below `tolerance * scale`.

    A realisation stops moving once it has converged. All stop if `enough(iteration)`.
    """
    iterations, history = np.zeros(len(x), int), []
    direction, previous = np.zeros_like(x), np.zeros(len(x))
    restart = 0
    with Progress("PCG") as progress:
        for iteration in range(max_iterations + 1):
            history.append(_ratio(np.sqrt(system.dot(residual, residual)), scale))
            active = ~(history[-1] <= tolerance)
            if not active.any() or (
                enough and enough(iteration) and np.isfinite(history[-1]).all()
            ):
                return Convergence(iterations, np.array(history))
            if iteration == max_iterations or not np.isfinite(history[-1]).all():
                break
            first, worst = history[0].max(), history[-1].max()
            state = f"iteration {iteration}: residual {worst:.1e}, aiming for {tolerance:g}"
            progress.update(np.log(first / worst) / np.log(first / tolerance), state)
            if system.improve([residuals.max() for residuals in history[restart:]]):
                restart, previous = iteration, np.zeros(len(x))
            step = system.precondition(residual)
            current = system.dot(residual, step)
            _combine(np.ones(len(x)), step, _ratio(current, previous), direction)
            applied = system.apply(direction)
            length = active * _ratio(current, system.dot(direction, applied))
            _combine(length, direction, np.ones(len(x)), x)
            _combine(-length, applied, np.ones(len(x)), residual)
            previous = active * current
            iterations += active
    raise ConvergenceError(
        f"the solver did not converge: the residual is {history[-1].max():.2e} after {iteration} "
        f"iterations, and the tolerance {tolerance:g}. Allow more iterations, or use longer "
        "baselines or a looser tolerance"
    )


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """`top / bottom`, and 0 for a realisation that holds nothing."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)


@kernel
def _combine(a: np.ndarray, x: np.ndarray, b: np.ndarray, y: np.ndarray) -> None:
    """`y = a x + b y`, in place, with one `a` and `b` for each lane."""
    for lane in range(len(x)):
        own_a, own_b, own_x, own_y = a[lane], b[lane], x[lane], y[lane]
        for k in range(len(own_x)):
            own_y[k] = own_a * own_x[k] + own_b * own_y[k]

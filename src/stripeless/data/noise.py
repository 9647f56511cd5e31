"""The noise model of one scan: white noise, plus 1/f noise that detectors may share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stripeless._runtime.errors import StripelessError

_MOST_FITTED_MODES = 8
_ROUNDING = 1e-6  # a matrix stored in single precision is good to about this


@dataclass(frozen=True)
class Correlation:
    """A correlation matrix held as `diag(own) + modes @ modes.T`.

    Every matrix has this form. Uniform correlation needs one mode, so that the simulator and
    the prior cost in proportion to the detectors.
    """

    modes: np.ndarray  # (detector, mode)

    @property
    def own(self) -> np.ndarray:
        """The fraction of each detector's power that it shares with no other."""
        return np.clip(1 - np.sum(self.modes**2, axis=1), 0, None)

    def matrix(self) -> np.ndarray:
        return np.diag(self.own) + self.modes @ self.modes.T

    def select(self, rows: np.ndarray | slice) -> Correlation:
        return Correlation(self.modes[rows])

    @classmethod
    def uniform(cls, rho: float, detectors: int) -> Correlation:
        """The same coefficient between every pair."""
        if 0 <= rho <= 1:
            return cls(np.full((detectors, int(rho > 0)), np.sqrt(rho)))
        return cls.from_matrix(rho + (1 - rho) * np.eye(detectors), f"the matrix of rho = {rho}")

    @classmethod
    def from_matrix(cls, matrix: np.ndarray, name: str = "the correlation matrix") -> Correlation:
        """Find the fewest modes that reproduce `matrix`. Errors call it `name`."""
        matrix = np.asarray(matrix, dtype=float)
        _check_coefficients(matrix, name)
        values, vectors = np.linalg.eigh(matrix)
        if values[0] < -_ROUNDING * len(matrix):
            raise StripelessError(
                f"{name} is not positive definite: its smallest eigenvalue is {values[0]:.3g}"
            )
        excess = values - max(values[0], 0)
        keep = excess > _ROUNDING * values[-1]
        modes = vectors[:, keep] * np.sqrt(excess[keep])
        if modes.shape[1] > _MOST_FITTED_MODES:
            for count in range(1, _MOST_FITTED_MODES + 1):
                fitted = cls(principal_factors(matrix, modes[:, -count:]))
                if np.abs(fitted.matrix() - matrix).max() < _ROUNDING:
                    return fitted
        return cls(modes)


def principal_factors(matrix: np.ndarray, modes: np.ndarray, steps: int = 40) -> np.ndarray:
    """Refine `modes` until `modes @ modes.T` fits the off-diagonal part of `matrix`."""
    off_diagonal = matrix - np.diag(np.diag(matrix))
    for _ in range(steps):
        shared = np.minimum(np.sum(modes**2, axis=1), 1)[:, None]
        basis = np.linalg.qr(off_diagonal @ modes + shared * modes).Q
        values, vectors = np.linalg.eigh(basis.T @ (off_diagonal @ basis + shared * basis))
        modes = basis @ vectors * np.sqrt(np.clip(values, 0, None))
    return modes


def _check_coefficients(matrix: np.ndarray, name: str) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise StripelessError(f"{name} must be square, but its shape is {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise StripelessError(f"{name} holds NaN or infinity")
    if not np.allclose(matrix, matrix.T, atol=1e-5):
        raise StripelessError(f"{name} is not symmetric")
    if not np.allclose(np.diag(matrix), 1, atol=1e-5):
        raise StripelessError(f"{name} must hold correlation coefficients, with 1 on its diagonal")


@dataclass(frozen=True)
class NoiseModel:
    """Each detector's power is `sigma² (1 + (f_knee / f)^alpha)`."""

    sigma: np.ndarray  # (detector,) white noise per sample, uK
    f_knee_hz: np.ndarray  # (detector,)
    alpha: np.ndarray  # (detector,)
    correlation: Correlation | None = None  # of the 1/f part
    periodic: bool = False  # simulated 1/f noise repeats after the scan, and has zero mean

    def select(self, rows: np.ndarray | slice) -> NoiseModel:
        """The model of some of the detectors. They keep their share of the common modes."""
        correlation = None if self.correlation is None else self.correlation.select(rows)
        spectra = self.sigma[rows], self.f_knee_hz[rows], self.alpha[rows]
        return NoiseModel(*spectra, correlation, self.periodic)


def one_over_f(
    f_hz: np.ndarray, f_knee_hz: np.ndarray | float, alpha: np.ndarray | float
) -> np.ndarray:
    """The correlated power `(f_knee / f)^alpha` in units of the white level, for f > 0."""
    return np.where(np.asarray(f_knee_hz) > 0, (f_knee_hz / f_hz) ** alpha, 0.0)

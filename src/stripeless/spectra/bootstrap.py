"""Bootstrap errors that propagate through arithmetic.

A `Resampled` quantity carries its value in every bootstrap draw. Two quantities from the same
simulations share their draws, so the error of their difference or ratio allows for their
correlation.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

DRAWS = 500
_ONE_SIGMA = 0.158655, 0.841345  # quantiles of a normal distribution
_OUTLYING = 3  # in sigma: draws are clipped here when correlations are computed


def resample(count: int, seed: int, stream: int) -> np.ndarray:
    """Indices [1 + DRAWS, count]: row 0 is the original set, and the others are bootstrap draws.

    `stream` numbers the random stream, so that each set of simulations has its own draws.
    """
    draws = np.random.default_rng([seed, stream]).integers(count, size=(DRAWS, count))
    return np.vstack([np.arange(count), draws])


def resampled_mean(values: np.ndarray, indices: np.ndarray) -> Resampled:
    """The mean over the first axis, for each row of `indices`."""
    counts = np.array([np.bincount(row, minlength=len(values)) for row in indices])
    return Resampled(np.tensordot(counts / len(values), values, axes=1))


@dataclass(frozen=True, eq=False)
class Resampled:
    """A quantity in row 0 of `samples`, and its value in each bootstrap draw in the other rows."""

    samples: np.ndarray

    @property
    def value(self) -> Any:
        return self.samples[0]

    @property
    def error(self) -> Any:
        """Half the width of the central 68% of the finite draws, or NaN if none is finite.

        A standard deviation would be dominated by the few draws whose transfer function is near 0.
        """
        draws = np.where(np.isfinite(self.samples[1:]), self.samples[1:], np.nan)
        some = np.isfinite(draws).any(axis=0)
        low, high = np.nanquantile(np.where(some, draws, 0), _ONE_SIGMA, axis=0)
        return np.where(some, (high - low) / 2, np.nan)[()]

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of all elements, flattened. Its diagonal is the square of `error`.

        The correlations are those of the draws, after outliers are clipped.
        """
        error = np.ravel(self.error)
        offsets = (self.samples[1:] - self.value).reshape(-1, len(error))
        offsets = np.nan_to_num(np.clip(offsets, -_OUTLYING * error, _OUTLYING * error))
        offsets -= offsets.mean(axis=0)
        length = np.linalg.norm(offsets, axis=0)
        scaled = offsets * (error / np.where(length > 0, length, 1))
        return scaled.T @ scaled

    def __getitem__(self, index: Any) -> Resampled:
        return Resampled(np.moveaxis(self._last()[np.index_exp[index] + np.s_[:,]], -1, 0))

    def _last(self) -> np.ndarray:
        """`samples` with the draws on the last axis, clear of indexing and broadcasting."""
        return np.moveaxis(self.samples, 0, -1)

    def _combine(self, operation: Callable[[Any, Any], Any], other: Any) -> Resampled:
        right = other._last() if isinstance(other, Resampled) else np.asarray(other)[..., None]
        with np.errstate(divide="ignore", invalid="ignore"):
            return Resampled(np.moveaxis(operation(self._last(), right), -1, 0))

    def __add__(self, other: Any) -> Resampled:
        return self._combine(operator.add, other)

    def __sub__(self, other: Any) -> Resampled:
        return self._combine(operator.sub, other)

    def __mul__(self, other: Any) -> Resampled:
        return self._combine(operator.mul, other)

    def __truediv__(self, other: Any) -> Resampled:
        return self._combine(operator.truediv, other)

    def __rtruediv__(self, other: Any) -> Resampled:
        return self._combine(lambda own, left: left / own, other)

    __array_ufunc__ = None  # so that an array on the left leaves the arithmetic to this class
    __radd__ = __add__
    __rmul__ = __mul__


def stacked(rows: Sequence[Resampled]) -> Resampled:
    """Stack quantities along a new first axis."""
    return Resampled(np.stack([row.samples for row in rows], axis=1))


def scatter(values: Resampled) -> Resampled:
    """The standard deviation over the first axis. A draw of identical values gives NaN."""
    samples = values.samples
    if samples.shape[1] < 2:
        return Resampled(np.full_like(samples[:, 0], np.nan))
    return Resampled(np.where(np.ptp(samples, axis=1) > 0, samples.std(axis=1, ddof=1), np.nan))

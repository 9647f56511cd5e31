"""The TOD filters `h` of eq. 25. To add one, write a function here and decorate it.

A `spectral` filter returns its gain at each frequency. A `temporal` filter changes a time stream in
place. The config and the command line take their choices from `FILTERS`.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.noise import one_over_f
from stripeless.data.remedies import DEFAULT_SHAPE, FilterShape
from stripeless.data.sweeps import Sweeps

NOTCH_HARMONICS = (1, 2)


@dataclass(frozen=True)
class Tuning:
    """What a spectral filter may depend on."""

    f_knee_hz: float
    alpha: float
    scan_frequency_hz: Callable[[], float]  # called only if needed, as not every scan has one
    shape: FilterShape = DEFAULT_SHAPE
    measured: Callable[[np.ndarray], np.ndarray] | None = None  # a PSD that replaces the power law

    def drift(self, f_hz: np.ndarray) -> np.ndarray:
        """The 1/f part of the PSD, in units of the white-noise level."""
        return (
            self.measured(f_hz) if self.measured else one_over_f(f_hz, self.f_knee_hz, self.alpha)
        )


Spectral = Callable[[np.ndarray, Tuning], np.ndarray]
Temporal = Callable[[np.ndarray, np.ndarray, Sweeps, FilterShape], None]

FILTERS: dict[str, Spectral | Temporal] = {}
SPECTRAL: dict[str, Spectral] = {}
TEMPORAL: dict[str, Temporal] = {}


def spectral(function: Spectral) -> Spectral:
    """Register `function(f_hz, tuning)`, the gain at frequencies above zero."""
    FILTERS[function.__name__] = SPECTRAL[function.__name__] = function
    return function


def temporal(function: Temporal) -> Temporal:
    """Register `function(stream, good, sweeps, shape)`. `good` marks the unflagged samples."""
    FILTERS[function.__name__] = TEMPORAL[function.__name__] = function
    return function


def check_shape(shape: FilterShape, methods: Sequence[str]) -> None:
    """Refuse a filter setting that no method uses. A setting's name begins with its filter's."""
    for key, value in vars(shape).items():
        name = key.partition("_")[0]
        if value != getattr(DEFAULT_SHAPE, key) and not any(name in used for used in methods):
            raise StripelessError(f"{key} is for the {name} filter, which is not in use")


def gain(name: str, f_hz: np.ndarray, tuning: Tuning, keep_mean: bool = False) -> np.ndarray:
    """`h(f)` of the spectral filter `name`. At f = 0 it is 1 with `keep_mean`, and otherwise 0."""
    h = np.full_like(f_hz, keep_mean)
    with np.errstate(over="ignore"):
        h[f_hz > 0] = SPECTRAL[name](f_hz[f_hz > 0], tuning)
    return h


@spectral
def prewhiten(f_hz: np.ndarray, tuning: Tuning) -> np.ndarray:
    """The prewhitening filter `h = sigma C_N^(-1/2)`, which leaves the noise white."""
    return np.sqrt(overwhiten(f_hz, tuning))


@spectral
def overwhiten(f_hz: np.ndarray, tuning: Tuning) -> np.ndarray:
    """The overwhitening filter `h = sigma² C_N^(-1)`."""
    return 1 / (1 + tuning.drift(f_hz))


@spectral
def notch(f_hz: np.ndarray, tuning: Tuning) -> np.ndarray:
    """The scan-frequency filter: it cuts a band at the scan frequency and at twice that."""
    lines = tuning.scan_frequency_hz() * np.array(NOTCH_HARMONICS)
    reach = tuning.shape.notch_width_hz / 2
    return np.all([np.abs(f_hz - line) > reach for line in lines], axis=0) * 1.0


@temporal
def polynomial(stream: np.ndarray, good: np.ndarray, sweeps: Sweeps, shape: FilterShape) -> None:
    """Subtract from each sweep the polynomial that best fits its good samples."""
    for start, stop in zip(sweeps.bounds[:-1], sweeps.bounds[1:], strict=True):
        sweep, used = stream[start:stop], good[start:stop]
        basis, fit = _legendre(stop - start, shape.polynomial_order)
        if not used.all():
            fit = np.linalg.pinv(basis * used[:, None]) * used
        sweep -= basis @ (fit @ sweep)


@temporal
def azimuth(stream: np.ndarray, good: np.ndarray, sweeps: Sweeps, shape: FilterShape) -> None:
    """Subtract the mean of the good samples in each bin of azimuth."""
    bins = sweeps.azimuth_bins(shape.azimuth_bin_deg)
    stream -= (np.bincount(bins, stream * good) / np.maximum(np.bincount(bins, good), 1))[bins]


@temporal
def polynomial_azimuth(
    stream: np.ndarray, good: np.ndarray, sweeps: Sweeps, shape: FilterShape
) -> None:
    """The polynomial filter for drifts, and then the azimuth filter for ground pick-up."""
    polynomial(stream, good, sweeps, shape)
    azimuth(stream, good, sweeps, shape)


@functools.lru_cache(64)
def _legendre(samples: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Legendre polynomials over a sweep, (sample, order + 1), and their pseudo-inverse."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, samples), order)
    return basis, np.linalg.pinv(basis)

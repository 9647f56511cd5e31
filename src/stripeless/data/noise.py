"""The noise model of one scan: white noise, plus 1/f noise that detectors may share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stripeless._runtime.errors import StripelessError

MOST_MODES = 8  # at most this many common modes are fitted
_ROUNDING = 1e-6  # a matrix stored in single precision is good to about this
_LEAST_POWER = 1e-4  # replaces 0 in a logarithm, in units of the white-noise level
_STEEPEST = -3.0  # the steepest slope with which a PSD is continued below its lowest bin


@dataclass(frozen=True)
class Correlation:
    """A correlation matrix between detectors, held as `diag(own) + modes @ modes.T`.

    Any correlation matrix can be written in this form. Uniform correlation needs only one mode, so
    the cost of the simulator and of the noise prior grows linearly with the number of detectors.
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
        """The same coefficient `rho` between any two detectors."""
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
        if modes.shape[1] > MOST_MODES:
            for count in range(1, MOST_MODES + 1):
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
class BinnedSpectra:
    """Measured noise PSDs in frequency bins, as the sum of three parts.

    Each is the power above the white-noise level, in units of that level. The cross-PSD of two
    detectors is `Σ modes modes' mode_power`, plus `sqrt(horn horn')` if they are in the same horn.
    So noise that a detector pair shares, such as atmosphere, is in the pair sum and not in the pair
    difference.
    """

    f_hz: np.ndarray  # (bin,), increasing
    own: np.ndarray  # (detector, bin): shared with no other detector
    horn: np.ndarray  # (detector, bin): shared with the rest of its horn
    modes: np.ndarray  # (detector, mode): each detector's coupling to each common mode
    mode_power: np.ndarray  # (mode, bin)

    @property
    def total(self) -> np.ndarray:
        """Each detector's PSD above the white-noise level: (detector, bin)."""
        return self.own + self.horn + self.modes**2 @ self.mode_power

    def select(self, rows: np.ndarray | slice) -> BinnedSpectra:
        return replace(self, own=self.own[rows], horn=self.horn[rows], modes=self.modes[rows])

    def independent(self) -> BinnedSpectra:
        """The same PSD for each detector, but with no correlation between detectors."""
        no_modes = self.modes[:, :0], self.mode_power[:0]
        return BinnedSpectra(self.f_hz, self.total, 0 * self.horn, *no_modes)

    def rescaled(self, ratio: np.ndarray) -> BinnedSpectra:
        """The same total PSDs, expressed for white-noise sigmas that are `ratio` times as high."""
        factor = ratio[:, None] ** -2.0
        own = np.maximum((1 + self.own) * factor - 1, 0)
        return replace(self, own=own, horn=self.horn * factor, modes=self.modes / ratio[:, None])

    def at(self, power: np.ndarray, f_hz: np.ndarray) -> np.ndarray:
        """Interpolate `power` (..., bin) to `f_hz`, linearly in log power and log frequency.

        Below the lowest bin it follows the slope of the lowest three. Above the highest it is flat.
        """
        x, log_f = np.log(self.f_hz), np.log(f_hz)
        rows = power.reshape(-1, len(x))
        found = np.zeros((len(rows), *np.shape(f_hz)))
        for k in np.flatnonzero(rows.any(axis=1)):
            y = np.log(np.maximum(rows[k], _LEAST_POWER))
            slope = np.clip((y[:3][-1] - y[0]) / (np.ptp(x[:3]) or 1), _STEEPEST, 0)
            found[k] = np.exp(np.interp(log_f, [x[0] - 50, *x], [y[0] - 50 * slope, *y]))
        return found.reshape(*power.shape[:-1], *np.shape(f_hz))

    def knee_hz(self, power: np.ndarray) -> np.ndarray:
        """The knee frequency of `power` (..., bin), or 0 if it has none.

        It is the highest frequency at which the power is one white-noise level above its floor,
        taken as 1.5 times the last bin.
        """
        f_hz = np.geomspace(self.f_hz[0] / 8, self.f_hz[-1], 400)
        return np.max(f_hz * (self.at(power, f_hz) >= 1 + 1.5 * power[..., -1:]), axis=-1)

    def sum_and_differences(self, rows: np.ndarray) -> np.ndarray | None:
        """The orthogonal matrix that turns a horn's detectors into their sum and differences.

        It acts on time streams in units of sigma. The first row is the sum, which holds all the
        noise that the horn shares. The other rows are differences, which hold none of it. The
        result is None if the detectors share no noise.
        """
        direction = np.sqrt(self.horn[rows].sum(axis=1))
        if np.count_nonzero(direction) < 2:
            return None
        mirror = direction / np.linalg.norm(direction) + np.eye(len(rows))[0]
        return 2 * np.outer(mirror, mirror) / (mirror @ mirror) - np.eye(len(rows))

    def mixed(self, rows: np.ndarray, mixing: np.ndarray) -> BinnedSpectra:
        """The PSDs of `mixing @ streams`, for one horn's time streams in units of sigma."""
        own = mixing**2 @ self.own[rows] + (mixing @ np.sqrt(self.horn[rows])) ** 2
        return replace(self, own=own, horn=0 * own, modes=mixing @ self.modes[rows])


@dataclass(frozen=True)
class NoiseModel:
    """The noise of a scan's detectors. Each has the PSD `sigma² (1 + (f_knee / f)^alpha)`.

    If `spectra` is given, it replaces that power law. The knee frequency and slope are then only a
    summary, and `correlation` is not used.
    """

    sigma: np.ndarray  # (detector,) white noise per sample, uK
    f_knee_hz: np.ndarray  # (detector,)
    alpha: np.ndarray  # (detector,)
    correlation: Correlation | None = None  # of the 1/f part
    periodic: bool = False  # simulated 1/f noise repeats after the scan, and has zero mean
    spectra: BinnedSpectra | None = None

    def select(self, rows: np.ndarray | slice) -> NoiseModel:
        """The model of some of the detectors. They keep their share of the common modes."""
        correlation = None if self.correlation is None else self.correlation.select(rows)
        power_law = self.sigma[rows], self.f_knee_hz[rows], self.alpha[rows]
        spectra = None if self.spectra is None else self.spectra.select(rows)
        return NoiseModel(*power_law, correlation, self.periodic, spectra)

    @property
    def correlated(self) -> bool:
        if self.spectra is not None:
            return bool(self.spectra.horn.any() or self.spectra.modes.any())
        return self.correlation is not None and bool(self.correlation.modes.any())

    def independent(self) -> NoiseModel:
        """The same PSD for each detector, but with no correlation between detectors."""
        spectra = None if self.spectra is None else self.spectra.independent()
        return replace(self, correlation=None, spectra=spectra)

    def drift(self, f_hz: np.ndarray) -> np.ndarray:
        """The 1/f part of each PSD, in units of the white-noise level: (detector, frequency)."""
        if self.spectra is not None:
            return self.spectra.at(self.spectra.total, f_hz)
        return one_over_f(f_hz, self.f_knee_hz[:, None], self.alpha[:, None])

    def power(self, f_hz: np.ndarray) -> np.ndarray:
        """Each PSD in uK², normalised so that white noise has sigma²: (detector, frequency)."""
        return self.sigma[:, None] ** 2 * (1 + self.drift(f_hz))


def one_over_f(
    f_hz: np.ndarray, f_knee_hz: np.ndarray | float, alpha: np.ndarray | float
) -> np.ndarray:
    """The 1/f PSD `(f_knee / f)^alpha` in units of the white-noise level, for f > 0."""
    return np.where(np.asarray(f_knee_hz) > 0, (f_knee_hz / f_hz) ** alpha, 0.0)

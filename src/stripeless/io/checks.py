"""Checks on the values that a file or a user gives. Most return the value in a standard form."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import h5py
import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.data.noise import Correlation
from stripeless.io import limits
from stripeless.io.hdf5 import Flac, Stored, plain

Array = np.ndarray | Stored

TO_MICROKELVIN = {"uK_CMB": 1.0, "mK_CMB": 1e3, "K_CMB": 1e6}
_TWO_TURNS = 4 * np.pi + 1e-5


def label_of(value: Any, argument: str) -> str:
    """The name for `value` in messages: its dataset's if it is in a file, or else `argument`."""
    return value.label if isinstance(value, Stored) else argument


@dataclass(frozen=True)
class Checker:
    """Checks whose error messages start with `where`: the name of a file or scan, or ""."""

    where: str

    def fail(self, message: str) -> NoReturn:
        raise StripelessError(f"{self.where}: {message}" if self.where else message)

    def choice(self, value: Any, label: str, choices: Collection[str]) -> str:
        """The one of `choices` that `value` spells, in any letter case and with µ for u."""
        text = str(plain(value)).strip()
        for choice in choices:
            if text.replace("\N{MICRO SIGN}", "u").replace("μ", "u").lower() == choice.lower():
                return choice
        self.fail(f"{label} is {text!r}, but must be one of {', '.join(choices)}")

    def positive(self, value: Any, label: str) -> float:
        try:
            number = float(plain(value))
        except (TypeError, ValueError):
            number = np.nan
        if not 0 < number < np.inf:
            self.fail(f"{label} must be a positive number, not {plain(value)!r}")
        return number

    def unit(self, text: Any, label: str, target: str) -> float:
        """The factor that converts the unit `text`, in astropy's notation, to `target`."""
        from astropy import units  # slow to import, and most scans do not need it

        try:
            return float(units.Unit(str(text).replace("_CMB", "")).to(target))
        except ValueError:
            self.fail(f"the unit of {label} is {text!r}, which cannot be converted to {target}")

    def array(self, value: Any, label: str, *shapes: tuple[int, ...]) -> Array:
        """An array of real numbers, with one of `shapes` if given. Nothing is read or copied."""
        label = label_of(value, label)
        try:
            array = value if isinstance(value, Stored) else np.asanyarray(value)
        except ValueError:
            self.fail(f"the rows of {label} differ in length")
        if array.dtype.kind not in "biuf":
            self.fail(f"{label} must hold real numbers, not {array.dtype}")
        if shapes and array.shape not in shapes:
            self.fail(f"{label} has shape {array.shape}, but should have {shapes[0]}")
        return array

    def streams(self, file: h5py.File, label: str, shape: tuple[int, int]) -> Stored | Flac:
        """Open a (detector, sample) array: a dataset, or a group that flacarray compressed."""
        if not isinstance(file.get(label), h5py.Group):
            self.array(stored := Stored(file, label), label, shape)
            return stored
        if (flac := Flac(file, label)).shape != shape:
            self.fail(f"{label} has shape {flac.shape}, but should have {shape}")
        return flac

    def texts(self, value: Any, label: str, count: int) -> tuple[str, ...]:
        """One string for each of `count` detectors."""
        stated = value if isinstance(value, Stored) else np.atleast_1d(value)
        if stated.shape != (count,):
            label = label_of(value, label)
            self.fail(f"{label} has shape {stated.shape}, but the signal has {count} detectors")
        return tuple(str(plain(text)) for text in np.asarray(stated))

    def names(self, value: Any, count: int) -> tuple[str, ...]:
        """Distinct detector names. Without a `value` they are the row numbers."""
        if value is None:
            return tuple(str(row) for row in range(count))
        names, label = self.texts(value, "names", count), label_of(value, "names")
        name, uses = Counter(names).most_common(1)[0]
        if uses > 1:
            self.fail(f"{label} lists the detector {name!r} {uses} times")
        return names

    def each(
        self, value: Any, label: str, names: Sequence[str], low: float, high: float, rule: str
    ) -> np.ndarray:
        """One finite number for each detector, from `low` to `high`. A scalar applies to all.

        `rule` describes the range for the error message, after the words "must be".
        """
        array = self.array(value, label, (len(names),), ())
        values = np.broadcast_to(np.asarray(array, dtype=float), len(names)).copy()
        bad = np.flatnonzero(~((values >= low) & (values <= high) & np.isfinite(values)))
        if len(bad):
            others = f" (the first of {len(bad)} bad values)" if len(bad) > 1 else ""
            self.fail(
                f"{label_of(value, label)} is {values[bad[0]]:g} for detector "
                f"{names[bad[0]]!r}{others}, but must be {rule}"
            )
        return values

    def quaternions(self, values: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Rows x, y, z, w of (detector, 4) quaternions, normalised. Each length must be near 1."""
        length = np.linalg.norm(values, axis=1)
        self.each(length, "the length of the quaternion", names, 0.99, 1.01, "1")
        return values.T / length

    def noise(
        self, names: Sequence[str], to_uK: float, sigma: Any, f_knee_hz: Any, alpha: Any
    ) -> dict[str, Any]:
        """The fields of a `NoiseModel` that are not None, checked, and with sigma in uK."""
        stated = {}
        if sigma is not None:
            stated["sigma"] = to_uK * self.each(sigma, "sigma", names, 1e-100, 1e100, "positive")
        if f_knee_hz is not None:
            stated["f_knee_hz"] = self.each(f_knee_hz, "f_knee_hz", names, 0, np.inf, "0 or more")
            if alpha is None and not stated["f_knee_hz"].any():
                alpha = 1  # white noise has no slope to estimate
        if alpha is not None:
            rule = "from 0 to 10, since the power goes as (f_knee / f)^alpha"
            stated["alpha"] = self.each(alpha, "alpha", names, 0, 10, rule)
        return stated

    def correlation(self, value: Any, label: str, count: int) -> Correlation:
        """The correlation of the 1/f noise, from a matrix or one coefficient for all detectors."""
        if isinstance(value, Correlation):
            self.array(value.modes[:, :0], label, (count, 0))
            return value
        array, label = self.array(value, label, (count, count), ()), label_of(value, label)
        if array.shape == ():
            return Correlation.uniform(self._coefficient(array, label, count), count)
        limits.check_matrix(f"{self.where}: {label}", count)
        return Correlation.from_matrix(np.asarray(array), f"{self.where}: {label}")

    def _coefficient(self, array: Array, label: str, count: int) -> float:
        rho, lowest = float(np.asarray(array)), -1 / max(count - 1, 1)
        if not lowest <= rho <= 1:
            self.fail(f"{label} is {rho:g}, but must be from {lowest:.3g} to 1")
        if rho < 0:
            limits.check_matrix(f"{self.where}: {label}", count)
        return rho

    def white_correlation(self, value: Any, names: Sequence[str], horn: np.ndarray) -> np.ndarray:
        """The white noise's correlation matrix, from a matrix or one coefficient within horns."""
        count, label = len(names), label_of(value, "white_correlation")
        array = self.array(value, label, (count, count), ())
        limits.check_matrix(f"{self.where}: {label}", count)
        matrix, together = np.array(array, dtype=float), horn[:, None] == horn
        if matrix.shape == ():
            matrix = np.where(np.eye(count, dtype=bool), 1, matrix * together)
        for first, second in np.argwhere(~together & ~(np.abs(matrix) < 1e-6))[:1]:
            self.fail(
                f"{label} is not 0 between detectors {names[first]!r} and {names[second]!r}, which "
                "are in different horns: white noise may be correlated only within a horn"
            )
        for one in np.unique(horn):
            rows = np.flatnonzero(horn == one)
            name = f"{self.where}: {label}, in the horn of detector {names[rows[0]]!r},"
            block = Correlation.from_matrix(matrix[np.ix_(rows, rows)], name).matrix()
            if np.linalg.eigvalsh(block)[0] < 1e-6:
                raise StripelessError(
                    f"{name} is singular, so it cannot be inverted to weight the samples"
                )
        return matrix * together

    def colatitude(self, theta: np.ndarray, label: str, unused: np.ndarray) -> None:
        """Refuse a theta outside [0, pi], except in the samples that are `unused`."""
        outside = np.isfinite(theta) & (np.abs(theta - np.pi / 2) > np.pi / 2 + 1e-3) & ~unused
        if outside.any():
            worst = theta[outside][np.argmax(np.abs(theta[outside]))]
            guess = "degrees" if abs(worst) > np.pi else "a latitude"
            self.fail(
                f"{label} reaches {worst:.4g}, which looks like {guess}: "
                "it must be the colatitude in radians, from 0 to pi"
            )

    def radians(
        self, angle: np.ndarray, label: str, unused: np.ndarray, is_hwp: bool = False
    ) -> bool:
        """Refuse an angle that looks like degrees, ignoring the `unused` samples.

        Returns False if it cannot tell: the angle may be in degrees, or in unwrapped radians that
        keep turning one way.
        """
        if np.abs(angle[:: 1 + len(angle) // 4096], dtype=float).max() <= _TWO_TURNS:
            return True
        angle = np.where(unused | ~np.isfinite(angle), np.nan, angle)
        peak = np.nanmax(np.abs(angle), initial=0)
        steps = np.diff(angle)
        steps = steps[np.isfinite(steps)]
        step = np.median(np.abs(steps)) if len(steps) else 0
        if peak <= _TWO_TURNS:
            return True
        steady = ((steps > 0).all() or (steps < 0).all()) and (np.abs(steps) <= np.pi).all()
        from_zero = abs(angle[np.isfinite(angle)][0]) <= 2 * np.pi  # as an unwrapped angle starts
        if peak > 360.001:
            # Degrees go this far in an unwrapped HWP, or in a sweep that crosses north.
            sweep = peak <= 720 and np.nanmin(np.abs(angle)) < 360 and not (steady or from_zero)
            if not (step > np.pi if is_hwp else sweep):
                return True
        # An HWP may have turned before the scan. Radians have no reason to stop at 90, 180 or 360.
        round_end = abs(peak - 90 * max(round(peak / 90), 1)) <= 1.001 * step
        if not (steady and (is_hwp or (from_zero and not round_end))):
            self.fail(
                f"{label} reaches {peak:.4g}, which looks like degrees: "
                "convert it to radians. If it is already in radians, wrap it into 0 to 2 pi"
            )
        return False

"""The noise models in a TOAST observation: analytic (NET, knee and slope) or tabulated PSDs.

In a tabulated model, each detector's noise is a weighted sum of what TOAST calls noise streams.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NoReturn

import h5py
import numpy as np

from stripeless.io.checks import Checker
from stripeless.io.hdf5 import attribute, plain
from stripeless.io.reader import ScanReader

_PSD = tuple[np.ndarray, np.ndarray]  # frequencies in Hz, and the power at each in K² s

FIELDS = "sigma", "f_knee_hz", "alpha"
# A tabulated PSD's 1/f part is fitted where it is in this range, in units of the white-noise level:
# above the error of that level, and below the plateau at the lowest frequencies.
_FITTED_EXCESS = (0.5, 100)


def models(file: h5py.File) -> list[str]:
    """The names of the file's noise models."""
    return [
        name
        for name, group in file.get("metadata", {}).items()
        if isinstance(group, h5py.Group) and ("analytic" in group or "detector_weights" in group)
    ]


def read(model: h5py.Group, scan: ScanReader) -> dict[str, np.ndarray]:
    """The `FIELDS` that the model gives for each of the scan's detectors, with sigma in K."""
    check, rate_hz = Checker(f"{scan.name}: {model.name[1:]}"), scan.sample_rate_hz
    if "analytic" in model:
        _, _, f_knee_hz, alpha, net = _columns(model["analytic"], scan.names, check)
        return {"sigma": net * np.sqrt(rate_hz), "f_knee_hz": f_knee_hz, "alpha": alpha}

    psds, mixed = _detector_psds(model, scan.names, check)
    # TOAST's stored weights add the inverse variances of a detector's noise streams, which is wrong
    # if it has several. So they are used only for low-passed TOD, whose PSDs end with no
    # white-noise level to read.
    if scan.low_passed:
        (weight,) = _columns(model["detector_weights"], scan.names, check)
        weight *= check.unit(attribute(model["detector_weights"], "unit"), "the weights", "1/K2")
        variance = np.divide(1, weight, out=np.zeros_like(weight), where=weight != 0)
    else:
        variance = np.array([rate_hz * _white_level(*psd) for psd in psds])
    if mixed:  # shared noise streams mean correlated noise, which is better fitted to the data
        return {"sigma": np.sqrt(variance)}
    shapes = [
        _knee_and_slope(f_hz, power * rate_hz / (white or 1) - 1, rate_hz / scan.samples)
        for (f_hz, power), white in zip(psds, variance, strict=True)
    ]
    return dict(zip(FIELDS, (np.sqrt(variance), *np.transpose(shapes)), strict=True))


def _refuse_missing(name: str, check: Checker) -> NoReturn:
    check.fail(
        f"this noise model lacks detector {name!r}: give --noise-model none to fit the noise "
        "instead"
    )


def _columns(table: h5py.Dataset, names: Sequence[str], check: Checker) -> np.ndarray:
    """These detectors' rows of a table whose first column is their names, as (column, detector)."""
    rows = {plain(name): numbers for name, *numbers in table[()].tolist()}
    for name in set(names) - rows.keys():
        _refuse_missing(name, check)
    return np.array([rows[name] for name in names], dtype=float).T


def _detector_psds(
    model: h5py.Group, names: Sequence[str], check: Checker
) -> tuple[list[_PSD], bool]:
    """Each detector's total PSD, and whether any of them includes a shared noise stream."""
    to_kelvin = check.unit(plain(model.attrs.get("psd_units", "K2 s")), "the PSDs", "K2 s")
    streams, shared = {}, set()
    mixing: dict[str, list[tuple[_PSD, float]]] = defaultdict(list)
    for label in (label for label in model if label.endswith("_keys")):
        f_hz, *powers = np.asarray(model[label.removesuffix("_keys")], dtype=float)
        for stream, power in zip(model[label][()], powers, strict=True):
            streams[plain(stream)] = f_hz, power * to_kelvin
    for detector, stream, weight in model["mixing_matrix"][()].tolist():
        mixing[plain(detector)] += [(streams[plain(stream)], weight)] if weight else []
        shared |= {plain(detector)} if weight and stream != detector else set()
    psds = []
    for name in names:
        if not mixing[name]:
            _refuse_missing(name, check)
        f_hz = mixing[name][0][0][0]
        parts = [weight**2 * np.interp(f_hz, *stream) for stream, weight in mixing[name]]
        psds.append((f_hz, np.sum(parts, axis=0)))
    return psds, not shared.isdisjoint(names)


def _white_level(f_hz: np.ndarray, power: np.ndarray) -> float:
    """The white-noise level as TOAST reads it: at Nyquist, or lower if the PSD rolls off there."""

    def between(low: float, high: float) -> float:
        first = np.searchsorted(f_hz, low * f_hz[-1])
        last = np.searchsorted(f_hz, high * f_hz[-1], side="right")
        return float(np.median(power[first:last] if last > first else power[first - 1 : last + 1]))

    at_nyquist = between(0.9, 1)
    return between(0.4, 0.8) if at_nyquist < 0.5 * between(0.45, 0.55) else at_nyquist


def _knee_and_slope(f_hz: np.ndarray, excess: np.ndarray, lowest_hz: float) -> tuple[float, float]:
    """Fit `excess = (f_knee / f)^alpha` from `lowest_hz` up. White noise gives a knee of 0."""
    fitted = (f_hz >= lowest_hz) & (excess > _FITTED_EXCESS[0]) & (excess < _FITTED_EXCESS[1])
    if np.count_nonzero(fitted) < 2:
        return 0.0, 1.0
    slope, intercept = np.polyfit(np.log(f_hz[fitted]), np.log(excess[fitted]), 1)
    return (float(np.exp(-intercept / slope)), float(-slope)) if slope < -0.1 else (0.0, 1.0)

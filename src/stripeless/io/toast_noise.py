"""The noise model in a TOAST observation: three numbers a detector, or tabulated spectra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from stripeless._runtime.progress import log
from stripeless.io.checks import Checker
from stripeless.io.hdf5 import attribute, plain

# Where the 1/f part of a tabulated spectrum is fitted, in units of the white level: clear of that
# level's error, and short of the plateau at the lowest frequencies.
_FITTED_EXCESS = (0.5, 100)


def read(
    file: h5py.File, names: Sequence[str], sample_rate_hz: float, samples: int, check: Checker
) -> dict[str, Any]:
    """Those fields of a `NoiseModel` that the observation states."""
    model = _model(file)
    if model is None:
        return {}
    check = Checker(f"{check.where}: {model.name[1:]}")
    if "analytic" in model:
        _, _, f_knee_hz, alpha, net = _columns(model["analytic"], names, check)
        return check.noise(names, 1e6, net * np.sqrt(sample_rate_hz), f_knee_hz, alpha)

    (weight,) = _columns(model["detector_weights"], names, check)
    weight *= check.unit(attribute(model["detector_weights"], "unit"), "detector_weights", "1/K2")
    variance = 1 / check.each(weight, "the weight", names, 1e-100, np.inf, "positive")
    spectra = _own_spectra(model, names)
    if spectra is None:
        return check.noise(names, 1e6, np.sqrt(variance), None, None)
    shapes = [
        _knee_and_slope(f_hz, power * sample_rate_hz / white - 1, sample_rate_hz / samples)
        for (f_hz, power), white in zip(spectra, variance, strict=True)
    ]
    return check.noise(names, 1e6, np.sqrt(variance), *np.transpose(shapes))


def _model(file: h5py.File) -> h5py.Group | None:
    """The model under TOAST's default name, or else the only one."""
    models = {
        name: group
        for name, group in file.get("metadata", {}).items()
        if isinstance(group, h5py.Group) and ("analytic" in group or "detector_weights" in group)
    }
    if "noise_model" in models or len(models) == 1:
        return models.get("noise_model", next(iter(models.values())))
    if models:
        log.warning(
            f"{file.filename}: none of the noise models ({', '.join(models)}) is called "
            "noise_model, so none is used"
        )
    return None


def _columns(table: h5py.Dataset, names: Sequence[str], check: Checker) -> np.ndarray:
    """The numbers of these detectors, from a table whose first column names them."""
    rows = {plain(name): numbers for name, *numbers in table[()].tolist()}
    for name in set(names) - rows.keys():
        check.fail(f"detector {name!r} is missing")
    return np.array([rows[name] for name in names], dtype=float).T


def _own_spectra(model: h5py.Group, names: Sequence[str]) -> list[np.ndarray] | None:
    """Each detector's frequencies and power in K² s, or None if detectors mix several streams."""
    mixing = model["mixing_matrix"][()].tolist()
    if any(weight != (detector == stream) for detector, stream, weight in mixing):
        return None
    spectra = {}
    for label in (label for label in model if label.endswith("_keys")):
        f_hz, *powers = np.asarray(model[label.removesuffix("_keys")], dtype=float)
        for stream, power in zip(model[label][()], powers, strict=True):
            spectra[plain(stream)] = np.array([f_hz, power])
    return [spectra[name] for name in names]


def _knee_and_slope(f_hz: np.ndarray, excess: np.ndarray, lowest_hz: float) -> tuple[float, float]:
    """Fit `excess = (f_knee / f)^alpha` over the frequencies that the observation can hold."""
    fitted = (f_hz >= lowest_hz) & (excess > _FITTED_EXCESS[0]) & (excess < _FITTED_EXCESS[1])
    if np.count_nonzero(fitted) < 2:
        return 0.0, 1.0
    slope, intercept = np.polyfit(np.log(f_hz[fitted]), np.log(excess[fitted]), 1)
    return (float(np.exp(-intercept / slope)), float(-slope)) if slope < -0.1 else (0.0, 1.0)

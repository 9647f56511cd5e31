"""The noise models in a TOAST observation: three numbers a detector, or tabulated spectra."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import h5py
import numpy as np

from stripeless.io.checks import Checker
from stripeless.io.hdf5 import attribute, plain
from stripeless.io.reader import ScanReader

_Spectrum = tuple[np.ndarray, np.ndarray]  # frequencies, and the power at each

FIELDS = "sigma", "f_knee_hz", "alpha"
# Where the 1/f part of a tabulated spectrum is fitted, in units of the white level: clear of that
# level's error, and short of the plateau at the lowest frequencies.
_FITTED_EXCESS = (0.5, 100)


def models(file: h5py.File) -> list[str]:
    return [
        name
        for name, group in file.get("metadata", {}).items()
        if isinstance(group, h5py.Group) and ("analytic" in group or "detector_weights" in group)
    ]


def read(model: h5py.Group, scan: ScanReader) -> dict[str, np.ndarray]:
    """Those of `FIELDS` that the model states for the scan's detectors, with sigma in K."""
    check, rate_hz = Checker(f"{scan.name}: {model.name[1:]}"), scan.sample_rate_hz
    if "analytic" in model:
        _, _, f_knee_hz, alpha, net = _columns(model["analytic"], scan.names, check)
        return {"sigma": net * np.sqrt(rate_hz), "f_knee_hz": f_knee_hz, "alpha": alpha}

    spectra, mixed = _spectra(model, scan.names, check)
    # The stored weights add up the inverse variances of a detector's streams, which is wrong for
    # more than one. They serve only where the spectra have no white level left to read.
    if scan.low_passed:
        (weight,) = _columns(model["detector_weights"], scan.names, check)
        weight *= check.unit(attribute(model["detector_weights"], "unit"), "the weights", "1/K2")
        variance = np.divide(1, weight, out=np.zeros_like(weight), where=weight != 0)
    else:
        variance = np.array([rate_hz * _white_level(*spectrum) for spectrum in spectra])
    if mixed:  # a shared stream is a correlation, which the data tell better than a power law
        return {"sigma": np.sqrt(variance)}
    shapes = [
        _knee_and_slope(f_hz, power * rate_hz / (white or 1) - 1, rate_hz / scan.samples)
        for (f_hz, power), white in zip(spectra, variance, strict=True)
    ]
    return dict(zip(FIELDS, (np.sqrt(variance), *np.transpose(shapes)), strict=True))


def _columns(table: h5py.Dataset, names: Sequence[str], check: Checker) -> np.ndarray:
    """The numbers of these detectors, from a table whose first column names them."""
    rows = {plain(name): numbers for name, *numbers in table[()].tolist()}
    for name in set(names) - rows.keys():
        check.fail(f"detector {name!r} is missing: fit the noise with --noise-model none")
    return np.array([rows[name] for name in names], dtype=float).T


def _spectra(
    model: h5py.Group, names: Sequence[str], check: Checker
) -> tuple[list[_Spectrum], bool]:
    """Each detector's frequencies and total power in K² s, and whether any shares a stream."""
    to_kelvin = check.unit(plain(model.attrs.get("psd_units", "K2 s")), "the spectra", "K2 s")
    streams, shared = {}, set()
    mixing: dict[str, list[tuple[_Spectrum, float]]] = defaultdict(list)
    for label in (label for label in model if label.endswith("_keys")):
        f_hz, *powers = np.asarray(model[label.removesuffix("_keys")], dtype=float)
        for stream, power in zip(model[label][()], powers, strict=True):
            streams[plain(stream)] = f_hz, power * to_kelvin
    for detector, stream, weight in model["mixing_matrix"][()].tolist():
        mixing[plain(detector)] += [(streams[plain(stream)], weight)] if weight else []
        shared |= {plain(detector)} if weight and stream != detector else set()
    spectra = []
    for name in names:
        if not mixing[name]:
            check.fail(f"detector {name!r} is missing: fit the noise with --noise-model none")
        f_hz = mixing[name][0][0][0]
        parts = [weight**2 * np.interp(f_hz, *stream) for stream, weight in mixing[name]]
        spectra.append((f_hz, np.sum(parts, axis=0)))
    return spectra, not shared.isdisjoint(names)


def _white_level(f_hz: np.ndarray, power: np.ndarray) -> float:
    """Where TOAST reads it: at the Nyquist frequency, or lower if the spectrum rolls off."""

    def between(low: float, high: float) -> float:
        first = np.searchsorted(f_hz, low * f_hz[-1])
        last = np.searchsorted(f_hz, high * f_hz[-1], side="right")
        return float(np.median(power[first:last] if last > first else power[first - 1 : last + 1]))

    at_nyquist = between(0.9, 1)
    return between(0.4, 0.8) if at_nyquist < 0.5 * between(0.45, 0.55) else at_nyquist


def _knee_and_slope(f_hz: np.ndarray, excess: np.ndarray, lowest_hz: float) -> tuple[float, float]:
    """Fit `excess = (f_knee / f)^alpha` over the frequencies that the observation can hold."""
    fitted = (f_hz >= lowest_hz) & (excess > _FITTED_EXCESS[0]) & (excess < _FITTED_EXCESS[1])
    if np.count_nonzero(fitted) < 2:
        return 0.0, 1.0
    slope, intercept = np.polyfit(np.log(f_hz[fitted]), np.log(excess[fitted]), 1)
    return (float(np.exp(-intercept / slope)), float(-slope)) if slope < -0.1 else (0.0, 1.0)

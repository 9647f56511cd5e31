"""The project's own HDF5 scan file, as laid out in docs/formats.md."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import report
from stripeless.data.noise import NoiseModel
from stripeless.io import limits, offers
from stripeless.io.checks import Checker
from stripeless.io.choices import Choices
from stripeless.io.hdf5 import Stored, attribute, optional, plain, writing
from stripeless.io.outputs import SAVED_SCAN, Kind, check_outputs
from stripeless.io.reader import ScanReader
from stripeless.io.scan import Scan

FORMAT, VERSION = "stripeless-scan", 1

# The arguments of `Scan`, and where the file keeps them.
_ATTRIBUTES = ("sample_rate_hz", "units", "coord", "pol_convention")
_REQUIRED = {
    "signal": "signal",
    "theta": "pointing/theta",
    "phi": "pointing/phi",
    "psi": "pointing/psi",
    "names": "detectors/name",
    "horn": "detectors/horn",
    "angle": "detectors/angle",
    "intensity": "detectors/intensity",
}
_OPTIONAL = {
    "flags": "flags",
    "hwp": "pointing/hwp",
    "azimuth": "pointing/azimuth",
    "times": "pointing/times",
    "efficiency": "detectors/efficiency",
    "bands": "detectors/band",
    "sigma": "noise/sigma",
    "f_knee_hz": "noise/f_knee_hz",
    "alpha": "noise/alpha",
    "correlation": "noise/correlation",
    "white_correlation": "noise/white_correlation",
}
_DATASETS = _REQUIRED | _OPTIONAL
_NOISE = [key for key, label in _OPTIONAL.items() if label.startswith("noise/")]
# Names that may be meant for an optional dataset, without which the map would be wrong.
_LOOKALIKES = {
    "flags": "flag",
    "hwp": "hwp|plate",
    "efficiency": "(^|_)eff",
    "times": "time(s|stamps?)?$",
    "bands": "bands?$",
}


def recognises(file: h5py.File) -> bool:
    return str(plain(file.attrs.get("format"))).strip() == FORMAT


def read(file: h5py.File, choices: Choices) -> list[ScanReader]:
    version = attribute(file, "version")
    if str(version).strip() not in (f"{VERSION}", f"{VERSION}.0"):
        raise StripelessError(
            f"{file.filename}: the scan file's version is {version}, but this release reads "
            f"version {VERSION}: if the file is newer, upgrade stripeless"
        )
    arguments: dict[str, Any] = {key: attribute(file, key) for key in _ATTRIBUTES}
    arguments |= {key: Stored(file, label) for key, label in _REQUIRED.items()}
    arguments |= {
        key: found for key, label in _OPTIONAL.items() if (found := optional(file, label))
    }
    _refuse_lookalikes(file)
    if (choices.noise_model or "").lower() == "none":
        arguments = {key: value for key, value in arguments.items() if key not in _NOISE}
    low_passed = plain(file.attrs.get("low_passed", 0)) == 1
    scan = Scan(**arguments, name=file.filename, low_passed=low_passed)
    scan.record["format"] = "scan file"
    if (passband := file.attrs.get("passband_hz")) is not None:
        scan.passband_hz = Checker(scan.name).positive(passband, "passband_hz")
    if signs := plain(file.attrs.get("signs_of_filters")):
        scan.record["signs_of_filters"] = signs.split(",")
    offers.components(scan, ["signal"], "signal", choices)
    offers.noise_model(scan, ["noise"] * ("noise" in file), "noise", choices)
    offers.to_microkelvin(scan, "signal", scan.record["units"]["signal"], choices)
    offers.frame(scan, scan.coord, choices)
    return [scan]


def _refuse_lookalikes(file: h5py.File) -> None:
    groups = (group for group in ("", "pointing/", "detectors/") if not group or group in file)
    unknown = {group + name for group in groups for name in file[group or "/"]}
    for label in sorted(unknown - {*_DATASETS.values()}):
        for key, pattern in _LOOKALIKES.items():
            if _OPTIONAL[key] not in file and re.search(pattern, label.split("/")[-1].lower()):
                Checker(file.filename).fail(
                    f"{label} is not part of the format: rename it {_OPTIONAL[key]} if it is meant "
                    "as that, or else move it to a group of your own"
                )


def write_scan(
    path: str | Path,
    scan: ScanReader,
    *,
    subtract: Callable[[np.ndarray], np.ndarray] | None = None,
    noise: NoiseModel | None = None,
    force: bool = False,
) -> None:
    """Write a scan of any format as a stripeless HDF5 scan file, in uK and the COSMO convention.

    Only one horn's samples are held in memory at a time.

    Parameters
    ----------
    path : str or path
        The file. One that ``write_scan`` wrote is replaced, and a failure leaves no partial file.
    scan : Scan
        A ``Scan``, or a result of ``open_scan``.
    subtract : callable, optional
        ``subtract(rows)`` takes an array of detector indices, and returns what to subtract from
        those detectors' TOD: an array of shape (len(rows), sample) in uK.
    noise : NoiseModel, optional
        A noise model to store instead of the scan's own, in the package's internal form. To state
        your own values, pass ``scan.replace(sigma=..., f_knee_hz=..., alpha=...)`` as ``scan``.
    force : bool, default False
        Replace any other file too, such as a simulated or cleaned scan, or another program's.

    Raises
    ------
    StripelessError
        If the file cannot be written, needs ``force``, or is the one that ``scan`` reads from.

    Examples
    --------
    >>> import numpy as np
    >>> import stripeless
    >>> here = np.ones(3)
    >>> scan = stripeless.Scan([0.001, 0.002, 0.004], here, here, here, 1, units="mK_CMB")
    >>> stripeless.write_scan("scan.h5", scan)
    >>> stripeless.open_scan("scan.h5").signal.round(3)  # uK
    array([[1., 2., 4.]])
    """
    check_outputs([(path, SAVED_SCAN)], [scan.path], force=force)
    store_scan(path, scan, SAVED_SCAN, subtract, noise)


def store_scan(
    path: str | Path,
    scan: ScanReader,
    kind: Kind,
    subtract: Callable[[np.ndarray], np.ndarray] | None = None,
    noise: NoiseModel | None = None,
    extra: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Write a scan file of this `kind`, with any `extra` datasets. The caller checked the path."""
    limits.check_memory(scan.name, 32 * scan.samples)
    with writing(path) as file:
        file.attrs.update(format=FORMAT, version=VERSION, sample_rate_hz=scan.sample_rate_hz)
        file.attrs.update(
            units="uK_CMB", coord=scan.coord, pol_convention="COSMO", origin=kind.mark
        )
        if scan.low_passed:
            file.attrs["low_passed"] = 1
        if np.isfinite(scan.passband_hz):
            file.attrs["passband_hz"] = scan.passband_hz
        if signs := scan.record.get("signs_of_filters"):
            file.attrs["signs_of_filters"] = ",".join(signs)
        file.update(extra or {})
        for key, values in _description(scan, noise).items():
            if values is not None:
                file[_DATASETS[key]] = values
        _write_pointing(file, scan)
        _write_signal(file, scan, subtract)
        _write_flags(file, scan)
    report(scan.take_notes())


def _description(scan: ScanReader, noise: NoiseModel | None) -> dict[str, Any]:
    """The datasets that are written whole: all but the signal, the flags and the horns' angles."""
    detectors = dict(vars(scan.detectors))
    names = np.array(detectors.pop("name"), dtype=h5py.string_dtype())
    model = dict(scan.stated_noise if noise is None else vars(noise))
    for key in ("periodic", "spectra"):  # a scan file holds the power law alone
        model.pop(key, None)
    if model.get("correlation") is not None:
        limits.check_matrix(f"{scan.name}: the noise correlation", len(names))
        model["correlation"] = model["correlation"].matrix()
    shared = {"hwp": scan.read_hwp(), "azimuth": scan.read_azimuth(), "times": scan.read_times()}
    if scan.bands is not None:
        detectors["bands"] = np.array(scan.bands, dtype=h5py.string_dtype())
    return (
        {"names": names, "white_correlation": scan.white_correlation} | detectors | model | shared
    )


def _write_pointing(file: h5py.File, scan: ScanReader) -> None:
    shape = scan.horns, scan.samples
    for horn, angles in enumerate(scan.read_angles(range(scan.horns))):
        for key, angle in zip(("theta", "phi", "psi"), angles, strict=True):
            if horn == 0:
                file.create_dataset(_DATASETS[key], shape, angle.dtype.newbyteorder("="))
            file[_DATASETS[key]][horn] = angle


def _write_signal(
    file: h5py.File, scan: ScanReader, subtract: Callable[[np.ndarray], np.ndarray] | None
) -> None:
    dataset = file.create_dataset("signal", (len(scan.detectors), scan.samples), scan.signal_type)
    for horn in range(scan.horns):
        rows = np.flatnonzero(scan.detectors.horn == horn)
        streams = scan.signal_uK(rows)
        if subtract is not None:
            with np.errstate(all="ignore"):  # flagged samples may hold anything
                streams -= subtract(rows)
        for row, stream in zip(rows, streams, strict=True):
            dataset[row] = stream


def _write_flags(file: h5py.File, scan: ScanReader) -> None:
    shape = len(scan.detectors), scan.samples
    for row, flags in enumerate(scan.read_flags(np.arange(shape[0]))):
        if flags.any():
            file.require_dataset("flags", shape, np.uint8)[row] = flags.view(np.uint8)

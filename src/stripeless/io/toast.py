"""The HDF5 observations of TOAST 3, read with the defaults of its own map-maker."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml

from stripeless._runtime.errors import StripelessError
from stripeless.data.scan import Detectors
from stripeless.io import limits, toast_noise
from stripeless.io.checks import Checker
from stripeless.io.hdf5 import Stored, attribute, optional, plain, reading
from stripeless.io.quaternions import group_horns, horn_angles
from stripeless.io.reader import Angles, ScanReader

_VERSIONS = (1, 2)
_RESAVE = "load it with TOAST's LoadHDF5 and save it again with SaveHDF5"
# TOAST's "nonscience" masks. Higher bits, such as "the Sun is up", only inform.
_SHARED_MASK, _DETECTOR_MASK = 15, 7


def recognises(file: h5py.File) -> bool:
    return "toast_format_version" in file.attrs or "toast_version" in file.attrs


class Observation(ScanReader):
    def __init__(self, file: h5py.File) -> None:
        self.name = file.filename
        check = Checker(self.name)
        version = plain(file.attrs.get("toast_format_version", 0))
        if version not in _VERSIONS:
            advice = _RESAVE if version == 0 else "upgrade stripeless"
            check.fail(f"this release reads TOAST's formats 1 and 2, not {version}: {advice}")
        self._take_streams(file, check)
        self._take_focal_plane(file, check)
        self.coord = check.choice(_frame(file), "the frame in job_config", ("C", "G", "E"))
        self.stated_noise = toast_noise.read(
            file, self.detectors.name, self.sample_rate_hz, self.samples, check
        )

    def _take_streams(self, file: h5py.File, check: Checker) -> None:
        names = json.loads(attribute(file, "observation_detectors"))
        self.samples = int(attribute(file, "observation_samples"))
        limits.check_shape(f"{self.name}: the observation", len(names), self.samples)
        if any(name.startswith(("demod0_", "demod4r_", "demod4i_")) for name in names):
            check.fail("demodulated observations are not read: save it before Demodulate")
        cut = json.loads(plain(file.attrs.get("observation_detector_flags", "{}")))
        kept = np.flatnonzero([not cut.get(name, 0) & _DETECTOR_MASK for name in names])
        # An observation with every detector cut is still a scan, all of it flagged.
        self._all_cut, self._kept = not len(kept), kept if len(kept) else np.arange(1)
        self._names = check.names([names[row] for row in self._kept], len(self._kept))

        if "detdata/signal" not in file:
            held = ", ".join(file.get("detdata", ())) or "nothing"
            check.fail(f"detdata/signal is missing (detdata holds {held}): save it by that name")
        self._signal = _detector_data(file, "detdata/signal", (len(names), self.samples), check)
        self._stored_type = self._signal.dtype
        self._to_uK = check.unit(attribute(file["detdata/signal"], "units"), "detdata/signal", "uK")
        self._flags = None
        if "detdata/flags" in file:
            self._flags = _detector_data(file, "detdata/flags", self._signal.shape, check)
        self._boresight = Stored(file, "shared/boresight_radec")
        check.array(self._boresight, "", (self.samples, 4))
        self._shared = {
            key: check.array(found, key, (self.samples,))
            for key in ("flags", "hwp_angle", "azimuth")
            if (found := optional(file, f"shared/{key}"))
        }

    def _take_focal_plane(self, file: h5py.File, check: Checker) -> None:
        names, label = self._names, "instrument/focalplane"
        table = np.asarray(Stored(file, label))
        row_of = {plain(name): row for row, name in enumerate(table["name"])}
        for name in set(names) - row_of.keys():
            check.fail(f"{label} has no row for detector {name!r}")
        table, columns = table[[row_of[name] for name in names]], table.dtype.names or ()
        units, self.sample_rate_hz = _table_header(file, label, check)

        horn, angle, first = group_horns(table["quat"], names, check)
        self._horn_quaternions = table["quat"][first]
        if "hwp_angle" in self._shared:
            if "gamma" not in columns:
                check.fail(f"{label} has no column gamma, which a half-wave plate needs")
            gamma = table["gamma"] * check.unit(units["gamma"], f"{label}: gamma", "rad")
            # TOAST's angle behind the plate is psi + turn + 2 (hwp - gamma).
            angle = 2 * check.each(gamma, "gamma", names, -np.inf, np.inf, "finite") - angle
        leakage = table["pol_leakage"] if "pol_leakage" in columns else 0
        leakage = check.each(leakage, "pol_leakage", names, -1 / 3, 1, "a fraction")
        efficiency = (1 - leakage) / (1 + leakage)
        self.detectors = Detectors(names, horn, angle % np.pi, np.ones(len(names)), efficiency)

    def _label(self, angle: str) -> str:
        return {"hwp": "shared/hwp_angle", "azimuth": "shared/azimuth"}.get(angle, angle)

    def _read_shared(self, key: str) -> np.ndarray | None:
        return np.asarray(self._shared[key]) if key in self._shared else None

    def read_signal(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        return self._signal.rows(self._kept[rows])

    def read_flags(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        shared = np.full(self.samples, self._all_cut)
        if (stored := self._read_shared("flags")) is not None:
            shared |= stored & _SHARED_MASK != 0
        if self._flags is None:
            return (shared for _ in rows)
        return (shared | (own & _DETECTOR_MASK != 0) for own in self._flags.rows(self._kept[rows]))

    def read_angles(self, horns: range) -> Iterator[Angles]:
        boresight = np.asarray(self._boresight, dtype=float)
        return horn_angles(boresight, self._horn_quaternions[horns.start : horns.stop])

    def read_hwp(self) -> np.ndarray | None:
        return self._read_shared("hwp_angle")

    def read_azimuth(self) -> np.ndarray | None:
        return self._read_shared("azimuth")


read = Observation


def _table_header(file: h5py.File, label: str, check: Checker) -> tuple[dict[str, str], float]:
    """The columns' units and the sample rate, from the YAML that astropy keeps beside a table."""
    lines = np.asarray(Stored(file, f"{label}.__table_column_meta__"))
    try:
        header = yaml.load(b"\n".join(lines), yaml.BaseLoader)  # builds text, lists and dicts only
    except yaml.YAMLError:
        check.fail(f"the header of {label} is damaged")
    meta = header["meta"]
    if isinstance(meta, list):
        meta = {key: value for entry in meta for key, value in entry.items()}
    rate = check.positive(meta["sample_rate"]["value"], "the focal plane's sample_rate")
    rate *= check.unit(meta["sample_rate"]["unit"]["unit"], "sample_rate", "Hz")
    return {column["name"]: column.get("unit", "rad") for column in header["datatype"]}, rate


def _frame(file: h5py.File) -> str:
    """Equatorial, unless the job's settings show that SimSatellite wrote another frame."""
    config = json.loads(plain(file.attrs.get("job_config", "{}")))
    for operator in config.get("operators", {}).values():
        traits = {
            key: str(trait["value"] if isinstance(trait, dict) else trait)
            for key, trait in operator.items()
        }
        if traits.get("class", "").endswith(".SimSatellite") and traits.get("enabled") != "False":
            return traits.get("coord", "C").strip("'\"")
    return "C"


def _detector_data(
    file: h5py.File, label: str, shape: tuple[int, ...], check: Checker
) -> Stored | _Flac:
    if isinstance(file[label], h5py.Dataset):
        check.array(stored := Stored(file, label), label, shape)
        return stored
    if "flacarray_format_version" not in file[label].attrs:
        check.fail(f"{label} is compressed in a way that TOAST has since dropped: {_RESAVE}")
    if (flac := _Flac(file, label)).shape != shape:
        check.fail(f"{label} has shape {flac.shape}, but should have {shape}")
    return flac


class _Flac:
    """Detector data that TOAST compressed with flacarray. It reads like a `Stored`."""

    def __init__(self, file: h5py.File, label: str) -> None:
        self._path, self._label = Path(file.filename).absolute(), label
        try:
            from flacarray.hdf5 import read_array
        except ImportError:
            raise StripelessError(
                f"{file.filename}: {label} is compressed with FLAC: run `pip install flacarray`, "
                "or save the observation without compression"
            ) from None
        self._read_array: Any = read_array
        starts = file[label]["stream_starts"]
        self.shape = (len(starts), int(attribute(starts, "stream_size")))
        self.dtype = np.dtype(attribute(file[label], "dtype"))

    def rows(self, indices: Iterable[int]) -> Iterator[np.ndarray]:
        with reading(self._path, self._label) as file:
            for index in indices:
                keep = np.arange(self.shape[0]) == index
                yield self._read_array(file[self._label], keep=keep).reshape(-1)

"""Reading TOAST 3's HDF5 observations, with the defaults of TOAST's own map-maker."""

from __future__ import annotations

import functools
import json
from collections.abc import Iterable, Iterator
from typing import Any

import h5py
import numpy as np
import yaml

from stripeless.data.scan import Detectors
from stripeless.io import limits, offers, toast_focal_plane, toast_noise
from stripeless.io.checks import Checker
from stripeless.io.choices import Choices
from stripeless.io.frames import FRAMES
from stripeless.io.hdf5 import Stored, Streams, attribute, optional, plain
from stripeless.io.quaternions import Angles, group_horns, horn_angles
from stripeless.io.reader import FlagSet, ScanReader
from stripeless.io.selection import band_labels

_VERSIONS = (1, 2)
_RESAVE = "load it with TOAST's LoadHDF5 and save it again with SaveHDF5"
# TOAST's "nonscience" masks. Higher bits, such as "the Sun is up", do not cut samples.
_SHARED_MASK, _DETECTOR_MASK = 15, 7
_SHARED = {"hwp": "shared/hwp_angle", "azimuth": "shared/azimuth", "times": "shared/times"}
# For each kind of demodulated TOD: its response to I, its response to polarisation, and its angle.
_DEMODULATED = {"demod0": (1, 0, 0), "demod4r": (0, 1, 0), "demod4i": (0, 1, np.pi / 4)}
_SECOND_HARMONIC = ("demod2r_", "demod2i_")  # these hold no sky signal


def recognises(file: h5py.File) -> bool:
    return "toast_format_version" in file.attrs or "toast_version" in file.attrs


def read(file: h5py.File, choices: Choices) -> list[ScanReader]:
    return [Observation(file, choices).with_noise(file, choices)]


class Observation(ScanReader):
    """One observation, as `toast.ops.SaveHDF5` writes it."""

    def __init__(self, file: h5py.File, choices: Choices) -> None:
        super().__init__(file.filename, "TOAST")
        check = Checker(self.name)
        version = plain(file.attrs.get("toast_format_version", 0))
        if version not in _VERSIONS:
            advice = _RESAVE if version == 0 else "upgrade stripeless"
            check.fail(
                f"it is in TOAST's format version {version}, and only versions 1 and 2 can be "
                f"read: {advice}"
            )
        names = json.loads(attribute(file, "observation_detectors"))
        shape = len(names), int(attribute(file, "observation_samples"))
        limits.check_shape(f"{self.name}: the observation", *shape)
        rows = self._uncut(file, names)
        names = check.names([names[row] for row in rows], len(rows))
        self.low_passed = any(name.partition("_")[0] in _DEMODULATED for name in names)

        self._take_signal(file, shape, choices)
        self._take_shared(file, shape[1])
        self._take_flags(file, shape)
        detectors, rate_hz = self._focal_plane(file, names)
        self._describe(detectors, shape[1], rows)
        self._take_clock(rate_hz)
        operators = _operators(file)
        self._take_frame(file, operators, choices)
        self._horizon: Stored | None = None
        if self.low_passed:
            self._take_demodulation(file, operators, choices)

    def _uncut(self, file: h5py.File, names: list[str]) -> np.ndarray:
        """The rows to map: all but the detectors that TOAST cut, and the second harmonic."""
        cut = json.loads(plain(file.attrs.get("observation_detector_flags", "{}")))
        bad = [cut.get(n, 0) & _DETECTOR_MASK or n.startswith(_SECOND_HARMONIC) for n in names]
        self.record["detectors_cut_in_file"] = int(np.count_nonzero(bad))
        if not all(bad):
            return np.flatnonzero(np.logical_not(bad))
        self.windows = np.zeros((0, 2), int)  # it is still a scan, all of it flagged
        self.note("the file marks every detector as cut, so it adds nothing to the map")
        return np.arange(1)

    def _take_signal(self, file: h5py.File, shape: tuple[int, int], choices: Choices) -> None:
        held = file.get("detdata", {})
        offered = [name for name in held if name == "signal" or _kind(held[name]) == "f"]
        self._components = []
        for name in offers.components(self, offered, "signal", choices):
            tod = self._detector_data(file, label := f"detdata/{name}", shape)
            unit = str(attribute(held[name], "units")).strip()
            self._components.append((tod, offers.to_microkelvin(self, label, unit, choices)))

    def _detector_data(self, file: h5py.File, label: str, shape: tuple[int, int]) -> Streams:
        check, node = Checker(self.name), file[label]
        if isinstance(node, h5py.Group) and "flacarray_format_version" not in node.attrs:
            check.fail(
                f"{label} has an obsolete TOAST compression, which cannot be read: {_RESAVE}"
            )
        return check.streams(file, label, shape)

    def _take_shared(self, file: h5py.File, samples: int) -> None:
        check = Checker(self.name)
        self._boresight = Stored(file, "shared/boresight_radec")
        check.array(self._boresight, "", (samples, 4))
        self._stored = {
            k: found for k, label in _SHARED.items() if (found := optional(file, label))
        }
        for stored in self._stored.values():
            check.array(stored, "", (samples,))
        if self.low_passed:
            self._stored.pop("hwp", None)
        elif "hwp" not in self._stored:
            for name in (name for name in file["shared"] if "hwp" in name.lower()):
                self.note(
                    "there is no shared/hwp_angle, so mapping with no half-wave plate: if "
                    f"shared/{name} is the HWP angle, rename it hwp_angle"
                )
        self.record["hwp"] = "hwp" in self._stored

    def _take_flags(self, file: h5py.File, shape: tuple[int, int]) -> None:
        if shared := optional(file, "shared/flags"):
            Checker(self.name).array(shared, "", shape[1:])
            self.flag_sets["shared"] = FlagSet(shared.rows, _SHARED_MASK)
        if "detdata/flags" in file:
            own = self._detector_data(file, "detdata/flags", shape)
            self.flag_sets["detector"] = FlagSet(own.rows, _DETECTOR_MASK)
        for name, node in file.get("detdata", {}).items():
            if name != "flags" and isinstance(node, h5py.Dataset) and _kind(node) == "u":
                self.flag_sets[name] = FlagSet(Stored(file, f"detdata/{name}").rows, 0)
        for name, node in file.get("intervals", {}).items() if "times" in self._stored else ():
            if isinstance(node, h5py.Dataset) and node.shape:
                inside = functools.partial(_inside, Stored(file, node.name), self._stored["times"])
                self.flag_sets.setdefault(name, FlagSet(inside, 0))

    def _focal_plane(self, file: h5py.File, names: tuple[str, ...]) -> tuple[Detectors, float]:
        """The detectors and the stated sample rate. Also sets the bands and horn quaternions."""
        check, label = Checker(self.name), "instrument/focalplane"
        table = np.asarray(Stored(file, label))
        row_of = {plain(name): row for row, name in enumerate(table["name"])}
        for name in set(names) - row_of.keys():
            check.fail(f"{label} has no row for detector {name!r}")
        table, columns = table[[row_of[name] for name in names]], table.dtype.names or ()
        units, rate_hz = _table_header(file, label, check)

        def column(key: str, unit: str) -> np.ndarray:
            return table[key] * check.unit(units.get(key) or unit, f"{label}: {key}", unit)

        self.bands = band_labels(
            [str(plain(band)) for band in table["band"]] if "band" in columns else None,
            column("bandcenter", "GHz") if "bandcenter" in columns else None,
        )
        horn, angle, first = group_horns(table["quat"], names, check)
        self._horn_quaternions = table["quat"][first]
        if "hwp" in self._stored:
            if "gamma" not in columns:
                check.fail(f"{label} has no column gamma, which is needed with a half-wave plate")
            gamma = check.each(column("gamma", "rad"), "gamma", names, -np.inf, np.inf, "finite")
            angle = 2 * gamma - angle  # behind an HWP, TOAST uses psi + angle + 2 (hwp - gamma)
        intensity = np.ones(len(names))
        efficiency = toast_focal_plane.efficiency(table, names, check)
        if self.low_passed:
            kinds = [_DEMODULATED[name.partition("_")[0]] for name in names]
            intensity, polarised, angle = np.array(kinds, dtype=float).T
            efficiency *= polarised
        return Detectors(names, horn, angle % np.pi, intensity, efficiency), rate_hz

    def _take_frame(self, file: h5py.File, operators: dict[str, Any], choices: Choices) -> None:
        """Set `coord`.

        Despite its name, `boresight_radec` may be in any frame if SimSatellite wrote it, and only
        that operator's settings say which.
        """
        if satellite := _enabled(operators, "SimSatellite"):
            stated = satellite.get("coord", "C")
            stated = Checker(self.name).choice(stated, "the frame in job_config", FRAMES)
            self.coord = offers.frame(self, stated, choices)
        elif "shared/boresight_azel" in file:
            self.coord = offers.frame(self, "C", choices)
        else:
            self.coord = self.record["coord"] = choices.input_coord or "C"
            if not choices.input_coord:
                message = "it does not state the frame of its pointing: taking it as equatorial"
                offers.assume(self, "input_coord", message, doubtful=choices.coord is not None)

    def _take_demodulation(
        self, file: h5py.File, operators: dict[str, Any], choices: Choices
    ) -> None:
        """Find the frame and convention of demodulated Q and U.

        They are those of the Stokes weights that TOAST's Demodulate operator was given.
        """
        weights = _linked(operators, _enabled(operators, "Demodulate"), "stokes_weights")
        pointing, frame = _linked(operators, weights, "detector_pointing"), choices.demod_frame
        if pointing.get("coord_out", "None") not in ("None", pointing.get("coord_in")):
            Checker(self.name).fail(
                "it was demodulated with pointing that was rotated to another frame, which is not "
                "supported: demodulate it with no coord_out in the detector pointing"
            )
        if weights.get("IAU") == "True":
            self.detectors.angle[:] = -self.detectors.angle % np.pi
        if "boresight" in pointing:
            frame = "horizon" if "azel" in pointing["boresight"] else "sky"
            if choices.demod_frame not in (None, frame):
                offers.overruled(self, "demod_frame", frame)
        elif frame is None:
            frame = "sky"
            message = (
                "it does not state whether its demodulated Q and U are in the sky frame or the "
                "horizon (azimuth and elevation) frame: taking the sky frame, which is TOAST's "
                "default"
            )
            offers.assume(self, "demod_frame", message, doubtful="shared/boresight_azel" in file)
        if frame == "horizon":
            self._horizon = Stored(file, "shared/boresight_azel")
        self.record["demod_frame"] = frame

    def with_noise(self, file: h5py.File, choices: Choices) -> Observation:
        """This observation with its noise model, less any detectors whose modelled noise is 0."""
        # Demodulate's model is too low by its downsampling factor, and by 2 more for Q and U.
        doubt = ", since TOAST's Demodulate underestimates the noise" * self.low_passed
        name = offers.noise_model(self, toast_noise.models(file), "noise_model", choices, doubt)
        if name is None or (self.windows is not None and not len(self.windows)):
            return self
        model = file[f"metadata/{name}"]
        noise = toast_noise.read(model, self)
        scan, silent = self, noise["sigma"] == 0
        if silent.all():
            return self
        if silent.any():
            first, count = self.names[np.argmax(silent)], np.count_nonzero(silent)
            message = (
                f"the noise model {name} gives zero noise for {count} of the detectors, such as "
                f"{first!r}"
            )
            self.note(f"{message}: they are left out, as in TOAST", "no weight")
            scan = self.with_detectors(np.flatnonzero(~silent))
        values = (noise[key][~silent] if key in noise else None for key in toast_noise.FIELDS)
        scan.stated_noise = Checker(f"{self.name}: {model.name[1:]}").noise(
            scan.names, 1e6, *values
        )
        return scan

    def label(self, key: str) -> str:
        return _SHARED.get(key, key)

    def _shared(self, key: str, span: slice) -> np.ndarray | None:
        return self._stored[key][span] if key in self._stored else None

    def _angles(self, horns: np.ndarray, span: slice) -> Iterator[Angles]:
        def seen_from(boresight: Stored) -> Iterator[Angles]:
            return horn_angles(boresight[span].astype(float), self._horn_quaternions[horns])

        if not self.low_passed:
            return seen_from(self._boresight)
        if self._horizon is None:
            return ((theta, phi, 0 * psi) for theta, phi, psi in seen_from(self._boresight))
        both = zip(seen_from(self._boresight), seen_from(self._horizon), strict=True)
        return ((theta, phi, (psi - local[2]) % np.pi) for (theta, phi, psi), local in both)


def _kind(node: h5py.Dataset | h5py.Group) -> str:
    """The NumPy kind, such as "f", of detector data. It is "" unless a dataset has two axes."""
    if isinstance(node, h5py.Dataset):
        return node.dtype.kind if node.ndim == 2 else ""
    return np.dtype(plain(node.attrs.get("dtype", "V"))).kind


def _inside(
    intervals: Stored, times: Stored, rows: Iterable[int], span: slice
) -> Iterator[np.ndarray]:
    """Yield, for each row, whether each sample is in an interval. Stop times are exclusive."""
    (starts, stops), seconds = np.sort(np.asarray(intervals), axis=1), times[span]
    # TOAST makes one exception: an interval that stops at the last sample includes it.
    stops = np.where(stops >= times[-1:], np.inf, stops)
    inside = np.searchsorted(starts, seconds, "right") > np.searchsorted(stops, seconds, "right")
    return (inside for _ in rows)


def _table_header(file: h5py.File, label: str, check: Checker) -> tuple[dict[str, Any], float]:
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
    return {column["name"]: column.get("unit") for column in header["datatype"]}, rate


def _operators(file: h5py.File) -> dict[str, dict[str, str]]:
    """The settings of each operator in the saved job config, as text. Empty if none was saved."""
    config = json.loads(plain(file.attrs.get("job_config", "{}")))
    return {
        name: {
            key: str(trait["value"] if isinstance(trait, dict) else trait).strip("'\"")
            for key, trait in operator.items()
        }
        for name, operator in config.get("operators", {}).items()
    }


def _enabled(operators: dict[str, dict[str, str]], kind: str) -> dict[str, str]:
    """The settings of the first enabled operator of the class `kind`, or {}."""
    found = (
        traits for traits in operators.values() if traits.get("class", "").endswith(f".{kind}")
    )
    return next((traits for traits in found if traits.get("enabled") != "False"), {})


def _linked(operators: dict[str, Any], traits: dict[str, str], key: str) -> dict[str, str]:
    """The settings of the operator that `traits[key]` names, as in "@config:/operators/weights"."""
    return operators.get(traits.get(key, "").rpartition("/")[2], {})

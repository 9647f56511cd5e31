"""Reading TOAST 3's HDF5 observations, as TOAST's own map-maker would take them."""

from __future__ import annotations

import functools
import json
import re
from collections.abc import Container, Iterable, Iterator
from logging import INFO
from typing import Any

import h5py
import numpy as np
import yaml

from stripeless._runtime.notes import listed
from stripeless.data.scan import Detectors
from stripeless.io import limits, offers, toast_focal_plane, toast_frames, toast_noise
from stripeless.io.checks import Checker
from stripeless.io.choices import Choices
from stripeless.io.frames import rotation
from stripeless.io.hdf5 import Stored, Streams, attribute, optional, plain
from stripeless.io.missing import as_nan
from stripeless.io.quaternions import (
    Angles,
    from_angles,
    group_horns,
    horn_angles,
    right_product,
    rotated,
)
from stripeless.io.reader import FlagSet, ScanReader
from stripeless.io.selection import band_labels
from stripeless.io.toast_job import Job

_VERSIONS = (1, 2)
_RESAVE = "load it with TOAST's LoadHDF5 and save it again with SaveHDF5"
# TOAST's "nonscience" masks. Higher bits, such as "the Sun is up", do not cut samples.
_SHARED_MASK, _DETECTOR_MASK = 15, 7
_FILTERS = "(Poly|Ground|Noise|(Demod)?CommonMode)Filter(2D)?|FilterBin|Detrend"
# For each kind of demodulated TOD: its response to I, its response to polarisation, and its angle.
_DEMODULATED = {"demod0": (1, 0, 0), "demod4r": (0, 1, 0), "demod4i": (0, 1, np.pi / 4)}
_SECOND_HARMONIC = ("demod2r_", "demod2i_")  # these hold no sky signal


def recognises(file: h5py.File) -> bool:
    return "toast_format_version" in file.attrs or "toast_version" in file.attrs


def read(file: h5py.File, choices: Choices) -> list[ScanReader]:
    job = Job(file, choices.operators)
    return [Observation(file, job, choices).with_noise(file, job, choices)]


class Observation(ScanReader):
    """One observation, as `toast.ops.SaveHDF5` writes it."""

    def __init__(self, file: h5py.File, job: Job, choices: Choices) -> None:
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
        self.low_passed = any(name.partition("_")[0] in _DEMODULATED for name in names)
        rows = self._uncut(file, job, names)
        names = check.names([names[row] for row in rows], len(rows))

        self._take_signal(file, job, shape, choices)
        self._take_shared(file, job, shape[1], choices)
        self._take_flags(file, job, shape)
        detectors, rate_hz = self._focal_plane(file, job, names)
        self._describe(detectors, shape[1], rows)
        self._take_clock(rate_hz)
        self._take_pointing(file, job, choices)
        self._take_processing(job, choices)
        if operators := [one["name"] for one in job.weights + job.pointing]:
            self.record["operators"] = operators

    def _uncut(self, file: h5py.File, job: Job, names: list[str]) -> np.ndarray:
        """The rows to map: not those cut by TOAST, or with no gain, or of the second harmonic."""
        cut = json.loads(plain(file.attrs.get("observation_detector_flags", "{}")))
        mask = 0 if job.binners else _DETECTOR_MASK
        for operator in job.binners + job.pointing:
            mask |= int(operator.get("det_mask", _DETECTOR_MASK))
        bad = np.array(
            [bool(cut.get(n, 0) & mask) or n.startswith(_SECOND_HARMONIC) for n in names]
        )
        self._gains = np.ones(len(names))  # by row of the file
        if key := job.agreed(job.weights, "cal"):
            self._gains[~bad] = [self._gain(file, key, name) for name in np.array(names)[~bad]]
            bad |= ~(np.abs(as_nan(self._gains, 1e20)) > 0)
            self.record["cal"] = key
        self.record["detectors_cut_in_file"] = int(np.count_nonzero(bad))
        if not all(bad):
            return np.flatnonzero(np.logical_not(bad))
        self.windows = np.zeros((0, 2), int)  # it is still a scan, all of it flagged
        self.note("the file marks every detector as cut, so it adds nothing to the map")
        return np.arange(1)

    def _gain(self, file: h5py.File, key: str, name: str) -> float:
        """A detector's entry in the dictionary `key`, which is the `cal` of the Stokes weights."""
        kind, _, own = name.partition("_") if self.low_passed else ("", "", name)
        gains = getattr(file.get(f"metadata/other/{key}"), "attrs", {})
        if (gain := gains.get(own, gains.get(f"{own}:value"))) is None:
            Checker(self.name).fail(
                f"the Stokes weights in its job config have cal = {key}, but its metadata hold no "
                f"such gain for detector {str(own)!r}: save that dictionary too, or give "
                "--operators none if the data are calibrated"
            )
        # The weights that Demodulate multiplies by have the gain's sign, and unit length.
        return abs(float(gain)) if kind.startswith("demod4") else float(gain)

    def signal_uK(self, rows: np.ndarray) -> np.ndarray:
        signal = super().signal_uK(rows)
        if "cal" in self.record:
            with np.errstate(all="ignore"):  # flagged samples may hold anything
                signal /= self._gains[self._rows[rows], None]
        return signal

    def _take_signal(
        self, file: h5py.File, job: Job, shape: tuple[int, int], choices: Choices
    ) -> None:
        held = file.get("detdata", {})
        offered = [name for name in held if name == "signal" or _kind(held[name]) == "f"]
        usual, self._components = _usual(job.key("det_data", ""), "signal", offered), []
        for name in offers.components(self, offered, usual, choices):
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

    def _take_shared(self, file: h5py.File, job: Job, samples: int, choices: Choices) -> None:
        labels = {key: f"shared/{job.key(key, key)}" for key in ("azimuth", "times")}
        self._stored = {k: found for k, label in labels.items() if (found := optional(file, label))}
        if not self.low_passed and (hwp := self._hwp_field(file, job, samples, choices.hwp)):
            self._stored["hwp"] = Stored(file, f"shared/{hwp}")
        for stored in self._stored.values():
            Checker(self.name).array(stored, "", (samples,))
        self.record["hwp"] = "hwp" in self._stored

    def _hwp_field(self, file: h5py.File, job: Job, samples: int, given: str | None) -> str | None:
        """The name of the shared field that holds the HWP angle, or None to map with no HWP."""
        if given and given != "ideal":
            return None if given.lower() == "none" else given
        shared, simulated = file["shared"], job.agreed(job.simulators, "hwp_angle")
        # Weights with no pointing were completed after the config was made, perhaps with an HWP.
        stating = [
            one
            for one in job.weights
            if "hwp_angle" in one or ("detector_pointing" in one and "QU" in one["mode"])
        ]
        name = job.agreed(stating, "hwp_angle") if stating else simulated or "hwp_angle"
        if name is None or name in shared:
            return name
        others = [
            key
            for key, node in shared.items()
            if "hwp" in key.lower() and node.dtype.kind == "f" and node.shape == (samples,)
        ]
        if others or any(one.keys() & {"hwp_rpm", "hwp_step"} for one in job.simulators):
            Checker(self.name).fail(
                f"there is no shared/{name}: give --hwp the field that holds the HWP angle (it has "
                f"{listed(others)}), or none to map with no half-wave plate"
            )
        return None

    def _take_flags(self, file: h5py.File, job: Job, shape: tuple[int, int]) -> None:
        check, sets = Checker(self.name), self.flag_sets
        for name, group, traits, default in (
            ("shared", "shared", ("shared_flags", "shared_flag_mask"), _SHARED_MASK),
            ("detector", "detdata", ("det_flags", "det_flag_mask"), _DETECTOR_MASK),
        ):
            masks, held = job.masks(*traits, default), file.get(group, {})
            if not all(key in held for key in masks):  # a map-maker's scratch copy, as a rule
                key = job.agreed(job.simulators, traits[0]) or "flags"
                masks[key] = masks.get(key, 0) | default
            for key, node in held.items():
                label = f"{group}/{key}"
                flags: Streams | None = None
                if group == "shared" and (key == "flags" or key in masks):
                    check.array(flags := Stored(file, label), "", shape[1:])
                elif key == "flags" or key in masks or _kind(node) == "u":
                    flags = self._detector_data(file, label, shape)
                if flags:
                    sets[name if key == "flags" else key] = FlagSet(flags.rows, masks.get(key, 0))
        views = job.views()
        for name, node in file.get("intervals", {}).items() if "times" in self._stored else ():
            if isinstance(node, h5py.Dataset) and node.shape:
                inside = functools.partial(_inside, Stored(file, node.name), self._stored["times"])
                sets.setdefault(name, FlagSet(functools.partial(inside, True), 0))
                if name in views:
                    sets[f"not_{name}"] = FlagSet(functools.partial(inside, False))
        for name in (name for name in views if f"not_{name}" not in sets):
            check.fail(
                f"its job config maps only the intervals {name}, which were not saved: save them "
                "too, or give --operators none to map all samples"
            )

    def _focal_plane(
        self, file: h5py.File, job: Job, names: tuple[str, ...]
    ) -> tuple[Detectors, float]:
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
            key = job.agreed(job.weights, "fp_gamma") or "gamma"
            # Up to 3.0.6, TOAST simulates and maps with the column gamma, whatever fp_gamma says.
            version = re.findall(r"\d+", str(plain(file.attrs.get("toast_version"))))[:3]
            key = "gamma" if "gamma" in columns and [*map(int, version)] <= [3, 0, 6] else key
            if key not in columns:
                check.fail(f"{label} has no column {key}, which is needed with a half-wave plate")
            gamma = check.each(column(key, "rad"), key, names, -1e6, 1e6, "an angle")
            angle = 2 * gamma - angle  # behind an HWP, TOAST uses psi + angle + 2 (hwp - gamma)
        intensity = np.ones(len(names))
        efficiency = toast_focal_plane.efficiency(table, names, check)
        if self.low_passed:
            kinds = [_DEMODULATED[name.partition("_")[0]] for name in names]
            intensity, polarised, angle = np.array(kinds, dtype=float).T
            efficiency *= polarised
        return Detectors(names, horn, angle % np.pi, intensity, efficiency), rate_hz

    def _take_pointing(self, file: h5py.File, job: Job, choices: Choices) -> None:
        check = Checker(self.name)
        simulated = job.key("boresight_radec", job.key("boresight", "boresight_radec"))
        key = job.agreed(job.pointing, "boresight") or simulated
        # The pointing's default stands in the config until a script copies the simulator's name.
        key = _usual(key, simulated, file["shared"]) if key == "boresight_radec" else key
        self._boresight = Stored(file, f"shared/{key}")
        check.array(self._boresight, "", (self.samples, 4))
        self.coord = toast_frames.pointing_frame(self, file, job, key, choices)

        self._deflection: tuple[Stored, float, float] | None = None  # HWP angle, offset, radius
        radius = job.radians(job.pointing, "hwp_deflection_radius")
        if radius and not self.low_passed:  # demodulation averages over the circle
            hwp = Stored(file, f"shared/{job.agreed(job.pointing, 'hwp_angle')}")
            check.array(hwp, "", (self.samples,))
            self._deflection = hwp, job.radians(job.pointing, "hwp_angle_offset"), radius
            self.record["hwp_deflection_rad"] = radius

        # Demodulated Q and U may refer to the horizon, or to a rotated frame.
        self._horizon: Stored | None = None
        self._demodulated_in: np.ndarray | None = None
        if self.low_passed and self.detectors.efficiency.any():
            frame, iau = toast_frames.demodulated_frame(self, file, job, key, choices)
            self.record["demod_frame"] = "sky" if frame == self.coord else frame
            if iau:
                self.detectors.angle[:] = -self.detectors.angle % np.pi
            if frame == "horizon":
                self._horizon = Stored(
                    file, f"shared/{job.key('boresight_azel', 'boresight_azel')}"
                )
            elif frame != self.coord:
                self._demodulated_in = rotation(self.coord, frame)

    def _take_processing(self, job: Job, choices: Choices) -> None:
        """A config lists the job's operators, but not which of them ran before it saved the TOD."""
        if filters := [one["name"] for one in job.of_class(_FILTERS)]:
            self.record["signs_of_filters"] = filters
            lacks = "the map lacks any sky that they removed before the TOD were saved"
            self.note(f"its job config has the filters {listed(filters)}: {lacks}", level=INFO)
        for one in job.of_class("TimeConstant"):
            tau = one.get("tau") or one.get("tau_name")
            if tau and one["deconvolve"] == "False" and choices.deconvolve != "none":
                Checker(self.name).fail(
                    f"its job config convolves the TOD with a time constant ({one['name']}), and "
                    "does not show whether they were saved like that: give --deconvolve none to "
                    "read them as they are, and if they were, --time-constant too"
                )

    def with_noise(self, file: h5py.File, job: Job, choices: Choices) -> Observation:
        """This observation with its noise model, less any detectors whose modelled noise is 0."""
        # Demodulate's model is too low by its downsampling factor, and by 2 more for Q and U.
        doubt = ", since TOAST's Demodulate underestimates the noise" * self.low_passed
        offered = toast_noise.models(file)
        usual = _usual(job.key("noise_model", ""), "noise_model", offered)
        name = offers.noise_model(self, offered, usual, choices, doubt)
        if name is None or (self.windows is not None and not len(self.windows)):
            return self
        model = file[f"metadata/{name}"]
        noise = toast_noise.read(model, self)
        noise["sigma"] = noise["sigma"] / np.abs(self._gains[self._rows])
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
        return self._stored[key].label if key in self._stored else key

    def _shared(self, key: str, span: slice) -> np.ndarray | None:
        return self._stored[key][span] if key in self._stored else None

    def _angles(self, horns: np.ndarray, span: slice) -> Iterator[Angles]:
        boresight, offsets = self._boresight[span].astype(float), self._horn_quaternions[horns]
        if self._deflection:
            hwp, offset, radius = self._deflection
            towards = as_nan(hwp[span]) + offset
            tilt = from_angles(np.full(len(towards), radius), towards, -towards)
            boresight = np.einsum("ijs,sj->si", right_product(tilt.T), boresight)
        on_sky = horn_angles(boresight, offsets)
        if not self.low_passed:
            return on_sky
        both: Iterable[tuple[Angles, Angles]]
        if self._horizon:
            both = zip(on_sky, horn_angles(self._horizon[span].astype(float), offsets), strict=True)
        elif (matrix := self._demodulated_in) is not None:
            both = ((angles, rotated(angles, matrix)) for angles in on_sky)
        else:
            return ((theta, phi, 0 * psi) for theta, phi, psi in on_sky)
        return ((theta, phi, (psi - local[2]) % np.pi) for (theta, phi, psi), local in both)


def _kind(node: h5py.Dataset | h5py.Group) -> str:
    """The NumPy kind, such as "f", of detector data. It is "" unless a dataset has two axes."""
    if isinstance(node, h5py.Dataset):
        return node.dtype.kind if node.ndim == 2 else ""
    return np.dtype(plain(node.attrs.get("dtype", "V"))).kind


def _usual(in_job: str, default: str, offered: Container[str]) -> str:
    """The job's name for something, unless that was not saved: map-makers use scratch copies."""
    return in_job if in_job in offered else default


def _inside(
    intervals: Stored, times: Stored, wanted: bool, rows: Iterable[int], span: slice
) -> Iterator[np.ndarray]:
    """Yield, for each row, where being in an interval is as `wanted`. Stop times are exclusive."""
    (starts, stops), seconds = np.sort(np.asarray(intervals), axis=1), times[span]
    # TOAST makes one exception: an interval that stops at the last sample includes it.
    stops = np.where(stops >= times[-1:], np.inf, stops)
    inside = np.searchsorted(starts, seconds, "right") > np.searchsorted(stops, seconds, "right")
    return (inside == wanted for _ in rows)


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

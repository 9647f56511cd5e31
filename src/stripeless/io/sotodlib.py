"""Reading observations that sotodlib saved as an `AxisManager`, raw or demodulated."""

from __future__ import annotations

import functools
import itertools
import logging
import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase

import h5py
import numpy as np

from stripeless._runtime.notes import listed
from stripeless.data.scan import Detectors
from stripeless.io import limits, offers
from stripeless.io.axis_manager import AxisManager, Field, Ranges, managers
from stripeless.io.checks import Checker
from stripeless.io.choices import Choices
from stripeless.io.clock import EARLIEST_DATE
from stripeless.io.hdf5 import Stored, Streams, plain
from stripeless.io.horizon import HOW_TO_GIVE, SITES, Site, parse_site, to_equatorial
from stripeless.io.quaternions import Angles, from_angles, group_horns, horn_angles
from stripeless.io.reader import ALL_BITS, FlagSet, ScanReader
from stripeless.io.selection import band_labels

_DEMODULATED = "demodulated"  # the --component that stands for the three fields below
_DEMODULATED_FIELDS = {"dsT": "T", "demodQ": "Q", "demodU": "U"}
_USUAL_FLAGS = "glitch_flags"
_SHARED = {"hwp": "hwp_angle", "azimuth": "boresight/az", "times": "timestamps"}
_FIT = "white_noise", "fknee", "alpha"


def recognises(file: h5py.File) -> bool:
    return any(map(_is_observation, managers(file)))


def _is_observation(group: h5py.Group) -> bool:
    return any(
        name in group for name in ("timestamps", "boresight", "signal", *_DEMODULATED_FIELDS)
    )


def read(file: h5py.File, choices: Choices) -> list[ScanReader]:
    """One scan for each chosen manager.

    A file's managers may be different observations, or one observation at several stages of
    processing. So if it has several, the user must choose.
    """
    groups = {group.name.strip("/"): group for group in managers(file) if _is_observation(group)}
    check, patterns = Checker(file.filename), [pattern.strip("/") for pattern in choices.group]
    chosen = [name for name in groups if any(fnmatchcase(name, pattern) for pattern in patterns)]
    if not patterns and len(groups) > 1:
        check.fail(f"it holds several AxisManagers ({listed([*groups])}): choose with --group")
    if patterns and not chosen and "" not in groups:
        check.fail(f"no group matches {', '.join(patterns)}: it holds {listed([*groups])}")
    return [
        Observation(groups[name], file.filename + f":{name}" * (len(groups) > 1), choices)
        for name in chosen or groups
    ]


class Observation(ScanReader):
    """One `AxisManager`. If it is demodulated, each detector's T, Q and U count as detectors."""

    def __init__(self, group: h5py.Group, name: str, choices: Choices) -> None:
        super().__init__(name, "sotodlib")
        self._check, file, manager = Checker(name), group.file, AxisManager(group)
        self._fields, self.record["group"] = manager.fields, group.name
        names = self._check.names(manager.axes["dets"], len(manager.axes["dets"]))
        self._shape = len(names), int(manager.axes["samps"])
        limits.check_shape(f"{name}: the observation", *self._shape)

        site = self._site(file, choices)
        needs_site = site is None and "boresight_equ/ra" not in self._fields
        kinds = self._take_signal(file, choices, needs_site)
        self._take_boresight(file, site, choices)
        self._take_flags(file, choices)
        detectors, rows = self._focal_plane(file, names, kinds)
        self._describe(detectors, self._shape[1], rows)
        self._take_clock(None)
        if self._site_used and self.clock and self.clock.first < EARLIEST_DATE:
            self._check.fail(f"timestamps start at {self.clock.first:g}, but must be Unix time")
        self._take_noise(file, kinds, choices)

    def _stored(self, file: h5py.File, path: str, shape: tuple[int, ...]) -> Stored:
        if path not in self._fields:
            self._check.fail(f"the field {path} is missing")
        self._check.array(stored := Stored(file, self._fields[path].label), path, shape)
        return stored

    def _to_radians(self, path: str) -> float:
        unit = self._fields[path].unit
        return self._check.unit(unit, path, "rad") if unit else 1.0

    def _site(self, file: h5py.File, choices: Choices) -> Site | None:
        """The site from --site, or else from the field `site` that sotodlib's map-makers add."""
        if choices.site or "site" not in self._fields:
            return choices.site
        field = self._fields["site"]
        stated = str(field.value or plain(file[field.label][()]))
        return parse_site(stated) if stated in SITES else None

    def _take_signal(self, file: h5py.File, choices: Choices, needs_site: bool) -> list[str]:
        """Choose the TOD to map. Returns the names of the demodulated fields among them."""
        offered = [
            path
            for path, field in self._fields.items()
            if field.axes == ["dets", "samps"] and "/" not in path and _is_float(file, field)
        ]
        kinds = [kind for kind in _DEMODULATED_FIELDS if kind in offered]
        if {"demodQ", "demodU"} <= set(kinds):
            offered = [_DEMODULATED, *(path for path in offered if path not in kinds)]
        usual = _DEMODULATED if _DEMODULATED in offered else "signal"
        taken = offers.components(self, offered, usual, choices)
        if len(taken) > 1 and {_DEMODULATED, *_DEMODULATED_FIELDS} & set(taken):
            self._check.fail(
                "demodulated TOD cannot be added to other components: give --component one name"
            )
        kinds = kinds if taken == (_DEMODULATED,) else [kind for kind in kinds if kind in taken]
        paths, self.low_passed = kinds or taken, bool(kinds)

        unstated = not choices.units and not all(self._fields[path].unit for path in paths)
        self._ask_for(unstated, needs_site)
        tod = [self._check.streams(file, self._fields[p].label, self._shape) for p in paths]
        self._to_uK = [offers.to_microkelvin(self, p, self._fields[p].unit, choices) for p in paths]
        self._components = list(zip(tod, self._to_uK, strict=True))
        if kinds:
            self._components = [(_Stacked(self._components, self._shape[0]), 1.0)]
        return kinds

    def _ask_for(self, unit: bool, site: bool) -> None:
        """Refuse a file whose unit or site is needed, asking for both in one message."""
        wanted = ["the signal's unit with --units (K_CMB, mK_CMB or uK_CMB)"] * unit
        wanted += [f"the telescope's location with --site ({HOW_TO_GIVE})"] * site
        if wanted:
            self._check.fail(f"it lacks information that a map needs: give {' and '.join(wanted)}")

    def _take_boresight(self, file: h5py.File, site: Site | None, choices: Choices) -> None:
        on_sky = "boresight_equ/ra" in self._fields
        self._site_used, self.coord = None if on_sky else site, offers.frame(self, "C", choices)
        self._track = [f"boresight_equ/{key}" for key in ("ra", "dec", "psi")]
        if not on_sky:
            self._track = [f"boresight/{key}" for key in ("az", "el", "roll")]
            self.record["site"] = str(site)
        elif choices.site:
            offers.overruled(self, "site", "its pointing on the sky (boresight_equ)")
        optional = [self._track[2], "boresight/az", *["hwp_angle"] * (not self.low_passed)]
        paths = [*self._track[:2], "timestamps", *(p for p in optional if p in self._fields)]
        self._series = {path: self._stored(file, path, self._shape[1:]) for path in paths}
        self.record |= {"pointing": self._track[0].split("/")[0], "hwp": "hwp_angle" in paths}
        if any(path.startswith("wobble_params/") for path in self._fields):
            self.note("the pointing is not corrected for the HWP wobble in wobble_params")

    def _take_flags(self, file: h5py.File, choices: Choices) -> None:
        for path, field in self._fields.items():
            flags: Ranges | Stored | None = None
            if field.encoding == "rangesmatrix":
                flags = Ranges(file, field.label)
            elif path.startswith("flags/") and field.encoding == "ndarray":
                flags = Stored(file, field.label)
            if flags is not None and flags.shape in (self._shape, self._shape[1:]):
                name = path.removeprefix("flags/")
                rows = functools.partial(_detector_flags, flags, self._shape[0])
                self.flag_sets[name] = FlagSet(rows, ALL_BITS * (name == _USUAL_FLAGS))
            elif path == f"flags/{_USUAL_FLAGS}":
                self._check.fail(f"{path} must hold one flag for each sample")
        others, usual = [n for n in self.flag_sets if n != _USUAL_FLAGS], self.masks_in_use
        if others and not choices.flags:
            applied = f"cutting the samples in {_USUAL_FLAGS}" if usual else "cutting no samples"
            message = f"{applied}, and ignoring the flags {listed(others, 6)}"
            level = logging.INFO if usual else logging.WARNING
            self.note(f"{message}: choose with --flags", level=level)

    def _focal_plane(
        self, file: h5py.File, names: tuple[str, ...], kinds: list[str]
    ) -> tuple[Detectors, np.ndarray]:
        """The detectors, one for each demodulated field in `kinds`, and their rows of the TOD."""

        def column(key: str, default: float | None = None) -> np.ndarray:
            path = f"focal_plane/{key}"
            if path not in self._fields and default is not None:
                return np.full(len(names), default)
            if path in self._fields and self._fields[path].value is not None:
                return np.full(len(names), self._fields[path].value * self._to_radians(path))
            return np.asarray(self._stored(file, path, (len(names),))) * self._to_radians(path)

        q, u = column("Q", 1.0), column("U", 0.0)
        gamma = column("gamma", 0.0 if "focal_plane/Q" in self._fields else None)
        plane = np.array([column("xi"), column("eta"), gamma + np.arctan2(u, q) / 2], dtype=float)
        plane = np.vstack([plane, column("T", 1.0), column("P", 1.0) * np.hypot(q, u)])
        rows = self._placed(plane, names)
        (xi, eta, gamma, intensity, efficiency), named = plane[:, rows], [names[r] for r in rows]
        sine = self._check.each(np.hypot(xi, eta), "hypot(xi, eta)", named, 0, 1, "at most 1")
        self._check.each(gamma, "gamma", named, -4 * np.pi, 4 * np.pi, "in radians, not degrees")
        towards = np.arctan2(-xi, -eta)
        quaternions = from_angles(np.arcsin(sine), towards, -towards)
        horn, _, first = group_horns(quaternions, tuple(named), self._check)
        self._horn_quaternions = quaternions[first]
        bands = self._bands(file, names)
        self.bands = bands and tuple(bands[row] for row in rows) * max(len(kinds), 1)
        if not kinds:
            return Detectors(tuple(named), horn, gamma % np.pi, intensity, efficiency), rows
        # signal = dsT + demodQ cos 4 hwp + demodU sin 4 hwp, and the HWP reverses gamma.
        polarised = np.array([kind != "dsT" for kind in kinds])[:, None]
        turn = np.array([np.pi / 4 * (kind == "demodU") for kind in kinds])[:, None]
        responses = (turn - gamma) % np.pi, intensity * ~polarised, efficiency * polarised
        labels = tuple(f"{kind}_{name}" for kind in kinds for name in named)
        detectors = Detectors(labels, np.tile(horn, len(kinds)), *(r.ravel() for r in responses))
        return detectors, (len(names) * np.arange(len(kinds))[:, None] + rows).ravel()

    def _placed(self, plane: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
        """The rows of the detectors whose values in the focal plane are all finite."""
        placed = np.isfinite(plane).all(axis=0)
        if not placed.any():
            self._check.fail("no detector has a finite position and angle in focal_plane")
        if count := np.count_nonzero(~placed):
            first = names[np.argmin(placed)]
            why = "no finite position or angle in focal_plane, so they are left out"
            self.note(f"{count} of the detectors, such as {first!r}, have {why}", "not placed")
        return np.flatnonzero(placed)

    def _bands(self, file: h5py.File, names: tuple[str, ...]) -> tuple[str, ...] | None:
        if field := self._fields.get("det_info/wafer/bandpass"):
            stored = Stored(file, field.label)
            return band_labels(self._check.texts(stored, "", len(names)), None)
        found = (re.search(r"(?<![^_])f\d{3}(?![^_])", name) for name in names)
        return band_labels([match[0] if match else "" for match in found], None)

    def _take_noise(self, file: h5py.File, kinds: list[str], choices: Choices) -> None:
        """Read a noise fit of sotodlib's preprocessing pipeline, if --noise-model names one."""
        fits = {
            path.removesuffix("/fit"): (field, field.labels.get(str(field.axes[-1]), []))
            for path, field in self._fields.items()
            if path.endswith("/fit") and len(field.axes) == 2
        }
        fits = {path: fit for path, fit in fits.items() if set(_FIT) <= set(fit[1])}
        endings = [_DEMODULATED_FIELDS[kind] for kind in kinds] or [""]
        stems = dict.fromkeys(path[:-1] if kinds else path for path in fits)
        offered = [stem for stem in stems if all(stem + end in fits for end in endings)]
        doubt = ", which may have been fitted before calibration"
        if (stem := offers.noise_model(self, offered, "", choices, doubt)) is None:
            return
        tables = [
            np.asarray(Stored(file, field.label))[:, [columns.index(key) for key in _FIT]]
            for field, columns in (fits[stem + end] for end in endings)
        ]
        white, f_knee_hz, alpha = np.vstack(tables)[self._rows].T
        white = white * np.take(self._to_uK, self._rows // self._shape[0])
        sigma = white * np.sqrt(self.sample_rate_hz / 2)  # `white` is the root of a one-sided PSD
        check = Checker(f"{self.name}: {stem}")
        self.stated_noise = check.noise(self.names, 1, sigma, f_knee_hz, alpha)

    def label(self, key: str) -> str:
        return _SHARED.get(key, key)

    def _read(self, path: str, span: slice) -> np.ndarray | None:
        if path not in self._series:
            return None
        factor = 1.0 if path == "timestamps" else self._to_radians(path)
        return self._series[path][span].astype(float) * factor

    def _shared(self, key: str, span: slice) -> np.ndarray | None:
        return self._read(_SHARED[key], span)

    def _angles(self, horns: np.ndarray, span: slice) -> Iterator[Angles]:
        lon, lat, roll, times = (self._read(path, span) for path in (*self._track, "timestamps"))
        assert lon is not None and lat is not None and times is not None
        if np.any(np.abs(lat) > np.pi):
            self._check.fail(f"{self._track[1]} reaches {np.nanmax(np.abs(lat)):.4g}: use radians")
        theta, phi, psi = np.pi / 2 - lat, lon, np.zeros(len(lon))
        if self._site_used:
            theta, phi, psi = to_equatorial(self._site_used, times, lon, lat)
        boresight = from_angles(theta, phi, psi if roll is None else psi + roll)
        return horn_angles(boresight, self._horn_quaternions[horns])


def _is_float(file: h5py.File, field: Field) -> bool:
    if field.encoding == "flacarray":
        return "stream_gains" in file[field.label]
    return field.encoding in ("ndarray", "quantity") and file[field.label].dtype.kind == "f"


def _detector_flags(
    flags: Ranges | Stored, detectors: int, rows: np.ndarray, span: slice
) -> Iterator[np.ndarray]:
    """Yield flags by row of the TOD. A detector's flags apply to each of its demodulated fields."""
    return flags.rows(rows % detectors, span)


class _Stacked:
    """Several (detector, sample) arrays, converted to uK and stacked into one `Streams`."""

    def __init__(self, parts: list[tuple[Streams, float]], height: int) -> None:
        self._parts, self._height = parts, height
        self.dtype = np.result_type(*(array.dtype for array, _ in parts))

    def rows(self, indices: Iterable[int], span: slice) -> Iterator[np.ndarray]:
        for part, rows in itertools.groupby(indices, lambda index: index // self._height):
            array, to_uK = self._parts[part]
            for tod in array.rows([row % self._height for row in rows], span):
                yield np.multiply(tod, to_uK, dtype=self.dtype)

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

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import listed
from stripeless.data.scan import Detectors
from stripeless.io import deconvolution, limits, offers, sotodlib_steps
from stripeless.io.axis_manager import AxisManager, Field, managers
from stripeless.io.checks import Checker
from stripeless.io.choices import Choices
from stripeless.io.clock import EARLIEST_DATE
from stripeless.io.hdf5 import Stored, Streams, plain
from stripeless.io.horizon import HOW_TO_GIVE, SITES, WEATHER, Site, parse_site, to_equatorial
from stripeless.io.missing import as_nan
from stripeless.io.quaternions import (
    NO_TURN,
    Angles,
    from_angles,
    group_horns,
    horn_angles,
    right_product,
)
from stripeless.io.reader import ScanReader
from stripeless.io.selection import band_labels
from stripeless.io.sotodlib_flags import take_flags

_DEMODULATED = "demodulated"  # the --component that stands for the three fields below
_DEMODULATED_FIELDS = {"dsT": "T", "demodQ": "Q", "demodU": "U"}
_TOCO = {"pressure": 550, "temperature": 0, "humidity": 0.2}
_WEATHERS = dict.fromkeys(("toco", "act", "so", "sa"), _TOCO) | {"vacuum": dict.fromkeys(_TOCO, 0)}
_PEEKED = 1 << 15  # samples: enough turns of the HWP to find its speed and its wobble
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

        site = self._site(manager, choices)
        needs_site = site is None and "boresight_equ/ra" not in self._fields
        kinds = self._take_signal(file, choices, needs_site)
        self._take_boresight(file, site, choices)
        self._require_steps(manager, site)
        take_flags(self, file, self._fields, self._shape, choices)
        response = sotodlib_steps.Response(manager, choices.deconvolve, self._check)
        detectors, rows = self._focal_plane(manager, names, kinds, response)
        self._describe(detectors, self._shape[1], rows)
        self._take_clock(None)
        if self._site_used and self.clock and self.clock.first < EARLIEST_DATE:
            self._check.fail(f"timestamps start at {self.clock.first:g}, but must be Unix time")
        if self._wobbles.any():
            self._settle_wobble()
        self.record["deconvolved"] = [*response.parts.values()]
        if response.stated:  # they have been deconvolved, or are about to be
            hertz = self._modulation_hz(), self.sample_rate_hz
            self.passband_hz = deconvolution.passband_hz(response.typical_tau_s, *hertz)
        if response.parts:
            self._deconvolve(file, response, kinds)
        if kinds:
            self._components = [(_Stacked(self._components, self._shape[0]), 1.0)]
        self._take_noise(file, kinds, choices)

    def _require_steps(self, manager: AxisManager, site: Site | None) -> None:
        """Refuse a file with a correction that has not been applied, and note any filters."""
        if not self.low_passed:
            sotodlib_steps.require_hwp_angle(manager, self._check)
        sotodlib_steps.require_pointing_model(manager, site, self._check)
        sotodlib_steps.require_one_gamma(manager, self._check)
        if signs := sotodlib_steps.signs_of_filters(manager):
            self.record["signs_of_filters"] = signs
            lacks = "the map lacks any sky that filters removed before the TOD were saved"
            self.note(f"it has {listed(signs)}: {lacks}", level=logging.INFO)

    def _stored(self, file: h5py.File, path: str, shape: tuple[int, ...]) -> Stored:
        if path not in self._fields:
            self._check.fail(f"the field {path} is missing")
        self._check.array(stored := Stored(file, self._fields[path].label), path, shape)
        return stored

    def _to_radians(self, path: str) -> float:
        unit = self._fields[path].unit
        return self._check.unit(unit, path, "rad") if unit else 1.0

    def _site(self, manager: AxisManager, choices: Choices) -> Site | None:
        """The site from --site, or else from the field `site` that sotodlib's map-makers add."""
        stated = str(plain(manager.value("site")))
        site = choices.site or (parse_site(stated) if stated in SITES else None)
        if site is None or "boresight_equ/ra" in self._fields:
            return site
        name = str(plain(manager.value("weather", "typical")))
        paths = {key: f"weather/{key}" for key in WEATHER if f"weather/{key}" in self._fields}
        weather = _WEATHERS.get(name) or {k: np.mean(manager.value(p)) for k, p in paths.items()}
        how = "give it as --site NAME,pressure=MBAR,temperature=CELSIUS,humidity=FRACTION"
        if not (weather or "pressure" in site.given or (name == "typical" and not paths)):
            self._check.fail(f"its weather, {name!r}, is not known: {how}")
        try:
            return site.in_weather(weather)
        except StripelessError as error:
            self._check.fail(f"in its weather, {error}: {how}")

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
        optional = self._track[2], "boresight/az", "hwp_angle"
        paths = [*self._track[:2], "timestamps", *(p for p in optional if p in self._fields)]
        self._series = {path: self._stored(file, path, self._shape[1:]) for path in paths}
        modulated = "hwp_angle" in paths and not self.low_passed
        self.record |= {"pointing": self._track[0].split("/")[0], "hwp": modulated}

    def _focal_plane(
        self,
        manager: AxisManager,
        names: tuple[str, ...],
        kinds: list[str],
        response: sotodlib_steps.Response,
    ) -> tuple[Detectors, np.ndarray]:
        """The detectors, one for each demodulated field in `kinds`, and their rows of the TOD."""

        def column(key: str, default: float | None = None) -> np.ndarray:
            return self._column(manager, f"focal_plane/{key}", default)

        q, u = column("Q", 1.0), column("U", 0.0)
        gamma = column("gamma", 0.0 if "focal_plane/Q" in self._fields else None)
        plane = np.array([column("xi"), column("eta"), gamma + np.arctan2(u, q) / 2], dtype=float)
        plane = np.vstack([plane, column("T", 1.0), column("P", 1.0) * np.hypot(q, u)])
        wobbles = np.zeros((2, len(names)))
        if manager.under("wobble_params") and "hwp_angle" in self._series:
            wobbles[0] = np.radians(self._column(manager, "wobble_params/amp", unit="arcmin") / 60)
            wobbles[1] = self._column(manager, "wobble_params/phase")
        kind = self._texts(manager, "det_info/wafer/type") or ["OPTC"] * len(names)
        optical = np.array([text.strip().upper() == "OPTC" for text in kind])
        needs = {
            "no finite position or angle in focal_plane": np.isfinite(plane).all(axis=0),
            "no finite wobble_params": np.isfinite(wobbles).all(axis=0),
            response.unusable: response.usable,
        }
        rows = self._usable(names, optical, needs)
        (xi, eta, gamma, intensity, efficiency), named = plane[:, rows], [names[r] for r in rows]
        self._check.each(np.hypot(xi, eta), "hypot(xi, eta)", named, 0, 1, "at most 1")
        self._check.each(gamma, "gamma", named, -4 * np.pi, 4 * np.pi, "in radians, not degrees")
        quaternions = _from_xi_eta(xi, eta)
        horn = group_horns(quaternions, tuple(named), self._check)[0]
        # The bands of one horn wobble differently, and so do not share a line of sight.
        sights = np.column_stack([horn, wobbles[:, rows].T])
        _, first, horn = np.unique(sights, axis=0, return_index=True, return_inverse=True)
        horn = horn.ravel()
        self._horn_quaternions, self._wobbles = quaternions[first], sights[first, 1:]
        bands = self._bands(manager, names)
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

    def _column(
        self, manager: AxisManager, path: str, default: float | None = None, unit: str = "rad"
    ) -> np.ndarray:
        """A number for each detector, from a field that has that, or one number for all."""
        if (value := manager.value(path, default)) is None:
            self._check.fail(f"the field {path} is missing")
        array = self._check.array(value, path, self._shape[:1], (), (1,))
        stated = self._fields[path].unit if path in self._fields else None
        factor = self._check.unit(stated, path, unit) if stated else 1.0
        return as_nan(np.broadcast_to(array, self._shape[0]).astype(float)) * factor

    def _texts(self, manager: AxisManager, path: str) -> tuple[str, ...]:
        if (value := manager.value(path)) is None:
            return ()
        each = [value] * self._shape[0] if isinstance(value, str) else value
        return self._check.texts(each, path, self._shape[0])

    def _usable(
        self, names: tuple[str, ...], optical: np.ndarray, needs: dict[str, np.ndarray]
    ) -> np.ndarray:
        """The rows of the optical detectors that meet all `needs`, whose keys name the lack."""
        dark = "a det_info/wafer/type other than OPTC"
        usable = np.ones(len(names), bool)
        for lack, met in ({dark: optical} | needs).items():
            lost, usable = np.flatnonzero(usable & ~met), usable & met
            if not usable.any():
                self._check.fail(f"no detector can be mapped: {len(lost)} have {lack}")
            if len(lost):
                some = f"{len(lost)} of the detectors, such as {names[lost[0]]!r},"
                level = logging.INFO if lack == dark else logging.WARNING
                self.note(f"{some} have {lack}, so they are left out", lack, level)
        return np.flatnonzero(usable)

    def _bands(self, manager: AxisManager, names: tuple[str, ...]) -> tuple[str, ...] | None:
        for path in "det_info/wafer/bandpass", "det_cal/bandpass":
            if stated := self._texts(manager, path):
                return band_labels(stated, None)
        found = (re.search(r"(?<![^_])f\d{3}(?![^_])", name) for name in names)
        return band_labels([match[0] if match else "" for match in found], None)

    def _settle_wobble(self) -> None:
        """Drop the correction for the HWP's wobble if the stored pointing already follows it."""
        if not self._site_used:
            span = slice(0, min(self._shape[1], _PEEKED))
            stored, wobble = self._boresight(span), max(self._wobbles, key=lambda w: abs(w[0]))
            steps, more = (
                np.diff(next(horn_angles(boresight, [NO_TURN]))[0])
                for boresight in (stored, self._deflected(stored, span, *wobble))
            )
            wobbling = more - steps
            if np.nansum(steps * wobbling) > np.nansum(wobbling**2) / 2:
                self._wobbles = 0 * self._wobbles
        self.record["wobble"] = "applied" if self._wobbles.any() else "already in the pointing"

    def _modulation_hz(self) -> float:
        """Four times the HWP's frequency, or 0 without one."""
        if (hwp := self._read("hwp_angle", slice(0, _PEEKED))) is None:
            return 0.0
        steps = np.abs(np.angle(np.exp(1j * np.diff(hwp))))
        return float(np.median(np.nan_to_num(steps))) * 2 / np.pi * self.sample_rate_hz

    def _deconvolve(
        self, file: h5py.File, response: sotodlib_steps.Response, kinds: list[str]
    ) -> None:
        """Deconvolve the TOD as they are read, and flag the ends of each unbroken stretch."""
        samples, rate_hz = self._shape[1], self.sample_rate_hz
        highest_hz = deconvolution.EXACT_BAND * rate_hz / 2
        instead = "deconvolve the TOD with sotodlib, and give --deconvolve none"
        if self._modulation_hz() > highest_hz:
            self._check.fail(f"its HWP modulates the sky at over {highest_hz:.3g} Hz: {instead}")
        taps = response.taps(np.unique(self._rows % self._shape[0]), rate_hz)
        for number, (stored, to_uK) in enumerate(self._components):
            streams = deconvolution.Deconvolved(stored, taps, samples)
            if kinds and kinds[number] != "dsT":
                other, sign = ("demodU", 1) if kinds[number] == "demodQ" else ("demodQ", -1)
                if not {other, "hwp_angle"} <= self._fields.keys():
                    self._check.fail(f"deconvolving Q and U needs both, and hwp_angle: {instead}")
                if (unit := self._fields[other].unit) != self._fields[kinds[number]].unit:
                    self._check.fail(f"{other} is in {unit}: save demodQ and demodU in one unit")
                pair = self._check.streams(file, self._fields[other].label, self._shape), sign
                angle = self._series["hwp_angle"], self._to_radians("hwp_angle")
                streams = deconvolution.DeconvolvedPolarisation(stored, taps, pair, angle)
            self._components[number] = streams, to_uK
        edges = np.array([0, *(self.clock.gaps if self.clock else ()), samples])
        windows = np.column_stack(
            [edges[:-1] + deconvolution.REACH, edges[1:] - deconvolution.REACH]
        )
        self.windows = windows[windows[:, 0] < windows[:, 1]]

    def read_flags(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """A deconvolved sample is flagged too if it depends on a flagged one."""
        if not self.record["deconvolved"]:
            yield from super().read_flags(rows)
            return
        wide = deconvolution.widened(self.span, self._shape[1])
        own = slice(self.span.start - wide.start, self.span.stop - wide.start)
        stated = self.with_samples(wide.start, wide.stop).read_flag_bits(rows, self.masks_in_use)
        for flags, around in zip(super().read_flags(rows), stated, strict=True):
            yield flags | deconvolution.within_reach(around)[own]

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
        return as_nan(self._series[path][span]).astype(float) * factor

    def _shared(self, key: str, span: slice) -> np.ndarray | None:
        return None if key == "hwp" and self.low_passed else self._read(_SHARED[key], span)

    def _angles(self, horns: np.ndarray, span: slice) -> Iterator[Angles]:
        boresight = self._boresight(span)
        deflected = functools.lru_cache(2)(functools.partial(self._deflected, boresight, span))
        for wobble, alike in itertools.groupby(horns, lambda horn: tuple(self._wobbles[horn])):
            offsets = self._horn_quaternions[list(alike)]
            yield from horn_angles(deflected(*wobble) if wobble[0] else boresight, offsets)

    def _deflected(
        self, boresight: np.ndarray, span: slice, amplitude: float, phase: float
    ) -> np.ndarray:
        """The boresight as the HWP deflects it, in a circle for each of its turns."""
        hwp = self._read("hwp_angle", span)
        assert hwp is not None
        with np.errstate(all="ignore"):  # flagged samples may hold anything
            turn = _from_xi_eta(-amplitude * np.cos(hwp - phase), amplitude * np.sin(hwp - phase))
            return np.einsum("ijs,sj->si", right_product(turn.T), boresight)

    def _boresight(self, span: slice) -> np.ndarray:
        lon, lat, roll, times = (self._read(path, span) for path in (*self._track, "timestamps"))
        assert lon is not None and lat is not None and times is not None
        if np.any(np.abs(lat) > np.pi):
            self._check.fail(f"{self._track[1]} reaches {np.nanmax(np.abs(lat)):.4g}: use radians")
        theta, phi, psi = np.pi / 2 - lat, lon, np.zeros(len(lon))
        if self._site_used:
            theta, phi, psi = to_equatorial(self._site_used, times, lon, lat)
        return from_angles(theta, phi, psi if roll is None else psi + roll)


def _from_xi_eta(xi: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """The shortest rotations from the boresight to these places in the focal plane."""
    towards = np.arctan2(-xi, -eta)
    return from_angles(np.arcsin(np.hypot(xi, eta)), towards, -towards)


def _is_float(file: h5py.File, field: Field) -> bool:
    if field.encoding == "flacarray":
        return "stream_gains" in file[field.label]
    return field.encoding in ("ndarray", "quantity") and file[field.label].dtype.kind == "f"


class _Stacked:
    """Several (detector, sample) arrays, converted to uK and stacked into one `Streams`."""

    def __init__(self, parts: list[tuple[Streams, float]], height: int) -> None:
        self._parts, self._height = parts, height
        self.dtype = np.result_type(*(array.dtype for array, _ in parts))

    def rows(self, indices: Iterable[int], span: slice) -> Iterator[np.ndarray]:
        for part, rows in itertools.groupby(indices, lambda index: index // self._height):
            array, to_uK = self._parts[part]
            for tod in array.rows([row % self._height for row in rows], span):
                yield np.multiply(as_nan(tod), to_uK, dtype=self.dtype)

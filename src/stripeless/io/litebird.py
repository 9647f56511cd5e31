"""The HDF5 observations of litebird_sim, whose pointing is in the ecliptic frame."""

from __future__ import annotations

import json
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import h5py
import numpy as np
from ducc0.pointingprovider import PointingProvider

from stripeless._runtime.progress import log
from stripeless.data.scan import Detectors
from stripeless.io import limits
from stripeless.io.checks import TO_MICROKELVIN, Checker
from stripeless.io.hdf5 import Stored, attribute, optional, plain
from stripeless.io.quaternions import group_horns, horn_angles, right_product
from stripeless.io.reader import Angles, ScanReader

_BORESIGHT, _PLATE = "pointing_provider_rot_quaternion", "pointing_provider_hwp"
_NO_TURN = np.array([0.0, 0.0, 0.0, 1.0])
_IDEAL_PLATE = np.diag([1.0, 1.0, -1.0, -1.0]).tolist()
_MJD_ZERO = datetime(1858, 11, 17)


def recognises(file: h5py.File) -> bool:
    return bool(_time_streams(file))


def _time_streams(file: h5py.File) -> list[str]:
    return [
        name
        for name, node in file.items()
        if isinstance(node, h5py.Dataset) and "detectors" in node.attrs and "mjd_time" in node.attrs
    ]


class Observation(ScanReader):
    coord = "E"

    def __init__(self, file: h5py.File) -> None:
        self.name = file.filename
        check = Checker(self.name)
        tod = self._take_signal(file, check)
        described = json.loads(attribute(tod, "detectors"))
        names = [one.get("name") or str(row) for row, one in enumerate(described)]
        named = check.names(names, self._signal.shape[0])
        self._take_pointing(file, tod, check)
        self._take_plate(file, described)
        self._take_detectors(file, named, described, check)
        self._flags = [optional(file, f"flags_{row:04d}") for row in range(len(names))]
        self._global_flags = optional(file, "global_flags")

        self.stated_noise = {}
        net, knee_mhz, alpha = (_column(described, k) for k in ("net_ukrts", "fknee_mhz", "alpha"))
        if net.any():  # 0 is litebird_sim's default: no model was given
            sigma = net * np.sqrt(self.sample_rate_hz)
            self.stated_noise = check.noise(named, 1, sigma, knee_mhz / 1e3, alpha)

    def _take_signal(self, file: h5py.File, check: Checker) -> h5py.Dataset:
        found = _time_streams(file)
        label = "tod" if "tod" in found else found[0]
        if others := ", ".join(name for name in found if name != label):
            if label != "tod":
                check.fail(
                    f"there are several time streams ({label}, {others}): "
                    "add up those that you want in one called tod, or save only one"
                )
            log.warning(f"{self.name}: mapping tod, and leaving out {others}")
        self._signal, tod = Stored(file, label), file[label]
        if len(check.array(self._signal, label).shape) != 2:
            check.fail(f"{label} has shape {tod.shape}, but should be (detector, sample)")
        limits.check_shape(f"{self.name}: {label}", *tod.shape)
        self.samples, self._stored_type = tod.shape[1], tod.dtype
        self.sample_rate_hz = check.positive(attribute(tod, "sampling_rate_hz"), "sampling_rate_hz")
        units = tod.attrs.get("units", "K_CMB")
        self._to_uK = TO_MICROKELVIN[check.choice(units, f"the unit of {label}", TO_MICROKELVIN)]
        return tod

    def _take_pointing(self, file: h5py.File, tod: h5py.Dataset, check: Checker) -> None:
        if _BORESIGHT not in file:
            check.fail(
                f"the dataset {_BORESIGHT} is missing: "
                "call prepare_pointings() before write_observations()"
            )
        self._boresight, boresight = Stored(file, _BORESIGHT), file[_BORESIGHT]
        check.array(self._boresight, "", (len(boresight), 4))
        rate = check.positive(attribute(boresight, "sampling_rate_hz"), f"the rate of {_BORESIGHT}")
        self._boresight_rate_hz = rate
        self._start_s = _start_s(tod, boresight, self.sample_rate_hz, check)
        end_s = self._start_s + (self.samples - 1) / self.sample_rate_hz
        if self._start_s < 0 or end_s * rate > len(boresight) - 1 + 1e-6:
            check.fail(f"{_BORESIGHT} does not cover the time of the observation")

        self._angles, self._hwp = optional(file, "pointings"), optional(file, "hwp_angle")
        for stored, shape in (self._angles, (*tod.shape, 3)), (self._hwp, (self.samples,)):
            if stored:
                check.array(stored, "", shape)

    def _take_plate(self, file: h5py.File, described: list[Any]) -> None:
        self._plate = None
        if _PLATE not in file:
            return
        keys = "start_angle_rad", "ang_speed_radpsec"
        self._plate = [float(attribute(file[_PLATE], key)) for key in keys]
        # The plate starts anew in each observation. A file does not say if it is only part of one.
        if not self._hwp and self._start_s > 0 and file.attrs.get("mpi_rank", 0) > 0:
            log.warning(
                f"{self.name}: taking the half-wave plate to start with this file. If the "
                "simulation used n_blocks_time > 1, save it with write_full_pointings=True"
            )
        plates = (one.get("jones_hwp") or one.get("mueller_hwp") for one in described)
        if any(plate not in (None, _IDEAL_PLATE) for plate in plates):
            log.warning(f"{self.name}: the half-wave plate is not ideal, but is mapped as ideal")

    def _take_detectors(
        self, file: h5py.File, names: tuple[str, ...], described: list[Any], check: Checker
    ) -> None:
        self._offsets = [Stored(file, f"rot_quaternion_{row:04d}") for row in range(len(names))]
        for offset in self._offsets:
            check.array(offset, "", (1, 4), self._boresight.shape)
        self._fixed = np.array([file[offset.label][0] for offset in self._offsets])
        horn, turn, self._first = group_horns(self._fixed, names, check)
        self._moving = any(offset.shape[0] > 1 for offset in self._offsets)
        if self._moving:  # pointing errors move each detector in its own way
            horn, turn, self._first = np.arange(len(names)), 0 * turn, np.arange(len(names))

        angle = _column(described, "pol_angle_rad")
        angle = check.each(angle, "pol_angle_rad", names, -np.inf, np.inf, "finite")
        # The plate reverses a detector's angle, but not the turn of its quaternion.
        angle += turn if self._plate is None and self._hwp is None else -turn
        efficiency = _column(described, "pol_efficiency", 1)
        efficiency = check.each(efficiency, "pol_efficiency", names, 0, 2, "a fraction")
        self.detectors = Detectors(names, horn, angle % np.pi, np.ones(len(names)), efficiency)

    def read_signal(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        return self._signal.rows(rows)

    def read_flags(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        shared = self._expand(self._global_flags)
        return (shared | self._expand(self._flags[row]) for row in rows)

    def _expand(self, runs: Stored | None) -> np.ndarray:
        """Flags from their run lengths and values."""
        if runs is None:
            return np.zeros(self.samples, bool)
        check = Checker(self.name)
        lengths, values = np.asarray(check.array(runs, "", (2, *runs.shape[-1:])))
        if len(values) == 1:
            return np.full(self.samples, values[0] != 0)
        if lengths.min(initial=0) < 0 or lengths.sum(dtype=float) != self.samples:
            check.fail(
                f"the runs of {runs.label} do not add up to {self.samples} samples. litebird_sim "
                f"stores their lengths in the flags' own type ({runs.dtype}), which loses long "
                "ones: save the flags again as uint32"
            )
        return np.repeat(values != 0, lengths.astype(int))

    def read_angles(self, horns: range) -> Iterator[Angles]:
        firsts = self._first[horns.start : horns.stop]
        if self._angles:
            yield from ((row[:, 0], row[:, 1], row[:, 2]) for row in self._angles.rows(firsts))
            return
        for theta, phi, psi in self._computed_angles(firsts):
            yield theta, phi, psi - np.pi / 2  # litebird_sim's psi starts a quarter turn on

    def _computed_angles(self, firsts: np.ndarray) -> Iterator[Angles]:
        boresight = np.asarray(self._boresight, dtype=float)
        if not self._moving:
            yield from horn_angles(self._at_samples(boresight), self._fixed[firsts])
            return
        for row in firsts:
            product = right_product(np.asarray(self._offsets[row]).T)
            moved = np.einsum("ij...,...j->...i", product, boresight)
            yield from horn_angles(self._at_samples(moved), [_NO_TURN])

    def _at_samples(self, quaternions: np.ndarray) -> np.ndarray:
        provider = PointingProvider(0.0, self._boresight_rate_hz, quaternions)
        return provider.get_rotated_quaternions(
            self._start_s, self.sample_rate_hz, _NO_TURN, self.samples
        )

    def read_hwp(self) -> np.ndarray | None:
        if self._hwp:
            return np.asarray(self._hwp)
        if self._plate is None:
            return None
        start, speed = self._plate
        return (start + speed * np.arange(self.samples) / self.sample_rate_hz) % (2 * np.pi)


read = Observation


def _column(described: list[Any], key: str, default: float = 0) -> np.ndarray:
    return np.array([one.get(key, default) for one in described], dtype=float)


def _start_s(
    tod: h5py.Dataset, boresight: h5py.Dataset, sample_rate_hz: float, check: Checker
) -> float:
    """The time from the start of the simulation, where its boresight starts, to this file's."""
    start, origin = attribute(tod, "start_time"), attribute(boresight, "start_time")
    if not plain(tod.attrs["mjd_time"]):
        return float(start) - float(origin)
    seconds = (_MJD_ZERO + timedelta(days=float(start)) - _date(origin, check)).total_seconds()
    # The origin is stored to a millisecond only, but a file starts on a sample.
    on_sample = round(seconds * sample_rate_hz) / sample_rate_hz
    return on_sample if abs(on_sample - seconds) < 1e-3 else seconds


def _date(text: str, check: Checker) -> datetime:
    """An astropy time as it prints itself: an ISO date, or a Julian or modified Julian day."""
    try:
        if text.replace(".", "", 1).isdigit():
            return _MJD_ZERO + timedelta(days=float(text) % 2_400_000.5)
        return datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        check.fail(f"cannot read the start time {text!r}: give the simulation an ISO date")

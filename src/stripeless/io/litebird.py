"""Reading litebird_sim's HDF5 observations, whose pointing is in the ecliptic frame."""

from __future__ import annotations

import functools
import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from ducc0.pointingprovider import PointingProvider

from stripeless._runtime.errors import StripelessError
from stripeless.data.scan import Detectors
from stripeless.io import limits, offers
from stripeless.io.checks import TO_MICROKELVIN, Checker
from stripeless.io.choices import Choices
from stripeless.io.clock import Clock
from stripeless.io.hdf5 import Stored, attribute, optional, plain, reading
from stripeless.io.litebird_blocks import Piece
from stripeless.io.litebird_time import UNIX_ZERO_MJD, possible_starts_s
from stripeless.io.missing import as_nan
from stripeless.io.quaternions import NO_TURN, Angles, group_horns, horn_angles, right_product
from stripeless.io.reader import FlagSet, ScanReader
from stripeless.io.selection import band_labels

_BORESIGHT, _HWP = "pointing_provider_rot_quaternion", "pointing_provider_hwp"
_USE_ISO = "run the simulation with its start time as an ISO date"
_IDEAL_HWP = {"mueller_hwp": np.diag([1, 1, -1]), "jones_hwp": np.diag([1, -1])}  # V plays no part


def recognises(file: h5py.File) -> bool:
    return bool(_time_streams(file))


def _time_streams(file: h5py.File) -> list[str]:
    return [
        name
        for name, node in file.items()
        if isinstance(node, h5py.Dataset) and "detectors" in node.attrs and "mjd_time" in node.attrs
    ]


def read(file: h5py.File, choices: Choices) -> list[ScanReader]:
    return [Observation(file, choices)]


class Observation(ScanReader):
    """One observation, as `Simulation.write_observations` writes it."""

    def __init__(self, file: h5py.File, choices: Choices) -> None:
        super().__init__(file.filename, "litebird_sim")
        check = Checker(self.name)
        self.coord = offers.frame(self, "E", choices)
        tod = self._take_signal(file, choices, check)
        described = json.loads(attribute(tod, "detectors"))
        names = [one.get("name") or str(row) for row, one in enumerate(described)]
        named, self._length = check.names(names, tod.shape[0]), tod.shape[1]
        self._take_pointing(file, tod, check)
        self._take_hwp(file, described, choices, check)
        self._take_detectors(file, named, described, check)
        self._take_flags(file)

        net, knee_mhz, alpha = (_column(described, k) for k in ("net_ukrts", "fknee_mhz", "alpha"))
        offered = ["detectors"] * bool(net.any())  # litebird_sim stores 0 if no NET was given
        if offers.noise_model(self, offered, "detectors", choices):
            sigma = net * np.sqrt(self.sample_rate_hz)
            self.stated_noise = check.noise(named, 1, sigma, knee_mhz / 1e3, alpha)

    def _take_signal(self, file: h5py.File, choices: Choices, check: Checker) -> h5py.Dataset:
        taken = offers.components(self, _time_streams(file), "tod", choices)
        tod, self._components = file[taken[0]], []
        if tod.ndim != 2:
            check.fail(f"{taken[0]} has shape {tod.shape}, but should be (detector, sample)")
        limits.check_shape(f"{self.name}: {taken[0]}", *tod.shape)
        for label in taken:
            unit = file[label].attrs.get("units")  # older versions state no unit, and use K
            unit = unit and check.choice(unit, f"the unit of {label}", TO_MICROKELVIN)
            to_uK = offers.to_microkelvin(self, label, unit, choices, "K_CMB")
            self._components.append((check.streams(file, label, tod.shape), to_uK))
        self.sample_rate_hz = check.positive(attribute(tod, "sampling_rate_hz"), "sampling_rate_hz")
        start = _start_s(tod)
        self.clock, self._first_s = Clock(self.sample_rate_hz, start, np.zeros(0, int), 0), start
        return tod

    def _take_pointing(self, file: h5py.File, tod: h5py.Dataset, check: Checker) -> None:
        if _BORESIGHT not in file:
            check.fail(
                f"the dataset {_BORESIGHT} is missing: call prepare_pointings() before "
                "write_observations(), in litebird_sim 0.13 or later"
            )
        self._boresight, boresight = Stored(file, _BORESIGHT), file[_BORESIGHT]
        check.array(self._boresight, "", (len(boresight), 4))
        rate = check.positive(attribute(boresight, "sampling_rate_hz"), f"the rate of {_BORESIGHT}")
        self._boresight_rate_hz = rate
        latest_s = (len(boresight) - 1 + 1e-6) / rate - (self._length - 1) / self.sample_rate_hz
        self._start_s = self._start_in_simulation(file, tod, latest_s, check)

        self._pointings, self._hwp_angle = optional(file, "pointings"), optional(file, "hwp_angle")
        for stored, shape in (self._pointings, (*tod.shape, 3)), (self._hwp_angle, (self._length,)):
            if stored:
                check.array(stored, "", shape)

    def _start_in_simulation(
        self, file: h5py.File, tod: h5py.Dataset, latest_s: float, check: Checker
    ) -> float:
        """The seconds from the start of the simulation to the first sample of this file.

        The boresight quaternions begin with the simulation. `latest_s` is the latest start for
        which they would cover this file.
        """
        start, origin = (
            float(attribute(tod, "start_time")),
            attribute(file[_BORESIGHT], "start_time"),
        )
        dated = plain(tod.attrs["mjd_time"])
        starts = possible_starts_s(start, str(origin)) if dated else {"": start - float(origin)}
        if not starts:
            check.fail(f"cannot read the simulation's start time {origin!r}: {_USE_ISO}")
        # The simulation's start is stored only to a millisecond, so round to a whole sample.
        rate = self.sample_rate_hz
        starts = {
            name: round(s * rate) / rate if dated and abs(round(s * rate) / rate - s) < 1e-3 else s
            for name, s in starts.items()
        }
        covered = {name: seconds for name, seconds in starts.items() if 0 <= seconds <= latest_s}
        if not covered:
            check.fail(
                f"the boresight pointing in {_BORESIGHT}, which starts at {origin}, does not cover "
                "the time of the observation"
            )
        # Several formats may fit, since decimal and Julian years differ only by hours. Take the one
        # nearest to where this file would start if observations of one length followed each other.
        in_turn_s = plain(file.attrs.get("local_index", 0)) * self._length / rate
        name = min(covered, key=lambda name: abs(covered[name] - in_turn_s))
        if np.ptp([*covered.values()]) > 1 / rate and abs(covered[name] - in_turn_s) > 60:
            check.fail(
                f"the simulation's start time {origin} could be in any of the formats "
                f"{', '.join(covered)}: {_USE_ISO}"
            )
        return covered[name]

    def _take_hwp(
        self, file: h5py.File, described: list[Any], choices: Choices, check: Checker
    ) -> None:
        """Set the HWP's start angle and speed, if there is an HWP."""
        self._hwp_motion, self._hwp_factor, self.record["hwp"] = None, 1.0, _HWP in file
        if _HWP not in file:
            return
        start, speed = (
            float(attribute(file[_HWP], key)) for key in ("start_angle_rad", "ang_speed_radpsec")
        )
        if not all("pol_angle_rad" in one for one in described):
            if "det_idx" in file.attrs or not all("net_ukrts" in one for one in described):
                check.fail(
                    "its detectors have no pol_angle_rad, so it is unclear whether the HWP angle "
                    "follows the convention of litebird_sim 0.13 or of later versions: define the "
                    "detectors with DetectorInfo, and save the observation again"
                )
            # Version 0.13 stores the rotation of the polarisation, which is twice the HWP angle.
            start, self._hwp_factor = start / 2, 0.5
            self.record["hwp_convention"] = "litebird_sim 0.13"
        if not self._hwp_angle:
            start += speed * self._hwp_lead(file, speed, choices, check) / self.sample_rate_hz
        self._hwp_motion = start, speed
        if choices.hwp != "ideal" and not all(map(_is_ideal, described)):
            check.fail(
                "its detectors have the matrices of a non-ideal HWP, which cannot be modelled: "
                "give --hwp ideal to map it as an ideal one, with the errors that this leaves"
            )

    def _hwp_lead(self, file: h5py.File, speed: float, choices: Choices, check: Checker) -> int:
        """The samples for which the HWP turned before this file. Each observation restarts it."""
        piece = self._piece(file)
        if not piece.rank or not piece.start:
            return 0

        def settled(blocks: set[int]) -> bool:
            leads = np.array([piece.offset(count) for count in blocks], dtype=float)
            phases = np.exp(4j * speed * leads / self.sample_rate_hz)
            return bool(blocks) and np.allclose(phases, phases[0], atol=1e-4)

        blocks = piece.possible_blocks()
        if given := choices.time_blocks:
            if (lead := piece.offset(given)) is None or (blocks and given not in blocks):
                check.fail(f"its start and its MPI rank do not fit --time-blocks {given}")
            return lead
        others = self._others_of_rank(file, piece)
        while blocks and not settled(blocks) and (other := next(others, None)):
            blocks &= other.possible_blocks()
        if not settled(blocks):
            check.fail(
                "the angle of its HWP depends on the simulation's n_blocks_time, which the files "
                "do not show: give it with --time-blocks (1 if it was not set), or save them with "
                "write_full_pointings=True"
            )
        return piece.offset(min(blocks)) or 0

    def _piece(self, file: h5py.File) -> Piece:
        """The place of this file, or of another of the same simulation."""
        tod, rate = file[_time_streams(file)[0]], self.sample_rate_hz
        later_s = _start_s(tod) - self._first_s
        step, steps = rate / self._boresight_rate_hz, len(file[_BORESIGHT]) - 1
        keys = "mpi_rank", "mpi_size", "local_index", "global_index"
        rank, ranks, local, overall = (int(plain(file.attrs.get(key, 0))) for key in keys)
        start, total = (
            round((self._start_s + later_s) * rate),
            ((steps - 1) * step - 1, steps * step + 1),
        )
        return Piece(rank, ranks, local, overall, start, tod.shape[1], total)

    def _others_of_rank(self, file: h5py.File, own: Piece) -> Iterator[Piece]:
        """The files in this one's folder that the same rank of the same simulation wrote."""

        def rank_of(piece: Piece) -> tuple[Any, ...]:
            return piece.rank, piece.ranks, piece.global_index - piece.local_index, piece.total

        path = Path(file.filename)
        for sibling in sorted(path.parent.glob(f"*{path.suffix}")):
            with suppress(StripelessError), reading(sibling) as other:
                alike = recognises(other) and _BORESIGHT in other
                if alike and rank_of(piece := self._piece(other)) == rank_of(own):
                    yield piece

    def _take_detectors(
        self, file: h5py.File, names: tuple[str, ...], described: list[Any], check: Checker
    ) -> None:
        self._detector_quaternions = [
            Stored(file, f"rot_quaternion_{row:04d}") for row in range(len(names))
        ]
        for offset in self._detector_quaternions:
            check.array(offset, "", (1, 4), self._boresight.shape)
        self._fixed = np.array([file[offset.label][0] for offset in self._detector_quaternions])
        horn, turn, self._first = group_horns(self._fixed, names, check)
        self._moving = any(offset.shape[0] > 1 for offset in self._detector_quaternions)
        if self._moving:  # pointing errors move each detector in its own way
            horn, turn, self._first = np.arange(len(names)), 0 * turn, np.arange(len(names))

        angle = _column(described, "pol_angle_rad")
        angle = check.each(angle, "pol_angle_rad", names, -1e6, 1e6, "an angle")
        # An HWP reverses a detector's pol_angle_rad, but not the rotation in its quaternion.
        angle += turn if self._hwp_motion is None and self._hwp_angle is None else -turn
        efficiency = _column(described, "pol_efficiency", 1)
        efficiency = check.each(efficiency, "pol_efficiency", names, 0, 2, "a fraction")
        detectors = Detectors(names, horn, angle % np.pi, np.ones(len(names)), efficiency)
        self._describe(detectors, self._length)
        channels = (one.get("channel") or "" for one in described)
        self.bands = band_labels(channels, _column(described, "bandcenter_ghz"))

    def _take_flags(self, file: h5py.File) -> None:
        shared = optional(file, "global_flags")
        own = [optional(file, f"flags_{row:04d}") for row in range(len(self.detectors))]
        self.flag_sets["shared"] = FlagSet(functools.partial(self._flag_rows, [shared] * len(own)))
        self.flag_sets["detector"] = FlagSet(functools.partial(self._flag_rows, own))

    def _flag_rows(
        self, runs: list[Stored | None], rows: Iterable[int], span: slice
    ) -> Iterator[np.ndarray]:
        expand = functools.lru_cache(1)(self._expand)
        return (expand(runs[row])[span] for row in rows)

    def _expand(self, runs: Stored | None) -> np.ndarray:
        """Decode run-length encoded flags: a row of lengths, and a row of values."""
        if runs is None:
            return np.zeros(self._length, np.uint8)
        check = Checker(self.name)
        lengths, values = np.asarray(check.array(runs, "", (2, *runs.shape[-1:])))
        if len(values) == 1:
            return np.full(self._length, values[0])
        if lengths.min(initial=0) < 0 or lengths.sum(dtype=float) != self._length:
            check.fail(
                f"the run lengths in {runs.label} do not add up to {self._length} samples. "
                f"litebird_sim stores them in the flags' own type ({runs.dtype}), in which long "
                "runs overflow: save the flags again as uint32"
            )
        return np.repeat(values, lengths.astype(int))

    def _angles(self, horns: np.ndarray, span: slice) -> Iterator[Angles]:
        firsts = self._first[horns]
        if self._pointings:
            rows = self._pointings.rows(firsts, span)
            yield from ((row[:, 0], row[:, 1], row[:, 2]) for row in rows)
            return
        for theta, phi, psi in self._computed_angles(firsts, span):
            yield theta, phi, psi - np.pi / 2  # litebird_sim's zero of psi is 90 degrees further on

    def _computed_angles(self, firsts: np.ndarray, span: slice) -> Iterator[Angles]:
        boresight = np.asarray(self._boresight, dtype=float)
        if not self._moving:
            yield from horn_angles(self._at_samples(boresight, span), self._fixed[firsts])
            return
        for row in firsts:
            product = right_product(np.asarray(self._detector_quaternions[row]).T)
            moved = np.einsum("ij...,...j->...i", product, boresight)
            yield from horn_angles(self._at_samples(moved, span), [NO_TURN])

    def _at_samples(self, quaternions: np.ndarray, span: slice) -> np.ndarray:
        """Interpolate quaternions from the boresight's rate to the samples in `span`."""
        provider = PointingProvider(0.0, self._boresight_rate_hz, quaternions)
        start_s, count = self._start_s + span.start / self.sample_rate_hz, span.stop - span.start
        return provider.get_rotated_quaternions(start_s, self.sample_rate_hz, NO_TURN, count)

    def _shared(self, key: str, span: slice) -> np.ndarray | None:
        if key == "azimuth":
            return None
        seconds = np.arange(span.start, span.stop) / self.sample_rate_hz
        if key == "times":
            return self._first_s + seconds
        if self._hwp_angle:
            return as_nan(self._hwp_angle[span]) * self._hwp_factor
        if self._hwp_motion is None:
            return None
        return (self._hwp_motion[0] + self._hwp_motion[1] * seconds) % (2 * np.pi)


def _start_s(tod: h5py.Dataset) -> float:
    start = float(attribute(tod, "start_time"))
    return (start - UNIX_ZERO_MJD) * 86400 if plain(tod.attrs["mjd_time"]) else start


def _is_ideal(detector: dict[str, Any]) -> bool:
    """Whether its HWP matrix is ideal. Setting an ideal HWP resets the Mueller matrix alone."""
    for key, ideal in _IDEAL_HWP.items():
        if (matrix := detector.get(key)) is not None:
            size = len(ideal)
            return np.ndim(matrix) == 2 and np.allclose(np.array(matrix)[:size, :size], ideal)
    return True


def _column(described: list[Any], key: str, default: float = 0) -> np.ndarray:
    return np.array([one.get(key, default) for one in described], dtype=float)

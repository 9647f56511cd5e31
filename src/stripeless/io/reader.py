"""A scan in any format: its description, its arrays, and any part of it."""

from __future__ import annotations

import copy
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import Note, report
from stripeless._runtime.parallel import ALONE, Comm
from stripeless.data.noise import NoiseModel
from stripeless.data.scan import Detectors, ScanLayout
from stripeless.io import limits
from stripeless.io.checks import Checker
from stripeless.io.clock import Clock, settle_rate
from stripeless.io.frames import rotation
from stripeless.io.hdf5 import Streams
from stripeless.io.loading import load_scan
from stripeless.io.quaternions import Angles, rotated

if TYPE_CHECKING:
    from stripeless.io.scan import Scan

ALL_BITS = -1


class FlagSet(NamedTuple):
    """One of a file's arrays of flags."""

    rows: Callable[[np.ndarray, slice], Iterator[np.ndarray]]  # as `Streams.rows`
    default: int = ALL_BITS  # the bits that cut a sample, unless the user chooses others


class ScanReader(ABC):
    """A scan whose description is at hand, and whose samples are read on demand.

    A format calls `__init__` and `_describe`, sets the other attributes, and writes `_angles` and
    `_shared`. Those count rows, horns and samples as the file does. The `read_` methods count
    them within the part that is selected. Both yield one row at a time, in radians and COSMO, and
    may overwrite a row with the next.
    """

    sample_rate_hz: float
    coord: str
    _components: list[tuple[Streams, float]]  # they are summed, each with its factor to uK

    def __init__(self, name: str, format_name: str) -> None:
        self.name = self.origin = name  # a part of a file has a name of its own
        self.path: Path | None = None
        self.record: dict[str, Any] = {"format": format_name}  # what was read, for MAP.json
        self.stated_noise: dict[str, Any] = {}  # those fields of a NoiseModel that it states, in uK
        self.white_correlation: np.ndarray | None = None
        self.bands: tuple[str, ...] | None = None  # of each detector
        self.low_passed = False  # well below the Nyquist frequency, as demodulated streams are
        self.clock: Clock | None = None
        self.flag_sets: dict[str, FlagSet] = {}
        self.flag_masks: Mapping[str, int] | None = None  # None: each set's default
        self.windows: np.ndarray | None = None  # (start, stop) of the file's samples that are used
        self._notes: dict[str, Note | None] = {}  # by cause; None once it has been said
        self._file_coord: str | None = None  # if it is not `coord`
        self._arrays: dict[str, Any] = {}

    def _describe(self, detectors: Detectors, samples: int, rows: np.ndarray | None = None) -> None:
        """`rows` are the detectors' places in the file. Horns count from 0, with none left out."""
        self.detectors, self.span = detectors, slice(0, samples)
        self._rows = np.arange(len(detectors)) if rows is None else rows
        self._horns = np.arange(self.horns)

    @abstractmethod
    def _angles(self, horns: np.ndarray, span: slice) -> Iterator[Angles]:
        """These horns' theta, phi and psi, without the half-wave plate."""

    @abstractmethod
    def _shared(self, key: str, span: slice) -> np.ndarray | None:
        """The "hwp", "azimuth" or "times" of these samples, if the scan has them."""

    def label(self, key: str) -> str:
        """What messages call an angle, or the times."""
        return key

    def _take_clock(self, stated_hz: float | None) -> None:
        """Set the sample rate and the clock."""
        times = self._shared("times", self.span)
        found = settle_rate(times, stated_hz, self.label("times"), Checker(self.name))
        self.sample_rate_hz, self.clock, doubts = found
        for cause, message in doubts.items():
            self.note(message, cause)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.name!r}: {len(self.detectors)} detectors in "
            f"{self.horns} horns, {self.samples} samples at {self.sample_rate_hz:g} Hz>"
        )

    def note(self, message: str, cause: str | None = None, level: int = logging.WARNING) -> None:
        """Keep something to tell the user: once, though a noise fit loads a scan several times."""
        cause = cause or message
        self._notes.setdefault(cause, Note(self.origin, message, cause, level))

    def take_notes(self) -> list[Note]:
        """Those that have not been taken before."""
        notes = [note for note in self._notes.values() if note]
        self._notes = dict.fromkeys(self._notes)
        return notes

    @property
    def samples(self) -> int:
        return int(self.span.stop - self.span.start)

    @property
    def horns(self) -> int:
        return int(self.detectors.horn.max()) + 1

    @property
    def noise(self) -> NoiseModel | None:
        """The noise model, if the scan states all of it."""
        whole = {"sigma", "f_knee_hz", "alpha"} <= self.stated_noise.keys()
        return NoiseModel(**self.stated_noise) if whole else None

    @property
    def signal_type(self) -> np.dtype:
        """Double precision unless the samples are stored in less, since raw levels may be huge."""
        types = (streams.dtype for streams, _ in self._components)
        single = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in types)
        return np.dtype(np.float32 if single else np.float64)

    def rows(self, team: Comm = ALONE) -> np.ndarray:
        """The detectors that `load` gives to this rank, in order."""
        return np.flatnonzero(np.isin(self.detectors.horn, team.part(self.horns)))

    def load(self, nside: int, team: Comm = ALONE) -> tuple[ScanLayout, np.ndarray]:
        """`load_scan`, with its warnings given at once."""
        loaded = load_scan(self, nside, team)
        report(self.take_notes())
        return loaded

    def signal_uK(self, rows: np.ndarray) -> np.ndarray:
        signal = np.empty((len(rows), self.samples), self.signal_type)
        with np.errstate(all="ignore"):  # flagged samples may hold anything
            for number, (streams, to_uK) in enumerate(self._components):
                stored = streams.rows(self._rows[rows], self.span)
                for out, stream in zip(signal, stored, strict=True):
                    if number:
                        out += np.multiply(stream, to_uK, dtype=out.dtype)
                    else:
                        np.multiply(stream, to_uK, out=out, dtype=out.dtype)
        return signal

    def read_flags(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """For each of these detectors, whether each sample must not be used."""
        outside = np.full(self.samples, self.windows is not None)
        for start, stop in () if self.windows is None else self.windows - self.span.start:
            outside[max(start, 0) : max(stop, 0)] = False
        return (flags | outside for flags in self.read_flag_bits(rows, self.masks_in_use))

    @property
    def masks_in_use(self) -> dict[str, int]:
        """For each set of flags that cuts samples, the bits that do."""
        defaults = {name: flags.default for name, flags in self.flag_sets.items()}
        masks = defaults if self.flag_masks is None else self.flag_masks
        return {name: mask for name, mask in masks.items() if mask}

    def read_flag_bits(self, rows: np.ndarray, masks: Mapping[str, int]) -> Iterator[np.ndarray]:
        """For each of these detectors, whether each sample has any of these bits set."""
        stored = [self.flag_sets[name].rows(self._rows[rows], self.span) for name in masks]
        for _, *arrays in zip(rows, *stored, strict=True):
            found = np.zeros(self.samples, bool)
            for flags, mask in zip(arrays, masks.values(), strict=True):
                found |= flags != 0 if mask == ALL_BITS else _has_bits(flags, mask)
            yield found

    def read_angles(self, horns: range) -> Iterator[Angles]:
        """These horns' theta, phi and psi in the frame `coord`, without the half-wave plate."""
        found = self._angles(self._horns[horns.start : horns.stop], self.span)
        for horn, angles in zip(horns, found, strict=True):
            if self._file_coord is not None:
                self._check_before_rotating(horn, *angles)
                angles = rotated(angles, rotation(self._file_coord, self.coord))
            yield angles

    def _check_before_rotating(
        self, horn: int, theta: np.ndarray, phi: np.ndarray, psi: np.ndarray
    ) -> None:
        """Afterwards, degrees could no longer be told from radians."""
        if np.any((theta < 0) | (theta > np.pi) | (np.fmax(abs(phi), abs(psi)) > 4 * np.pi)):
            unused = np.all([*self.read_flags(np.flatnonzero(self.detectors.horn == horn))], axis=0)
            Checker(self.name).colatitude(theta, self.label("theta"), unused)
            self.check_radians(phi, "phi", unused)
            self.check_radians(psi, "psi", unused)

    def check_radians(self, angle: np.ndarray, key: str, unused: np.ndarray) -> None:
        if not Checker(self.name).radians(angle, self.label(key), unused):
            self.note(f"{self.label(key)} could be in degrees, but is taken as unwrapped radians")

    def read_hwp(self) -> np.ndarray | None:
        return self._shared("hwp", self.span)

    def read_azimuth(self) -> np.ndarray | None:
        return self._shared("azimuth", self.span)

    def read_times(self) -> np.ndarray | None:
        """The timestamps in seconds, if the scan has any that can be trusted."""
        return None if self.clock is None else self._shared("times", self.span)

    def read_seconds(self) -> np.ndarray:
        """The timestamps, or failing those the seconds from the file's first sample."""
        if (stated := self.read_times()) is not None:
            return stated
        return np.arange(self.span.start, self.span.stop) / self.sample_rate_hz

    def copy(self) -> Self:
        """Another reader of the same samples."""
        other = copy.copy(self)
        other.record, other._notes, other._arrays = dict(self.record), dict(self._notes), {}
        return other

    def with_detectors(self, rows: np.ndarray) -> Self:
        """Some of the detectors, with their part of the noise model."""
        part = self.copy()
        part.detectors, part._rows = self.detectors.select(rows), self._rows[rows]
        part._horns = self._horns[np.unique(self.detectors.horn[rows])]
        part.stated_noise = {
            key: value.select(rows) if key == "correlation" else value[rows]
            for key, value in self.stated_noise.items()
        }
        if self.white_correlation is not None:
            part.white_correlation = self.white_correlation[np.ix_(rows, rows)]
        if self.bands is not None:
            part.bands = tuple(self.bands[row] for row in rows)
        return part

    def with_samples(self, start: int, stop: int, windows: np.ndarray | None = None) -> Self:
        """A stretch, in which only the `windows` are used. All count the file's samples."""
        part = self.copy()
        part.windows = self.windows if windows is None else windows
        if (start, stop) != (self.span.start, self.span.stop):
            part.span, part.name = slice(int(start), int(stop)), f"{self.origin}[{start}:{stop}]"
        return part

    def with_flags(self, masks: Mapping[str, int]) -> Self:
        part = self.copy()
        part.flag_masks = masks
        return part

    def in_frame(self, coord: str) -> Self:
        part, own = self.copy(), self._file_coord or self.coord
        part.coord, part._file_coord = coord, None if coord == own else own
        return part

    def _array(self, key: str) -> Any:
        """Read once, and read-only: a change in place would never reach a map."""
        if key not in self._arrays:
            rows = np.arange(len(self.detectors))
            read: dict[str, Callable[[], Any]] = {
                "signal": lambda: self.signal_uK(rows),
                "flags": lambda: np.array([*self.read_flags(rows)]),
                "angles": self._all_angles,
                "hwp": self.read_hwp,
                "azimuth": self.read_azimuth,
                "times": self.read_seconds,
            }
            per_sample = {"signal": 8 * len(rows), "flags": len(rows), "angles": 24 * self.horns}
            limits.check_memory(self.name, per_sample.get(key, 8) * self.samples)
            self._arrays[key] = _read_only(read[key]())
        return self._arrays[key]

    def _all_angles(self) -> np.ndarray:
        angles = np.empty((3, self.horns, self.samples))
        for horn, found in enumerate(self.read_angles(range(self.horns))):
            angles[:, horn] = found
        return angles

    signal = property(lambda self: self._array("signal"), doc="(detector, sample), in uK.")
    flags = property(lambda self: self._array("flags"), doc="(detector, sample): true if not used.")
    theta = property(lambda self: self._array("angles")[0], doc="(horn, sample) colatitude.")
    phi = property(lambda self: self._array("angles")[1], doc="(horn, sample) longitude.")
    psi = property(lambda self: self._array("angles")[2], doc="(horn, sample), in COSMO.")
    hwp = property(lambda self: self._array("hwp"), doc="(sample,) plate angle, or None.")
    azimuth = property(lambda self: self._array("azimuth"), doc="(sample,), or None.")
    times = property(
        lambda self: self._array("times"), doc="(sample,) seconds: as stated, or from 0."
    )
    names = property(lambda self: self.detectors.name, doc="Each detector's name.")
    horn = property(lambda self: _read_only(self.detectors.horn), doc="Each detector's horn.")
    angle = property(lambda self: _read_only(self.detectors.angle), doc="Its angle in that horn.")
    intensity = property(lambda self: _read_only(self.detectors.intensity), doc="Its gain to I.")
    efficiency = property(lambda self: _read_only(self.detectors.efficiency), doc="And to Q and U.")

    def replace(self, **changes: Any) -> Scan:
        """A `Scan` in memory, with any of its arguments changed. Arrays are in uK and COSMO.

        It keeps the stated noise model. Pass `refit_noise=True` to `make_map` if that no longer
        describes the signal.
        """
        from stripeless.io.scan import Scan

        if fixed := changes.keys() & {"units", "pol_convention"}:
            raise StripelessError(f"{fixed.pop()} cannot be replaced: give arrays in uK and COSMO")
        kept = ["signal", "flags", "theta", "phi", "psi", "hwp", "azimuth", "names", "horn"]
        kept += ["angle", "intensity", "efficiency", "bands", "white_correlation", "low_passed"]
        kept += ["sample_rate_hz", "coord", "name", *(["times"] if self.clock else [])]
        arguments = {key: getattr(self, key) for key in kept if key not in changes}
        changed = Scan(**arguments | self.stated_noise | changes)
        changed.record = self.record | {"replaced": [*self.record.get("replaced", []), *changes]}
        return changed


def _has_bits(flags: np.ndarray, mask: int) -> np.ndarray:
    if flags.dtype.kind not in "iu":
        return np.nan_to_num(flags, nan=-1).astype(np.int64) & mask != 0
    return flags & np.array(mask, np.uint64).astype(flags.dtype) != 0


def _read_only(array: np.ndarray | None) -> np.ndarray | None:
    if array is not None:
        array = array.view()
        array.flags.writeable = False
    return array

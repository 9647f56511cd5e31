"""`ScanReader`: the interface to a scan in any format, whole or in part."""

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
from stripeless.io.missing import as_nan
from stripeless.io.quaternions import Angles, rotated

if TYPE_CHECKING:
    from stripeless.io.scan import Scan

ALL_BITS = -1
# Larger values mark a missing sample. Timestamps may be in nanoseconds.
_LARGEST_UK, _LARGEST_TIME = 1e18, 9e18


class FlagSet(NamedTuple):
    """One of a file's arrays of flags, such as TOAST's shared flags or its detector flags."""

    rows: Callable[[np.ndarray, slice], Iterator[np.ndarray]]  # works like `Streams.rows`
    default: int = ALL_BITS  # the bits that cut a sample, unless the user chooses others


class ScanReader(ABC):
    """A scan whose metadata are in memory, and whose samples are read on demand.

    The `read_` methods take detector and horn numbers that count within the selected part of the
    scan. They yield one row at a time, with angles in radians and the COSMO convention, and may
    overwrite a row with the next. The `with_` methods select a smaller part. The properties
    `signal`, `flags`, `theta` and so on give whole arrays.

    To add a format, subclass this: call `__init__` and `_describe`, set the other attributes, and
    implement `_angles` and `_shared`. Those two count horns and samples as the file does.
    """

    sample_rate_hz: float
    coord: str
    _components: list[tuple[Streams, float]]  # the TOD to add up, each with its factor to uK

    def __init__(self, name: str, format_name: str) -> None:
        self.name = self.origin = name  # a part of a scan is renamed, but keeps its `origin`
        self.path: Path | None = None
        self.record: dict[str, Any] = {"format": format_name}  # what was read, for MAP.json
        self.stated_noise: dict[str, Any] = {}  # the NoiseModel fields in the file; sigma in uK
        self.white_correlation: np.ndarray | None = None
        self.bands: tuple[str, ...] | None = None  # of each detector
        self.low_passed = False  # well below the Nyquist frequency, as demodulated TOD are
        self.passband_hz = np.inf  # above this, a deconvolution has changed the noise
        self.clock: Clock | None = None
        self.flag_sets: dict[str, FlagSet] = {}
        self.flag_masks: Mapping[str, int] | None = None  # None: each set's default
        self.windows: np.ndarray | None = None  # rows of (start, stop): the file's samples in use
        self.supplied: set[str] = set()  # the user's choices that stand in for what the file omits
        self.contradicted: dict[str, str] = {}  # what the file states, by the choice that differs
        self._notes: dict[str, Note | None] = {}  # by cause; None once it has been reported
        self._file_coord: str | None = None  # the file's frame, if it differs from `coord`
        self._arrays: dict[str, Any] = {}  # the cache of `_array`

    def _describe(self, detectors: Detectors, samples: int, rows: np.ndarray | None = None) -> None:
        """Set the detectors and the number of samples.

        `rows` are the detectors' row numbers in the file. Horn numbers must run from 0 without
        gaps.
        """
        self.detectors, self.span = detectors, slice(0, samples)
        self._rows = np.arange(len(detectors)) if rows is None else rows
        self._horns = np.arange(self.horns)

    @abstractmethod
    def _angles(self, horns: np.ndarray, span: slice) -> Iterator[Angles]:
        """Yield theta, phi and psi of each of these horns. Psi does not include the HWP angle."""

    @abstractmethod
    def _shared(self, key: str, span: slice) -> np.ndarray | None:
        """An array that all detectors share ("hwp", "azimuth" or "times"), or None if absent."""

    def _read_shared(self, key: str, *largest: float) -> np.ndarray | None:
        stored = self._shared(key, self.span)
        return None if stored is None else as_nan(stored, *largest)

    def label(self, key: str) -> str:
        """The name to use in messages for an angle or the times: its dataset, if it has one."""
        return key

    def _take_clock(self, stated_hz: float | None) -> None:
        """Set `sample_rate_hz` and `clock` from the timestamps and the stated rate."""
        times = self._read_shared("times", _LARGEST_TIME)
        found = settle_rate(times, stated_hz, self.label("times"), Checker(self.name))
        self.sample_rate_hz, self.clock, warnings = found
        for cause, message in warnings.items():
            self.note(message, cause)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.name!r}: {len(self.detectors)} detectors in "
            f"{self.horns} horns, {self.samples} samples at {self.sample_rate_hz:g} Hz>"
        )

    def note(self, message: str, cause: str | None = None, level: int = logging.WARNING) -> None:
        """Queue a message for the user, once for each cause: a scan may be loaded many times."""
        cause = cause or message
        self._notes.setdefault(cause, Note(self.origin, message, cause, level))

    def take_notes(self) -> list[Note]:
        """The queued messages that have not been returned before."""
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
        """The noise model, or None unless the scan states all of sigma, f_knee_hz and alpha."""
        whole = {"sigma", "f_knee_hz", "alpha"} <= self.stated_noise.keys()
        return NoiseModel(**self.stated_noise) if whole else None

    @property
    def signal_type(self) -> np.dtype:
        """float32 if the TOD are stored so, or else float64, since raw levels may be huge."""
        types = (streams.dtype for streams, _ in self._components)
        single = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in types)
        return np.dtype(np.float32 if single else np.float64)

    def rows(self, team: Comm = ALONE) -> np.ndarray:
        """The numbers of the detectors that `load` gives to this MPI rank, in order."""
        return np.flatnonzero(np.isin(self.detectors.horn, team.part(self.horns)))

    def load(self, nside: int, team: Comm = ALONE) -> tuple[ScanLayout, np.ndarray]:
        """Call `load_scan`, and log its warnings at once."""
        loaded = load_scan(self, nside, team)
        report(self.take_notes())
        return loaded

    def signal_uK(self, rows: np.ndarray) -> np.ndarray:
        """The TOD of these detectors as (detector, sample) in uK: the sum of the components."""
        signal = np.empty((len(rows), self.samples), self.signal_type)
        with np.errstate(all="ignore"):  # flagged samples may hold anything
            for number, (component, to_uK) in enumerate(self._components):
                stored = component.rows(self._rows[rows], self.span)
                for out, tod in zip(signal, stored, strict=True):
                    tod = as_nan(tod, _LARGEST_UK / to_uK)
                    if number:
                        out += np.multiply(tod, to_uK, dtype=out.dtype)
                    else:
                        np.multiply(tod, to_uK, out=out, dtype=out.dtype)
        return signal

    def read_flags(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yield a row for each detector: True where a sample is flagged or outside `windows`."""
        outside = np.full(self.samples, self.windows is not None)
        for start, stop in () if self.windows is None else self.windows - self.span.start:
            outside[max(start, 0) : max(stop, 0)] = False
        return (flags | outside for flags in self.read_flag_bits(rows, self.masks_in_use))

    @property
    def masks_in_use(self) -> dict[str, int]:
        """The bit mask of each set of flags that cuts samples, by the set's name."""
        defaults = {name: flags.default for name, flags in self.flag_sets.items()}
        masks = defaults if self.flag_masks is None else self.flag_masks
        return {name: mask for name, mask in masks.items() if mask}

    def read_flag_bits(self, rows: np.ndarray, masks: Mapping[str, int]) -> Iterator[np.ndarray]:
        """Yield a row for each detector: True where a sample has any bit of `masks` set."""
        stored = [self.flag_sets[name].rows(self._rows[rows], self.span) for name in masks]
        for _, *arrays in zip(rows, *stored, strict=True):
            found = np.zeros(self.samples, bool)
            for flags, mask in zip(arrays, masks.values(), strict=True):
                found |= flags != 0 if mask == ALL_BITS else _has_bits(flags, mask)
            yield found

    def read_angles(self, horns: range) -> Iterator[Angles]:
        """Yield each horn's theta, phi and psi in the frame `coord`. Psi excludes the HWP angle."""
        found = self._angles(self._horns[horns.start : horns.stop], self.span)
        for horn, (theta, phi, psi) in zip(horns, found, strict=True):
            angles = as_nan(theta), as_nan(phi), as_nan(psi)
            if self._file_coord is not None:
                self._check_before_rotating(horn, *angles)
                angles = rotated(angles, rotation(self._file_coord, self.coord))
            yield angles

    def _check_before_rotating(
        self, horn: int, theta: np.ndarray, phi: np.ndarray, psi: np.ndarray
    ) -> None:
        """Refuse angles in degrees, which could not be told from radians after a rotation."""
        if np.any((theta < 0) | (theta > np.pi) | (np.fmax(abs(phi), abs(psi)) > 4 * np.pi)):
            unused = np.all([*self.read_flags(np.flatnonzero(self.detectors.horn == horn))], axis=0)
            Checker(self.name).colatitude(theta, self.label("theta"), unused)
            self.check_radians(phi, "phi", unused)
            self.check_radians(psi, "psi", unused)

    def check_radians(self, angle: np.ndarray, key: str, unused: np.ndarray) -> None:
        """Refuse an angle that is in degrees, and warn of one that may be."""
        if not Checker(self.name).radians(angle, self.label(key), unused):
            self.note(
                f"{self.label(key)} could be in degrees, but it turns steadily, so it is taken as "
                "unwrapped radians. If it is in degrees, convert it"
            )

    def read_hwp(self) -> np.ndarray | None:
        return self._read_shared("hwp")

    def read_azimuth(self) -> np.ndarray | None:
        return self._read_shared("azimuth")

    def read_times(self) -> np.ndarray | None:
        """The timestamps in seconds, or None if the scan has none that can be trusted."""
        if self.clock is None or (times := self._read_shared("times", _LARGEST_TIME)) is None:
            return None
        return self.clock.seconds(times)

    def read_seconds(self) -> np.ndarray:
        """The timestamps or, without them, the seconds since the file's first sample."""
        if (stated := self.read_times()) is not None:
            return stated
        return np.arange(self.span.start, self.span.stop) / self.sample_rate_hz

    def copy(self) -> Self:
        """Another reader of the same samples."""
        other = copy.copy(self)
        other.record, other._notes, other._arrays = dict(self.record), dict(self._notes), {}
        return other

    def with_detectors(self, rows: np.ndarray) -> Self:
        """A reader of these detectors alone, with their part of the noise model."""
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
        """A reader of samples `start` to `stop`, which flags those outside `windows`.

        All three arguments count samples from the start of the file.
        """
        part = self.copy()
        part.windows = self.windows if windows is None else windows
        if (start, stop) != (self.span.start, self.span.stop):
            part.span, part.name = slice(int(start), int(stop)), f"{self.origin}[{start}:{stop}]"
        return part

    def with_flags(self, masks: Mapping[str, int]) -> Self:
        """A reader that cuts the samples with these bits set, by the name of each set of flags."""
        part = self.copy()
        part.flag_masks = masks
        return part

    def in_frame(self, coord: str) -> Self:
        """A reader whose pointing is rotated to the frame `coord`."""
        part, own = self.copy(), self._file_coord or self.coord
        if coord != own and "input_coord" in self.record.get("assumed", ()):
            Checker(self.name).fail(
                "it does not state the frame of its pointing, so it cannot be rotated: give that "
                "frame with --input-coord (C, G or E)"
            )
        part.coord, part._file_coord = coord, None if coord == own else own
        return part

    def _array(self, key: str) -> Any:
        """A whole array, cached. It is read-only, since a change to it would never reach a map."""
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

    signal = property(
        lambda self: self._array("signal"), doc="The TOD in uK, of shape (detector, sample)."
    )
    flags = property(
        lambda self: self._array("flags"),
        doc="True where a sample is not used, of shape (detector, sample).",
    )
    theta = property(
        lambda self: self._array("angles")[0],
        doc="The colatitude in radians, of shape (horn, sample).",
    )
    phi = property(
        lambda self: self._array("angles")[1],
        doc="The longitude in radians, of shape (horn, sample).",
    )
    psi = property(
        lambda self: self._array("angles")[2],
        doc="The polarisation angle in radians and COSMO, of shape (horn, sample).",
    )
    hwp = property(
        lambda self: self._array("hwp"),
        doc="The HWP angle in radians and COSMO, of shape (sample,), or None.",
    )
    azimuth = property(
        lambda self: self._array("azimuth"),
        doc="The azimuth of the boresight in radians, of shape (sample,), or None.",
    )
    times = property(
        lambda self: self._array("times"),
        doc="The timestamps in seconds, of shape (sample,). Without any, they count from 0.",
    )
    names = property(lambda self: self.detectors.name, doc="Each detector's name.")
    horn = property(lambda self: _read_only(self.detectors.horn), doc="Each detector's horn.")
    angle = property(
        lambda self: _read_only(self.detectors.angle),
        doc="Each detector's polarisation angle within its horn, in radians and COSMO.",
    )
    intensity = property(
        lambda self: _read_only(self.detectors.intensity), doc="Each detector's response to I."
    )
    efficiency = property(
        lambda self: _read_only(self.detectors.efficiency),
        doc="Each detector's polarisation efficiency.",
    )

    def replace(self, **changes: Any) -> Scan:
        """Return a copy in memory, with some of its arrays or settings changed.

        The copy keeps the stated noise model. If that does not describe the new signal, pass
        ``refit_noise=True`` to ``make_map``.

        Parameters
        ----------
        **changes
            Any arguments of ``Scan`` except ``units`` and ``pol_convention``. New values must be
            in uK and the COSMO convention.

        Returns
        -------
        Scan
            The changed copy, which can be mapped or written.

        Raises
        ------
        StripelessError
            If a new value is bad, or ``units`` or ``pol_convention`` is given.

        Examples
        --------
        Recalibrate a scan, and flag its outlier:

        >>> import numpy as np
        >>> import stripeless
        >>> here = np.ones(3)
        >>> scan = stripeless.Scan([1.0, 2.0, 40.0], here, here, here, sample_rate_hz=1)
        >>> changed = scan.replace(signal=2 * scan.signal, flags=scan.signal > 10)
        >>> changed.signal.tolist(), changed.flags.tolist()
        ([[2.0, 4.0, 80.0]], [[False, False, True]])
        """
        from stripeless.io.scan import Scan

        if fixed := changes.keys() & {"units", "pol_convention"}:
            raise StripelessError(f"{fixed.pop()} cannot be replaced: give arrays in uK and COSMO")
        kept = ["signal", "flags", "theta", "phi", "psi", "hwp", "azimuth", "names", "horn"]
        kept += ["angle", "intensity", "efficiency", "bands", "white_correlation", "low_passed"]
        kept += ["sample_rate_hz", "coord", "name", *(["times"] if self.clock else [])]
        arguments = {key: getattr(self, key) for key in kept if key not in changes}
        changed = Scan(**arguments | self.stated_noise | changes)
        changed.passband_hz = self.passband_hz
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

"""The one road from a scan in any format to the `ScanLayout` and signal that map-making takes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stripeless._kernels.pixelisation import pixelise
from stripeless._runtime.parallel import ALONE, Comm
from stripeless._runtime.progress import log
from stripeless.data.noise import Correlation, NoiseModel
from stripeless.data.scan import Detectors, Pointing, ScanLayout
from stripeless.io import limits
from stripeless.io.checks import Checker

Angles = tuple[np.ndarray, np.ndarray, np.ndarray]


class ScanReader(ABC):
    """A scan whose description is at hand, and whose samples are read on demand.

    A format sets the attributes and writes the `read_` methods. Those yield one row at a time,
    in radians and COSMO, and may overwrite a row with the next.
    """

    name: str
    path: Path | None = None
    sample_rate_hz: float
    samples: int
    coord: str
    detectors: Detectors  # horns are numbered from 0, with none left out
    stated_noise: dict[str, Any]  # those fields of a NoiseModel that the scan states, in uK
    white_correlation: np.ndarray | None = None
    _to_uK: float
    _stored_type: np.dtype
    _warnings: frozenset[str] = frozenset()

    @abstractmethod
    def read_signal(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """These detectors' samples, in the units in which they are stored."""

    @abstractmethod
    def read_flags(self, rows: np.ndarray) -> Iterator[np.ndarray] | None:
        """These detectors' flags, non-zero where a sample must not be used."""

    @abstractmethod
    def read_angles(self, horns: range) -> Iterator[Angles]:
        """These horns' theta, phi and psi, without the half-wave plate."""

    def read_hwp(self) -> np.ndarray | None:
        return None

    def read_azimuth(self) -> np.ndarray | None:
        return None

    def _label(self, angle: str) -> str:
        """What messages call one of the angles."""
        return angle

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.name!r}: {len(self.detectors)} detectors in "
            f"{self.horns} horns, {self.samples} samples at {self.sample_rate_hz:g} Hz>"
        )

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
        single = self._stored_type.kind == "f" and self._stored_type.itemsize <= 4
        return np.dtype(np.float32 if single else np.float64)

    def rows(self, team: Comm = ALONE) -> np.ndarray:
        """The detectors that `load` gives to this rank, in order."""
        return np.flatnonzero(np.isin(self.detectors.horn, team.part(self.horns)))

    def signal_uK(self, rows: np.ndarray) -> np.ndarray:
        signal = np.empty((len(rows), self.samples), self.signal_type)
        with np.errstate(all="ignore"):  # flagged samples may hold anything
            for out, stream in zip(signal, self.read_signal(rows), strict=True):
                np.multiply(stream, self._to_uK, out=out, dtype=out.dtype)
        return signal

    def load(self, nside: int, team: Comm = ALONE) -> tuple[ScanLayout, np.ndarray]:
        """Read this rank's horns. Samples with no finite value or direction come back flagged."""
        limits.check_nside(nside)
        horns, rows = team.part(self.horns), self.rows(team)
        sample_bytes = 12 * len(horns) + (self.signal_type.itemsize + 1) * len(rows)
        limits.check_memory(self.name, self.samples * sample_bytes)

        detectors = self.detectors.select(rows)
        flags = _Flags(detectors, self.samples, self.read_flags(rows))
        hwp = self.read_hwp()
        pointing = self._pointing(int(nside), horns, hwp, flags)
        if hwp is not None:
            detectors = replace(detectors, angle=-detectors.angle)
        azimuth = self._azimuth(flags)
        signal = self.signal_uK(rows)
        for row, stream in enumerate(signal):
            flags.drop([row], ~np.isfinite(stream), "signal")
        self._report_dropped(flags)

        unit = np.ones(len(self.detectors))
        noise = replace(NoiseModel(unit, 0 * unit, unit), **self.stated_noise).select(rows)
        rate = self.sample_rate_hz
        layout = ScanLayout(self.name, rate, detectors, pointing, noise, flags.array, azimuth, team)
        if self.white_correlation is not None:
            white = Correlation.from_matrix(self.white_correlation).select(rows)
            layout = replace(layout, white_correlation=white)
        return layout, signal

    def _pointing(
        self, nside: int, horns: range, hwp: np.ndarray | None, flags: _Flags
    ) -> Pointing:
        check = Checker(self.name)
        if hwp is not None:  # a plate is meant to keep turning, so that earns no warning
            check.radians(hwp, self._label("hwp"), flags.unused(), plate=True)
        turn = None if hwp is None else 2 * hwp.astype(float)
        pointing = Pointing.empty(nside, len(horns), self.samples)
        for horn, (theta, phi, psi) in enumerate(self.read_angles(horns)):
            rows = np.flatnonzero(flags.detectors.horn == horn)
            out = pointing.pixel[horn], pointing.cos2psi[horn], pointing.sin2psi[horn]
            with np.errstate(all="ignore"):
                lost = pixelise(nside, theta, phi, psi if turn is None else psi + turn, *out)
                unused = flags.unused(rows)
                if lost:
                    check.colatitude(theta, self._label("theta"), unused)
                    flags.drop(rows, pointing.pixel[horn] < 0, "pointing")
                self._check_radians(phi, "phi", unused)
                self._check_radians(psi, "psi", unused)
        return pointing

    def _azimuth(self, flags: _Flags) -> np.ndarray | None:
        """The azimuth, finite everywhere."""
        stored = self.read_azimuth()
        if stored is None:
            return None
        azimuth = np.array(stored, dtype=float)
        self._check_radians(azimuth, "azimuth", flags.unused())
        known = np.abs(azimuth) < 1e12
        if known.all():
            return azimuth
        if not known.any():
            return None
        flags.drop(np.arange(len(flags.detectors)), ~known, "azimuth")
        return np.interp(np.arange(self.samples), np.flatnonzero(known), np.unwrap(azimuth[known]))

    def _check_radians(self, angle: np.ndarray, key: str, unused: np.ndarray) -> None:
        if not Checker(self.name).radians(angle, self._label(key), unused):
            self._warn(f"{self._label(key)} could be in degrees, but is taken as unwrapped radians")

    def _warn(self, message: str) -> None:
        """Say it once, though a noise fit loads a scan several times."""
        if message not in self._warnings:
            self._warnings |= {message}
            log.warning(f"{self.name}: {message}")

    def _report_dropped(self, flags: _Flags) -> None:
        for cause, counts in flags.dropped.items():
            rows = np.flatnonzero(counts)
            others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
            self._warn(
                f"dropped {counts.sum()} unflagged samples whose {cause} is NaN or "
                f"infinite (detector {flags.detectors.name[rows[0]]!r}{others})"
            )


class _Flags:
    """A rank's flags as they build up. `array` stays None for as long as none is set."""

    def __init__(
        self, detectors: Detectors, samples: int, stated: Iterator[np.ndarray] | None
    ) -> None:
        self.detectors, self._samples = detectors, samples
        self.array: np.ndarray | None = None
        self.dropped: dict[str, np.ndarray] = {}  # by cause, each detector's count
        for row, flags in enumerate(stated or ()):
            if flags.any():
                np.not_equal(flags, 0, out=self._allocated()[row])

    def _allocated(self) -> np.ndarray:
        if self.array is None:
            self.array = np.zeros((len(self.detectors), self._samples), bool)
        return self.array

    def unused(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The samples that are flagged in all these detectors."""
        if self.array is None:
            return np.full(self._samples, not len(self.detectors))
        return np.all(self.array[rows], axis=0)

    def drop(self, rows: np.ndarray | list[int], bad: np.ndarray, cause: str) -> None:
        """Flag the `bad` samples of these detectors, and count those that were in use."""
        if not bad.any():
            return
        for row in rows:
            flags = self._allocated()[row]
            if count := np.count_nonzero(bad & ~flags):
                self.dropped.setdefault(cause, np.zeros(len(self.detectors), int))[row] += count
                flags |= bad

"""Loading a scan of any format as the `ScanLayout` and TOD that map-making takes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from stripeless._kernels.pixelisation import pixelise
from stripeless._runtime.parallel import ALONE, Comm
from stripeless.data.noise import Correlation, NoiseModel
from stripeless.data.scan import Detectors, Pointing, ScanLayout
from stripeless.io import limits
from stripeless.io.checks import Checker

if TYPE_CHECKING:
    from stripeless.io.reader import ScanReader


def load_scan(scan: ScanReader, nside: int, team: Comm = ALONE) -> tuple[ScanLayout, np.ndarray]:
    """Read this MPI rank's horns: their layout, and their TOD as (detector, sample) in uK.

    A sample whose value, pointing or azimuth is not finite comes back flagged.
    """
    limits.check_nside(nside)
    horns, rows = team.part(scan.horns), scan.rows(team)
    sample_bytes = 12 * len(horns) + (scan.signal_type.itemsize + 1) * len(rows)
    limits.check_memory(scan.name, scan.samples * sample_bytes)

    detectors = scan.detectors.select(rows)
    flagged = scan.masks_in_use or scan.windows is not None
    flags = _Flags(detectors, scan.samples, scan.read_flags(rows) if flagged else None)
    hwp = scan.read_hwp()
    pointing = _pointing(scan, int(nside), horns, hwp, flags)
    if hwp is not None:
        detectors = replace(detectors, angle=-detectors.angle)  # an HWP mirrors the angle
    azimuth = _azimuth(scan, flags)
    signal = scan.signal_uK(rows)
    for row, tod in enumerate(signal):
        flags.drop([row], ~np.isfinite(tod), "signal")
    _note_dropped(scan, flags)

    unit = np.ones(len(scan.detectors))
    noise = replace(NoiseModel(unit, 0 * unit, unit), **scan.stated_noise).select(rows)
    rate = scan.sample_rate_hz
    layout = ScanLayout(scan.name, rate, detectors, pointing, noise, flags.array, azimuth, team)
    if scan.white_correlation is not None:
        white = Correlation.from_matrix(scan.white_correlation).select(rows)
        layout = replace(layout, white_correlation=white)
    layout = replace(layout, low_passed=scan.low_passed, passband_hz=scan.passband_hz, hwp=hwp)
    return layout, signal


def _pointing(
    scan: ScanReader, nside: int, horns: range, hwp: np.ndarray | None, flags: _Flags
) -> Pointing:
    """Pixelise these horns, with twice the HWP angle added to psi. Flag bad pointing."""
    check = Checker(scan.name)
    if hwp is not None:  # an HWP is meant to keep turning, so there is no warning if it does
        check.radians(hwp, scan.label("hwp"), flags.unused(), is_hwp=True)
    turn = None if hwp is None else 2 * hwp.astype(float)
    pointing = Pointing.empty(nside, len(horns), scan.samples)
    for horn, (theta, phi, psi) in enumerate(scan.read_angles(horns)):
        rows = np.flatnonzero(flags.detectors.horn == horn)
        out = pointing.pixel[horn], pointing.cos2psi[horn], pointing.sin2psi[horn]
        with np.errstate(all="ignore"):
            lost = pixelise(nside, theta, phi, psi if turn is None else psi + turn, *out)
            unused = flags.unused(rows)
            if lost:
                check.colatitude(theta, scan.label("theta"), unused)
                flags.drop(rows, pointing.pixel[horn] < 0, "pointing")
            scan.check_radians(phi, "phi", unused)
            scan.check_radians(psi, "psi", unused)
    return pointing


def _azimuth(scan: ScanReader, flags: _Flags) -> np.ndarray | None:
    """The azimuth, or None. Samples where it is not finite are flagged and interpolated."""
    stored = scan.read_azimuth()
    if stored is None:
        return None
    azimuth = np.array(stored, dtype=float)
    scan.check_radians(azimuth, "azimuth", flags.unused())
    known = np.isfinite(azimuth)
    if known.all():
        return azimuth
    if not known.any():
        return None
    flags.drop(np.arange(len(flags.detectors)), ~known, "azimuth")
    return np.interp(np.arange(scan.samples), np.flatnonzero(known), np.unwrap(azimuth[known]))


def _note_dropped(scan: ScanReader, flags: _Flags) -> None:
    for cause, counts in flags.dropped.items():
        rows = np.flatnonzero(counts)
        others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        scan.note(
            f"dropped {counts.sum()} unflagged samples whose {cause} is NaN, infinite or a fill "
            f"value such as UNSEEN (detector {flags.detectors.name[rows[0]]!r}{others})",
            f"{cause} not finite",
        )


class _Flags:
    """The flags of a rank's detectors while a scan is loaded. `array` is None until one is set."""

    def __init__(
        self, detectors: Detectors, samples: int, stated: Iterator[np.ndarray] | None
    ) -> None:
        self.detectors, self._samples = detectors, samples
        self.array: np.ndarray | None = None
        self.dropped: dict[str, np.ndarray] = {}  # by cause: each detector's count of samples
        for row, flags in enumerate(stated or ()):
            if flags.any():
                self._allocated()[row] = flags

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
        """Flag the `bad` samples of these detectors, and count those not already flagged."""
        if not bad.any():
            return
        for row in rows:
            flags = self._allocated()[row]
            if count := np.count_nonzero(bad & ~flags):
                self.dropped.setdefault(cause, np.zeros(len(self.detectors), int))[row] += count
                flags |= bad

"""The table of detectors' noise models that `stripeless noise` writes and `map --noise` reads."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.text import parse_number
from stripeless.data.noise import MOST_MODES, BinnedSpectra, Correlation, NoiseModel
from stripeless.io.checks import Checker
from stripeless.io.tables import write_csv
from stripeless.io.user_tables import check_unread, read_table

Table = Mapping[str, Any]

_PARAMETERS = "sigma_uK", "f_knee_hz", "alpha"
_MODES = tuple(f"mode{number}" for number in range(1, 65))
_SHARED = tuple(f"shared{number}" for number in range(1, MOST_MODES + 1))
# The columns of a binned PSD. A cell holds one number per frequency bin, or none for a power law.
_BINNED = "bins_hz", "own_power", "horn_power", *(f"{name}_power" for name in _SHARED)
_REQUIRED = "detector", *_PARAMETERS
_OPTIONAL = "scan", "sample_rate_hz", *_MODES, *_SHARED, *_BINNED


class Fitted(Protocol):
    """The noise model of some detectors in one scan or, if `scan` is None, in all at that rate."""

    @property
    def scan(self) -> str | None: ...
    @property
    def sample_rate_hz(self) -> float: ...
    @property
    def detectors(self) -> tuple[str, ...]: ...
    @property
    def model(self) -> NoiseModel: ...


def to_table(fits: Sequence[Fitted]) -> dict[str, np.ndarray]:
    """The columns of the noise table for these fits.

    The correlation of two detectors is the sum of the products of their `mode` columns.
    """
    sizes = [len(fit.detectors) for fit in fits]
    table = {"detector": np.concatenate([fit.detectors for fit in fits])}
    parameters = np.hstack([[f.model.sigma, f.model.f_knee_hz, f.model.alpha] for f in fits])
    table |= dict(zip(_PARAMETERS, parameters, strict=True))
    table["sample_rate_hz"] = np.repeat([fit.sample_rate_hz for fit in fits], sizes)
    if fits[0].scan is not None:
        table["scan"] = np.repeat([str(fit.scan) for fit in fits], sizes)
    for fit, stop in zip(fits, np.cumsum(sizes), strict=True):
        modes = () if fit.model.correlation is None else fit.model.correlation.modes.T
        for name, mode in zip(_MODES, modes, strict=False):
            table.setdefault(name, np.zeros(sum(sizes)))[stop - len(mode) : stop] = mode
        if (spectra := fit.model.spectra) is not None:
            rows = range(stop - len(fit.detectors), stop)
            for name, mode in zip(_SHARED, spectra.modes.T, strict=False):
                table.setdefault(name, np.zeros(sum(sizes)))[rows] = mode
            cells = spectra.f_hz, spectra.own, spectra.horn, *spectra.mode_power
            for name, values in zip(_BINNED, cells, strict=False):
                column = table.setdefault(name, np.fromiter([np.zeros(0)] * sum(sizes), object))
                for row, cell in zip(rows, np.broadcast_to(values, spectra.own.shape), strict=True):
                    column[row] = cell.copy()
    return table


def write_table(path: str | os.PathLike[str], table: Table) -> None:
    write_csv(Path(path), as_written(table))


def as_written(table: Table) -> dict[str, Any]:
    """The table with each binned PSD as the text of one cell."""
    binned = {key: table[key] for key in _BINNED if key in table}
    cells = {key: [" ".join(f"{v:.9g}" for v in cell) for cell in binned[key]] for key in binned}
    return dict(table) | cells


class NoiseTable:
    """A noise table, read and checked. A detector with an empty `sigma_uK` is left out of maps."""

    def __init__(self, table: Table | str | os.PathLike[str]) -> None:
        self.name = "the noise table"
        if isinstance(table, str | os.PathLike):
            self.name, table = str(table), _read(Path(table))
        self._columns = _checked(table, self.name)
        self._rows = defaultdict(list)
        scans = self._columns.get("scan", [""] * len(self._columns["detector"]))
        for row, (scan, detector) in enumerate(zip(scans, self._columns["detector"], strict=True)):
            self._rows[scan, detector].append(row)
        self._scans = set(scans)

    def model(
        self,
        detectors: Sequence[str],
        rate: float,
        where: str,
        scan: str = "",
        stated: Correlation | None = None,
    ) -> NoiseModel:
        """The noise model of some detectors, with a sigma of NaN for those that are left out.

        Args:
            detectors: Their names.
            rate: Their sample rate in Hz, to which sigma is scaled if the table has its own rates.
            where: The scan's name in messages.
            scan: The scan's name in the table, from `label`.
            stated: The correlation to use if the table has none.
        """
        rows = np.array([self._row(scan, name, rate, where) for name in detectors])
        sigma, f_knee_hz, alpha = (self._columns[key][rows] for key in _PARAMETERS)
        if "sample_rate_hz" in self._columns:  # a longer sample averages more white noise
            sigma = sigma * np.sqrt(rate / self._columns["sample_rate_hz"][rows])
        modes = [self._columns[key][rows] for key in _MODES if key in self._columns]
        correlation = Correlation(np.transpose(modes)) if modes else stated
        spectra = self._spectra(rows, np.isfinite(sigma), where)
        return NoiseModel(
            sigma, f_knee_hz, alpha, None if spectra else correlation, spectra=spectra
        )

    def _spectra(self, rows: np.ndarray, used: np.ndarray, where: str) -> BinnedSpectra | None:
        """The binned PSDs of these rows, or None if those in use are all power laws."""
        columns = self._columns
        if "bins_hz" not in columns or not any(len(columns["bins_hz"][row]) for row in rows[used]):
            return None
        first = rows[used][0]
        shared = [name for name in _SHARED if name in columns and columns[name][rows[used]].any()]
        for key in ("bins_hz", *(f"{name}_power" for name in shared)):
            if not all(
                np.array_equal(columns[key][row], columns[key][first]) for row in rows[used]
            ):
                raise StripelessError(
                    f"{self.name}: the detectors of {where} must all have the same {key}"
                )
        f_hz = columns["bins_hz"][first]

        def stacked(key: str, of: np.ndarray) -> np.ndarray:
            cells = [columns[key][row] for row in of]
            return np.reshape(
                [cell if len(cell) == len(f_hz) else 0 * f_hz for cell in cells], (-1, len(f_hz))
            )

        own, horn = (stacked(key, rows) * used[:, None] for key in ("own_power", "horn_power"))
        modes = np.reshape([columns[name][rows] * used for name in shared], (-1, len(rows))).T
        powers = [stacked(f"{name}_power", rows[used][:1]) for name in shared]
        return BinnedSpectra(f_hz, own, horn, modes, np.reshape(powers, (-1, len(f_hz))))

    def label(self, *names: str) -> str:
        """The table's name for a scan that goes by any of `names`, or "" if it has none.

        The scan's file may have moved, so a unique match of the file name alone also counts.
        """
        for name in names:
            if name in self._scans:
                return name
            alike = [scan for scan in self._scans if Path(scan).name == Path(name).name]
            if len(alike) == 1:
                return alike[0]
        return ""

    def _row(self, scan: str, detector: str, rate: float, where: str) -> int:
        """A detector's row for this scan, or else for any scan. Of several, the nearest in rate."""
        rows = self._rows.get((scan, detector)) or self._rows.get(("", detector))
        if not rows:
            raise StripelessError(f"{self.name} has no row for detector {detector!r} of {where}")
        if len(rows) == 1:
            return rows[0]
        rates = self._columns.get("sample_rate_hz", np.ones(max(rows) + 1))[rows]
        if len(set(rates)) < len(rows):
            raise StripelessError(f"{self.name} has more than one row for detector {detector!r}")
        return rows[np.argmin(np.abs(np.log(rates / rate)))]


def _read(path: Path) -> dict[str, np.ndarray]:
    table = read_table(path, _REQUIRED, _OPTIONAL, ("detector", "scan", *_BINNED), _PARAMETERS)
    for key in table.keys() & set(_BINNED):
        cells = zip(table[key].tolist(), table["detector"].tolist(), strict=True)
        table[key] = np.fromiter(
            (_psd(cell, f"{path}: {key} of {n!r}") for cell, n in cells), object
        )
    return table


def _psd(cell: str, where: str) -> np.ndarray:
    try:
        return np.array([parse_number(value, decimal_comma=True) for value in cell.split()])
    except ValueError as error:
        raise StripelessError(f"{where}: {error}") from None


def _checked(table: Table, name: str) -> dict[str, Any]:
    check = Checker(name)
    for key in (key for key in _REQUIRED if key not in table):
        check.fail(f"there is no column {key}")
    check_unread(table, _REQUIRED, _OPTIONAL, name)
    names = [str(detector) for detector in table["detector"]]
    columns: dict[str, Any] = {"detector": names}
    if "scan" in table:
        columns["scan"] = [str(scan) for scan in table["scan"]]
    for key in _PARAMETERS:
        columns[key] = np.asarray(check.array(table[key], key, (len(names),)), dtype=float)
    used = np.flatnonzero(~np.isnan(columns["sigma_uK"]))
    check.noise([names[row] for row in used], 1, *(columns[key][used] for key in _PARAMETERS))
    if (key := "sample_rate_hz") in table:
        columns[key] = check.each(table[key], key, names, 1e-9, 1e9, "positive")
    modes = {k: check.each(table[k], k, names, -1, 1, "from -1 to 1") for k in _MODES if k in table}
    total = sum(mode**2 for mode in modes.values())
    check.each(total, "the sum of the squared modes", names, 0, 1 + 1e-6, "at most 1")
    present = [key for key in _SHARED if key in table]
    shared = {key: check.each(table[key], key, names, -1e30, 1e30, "finite") for key in present}
    return columns | modes | shared | _checked_spectra(table, names, shared, check)


def _checked_spectra(
    table: Table, names: list[str], shared: Mapping[str, np.ndarray], check: Checker
) -> dict[str, Any]:
    present = [key for key in _BINNED if key in table]
    needed = ["bins_hz", "own_power", "horn_power"] * bool(present)
    for mode in _SHARED:
        if mode in table or f"{mode}_power" in table:
            needed += [mode, f"{mode}_power"]
    for key in (key for key in needed if key not in table):
        check.fail(f"binned PSDs need the column {key}")
    columns = {key: [np.ravel(cell).astype(float) for cell in table[key]] for key in present}
    for key, cells in columns.items():
        if len(cells) != len(names):
            check.fail(f"{key} must have one cell for each detector")
        # A mode's PSD may be empty only for a detector that does not see the mode.
        sees = shared.get(key.removesuffix("_power"), np.ones(len(names)))
        for name, cell, f_hz, seen in zip(names, cells, columns["bins_hz"], sees, strict=True):
            if len(cell) != len(f_hz) and (len(cell) or seen):
                check.fail(f"{key} of {name!r} has {len(cell)} values for {len(f_hz)} bins")
            if not np.all((cell >= 0) & (cell < 1e30)):
                check.fail(f"{key} of {name!r} must be finite, and 0 or more")
            if key == "bins_hz" and np.any(np.diff(cell, prepend=0) <= 0):
                check.fail(f"bins_hz of {name!r} must be above 0, and increase")
    return columns

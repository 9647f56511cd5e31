"""Noise models as a table with one row a detector: what `noise` writes and `map --noise` reads."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.text import parse_number
from stripeless.data.noise import Correlation, NoiseModel
from stripeless.io.checks import Checker
from stripeless.io.open import FilePath
from stripeless.io.reader import ScanReader
from stripeless.io.tables import write_csv
from stripeless.io.user_tables import read_table
from stripeless.preprocess.noise_fit import NoiseFit

Table = Mapping[str, Any]

_PARAMETERS = "sigma_uK", "f_knee_hz", "alpha"
_MODES = tuple(f"mode{number}" for number in range(1, 65))


def to_table(fits: Sequence[NoiseFit]) -> dict[str, np.ndarray]:
    """The correlation of two detectors is the sum of the products of their `mode` columns."""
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
    return table


def write_table(path: FilePath, table: Table) -> None:
    write_csv(Path(path), dict(table))


class NoiseTable:
    """A checked table. A detector whose `sigma_uK` is empty is to be left out of the map."""

    def __init__(self, table: Table | FilePath) -> None:
        self.name = "the noise table"
        if isinstance(table, str | os.PathLike):
            self.name, table = str(table), _read(Path(table))
        self._columns = _checked(table, self.name)
        self._rows = defaultdict(list)
        scans = self._columns.get("scan", [""] * len(self._columns["detector"]))
        for row, (scan, detector) in enumerate(zip(scans, self._columns["detector"], strict=True)):
            self._rows[scan, detector].append(row)
        self._scans = set(scans)

    def model(self, source: ScanReader) -> NoiseModel:
        """The noise of the scan's detectors, with NaN for those that are left out."""
        scan, rate = self._label(source), source.sample_rate_hz
        rows = np.array([self._row(scan, name, source) for name in source.detectors.name])
        sigma, f_knee_hz, alpha = (self._columns[key][rows] for key in _PARAMETERS)
        if "sample_rate_hz" in self._columns:  # a longer sample averages more white noise
            sigma = sigma * np.sqrt(rate / self._columns["sample_rate_hz"][rows])
        modes = [self._columns[key][rows] for key in _MODES if key in self._columns]
        stated = source.stated_noise.get("correlation")
        correlation = Correlation(np.transpose(modes)) if modes else stated
        return NoiseModel(sigma, f_knee_hz, alpha, correlation)

    def _label(self, source: ScanReader) -> str:
        """What the table calls the scan, whose file may have moved since."""
        for name in (source.name, source.origin):  # a stretch takes its whole file's rows
            if name in self._scans:
                return name
            alike = [scan for scan in self._scans if Path(scan).name == Path(name).name]
            if len(alike) == 1:
                return alike[0]
        return ""

    def _row(self, scan: str, detector: str, source: ScanReader) -> int:
        rows = self._rows.get((scan, detector)) or self._rows.get(("", detector))
        if not rows:
            raise StripelessError(
                f"{self.name} has no row for detector {detector!r} of {source.name}"
            )
        if len(rows) == 1:
            return rows[0]
        rates = self._columns.get("sample_rate_hz", np.ones(max(rows) + 1))[rows]
        if len(set(rates)) < len(rows):
            raise StripelessError(f"{self.name} has more than one row for detector {detector!r}")
        return rows[np.argmin(np.abs(np.log(rates / source.sample_rate_hz)))]


def _read(path: Path) -> dict[str, np.ndarray]:
    required, optional = ("detector", *_PARAMETERS), ("scan", "sample_rate_hz", *_MODES)
    table = read_table(path, required, optional, text=(*required, "scan"))
    for key in _PARAMETERS:
        cells = zip(table[key].tolist(), table["detector"].tolist(), strict=True)
        table[key] = np.array([_number(cell, f"{path}: {key} of {name!r}") for cell, name in cells])
    return table


def _number(cell: str, where: str) -> float:
    try:
        return parse_number(cell, decimal_comma=True) if cell else np.nan
    except ValueError as error:
        raise StripelessError(f"{where}: {error}") from None


def _checked(table: Table, name: str) -> dict[str, Any]:
    check = Checker(name)
    for key in ("detector", *_PARAMETERS):
        if key not in table:
            check.fail(f"there is no column {key}")
    names = [str(detector) for detector in table["detector"]]
    columns: dict[str, Any] = {"detector": names}
    if "scan" in table:
        columns["scan"] = [str(scan) for scan in table["scan"]]
    for key in _PARAMETERS:
        columns[key] = np.asarray(check.array(table[key], key, (len(names),)), dtype=float)
    used = np.flatnonzero(~np.isnan(columns["sigma_uK"]))
    check.noise([names[row] for row in used], 1, *(columns[key][used] for key in _PARAMETERS))
    if "sample_rate_hz" in table:
        rates = table["sample_rate_hz"]
        columns["sample_rate_hz"] = check.each(
            rates, "sample_rate_hz", names, 1e-9, 1e9, "positive"
        )
    modes = {k: check.each(table[k], k, names, -1, 1, "from -1 to 1") for k in _MODES if k in table}
    shared = sum(mode**2 for mode in modes.values())
    check.each(shared, "the sum of the squared modes", names, 0, 1 + 1e-6, "at most 1")
    return columns | modes

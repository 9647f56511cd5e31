"""A finished run, as the report sees it: its resolved config and its tables."""

import json
from collections.abc import Container, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stripeless._runtime.errors import StripelessError
from stripeless.config.data import DATA_CASE
from stripeless.io.tables import read_csv
from stripeless.mapmaking.filters import FILTERS
from stripeless.report import style
from stripeless.report.formatting import ALPHA, MICROKELVIN, RHO

_LONGEST_NAME = 24  # in a legend
_CONTAMINANTS = {
    "ground": "ground pick-up",
    "atmosphere": "common mode",
    "white_rho": "correlated white noise",
    "gain": "gain errors",
}


class Run:
    """A run's results folder: its `config.json`, its tables, and the labels of its noise cases."""

    def __init__(self, folder: str | Path, only: Container[Path] | None = None) -> None:
        self.folder, self._only = Path(folder), only
        try:
            self.config: dict[str, Any] = json.loads(self.file("config.json").read_bytes())
            self.name: str = self.config["name"]
            self.data: dict[str, Any] | None = self.config.get("data")  # the user's observations
            self.cases: list[str] = [DATA_CASE] if self.data else list(self.config["noise_cases"])
            self.peak_ell: int = self.config["spectra"]["peak_ell"]
        except (ValueError, KeyError, TypeError) as error:
            raise StripelessError(
                f"{self.folder}/config.json is not the config of a stripeless run"
            ) from error
        self.colours = dict(zip(self.cases, style.colours(len(self.cases)), strict=True))
        self._tables: dict[str, pd.DataFrame] = {}

    @classmethod
    def of_files(cls, files: list[str]) -> "Run":
        """The run as a job sees it: only its inputs, of which `config.json` is the first."""
        return cls(Path(files[0]).parent, set(map(Path, files)))

    def has(self, name: str) -> bool:
        path = self.folder / name
        return path.is_file() and (self._only is None or path in self._only)

    def file(self, name: str) -> Path:
        if not self.has(name):
            raise StripelessError(f"{self.folder} is not a finished run: it has no {name}")
        return self.folder / name

    def record(self, name: str) -> dict[str, Any]:
        """The contents of `data/{name}.json`."""
        return json.loads(self.file(f"data/{name}.json").read_bytes())

    def table(self, name: str, /, **values: Any) -> pd.DataFrame:
        """`tables/{name}.csv`, or those of its rows that hold these values."""
        if name not in self._tables:
            self._tables[name] = read_csv(self.file(f"tables/{name}.csv"))
        table = self._tables[name]
        for column, value in values.items():
            table = table[table[column] == value]
        return table

    def measured(self, name: str, /, **values: Any) -> pd.DataFrame:
        """Like `table`, without the bands whose transfer function is too small to measure."""
        table = self.table(name, **values)
        return table[table["status"] == "measured"] if "status" in table else table

    def filtered(self, name: str) -> pd.DataFrame:
        """Like `measured`, for the filters alone. A solver that alters the sky is left out."""
        table = self.measured(name)
        return table[table["method"].isin(FILTERS)]

    @property
    def has_temperature(self) -> bool:
        return not self.table("bandpowers", spectrum="TT").empty

    def noise(self, case: str) -> pd.Series:
        """The case's row of the table of noise cases."""
        return self.table("noise_cases", case=case).iloc[0]

    def colour(self, case: str) -> str:
        """The case's colour in all figures. A case that exists only in a sweep is black."""
        return self.colours.get(case, style.INK)

    def short_name(self, case: str) -> str:
        """The name with its middle left out if it is too long for a figure."""
        keep = _LONGEST_NAME // 2
        short = case if len(case) <= _LONGEST_NAME else f"{case[:keep]}…{case[1 - keep :]}"
        return style.plain(short)

    def label(self, case: str, depth: bool = False) -> str:
        """A legend label that describes the case's noise, and adds its name only if ambiguous.

        With `depth` it includes the white-noise level. Without, it stands for the case's family.
        """
        if self.data or case not in self.cases:
            return self.short_name(case)
        family = [case] if depth else next(f for f in self.families(self.cases) if case in f)
        others = [self._physics(other, depth) for other in self.cases if other not in family]
        label = self._physics(case, depth)
        return f"{label} ({self.short_name(case)})" if label in others else label

    def _physics(self, case: str, depth: bool) -> str:
        noise, cases = self.config["noise_cases"][case], self.config["noise_cases"].values()
        words = [self.depth(case)] * depth + [self.shape(case)]
        if noise["f_knee_hz"] and len({other["rho"] for other in cases if other["f_knee_hz"]}) > 1:
            words.append(f"{RHO} = {noise['rho']:g}")
        return ", ".join(words + [name for key, name in _CONTAMINANTS.items() if noise.get(key)])

    def shape(self, case: str) -> str:
        knee_hz, alpha = self._mean(case, "f_knee_hz"), self._mean(case, "alpha")
        return f"{1000 * knee_hz:.4g} mHz knee, {ALPHA} = {alpha:.3g}" if knee_hz else "white noise"

    def depth(self, case: str) -> str:
        """The case's NEQ as text. Unlike the rms per sample, it is the same at any sample rate."""
        return f"{self._mean(case, 'neq_uK_sqrt_s'):.4g} {MICROKELVIN}√s"

    def _mean(self, case: str, key: str) -> float:
        return float(np.mean(self.config["noise_cases"][case][key]))

    def families(self, cases: Iterable[str]) -> list[list[str]]:
        """Group the cases into families, which differ only in white-noise level and filters."""
        found: dict[str, list[str]] = {}
        for case in cases:
            rest = self.config["noise_cases"][case] | {"neq_uK_sqrt_s": None, "filters": None}
            found.setdefault(json.dumps(rest, sort_keys=True), []).append(case)
        return list(found.values())

    def deepest(self, cases: list[str]) -> str:
        return min(cases, key=lambda case: self.noise(case)["sigma_uK"])

    def representatives(self, table: pd.DataFrame) -> pd.DataFrame:
        """For each method, the rows of the deepest case in each family."""
        if self.data:
            return table
        kept = [
            (self.deepest(family), method)
            for method, rows in table.groupby("method")
            for family in self.families(rows["case"].unique())
        ]
        return table[table.set_index(["case", "method"]).index.isin(kept)]

    def example_family(self) -> list[str]:
        """The family of the config's example case, deepest first."""
        wanted, families = self.config["example_case"], self.families(self.cases)
        family = next((family for family in families if wanted in family), families[0])
        return sorted(family, key=lambda case: self.noise(case)["sigma_uK"])

    def featured(self, cases: list[str]) -> str:
        """The case to show in a one-case figure: the deepest, from the example's family if any."""
        return self.deepest([case for case in cases if case in self.example_family()] or cases)

    def featured_pair(self, table: pd.DataFrame) -> tuple[str, str]:
        """The case and method to show from a table: prewhitening if present, destriping last."""
        methods = table["method"].unique()
        method = min(methods, key=lambda m: (m != "prewhiten", m not in FILTERS, m == "destripe"))
        return self.featured(list(table.loc[table["method"] == method, "case"].unique())), method

    def peak_band(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of the band that holds the primordial peak."""
        return table[(table["ell_min"] <= self.peak_ell) & (self.peak_ell < table["ell_max"])]

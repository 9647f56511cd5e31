"""A finished run, as the report sees it: its resolved config and its tables."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from stripeless._runtime.errors import StripelessError
from stripeless.io.tables import read_csv
from stripeless.report import style
from stripeless.report.formatting import ALPHA, MICROKELVIN

_LONGEST_NAME = 24  # in a legend


class Run:
    """Reads `config.json` and `tables/` from a results folder."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        try:
            self.config: dict[str, Any] = json.loads(self.file("config.json").read_bytes())
            self.name: str = self.config["name"]
            self.cases: list[str] = list(self.config["noise_cases"])
            self.peak_ell: int = self.config["spectra"]["peak_ell"]
        except (ValueError, KeyError, TypeError) as error:
            raise StripelessError(f"{self.folder}/config.json is not a run's config") from error
        self.colours = dict(zip(self.cases, style.colours(len(self.cases)), strict=True))
        self._tables: dict[str, pd.DataFrame] = {}

    def file(self, name: str) -> Path:
        path = self.folder / name
        if not path.is_file():
            raise StripelessError(f"{self.folder} is not a finished run: it has no {name}")
        return path

    def table(self, name: str, /, **values: Any) -> pd.DataFrame:
        """`tables/{name}.csv`, or those of its rows that hold these values."""
        if name not in self._tables:
            self._tables[name] = read_csv(self.file(f"tables/{name}.csv"))
        table = self._tables[name]
        for column, value in values.items():
            table = table[table[column] == value]
        return table

    def noise(self, case: str) -> pd.Series:
        """The case's row of the table of noise cases."""
        return self.table("noise_cases", case=case).iloc[0]

    def colour(self, case: str) -> str:
        return self.colours[case]

    def short_name(self, case: str) -> str:
        """The name with its middle left out if it is too long for a figure."""
        keep = _LONGEST_NAME // 2
        short = case if len(case) <= _LONGEST_NAME else f"{case[:keep]}…{case[1 - keep :]}"
        return style.plain(short)

    def label(self, case: str) -> str:
        """The name and the noise spectrum's shape, for a legend."""
        return f"{self.short_name(case)}: {self.shape(case)}"

    def shape(self, case: str) -> str:
        noise = self.noise(case)
        if not noise["f_knee_hz"]:
            return "white noise"
        return f"{1000 * noise['f_knee_hz']:.4g} mHz, {ALPHA} = {noise['alpha']:.3g}"

    def level(self, case: str) -> str:
        return f"{self.noise(case)['sigma_uK']:.4g} {MICROKELVIN}"

    def families(self, cases: Iterable[str]) -> list[list[str]]:
        """Group the cases that differ in nothing but white level and choice of filters."""
        found: dict[str, list[str]] = {}
        for case in cases:
            rest = self.config["noise_cases"][case] | {"neq_uK_sqrt_s": None, "filters": None}
            found.setdefault(json.dumps(rest, sort_keys=True), []).append(case)
        return list(found.values())

    def deepest(self, cases: list[str]) -> str:
        return min(cases, key=lambda case: self.noise(case)["sigma_uK"])

    def representatives(self, table: pd.DataFrame) -> pd.DataFrame:
        """For each method, the rows of the deepest case in each family."""
        kept = [
            (self.deepest(family), method)
            for method, rows in table.groupby("method")
            for family in self.families(rows["case"].unique())
        ]
        return table[table.set_index(["case", "method"]).index.isin(kept)]

    def example_family(self) -> list[str]:
        """The config's example case and its like, deepest first."""
        wanted, families = self.config["example_case"], self.families(self.cases)
        family = next((family for family in families if wanted in family), families[0])
        return sorted(family, key=lambda case: self.noise(case)["sigma_uK"])

    def featured(self, cases: list[str]) -> str:
        """Which of `cases` a one-case figure shows: the deepest of the example's family."""
        return self.deepest([case for case in cases if case in self.example_family()] or cases)

    def featured_pair(self, table: pd.DataFrame) -> tuple[str, str]:
        """The case and method that stand for a table: prewhitening, if any case uses it."""
        methods = list(table["method"].unique())
        method = "prewhiten" if "prewhiten" in methods else methods[0]
        return self.featured(list(table.loc[table["method"] == method, "case"].unique())), method

    def peak_band(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of the band that holds the primordial peak."""
        return table[(table["ell_min"] <= self.peak_ell) & (self.peak_ell < table["ell_max"])]

"""A finished run, as the report sees it: its resolved config and its tables."""

import json
from pathlib import Path
from typing import Any

from stripeless._runtime.errors import StripelessError
from stripeless.report import style, words
from stripeless.report.table import Row, Table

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
        self._tables: dict[str, Table] = {}

    def file(self, name: str) -> Path:
        path = self.folder / name
        if not path.is_file():
            raise StripelessError(f"{self.folder} is not a finished run: it has no {name}")
        return path

    def table(self, name: str) -> Table:
        if name not in self._tables:
            self._tables[name] = Table.read(self.file(f"tables/{name}.csv"))
        return self._tables[name]

    def noise(self, case: str) -> Row:
        """The case's row of the table of noise cases."""
        return self.table("noise_cases").where(case=case).rows[0]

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
        return f"{1000 * noise['f_knee_hz']:.4g} mHz, {words.ALPHA} = {noise['alpha']:.3g}"

    def level(self, case: str) -> str:
        return f"{self.noise(case)['sigma_uK']:.4g} {words.MICROKELVIN}"

    def families(self, cases: list[str]) -> list[list[str]]:
        """Group the cases that differ in nothing but white level and choice of filters."""
        found: dict[str, list[str]] = {}
        for case in cases:
            rest = self.config["noise_cases"][case] | {"neq_uK_sqrt_s": None, "filters": None}
            found.setdefault(json.dumps(rest, sort_keys=True), []).append(case)
        return list(found.values())

    def deepest(self, cases: list[str]) -> str:
        return min(cases, key=lambda case: self.noise(case)["sigma_uK"])

    def representatives(self, table: Table) -> Table:
        """For each method, the rows of the deepest case in each family."""
        kept = {
            (self.deepest(family), method)
            for (method,), rows in table.groups("method").items()
            for family in self.families(rows.distinct("case"))
        }
        return Table(row for row in table if (row["case"], row["method"]) in kept)

    def example_family(self) -> list[str]:
        """The config's example case and its like, deepest first."""
        wanted, families = self.config["example_case"], self.families(self.cases)
        family = next((family for family in families if wanted in family), families[0])
        return sorted(family, key=lambda case: self.noise(case)["sigma_uK"])

    def featured(self, cases: list[str]) -> str:
        """Which of `cases` a one-case figure shows: the deepest of the example's family."""
        return self.deepest([case for case in cases if case in self.example_family()] or cases)

    def featured_pair(self, table: Table) -> tuple[str, str]:
        """The case and method that stand for a table: prewhitening, if any case uses it."""
        methods = table.distinct("method")
        method = "prewhiten" if "prewhiten" in methods else methods[0]
        return self.featured(table.where(method=method).distinct("case")), method

    def peak_band(self, table: Table) -> Table:
        """The rows of the band that holds the primordial peak."""
        return Table(row for row in table if row["ell_min"] <= self.peak_ell < row["ell_max"])

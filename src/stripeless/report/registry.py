"""The list of figures and tables. The workflow's rules and the report page are made from it.

To add one, write a function of a `Run` and give it an entry here. The Snakefile imports this
module, so it imports nothing heavy.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

from stripeless.config.selection import UNCONTAMINATED
from stripeless.mapmaking.filters import TEMPORAL

Settings = Mapping[str, Any]  # the resolved config
FIGURE_FORMATS = ("png", "pdf", "csv")
DATA_GROUP = "data"  # a run with `data` has this group and no other
_CONTAMINANTS = (*UNCONTAMINATED, "white_rho")


def _always(config: Settings) -> bool:
    return True


@dataclass(frozen=True)
class Entry:
    """One figure or table: how to make it, what it reads, and when a run has it."""

    name: str  # of its files; `figNN_` and `tableN_` carry the paper's number
    title: str
    draw: str  # "module:function" in `figures`; or for a table, "module.function" in `report`
    group: str = "comparison"  # one job makes a whole group, since imports cost seconds
    needs: tuple[str, ...] = ()  # paths in the results folder; `{method}` is each of data.methods
    when: Callable[[Settings], bool] = _always

    @property
    def heading(self) -> str:
        """The title, after the paper's number if there is one."""
        numbered = re.match(r"(fig|table)(\d+)_", self.name)
        if not numbered:
            return self.title
        return f"{'Figure' if numbered[1] == 'fig' else 'Table'} {int(numbered[2])}. {self.title}"

    @property
    def files(self) -> list[str]:
        """Its outputs, under the results folder."""
        if ":" not in self.draw:
            return [f"tables/{self.name}.tex"]
        return [f"figures/{self.name}.{suffix}" for suffix in FIGURE_FORMATS]

    @property
    def dotted(self) -> str:
        """The path of its function under `stripeless`."""
        return f"report.{'figures.' * (':' in self.draw)}{self.draw.replace(':', '.')}"

    def function(self) -> Callable[..., Any]:
        module, _, name = self.dotted.rpartition(".")
        return getattr(import_module(f"stripeless.{module}"), name)


def cases_with(config: Settings, effect: str) -> list[str]:
    """The cases that have the contaminant `effect`, or for "filters" a time-domain filter."""
    cases = config["noise_cases"]
    if effect != "filters":
        return [name for name, case in cases.items() if case.get(effect)]
    filtered = [name for name, case in cases.items() if TEMPORAL.keys() & set(case["filters"])]
    return [name for name in filtered if is_clean(cases[name])]


def is_clean(case: Settings) -> bool:
    """Whether a noise case has no contaminant."""
    return not any(case.get(key) for key in _CONTAMINANTS)


def _study(name: str, title: str, study: str, *tables: str) -> Entry:
    def asked_for(config: Settings) -> bool:
        return bool(config["studies"] and config["studies"][study])

    needs = tuple(f"tables/{table}.csv" for table in tables)
    return Entry(name, title, f"studies:{study}", "studies", needs, asked_for)


def _season(name: str, title: str, draw: str, table: str) -> Entry:
    needs = (f"tables/season_{table}.csv",)
    return Entry(name, title, draw, "season", needs, lambda c: bool(c["season"]))


def _sweep(name: str, draw: str) -> Entry:
    return Entry(
        name, "The sweep", draw, "sweep", ("tables/sweep.csv",), lambda c: bool(c["sweep"])
    )


def _effect(name: str, title: str, effect: str) -> Entry:
    """A figure of the comparison group that is drawn only if some case has the effect."""
    draw = f"systematics:{name}"
    return Entry(name, title, draw, when=lambda config: bool(cases_with(config, effect)))


def _systematic(name: str, title: str, draw: str, key: str, *tables: str) -> Entry:
    def asked_for(config: Settings) -> bool:
        return config["systematics"][key] is not None

    needs = tuple(f"tables/{table}.csv" for table in ("noise_cases", *tables))
    return Entry(name, title, draw, "systematics", needs, asked_for)


def _data(name: str, title: str, draw: str, *needs: str) -> Entry:
    """An entry for a run on observations. A need without a folder is the name of a table."""
    paths = tuple(need if "/" in need else f"tables/{need}.csv" for need in needs)
    return Entry(name, title, draw, DATA_GROUP, paths)


def _split_data(name: str, title: str, draw: str, *needs: str) -> Entry:
    return replace(_data(name, title, draw, *needs), when=lambda c: bool(c["data"]["splits"]))


_LIKELIHOOD = Entry(
    "r_likelihood",
    "The likelihood of r",
    "inference:likelihood",
    needs=("tables/r.csv", "tables/r_likelihood.csv"),
)
_R = Entry(
    "r_estimates", "The tensor-to-scalar ratio", "inference.estimates", needs=("tables/r.csv",)
)

# The comparison group always waits for the rule `tables`, so its entries list only other needs.
FIGURES: list[Entry] = [
    Entry("headline", "The main result", "headline:headline"),
    Entry("fig01_filters", "Filters", "experiment:filters"),
    Entry("fig02_focal_plane", "Focal plane", "experiment:focal_plane"),
    _study("fig03_tod_power", "PSDs of the TOD", "tod_power", "tod_power", "tod_power_check"),
    Entry("fig04_maps", "Destriped maps and residuals", "maps:destriped"),
    Entry("fig05_distortion", "Distortion by filtering", "maps:distortion"),
    Entry("fig06_leakage", "E-to-B leakage", "leakage:leakage"),
    Entry("fig07_transfer", "Transfer functions", "leakage:transfer"),
    Entry("fig08_bandpowers", "Mean bandpowers", "bandpowers:estimates"),
    Entry("fig09_e_errors", "E-mode error increase", "bandpowers:e_modes"),
    Entry(
        "fig10_e_errors_by_depth", "E-mode error increase by depth", "bandpowers:signal_to_noise"
    ),
    Entry("fig11_b_errors", "B-mode error increase", "bandpowers:b_modes"),
    Entry("fig12_significance", "Significance of each band", "bandpowers:significance"),
    _season("fig13_season_time", "Time against number of scans", "season:timings", "timings"),
    _season(
        "fig14_season_sets", "Residual against partition size", "season:partitions", "residuals"
    ),
    _LIKELIHOOD,
    Entry("convergence", "Solver convergence", "experiment:convergence"),
    _study("covariance_chi2", "Test of the pixel covariance", "covariance", "covariance_chi2"),
    _study("prior_gain", "Gain from the cross-detector prior", "prior_gain", "prior_gain"),
    _sweep("sweep", "sweep:sweep"),
    _effect("ground", "Ground pick-up", "ground"),
    _effect("common_mode", "Atmospheric common mode", "atmosphere"),
    _effect("white_correlation", "Correlated white noise", "white_rho"),
    _effect("sweep_filters", "Polynomial and azimuth filters", "filters"),
    _systematic(
        "baseline_lengths",
        "Baseline length",
        "systematics:lengths",
        "baselines",
        "baseline_lengths",
    ),
    _systematic(
        "offset_shapes", "Offset shapes", "systematics:shapes", "baselines", "baseline_lengths"
    ),
    _systematic(
        "null_tests", "Null tests", "systematics:null_tests", "nulls", "null_tests", "null_spectra"
    ),
    _systematic(
        "cross_spectra", "Cross-spectra", "splits:cross", "nulls", "cross_bandpowers", "bandpowers"
    ),
    _data("data_maps", "Maps", "observed:maps", "data/{method}.fits", "data/window.fits"),
    _data("data_spectra", "Debiased spectra", "observed:spectra", "data_bandpowers"),
    replace(_LIKELIHOOD, group=DATA_GROUP),
    _split_data(
        "cross_spectra", "Cross-spectra", "splits:cross", "cross_bandpowers", "data_bandpowers"
    ),
    _split_data("null_spectra", "Null spectra", "splits:null_spectra", "null_spectra"),
    _data("transfer", "Transfer functions and leakage", "observed:transfer", "transfer", "leakage"),
    _data(
        "convergence",
        "Solver convergence",
        "experiment:convergence",
        *("convergence", "convergence_history"),
    ),
]

TABLES: list[Entry] = [
    Entry("table1_noise_cases", "Noise cases", "listings.noise_cases"),
    Entry("table2_rms_residuals", "Map residuals", "listings.rms_residuals"),
    Entry("table3_total_significance", "Total B-mode significance", "listings.total_significance"),
    Entry("table4_peak_significance", "Significance of the peak", "listings.peak_significance"),
    _season(
        "table5_iterations",
        "Iterations against number of scans",
        "listings.season_iterations",
        "iterations",
    ),
    _R,
    _sweep("sweep_summary", "listings.sweep"),
    _systematic("null_probabilities", "Null tests", "listings.null_tests", "nulls", "null_tests"),
    _data("data_bandpowers", "Bandpowers", "observed.bandpowers", "data_bandpowers"),
    replace(_R, group=DATA_GROUP),
    _split_data("null_verdicts", "Null tests", "observed.null_tests", "null_tests"),
    _data("findings", "Findings that remain", "treatment.remaining", "data/{method}.json"),
    _data("treatment", "Cuts and remedies", "treatment.applied", "data/treatment.json"),
]


def active(entries: Iterable[Entry], config: Settings, group: str | None = None) -> list[Entry]:
    """The entries that this config calls for, of one group or of all."""
    data = config["data"]
    return [
        _for_each_method(entry, data["methods"]) if data else entry
        for entry in entries
        if (entry.group == DATA_GROUP) == bool(data)
        and group in (None, entry.group)
        and entry.when(config)
    ]


def _for_each_method(entry: Entry, methods: list[str]) -> Entry:
    needs = (need.format(method=method) for need in entry.needs for method in methods)
    return replace(entry, needs=tuple(dict.fromkeys(needs)))


def groups(config: Settings) -> list[str]:
    return list(dict.fromkeys(entry.group for entry in active(FIGURES + TABLES, config)))

"""The measurements that test the paper's claims, and the rule that turns one into a verdict.

A statement says that some numbers lie in a range. A number holds if it is more than 2 sigma inside
the range, fails if it is more than 2 sigma outside, and is otherwise undecided.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from stripeless.analysis.spectra import Result
from stripeless.report import paper
from stripeless.report.conclusion import FEWEST_TO_JUDGE
from stripeless.report.formatting import ELL, measured, method_name
from stripeless.report.run import Run
from stripeless.spectra import significance as detection
from stripeless.spectra.bands import Bands
from stripeless.spectra.bootstrap import Resampled, resample, resampled_mean
from stripeless.spectra.debias import Estimates, measurable

HOLDS, FAILS, UNDECIDED = "holds", "fails", "undecided"
MARGIN = 2  # sigma
FILTER = "prewhiten"  # what the paper means by filtering


class Value(NamedTuple):
    value: float
    error: float  # zero if the number has no statistical error


class Judgement(NamedTuple):
    """The verdict on one statement, and a sentence with the numbers behind it."""

    verdict: str
    evidence: str


class Untestable(Exception):
    """The run lacks what a statement is about. The message says what."""


def verdict(found: Value | Resampled, low: float = -math.inf, high: float = math.inf) -> str:
    """Whether a number lies between `low` and `high`, given its error."""
    least, most = found.value - MARGIN * found.error, found.value + MARGIN * found.error
    if low < least and most < high:
        return HOLDS
    return FAILS if most < low or high < least else UNDECIDED


def together(verdicts: Iterable[str]) -> str:
    """The verdict on several statements: it fails if any fails, and holds only if all hold."""
    found = set(verdicts)
    return next(one for one in (FAILS, UNDECIDED, HOLDS) if one in found)


def statement(
    what: str,
    values: Mapping[str, Callable[[], Value | Resampled]],
    unit: str,
    low: float = -math.inf,
    high: float = math.inf,
) -> Judgement:
    """Judge whether each of the labelled `values` lies between `low` and `high`.

    Each value is a function, so that one that raises `Untestable` does not hide the others.
    """
    verdicts, numbers, reasons = [], [], []
    for label, find in values.items():
        try:
            found = find()
        except Untestable as reason:
            verdicts.append(UNDECIDED)
            reasons.append(str(reason))
        else:
            verdicts.append(verdict(found, low, high))
            numbers.append(f"{measured(found.value, found.error)}{unit} {label}".strip())
    limits = f"{low:g} to {high:g}{unit}"
    if math.isinf(low) or math.isinf(high):
        limits = f"below {high:g}{unit}" if math.isinf(low) else f"above {low:g}{unit}"
    shown, overall = ", ".join(numbers + list(dict.fromkeys(reasons))), together(verdicts)
    return Judgement(overall, f"{what}: {shown} (should be {limits}: {overall}).")


def band_mean(bands: Resampled, used: np.ndarray) -> Resampled:
    """The mean over the bands that are `used`."""
    if not used.any():
        raise Untestable("no band in that range can be measured")
    return Resampled(bands.samples[:, used].mean(axis=1))


class Measurements:
    """A run's results, looked up by the paper's case numbers. What it lacks raises `Untestable`."""

    def __init__(self, run: Run, results: list[Result]) -> None:
        self.run, self.results, numbers = run, results, paper.cases_with_its_noise(run)
        self._results = {(int(numbers[r.case]), r.method): r for r in results if r.case in numbers}
        self.bands = Bands.regular(**run.config["spectra"]["bands"])
        self.peak = self.bands.containing(run.peak_ell)
        self.large_scales = np.arange(len(self.bands.ell_min)) <= self.peak
        self.on_large_scales = f"at {ELL} < {self.bands.ell_max[self.peak]}"

    def result(self, case: int, method: str) -> Result:
        self.require_realisations()
        if (case, method) not in self._results:
            lacks = method_name(method) + " in " if (case, "destripe") in self._results else ""
            raise Untestable(f"the run has no {lacks}case {case}")
        return self._results[case, method]

    def require_realisations(self) -> None:
        if (count := self.run.config["realisations"]) < FEWEST_TO_JUDGE:
            raise Untestable(f"{count} realisations are too few to judge")

    def estimates(self, case: int, method: str = FILTER) -> Estimates:
        return self.result(case, method).estimates

    def table(self, name: str, section: str) -> pd.DataFrame:
        """A table that the run has only if the config's `section` is not null."""
        settings = self.run.config
        for key in section.split("."):
            settings = settings and settings[key]
        if not settings:
            raise Untestable(f"the run leaves out `{section}`")
        return self.run.table(name)

    def rms_percent(self, top: tuple[int, str], bottom: tuple[int, str]) -> Resampled:
        """The percentage by which one (case, method)'s rms residual exceeds another's."""
        squares = np.transpose([self.result(*one).residual.mean(axis=1) for one in (top, bottom)])
        means = resampled_mean(squares, resample(len(squares), self.run.config["seed"], 0))
        return 100 * Resampled(np.sqrt((means[0] / means[1]).samples)) - 100

    def error_percent(self, case: int, spectrum: int) -> Resampled:
        """The percentage by which prewhitening increases the errors, averaged over large scales."""
        filtered = self.estimates(case)
        increase = detection.error_increase(filtered, self.estimates(case, "destripe"))[spectrum]
        used = self.large_scales & measurable(filtered.transfer)[spectrum]
        return 100 * band_mean(increase, used)

    def lead(self, case: int, measure: str) -> Resampled:
        """The expected "peak" or "total" significance of destriping minus that of prewhitening."""
        ours, rival = (
            detection.peak_significance(found, self.bands, self.run.peak_ell, expected=True)
            if measure == "peak"
            else detection.total_significance(found, expected=True)
            for found in (self.estimates(case, "destripe"), self.estimates(case))
        )
        return ours - rival

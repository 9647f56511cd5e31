"""The claims of the paper's text, each tested on a run.

A claim is one or more statements that numbers lie within limits. A number that is inside them by
twice its error holds, one that is outside by as much fails, and any other is undecided. Where the
paper says "about" or "little", the limits are ours, and the evidence states them.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from stripeless.analysis.spectra import Result
from stripeless.report import paper
from stripeless.report.conclusion import FEWEST_TO_JUDGE
from stripeless.report.formatting import ELL, RHO, SIGMA, measured, method_name, number
from stripeless.report.run import Run
from stripeless.spectra import significance as detection
from stripeless.spectra.bands import Bands
from stripeless.spectra.bootstrap import Resampled, resample, resampled_mean
from stripeless.spectra.debias import BB, EE, Estimates, leakage_fraction, measurable

HOLDS, FAILS, UNDECIDED = "holds", "fails", "undecided"
_MARGIN = 2  # errors
_FALSE_ALARM = 0.01  # the chance that any of a run's unbiased bandpowers is called biased
_FILTER, _DEEP = "prewhiten", (3, 4, 5, 6)  # the cases with the depth of 1000 horns


class Value(NamedTuple):
    value: float
    error: float  # zero if the number is not a random one


class Finding(NamedTuple):
    verdict: str
    evidence: str


class Lacking(Exception):
    """The run does not have what a statement is about."""


def verdict(found: Value | Resampled, low: float = -math.inf, high: float = math.inf) -> str:
    least, most = found.value - _MARGIN * found.error, found.value + _MARGIN * found.error
    if low < least and most < high:
        return HOLDS
    return FAILS if most < low or high < least else UNDECIDED


def together(verdicts: Iterable[str]) -> str:
    found = set(verdicts)
    return next(one for one in (FAILS, UNDECIDED, HOLDS) if one in found)


def _statement(
    what: str,
    values: dict[str, Callable[[], Value | Resampled]],
    unit: str,
    low: float = -math.inf,
    high: float = math.inf,
) -> Finding:
    """That each of the labelled `values` lies between `low` and `high`."""
    verdicts, numbers, lacks = [], [], []
    for label, find in values.items():
        try:
            found = find()
        except Lacking as lack:
            verdicts.append(UNDECIDED)
            lacks.append(str(lack))
        else:
            verdicts.append(verdict(found, low, high))
            numbers.append(f"{measured(found.value, found.error)}{unit} {label}".strip())
    limits = f"{low:g} to {high:g}{unit}"
    if math.isinf(low) or math.isinf(high):
        limits = f"below {high:g}{unit}" if math.isinf(low) else f"above {low:g}{unit}"
    shown = ", ".join(numbers + list(dict.fromkeys(lacks)))
    return Finding(together(verdicts), f"{what} ({limits}: {together(verdicts)}): {shown}.")


def _each(find: Callable[[int], Resampled], cases: Iterable[int]) -> dict[str, Callable]:
    return {f"in case {case}": lambda case=case: find(case) for case in cases}


def _mean(bands: Resampled, used: np.ndarray) -> Resampled:
    if not used.any():
        raise Lacking("no band there can be measured")
    return Resampled(bands.samples[:, used].mean(axis=1))


class _Trial:
    """A run's results under the numbers of the paper's cases. Each claim is a method."""

    def __init__(self, run: Run, results: list[Result]) -> None:
        self.run, self.results, numbers = run, results, paper.cases_with_its_noise(run)
        self._results = {(int(numbers[r.case]), r.method): r for r in results if r.case in numbers}
        self.bands = Bands.regular(**run.config["spectra"]["bands"])
        self.peak = self.bands.containing(run.peak_ell)
        self.large_scales = np.arange(len(self.bands.ell_min)) <= self.peak
        self.below = f"below {ELL} = {self.bands.ell_max[self.peak]}"

    def result(self, case: int, method: str) -> Result:
        self._require_realisations()
        if (case, method) not in self._results:
            lacks = method_name(method) + " in " if (case, "destripe") in self._results else ""
            raise Lacking(f"the run has no {lacks}case {case}")
        return self._results[case, method]

    def _require_realisations(self) -> None:
        if (count := self.run.config["realisations"]) < FEWEST_TO_JUDGE:
            raise Lacking(f"{count} realisations are too few to judge")

    def estimates(self, case: int, method: str = _FILTER) -> Estimates:
        return self.result(case, method).estimates

    def table(self, name: str, section: str) -> pd.DataFrame:
        """One of the tables that the config's `section` makes, unless that is null."""
        settings = self.run.config
        for key in section.split("."):
            settings = settings and settings[key]
        if not settings:
            raise Lacking(f"the run leaves out `{section}`")
        return self.run.table(name)

    def rms_percent(self, top: tuple[int, str], bottom: tuple[int, str]) -> Resampled:
        """By how much one map residual exceeds another, on the same realisations."""
        squares = np.transpose([self.result(*one).residual.mean(axis=1) for one in (top, bottom)])
        means = resampled_mean(squares, resample(len(squares), self.run.config["seed"], 0))
        return 100 * Resampled(np.sqrt((means[0] / means[1]).samples)) - 100

    def error_percent(self, case: int, spectrum: int) -> Resampled:
        """By how much prewhitening widens the errors on large scales."""
        filtered = self.estimates(case)
        increase = detection.error_increase(filtered, self.estimates(case, "destripe"))[spectrum]
        return 100 * _mean(increase, self.large_scales & measurable(filtered.transfer)[spectrum])

    def lead(self, case: int, measure: str) -> Resampled:
        """Destriping's expected significance less prewhitening's."""
        ours, rival = (
            detection.peak_significance(found, self.bands, self.run.peak_ell, expected=True)
            if measure == "peak"
            else detection.total_significance(found, expected=True)
            for found in (self.estimates(case, "destripe"), self.estimates(case))
        )
        return ours - rival

    def residuals_by_depth(self) -> Iterator[Finding]:
        def excess(case: int) -> Resampled:
            return self.rms_percent((case, _FILTER), (case, "destripe"))

        yield _statement("Filtered rms over destriped", _each(excess, (1, 2)), "%", high=0)
        yield _statement("The same", _each(excess, _DEEP), "%", low=0)

    def residuals_by_slope(self) -> Iterator[Finding]:
        change = {"": lambda: self.rms_percent((4, "destripe"), (3, "destripe"))}
        yield _statement("Case 4's rms over case 3's", dict(change), "%", high=0)

    def leakage(self) -> Iterator[Finding]:
        check = self.run.table("leakage_check")
        worst = Value(100 * (check["spurious"] / check["input"]).abs().max(), 0)
        what = "B power that destriping adds to an E-only sky, over the signal"
        yield _statement(what, {"in the worst band": lambda: worst}, "%", high=0.1)
        leaked = _each(lambda case: 100 * leakage_fraction(self.estimates(case))[self.peak], _DEEP)
        yield _statement("Prewhitening's leakage at the peak", leaked, "%", 33, 300)

    def harsher_filters(self) -> Iterator[Finding]:
        steps = {
            "with the knee (case 5 to 3)": ((5, _FILTER), (3, _FILTER)),
            "with the slope (case 3 to 4)": ((3, _FILTER), (4, _FILTER)),
            "with overwhitening in case 4": ((4, _FILTER), (4, "overwhiten")),
            "with overwhitening in case 6": ((6, _FILTER), (6, "overwhiten")),
        }
        ell, everywhere = (self.bands.ell_min + self.bands.ell_max) / 2, self.bands.ell_min > 0
        measures = {
            "false B power": lambda found: found.spurious[BB] * (ell * (ell + 1)),
            "suppression of B": lambda found: found.transfer[BB] * -1 + 1,
        }
        for name, measure in measures.items():

            def growth(pair: tuple, measure: Callable = measure) -> Resampled:
                mild, harsh = (_mean(measure(self.estimates(*one)), everywhere) for one in pair)
                return 100 * (harsh / mild) - 100

            values = {label: lambda pair=pair: growth(pair) for label, pair in steps.items()}
            yield _statement(f"Growth of the {name}, over all bands", dict(values), "%", low=0)

    def notch(self) -> Iterator[Finding]:
        def leaked() -> Resampled:
            found = self.estimates(6, "notch")
            used = self.large_scales & measurable(found.transfer)[BB]
            return 100 * _mean(leakage_fraction(found), used)

        yield _statement(f"The notch's leakage {self.below}", {"": leaked}, "%", low=100)

    def unbiased(self) -> Iterator[Finding]:
        self._require_realisations()
        misses = [miss for result in self.results for miss in _misses(result)]
        worst = max(misses, key=lambda miss: abs(miss.value / miss.error))
        distance, count = abs(worst.value / worst.error), self.run.config["realisations"]
        limit = -stdtrit(count - 1, _FALSE_ALARM / 2 / len(misses))
        yield Finding(
            HOLDS if distance < limit else FAILS,
            f"Of {len(misses)} mean bandpowers and spectrum amplitudes, the farthest from the "
            f"input is {distance:.1f}{SIGMA} away, at {measured(*worst)}%. Chance passes "
            f"{limit:.1f}{SIGMA} in at most {_FALSE_ALARM:.0%} of runs.",
        )

    def e_errors(self) -> Iterator[Finding]:
        increase = _each(lambda case: self.error_percent(case, EE), (1, 2, 3))
        yield _statement(f"Increase of the EE errors {self.below}", increase, "%", low=0)
        change = _each(
            lambda case: self.error_percent(case, EE) - self.error_percent(3, EE), (1, 2)
        )
        yield _statement("That less case 3's", change, "%", -15, 15)

    def b_errors(self) -> Iterator[Finding]:
        cases = range(1, 7)
        increase = _each(lambda case: self.error_percent(case, BB), cases)
        yield _statement(f"Increase of the BB errors {self.below}", increase, "%", low=50)
        more = _each(
            lambda case: self.error_percent(case, BB) - self.error_percent(case, EE), cases
        )
        yield _statement("That less the EE errors'", more, "%", low=0)

    def detection(self) -> Iterator[Finding]:
        for measure in ("peak", "total"):
            leads = _each(lambda case, measure=measure: self.lead(case, measure), _DEEP)  # type: ignore[misc]
            yield _statement(f"Lead in expected {measure} significance", leads, SIGMA, low=0)
        growth = {
            f"in the {name}": lambda name=name: self.lead(4, name) - self.lead(6, name)
            for name in ("peak", "total")
        }
        yield _statement("Case 4's lead less case 6's", dict(growth), SIGMA, low=0)

    def powers_add(self) -> Iterator[Finding]:
        check = self.table("tod_power_check", "studies.tod_power").iloc[0]
        yield Finding(
            HOLDS if check["result"] == "pass" else FAILS,
            f"In the worst band, at {number(check['f_hz'], 2)} Hz, their sum departs from the "
            f"destriped power by {measured(100 * check['departure'], 100 * check['error'])}%, "
            f"where {check['allowed']:.0%} is allowed.",
        )

    def prior_gain(self) -> Iterator[Finding]:
        table = self.table("prior_gain", "studies.prior_gain").query("rho == 0.2")
        if table.empty:
            raise Lacking(f"the study of the prior leaves out {RHO} = 0.2")
        gains = {
            f"for a slope of {row.alpha:g}": lambda row=row: Value(
                row.gain_percent, row.error_percent
            )
            for row in table.query("measure == 'pixel_rms'").itertuples()
        }
        yield _statement("Fall in the pixels' rms", dict(gains), "%", high=5)

    def scaling(self) -> Iterator[Finding]:
        # Single scans are left to the second statement: they need more iterations.
        timings = self.table("season_timings", "season").query("scans_per_set >= 2")

        def exponent() -> Value:
            if timings["scans_per_set"].nunique() < 4:
                raise Lacking("the season has too few sizes of set")
            scans, time = np.log([timings["scans_per_set"], timings["solve_s"] / timings["sets"]])
            fit, covariance = np.polyfit(scans, time, 1, cov=True)
            return Value(fit[0], covariance[0, 0] ** 0.5)

        yield _statement(
            "Power of the scans in the time of a solve of two or more", {"": exponent}, "", 0.8, 1.2
        )
        counts = self.run.table("season_iterations", study="subset").sort_values("scans_per_set")
        few, many = counts.iloc[0], counts.iloc[-1]
        change = Value(100 * (many["iterations_mean"] / few["iterations_mean"] - 1), 0)
        sizes = f"from {number(few['scans_per_set'])} to {number(many['scans_per_set'])} scans"
        yield _statement("Change in the iterations", {sizes: lambda: change}, "%", high=0)

    def partitions(self) -> Iterator[Finding]:
        table = self.table("season_residuals", "season")

        def excess(study: str, size: int) -> Value:
            rows = table[(table["study"] == study) & (table["scans_per_set"] == size)]
            if rows.empty:
                raise Lacking(f"the season has no sets of {size}")
            return Value(*rows[["excess_percent", "excess_error_percent"]].iloc[0])

        def left_by_pairs(study: str) -> Value:
            pairs, single = excess(study, 2), excess(study, 1)
            if single.value <= _MARGIN * single.error:
                raise Lacking("single scans cost nothing measurable")
            error = math.hypot(pairs.error, single.error * pairs.value / single.value)
            return Value(100 * pairs.value / single.value, 100 * error / single.value)

        studies = {"subset": ("with all horns", 0.3), "single_horn": ("with one horn", 3.0)}
        for study, (horns, theirs) in studies.items():
            cost = {"": lambda study=study: excess(study, 1)}
            yield _statement(f"Cost in rms {horns}", dict(cost), "%", theirs / 2, theirs * 2)
        left = {horns: lambda s=study: left_by_pairs(s) for study, (horns, _) in studies.items()}
        yield _statement("The part of it that pairs leave", dict(left), "%", high=50)


def _misses(result: Result) -> Iterator[Value]:
    """The percentage by which each mean EE and BB bandpower, and each one's amplitude, is off."""
    found = result.estimates
    for spectrum in EE, BB:
        used = measurable(found.transfer)[spectrum]
        fiducial, means = found.input[spectrum, used], found.mean[spectrum][used]
        if used.any():
            whole = Resampled(detection.amplitude(means.samples, fiducial, means.error))
            bands = means / fiducial
            for value, error in (
                (whole.value, whole.error),
                *zip(bands.value, bands.error, strict=True),
            ):
                yield Value(100 * (value - 1), 100 * error)


_CLAIMS: list[tuple[str, str, Callable[[_Trial], Iterator[Finding]]]] = [
    (
        "Filtering leaves the smaller map residual in cases 1 and 2, and destriping in 3 to 6",
        "table 2",
        _Trial.residuals_by_depth,
    ),
    ("Case 4's destriped residual is below case 3's", "table 2", _Trial.residuals_by_slope),
    (
        "Destriping leaks no E into B, and filtering about as much as the signal that it passes",
        "figure 6",
        _Trial.leakage,
    ),
    (
        "Leakage and suppression grow with the knee and the slope, and with overwhitening",
        "figures 6 and 7",
        _Trial.harsher_filters,
    ),
    ("The notch's spurious B exceeds the signal on large scales", "figure 6", _Trial.notch),
    ("The debiased spectra are unbiased", "figure 8", _Trial.unbiased),
    (
        "Filtering raises the EE errors on large scales, by about the same at every depth",
        "figures 9 and 10",
        _Trial.e_errors,
    ),
    (
        "It raises the BB errors more, by over 50% on large scales in every case",
        "figure 11",
        _Trial.b_errors,
    ),
    (
        "Destriping detects the peak and the whole spectrum better, the more so as the noise is "
        "more correlated",
        "tables 3 and 4",
        _Trial.detection,
    ),
    (
        "The unmodelled noise and the destriping error add up in power",
        "figure 3",
        _Trial.powers_add,
    ),
    (f"The cross-detector prior gains little at {RHO} = 0.2", "section 3", _Trial.prior_gain),
    (
        "Time is linear in the scans, and iterations fall as scans are added",
        "figure 13 and table 5",
        _Trial.scaling,
    ),
    (
        "Destriping scan by scan costs 0.3% with 17 horns and 3% with one, and pairs of scans "
        "recover most of it",
        "figure 14",
        _Trial.partitions,
    ),
]


def paper_claims(folder: Path, results: list[Result]) -> pd.DataFrame:
    """One row for each claim, from the tables in a run's `folder` and its bootstrap draws."""
    trial, rows = _Trial(Run(folder), results), []
    for claim, where, test in _CLAIMS:
        try:
            findings = list(test(trial))
        except Lacking as lack:
            findings = [Finding(UNDECIDED, f"Not tested: {lack}.")]
        evidence = " ".join(finding.evidence for finding in findings)
        rows.append((claim, where, together(finding.verdict for finding in findings), evidence))
    return pd.DataFrame(rows, columns=["claim", "where", "verdict", "evidence"])

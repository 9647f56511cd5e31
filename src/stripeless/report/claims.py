"""The claims in the paper's text, each tested on a run: `tables/paper_claims.csv`.

Each claim is a function that yields one or more statements. Where the paper says "about" or
"little", we chose the limits, and the evidence states them.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from stripeless.analysis.spectra import Result
from stripeless.report.evidence import (
    FAILS,
    FILTER,
    HOLDS,
    MARGIN,
    UNDECIDED,
    Judgement,
    Measurements,
    Untestable,
    Value,
    band_mean,
    statement,
    together,
)
from stripeless.report.formatting import ALPHA, RHO, SIGMA, measured, number
from stripeless.report.run import Run
from stripeless.spectra.bootstrap import Resampled
from stripeless.spectra.debias import BB, EE, leakage_fraction, measurable
from stripeless.spectra.significance import amplitude

_FALSE_ALARM = 0.01  # the chance that any of a run's unbiased bandpowers is called biased
_DEEP = (3, 4, 5, 6)  # the cases with the white-noise level of 1000 horns

_Test = Callable[[Measurements], Iterator[Judgement]]
_CLAIMS: list[tuple[str, str, _Test]] = []  # in the order of this file


def paper_claims(run: Run, results: list[Result]) -> pd.DataFrame:
    """One row for each claim, from a run's tables and its bootstrapped results."""
    found, rows = Measurements(run, results), []
    for claim, where, test in _CLAIMS:
        try:
            judged = list(test(found))
        except Untestable as reason:
            judged = [Judgement(UNDECIDED, f"Not tested: {reason}.")]
        evidence = " ".join(one.evidence for one in judged)
        rows.append((claim, where, together(one.verdict for one in judged), evidence))
    return pd.DataFrame(rows, columns=["claim", "where", "verdict", "evidence"])


def _claim(text: str, where: str) -> Callable[[_Test], None]:
    """Register the test of a claim. `where` is its place in the paper."""
    return lambda test: _CLAIMS.append((text, where, test))


def _each(find: Callable[[int], Resampled], cases: Iterable[int]) -> dict[str, Callable]:
    return {f"in case {case}": partial(find, case) for case in cases}


@_claim(
    "Filtering leaves the smaller map residual in the noisy cases 1 and 2, and destriping in the "
    "deep cases 3 to 6",
    "table 2",
)
def _residuals_by_depth(found: Measurements) -> Iterator[Judgement]:
    def excess(case: int) -> Resampled:
        return found.rms_percent((case, FILTER), (case, "destripe"))

    what = "Change in the rms residual from destriping to filtering"
    yield statement(what, _each(excess, (1, 2)), "%", high=0)
    yield statement("In the deep cases", _each(excess, _DEEP), "%", low=0)


@_claim(
    f"The destriped residual is smaller for {ALPHA} = 2 (case 4) than for {ALPHA} = 1 (case 3)",
    "table 2",
)
def _residuals_by_slope(found: Measurements) -> Iterator[Judgement]:
    change = partial(found.rms_percent, (4, "destripe"), (3, "destripe"))
    yield statement("Change in the rms residual from case 3 to case 4", {"": change}, "%", high=0)


@_claim(
    "Destriping causes no E-to-B leakage, while the leakage from filtering is about as large as "
    "the filtered B-mode signal",
    "figure 6",
)
def _leakage(found: Measurements) -> Iterator[Judgement]:
    check = found.run.table("leakage_check")
    worst = Value(100 * (check["spurious"] / check["input"]).abs().max(), 0)
    what = "Spurious B power from destriping, relative to the input BB"
    yield statement(what, {"in the worst band": lambda: worst}, "%", high=0.1)
    leaked = _each(lambda case: 100 * leakage_fraction(found.estimates(case))[found.peak], _DEEP)
    what = "Spurious B power from filtering at the peak, relative to the filtered input BB"
    yield statement(what, leaked, "%", 33, 300)


@_claim(
    "Both the leakage and the suppression of power grow with the knee frequency, with the slope, "
    "and from prewhitening to overwhitening",
    "figures 6 and 7",
)
def _harsher_filters(found: Measurements) -> Iterator[Judgement]:
    steps = {
        "with a higher knee (case 5 to 3)": ((5, FILTER), (3, FILTER)),
        "with a steeper slope (case 3 to 4)": ((3, FILTER), (4, FILTER)),
        "with overwhitening in case 4": ((4, FILTER), (4, "overwhiten")),
        "with overwhitening in case 6": ((6, FILTER), (6, "overwhiten")),
    }
    ell, everywhere = (found.bands.ell_min + found.bands.ell_max) / 2, found.bands.ell_min > 0
    measures = {
        "spurious B power": lambda estimates: estimates.spurious[BB] * (ell * (ell + 1)),
        "fraction of B power removed": lambda estimates: estimates.transfer[BB] * -1 + 1,
    }

    def growth(measure: Callable, pair: tuple) -> Resampled:
        mild, harsh = (band_mean(measure(found.estimates(*one)), everywhere) for one in pair)
        return 100 * (harsh / mild) - 100

    for name, measure in measures.items():
        values = {label: partial(growth, measure, pair) for label, pair in steps.items()}
        yield statement(f"Change in the {name}, averaged over all bands", values, "%", low=0)


@_claim("On large scales, the scan notch's spurious B power exceeds the B-mode signal", "figure 6")
def _notch(found: Measurements) -> Iterator[Judgement]:
    def leaked() -> Resampled:
        estimates = found.estimates(6, "notch")
        used = found.large_scales & measurable(estimates.transfer)[BB]
        return 100 * band_mean(leakage_fraction(estimates), used)

    what = f"Spurious B power {found.on_large_scales}, relative to the filtered input BB"
    yield statement(what, {"": leaked}, "%", low=100)


@_claim("The estimated EE and BB bandpowers are unbiased", "figure 8")
def _unbiased(found: Measurements) -> Iterator[Judgement]:
    found.require_realisations()
    biases = [bias for result in found.results for bias in _biases(result)]
    worst = max(biases, key=lambda bias: abs(bias.value / bias.error))
    distance, count = abs(worst.value / worst.error), found.run.config["realisations"]
    limit = -stdtrit(count - 1, _FALSE_ALARM / 2 / len(biases))
    yield Judgement(
        HOLDS if distance < limit else FAILS,
        f"Among {len(biases)} mean bandpowers and spectrum amplitudes, the largest deviation from "
        f"the input is {distance:.1f}{SIGMA} ({measured(*worst)}%). The limit is "
        f"{limit:.1f}{SIGMA}, which unbiased estimates exceed in at most {_FALSE_ALARM:.0%} of "
        "runs.",
    )


def _biases(result: Result) -> Iterator[Value]:
    """The percentage bias of each mean EE and BB bandpower, and of each spectrum's amplitude."""
    found = result.estimates
    for spectrum in EE, BB:
        used = measurable(found.transfer)[spectrum]
        fiducial, means = found.input[spectrum, used], found.mean[spectrum][used]
        if used.any():
            whole = Resampled(amplitude(means.samples, fiducial, means.error))
            bands = means / fiducial
            for value, error in (
                (whole.value, whole.error),
                *zip(bands.value, bands.error, strict=True),
            ):
                yield Value(100 * (value - 1), 100 * error)


@_claim(
    "Filtering increases the EE errors on large scales, by about the same fraction at every "
    "white-noise level",
    "figures 9 and 10",
)
def _e_errors(found: Measurements) -> Iterator[Judgement]:
    increase = partial(found.error_percent, spectrum=EE)
    what = f"Increase in the EE errors {found.on_large_scales}"
    yield statement(what, _each(increase, (1, 2, 3)), "%", low=0)
    change = _each(lambda case: increase(case) - increase(3), (1, 2))
    yield statement("That increase minus the increase in case 3", change, "%", -15, 15)


@_claim(
    "Filtering increases the BB errors more than the EE errors, and by over 50% on large scales in "
    "every case",
    "figure 11",
)
def _b_errors(found: Measurements) -> Iterator[Judgement]:
    cases, increase = range(1, 7), partial(found.error_percent, spectrum=BB)
    what = f"Increase in the BB errors {found.on_large_scales}"
    yield statement(what, _each(increase, cases), "%", low=50)
    more = _each(lambda case: increase(case) - found.error_percent(case, EE), cases)
    yield statement("That increase minus the increase in the EE errors", more, "%", low=0)


@_claim(
    "Destriping detects the B-mode peak and the whole BB spectrum more significantly than "
    "filtering, and its lead grows with the strength of the 1/f noise",
    "tables 3 and 4",
)
def _detection(found: Measurements) -> Iterator[Judgement]:
    measures = {"peak": "the peak", "total": "the whole spectrum"}
    for measure, name in measures.items():
        what = f"Expected significance of {name}, destriping minus filtering"
        yield statement(what, _each(partial(found.lead, measure=measure), _DEEP), SIGMA, low=0)

    def growth(measure: str) -> Resampled:
        return found.lead(4, measure) - found.lead(6, measure)

    values = {f"for {name}": partial(growth, measure) for measure, name in measures.items()}
    what = "That lead in case 4 (200 mHz knee) minus the lead in case 6 (5 mHz)"
    yield statement(what, values, SIGMA, low=0)


@_claim(
    "The PSD of the destriped TOD is the sum of the PSDs of the unmodelled noise and the "
    "destriping error",
    "figure 3",
)
def _powers_add(found: Measurements) -> Iterator[Judgement]:
    check = found.table("tod_power_check", "studies.tod_power").iloc[0]
    yield Judgement(
        HOLDS if check["result"] == "pass" else FAILS,
        f"In the worst band, at {number(check['f_hz'], 2)} Hz, the sum differs from the "
        f"destriped PSD by {measured(100 * check['departure'], 100 * check['error'])}%. The limit "
        f"is ±{check['allowed']:.0%}.",
    )


@_claim(
    f"A noise prior that includes the correlation between detectors gains little at {RHO} = 0.2",
    "section 3",
)
def _prior_gain(found: Measurements) -> Iterator[Judgement]:
    table = found.table("prior_gain", "studies.prior_gain").query("rho == 0.2")
    if table.empty:
        raise Untestable(f"`studies.prior_gain` leaves out {RHO} = 0.2")
    gains = {
        f"for {ALPHA} = {row['alpha']:g}": partial(Value, row["gain_percent"], row["error_percent"])
        for row in table.query("measure == 'pixel_rms'").to_dict("records")
    }
    yield statement("Reduction in the map's rms noise", gains, "%", high=5)


@_claim(
    "The computing time is linear in the number of scans, and the number of iterations falls as "
    "scans are added",
    "figure 13 and table 5",
)
def _scaling(found: Measurements) -> Iterator[Judgement]:
    # Single scans need more iterations, which is what the second statement tests.
    timings = found.table("season_timings", "season").query("scans_per_set >= 2")

    def exponent() -> Value:
        if timings["scans_per_set"].nunique() < 4:
            raise Untestable("the season has too few set sizes to fit")
        scans, time = np.log([timings["scans_per_set"], timings["solve_s"] / timings["sets"]])
        fit, covariance = np.polyfit(scans, time, 1, cov=True)
        return Value(fit[0], covariance[0, 0] ** 0.5)

    what = "Power-law index of the solve time against the number of scans, for two scans or more"
    yield statement(what, {"": exponent}, "", 0.8, 1.2)
    counts = found.run.table("season_iterations", study="subset").sort_values("scans_per_set")
    few, many = counts.iloc[0], counts.iloc[-1]
    change = Value(100 * (many["iterations_mean"] / few["iterations_mean"] - 1), 0)
    sizes = f"from {number(few['scans_per_set'])} to {number(many['scans_per_set'])} scans"
    yield statement("Change in the number of iterations", {sizes: lambda: change}, "%", high=0)


@_claim(
    "Destriping each scan separately raises the rms residual by 0.3% with 17 horns and by 3% with "
    "one, and destriping scans in pairs removes most of that excess",
    "figure 14",
)
def _partitions(found: Measurements) -> Iterator[Judgement]:
    table = found.table("season_residuals", "season")

    def excess(study: str, size: int) -> Value:
        rows = table[(table["study"] == study) & (table["scans_per_set"] == size)]
        if rows.empty:
            raise Untestable(f"the season has no sets of size {size}")
        return Value(*rows[["excess_percent", "excess_error_percent"]].iloc[0])

    def left_by_pairs(study: str) -> Value:
        pairs, single = excess(study, 2), excess(study, 1)
        if single.value <= MARGIN * single.error:
            raise Untestable("single scans give no measurable excess")
        error = math.hypot(pairs.error, single.error * pairs.value / single.value)
        return Value(100 * pairs.value / single.value, 100 * error / single.value)

    studies = {"subset": ("with all horns", 0.3), "single_horn": ("with one horn", 3.0)}
    for study, (horns, theirs) in studies.items():
        cost = {"": partial(excess, study, 1)}
        yield statement(f"Excess rms residual {horns}", cost, "%", theirs / 2, theirs * 2)
    left = {horns: partial(left_by_pairs, study) for study, (horns, _) in studies.items()}
    yield statement("Fraction of the excess that remains with pairs of scans", left, "%", high=50)

"""What a run shows, in sentences that claim no more than its errors allow."""

import numpy as np
import pandas as pd
from scipy.special import stdtr

from stripeless.report.formatting import ELL, SIGMA, measured, method_name, number, series
from stripeless.report.inference import error_of_r
from stripeless.report.run import Run

FEWEST_TO_JUDGE = 10  # realisations; with fewer, a bootstrap error means little
_FEWEST_TO_TRUST = 50
_OUTLIER = 3  # errors of the mean


def conclusion(run: Run) -> list[str]:
    """A few short paragraphs."""
    table = run.table("significance")
    rivals = table[table["method"] != "destripe"]
    if not rivals.empty:
        case, method = run.featured_pair(rivals)
        found = [_contest(run, case, method, "peak"), _contest(run, case, method, "total")]
        found.append(error_of_r(run, case, ["destripe", method]))
    else:
        found = [_alone(run), error_of_r(run, run.deepest(run.cases), ["destripe"])]
    return [text for text in (*found, _leakage(run), _bias(run), _caution(run)) if text]


def _score(run: Run, case: str, method: str, column: str) -> str:
    row = run.table("significance", case=case, method=method).iloc[0]
    return f"{measured(row[column], row[f'{column}_error'])} {SIGMA}"


def _alone(run: Run) -> str:
    case = run.deepest(run.cases)
    peak, total = (_score(run, case, "destripe", column) for column in ("peak", "total"))
    return (
        f"No case uses a filter, so this run compares nothing with destriping. In {case} the "
        f"whole B-mode spectrum is measured at {total}, and its peak at {peak}."
    )


def _contest(run: Run, case: str, method: str, column: str) -> str:
    what = {
        "peak": f"the B power at the primordial peak ({ELL} = {run.peak_ell})",
        "total": "the whole B-mode spectrum",
    }[column]
    text = (
        f"In {case}, {what} is measured at {_score(run, case, 'destripe', column)} with destriping "
        f"and {_score(run, case, method, column)} with {method_name(method)}."
    )
    if run.config["realisations"] < FEWEST_TO_JUDGE:
        return text
    rival = run.table("significance", method=method)
    return f"{text} {_tally(rival, column, len(run.cases))}"


def _tally(rival: pd.DataFrame, column: str, every: int) -> str:
    """Sort the cases by whether the paired difference exceeds twice its error."""
    lead, margin = rival[f"{column}_loss"], 2 * rival[f"{column}_loss_error"]
    ahead, behind = lead > margin, lead < -margin
    outcomes = {
        "destriping is ahead by more than twice the error": ahead,
        "destriping is behind by more than twice the error": behind,
        "the difference is within twice its error": ~(ahead | behind),
    }
    clauses = [
        f"{words} in {'every case' if chosen.sum() == every > 1 else series(rival['case'][chosen])}"
        for words, chosen in outcomes.items()
        if chosen.any()
    ]
    return f"On the same realisations, {'; '.join(clauses)}."


def leaked_percent(bands: pd.DataFrame) -> pd.Series:
    """False B power as a percentage of the true B power that passes the filter."""
    return 100 * bands["spurious"] / bands["suppressed"]


def _leakage(run: Run) -> str:
    """The featured filter's, and destriping's own if it does not keep the sky as it is."""
    filtered, found = run.peak_band(run.filtered("leakage")), []
    if not filtered.empty:
        _, method = run.featured_pair(filtered)
        if span := _span(filtered[filtered["method"] == method]):
            found.append(
                f"At the peak, the false B power that {method_name(method)} makes from E modes is "
                f"about {span} of the true B power that it lets through."
            )
    destriped = run.peak_band(run.measured("leakage", method="destripe"))
    if span := _span(destriped):
        found.append(
            f"In {series(destriped['case'])}, destriping does not keep the sky as it is: at the "
            f"peak, its false B power is about {span} of the true."
        )
    return " ".join(found)


def _span(bands: pd.DataFrame) -> str:
    percent = leaked_percent(bands)
    if bands.empty or not np.isfinite(percent).all():
        return ""
    ends = (f"{float(number(end, 2)):g}%" for end in (percent.min(), percent.max()))
    return " to ".join(dict.fromkeys(ends))


def _bias(run: Run) -> str:
    table, count = run.measured("bandpowers"), run.config["realisations"]
    if count < FEWEST_TO_JUDGE or table.empty:
        return ""
    distance = (abs(table["mean"] - table["input"]) / table["mean_error"]).to_numpy()
    worst = table.iloc[distance.argmax()]
    chance = 2 * stdtr(count - 1, -_OUTLIER) * len(table)
    return (
        f"As for bias, {np.sum(~(distance <= _OUTLIER))} of {len(table)} mean bandpowers miss the "
        f"input by over {_OUTLIER} errors, where chance gives about {number(chance, 2)}; cases "
        f"share their skies, so misses come in groups. The largest is {distance.max():.1f} errors "
        f"({worst['case']}, {method_name(worst['method'])}, {worst['spectrum']} from {ELL} = "
        f"{worst['ell_min']})."
    )


def _caution(run: Run) -> str:
    count = run.config["realisations"]
    if count < FEWEST_TO_JUDGE:
        return f"{count} realisations are too few to rank the methods or to test for bias."
    if count < _FEWEST_TO_TRUST:
        return f"With only {count} realisations, the errors are themselves rough."
    return ""

"""The report's conclusion: what a run shows, in sentences that claim only what its errors allow."""

import numpy as np
import pandas as pd
from scipy.special import stdtr

from stripeless.report.formatting import ELL, SIGMA, case_names, measured, method_name, number
from stripeless.report.inference import error_of_r
from stripeless.report.run import Run

FEWEST_TO_JUDGE = 10  # realisations; with fewer, a bootstrap error means little
_FEWEST_TO_TRUST = 50  # realisations; with fewer, the conclusion warns that its errors are rough
_OUTLIER = 3  # sigma of the mean


def conclusion(run: Run) -> list[str]:
    """The conclusion, as a few short paragraphs."""
    table = run.table("significance")
    rivals = table[table["method"] != "destripe"]
    if not rivals.empty:
        case, method = run.featured_pair(rivals)
        found = [_comparison(run, case, method, column) for column in ("peak", "total")]
        found.append(error_of_r(run, case, ["destripe", method]))
    else:
        found = [_destriping_alone(run), error_of_r(run, run.deepest(run.cases), ["destripe"])]
    return [text for text in (*found, _leakage(run), _bias(run), _caution(run)) if text]


def _significance(run: Run, case: str, method: str, column: str) -> str:
    row = run.table("significance", case=case, method=method).iloc[0]
    return f"{measured(row[column], row[f'{column}_error'])}{SIGMA}"


def _destriping_alone(run: Run) -> str:
    case = run.deepest(run.cases)
    peak, total = (_significance(run, case, "destripe", column) for column in ("peak", "total"))
    return (
        "No case uses a filter, so this run compares nothing with destriping. In "
        f"{case_names(case)}, the whole B-mode spectrum is detected at {total}, and the band at "
        f"the primordial peak at {peak}."
    )


def _comparison(run: Run, case: str, method: str, column: str) -> str:
    what = {
        "peak": f"the B-mode power at the primordial peak ({ELL} = {run.peak_ell})",
        "total": "the whole B-mode spectrum",
    }[column]
    destriped, other = (_significance(run, case, m, column) for m in ("destripe", method))
    text = (
        f"In {case_names(case)}, {what} is detected at {destriped} with destriping and {other} "
        f"with {method_name(method)}."
    )
    if run.config["realisations"] < FEWEST_TO_JUDGE:
        return text
    rival = run.table("significance", method=method)
    return f"{text} {_ranking(rival, column, len(run.cases))}"


def _ranking(rival: pd.DataFrame, column: str, case_count: int) -> str:
    """A sentence on which cases have a paired difference of more than twice its error."""
    lead, margin = rival[f"{column}_loss"], 2 * rival[f"{column}_loss_error"]
    ahead, behind = lead > margin, lead < -margin
    outcomes = {
        "destriping does significantly better": ahead,
        "destriping does significantly worse": behind,
        "the two methods are consistent": ~(ahead | behind),
    }

    def where(chosen: pd.Series) -> str:
        return (
            "every case" if chosen.sum() == case_count > 1 else case_names(*rival["case"][chosen])
        )

    clauses = [f"{words} in {where(chosen)}" for words, chosen in outcomes.items() if chosen.any()]
    return f"Compared on the same realisations at the 2{SIGMA} level, {'; '.join(clauses)}."


def leaked_percent(bands: pd.DataFrame) -> pd.Series:
    """Spurious B power as a percentage of the input B power that passes the filter."""
    return 100 * bands["spurious"] / bands["suppressed"]


def _leakage(run: Run) -> str:
    """The featured filter's E-to-B leakage, and destriping's if it alters the sky."""
    filtered, found = run.peak_band(run.filtered("leakage")), []
    if not filtered.empty:
        _, method = run.featured_pair(filtered)
        if span := _leakage_range(filtered[filtered["method"] == method]):
            found.append(
                "At the peak, the spurious B power from E-to-B leakage under "
                f"{method_name(method)} is about {span} of the input B power that passes the "
                "filter."
            )
    destriped = run.peak_band(run.measured("leakage", method="destripe"))
    if span := _leakage_range(destriped):
        found.append(
            f"In {case_names(*destriped['case'])}, destriping also alters the sky: at the peak, "
            f"its spurious B power is about {span} of the input B power that it passes."
        )
    return " ".join(found)


def _leakage_range(bands: pd.DataFrame) -> str:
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
        f"As a test for bias, {np.sum(~(distance <= _OUTLIER))} of {len(table)} mean bandpowers "
        f"are more than {_OUTLIER}{SIGMA} from the input, where about {number(chance, 2)} would be "
        "by chance. (The cases share their skies, so such outliers come in groups.) The largest "
        f"deviation is {distance.max():.1f}{SIGMA}, in the {worst['spectrum']} band that starts at "
        f"{ELL} = {worst['ell_min']}, for {case_names(worst['case'])} with "
        f"{method_name(worst['method'])}."
    )


def _caution(run: Run) -> str:
    count = run.config["realisations"]
    if count < FEWEST_TO_JUDGE:
        return f"{count} realisations are too few to rank the methods or to test for bias."
    if count < _FEWEST_TO_TRUST:
        return f"With only {count} realisations, the error bars are themselves uncertain."
    return ""

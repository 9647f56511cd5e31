"""The loop behind `--auto`: map, check, add the remedies that the findings call for, and repeat.

The last map depends only on its own treatment, and not on the maps before it. So running with the
flags that the loop chose reproduces that map.
"""

from dataclasses import dataclass
from typing import Any

from stripeless._runtime.errors import ConvergenceError
from stripeless._runtime.progress import held_warnings, log
from stripeless.api.checked_map import CheckedMap, MapAttempts
from stripeless.data.remedies import Remedies
from stripeless.preprocess.findings import Treatment, answering, findings_of

_MOST_MAPS = 10


@dataclass(frozen=True)
class Result:
    """The last map of the loop, and the treatment that made it."""

    made: CheckedMap
    treatment: Treatment
    findings: list[dict[str, Any]]  # those that the treatment did not cure
    auto: dict[str, Any] | None  # `info["auto"]`, or None if there was no loop


def treat_until_clean(
    attempts: MapAttempts, asked: Treatment, auto: bool, find_lines: bool
) -> Result:
    """Map until the findings call for no new remedy, starting from the treatment `asked`.

    With `find_lines` alone, only lines are added. With neither that nor `auto`, one map is made.
    """
    if not (auto or find_lines):
        made = attempts.make(asked)
        return Result(made, asked, findings_of(made.symptoms, asked, made.options), None)
    attempts.survey.expect_rereading()
    treatment = asked
    answered: dict[str, list[dict[str, Any]]] = {}
    for number in range(1, _MOST_MAPS + 1):
        try:
            with held_warnings() as warnings:
                made = attempts.make(treatment)
        except ConvergenceError:
            # An undiscovered fault can distort the noise model, which slows the solver.
            more = treatment.with_more_iterations()
            if not auto or more == treatment or number == _MOST_MAPS:
                raise
        else:
            findings = findings_of(made.symptoms, treatment, made.options)
            treatable = [symptom for symptom in made.symptoms if auto or symptom.kind == "line"]
            more = answering(treatment, treatable, made.options)
            if more == treatment or number == _MOST_MAPS:
                break
            for kind in {finding["kind"] for finding in findings} - answered.keys():
                answered[kind] = [finding for finding in findings if finding["kind"] == kind]
        if attempts.survey.comm.rank == 0:
            log.info(f"mapping again, with {more.flags(treatment)}")
        treatment = more
    for warning in warnings:
        log.handle(warning)
    # The recorded flags include the user's own remedies, since the loop may have changed them.
    kept = Remedies(time_constant_s=asked.remedies.time_constant_s)
    plain = Treatment(kept, (), False, "auto", asked.max_iterations)
    record = {
        "flags": treatment.flags(plain),
        "keywords": treatment.keywords(plain),
        "maps": number,
    }
    record["findings"] = [finding for kind in sorted(answered) for finding in answered[kind]]
    return Result(made, treatment, findings, record)

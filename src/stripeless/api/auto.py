"""`--auto`: map, check and add the remedies that the findings call for, until none is left to add.

The last map depends on its treatment alone, and not on those before it. So its flags repeat it.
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
    made: CheckedMap
    treatment: Treatment
    findings: list[dict[str, Any]]  # that remain
    auto: dict[str, Any] | None  # for the record


def treat_until_clean(
    attempts: MapAttempts, asked: Treatment, auto: bool, find_lines: bool
) -> Result:
    """With neither `auto` nor `find_lines`, this is one map."""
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
            # A fault that is yet to be found can give a noise model that is slow to solve with.
            more = treatment.with_more_iterations()
            if not auto or more == treatment or number == _MOST_MAPS:
                raise
        else:
            findings = findings_of(made.symptoms, treatment, made.options)
            open_to = [symptom for symptom in made.symptoms if auto or symptom.kind == "line"]
            more = answering(treatment, open_to, made.options)
            if more == treatment or number == _MOST_MAPS:
                break
            for kind in {finding["kind"] for finding in findings} - answered.keys():
                answered[kind] = [finding for finding in findings if finding["kind"] == kind]
        if attempts.survey.comm.rank == 0:
            log.info(f"mapping again, with {more.flags(treatment)}")
        treatment = more
    for warning in warnings:
        log.handle(warning)
    # The flags hold the remedies that were asked for too, since some replace them.
    kept = Remedies(time_constant_s=asked.remedies.time_constant_s)
    plain = Treatment(kept, (), False, "auto", asked.max_iterations)
    record = {
        "flags": treatment.flags(plain),
        "keywords": treatment.keywords(plain),
        "maps": number,
    }
    record["findings"] = [finding for kind in sorted(answered) for finding in answered[kind]]
    return Result(made, treatment, findings, record)

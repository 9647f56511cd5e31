"""Which noise cases and methods share a job of the Monte Carlo.

Every method is linear, so cases whose noise differs only in level can share their maps. A shared
job carries the name of the first case that needed it.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from stripeless.config.data import DATA_CASE
from stripeless.config.model import Config
from stripeless.config.selection import (
    REFERENCE,
    UNCONTAMINATED,
    Method,
    methods_of,
    noise_of,
    noise_shape,
    signal_shape,
)

Wanted = tuple[dict[str, Any], Method]  # the maps of one shape of noise by one method
_LONGEST_NAME = 200  # a file's name may have 255 bytes


def joined(names: Iterable[str]) -> str:
    """Join names into one wildcard with `+`, since Snakemake cannot submit one with a comma."""
    return "+".join(name.replace("+", "~") for name in names)


def names_in(wildcard: str) -> list[str]:
    return [name.replace("~", "+") for name in wildcard.split("+")]


def as_wildcard(text: str) -> str:
    """The text itself if it is safe in a path and a shell, and otherwise a digest of it."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_.-]{0,39}", text):
        return text
    return hashlib.sha256(text.encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Pass:
    """One pass over the TOD: a shape of noise, and the methods that map it together."""

    case: str
    noise: dict[str, Any]
    methods: list[Method]

    @property
    def wildcards(self) -> dict[str, str]:
        return {"case": self.case, "methods": joined(method.name for method in self.methods)}


class SharedMaps:
    """The jobs that map the `source`, "noise" or "signal", and which one has each case's maps.

    A case adds jobs only for the maps that no case before it has.
    """

    def __init__(self, config: Config, source: str) -> None:
        self._wanted = {name: _wanted(config, name, source) for name in config.cases}
        self.passes: list[Pass] = []
        for name, wanted in self._wanted.items():
            self.passes += _passes(name, [one for one in wanted if not self._find(one)])

    def arguments(self, wildcards: Any) -> dict[str, Any]:
        asked = {"case": wildcards.case, "methods": wildcards.methods}
        job = next(one for one in self.passes if one.wildcards == asked)
        return {"noise": job.noise, "methods": job.methods}

    def holding(self, case: str, method: str) -> Pass | None:
        """The job that makes this case's maps by this method, or None if they are not needed."""
        return next((self._find(one) for one in self._wanted[case] if one[1].name == method), None)

    def _find(self, wanted: Wanted) -> Pass | None:
        noise, method = wanted
        return next((p for p in self.passes if p.noise == noise and method in p.methods), None)


def own_passes(config: Config, case: str, source: str) -> list[Pass]:
    """The passes of one case, as if it shared none with other cases."""
    return list(_passes(case, _wanted(config, case, source)))


def null_test_jobs(config: Config) -> list[dict[str, str]]:
    """Each `null_spectra` job's wildcards. Cases that differ only in contaminants share a job."""
    if config.data:
        passes = own_passes(config, DATA_CASE, "noise")
        return [
            {"cases": DATA_CASE, "method": one.wildcards["methods"], "split": as_wildcard(split)}
            for one in passes
            for split in config.data.splits
        ]
    nulls = config.systematics.nulls
    groups: list[tuple[Wanted, list[str]]] = []
    for name in dict.fromkeys(nulls.cases if nulls else ()):
        case = config.noise_cases[name]
        for method in methods_of(case, config).values():
            if nulls and method.solver and method.name in nulls.methods:
                # The shared simulations get the remedies, so compare those with `auto` resolved.
                remedies, dead = (
                    case.remedies.resolved(case.lines),
                    case.readout and case.readout.dead,
                )
                alike_in: dict[str, Any] = {"resolved": remedies, "dead": dead}
                alike_in["drawn"] = config.conventions_for(case).noise
                wanted = noise_of(case) | UNCONTAMINATED | alike_in, method
                alike = [cases for other, cases in groups if other == wanted]
                if alike and len(joined([*alike[-1], name])) < _LONGEST_NAME:
                    alike[-1].append(name)
                else:
                    groups.append((wanted, [name]))
    return [
        {"cases": joined(cases), "method": joined([method.name]), "split": split}
        for (_, method), cases in groups
        for split in dict.fromkeys(nulls.splits if nulls else ())
    ]


def _wanted(config: Config, name: str, source: str) -> list[Wanted]:
    case = config.cases[name]
    methods = sorted(methods_of(case, config).values(), key=_solvers_first)
    if source == "noise":
        return [(noise_shape(case), method) for method in methods]
    return [(signal_shape(case, m), m) for m in methods if not m.keeps_signal]


def _solvers_first(method: Method) -> tuple[bool, str]:
    return not method.solver, method.name


def _passes(case: str, waiting: list[Wanted]) -> Iterator[Pass]:
    """Group methods into passes. Filters can share one with each other and with destriping.

    Any other solver runs alone, since its weights and precision may differ from the filters'.
    """
    while waiting:
        (noise, first), *rest = waiting
        sharing = rest if first.name == REFERENCE or not first.solver else []
        filters = [method for other, method in sharing if other == noise and not method.solver]
        waiting = [(other, method) for other, method in rest if method not in filters]
        yield Pass(case, noise, [first, *filters])

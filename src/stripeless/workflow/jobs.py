"""The jobs of the workflow's rules, each with a digest of everything that its result depends on.

That is its arguments, the user's files that they name, its code and libraries, and the digests of
the jobs that make its inputs. None of it comes from the results folder.
"""

import functools
import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pydantic import BaseModel

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.machine import installed_version
from stripeless.config.faults import Remedies
from stripeless.workflow.code_version import code_version
from stripeless.workflow.digests import file_digest
from stripeless.workflow.folder import Folder, Job

_OBSERVATIONS = "analysis.observations.treatment"


@dataclass(frozen=True)
class Stage:
    """What a rule runs. It is the rule's first param, and evaluates to the job's command."""

    jobs: "Jobs"
    folder: Folder
    function: str  # a dotted path under `stripeless`
    arguments: Callable[[Any], dict[str, Any]]  # of the wildcards
    launch: Callable[[int], list[str]]  # the command `stripeless`, for a number of threads
    when: bool = True  # false if the config leaves the rule out
    calls: tuple[str, ...] = ()  # what `function` calls by name, with no import

    def __call__(self, wildcards: Any, output: Any, threads: int) -> list[str]:
        ticket = self.folder.ticket(self.jobs.making(output[0]))
        return [*self.launch(threads), "stage", str(ticket)]


def stage_of(rule: Any) -> Stage | None:
    return next((param for param in rule.params if isinstance(param, Stage)), None)


class Jobs:
    """The `Job` for each rule and wildcards, worked out when it is first needed."""

    def __init__(self, workflow: Any) -> None:
        self._workflow, self._file_digest = workflow, functools.cache(file_digest)
        self._by_output: dict[str, Job] = {}
        self._by_wildcards: dict[Any, Job] = {}

    def making(self, path: str) -> Job:
        """The job that writes `path`."""
        if (path := str(path)) not in self._by_output:
            rule = next(r for r in self._workflow.rules if stage_of(r) and r.is_producer(path))
            wildcards = {k: v for k, v in rule.get_wildcards(path).items() if k != "digest"}
            if path not in self.of(rule, wildcards).outputs:
                raise StripelessError(f"{path} belongs to another config, or to other code")
        return self._by_output[path]

    def of(self, rule: Any, wildcards: Mapping[str, str]) -> Job:
        key = rule, frozenset(wildcards.items())
        if key not in self._by_wildcards:
            job = self._by_wildcards[key] = self._planned(rule, dict(wildcards))
            self._by_output |= dict.fromkeys(job.outputs, job)
        return self._by_wildcards[key]

    def _planned(self, rule: Any, wildcards: dict[str, str]) -> Job:
        stage = stage_of(rule)
        if not (stage and stage.when):
            raise StripelessError(
                f"the rule {rule.name} has nothing to run: the config leaves it out"
            )
        paths: list[Path] = []
        arguments = plain(stage.arguments(SimpleNamespace(**wildcards)), paths)
        inputs = {
            name: [str(files)] if isinstance(files, str) else list(map(str, files))
            for name, files in rule.expand_input(wildcards)[0].items()
        }
        makers = {path: self.making(path) for files in inputs.values() for path in files}
        observed = [job for job in makers.values() if job.function == _OBSERVATIONS]
        files = {path: self._file_digest(path) for path in _user_files(paths)}
        files |= observed[0].files if observed else {}
        suffixes = {Path(path).suffix for path in (*makers, *rule.output)}
        unused = _unused(bool(observed) or stage.function == _OBSERVATIONS, arguments)
        if not files and suffixes <= {".npz", ".csv"} and all(p.endswith(".npz") for p in makers):
            unused += ("io", "_runtime.text")
        code = code_version((stage.function, *stage.calls), unused)
        for suffix in suffixes & _FORMATS.keys():
            code = code | code_version(_FORMATS[suffix])
        if '"engine": "pymaster"' in json.dumps(arguments):  # it is optional, and seldom used
            code = code | {"pymaster": str(installed_version("pymaster"))}
        upstream = {name: [makers[path].digest for path in own] for name, own in inputs.items()}
        text = json.dumps([stage.function, sorted(wildcards.items()), arguments, files, upstream])
        digest = hashlib.sha256(f"{text}{sorted(code.items())}".encode()).hexdigest()[:12]
        named = wildcards | {"digest": digest}
        return Job(
            label=" ".join([rule.name, *wildcards.values()]),
            function=stage.function,
            digest=digest,
            arguments=arguments,
            inputs=inputs | {name: [value] for name, value in wildcards.items()},
            outputs=[str(path.apply_wildcards(named)) for path in rule.output],
            log=str(rule.log[0].apply_wildcards(named)),
            files=files,
            code=code,
        )


# What `stripeless stage` reads and writes each kind of file with.
_FORMATS = {
    ".npz": ("analysis.products.save_arrays",),
    ".csv": ("io.tables.write_csv",),
    ".fits": ("api.maps.stage_map", "io.maps.read_map", "io.masks.write_mask"),
}


def _unused(observed: bool, arguments: dict[str, Any]) -> tuple[str, ...]:
    """The modules that a job can name but never enters, having no observations or no remedies."""
    if observed:
        return ()
    without_data = "analysis.observations", "analysis.data_observer"
    return without_data if _has_remedies(arguments) else (*without_data, "analysis.remedies")


def _has_remedies(value: Any) -> bool:
    if isinstance(value, dict):
        if value.get("remedies") and Remedies(**value["remedies"]).asked_for:
            return True
        value = list(value.values())
    return isinstance(value, list) and any(map(_has_remedies, value))


def _user_files(paths: list[Path]) -> list[str]:
    """The files that `paths` name. A folder stands for the scans in it."""
    if any(path.is_dir() for path in paths):
        from stripeless.io.open import files_in

        paths = files_in(paths)
    return list(map(str, paths))


def plain(value: Any, paths: list[Path] | None = None) -> Any:
    """`value` converted to plain JSON types. Any `Path` in it is appended to `paths`."""

    def converted(item: Any) -> Any:
        if isinstance(item, BaseModel):
            return item.model_dump()
        if not isinstance(item, Path):
            raise TypeError(f"a stage's arguments cannot hold {item!r}")
        if paths is not None:
            paths.append(item)
        return str(item)

    return json.loads(json.dumps(value, default=converted))

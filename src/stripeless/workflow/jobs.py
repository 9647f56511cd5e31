"""The jobs of the workflow's rules, each with a digest of everything that its result depends on.

That is its arguments, the user's files that they name, its code and libraries, and the digests of
the jobs that make its inputs. None of it comes from the results folder.
"""

import functools
import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from os.path import normpath
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.machine import installed_version
from stripeless.config.faults import Remedies
from stripeless.workflow.code_version import code_version
from stripeless.workflow.digests import file_digest
from stripeless.workflow.folder import Folder, Job

_OBSERVATIONS = "analysis.observations.treatment"
# What `stripeless stage` reads and writes each kind of file with.
_FORMATS = {
    ".npz": ("analysis.products.save_arrays",),
    ".csv": ("io.tables.write_csv",),
    ".fits": ("api.maps.stage_map", "io.maps.read_map", "io.masks.write_mask"),
}


@dataclass(frozen=True)
class Stage:
    """What a rule runs. It is the rule's first param, and evaluates to the job's command."""

    jobs: "Jobs"
    folder: Folder
    functions: tuple[str, ...]  # a dotted path under `stripeless`, and any that it calls by name
    arguments: Callable[[Any], dict[str, Any]] | None  # None if the config leaves the rule out
    launch: Callable[[int], list[str]]  # the command `stripeless`, for a number of threads

    def __call__(self, wildcards: Any, output: Any, threads: int) -> list[str]:
        return [
            *self.launch(threads),
            "stage",
            str(self.folder.ticket(self.jobs.making(output[0]))),
        ]


def stage_of(rule: Any) -> Stage | None:
    return next((param for param in rule.params if isinstance(param, Stage)), None)


class Jobs:
    """The `Job` for each rule and wildcards, worked out when it is first needed."""

    def __init__(self, workflow: Any) -> None:
        self._workflow, self._file_digest = workflow, functools.cache(file_digest)
        self._by_output: dict[str, Job] = {}
        self.of = functools.cache(self._planned)

    def making(self, path: str) -> Job:
        """The job that writes `path`."""
        if (path := normpath(path)) not in self._by_output:
            rule = next(r for r in self._workflow.rules if stage_of(r) and r.is_producer(path))
            wildcards = {k: v for k, v in rule.get_wildcards(path).items() if k != "digest"}
            if path not in self.of(rule, **wildcards).outputs:
                raise StripelessError(f"{path} belongs to another config, or to other code")
        return self._by_output[path]

    def _planned(self, rule: Any, /, **wildcards: str) -> Job:
        if not ((stage := stage_of(rule)) and stage.arguments):
            raise StripelessError(f"the config leaves out the rule {rule.name}, so it cannot run")
        arguments, sections, paths = _plain(stage.arguments(SimpleNamespace(**wildcards)))
        named = rule.expand_input(wildcards)[0].items()
        inputs = {k: list(map(str, [v] if isinstance(v, str) else v)) for k, v in named}
        makers = {path: self.making(path) for own in inputs.values() for path in own}
        observed = [job for job in makers.values() if job.function == _OBSERVATIONS]
        files = {p: self._file_digest(p) for p in paths} | (observed[0].files if observed else {})
        read, written = ({Path(path).suffix for path in some} for some in (makers, rule.output))

        # Leave out the code that this job can name but never enters.
        unused: tuple[str, ...] = ()
        if not observed and stage.functions[0] != _OBSERVATIONS:
            unused += "analysis.observations", "analysis.data_observer"
            if not any(Remedies(**s["remedies"]).asked_for for s in sections if s.get("remedies")):
                unused += ("analysis.remedies",)
        if not files and read <= {".npz"} and written <= {".npz", ".csv"}:
            unused += "io", "_runtime.text"
        formats = tuple(name for end in sorted(read | written) for name in _FORMATS.get(end, ()))
        code = code_version(formats) | code_version(stage.functions, unused)
        if any(section.get("engine") == "pymaster" for section in sections):  # an optional library
            code["pymaster"] = str(installed_version("pymaster"))

        upstream = {name: [makers[path].digest for path in own] for name, own in inputs.items()}
        parts = stage.functions[0], sorted(wildcards.items()), arguments, files, code, upstream
        digest = hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]
        filled = wildcards | {"digest": digest}
        log, *outputs = (
            normpath(path.apply_wildcards(filled)) for path in (*rule.log, *rule.output)
        )
        inputs |= {name: [value] for name, value in wildcards.items()}
        job = Job(stage.functions[0], digest, arguments, inputs, outputs, log, files, code)
        self._by_output |= dict.fromkeys(outputs, job)
        return job


def _plain(arguments: dict[str, Any]) -> tuple[Any, list[dict[str, Any]], list[str]]:
    """The arguments as JSON types, each mapping in them, and the user's files that they name."""
    sections: list[dict[str, Any]] = []
    paths: list[Path] = []

    def converted(item: Any) -> Any:
        if not isinstance(item, Path):
            return item.model_dump()
        paths.append(item)
        return str(item)

    def noted(section: dict[str, Any]) -> dict[str, Any]:
        sections.append(section)
        return section

    plain = json.loads(json.dumps(arguments, default=converted), object_hook=noted)
    if any(path.is_dir() for path in paths):  # a folder stands for the scans in it
        from stripeless.io.open import files_in

        paths = files_in(paths)
    return plain, sections, list(map(str, paths))

"""Each job's settings as an input file, which is rewritten only when they change.

Snakemake detects a change in `params` through its records in `.snakemake/`. Those records can be
deleted, and after a job fails they mark the old results downstream of it as up to date. The
modification time of an input file has neither problem. So each rule has one extra input: a JSON
file with the rule's params and command, the version of its code, and a digest of the settings of
each job that made one of its inputs.
"""

import functools
import hashlib
import json
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pydantic import BaseModel

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless.workflow.code_version import code_version
from stripeless.workflow.digests import file_digest

Wildcards = dict[str, str]
# Jobs that differ only in these wildcards share a settings file.
_ANY_REALISATION = {"chunk": "0-1", "realisation": "0"}


class Settings:
    """The settings files of the declared rules, in `work/settings/`.

    `workflow` and `rules` are the Snakefile's. If no job will run, as in a dry run, a file that
    would change is written to a temporary folder instead.
    """

    def __init__(self, workflow: Any, rules: Any, work: str) -> None:
        self.jobs: dict[str, list[Wildcards]] = {}
        self._workflow, self._rules, self._folder = workflow, rules, Path(work, "settings")
        self._written: dict[tuple[str, Path], tuple[Path, str]] = {}

    @property
    def executing(self) -> bool:
        """Whether this process will start jobs. It is known only once the Snakefile is read."""
        workflow = self._workflow
        return bool(workflow.is_main_process and workflow.executor_plugin and not workflow.dryrun)

    def declare(self, rule: str, jobs: Iterable[Wildcards]) -> None:
        """Register a rule, with the wildcards of each job that the config gives it."""
        self.jobs[rule] = list(jobs)

    def find(self, rule: str, wildcards: Mapping[str, str]) -> Wildcards:
        """The declared job that `wildcards` belong to."""
        asked = {key: value for key, value in wildcards.items() if key not in _ANY_REALISATION}
        if not self.jobs[rule]:
            raise StripelessError(f"the rule {rule} has nothing to run: the config leaves it out")
        if asked not in self.jobs[rule]:
            have = ", ".join("/".join(job.values()) for job in self.jobs[rule])
            raise StripelessError(f"the config has no {'/'.join(asked.values())}: it has {have}")
        return asked

    def path(self, rule: str, job: Wildcards) -> Path:
        """The path of the job's settings file."""
        return Path(f"{self._folder.joinpath(rule, *job.values())}.json")

    def update(self, rule: str, job: Wildcards) -> Path:
        """Bring the job's settings file up to date, and return it. Cluster jobs never write it."""
        main = self._workflow.is_main_process
        return self._update(rule, job)[0] if main else self.path(rule, job)

    def text(self, rule: str, job: Wildcards) -> str:
        """The contents that the job's settings file should have."""
        params, command = self._values(rule, "params", job), self._rule(rule).rule.shellcmd
        _, subcommand, function, *_ = command.split()
        module = function.rpartition(".")[0] if subcommand == "stage" else f"cli.{subcommand}"
        versions = {"stripeless code": code_version(module)} | params.pop("versions", {})
        made_from = {path: file_digest(path) for path in self.user_files(rule, job)}
        for path in _flat(self._values(rule, "input", job).values()):
            pattern = path if path in self._makers else f"{Path(path).parent}/{{chunk}}.npz"
            made_from[pattern] = self._update(*self._makers[pattern])[1]
        record = {"params": plain(params), "command": command, "versions": versions}
        return json.dumps(record | {"made_from": made_from}, indent=1) + "\n"

    def all_jobs(self) -> list[tuple[str, Wildcards]]:
        return [(rule, job) for rule, jobs in self.jobs.items() for job in jobs]

    def user_files(self, rule: str, job: Wildcards) -> list[str]:
        """The files that the job's params name. A folder stands for the scans in it."""
        found: list[Path] = []
        plain(self._values(rule, "params", job), found)
        if any(path.is_dir() for path in found):
            from stripeless.io.open import files_in

            found = files_in(found)
        return list(dict.fromkeys(map(str, found)))

    def patterns(self, rule: str, job: Wildcards, kind: str = "output") -> list[str]:
        """The rule's `output` or `log` paths. Wildcards that `job` does not set stay in braces."""
        paths = map(str, getattr(self._rule(rule), kind))
        return [re.sub(r"\{(\w+)\}", lambda name: job.get(name[1], name[0]), p) for p in paths]

    def _rule(self, name: str) -> Any:
        return getattr(self._rules, name)

    def _update(self, rule: str, job: Wildcards) -> tuple[Path, str]:
        key = rule, self.path(rule, job)
        if key not in self._written:
            text, path = self.text(rule, job), self.path(rule, job)
            if not path.is_file() or path.read_text(encoding="utf-8") != text:
                path = path if self.executing else Path(self._preview.name, path)
                with whole_file(path) as partial:
                    partial.write_text(text, encoding="utf-8")
            self._written[key] = path, hashlib.sha256(text.encode()).hexdigest()
        return self._written[key]

    def _values(self, rule: str, kind: str, job: Wildcards) -> dict[str, Any]:
        """The rule's named `input` or `params` for this job, without `launch`."""
        wildcards = job | _ANY_REALISATION

        def evaluated(value: Any) -> Any:
            if callable(value):
                return value(SimpleNamespace(**wildcards))
            return [str(path).format(**wildcards) for path in _flat([value])] if files else value

        files, items = kind == "input", getattr(self._rule(rule), kind).items()
        return {name: evaluated(value) for name, value in items if name != "launch"}

    @functools.cached_property
    def _makers(self) -> dict[str, tuple[str, Wildcards]]:
        return {pattern: job for job in self.all_jobs() for pattern in self.patterns(*job)}

    @functools.cached_property
    def _preview(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory(prefix="stripeless-")


def plain(value: Any, paths: list[Path] | None = None) -> Any:
    """`value` converted to plain JSON types. Any `Path` in it is appended to `paths`."""

    def converted(item: Any) -> Any:
        if isinstance(item, BaseModel):
            return item.model_dump()
        if not isinstance(item, Path):
            raise TypeError(f"a rule's params cannot hold {item!r}")
        if paths is not None:
            paths.append(item)
        return str(item)

    return json.loads(json.dumps(value, default=converted))


def _flat(values: Iterable[Any]) -> Iterator[str]:
    for value in values:
        yield from [value] if isinstance(value, str) else _flat(value)

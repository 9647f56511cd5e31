"""Which jobs Snakemake runs, and what happens before the first of them and after the last.

Snakemake goes by time stamps, and by records that can be lost. A rule with a `Stage` goes by its
digest instead: it runs if a target needs it and its outputs are not intact. Snakemake has no hook
for that, and ignores `onstart` in a module, so this file wraps four of its methods. No other does.
"""

import functools
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import listed
from stripeless.workflow.console import Console, duration
from stripeless.workflow.folder import EARLIER, Folder, Job
from stripeless.workflow.jobs import Jobs, stage_of
from stripeless.workflow.lock import LOCK, locked


@dataclass(frozen=True)
class Run:
    """One config's rules. A user's Snakefile may have several, as modules."""

    folder: Folder
    everything: Any  # the rule `all`
    clean: Any
    names: dict[str, list[str]]  # targets that stand for files
    check: Callable[[], None]  # raises if the rest of the user's Snakefile came too late
    notice: str  # said before any job starts


class Planner:
    def __init__(self, workflow: Any) -> None:
        self.jobs, self.runs, self.console = Jobs(workflow), list[Run](), Console(workflow)
        self._workflow, self._executing = workflow, False
        self._intact: dict[Any, bool] = {}
        self._begun: set[Any] = set()
        self._locked: set[Any] = set()
        workflow.execute = functools.partial(self._execute, workflow.execute)
        workflow._prepare_dag = functools.partial(self._prepare, workflow._prepare_dag)

    @classmethod
    def of(cls, workflow: Any) -> "Planner":
        if not hasattr(workflow, "stripeless"):
            workflow.stripeless = cls(workflow)
        return workflow.stripeless

    def add(self, run: Run) -> None:
        self.runs.append(run)
        if "--unlock" in sys.argv:
            (run.folder.path / LOCK).unlink(missing_ok=True)

    def _execute(self, execute: Any, *args: Any, **keywords: Any) -> Any:
        self._executing = self._workflow.is_main_process
        with self.console.reporting():
            result = execute(*args, **keywords)
            for run in self.runs if self._writes else ():
                self._conclude(run)
            return result

    @property
    def _writes(self) -> bool:
        return self._executing and not (self._workflow.dryrun or self._workflow.touch)

    def _prepare(self, prepare: Any, **keywords: Any) -> None:
        workflow, settings = self._workflow, self._workflow.dag_settings
        with self.console.refusing():
            for run in self.runs:
                run.check()
        # Snakemake forgets the default target of an included file.
        workflow.default_target = workflow.default_target or self.runs[0].everything.name
        names = {name: paths for run in self.runs for name, paths in run.names.items()}
        own = {rule.name for rule in workflow.rules if not stage_of(rule)}
        wanted = ([name] if name in own else names.get(name, [name]) for name in settings.targets)
        settings.targets = {target for targets in wanted for target in targets}
        prepare(**keywords)
        dag = workflow.dag
        dag.update_needrun = functools.partial(self._choose, dag.update_needrun)
        dag.postprocess = functools.partial(self._begin, dag.postprocess)

    def _ours(self, folder: Folder | None = None) -> dict[Any, tuple[Folder, Job]]:
        """Snakemake's jobs that have a stage, in any folder or in one."""
        stages = ((job, stage_of(job.rule)) for job in self._workflow.dag.jobs)
        return {
            job: (stage.folder, self.jobs.making(job.output[0]))
            for job, stage in stages
            if stage and (not folder or stage.folder.path == folder.path)
        }

    async def _choose(self, update_needrun: Any, **keywords: Any) -> None:
        """Force our jobs that must run, and hide the others while Snakemake decides on the rest."""
        dag = self._workflow.dag
        with self.console.refusing():
            ours = self._ours()
            _check_inputs_are_no_outputs([job for _, job in ours.values()])
            for job, (folder, planned) in ours.items():
                if not self._workflow.is_main_process:
                    _check_ticket(folder, planned)
                elif job not in self._intact:
                    self._lock(folder)
                    self._intact[job] = folder.is_intact(planned)
        forced = [j for j in dag.jobs if j.rule in dag.forcerules or dag.forcefiles & {*j.output}]
        if self._workflow.dag_settings.forcerun:
            forced = list(dag.bfs(dag.depending, *forced))
        kept = {job for job in ours if self._intact.get(job)}.difference(forced)
        cleaning = {job for job in dag.targetjobs if job.rule in [run.clean for run in self.runs]}
        needed = set(dag.bfs(dag.dependencies, *dag.targetjobs - cleaning, stop=kept.__contains__))
        idle = cleaning | ours.keys() - needed
        dag.forcefiles.update(path for job in needed & ours.keys() for path in job.output)
        with _patched(
            dag,
            finished=lambda job, finished=dag.finished: job in idle or finished(job),
            bfs=functools.partial(dag.bfs, stop=idle.__contains__),
        ):
            await update_needrun(**keywords)
        for job in (needed & ours.keys()).difference(forced):  # the reason that a dry run gives
            reason, missing = dag.reason(job), [p for p in job.output if not os.path.exists(p)]
            reason.missing_output.update(missing)
            reason.forced = not missing

    def _lock(self, folder: Folder) -> None:
        if self._writes and folder.path not in self._locked:
            self._locked.add(folder.path)
            self.console.exits.enter_context(locked(folder.path))
            folder.take_over()

    async def _begin(self, postprocess: Any, **keywords: Any) -> None:
        """Once the jobs are chosen, say what they will replace, and let them start."""
        await postprocess(**keywords)
        dag = self._workflow.dag
        for run in self.runs if self._executing else ():
            ours = {job: planned for job, (_, planned) in self._ours(run.folder).items()}
            starting = {
                j: ours[j] for j in dag.needrun_jobs() if j in ours and j not in self._begun
            }
            self._begun |= starting.keys()
            if run.clean in dag.targetrules:
                self._clean(run.folder, list(ours.values()))
            files, seconds, earlier = run.folder.replaced_by(starting.values())
            if starting and run.notice:
                self.console.say(run.notice)
            if files:
                self.console.say(
                    f"This run replaces {len(files)} finished file{'s' * (len(files) > 1)}, which "
                    f"took {duration(seconds)} to make: {listed(files, 3)}"
                )
            if earlier:
                self.console.say(
                    f"This run moves {len(earlier)} of an earlier release's files to "
                    f"{run.folder.path / EARLIER}/"
                )
            if self._writes:
                run.folder.issue(starting.values(), earlier)
            self.console.watch({dag.jobid(job): planned for job, planned in ours.items()})

    def _clean(self, folder: Folder, jobs: list[Job]) -> None:
        files = folder.leftovers(jobs)
        done = "Deleted" if self._writes else "Would delete"
        summary = f"{done} {_amount(files)} that the config no longer makes."
        if self._writes:
            folder.delete(files)
        self.console.say(*(() if self._writes else files), summary, instead_of_nothing=True)

    def _conclude(self, run: Run) -> None:
        jobs = [job for _, job in self._ours(run.folder).values()]
        targets = self._workflow.dag.targetrules
        if run.everything in targets and (files := run.folder.leftovers(jobs, checked=False)):
            self.console.closing += [
                f"Other settings have left {_amount(files)} in {run.folder.path}, which no result "
                "uses. The target `clean` deletes them."
            ]
        if run.clean not in targets:
            pages = [path for job in jobs for path in job.outputs if path.endswith("/report.html")]
            where = (
                f"The report is {pages[0]}" if pages else f"The results are in {run.folder.path}"
            )
            self.console.closing += [where] * bool(jobs)


def _amount(files: list[str]) -> str:
    return f"{len(files)} files ({sum(map(os.path.getsize, files)) / 1e6:,.0f} MB)"


@contextmanager
def _patched(target: Any, **methods: Any) -> Iterator[None]:
    vars(target).update(methods)
    try:
        yield
    finally:
        for name in methods:
            delattr(target, name)


def _check_inputs_are_no_outputs(jobs: list[Job]) -> None:
    read = {os.path.realpath(path): path for path in {path for job in jobs for path in job.files}}
    for path in (path for job in jobs for path in job.outputs) if read else ():
        if os.path.realpath(path) in read:
            raise StripelessError(
                f"the config reads {read[os.path.realpath(path)]}, which this run also writes: "
                "copy it out of the results folder, and name the copy"
            )


def _check_ticket(folder: Folder, job: Job) -> None:
    """Stop a cluster job that is out of date, before Snakemake deletes its outputs to make way."""
    if not folder.ticket(job).exists():
        raise StripelessError(
            f"{job.label} is out of date: the config, its files or the code have changed since it "
            "was submitted, or a later run has started"
        )

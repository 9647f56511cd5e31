"""Which jobs Snakemake runs, and what happens before the first of them and after the last.

Snakemake goes by time stamps, and by records that can be lost. A rule with a `Stage` goes by its
digest instead: it runs if a target needs it and its outputs are not intact. Snakemake has no hook
for that, and ignores `onstart` in a module, so this file wraps some of its methods. No other does.
"""

import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless.workflow.console import Console, say
from stripeless.workflow.folder import Folder, Job, amount
from stripeless.workflow.jobs import Jobs, stage_of
from stripeless.workflow.lock import LOCK, locked


class Run(NamedTuple):
    """One config's rules. A user's Snakefile may have several, as modules."""

    folder: Folder
    everything: Any  # the rule `all`
    clean: Any
    names: dict[str, list[str]]  # targets that stand for files
    check: Callable[[], None]  # to call once the whole Snakefile is read


class Planner:
    def __init__(self, workflow: Any) -> None:
        self.jobs, self.runs, self.console = Jobs(workflow), list[Run](), Console(workflow)
        self._workflow, self._executing = workflow, False
        self._intact: dict[Any, bool] = {}  # as each job was first found
        self._begun: set[Any] = set()
        workflow.execute = partial(self._execute, workflow.execute)
        workflow._prepare_dag = partial(self._prepare, workflow._prepare_dag)

    @classmethod
    def of(cls, workflow: Any) -> "Planner":
        workflow.stripeless = getattr(workflow, "stripeless", None) or cls(workflow)
        return workflow.stripeless

    @property
    def _writes(self) -> bool:
        return self._executing and not (self._workflow.dryrun or self._workflow.touch)

    def _execute(self, execute: Any, *args: Any, **keywords: Any) -> None:
        self._executing, shown = self._workflow.is_main_process, self._workflow.output_settings
        in_full = shown.dryrun or shown.verbose or shown.printshellcmds
        with self.console.reporting(brief=self._executing and not in_full):
            execute(*args, **keywords)
            for run in self.runs if self._writes else ():
                self.console.closing += self._conclusion(run)

    def _prepare(self, prepare: Any, **keywords: Any) -> None:
        workflow, settings = self._workflow, self._workflow.dag_settings
        for run in self.runs:
            with self.console.refusing():
                run.check()
            if "--unlock" in sys.argv:
                (run.folder.path / LOCK).unlink(missing_ok=True)
        # Snakemake forgets the default target of an included file.
        workflow.default_target = workflow.default_target or self.runs[0].everything.name
        settings.targets = {path for name in settings.targets for path in self._meant_by(name)}
        if not workflow.is_main_process:  # it has kept the config's warnings from being repeated
            log.removeHandler(self.console)
        prepare(**keywords)
        dag = workflow.dag
        dag.update_needrun = partial(self._choose, dag.update_needrun, {*dag.forcefiles})
        dag.postprocess = partial(self._begin, dag.postprocess)

    def _meant_by(self, target: str) -> list[str]:
        """A figure's name stands for its files, unless a rule with no stage answers to it."""
        others = (rule for rule in self._workflow.rules if not stage_of(rule))
        if any(rule.name == target or rule.is_producer(target) for rule in others):
            return [target]
        return next((run.names[target] for run in self.runs if target in run.names), [target])

    def _jobs_of(self, run: Run) -> dict[Any, Job]:
        stages = {job: stage_of(job.rule) for job in self._workflow.dag.jobs}
        ours = (job for job, stage in stages.items() if stage and stage.folder == run.folder)
        return {job: self.jobs.making(job.output[0]) for job in ours}

    async def _choose(self, update_needrun: Any, asked: set[str], **keywords: Any) -> None:
        """Force our jobs that must run, and hide the others while Snakemake decides on the rest."""
        with self.console.refusing():
            for run in self.runs:
                self._inspect(run.folder, self._jobs_of(run))
        dag, ours = self._workflow.dag, self._intact.keys()
        forced = [j for j in dag.jobs if j.rule in dag.forcerules or asked & {*j.output}]
        if self._workflow.dag_settings.forcerun:
            forced = list(dag.bfs(dag.depending, *forced))
        kept = {job for job in ours if self._intact[job]}.difference(forced)
        cleaning = {job for job in dag.targetjobs if job.rule in [run.clean for run in self.runs]}
        needed = set(dag.bfs(dag.dependencies, *dag.targetjobs - cleaning, stop=kept.__contains__))
        idle, finished = cleaning | ours - needed, dag.finished
        dag.forcefiles.update(path for job in needed & ours for path in job.output)
        # Snakemake does not examine the jobs after one that runs: it takes them to run too.
        walk = partial(dag.bfs, stop=idle.__contains__)
        with patch.multiple(dag, finished=lambda job: job in idle or finished(job), bfs=walk):
            await update_needrun(**keywords)
        for job in (needed & ours).difference(forced):  # the reason that a dry run gives
            dag.reason(job).missing_output.update(p for p in job.output if not os.path.exists(p))
            dag.reason(job).forced = not dag.reason(job).missing_output

    def _inspect(self, folder: Folder, jobs: dict[Any, Job]) -> None:
        if self._writes and jobs and not jobs.keys() & self._intact.keys():
            self.console.exits.enter_context(locked(folder.path))
            folder.take_over()
        for job in jobs.keys() - self._intact.keys():
            # A stage replaces its outputs whole, so the old ones can stay until it has succeeded.
            job.cleanup, job.remove_existing_output = _nothing, partial(_unlink, jobs[job].log)
            if self._workflow.is_main_process:
                self._intact[job] = folder.is_intact(jobs[job])
            elif job in self._workflow.dag.targetjobs and not folder.ticket(jobs[job]).exists():
                raise StripelessError("the config, its files or the code changed during the run")

    async def _begin(self, postprocess: Any, **keywords: Any) -> None:
        """Once the jobs are chosen, say what they will replace, and let them start."""
        await postprocess(**keywords)
        dag, force = self._workflow.dag, self._workflow.dag_settings.forcetargets
        for run in self.runs if self._executing else ():
            jobs, folder = self._jobs_of(run), run.folder
            starting = (jobs.keys() - self._begun).intersection(dag.needrun_jobs())
            self._begun |= starting
            say(*folder.start([jobs[job] for job in starting], jobs.values(), self._writes, force))
            if run.clean in dag.targetrules:
                say(*folder.clean(jobs.values(), self._writes))
                self.console.hides_nothing_to_do = True
            elif self._writes:
                self.console.logs += [job.log for job in jobs.values()]

    def _conclusion(self, run: Run) -> list[str]:
        jobs, folder = self._jobs_of(run).values(), run.folder
        targets = self._workflow.dag.targetrules
        page = str(folder.path / "report.html")
        where = [f"The report is {page}" for job in jobs if page in job.outputs]
        lines = where or [f"The results are in {folder.path}"]
        if run.everything in targets and (left := folder.leftovers(jobs)):
            lines.insert(0, f"The target `clean` would delete {amount(left)} that no result uses.")
        return lines if jobs and run.clean not in targets else []


async def _nothing(*_: object) -> None:
    pass


async def _unlink(log_file: str) -> None:
    Path(log_file).unlink(missing_ok=True)

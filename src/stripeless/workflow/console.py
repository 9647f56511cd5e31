"""What a run shows: its progress, and at the end its warnings, its failures and its report.

Snakemake's own account of each job goes only to its log file, unless the user asks for it.
"""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless.workflow.folder import RECORD, Job

_BAR = "{n}/{total} jobs |{bar:20}| {elapsed}{postfix}"
_LINE_EVERY_S = 60.0  # without a terminal
_WARNING, _ERROR, _NOTHING = "warning: ", "stripeless: error: ", "Nothing to be done"
_AFTER_A_FAILURE = "Exiting because a job", "At least one job did not", f"/{RECORD}/"


def duration(seconds: float) -> str:
    """A time in the largest unit of which it has two or more."""
    size, unit = next(one for one in ((3600, "h"), (60, "min"), (0, "s")) if seconds >= 2 * one[0])
    return f"{seconds / (size or 1):.0f} {unit}"


class Console(logging.Handler):
    """It handles our own warnings, and filters what Snakemake writes to the terminal."""

    def __init__(self, workflow: Any) -> None:
        super().__init__(logging.WARNING)
        self.closing: list[str] = []  # the last lines of a run that succeeds
        self.exits = ExitStack()  # closed however the process ends
        self._workflow, self._settings = workflow, workflow.output_settings
        self._warnings: dict[str, None] = {}
        self._jobs: dict[int, Job] = {}
        self._states: dict[int, tuple[str, str]] = {}  # each job's last event, and its message
        self._bar: Any = None
        self._brief = self._interrupted = self._said_instead = False
        self._quiet = bool({"ALL", "PROGRESS"} & {one.name for one in self._settings.quiet or ()})
        log.addHandler(self if workflow.is_main_process else logging.NullHandler())
        if workflow.is_main_process and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, self._interrupt)
            for handler in workflow.logger_manager.logger.handlers:
                if handler.name == "DefaultStreamHandler":
                    handler.filters.insert(0, self._passes)

    @contextmanager
    def refusing(self) -> Iterator[None]:
        """End with one line on a `StripelessError`, to which Snakemake would add a traceback."""
        try:
            yield
        except StripelessError as error:
            self._exit(str(error), 1)

    def _exit(self, message: str, status: int) -> None:
        self.exits.close()
        sys.stdout.flush()
        print(f"{_ERROR}{message}", file=sys.stderr, flush=True)
        os._exit(status)

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self._warnings:
            self._warnings[record.getMessage()] = None
            self.say(_WARNING + record.getMessage())

    def say(self, *lines: str, instead_of_nothing: bool = False) -> None:
        self._said_instead |= instead_of_nothing
        tqdm.write("\n".join(lines), file=sys.stderr)

    def watch(self, jobs: dict[int, Job]) -> None:
        """Take note of a run's jobs, by Snakemake's numbers, just before they start."""
        self._jobs |= jobs
        if self._brief and self._bar is None and not self._quiet and len(self._workflow.dag):
            style = {"bar_format": _BAR, "dynamic_ncols": True, "leave": False}
            self._bar = tqdm(total=len(self._workflow.dag), disable=None, file=sys.stderr, **style)
            threading.Thread(target=self._tick, daemon=True).start()

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Show the run inside this block, and end with what its user must know."""
        settings, main = self._settings, self._workflow.is_main_process
        self._brief = main and not (settings.dryrun or settings.verbose or settings.printshellcmds)
        try:
            with self.refusing():
                yield
        finally:
            bar, self._bar = self._bar, None
            if bar is not None:
                bar.close()
            self.exits.close()
            if self._interrupted:
                self.say(f"{_ERROR}interrupted. Run the same command again to carry on")
            elif main and not settings.dryrun and self._jobs:
                self._close(repeat=bar is not None)

    def _close(self, repeat: bool) -> None:
        """The warnings are those of every job behind the targets, whenever it ran."""
        done = (job for job in self._jobs.values() if os.path.exists(job.outputs[0]))
        warnings = {w: None for job in done for w in _lines(job) if w.startswith(_WARNING)}
        lines = [*(_WARNING + one for one in self._warnings if repeat), *warnings, *self.closing]
        causes = {_cause(job, said): job for job, said in self._last_seen("job_error")}
        lines += [
            f"{_ERROR}{cause}\n(in {job.label}: see {job.log})" for cause, job in causes.items()
        ]
        if lines:
            self.say(*lines)

    def _last_seen(self, event: str) -> list[tuple[Job, str]]:
        return [
            (self._jobs[n], said) for n, (at, said) in list(self._states.items()) if at == event
        ]

    def _interrupt(self, *_: object) -> None:
        if not self._jobs:
            self._exit("interrupted", 130)
        self._interrupted = True
        raise KeyboardInterrupt

    def _tick(self) -> None:
        pause = threading.Event().wait
        while (bar := self._bar) is not None:
            states = [
                ": ".join([j.label, *_lines(j)[1:][-1:]]) for j, _ in self._last_seen("job_info")
            ]
            if not bar.disable:
                bar.set_postfix_str("; ".join(states[:4]))
            elif states:
                self.say(f"running {'; '.join(states[:4])}")
            pause(_LINE_EVERY_S if bar.disable else 0.5)

    def _passes(self, record: Any) -> bool:
        """Follow the jobs through Snakemake's messages, and say whether to show this one."""
        event, text = str(getattr(record, "event", "")), str(record.msg)
        number = getattr(record, "jobid", getattr(record, "job_id", -1))
        if self._interrupted or (self._said_instead and text.startswith(_NOTHING)):
            return False
        if (job := self._jobs.get(number)) and event.startswith("job_"):
            self._states[number] = event, getattr(record, "rule_msg", None) or ""
        if not self._brief:
            return True
        if self._bar is not None:
            self._show(event, job)
            self._bar.clear()
        if job or event.startswith("group_"):
            return False
        if record.levelno > logging.INFO:
            return not (self._jobs and any(words in text for words in _AFTER_A_FAILURE))
        from_a_snakefile = not record.pathname.endswith(".py")
        return (
            from_a_snakefile or bool(getattr(record, "output", None)) or text.startswith(_NOTHING)
        )

    def _show(self, event: str, job: Job | None) -> None:
        bar = self._bar
        if event == "job_error" and job:
            self.say(f"{job.label} failed")
        elif event == "job_finished":
            bar.n += 1
            if bar.disable and job:
                self.say(f"[{bar.n}/{bar.total}] {job.label}")


def _lines(job: Job) -> list[str]:
    with suppress(OSError):
        return Path(job.log).read_text(encoding="utf-8", errors="replace").splitlines()
    return []


def _cause(job: Job, executors: str) -> str:
    """A failed job's own message, or else the end of its log and what the cluster said."""
    lines = _lines(job)
    first = next((n for n, line in enumerate(lines) if line.startswith(_ERROR)), None)
    said = [*lines[1:][-8:], executors] if first is None else lines[first:]
    return "\n".join(said).strip().removeprefix(_ERROR) or "the job was killed, or could not start"

"""What a run shows: its progress, and at the end its warnings and failures.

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

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import Progress, clear_bar, log

_WARNING, _ERROR, _NOTHING = "warning: ", "stripeless: error: ", "Nothing to be done"
_STAGE = "/.stripeless/todo/"  # in the command of each of our jobs
_ECHOES = "Exiting because a job", "At least one job did not", _STAGE  # of a failure


class Console(logging.Handler):
    """It shows our own messages, and filters those that Snakemake writes to the terminal."""

    def __init__(self, workflow: Any) -> None:
        super().__init__(logging.INFO if workflow.is_main_process else logging.ERROR)
        self.exits = ExitStack()  # closed however the process ends
        self.logs: list[str] = []  # of the jobs behind the targets, whenever they ran
        self.closing: list[str] = []  # the last lines of a run that succeeds
        self._warnings: list[str] = []
        self._jobs: dict[int, Any] = {}  # the last message about each job that has not finished
        self._done = self._total = 0
        self._brief = self._interrupted = self.hides_nothing_to_do = False
        log.addHandler(self)
        log.setLevel(logging.WARNING if workflow.output_settings.quiet else logging.INFO)
        for handler in workflow.logger_manager.logger.handlers if workflow.is_main_process else ():
            if handler.name == "DefaultStreamHandler":
                handler.filters.insert(0, self._passes)
                with suppress(ValueError):  # outside the main thread
                    signal.signal(signal.SIGINT, self._interrupt)

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            say(record.getMessage())
        elif (warning := _WARNING + record.getMessage()) not in self._warnings:
            self._warnings.append(warning)
            say(warning)

    @contextmanager
    def refusing(self) -> Iterator[None]:
        """End with one line on a `StripelessError`, to which Snakemake would add a traceback."""
        try:
            yield
        except StripelessError as error:
            self._exit(str(error), 1)
        except OSError as error:
            self._exit(f"{error.filename or 'cannot go on'}: {error.strerror or error}", 1)

    @contextmanager
    def reporting(self, brief: bool) -> Iterator[None]:
        """Show the progress of the run in this block, and end with what its user must know."""
        self._brief, ended = brief, threading.Event()
        try:
            with self.refusing(), self.exits, Progress("jobs", steady=False) as progress:
                self.exits.callback(ended.set)
                threading.Thread(target=self._tick, args=(progress, ended), daemon=True).start()
                yield
        finally:
            if self._interrupted:
                self._exit("interrupted: run the same command again to carry on", 130)
            said = [
                line for path in self.logs for line in _lines(path) if line.startswith(_WARNING)
            ]
            causes = {_cause(job): job for job in self._last("job_error") if _STAGE in job.shellcmd}
            failures = [f"{_ERROR}{why} (see {job.log[0]})" for why, job in causes.items()]
            say(*dict.fromkeys(self._warnings * bool(self._total) + said), *self.closing, *failures)

    def _exit(self, message: str, status: int) -> None:
        self.exits.close()
        say(_ERROR + message)
        os._exit(status)

    def _interrupt(self, *_: object) -> None:
        self._interrupted = True
        if self._total:
            raise KeyboardInterrupt  # so that Snakemake ends its jobs
        self._exit("interrupted", 130)

    def _last(self, event: str) -> list[Any]:
        return [job for job in list(self._jobs.values()) if job.event == event and job.shellcmd]

    def _tick(self, progress: Progress, ended: threading.Event) -> None:
        while not ended.wait(0.5):
            states = [f"{self._done} of {self._total}"]
            states += [f"{job.rule_name} failed" for job in self._last("job_error")[:1]]
            for job in self._last("job_info")[:3]:
                doing = [line for path in job.log for line in _lines(path)][1:][-1:]
                label = " ".join([job.rule_name, *list(job.wildcards.values())[:1]])
                states.append(": ".join([label, *doing]))
            if self._brief and self._total:
                progress.update(self._done / self._total, "; ".join(states))

    def _passes(self, record: Any) -> bool:
        """Follow the jobs through Snakemake's messages, and say whether to show this one."""
        event, text = getattr(record, "event", ""), str(record.msg)
        if event in ("job_info", "job_error"):
            self._jobs[record.jobid] = record
        elif event == "job_finished":
            self._done += bool(self._jobs.pop(record.job_id, None))
        elif event == "run_info" and self._brief:
            self._total = record.stats["total"]
        if record.levelno > logging.INFO:
            echo = any(words in f"{text} {getattr(record, 'shellcmd', '')}" for words in _ECHOES)
            wanted = not echo and event != "group_error"
        else:  # what a user's own Snakefile says
            wanted = not record.pathname.endswith(".py")
        if text.startswith(_NOTHING):
            return not self.hides_nothing_to_do
        return not self._interrupted and (wanted or not self._brief) and clear_bar()


def say(*lines: str) -> None:
    sys.stdout.flush()
    clear_bar()
    print(*(f"{line}\n" for line in lines), sep="", end="", file=sys.stderr, flush=True)


def _lines(log_file: str) -> list[str]:
    with suppress(OSError):
        return Path(log_file).read_text(encoding="utf-8", errors="replace").splitlines()
    return []


def _cause(job: Any) -> str:
    """A failed job's own message, or else the end of its log and what the cluster said."""
    lines = _lines(job.log[0])
    own = "\n".join(lines).partition(_ERROR)[2]
    return (
        own or "\n".join([*lines[1:][-8:], job.rule_msg or f"{job.rule_name} was killed"]).strip()
    )

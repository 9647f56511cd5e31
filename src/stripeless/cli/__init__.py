"""The `stripeless` command. Each subcommand is a module with `add_arguments` and `run`.

Only the chosen subcommand is imported, and it imports NumPy and the rest inside `run`, so that
help comes up at once and the thread limits are set before any library reads them.
"""

import argparse
import gc
import importlib
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

import stripeless
from stripeless._runtime.machine import launcher_rank
from stripeless._runtime.progress import log
from stripeless.cli import failure

COMMANDS = {
    "map": "make a map from scan files",
    "noise": "fit each detector's noise, with the sky removed",
    "spectra": "estimate the bandpowers of a map, or the cross-spectra of two",
    "coadd": "combine maps with their noise weights",
    "simulate": "write simulated scan files: of a noise case, or like your own",
    "compare": "set the results of two runs side by side",
    "init": "write a commented config to edit",
    "run": "run the workflow in the current folder",
    "stage": "run one step of the workflow (its rules call this)",
}
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class _UsageError(Exception):
    """The arguments do not parse."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise _UsageError(f"{message} (see `{self.prog} --help`)")


def program() -> NoReturn:
    """`main`, as a process of its own."""
    # Imports make millions of objects that never die. Looking them over for cycles, then and
    # again at exit, would take a quarter of a second.
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    launched = bool(words) and words[0].startswith("--ranks=")  # by a rule, before the command
    # Ranks and --threads share out the cores, not the libraries. Snakemake would give each of a
    # job's ranks as many threads as the whole job has cores.
    for name in _THREAD_LIMITS:
        os.environ[name] = "1" if launched else os.environ.get(name, "1")
    debug = False
    try:
        args = _parse([*words[1:], words[0]] if launched else words)
        debug = args.debug
        with _logging_to_stderr(args.quiet):
            return args.run_command(args) or 0
    except SystemExit as done:
        if isinstance(done.code, str):
            return failure.report(done.code)
        return done.code or 0
    except _UsageError as error:
        return failure.report(str(error), failure.USAGE_STATUS)
    except KeyboardInterrupt:
        return failure.report("interrupted", 130)
    except Exception as error:
        return failure.report(failure.describe(error, debug))


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="stripeless",
        description=stripeless.__doc__,
        epilog="`stripeless COMMAND --help` describes a command.",
    )
    parser.set_defaults(quiet=False, debug=False)
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    chosen = next((word for word in argv if not word.startswith("-")), None)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, allow_abbrev=False)
        if name == chosen:
            _add_arguments(command, name)
    args, rest = parser.parse_known_args(argv)
    if args.version:
        print(f"stripeless {stripeless.__version__}")
        parser.exit()
    if rest and args.command not in ("run", "stage"):
        commands.choices.get(args.command, parser).error(f"unknown arguments: {' '.join(rest)}")
    if args.command is None:
        parser.print_help()
        parser.exit(failure.USAGE_STATUS)
    args.rest = rest
    return args


def _add_arguments(parser: argparse.ArgumentParser, name: str) -> None:
    module = importlib.import_module(f"stripeless.cli.{name}")
    parser.description = module.__doc__
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.set_defaults(run_command=module.run)
    module.add_arguments(parser)
    if name != "run":  # Snakemake has flags of these names
        parser.add_argument("--quiet", action="store_true", help="show only warnings and errors")
        parser.add_argument("--debug", action="store_true", help="show a traceback on failure")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


@contextmanager
def _logging_to_stderr(quiet: bool) -> Iterator[None]:
    """Every rank may warn, but only the first reports progress."""
    handler, level = logging.StreamHandler(sys.stderr), log.level
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet or launcher_rank() > 0 else logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)

"""The `stripeless` command. Each subcommand is a module with `add_arguments` and `run`.

A subcommand's module docstring is the text of its `--help`, so its lines fit in 80 columns. Only
the chosen subcommand is imported, and it imports NumPy and the other libraries inside `run`. That
keeps the help fast, and lets the thread limits be set before any library reads them.
"""

import argparse
import gc
import importlib
import logging
import os
import sys
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

import stripeless
from stripeless._runtime.machine import launcher_rank
from stripeless._runtime.progress import log
from stripeless.cli import failure

COMMANDS = {
    "map": "make a map from scan files, by destriping or filtering",
    "noise": "fit each detector's white and 1/f noise",
    "spectra": "estimate a map's bandpowers, or the cross-spectra of two maps",
    "coadd": "combine maps with inverse-variance weights",
    "simulate": "write simulated scan files",
    "compare": "plot the results of two workflow runs side by side",
    "init": "write a commented config file for the workflow",
    "run": "run the Snakemake workflow in the current folder",
    "stage": "run one step of the workflow (internal: its rules call this)",
}
_DESCRIPTION = """\
Make CMB temperature and polarisation maps from time-ordered data (TOD), by
destriping or filtering, and estimate their spectra with pure B modes. The
method follows Sutton et al. 2010.

examples:
  stripeless map obs/ --nside 256 --auto --out map.fits    map your own data
  stripeless run --configfile quick.yaml                   a short simulation
"""
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class _UsageError(Exception):
    """The command line could not be parsed."""


class _HelpFormatter(argparse.RawDescriptionHelpFormatter):
    """Never breaks a line at a hyphen, so that a flag or a name can be copied from the help."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise _UsageError(f"{message} (see `{self.prog} --help`)")


def program() -> NoReturn:
    """The entry point of the installed command: run `main`, and exit with its status."""
    # The imports create many long-lived objects. Letting the garbage collector scan them, during
    # the imports and again at exit, would take a quarter of a second.
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    # A workflow rule that runs under MPI puts --ranks=N before the command.
    launched = bool(words) and words[0].startswith("--ranks=")
    # The cores are shared out by MPI ranks and --threads, so OpenMP and BLAS default to one thread.
    # In a rule that is forced, because Snakemake sets these variables to the cores of the whole
    # job.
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
        description=_DESCRIPTION,
        epilog="`stripeless COMMAND --help` describes a command and its options.",
        formatter_class=_HelpFormatter,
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
    if rest and args.command != "run":
        commands.choices.get(args.command, parser).error(f"unknown arguments: {' '.join(rest)}")
    if args.command is None:
        parser.print_help()
        parser.exit(failure.USAGE_STATUS)
    args.rest = rest
    return args


def _add_arguments(parser: argparse.ArgumentParser, name: str) -> None:
    module = importlib.import_module(f"stripeless.cli.{name}")
    parser.description = module.__doc__
    parser.formatter_class = _HelpFormatter
    parser.set_defaults(run_command=module.run)
    module.add_arguments(parser)
    if name != "run":  # `run` passes these two on to Snakemake, which has flags of the same names
        parser.add_argument("--quiet", action="store_true", help="show only warnings and errors")
        parser.add_argument("--debug", action="store_true", help="show a traceback on failure")


class _LogFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


@contextmanager
def _logging_to_stderr(quiet: bool) -> Iterator[None]:
    """Send the log to stderr. Every MPI rank may warn, but only rank 0 reports progress."""
    handler, level = logging.StreamHandler(sys.stderr), log.level
    handler.setFormatter(_LogFormatter())
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet or launcher_rank() > 0 else logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)

"""Run one step of the workflow. Its rules call this; the arguments may change in any release."""

import argparse
import importlib
import json
from pathlib import Path

from stripeless._runtime.progress import log
from stripeless.cli.options import add_ranks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("stage", help="a function, by its path under the package")
    parser.add_argument("--key", default="", help="the job's hash, for the log")
    parser.add_argument("--settings", action="append", required=True, help="JSON, or a piece of it")
    parser.add_argument("--inputs", nargs="*", type=Path, default=[], metavar="FILE")
    parser.add_argument("--outputs", nargs="+", type=Path, required=True, metavar="FILE")
    add_ranks(parser)


def run(args: argparse.Namespace) -> None:
    from stripeless._runtime import parallel
    from stripeless.pipeline.task import Task, stamping

    comm = parallel.world(args.ranks) if args.ranks else parallel.ALONE
    module, _, name = args.stage.rpartition(".")
    log.info("%s %s on %d rank%s", args.stage, args.key, comm.size, "s" * (comm.size > 1))
    stage = getattr(importlib.import_module(f"stripeless.{module}"), name)
    with stamping(args.outputs, comm) as outputs:
        stage(Task(json.loads("".join(args.settings)), args.inputs, outputs, comm))

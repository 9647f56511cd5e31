"""Run one job of the workflow: call its stage, which is a Python function, and
write what it returns. This command is internal: the workflow's rules call it,
and it may change in any release. Use `stripeless run` instead.

The job's ticket names the function, its arguments and its input files. Each
value is read according to that argument's type annotation.
"""

import argparse
import importlib
import json
import os
import shutil
from contextlib import ExitStack
from dataclasses import is_dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Any, get_args, get_origin, get_type_hints

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless._runtime.progress import log
from stripeless.cli.options import add_ranks

if TYPE_CHECKING:
    from stripeless.workflow.folder import Folder, Job


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ticket", type=Path, metavar="TICKET", help="the job's JSON file")
    add_ranks(parser)


def run(args: argparse.Namespace) -> None:
    from stripeless._runtime import parallel
    from stripeless.workflow.folder import Folder, Job

    comm = parallel.world(args.ranks) if args.ranks else parallel.ALONE
    folder, job = Folder(args.ticket.parents[2]), Job(**json.loads(args.ticket.read_bytes()))
    log.info(f"{job.function} on {comm.size} rank{'s' * (comm.size > 1)}")
    module, _, name = job.function.rpartition(".")
    stage = getattr(importlib.import_module(f"stripeless.{module}"), name)
    try:
        given = _arguments(get_type_hints(stage), job.arguments, job.inputs, comm)
        if comm.rank > 0:
            stage(**given)
            return
        (beside := Path(job.outputs[0]).parent).mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory("", ".partial-", beside, ignore_cleanup_errors=True) as staging:
            staged = [Path(staging, folder.name(path).replace("../", "")) for path in job.outputs]
            if "folder" in given:  # the stage writes its own files
                stage(**given | {"folder": Path(staging, given["folder"])})
            elif isinstance(result := stage(**given), dict) and staged[1:]:
                for path in staged:
                    _write(path, result[path.stem])
            else:
                _write(staged[0], result)
            _publish(job, staged, folder)
    except Exception:
        if args.ticket.exists():
            raise
        raise StripelessError("a later run has taken over, so nothing is written") from None


def _publish(job: "Job", staged: list[Path], folder: "Folder") -> None:
    """Give the files their names, if they are still wanted and are what the job's digest says."""
    from stripeless._runtime.notes import listed
    from stripeless.workflow.code_version import edited
    from stripeless.workflow.digests import file_digest

    touched = (path for path in job.files if os.stat(path).st_ctime > job.planned)
    changed = [path for path in touched if file_digest(path) != job.files[path]]
    if changed := changed + edited(job.code, job.planned):
        raise StripelessError(f"{listed(changed, 3)} changed during the run: start it again")
    digests = [file_digest(path, remember=False) for path in staged]
    with ExitStack() as files:
        for source, path in zip(staged, job.outputs, strict=True):
            shutil.move(source, files.enter_context(whole_file(path)))
        folder.ticket(job).stat()  # a later run deletes the ticket, and then these partial files
        folder.write_receipt(job, digests)


def _arguments(
    kinds: dict[str, Any], values: dict[str, Any], inputs: dict[str, list[str]], comm: Any
) -> dict[str, Any]:
    """The function's arguments, from a job's values, or else from its inputs and wildcards."""
    from pydantic import TypeAdapter

    given = {"comm": comm} if "comm" in kinds else {}
    for key, kind in kinds.items():
        words = inputs.get("chunk" if kind is range else key)
        if key in values and not (words and _is_either(kind)):
            plain = get_args(kind)[0] if _is_either(kind) else kind
            given[key] = TypeAdapter(plain).validate_python(values[key])
        elif words is not None:
            given[key] = _read(kind, words)
    return given


def _is_either(kind: Any) -> bool:
    """Whether the annotation is `A | B`, which means an A from the values or a B from a file."""
    return get_origin(kind) is UnionType and NoneType not in get_args(kind)


def _read(kind: Any, words: list[str]) -> Any:
    """Turn an input's words into a value of the type `kind`, loading any file that they name."""
    import numpy as np

    from stripeless.analysis.products import MonteCarlo, load_arrays

    if _is_either(kind):
        return _read(get_args(kind)[1], words)
    if get_origin(kind) is UnionType:
        return _read(get_args(kind)[0], words) if words else None
    if get_origin(kind) is list:
        return [_read(get_args(kind)[0], [word]) for word in words]
    if kind is MonteCarlo:
        return MonteCarlo.read([Path(word) for word in words])
    if hasattr(kind, "of_files"):
        return kind.of_files(words)
    (word,) = words
    if word.endswith(".fits") and is_dataclass(kind):
        from stripeless.io.maps import read_map

        return read_map(word)
    if kind is np.ndarray or is_dataclass(kind) or get_origin(kind) is dict:
        return load_arrays(kind, Path(word))
    return range(*map(int, word.split("-"))) if kind is range else kind(word)


def _write(path: Path, value: Any) -> None:
    """Write `value` in the format that the suffix of `path` implies, or else as JSON."""
    if path.suffix == ".npz":
        from stripeless.analysis.products import save_arrays

        save_arrays(path, value)
    elif path.suffix == ".csv":
        from stripeless.io.tables import write_csv

        write_csv(path, value)
    elif path.suffix == ".fits":
        from stripeless.api.maps import write_map
        from stripeless.io.healpix import PartialMap
        from stripeless.io.masks import write_mask

        if isinstance(value, PartialMap):
            write_mask(path, value.nside, value.pixels, value.values, str(value.coord))
        else:
            write_map(path, value)
    else:
        with whole_file(path) as partial:
            partial.write_text(json.dumps(value, indent=2) + "\n", encoding="utf-8")

"""Run one stage of the workflow, which is a Python function, and write what it
returns. This command is internal: the workflow's rules call it, and its
arguments may change in any release. Use `stripeless run` instead.

The function's arguments come from the `params` in the rule's settings file,
and from any further `--NAME VALUE...` options, which usually name input files.
Each value is read according to that argument's type annotation.
"""

import argparse
import importlib
import json
from dataclasses import is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from stripeless._runtime.files import whole_file
from stripeless._runtime.progress import log
from stripeless.cli.options import add_ranks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("stage", metavar="MODULE.FUNCTION", help="the function, such as analysis.maps.noise_maps")
    add(
        "--settings",
        type=Path,
        required=True,
        metavar="FILE",
        help="the rule's JSON settings file (required)",
    )
    add(
        "--out",
        nargs="+",
        type=Path,
        default=[],
        metavar="FILE",
        help="where to write the result. With several files the result is a dict, and each file "
        "gets the item that its stem names",
    )
    add_ranks(parser)


def run(args: argparse.Namespace) -> None:
    from pydantic import TypeAdapter

    from stripeless._runtime import parallel

    comm = parallel.world(args.ranks) if args.ranks else parallel.ALONE
    log.info(f"{args.stage} on {comm.size} rank{'s' * (comm.size > 1)}")
    module, _, name = args.stage.rpartition(".")
    stage = getattr(importlib.import_module(f"stripeless.{module}"), name)
    kinds, settings = get_type_hints(stage), json.loads(args.settings.read_bytes())["params"]
    # An argument may be both a param and an input. The input wins, unless it names no file.
    named = {key: words for key, words in _named(args.rest).items() if words or key not in settings}
    given = {key: _read(kinds[key], words) for key, words in named.items()}
    for key in settings.keys() - named.keys():
        kind = get_args(kinds[key])[0] if _is_either(kinds[key]) else kinds[key]
        given[key] = TypeAdapter(kind).validate_python(settings[key])
    result = stage(**given, **({"comm": comm} if "comm" in kinds else {}))
    for path in args.out if comm.rank == 0 else ():
        _write(path, result[path.stem] if args.out[1:] else result)


def _is_either(kind: Any) -> bool:
    """Whether the annotation is `A | B`, which means an A from the params or a B from a file."""
    return get_origin(kind) is UnionType and NoneType not in get_args(kind)


def _named(words: list[str]) -> dict[str, list[str]]:
    """Group the words of `--some-name VALUE...` options under `some_name`."""
    named: dict[str, list[str]] = {}
    for word in words:
        if word.startswith("--"):
            values = named[word[2:].replace("-", "_")] = []
        else:
            values.append(word)
    return named


def _read(kind: Any, words: list[str]) -> Any:
    """Turn an option's words into a value of the type `kind`, loading any file that they name."""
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

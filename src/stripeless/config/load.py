"""From the default config and a user's files to one validated model."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn, get_args, get_origin

from pydantic import ValidationError

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless._runtime.text import fold, shorten
from stripeless.config.base import UnknownKey, section_of
from stripeless.config.model import Config
from stripeless.config.yaml_file import plain_value, read_config


def project_root() -> Path:
    """The folder that holds the Snakefile, `workflow/` and `config/`."""
    package = Path(__file__).resolve().parents[1]
    bundled = package / "project"  # where a wheel carries them
    return bundled if (bundled / "Snakefile").is_file() else package.parents[1]


def snakefile() -> str:
    """The path of the workflow's Snakefile, for `include:` in a Snakefile of your own."""
    return str(project_root() / "Snakefile")


def load_config(
    files: Iterable[str | Path] = (),
    overrides: Mapping[str, Any] | None = None,
    default: Path | None = None,
) -> Config:
    """The paper's config, overridden by each of `files` in turn and then by `overrides`."""
    default = default or project_root() / "config" / "config.yaml"
    layers = [layer for file in (default, *files) for layer in _layers(Path(file), ())]
    merged: dict[str, Any] = {}
    for values in (*(values for _, values in layers), overrides or {}):
        values = _as_override(Config, values)
        _warn_of_idle_nulls(merged, values)
        merged = merge(merged, values)
    return _validated(merged, [path.absolute().parent for path, _ in reversed(layers)])


def load_for_workflow(workflow: Any, default: Path) -> Config:
    """`load_config` with Snakemake's `--configfile` and `--config`. A fault ends the process.

    The files are read again, because Snakemake's own reading loses duplicate keys.
    """
    settings = workflow.config_settings
    try:
        return load_config(settings.configfiles, _from_command_line(settings.config), default)
    except StripelessError as error:
        stop_workflow(error)


def stop_workflow(error: StripelessError) -> NoReturn:
    """Leave from a Snakefile with one line. Snakemake gives any exception a traceback."""
    sys.stdout.flush()
    print(f"stripeless: error: {error}", file=sys.stderr, flush=True)
    os._exit(1)


def merge(base: Mapping[str, Any], override: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with the keys of `override`, at every depth. Nulls are kept."""
    merged = dict(base)
    for key, value in override.items():
        key = _same_key(str(key), base)
        both_nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = merge(base[key], value) if both_nested else value
    return merged


def _validated(values: Mapping[str, Any], folders: list[Path]) -> Config:
    """A null drops a case, or gives a key its built-in default.

    Input files that are not in the working folder are looked for in `folders`.
    """
    try:
        return Config.model_validate(values, context={"folders": folders})
    except ValidationError as error:
        problems = [_describe(problem, values) for problem in error.errors()]
        # A key that takes several types fails once for each: the nearest miss says the most.
        related = [problem for problem in problems if problem[1].startswith(problems[0][1])]
        _, path, reason = min(related, key=lambda problem: problem[0])
        raise StripelessError(f"config{' key ' if path else ''}{path}: {reason}") from None


def _layers(path: Path, extended_by: tuple[Path, ...]) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The files that `path` names under `extends`, and then its own values."""
    if path.resolve() in extended_by:
        raise StripelessError(f"{path} extends itself")
    values = read_config(path)
    parents = values.pop(_same_key("extends", values), None) or []
    for parent in parents if isinstance(parents, list) else [parents]:
        found = find_config(str(parent), path.parent)
        yield from _layers(found, (*extended_by, path.resolve()))
    yield path, values


def find_config(name: str, folder: Path = Path()) -> Path:
    """The file `name` in `folder`, or else the packaged config of that name."""
    root = project_root()
    places = (folder / name, root / name, root / "config" / name)
    return next((place for place in places if os.path.isfile(place)), places[0])


def _same_key(key: str, values: Mapping[str, Any]) -> str:
    if key in values:
        return key
    return next((known for known in values if str(known).casefold() == key.casefold()), key)


def _as_override(annotation: Any, values: Any, path: str = "") -> Any:
    """`values` with the model's own spelling of each key, so that it meets its default."""
    if not isinstance(values, Mapping):
        return values
    if get_origin(annotation) is dict:
        entry = get_args(annotation)[1]
        return {key: _as_override(entry, value, f"{path}{key}.") for key, value in values.items()}
    section = section_of(annotation)
    if section is None:
        return values
    names = {fold(name): name for name in section.model_fields}
    spelt: dict[str, Any] = {}
    for key, value in values.items():
        name = names.get(fold(str(key)), str(key))
        if name in spelt:
            raise StripelessError(f"config key {path}{name}: it is set twice, once as {key}")
        kind = section.model_fields[name].annotation if name in section.model_fields else None
        if value is None and kind is not None and kind is section_of(kind):
            continue  # a heading whose keys are all commented out
        spelt[name] = _as_override(kind, value, f"{path}{name}.")
    return spelt


def _warn_of_idle_nulls(base: dict[str, Any], override: Mapping[str, Any]) -> None:
    known, cases = base.get("noise_cases"), override.get("noise_cases")
    if isinstance(known, Mapping) and isinstance(cases, Mapping):
        for name, case in cases.items():
            if case is None and _same_key(str(name), known) not in known:
                log.warning("config key noise_cases.%s is null, but there is none to drop", name)


def _from_command_line(value: Any) -> Any:
    """Snakemake leaves the nested values of `--config` as text, `null` included."""
    if isinstance(value, Mapping):
        return {key: _from_command_line(entry) for key, entry in value.items()}
    return plain_value(value) if isinstance(value, str) else value


def _describe(problem: Mapping[str, Any], values: Mapping[str, Any]) -> tuple[bool, str, str]:
    """Whether one of pydantic's errors is about the type alone, its key's path, and its reason."""
    kind, cause = problem["type"], problem.get("ctx", {}).get("error")
    keys = _key_path(problem["loc"], values)
    found = shorten(repr(problem["input"]))
    if isinstance(cause, UnknownKey):
        keys.append(cause.key)
    if kind == "missing":
        last = str(problem["loc"][-1])
        keys += [] if keys[-1:] == [last] else [last]
        reason = "a value is needed"
    elif cause is not None:
        reason = str(cause)
    elif kind in ("model_type", "dict_type"):
        reason = f"expected indented `key: value` lines, but found {found}"
    else:
        reason = f"{problem['msg'].removeprefix('Input ')}, but is {found}"
    wrong_type = kind.endswith(("_type", "_parsing")) or kind == "is_instance_of"
    return wrong_type, ".".join(keys), reason


def _key_path(location: tuple[str | int, ...], values: Any) -> list[str]:
    """The steps of `location` that are in the user's file; pydantic adds names of types."""
    keys = []
    for step in location:
        if isinstance(values, Mapping):
            matches = [key for key in values if str(key) == step] or [
                key for key in values if step != "[key]" and fold(str(key)) == fold(str(step))
            ]
        else:
            matches = [step] if isinstance(values, list) and step in range(len(values)) else []
        if matches:
            keys.append(str(step))
            values = values[matches[0]]
    return keys

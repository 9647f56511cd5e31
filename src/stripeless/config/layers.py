"""Merging the layers of a config (defaults, files, `--config`), and validating the result."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import ValidationError

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless._runtime.text import fold, shorten
from stripeless.config.base import UnknownKey, section_of
from stripeless.config.model import Config


def overridden(base: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """The config `base`, overridden by `values`, whose keys may be in any accepted spelling."""
    values = _as_override(Config, values)
    _warn_of_idle_nulls(base, values)
    scan, merged = values.get("scan"), merge(base, values)
    # A speed from an earlier layer would override this layer's frequency, so drop it. A schedule
    # uses only the speed, so there it stays.
    sets_frequency = isinstance(scan, Mapping) and "frequency_hz" in scan
    if sets_frequency and not merged["scan"].get("schedule_file"):
        merged["scan"] = merged["scan"] | {"speed_deg_s": values["scan"].get("speed_deg_s")}
    return merged


def merge(base: Mapping[str, Any], override: Mapping[str, Any]) -> dict[str, Any]:
    """`base` updated with `override`, at every depth. Nulls are kept."""
    merged = dict(base)
    for key, value in override.items():
        key = same_key(str(key), base)
        both_nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = merge(base[key], value) if both_nested else value
    return merged


def validated(values: Mapping[str, Any], folders: Sequence[Path] = ()) -> Config:
    """Build the `Config`, or raise an error that gives the path of the key at fault.

    A null drops a case, or gives a key its built-in default. Input files that are not in the
    working folder are looked for in `folders`.
    """
    try:
        return Config.model_validate(values, context={"folders": folders})
    except ValidationError as error:
        problems = [_describe(problem, values) for problem in error.errors()]
        # A key that takes several types fails once for each. Prefer an error about the value.
        related = [problem for problem in problems if problem[1].startswith(problems[0][1])]
        _, path, reason = min(related, key=lambda problem: problem[0])
        raise StripelessError(f"config{' key ' if path else ''}{path}: {reason}") from None


def dotted(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested values into one mapping with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, Mapping) and value
        flat |= dotted(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def same_key(key: str, values: Mapping[str, Any]) -> str:
    """The key of `values` that equals `key` apart from letter case, or else `key` itself."""
    if key in values:
        return key
    return next((known for known in values if str(known).casefold() == key.casefold()), key)


def _as_override(annotation: Any, values: Any, path: str = "") -> Any:
    """`values` with each key spelt as in the model, so that it overrides the earlier layers."""
    if not isinstance(values, Mapping):
        return values
    if path == "sweep.":
        return dotted(values)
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
            if case is None and same_key(str(name), known) not in known:
                log.warning(
                    "config key noise_cases.%s is null, but there is no such case to drop: "
                    "check its name",
                    name,
                )


def _describe(problem: Mapping[str, Any], values: Mapping[str, Any]) -> tuple[bool, str, str]:
    """For one pydantic error: whether it is only about the type, the key's path, and the reason."""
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

"""The `sweep` section: the configs in which one key at a time takes other values."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.text import fold, shorten
from stripeless.config.layers import overridden, validated
from stripeless.config.model import Config

# These keys affect nothing that a sweep measures.
_IDLE = ("name", "example_case", "studies", "season", "systematics", "mpi", "chunk", "sweep")


class Point(NamedTuple):
    """One value of one swept key, and the config that has it."""

    key: str  # dotted, in the model's own spelling
    value: Any
    config: Config

    @property
    def text(self) -> str:
        """The value as it appears in a table: JSON, but with no quotes round a plain string."""
        value = _plain(self.value)
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def sweep_points(config: Config, folders: Sequence[Path] = ()) -> list[Point]:
    """A point for each distinct value of each key. Input files are also sought in `folders`."""
    base, points = config.model_dump(exclude=set(_IDLE)), {}
    for key, values in config.sweep.items():
        steps = list(_steps(key, base))
        if fold(steps[0]) in map(fold, _IDLE):
            raise StripelessError(
                f"config key sweep: {key} changes no leakage or significance, so it cannot be "
                "swept. To vary it, make one run for each value"
            )
        for value in values:
            point = _point(base | {"studies": None, "season": None}, steps, value, folders)
            points[point.key, point.text] = point
    return list(points.values())


def with_sweep_checked(config: Config, folders: Sequence[Path]) -> Config:
    """Validate every point, and return `config` with the sweep's keys and values normalised."""
    sweep: dict[str, list[Any]] = {}
    for point in sweep_points(config, folders):
        sweep.setdefault(point.key, []).append(point.value)
    return config.model_copy(update={"sweep": sweep})


def _steps(key: str, section: Any) -> Iterator[str]:
    """Split a dotted key into its parts. The name of a case or a solver may itself hold dots."""
    parts = key.split(".")
    while parts:
        names = {fold(name): name for name in section} if isinstance(section, Mapping) else {}
        heads = [".".join(parts[:count]) for count in range(len(parts), 0, -1)]
        exact = (head for head in heads if head in names.values())
        head = next(exact, None) or next((h for h in heads if fold(h) in names), parts[0])
        step = head if head in names.values() else names.get(fold(head), head)
        yield step
        parts, section = (
            parts[head.count(".") + 1 :],
            section[step] if step in names.values() else {},
        )


def _point(base: dict[str, Any], steps: list[str], value: Any, folders: Sequence[Path]) -> Point:
    change = value
    for step in reversed(steps):
        change = {step: change}
    try:
        if steps[0] == "noise_cases" and steps[1:] and steps[1] not in base["noise_cases"]:
            raise StripelessError(f"there is no noise case {steps[1]}")
        config = validated(overridden(base, change), folders)
    except StripelessError as error:
        raise StripelessError(
            f"config key sweep: with {'.'.join(steps)} = {shorten(str(value))}: {error}"
        ) from None
    read: Any = config.model_dump()
    spelt: list[str] = []
    for step in steps:
        spelt += _steps(step, read)
        read = read.get(spelt[-1])
    return Point(".".join(spelt), _as_read(value, read), config)


def _as_read(typed: Any, read: Any) -> Any:
    """The validated value `read`, keeping only those keys of a section that the user `typed`."""
    if not (isinstance(typed, Mapping) and isinstance(read, Mapping)):
        return read
    names = {fold(name): name for name in read}
    keys = {names.get(fold(str(key)), key): value for key, value in typed.items()}
    return {key: _as_read(value, read.get(key)) for key, value in keys.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return value.name if value.is_absolute() else str(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value

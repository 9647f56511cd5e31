"""The base class of every config section, and the field types that the sections share."""

import difflib
import glob
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    ValidationInfo,
    field_validator,
    model_validator,
)

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.text import fold, parse_number, shorten

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,63}")
_DOTTED_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.000")


def _check_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"the name {shorten(name)!r} becomes part of file names: use up to 64 letters, "
            "digits and _ . + -, starting with a letter or a digit"
        )
    return name


def _find_file(path: Path, info: ValidationInfo) -> Path:
    for folder in _searched(info):
        found = folder / os.path.expanduser(path)
        if os.path.isfile(found):
            return _movable(found)
    raise ValueError(f"there is no file {path}")


def _find_matches(patterns: list[Path], info: ValidationInfo) -> list[Path]:
    """The files and folders that the patterns match, each once. A literal name is tried first."""
    found: list[Path] = []
    for pattern in map(os.path.expanduser, patterns):
        for folder in _searched(info):
            as_it_is = [pattern] if os.path.exists(folder / pattern) else []
            if names := as_it_is or sorted(glob.glob(pattern, root_dir=folder, recursive=True)):
                found += [_movable(folder / name) for name in names]
                break
        else:
            raise ValueError(f"no file matches {pattern}")
    return list(dict.fromkeys(found))


def _searched(info: ValidationInfo) -> list[Path]:
    """Where input files are looked for: the working folder, then those of the config files."""
    return [Path(), *(info.context or {}).get("folders", ())]


def _movable(path: Path) -> Path:
    """Make a path inside the working folder relative, so that moving the folder reruns nothing."""
    path, here = path.absolute(), Path.cwd()
    return path.relative_to(here) if path.is_relative_to(here) else path


def _power_of_two(nside: int) -> int:
    if nside & (nside - 1):
        raise ValueError(f"must be a power of two, but is {nside}")
    return nside


Name = Annotated[str, AfterValidator(_check_name)]
Nside = Annotated[int, AfterValidator(_power_of_two)]
Prior = Literal["correlated", "independent", "none"]
InputFile = Annotated[Path, AfterValidator(_find_file)]
InputPatterns = Annotated[list[Path], AfterValidator(_find_matches)]


class Section(BaseModel):
    """A config section. It refuses unknown keys, but accepts `1e-3`, `0,2` and any letter case.

    The docstring under each field is its description in docs/config.md.
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        validate_default=True,
        use_attribute_docstrings=True,
    )

    @model_validator(mode="wrap")
    @classmethod
    def _match_keys(cls, data: Any, validate: Any) -> Any:
        if isinstance(data, Mapping):
            data = {cls._field_for(str(key)): value for key, value in data.items()}
            data = {key: value for key, value in data.items() if not cls._is_unset(key, value)}
        try:
            return validate(data)
        except StripelessError as error:  # pydantic adds the key's path to a ValueError only
            raise ValueError(str(error)) from error

    @field_validator("*", mode="before")
    @classmethod
    def _read_as_meant(cls, value: Any, info: ValidationInfo) -> Any:
        return _as_meant(value, cls.model_fields[str(info.field_name)].annotation)

    @classmethod
    def _field_for(cls, key: str) -> str:
        """The field that `key` names, ignoring letter case and separators."""
        if key in cls.model_fields:
            return key
        fields = {fold(name): name for name in cls.model_fields}
        if fold(key) in fields:
            return fields[fold(key)]
        near = difflib.get_close_matches(fold(key), fields, n=1)
        known = ", ".join(cls.model_fields)
        raise UnknownKey(key, f"did you mean {fields[near[0]]}?" if near else f"use {known}")

    @classmethod
    def _is_unset(cls, key: str, value: Any) -> bool:
        """Whether `value` is a null for a key that cannot be None, and so takes its default."""
        return value is None and NoneType not in alternatives(cls.model_fields[key].annotation)


class UnknownKey(ValueError):
    """A key that its section does not have."""

    def __init__(self, key: str, advice: str) -> None:
        super().__init__(f"unknown key: {advice}")
        self.key = key


def alternatives(annotation: Any) -> list[Any]:
    """The types that an annotation allows, without their constraints."""
    origin = get_origin(annotation)
    if origin is Annotated:
        return alternatives(get_args(annotation)[0])
    if origin in (Union, UnionType):
        return [kind for member in get_args(annotation) for kind in alternatives(member)]
    return [annotation]


def section_of(annotation: Any) -> type[Section] | None:
    """The section that an annotation allows, if any."""
    classes = [kind for kind in alternatives(annotation) if get_origin(kind) is None]
    return next((c for c in classes if isinstance(c, type) and issubclass(c, Section)), None)


def _as_meant(value: Any, annotation: Any) -> Any:
    """Convert `value` to one of the annotation's types, if there is only one way to read it."""
    kinds = alternatives(annotation)
    containers = {get_origin(kind): get_args(kind) for kind in kinds}
    items = containers.get(list) or containers.get(tuple) or containers.get(Sequence)
    entries = containers.get(dict) or containers.get(Mapping)
    if isinstance(value, Mapping) and entries:
        kept = {key: entry for key, entry in value.items() if entry is not None}
        return {_as_meant(k, entries[0]): _as_meant(v, entries[1]) for k, v in kept.items()}
    if isinstance(value, list | tuple) and items:
        return type(value)(_as_meant(item, items[0]) for item in value)
    if not isinstance(value, str | int | float):
        return value
    if items and len([kind for kind in kinds if kind is not NoneType]) == 1:
        return [_as_meant(item, items[0]) for item in _split_words(value)]
    return _scalar_as_meant(value, kinds)


def _split_words(value: str | float) -> list[Any]:
    """The items of a list that was written without its brackets."""
    if isinstance(value, str) and re.fullmatch(r"[A-Za-z][\w, -]*", value):
        return [word.strip() for word in value.split(",")]
    return [value]


def _scalar_as_meant(value: str | float, kinds: list[Any]) -> Any:
    numeric, textual = float in kinds or int in kinds, str in kinds or Path in kinds
    if isinstance(value, bool):
        if numeric and bool not in kinds:
            raise ValueError(f"expected a number, but found {str(value).lower()}")
        return value
    if not isinstance(value, str):
        return str(value) if textual and not numeric else value
    choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    for choice in choices:
        if fold(str(choice)) == fold(value):
            return choice
    if not numeric:
        return value
    try:
        return _number(value, whole=float not in kinds)
    except ValueError:
        if textual or choices or bool in kinds:
            return value
        raise


def _number(text: str, whole: bool) -> float:
    if whole and re.fullmatch(r"[+-]?\d+(_\d+)*", text):
        return int(text)  # a long seed does not survive as a float
    if whole and _DOTTED_THOUSANDS.fullmatch(text):
        raise ValueError(f"{text!r} is ambiguous: write {text.replace('.', '')} or {text[:-4]}")
    return parse_number(text)

"""Write the reference part of docs/config.md from the config model.

Run it after changing a key: `python scripts/config_docs.py`. A test fails until you do.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from stripeless.config import Config
from stripeless.config.base import Section, alternatives, section_of

PAGE = Path(__file__).resolve().parents[1] / "docs" / "config.md"
MARK = "<!-- scripts/config_docs.py writes everything below this line. -->\n"
_TYPE_NAMES = {
    int: "integer",
    float: "number",
    bool: "`true` or `false`",
    str: "text",
    Path: "file",
}
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def page() -> str:
    """The page as it should be: its written part, then a table for each section."""
    written = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return written + MARK + "\n".join(_tables(Config, Config.model_construct(), "")) + "\n"


def _tables(section: type[Section], defaults: Section | None, path: str) -> Iterator[str]:
    yield f"\n### {f'`{path[:-1]}`' if path else 'Top level'}\n"
    yield "| Key | Value | Default | Meaning |\n|---|---|---|---|"
    inner_tables = []
    for name, field in section.model_fields.items():
        default = getattr(defaults, name, field.get_default(call_default_factory=True))
        named = get_origin(field.annotation) is dict
        inner = section_of(get_args(field.annotation)[1] if named else field.annotation)
        if inner:
            below = f"{path}{name}.<name>." if named else f"{path}{name}."
            inner_tables += _tables(inner, default if isinstance(default, inner) else None, below)
        shown = "" if inner and default is not None else _default(field, default)
        meaning = " ".join((field.description or "").split()).replace("|", "\\|")
        yield f"| `{name}` | {_kinds(field.annotation, field.metadata)} | {shown} | {meaning} |"
    yield from inner_tables


def _default(field: FieldInfo, default: Any) -> str:
    return "required" if field.is_required() else f"`{json.dumps(to_jsonable_python(default))}`"


def _kinds(annotation: Any, metadata: list[Any]) -> str:
    if get_origin(annotation) is Annotated:
        kind, *extras = get_args(annotation)
        return _kinds(kind, [bound for extra in extras for bound in getattr(extra, "metadata", [])])
    if len(alternatives(annotation)) > 1:
        kinds = [_kinds(kind, metadata) for kind in get_args(annotation) if kind is not NoneType]
        return ", or ".join(kinds)
    if get_origin(annotation) is Literal:
        return ", ".join(f"`{choice}`" for choice in get_args(annotation))
    if get_origin(annotation) is dict:
        return "sections by name" if section_of(get_args(annotation)[1]) else "lists by key"
    if get_origin(annotation) is not None:
        return f"list ({_kinds(get_args(annotation)[0], [])})"
    bounds = [
        f"{sign} {getattr(rule, name):g}"
        for name, sign in _BOUNDS.items()
        for rule in metadata
        if hasattr(rule, name)
    ]
    name = "section" if section_of(annotation) else _TYPE_NAMES[annotation]
    return f"{name} {', '.join(bounds)}".strip()


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

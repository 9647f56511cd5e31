"""A strict YAML reader: it refuses duplicate keys, and reads `010` and `no` as text."""

import re
from pathlib import Path
from typing import Any

import yaml

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.text import read_text, shorten

_LARGEST_CONFIG_BYTES = 2**20
_MOST_VALUES = 200_000  # aliases can make a small file expand without end
_DEEPEST = 20
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}


def read_config(path: str | Path) -> dict[str, Any]:
    """The keys and values of a YAML or JSON file. Keys are always text."""
    text = read_text(path, _LARGEST_CONFIG_BYTES)
    try:
        root = yaml.compose(_without_harmless_tabs(text), yaml.SafeLoader)
    except yaml.YAMLError as error:
        raise StripelessError(f"{path}{_describe(error)}") from error
    except RecursionError:
        raise StripelessError(f"{path} is nested too deeply") from None
    values = None if root is None else _Reader(path).value(root, ())
    if values is not None and not isinstance(values, dict):
        raise StripelessError(f"{path} must hold `key: value` lines, with a space after the colon")
    return values or {}


def plain_value(text: str) -> Any:
    """Convert unquoted text to None, a boolean or a number, or else leave it as text.

    It becomes a number only if that prints the same way, so a name such as `1.10` is not changed.
    """
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if re.fullmatch(r"0|-?[1-9]\d{0,99}", text, re.ASCII):
        return int(text)
    if re.fullmatch(r"-?\d+\.\d+", text) and repr(float(text)) == text:
        return float(text)
    return text


class _Reader:
    def __init__(self, path: str | Path) -> None:
        self._path = path
        self._count = 0

    def value(self, node: yaml.Node, keys: tuple[str, ...]) -> Any:
        self._count += 1
        if self._count > _MOST_VALUES or len(keys) > _DEEPEST:
            raise StripelessError(f"{self._path} is too large or nested too deeply")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, keys)
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else plain_value(node.value)
        return [self.value(item, (*keys, str(index))) for index, item in enumerate(node.value)]

    def _mapping(self, node: yaml.MappingNode, keys: tuple[str, ...]) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for key_node, value_node in node.value:
            key, line = shorten(str(key_node.value).strip(), 200), key_node.start_mark.line + 1
            where = f"{self._path}, line {line}: {'.'.join((*keys, key))}"
            if key.casefold() in lines:
                raise StripelessError(f"{where} is already set on line {lines[key.casefold()]}")
            lines[key.casefold()] = line
            value = self.value(value_node, (*keys, key))
            if key != "<<":
                own[key] = value
                continue
            for parent in value if isinstance(value, list) else [value]:
                if not isinstance(parent, dict):
                    raise StripelessError(f"{where} must refer to a section")
                inherited = parent | inherited
        return inherited | own


def _without_harmless_tabs(text: str) -> str:
    """Replace tabs, which YAML mostly forbids. Indenting tabs stay if spaces indent too."""
    text = re.sub(r"(?m)^[ \t]+(?=#|$)", "", text)
    if not re.search(r"(?m)^\t* ", text):
        return text.replace("\t", "  ")
    return re.sub(r"(?<=\S)[ \t]+", lambda gap: gap[0].replace("\t", " "), text)


def _describe(error: yaml.YAMLError) -> str:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return f" is not valid YAML: {str(error).splitlines()[0]}"
    problem = " ".join(filter(None, [error.context, error.problem]))
    if "'\\t'" in problem:
        problem = "it is indented with both tabs and spaces; use spaces"
    elif "mapping values" in problem or "block" in problem:
        problem += "; check the indentation, and that a space follows each colon"
    return f", line {error.problem_mark.line + 1}: not valid YAML: {problem}"

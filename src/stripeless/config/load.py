"""Loading the default config and a user's files into one validated `Config`."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from stripeless._runtime.errors import StripelessError
from stripeless.config.layers import overridden, same_key, validated
from stripeless.config.model import Config
from stripeless.config.sweep import with_sweep_checked
from stripeless.config.yaml_file import read_config


def project_root() -> Path:
    """The folder that holds the Snakefile, `workflow/` and `config/`."""
    package = Path(__file__).resolve().parents[1]
    bundled = package / "project"  # where a wheel carries them
    return bundled if (bundled / "Snakefile").is_file() else package.parents[1]


def snakefile() -> str:
    """Return the path of the workflow's Snakefile.

    To add rules to the workflow, begin a Snakefile of your own with ``import stripeless`` and
    ``include: stripeless.snakefile()``.

    Returns
    -------
    str
        The absolute path.

    Examples
    --------
    >>> from pathlib import Path
    >>> import stripeless
    >>> path = Path(stripeless.snakefile())
    >>> path.name, path.is_file()
    ('Snakefile', True)
    """
    return str(project_root() / "Snakefile")


def load_config(
    files: Iterable[str | Path] = (),
    overrides: Mapping[str, Any] | None = None,
    own_keys: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> Config:
    """The default config, overridden by each of `files` in turn and then by `overrides`.

    `own_keys` picks ours from each of those, where they may also have keys for other rules.
    """
    paths = [Path(file) for file in (project_root() / "config" / "config.yaml", *files)]
    layers = [layer for path in paths for layer in _layers(path, read_config(path), ())]
    layers += _layers(Path("overrides"), dict(overrides or {}), ())
    merged: dict[str, Any] = {}
    for _, values in layers:
        merged = overridden(merged, own_keys(values))
    folders = [path.absolute().parent for path, _ in reversed(layers)]
    return with_sweep_checked(validated(merged, folders), folders)


def _layers(
    path: Path, values: dict[str, Any], extended_by: tuple[Path, ...]
) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The path and values of each file that `path` extends, and then of `path` itself."""
    if path.resolve() in extended_by:
        raise StripelessError(f"{path} extends itself")
    parents = values.pop(same_key("extends", values), None) or []
    for parent in parents if isinstance(parents, list) else [parents]:
        found = find_config(str(parent), path.parent)
        yield from _layers(found, read_config(found), (*extended_by, path.resolve()))
    yield path, values


def find_config(name: str, folder: Path = Path()) -> Path:
    """The file `name` in `folder`, or else the packaged config of that name."""
    root = project_root()
    places = (folder / name, root / name, root / "config" / name)
    return next((place for place in places if os.path.isfile(place)), places[0])

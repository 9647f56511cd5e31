"""Loading the default config and a user's files into one validated `Config`."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless.config.layers import overridden, same_key, validated
from stripeless.config.model import Config
from stripeless.config.sweep import with_sweep_checked
from stripeless.config.yaml_file import plain_value, read_config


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
    default: Path | None = None,
) -> Config:
    """The default config, overridden by each of `files` in turn and then by `overrides`."""
    default = default or project_root() / "config" / "config.yaml"
    layers = [layer for file in (default, *files) for layer in _layers(Path(file), ())]
    merged: dict[str, Any] = {}
    for values in (*(values for _, values in layers), overrides or {}):
        merged = overridden(merged, values)
    folders = [path.absolute().parent for path, _ in reversed(layers)]
    return with_sweep_checked(validated(merged, folders), folders)


def load_for_workflow(workflow: Any, default: Path) -> Config:
    """`load_config` with Snakemake's `--configfile` and `--config`. An error ends the process.

    The files are read again, because Snakemake's own reader does not notice duplicate keys.
    """
    settings = workflow.config_settings
    try:
        config = load_config(settings.configfiles, _from_command_line(settings.config), default)
    except StripelessError as error:
        stop_workflow(error)
    if (unsuited := config.unsuited) and workflow.is_main_process:
        log.warning(
            f"With {'a schedule' if config.scan.schedule_file else 'bolometers'}, the paper's "
            f"{' and '.join(unsuited)} are left out. To silence this warning, set "
            f"{' and '.join(f'`{key}: null`' for key in unsuited)}."
        )
    return config.model_copy(update=dict.fromkeys(unsuited))


def stop_workflow(error: StripelessError) -> NoReturn:
    """Exit from a Snakefile with one line, since Snakemake adds a traceback to any exception."""
    sys.stdout.flush()
    print(f"stripeless: error: {error}", file=sys.stderr, flush=True)
    os._exit(1)


def _layers(path: Path, extended_by: tuple[Path, ...]) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The path and values of each file that `path` extends, and then of `path` itself."""
    if path.resolve() in extended_by:
        raise StripelessError(f"{path} extends itself")
    values = read_config(path)
    parents = values.pop(same_key("extends", values), None) or []
    for parent in parents if isinstance(parents, list) else [parents]:
        found = find_config(str(parent), path.parent)
        yield from _layers(found, (*extended_by, path.resolve()))
    yield path, values


def find_config(name: str, folder: Path = Path()) -> Path:
    """The file `name` in `folder`, or else the packaged config of that name."""
    root = project_root()
    places = (folder / name, root / name, root / "config" / name)
    return next((place for place in places if os.path.isfile(place)), places[0])


def _from_command_line(value: Any) -> Any:
    """Parse the nested values of `--config`, which Snakemake leaves as text, even `null`."""
    if isinstance(value, Mapping):
        return {key: _from_command_line(entry) for key, entry in value.items()}
    return plain_value(value) if isinstance(value, str) else value

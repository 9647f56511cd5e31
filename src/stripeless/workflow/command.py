"""The Snakemake command that runs the packaged workflow in the current folder."""

import hashlib
import json
import sys
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import yaml

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless._runtime.progress import log
from stripeless.config.load import find_config, project_root, snakefile
from stripeless.config.yaml_file import read_config

LOCAL_CONFIG = Path("config.yaml")
_DEFAULT_PROFILE = Path("profiles", "default")
_CONFIG_OPTIONS = ("--configfile", "--configfiles")
_CORE_OPTIONS = ("-c", "-j", "--cores", "--jobs", "--profile", "--executor")


def snakemake_command(arguments: Sequence[str]) -> list[str]:
    """The Snakemake command with the user's `arguments`, plus defaults for what they leave out."""
    words = [part for word in arguments for part in _split_option(word)]
    options = {word if word.startswith("--") else word[:2] for word in words}
    defaults = ["--cores", "all"] if options.isdisjoint(_CORE_OPTIONS) else []
    if options.isdisjoint(_CONFIG_OPTIONS) and LOCAL_CONFIG.is_file():
        log.info("using %s", LOCAL_CONFIG)
        defaults += ["--configfile", str(LOCAL_CONFIG)]
    if "--workflow-profile" not in options and not _DEFAULT_PROFILE.is_dir():
        # Snakemake looks beside the Snakefile, which may be a user's own that includes ours.
        defaults += ["--workflow-profile", str(project_root() / _DEFAULT_PROFILE)]
    # `--snakefile` follows the defaults, so that a target is not read as another config file.
    words = [*defaults, "--snakefile", snakefile(), *words]
    return [sys.executable, "-m", "snakemake", *_with_files_found(words)]


def _split_option(word: str) -> list[str]:
    option = word.partition("=")[0]
    return (
        word.split("=", 1)
        if option in (*_CONFIG_OPTIONS, *_CORE_OPTIONS, "--workflow-profile")
        else [word]
    )


def _with_files_found(words: Sequence[str]) -> Iterator[str]:
    option = ""
    for before, word in pairwise(["", *words]):
        if word.startswith("-"):
            option = word
        elif option in _CONFIG_OPTIONS:
            try:
                word = str(_readable_by_snakemake(find_config(word)))
            except StripelessError as error:
                if before == option:
                    raise
                # Snakemake takes every word up to the next flag as one more config file.
                raise StripelessError(
                    f"{error}. If it is a target, put it before {option}"
                ) from None
        elif option == "--profile":
            word, option = _find_profile(word), ""
        yield word


def _find_profile(name: str) -> str:
    """The user's own profile of that name, or else the packaged one."""
    own = (Path(name), Path.home() / ".config" / "snakemake" / name)
    packaged = (project_root() / name, project_root() / "workflow" / "profiles" / name)
    return str(next((place for place in (*own, *packaged) if place.is_dir()), name))


def _readable_by_snakemake(path: Path) -> Path:
    """`path` if Snakemake can parse it, and otherwise a small JSON config that extends it.

    In every job, Snakemake parses a config before the Snakefile can, and it accepts only UTF-8 YAML
    that is not empty.
    """
    read_config(path)  # so that a syntax error gets our message, with its line number
    try:
        if isinstance(yaml.safe_load(path.read_text(encoding="utf-8")), dict):
            return path
    except (yaml.YAMLError, ValueError):
        pass
    text = json.dumps({"extends": str(path.absolute())})
    digest = hashlib.sha256(text.encode()).hexdigest()[:16]
    pointer = Path(".snakemake", "configs", f"{digest}.json")
    with whole_file(pointer) as partial:
        partial.write_text(text, encoding="utf-8")
    return pointer

"""The `Config` that Snakemake's `config` stands for, in our Snakefile, a user's or a module."""

import copy
import difflib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from snakemake.common.configfile import load_configfile
from snakemake.utils import update_config

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless._runtime.text import fold
from stripeless.config.layers import dotted
from stripeless.config.load import load_config, snakefile
from stripeless.config.model import Config
from stripeless.config.yaml_file import plain_value

_OUR_KEYS = {fold(key) for key in (*Config.model_fields, "extends")}


def config_of(workflow: Any, config: dict[str, Any]) -> Config:
    """If `config` is just what its files and `--config` hold, the files are read again.

    Snakemake's own reader misses duplicate keys, and takes the name `010` for the number 8.
    """
    given = list(workflow.config_settings.configfiles)
    named = filter(os.path.isfile, workflow.configfiles[len(given) :])  # `workdir:` may hide one
    files, values = [*named, *given], workflow.config_settings.config
    as_read: dict[str, Any] = {}
    for layer in (*map(load_configfile, files), values):
        update_config(as_read, layer)
    if _ours(config) not in ({}, _ours(as_read)):  # a module may be given no config
        files, values = [], config
    foreign: dict[str, Any] = {}

    def own_keys(layer: dict[str, Any]) -> dict[str, Any]:
        update_config(foreign, {k: v for k, v in layer.items() if _is_foreign(workflow, str(k))})
        return {key: value for key, value in layer.items() if key not in foreign}

    found = load_config(files, _parsed(values), own_keys)
    update_config(foreign, config)
    config.update(foreign)  # Snakemake has not read the files that `extends` names
    if not (files or values):
        log.info("This is the paper at full size. For a first look, use the config quick.yaml.")
    if unsuited := found.unsuited:
        log.warning(
            f"With {'a schedule' if found.scan.schedule_file else 'bolometers'}, the paper's "
            f"{' and '.join(unsuited)} are left out. To silence this warning, set "
            f"{' and '.join(f'`{key}: null`' for key in unsuited)}."
        )
    return found.model_copy(update=dict.fromkeys(unsuited))


def check_unchanged(config: dict[str, Any]) -> Callable[[], None]:
    """A function that raises if the rest of the Snakefile has changed one of our keys."""
    before = copy.deepcopy(_ours(config))

    def check() -> None:
        if _ours(config) != before:
            raise StripelessError(
                "the Snakefile changes the config after it includes stripeless: put `configfile:`, "
                "and any change to `config`, before `include:`"
            )

    return check


def _ours(config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if fold(str(key)) in _OUR_KEYS}


def _is_foreign(workflow: Any, key: str) -> bool:
    """Whether a key is for a user's own rules. One that looks like ours must be named by them."""
    main = Path(workflow.main_snakefile)
    if key == "pathvars" or fold(key) in _OUR_KEYS or main.samefile(snakefile()):
        return key == "pathvars"
    nested = {fold(path.rpartition(".")[2]) for path in dotted(load_config().model_dump())}
    alike = fold(key) in nested or difflib.get_close_matches(fold(key), _OUR_KEYS, cutoff=0.75)
    return not alike or any(f"{q}{key}{q}" in main.read_text(errors="replace") for q in "\"'")


def _parsed(value: Any) -> Any:
    """Parse the nested values of `--config`, which Snakemake leaves as text, even `null`."""
    if isinstance(value, Mapping):
        return {key: _parsed(entry) for key, entry in value.items()}
    return plain_value(value) if isinstance(value, str) else value

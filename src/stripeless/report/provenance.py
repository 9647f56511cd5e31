"""What made a run, in a form fit to publish."""

import platform
import re
from pathlib import PurePath
from typing import Any

from stripeless._runtime.machine import installed_version
from stripeless.report.products import Listing

_PACKAGES = (
    *("stripeless", "snakemake", "numpy", "scipy", "numba", "ducc0", "healpy"),
    *("camb", "mpi4py", "matplotlib", "pymaster"),
)


def without_paths(value: Any) -> Any:
    """The config with each path cut to its last part: the rest says whose machine it was."""
    if isinstance(value, dict):
        return {key: without_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_paths(item) for item in value]
    if isinstance(value, str):
        return PurePath(value).name if value.startswith("/") else re.sub(r"[^\s=]*/", "", value)
    return value


def versions() -> Listing:
    rows = [["Python", platform.python_version()]]
    rows += [[name, installed_version(name) or "not installed"] for name in _PACKAGES]
    return Listing(["Software", "Version"], rows, "As installed when this page was made.")

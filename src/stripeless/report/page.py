"""`report.html`: a self-contained page that needs no other file, script or network."""

import base64
import platform
import re
from pathlib import Path, PurePath
from typing import Any

import yaml
from PIL import Image

from stripeless._runtime.machine import installed_version
from stripeless.report import listings, observed, paper
from stripeless.report.conclusion import conclusion
from stripeless.report.formatting import Listing
from stripeless.report.html import write_html
from stripeless.report.registry import FIGURES, TABLES, Entry, active
from stripeless.report.run import Run
from stripeless.report.treatment import findings_listing

_SCREEN_SCALE = 0.7  # CSS pixels for each pixel of a PNG: 8 pt text is then as large as the page's
_PACKAGES = (
    *("stripeless", "snakemake", "numpy", "scipy", "numba", "ducc0", "healpy"),
    *("camb", "mpi4py", "matplotlib", "pymaster", "sacc"),
)


def without_paths(value: Any) -> Any:
    """The config with each path cut to its file name, so that a shared page reveals no folders."""
    if isinstance(value, dict):
        return {key: without_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_paths(item) for item in value]
    if isinstance(value, str):
        return PurePath(value).name if value.startswith("/") else re.sub(r"[^\s=]*/", "", value)
    return value


def _versions() -> Listing:
    rows = [["Python", platform.python_version()]]
    rows += [[name, installed_version(name) or "not installed"] for name in _PACKAGES]
    return Listing(["Software", "Version"], rows, "As installed when this page was made.")


def _in_order(entries: list[Entry], run: Run) -> list[Entry]:
    """The run's entries: first those that the paper numbers, then the rest in registry order."""
    found = active(entries, run.config)
    numbered = sorted((e for e in found if e.heading != e.title), key=lambda e: e.name)
    return numbered + [entry for entry in found if entry not in numbered]


def _picture(run: Run, entry: Entry) -> dict[str, Any]:
    path = run.file(f"figures/{entry.name}.png")
    with Image.open(path) as image:
        caption, size = image.info.get("Description", ""), image.size
    return {
        "name": entry.name,
        "title": entry.heading,
        "caption": caption,
        "width": round(size[0] * _SCREEN_SCALE),
        "height": round(size[1] * _SCREEN_SCALE),
        "data": base64.b64encode(path.read_bytes()).decode(),
    }


def _paper_contents(run: Run, pictures: dict[str, Any]) -> dict[str, Any]:
    return {
        "forecast": bool(run.config["scan"]["schedule_file"]),  # not compared with the paper
        "claims": listings.claims(run),
        "conclusion": conclusion(run),
        "headline": pictures.pop("headline"),
        "pictures": list(pictures.values()),
        "tables": {entry.heading: entry.function()(run) for entry in _in_order(TABLES, run)},
        "agreement": paper.summary(run),
        "compared": paper.listing(paper.verdicts(run)),
        "inferred": paper.inferred_settings(),
    }


def _data_contents(run: Run, pictures: dict[str, Any]) -> dict[str, Any]:
    record = run.record("treatment")["record"]
    return {
        "pictures": pictures,
        "tables": {entry.name: entry.function()(run) for entry in active(TABLES, run.config)},
        "scans": len(record["scans"]),
        "null_warning": observed.null_warning(run),
        "answered": findings_listing(record.get("auto", {}).get("findings", [])),
    }


def write_page(run: Run, path: Path) -> None:
    """Write the page. The run's PNG figures must exist, and their metadata give the captions."""
    pictures = {entry.name: _picture(run, entry) for entry in _in_order(FIGURES, run)}
    shared = {
        "run": run,
        "history": pictures.pop("convergence"),
        "convergence": listings.convergence(run),
        "engine_check": listings.engine_check(run),
        "config": yaml.safe_dump(without_paths(run.config), sort_keys=False, allow_unicode=True),
        "versions": _versions(),
    }
    if run.data:
        write_html(path, "data.html", shared | _data_contents(run, pictures))
    else:
        write_html(path, "paper.html", shared | _paper_contents(run, pictures))

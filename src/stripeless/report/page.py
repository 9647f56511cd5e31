"""`report.html`: one page that needs no other file, no script and no network."""

import base64
from pathlib import Path
from typing import Any

import jinja2
import yaml
from PIL import Image

from stripeless._runtime.files import whole_file
from stripeless.report import listings, provenance, verdicts
from stripeless.report.conclusion import conclusion
from stripeless.report.markup import numeric_columns
from stripeless.report.registry import FIGURES, TABLES, Entry, active
from stripeless.report.run import Run

_SCREEN_SCALE = 0.7  # CSS pixels for each pixel of a PNG: 8 pt text is then as large as the page's


def _in_order(entries: list[Entry], run: Run) -> list[Entry]:
    """The paper's first, by number, and then ours as they are listed."""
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


def _contents(run: Run) -> dict[str, Any]:
    pictures = {entry.name: _picture(run, entry) for entry in _in_order(FIGURES, run)}
    compared = verdicts.verdicts(run)
    config = provenance.without_paths(run.config)
    return {
        "run": run,
        "conclusion": conclusion(run),
        "headline": pictures.pop("headline"),
        "history": pictures.pop("convergence"),
        "pictures": list(pictures.values()),
        "tables": {entry.heading: entry.function()(run) for entry in _in_order(TABLES, run)},
        "agreement": verdicts.summary(run),
        "compared": verdicts.listing(compared),
        "inferred": verdicts.inferred_settings(),
        "convergence": listings.convergence(run),
        "engine_check": listings.engine_check(run),
        "config": yaml.safe_dump(config, sort_keys=False, allow_unicode=True),
        "versions": provenance.versions(),
    }


def write_page(run: Run, path: Path) -> None:
    """Needs the run's PNG figures, which carry their own captions."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["numeric_columns"] = numeric_columns
    text = environment.get_template("page.html").render(_contents(run))
    with whole_file(path) as partial:
        partial.write_text(text, encoding="utf-8")

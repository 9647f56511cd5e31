"""Fill the Jinja templates in this folder. Every value is HTML-escaped."""

from pathlib import Path
from typing import Any

import jinja2

from stripeless._runtime.files import whole_file
from stripeless.report.formatting import numeric_columns


def write_html(path: Path, template: str, contents: dict[str, Any]) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["numeric_columns"] = numeric_columns
    text = environment.get_template(template).render(contents)
    with whole_file(path) as partial:
        partial.write_text(text, encoding="utf-8")

"""Publish finished runs under results/reference/, and rewrite the docs' tables from them.

    python scripts/reference.py results/paper --also results/systematics results/scan-study
    python scripts/reference.py            # only rewrite the tables, from what is there
    python scripts/reference.py --check    # change nothing; fail if a table is out of date

The first run goes to results/reference/ itself, and each other to a folder of its name inside.
Every table is copied, so first give each run the target `clean`.
In README.md and docs/*.md, whatever stands between these two lines is replaced:

    <!-- reference: table4_peak_significance -->
    <!-- /reference -->

A marker names a table of the report, or one of `BLOCKS`. `RUN/NAME` takes it from another run.
"""

import argparse
import json
import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from PIL import Image

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless.io.tables import read_csv
from stripeless.report import listings, paper
from stripeless.report.conclusion import conclusion
from stripeless.report.formatting import Listing, numeric_columns
from stripeless.report.page import without_paths
from stripeless.report.registry import FIGURES, TABLES, active
from stripeless.report.run import Run

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = Path("results", "reference")
MARKED = re.compile(
    r"^(<!-- reference: (\S+) -->\n)(?:(?!<!-- reference:).)*?(?=<!-- /reference -->)",
    re.DOTALL | re.MULTILINE,
)

BLOCKS: dict[str, Callable[[Run], Listing | list[str]]] = {
    "conclusion": conclusion,
    "claims": listings.claims,
    "agreement": lambda run: [paper.summary(run)],
    "published": lambda run: paper.listing(paper.verdicts(run)),
    "inferred": lambda run: paper.inferred_settings(),
    "convergence": listings.convergence,
    "engine_check": listings.engine_check,
    "scan_fit": lambda run: scan_fit(run),
} | {entry.name: entry.function() for entry in TABLES}


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*|<>$&~]|(?<!\w)_|_(?!\w)|(?<=\])\()", r"\\\1", text)


def markdown(listing: Listing) -> str:
    header, *rows = ([*map(markdown_text, row)] for row in [listing.header, *listing.rows])
    rule = ["---:" if numeric else "---" for numeric in numeric_columns(listing)]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])


def scan_fit(run: Run) -> Listing:
    """The table that `scripts/fit_scan.py` wrote beside the run."""
    columns = {"nside": "nside", "amplitude_deg": "Throw [°]", "spacing_deg": "Spacing [°]"}
    columns |= {"speed_deg_s": "Speed [°/s]", "rms_radius_deg": "Radius of the rms [°]"}
    rows = [
        [*(f"{row[name]:g}" for name in columns), f"{row['misfit_percent']:.2f}"]
        for row in read_csv(run.file("scan_fit.csv")).to_dict("records")
    ]
    caption = "The misfit is the rms relative difference from the paper's twelve residuals."
    return Listing([*columns.values(), "Misfit [%]"], rows, caption)


def block(reference: Path, marker: str) -> str:
    """The Markdown that a marker stands for."""
    folder, _, name = marker.rpartition("/")
    if name not in BLOCKS:
        raise StripelessError(f"unknown marker {marker!r}: choose from {', '.join(BLOCKS)}")
    made = BLOCKS[name](Run(reference / folder))
    if isinstance(made, Listing):
        table = [markdown(made)] if made.rows else []
        return "\n\n".join([*table, markdown_text(made.caption)])
    return "\n".join(f"- {markdown_text(line)}" for line in made)


def outdated_pages(root: Path, reference: Path) -> dict[Path, str]:
    """The new text of each page whose marked blocks are not those of `reference`."""
    found = {}
    for page in (*root.glob("README.md"), *sorted(root.glob("docs/*.md"))):
        old = page.read_text(encoding="utf-8")
        new, count = MARKED.subn(lambda m: f"{m[1]}\n{block(reference, m[2])}\n\n", old)
        if count != len(re.findall(r"^<!-- reference:", old, re.MULTILINE)):
            raise StripelessError(f"{page.name} has a marker that is malformed or never closed")
        if new != old:
            found[page] = new
    return found


def _shrink(source: Path, target: Path) -> None:
    """With 256 colours a figure looks the same, at a third of the size in git."""
    with Image.open(source) as image:
        image.convert("RGB").quantize(256, Image.Quantize.MEDIANCUT).save(target, optimize=True)


def copy_run(run: Run, target: Path) -> None:
    """Replace `target`'s config, tables and PNG figures with the run's, or with its sweep's."""
    group = "sweep" if run.config["sweep"] else None
    run.file("figures/sweep.png" if group else "report.html")  # the last file that is made
    for name in ("tables", "figures"):
        shutil.rmtree(target / name, ignore_errors=True)
        (target / name).mkdir(parents=True)
    config = json.dumps(without_paths(run.config), indent=1)
    (target / "config.json").write_text(config + "\n", encoding="utf-8")
    for table in (run.folder / "tables").glob("sweep.csv" if group else "[!.]*"):
        shutil.copyfile(table, target / "tables" / table.name)
    for entry in active(FIGURES, run.config, group):
        _shrink(run.file(png := f"figures/{entry.name}.png"), target / png)


def publish(root: Path, first: Run, also: list[Run]) -> None:
    """Build the new reference aside, so that a failure leaves the old one as it was."""
    reference = root / REFERENCE
    reference.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=reference.parent) as scratch:
        new = Path(shutil.copytree(reference, Path(scratch, "new")))
        copy_run(first, new)
        for run in also:
            copy_run(run, new / run.name)
        outdated_pages(root, new)  # refuses a bad marker before anything is replaced
        reference.rename(Path(scratch, "old"))
        new.rename(reference)


def main(argv: list[str] | None = None, root: Path = ROOT) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("run", nargs="?", type=Run, help="the full-size run's results folder")
    parser.add_argument("--also", type=Run, nargs="+", default=[], help="other runs to copy")
    parser.add_argument("--check", action="store_true", help="fail if a page is out of date")
    try:
        args = parser.parse_args(argv)
        if (args.check and args.run) or (not args.run and args.also):
            parser.error("--check takes no run; --also needs the first run")
        if args.run:
            publish(root, args.run, args.also)
        pages = outdated_pages(root, root / REFERENCE)
        if args.check and pages:
            raise StripelessError(f"out of date: {', '.join(page.name for page in pages)}")
        for page, text in pages.items():
            with whole_file(page) as partial:
                partial.write_text(text, encoding="utf-8")
            print(f"rewrote {page.relative_to(root)}")
    except StripelessError as error:
        print(f"reference.py: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())

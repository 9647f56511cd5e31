"""Write a run's figures, LaTeX tables and page from the tables in its results folder."""

from pathlib import Path

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import check_outputs, whole_file
from stripeless._runtime.progress import track
from stripeless.io.tables import write_csv
from stripeless.report import style
from stripeless.report.figures.headline import side_by_side
from stripeless.report.figures.parts import Drawing
from stripeless.report.formatting import latex
from stripeless.report.page import write_page
from stripeless.report.paper import verdicts
from stripeless.report.registry import FIGURE_FORMATS, FIGURES, TABLES, active
from stripeless.report.run import Run


def draw_figures(folder: Path, group: str) -> None:
    """Write the figures and LaTeX tables of one group of the registry into a run's `folder`."""
    run = Run(folder)
    for entry in track(active(FIGURES, run.config, group), "figures"):
        with style.styled():
            _save(entry.function()(run), run.folder / "figures" / entry.name)
    for entry in active(TABLES, run.config, group):
        with whole_file(run.folder / "tables" / f"{entry.name}.tex") as partial:
            partial.write_text(latex(entry.function()(run), entry.name), encoding="utf-8")


def write_report(folder: Path) -> None:
    """Write `report.html` from the drawn figures, and for a simulation `paper_comparison.csv`."""
    run = Run(folder)
    if not run.data:
        write_csv(run.folder / "tables" / "paper_comparison.csv", verdicts(run))
    write_page(run, run.folder / "report.html")


def compare_runs(first: Path, second: Path, out: Path) -> None:
    """Draw two finished runs side by side, as a PNG, a PDF and a CSV file named after `out`."""
    runs = [Run(first), Run(second)]
    for run in runs:
        if run.data:
            raise StripelessError(
                f"{run.folder} is a run on observations: only simulated runs can be compared"
            )
    check_outputs(_files(out), [path for run in runs for path in run.folder.glob("tables/*")])
    with style.styled():
        _save(side_by_side(runs), out)


def _files(stem: Path) -> list[Path]:
    """The paths of a figure's PNG, PDF and CSV files. `stem` may end in one of those suffixes."""
    name = stem.with_suffix("") if stem.suffix[1:].lower() in FIGURE_FORMATS else stem
    return [Path(f"{name}.{suffix}") for suffix in FIGURE_FORMATS]


def _save(drawing: Drawing, stem: Path) -> None:
    png, pdf, csv = _files(stem)
    style.save(drawing.figure, png, drawing.caption)
    drawing.figure.set_layout_engine(None)  # laying out again would cost as much as drawing
    style.save(drawing.figure, pdf, drawing.caption)
    write_csv(csv, drawing.numbers)

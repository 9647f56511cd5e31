"""Write a run's figures, LaTeX tables and page from the tables in its results folder."""

from pathlib import Path

from stripeless._runtime.files import whole_file
from stripeless._runtime.progress import track
from stripeless.io.tables import write_csv
from stripeless.report import style
from stripeless.report.figures.parts import Drawing
from stripeless.report.formatting import latex
from stripeless.report.page import write_page
from stripeless.report.paper import verdicts
from stripeless.report.registry import FIGURES, TABLES, active
from stripeless.report.run import Run


def draw_figures(run: Run, group: str, folder: Path) -> None:
    """Write the figures and LaTeX tables of one group of the registry under `folder`."""
    for entry in track(active(FIGURES, run.config, group), "figures"):
        with style.styled():
            save_drawing(entry.function()(run), *(folder / file for file in entry.files))
    for entry in active(TABLES, run.config, group):
        with whole_file(folder / entry.files[0]) as partial:
            partial.write_text(latex(entry.function()(run), entry.name), encoding="utf-8")


def write_report(run: Run, folder: Path) -> None:
    """Write `report.html` from the drawn figures, and for a simulation `paper_comparison.csv`."""
    if not run.data:
        write_csv(folder / "tables" / "paper_comparison.csv", verdicts(run))
    write_page(run, folder / "report.html")


def save_drawing(drawing: Drawing, png: Path, pdf: Path, csv: Path) -> None:
    style.save(drawing.figure, png, drawing.caption)
    drawing.figure.set_layout_engine(None)  # laying out again would cost as much as drawing
    style.save(drawing.figure, pdf, drawing.caption)
    write_csv(csv, drawing.numbers)

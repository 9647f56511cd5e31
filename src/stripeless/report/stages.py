"""The workflow's last steps. They read the results folder that their settings name."""

from stripeless._runtime.files import whole_file
from stripeless._runtime.progress import track
from stripeless.pipeline.task import Task
from stripeless.report import markup, style
from stripeless.report.page import write_page
from stripeless.report.registry import FIGURES, TABLES, active
from stripeless.report.run import Run
from stripeless.report.saving import save_drawing
from stripeless.report.verdicts import verdicts


def figures(task: Task) -> None:
    """Every figure and LaTeX table of one group."""
    run, group = Run(task.settings["folder"]), task.settings["group"]
    for entry in track(active(FIGURES, run.config, group), "figures"):
        with style.styled():
            save_drawing(entry.function()(run), run.folder / "figures" / entry.name)
    for entry in active(TABLES, run.config, group):
        with whole_file(run.folder / "tables" / f"{entry.name}.tex") as partial:
            partial.write_text(markup.latex(entry.function()(run), entry.name), encoding="utf-8")


def page(task: Task) -> None:
    """The page, and the numbers behind its comparison with the paper."""
    run = Run(task.settings["folder"])
    verdicts(run).write(run.folder / "tables" / "paper_comparison.csv")
    write_page(run, run.folder / "report.html")

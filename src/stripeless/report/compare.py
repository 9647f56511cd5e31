"""Two finished runs, drawn side by side."""

from pathlib import Path

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import check_outputs
from stripeless.report import style
from stripeless.report.build import save_drawing
from stripeless.report.figures.headline import side_by_side
from stripeless.report.registry import FIGURE_FORMATS
from stripeless.report.run import Run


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
        save_drawing(side_by_side(runs), *_files(out))


def _files(stem: Path) -> list[Path]:
    """The paths of a figure's PNG, PDF and CSV files. `stem` may end in one of those suffixes."""
    name = stem.with_suffix("") if stem.suffix[1:].lower() in FIGURE_FORMATS else stem
    return [Path(f"{name}.{suffix}") for suffix in FIGURE_FORMATS]

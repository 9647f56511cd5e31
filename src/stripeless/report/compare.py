"""Two finished runs, drawn side by side."""

from pathlib import Path

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import all_or_none
from stripeless._runtime.parallel import ALONE
from stripeless.io.outputs import COMPARISON_FIGURE, COMPARISON_TABLE, check_outputs
from stripeless.report import style
from stripeless.report.build import save_drawing
from stripeless.report.figures.headline import side_by_side
from stripeless.report.registry import FIGURE_FORMATS
from stripeless.report.run import Run


def compare_runs(first: Path, second: Path, out: Path, force: bool = False) -> None:
    """Draw two finished runs side by side, as a PNG, a PDF and a CSV file named after `out`."""
    runs = [Run(first), Run(second)]
    for run in runs:
        if run.data:
            raise StripelessError(
                f"{run.folder} is a run on observations: only simulated runs can be compared"
            )
    files = _files(out)
    outputs = [(p, COMPARISON_TABLE if p.suffix == ".csv" else COMPARISON_FIGURE) for p in files]
    inputs = [path for run in runs for path in run.folder.glob("tables/*")]
    check_outputs(outputs, inputs, force=force)
    with style.styled(), all_or_none(ALONE) as staged:
        save_drawing(side_by_side(runs), *map(staged, files))


def _files(stem: Path) -> list[Path]:
    """The paths of a figure's PNG, PDF and CSV files. `stem` may end in one of those suffixes."""
    name = stem.with_suffix("") if stem.suffix[1:].lower() in FIGURE_FORMATS else stem
    return [Path(f"{name}.{suffix}") for suffix in FIGURE_FORMATS]

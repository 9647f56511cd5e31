"""Set finished runs side by side: E to B leakage, and the significance of the B-mode peak.

For example, `stripeless compare results/paper results/wide --out geometries` writes
geometries.png, geometries.pdf and geometries.csv.
"""

import argparse
from pathlib import Path

from stripeless._runtime.files import check_outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("first", metavar="RUN", type=Path, help="a folder such as results/paper")
    parser.add_argument("second", metavar="RUN", type=Path, help="the run to set beside it")
    parser.add_argument(
        "--out", required=True, type=Path, help="the outputs' name, less its suffix"
    )


def run(args: argparse.Namespace) -> None:
    from stripeless.report import style
    from stripeless.report.geometries import side_by_side
    from stripeless.report.run import Run
    from stripeless.report.saving import drawing_files, save_drawing

    runs = [Run(args.first), Run(args.second)]
    tables = [path for run in runs for path in run.folder.glob("tables/*")]
    check_outputs(drawing_files(args.out), tables)
    with style.styled():
        save_drawing(side_by_side(runs), args.out)

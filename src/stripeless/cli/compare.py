"""Plot two finished simulation runs of the workflow side by side: their E-to-B
leakage, and the significance with which they detect the B-mode peak.

example:
  stripeless compare results/paper results/wide --out geometries
"""

import argparse
from pathlib import Path

from stripeless.cli.options import add_force


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("first", metavar="RUN", type=Path, help="a run's folder, such as results/paper")
    add("second", metavar="OTHER_RUN", type=Path, help="the folder of the run to compare it with")
    add(
        "--out",
        required=True,
        type=Path,
        metavar="NAME",
        help="write the figure to NAME.png and NAME.pdf, and its numbers to NAME.csv (required)",
    )
    add_force(parser)


def run(args: argparse.Namespace) -> None:
    from stripeless.report.compare import compare_runs

    compare_runs(args.first, args.second, args.out, args.force)

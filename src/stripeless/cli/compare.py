"""Set finished runs side by side: E to B leakage, and the significance of the B-mode peak.

For example, `stripeless compare results/paper results/wide --out geometries` writes
geometries.png, geometries.pdf and geometries.csv.
"""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("first", metavar="RUN", type=Path, help="a folder such as results/paper")
    parser.add_argument("second", metavar="RUN", type=Path, help="the run to set beside it")
    parser.add_argument(
        "--out", required=True, type=Path, help="the outputs' name, less its suffix"
    )


def run(args: argparse.Namespace) -> None:
    from stripeless.report.build import compare_runs

    compare_runs(args.first, args.second, args.out)

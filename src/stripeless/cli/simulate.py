"""Write one realisation of a noise case, sky plus noise, as scan files.

They hold the very sky and noise that the workflow uses for that realisation.

example:
  stripeless simulate --case case3 --realisation 0 --out scans --configfile quick.yaml
"""

import argparse
from pathlib import Path

from stripeless._runtime.progress import log
from stripeless.cli.options import whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--case", required=True, metavar="NAME", help="a key of noise_cases")
    parser.add_argument(
        "--realisation", type=whole_number, default=0, metavar="N", help="(default: 0)"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER", help="for the scans")
    parser.add_argument(
        "--configfile",
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="its keys override those of the paper's config, which is full size",
    )


def run(args: argparse.Namespace) -> None:
    from stripeless._runtime.files import check_outputs
    from stripeless.analysis.scan_files import write_realisation
    from stripeless.config import load_config
    from stripeless.config.load import find_config

    config = load_config(map(find_config, args.configfile))
    check_outputs([args.out / "scan000.h5"])
    paths = write_realisation(config, args.case, args.realisation, args.out)
    log.info(f"wrote {len(paths)} scan{'s' * (len(paths) > 1)} in {args.out}")

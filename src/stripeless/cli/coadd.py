"""Combine maps of separate data, weighting each pixel by the inverse of its
white-noise covariance (section 4.2 of Sutton et al. 2010).

The maps must come from `stripeless map`, and have the same nside, Stokes
parameters, coordinate frame, method and band. One map of all the scans is
better where you can afford it, because destriping gains from the crossings
between them.

example:
  stripeless coadd january.fits february.fits --out season.fits
"""

import argparse
from pathlib import Path

from stripeless._runtime.progress import log
from stripeless.cli.options import add_force, add_preview


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "maps", nargs="+", type=Path, metavar="MAP.fits", help="the maps to combine"
    )
    parser.add_argument(
        "--merge-bands",
        action="store_true",
        help="combine maps of different frequency bands too, which averages their skies",
    )
    outputs = parser.add_argument_group("outputs")
    outputs.add_argument(
        "--out", type=Path, required=True, metavar="SUM.fits", help="the combined map (required)"
    )
    add_preview(outputs)
    add_force(outputs)


def run(args: argparse.Namespace) -> None:
    from stripeless._runtime.files import all_or_none
    from stripeless._runtime.parallel import ALONE
    from stripeless.api.maps import coadd, json_path, map_outputs, stage_map
    from stripeless.io.outputs import COADDED_MAP, PREVIEW, check_outputs

    outputs = *map_outputs(args.out, COADDED_MAP), (args.preview, PREVIEW)
    check_outputs(outputs, [*args.maps, *map(json_path, args.maps)], force=args.force)
    sky = coadd(args.maps, merge_bands=args.merge_bands)
    with all_or_none(ALONE) as staged:
        stage_map(args.out, sky, staged)
        if args.preview:
            from stripeless.report.preview import write_preview

            write_preview(staged(args.preview), sky)
    log.info(f"wrote {args.out}: {sky.stokes} in {sky.solved.sum():,} pixels")

"""Fit each detector's white-noise level, knee frequency and 1/f slope, and the
correlation between detectors. A map of the sky is subtracted from the TOD
first, and any noise model in the files is ignored.

The output is a table for `stripeless map --noise`. Its columns detector,
sigma_uK (the white noise in one sample), f_knee_hz and alpha describe the PSD
sigma^2 (1 + (f_knee / f)^alpha). Where a power law fits badly, as it does with
atmosphere, the table also holds PSDs measured in frequency bins.

examples:
  stripeless noise scans/*.h5 --out noise.csv
  stripeless noise obs/ --out noise.csv --per-scan --hwpss 8 --glitches
"""

import argparse
from pathlib import Path

from stripeless._runtime.progress import log
from stripeless.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "stripeless noise SCAN [SCAN ...] --out NOISE.csv [options]"
    options.add_scans(parser)
    outputs = parser.add_argument_group("outputs")
    outputs.add_argument(
        "--out", type=Path, required=True, metavar="NOISE.csv", help="the table to write (required)"
    )
    plot = outputs.add_mutually_exclusive_group()
    plot.add_argument(
        "--plot",
        type=options.picture,
        metavar="FILE",
        help="a plot of each detector's PSD with its fit. A PDF has as many pages as are needed, "
        "and a PNG or SVG only the first (default: NOISE.pdf, beside the table)",
    )
    plot.add_argument("--no-plot", action="store_true", help="write the table but no plot")
    options.add_force(outputs)
    fit = parser.add_argument_group("the fit")
    fit.add_argument(
        "--per-scan",
        action="store_true",
        help="fit each scan separately (default: one fit to all scans of the same sample rate)",
    )
    options.add_spectrum(fit)
    fit.add_argument(
        "--nside",
        type=options.positive_int,
        default=1024,
        metavar="N",
        help="the highest HEALPix resolution of the map that is subtracted. A lower one is used if "
        "the pixels are visited too seldom (default: 1024)",
    )
    options.add_stokes(fit)
    options.add_remedies(
        parser.add_argument_group("remedies (give the same ones as for `stripeless map`)")
    )
    options.add_source_mask(parser)
    options.add_choices(parser)
    options.add_parallel(parser)


def run(args: argparse.Namespace) -> None:
    from stripeless._runtime import parallel
    from stripeless._runtime.files import all_or_none
    from stripeless.api.noise import noise_fits
    from stripeless.api.source_mask import source_mask
    from stripeless.api.survey import Survey
    from stripeless.api.treatment import remedies_of
    from stripeless.io.noise_table import to_table, write_table
    from stripeless.io.outputs import NOISE_PLOT, NOISE_TABLE, check_outputs
    from stripeless.mapmaking.settings import MapSettings

    plot = None if args.no_plot else args.plot or args.out.parent / f"{args.out.stem}.pdf"
    # `--lines auto` can be ignored, because the noise fit always searches for lines.
    remedies, _ = remedies_of(**options.remedies(args))
    comm = parallel.world(args.ranks)
    with Survey(args.scans, args.nside, comm, options.choices(args), own_noise=False) as survey:
        outputs = (args.out, NOISE_TABLE), (plot, NOISE_PLOT)
        inputs = *survey.paths, *options.input_files(args)
        check_outputs(outputs, inputs, force=args.force, comm=comm)
        mask, _ = source_mask(args.mask, args.mask_column, args.mask_coord, survey)
        settings = MapSettings(**survey.solving_for(args.stokes), mask=mask, threads=args.threads)
        fits = noise_fits(survey, settings, remedies, args.per_scan, args.spectrum)
    with all_or_none(survey.comm) as staged:
        if survey.comm.rank == 0:
            write_table(staged(args.out), to_table(fits))
            if plot:
                from stripeless.report.noise_fit import write_spectra

                write_spectra(staged(plot), fits)
    log.info(f"wrote {args.out}" + (f" and {plot}" if plot else ""))

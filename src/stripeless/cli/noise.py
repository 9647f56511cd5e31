"""Fit each detector's white level, knee and slope, and the correlation between detectors.

The sky is removed first, and any model in the files is ignored. The table has the columns
detector, sigma_uK, f_knee_hz and alpha, for a power of sigma^2 (1 + (f_knee / f)^alpha), and
`stripeless map --noise` reads it. Where a power law fails, as under atmosphere, it also holds
spectra in bins of frequency. NOISE.pdf, beside it, shows each spectrum with its fit.

example:
  stripeless noise scans/*.h5 --out noise.csv
"""

import argparse
from pathlib import Path

from stripeless._runtime.progress import log
from stripeless.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "stripeless noise SCAN [SCAN ...] --out NOISE.csv [options]"
    parser.add_argument("--out", type=Path, required=True, metavar="NOISE.csv", help="the table")
    parser.add_argument(
        "--nside",
        type=options.positive_int,
        default=1024,
        metavar="N",
        help="the finest at which to remove the sky; lowered if the data are too sparse "
        "(default: 1024)",
    )
    parser.add_argument(
        "--per-scan", action="store_true", help="fit each scan by itself, not all together"
    )
    plot = parser.add_mutually_exclusive_group()
    plot.add_argument(
        "--plot",
        type=options.picture,
        metavar="FILE",
        help="where to draw the spectra: a PDF has as many pages as they need, a PNG the first",
    )
    plot.add_argument("--no-plot", action="store_true", help="write the table alone")
    options.add_spectrum(parser)
    options.add_scans(parser)
    options.add_remedies(
        parser.add_argument_group("remedies, as for the map that will use the fit")
    )


def run(args: argparse.Namespace) -> None:
    from stripeless._runtime import parallel
    from stripeless._runtime.files import all_or_none, check_outputs
    from stripeless.api.noise import noise_fits
    from stripeless.api.source_mask import source_mask
    from stripeless.api.survey import Survey
    from stripeless.api.treatment import remedies_of
    from stripeless.io.noise_table import to_table, write_table
    from stripeless.mapmaking.settings import MapSettings

    plot = None if args.no_plot else args.plot or args.out.parent / f"{args.out.stem}.pdf"
    remedies, _ = remedies_of(**options.remedies(args))  # the fit finds lines for itself
    comm = parallel.world(args.ranks)
    with Survey(args.scans, args.nside, comm, options.choices(args), own_noise=False) as survey:
        check_outputs(filter(None, [args.out, plot]), [*survey.paths, *options.input_files(args)])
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

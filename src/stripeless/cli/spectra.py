"""Estimate the bandpowers of a HEALPix map, or the cross-spectra of two maps,
by the MASTER method with pure B modes. They are C_l (not D_l), in uK^2.

Q and U give EE, BB and EB. I gives TT, and all three give TE too. The mode
coupling of the mask is corrected, and so is the beam if you give --beam. The
pixel window and the noise bias are not removed, but for a stripeless map the
bias from white noise is listed. The cross-spectra of two maps with
independent noise have no noise bias.

examples:
  stripeless spectra map.fits --mask mask.fits --bands 25:525:50 --out cl.csv
  stripeless spectra half1.fits half2.fits --mask mask.fits --apodise 2 \\
      --bands 40:340:60 --beam 30 --out cross.csv
"""

import argparse
from pathlib import Path
from typing import Any

from stripeless.cli.options import add_force, add_mask_choices, positive_float, positive_int


def band_range(text: str) -> tuple[int, ...]:
    parts = text.split(":")
    if len(parts) != 3 or not all(part.strip().isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(
            f"must be START:STOP:WIDTH in whole numbers, such as 25:525:50, not {text!r}"
        )
    return tuple(map(int, parts))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "stripeless spectra MAP.fits [OTHER.fits] --mask MASK.fits\n"
        "           --bands START:STOP:WIDTH --out BANDS.csv [options]"
    )
    add = parser.add_argument
    add("map", type=Path, metavar="MAP.fits", help="a map of I, Q and U, of Q and U, or of I")
    add(
        "other",
        type=Path,
        nargs="?",
        metavar="OTHER.fits",
        help="a second map, with independent noise, for cross-spectra",
    )
    outputs = parser.add_argument_group("outputs")
    add = outputs.add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="BANDS.csv",
        help="the table of bandpowers, with a row for each band (required)",
    )
    add("--windows", type=Path, metavar="FILE.csv", help="the bandpower window functions")
    add_force(outputs)
    add = parser.add_argument_group("the estimator").add_argument
    add(
        "--bands",
        type=band_range,
        required=True,
        metavar="START:STOP:WIDTH",
        help="bands of WIDTH multipoles, from l = START. The last one ends at or before STOP "
        "(required)",
    )
    add(
        "--beam",
        type=float,
        default=0.0,
        metavar="ARCMIN",
        help="the FWHM of a Gaussian beam to deconvolve (default: none)",
    )
    add(
        "--no-purify",
        action="store_true",
        help="do not purify the B modes. The mask may then have hard edges, but BB is noisier",
    )
    add(
        "--as-is",
        action="store_true",
        help="give the uncorrected spectra of a stripeless map that has lost sky, as to a filter, "
        "and allow the aliased bands from 2.25 to 3 nside",
    )
    add(
        "--threads",
        type=positive_int,
        default=1,
        metavar="N",
        help="the number of threads (default: 1)",
    )
    mask = parser.add_argument_group("the mask")
    mask.add_argument(
        "--mask",
        type=Path,
        required=True,
        metavar="MASK.fits",
        help="the weight of each pixel, at the map's nside. It must be 0 wherever the map has no "
        "value, and have smooth edges for pure B modes. It is rotated to the map's frame if "
        "necessary (required)",
    )
    mask.add_argument(
        "--apodise",
        "--apodize",
        type=positive_float,
        default=0.0,
        metavar="DEGREES",
        help="taper the mask's edges over this width (default: no taper)",
    )
    add_mask_choices(mask)
    add = parser.add_argument_group("how to read the map files").add_argument
    add(
        "--columns",
        metavar="[I,]Q,U",
        help="the names of the map's columns (default: recognised by name)",
    )
    add(
        "--units",
        metavar="UNIT",
        help="the unit, if the file states none: K_CMB, mK_CMB or uK_CMB",
    )
    add(
        "--pol-convention",
        metavar="COSMO|IAU",
        help="the polarisation convention, if the file states none (default: COSMO)",
    )
    add(
        "--input-coord",
        metavar="C|G|E",
        help="the coordinate frame, if the file states none",
    )


def run(args: argparse.Namespace) -> None:
    from stripeless._runtime.files import all_or_none
    from stripeless._runtime.parallel import ALONE
    from stripeless.api.spectra import bandpowers
    from stripeless.io.outputs import BANDPOWERS, WINDOWS, check_outputs
    from stripeless.io.tables import write_csv

    outputs = (args.out, BANDPOWERS), (args.windows, WINDOWS)
    check_outputs(outputs, (args.map, args.other, args.mask), force=args.force)
    columns = bandpowers(
        args.map,
        args.mask,
        args.bands,
        other=args.other,
        windows=args.windows is not None,
        beam_arcmin=args.beam,
        apodise_deg=args.apodise,
        purify=not args.no_purify,
        as_is=args.as_is,
        threads=args.threads,
        columns=args.columns,
        units=args.units,
        pol_convention=args.pol_convention,
        input_coord=args.input_coord,
        mask_column=args.mask_column,
        mask_coord=args.mask_coord,
    )
    bands = {name: column for name, column in columns.items() if column.ndim == 1}
    with all_or_none(ALONE) as staged:
        write_csv(staged(args.out), bands)
        if args.windows:
            write_csv(staged(args.windows), _window_table(columns))


def _window_table(columns: dict[str, Any]) -> dict[str, Any]:
    """The bandpower windows, with a row for each band and multipole and a column per spectrum."""
    windows = {name.removesuffix("_window"): w for name, w in columns.items() if w.ndim == 2}
    count, size = next(iter(windows.values())).shape
    edges = {name: columns[name].repeat(size) for name in ("ell_min", "ell_max")}
    return edges | {"ell": [*range(size)] * count} | {k: w.ravel() for k, w in windows.items()}

"""Estimate the bandpowers of a HEALPix map, or the cross-spectra of two, as C_l in uK^2.

Q and U give EE, BB and EB, and I adds TT and TE. The mask is the window, and B is purified. No
noise bias or pixel window is removed, and no beam unless one is given.
"""

import argparse
from pathlib import Path
from typing import Any

from stripeless.cli.options import add_mask_choices, positive_float, positive_int


def band_range(text: str) -> tuple[int, ...]:
    parts = text.split(":")
    if len(parts) != 3 or not all(part.strip().isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(
            f"must be START:STOP:WIDTH in whole numbers, such as 25:525:50, not {text!r}"
        )
    return tuple(map(int, parts))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("map", type=Path, metavar="MAP.fits", help="I, Q and U, or Q and U, or I")
    add(
        "other",
        type=Path,
        nargs="?",
        metavar="OTHER.fits",
        help="a second map with independent noise, for cross-spectra",
    )
    add(
        "--mask",
        type=Path,
        required=True,
        metavar="MASK.fits",
        help="at the map's nside; it is rotated to the map's frame",
    )
    add(
        "--bands",
        type=band_range,
        required=True,
        metavar="START:STOP:WIDTH",
        help="multipoles; the last band ends at or before STOP",
    )
    add("--out", type=Path, required=True, metavar="BANDS.csv", help="a row for each band")
    add("--windows", type=Path, metavar="FILE.csv", help="also write the bandpower windows")
    add("--beam", type=float, default=0.0, metavar="ARCMIN", help="Gaussian FWHM to remove")
    add(
        "--apodise",
        "--apodize",
        type=positive_float,
        default=0.0,
        metavar="DEGREES",
        help="taper the mask's edges over this width",
    )
    add("--no-purify", action="store_true", help="allows a hard-edged mask, with a noisier BB")
    add("--threads", type=positive_int, default=1, metavar="N", help="default: 1")
    add("--columns", metavar="[I,]Q,U", help="the map's columns (default: found by name)")
    add_mask_choices(parser)
    add = parser.add_argument_group("what the map's file may not state").add_argument
    add("--units", metavar="UNIT", help="K_CMB, mK_CMB or uK_CMB (default: uK_CMB)")
    add("--pol-convention", metavar="COSMO|IAU", help="default: COSMO")
    add("--input-coord", metavar="C|G|E", help="its frame (default: the mask's)")


def run(args: argparse.Namespace) -> None:
    from stripeless._runtime.files import all_or_none, check_outputs
    from stripeless._runtime.parallel import ALONE
    from stripeless.api.spectra import bandpowers
    from stripeless.io.tables import write_csv

    outputs, inputs = (args.out, args.windows), (args.map, args.other, args.mask)
    check_outputs(filter(None, outputs), filter(None, inputs))
    columns = bandpowers(
        args.map,
        args.mask,
        args.bands,
        other=args.other,
        windows=args.windows is not None,
        beam_arcmin=args.beam,
        apodise_deg=args.apodise,
        purify=not args.no_purify,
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
    """A row for each band and multipole, and a column for each spectrum."""
    windows = {name.removesuffix("_window"): w for name, w in columns.items() if w.ndim == 2}
    count, size = next(iter(windows.values())).shape
    edges = {name: columns[name].repeat(size) for name in ("ell_min", "ell_max")}
    return edges | {"ell": [*range(size)] * count} | {k: w.ravel() for k, w in windows.items()}

"""Write one simulated realisation as scan files.

With --case, they hold the very sky and noise that the workflow uses for that realisation. With
--like, they hold one sky as the pointing, flags and detectors of your own scans would see it.

examples:
  stripeless simulate --case case3 --realisation 0 --out scans --configfile quick.yaml
  stripeless simulate --like obs --beam 30 --out simulated
  stripeless simulate --like obs --sky dust.fits --out dust
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless.cli import options

if TYPE_CHECKING:
    from stripeless.config.model import Config

# Keywords of `simulate_like`: each flag's placeholder and help.
_OF_SKY = {
    "sky_columns": (
        "I,Q,U",
        "its columns: three, two for Q and U, or one for I (default: by name)",
    ),
    "sky_units": ("UNIT", "if it states none: K_CMB, mK_CMB or uK_CMB (default: uK_CMB)"),
    "sky_pol_convention": ("COSMO|IAU", "if it states none (default: COSMO)"),
    "sky_coord": ("C|G|E", "its frame, if it states none (default: the scans')"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--case", metavar="NAME", help="a key of noise_cases")
    add(
        "--like",
        nargs="+",
        action="extend",
        type=Path,
        metavar="SCAN",
        help="files or folders: anything that `stripeless map` reads",
    )
    add = parser.add_argument
    add("--realisation", type=options.whole_number, default=0, metavar="N", help="(default: 0)")
    add("--out", type=Path, required=True, metavar="FOLDER", help="for the scans")
    add(
        "--configfile",
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="its keys override those of the paper's config, which is full size",
    )
    add = parser.add_argument_group("with --like").add_argument
    add("--beam", type=float, metavar="ARCMIN", help="FWHM of a drawn sky (default: the config's)")
    add(
        "--noise",
        action=argparse.BooleanOptionalAction,
        help="add noise (default: to a drawn sky, but not to --sky)",
    )
    add(
        "--noise-table",
        type=Path,
        metavar="NOISE.csv",
        help="from `stripeless noise` (default: the scans' own model, or else a fit)",
    )
    add(
        "--sky",
        type=Path,
        metavar="MAP.fits",
        help="a HEALPix map (default: a CMB sky drawn from the config's cosmology and seed)",
    )
    for key, (metavar, text) in _OF_SKY.items():
        add(f"--{key.replace('_', '-')}", metavar=metavar, help=text)
    options.add_choices(parser)


def run(args: argparse.Namespace) -> None:
    keywords = {key: getattr(args, key) for key in ("sky", "noise", "noise_table", *_OF_SKY)}
    keywords |= options.choices(args)
    paths = _like(args, keywords) if args.like else _case(args, keywords)
    log.info(f"wrote {len(paths)} scan{'s' * (len(paths) > 1)} in {args.out}")


def _case(args: argparse.Namespace, keywords: dict[str, Any]) -> list[Path]:
    from stripeless._runtime.files import check_outputs
    from stripeless.analysis.scan_files import write_realisation

    for key, value in (keywords | {"beam": args.beam}).items():
        if value is not None:
            flag = f"--{'no-' * (value is False)}{key.replace('_', '-')}"
            raise StripelessError(f"{flag} goes with --like: a case takes all from the config")
    config = _config(args, None)
    check_outputs([args.out / "scan000.h5"])
    return write_realisation(config, args.case, args.realisation, args.out)


def _like(args: argparse.Namespace, keywords: dict[str, Any]) -> list[Any]:
    from stripeless.analysis.sky import fiducial_spectra
    from stripeless.api.input_sky import resolution
    from stripeless.api.simulation import simulate_like

    beam, cl = args.beam, None
    if beam is not None:
        resolution(beam)  # so that a bad one is not reported as a config key
    config = _config(args, beam)
    if config.data:
        log.info("the config gives the cosmology, beam and seed alone: its data are not used")
    if args.sky is None:
        beam = config.instrument.beam_fwhm_arcmin
        cl = fiducial_spectra(config.cosmology, resolution(beam)[1]).cl
    keywords |= {"cl": cl, "beam_arcmin": beam, "seed": config.seed}
    return simulate_like(args.like, out=args.out, realisation=args.realisation, **keywords)


def _config(args: argparse.Namespace, beam: float | None) -> "Config":
    from stripeless.config import load_config
    from stripeless.config.load import find_config

    overrides = {} if beam is None else {"instrument": {"beam_fwhm_arcmin": beam}}
    return load_config(map(find_config, args.configfile), overrides)

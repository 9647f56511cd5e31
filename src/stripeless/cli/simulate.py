"""Write one realisation of simulated time-ordered data (TOD), as scan files that
`stripeless map` can read.

With --case, the files hold exactly the sky and noise that the workflow uses
for that noise case and realisation. With --like, they hold a sky as it would
be seen with the pointing, flags and detectors of your own scans.

examples:
  stripeless simulate --case case3 --configfile quick.yaml --out scans
  stripeless simulate --like obs/ --beam 30 --out simulated
  stripeless simulate --like obs/ --sky dust.fits --out dust
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless.cli import options

if TYPE_CHECKING:
    from stripeless.config.model import Config

# The keywords of `simulate_like` that describe --sky, each with its flag's placeholder and help.
_OF_SKY = {
    "sky_columns": (
        "I,Q,U",
        "the names of its columns: three for I, Q and U, two for Q and U, or one for I (default: "
        "recognised by name)",
    ),
    "sky_units": ("UNIT", "its unit, which is needed if it states none: K_CMB, mK_CMB or uK_CMB"),
    "sky_pol_convention": (
        "COSMO|IAU",
        "its polarisation convention, if it states none (default: COSMO)",
    ),
    "sky_coord": ("C|G|E", "its coordinate frame, if it states none (default: that of the scans)"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "stripeless simulate --out FOLDER (--case NAME | --like SCAN ...) [...]"
    group = parser.add_argument_group("what to simulate (give either --case or --like)")
    add = group.add_mutually_exclusive_group(required=True).add_argument
    add("--case", metavar="NAME", help="one of the config's noise_cases, such as case3")
    add(
        "--like",
        nargs="+",
        action="extend",
        type=Path,
        metavar="SCAN",
        help="the scans to imitate: any files or folders that `stripeless map` reads",
    )
    add = group.add_argument
    add(
        "--realisation",
        type=options.whole_number,
        default=0,
        metavar="N",
        help="which random realisation of the sky and the noise to draw (default: 0)",
    )
    add(
        "--configfile",
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="workflow configs, which override the default one (the full simulation of Sutton et "
        "al. 2010). With --like, only the cosmology, the beam and the seed are used",
    )
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FOLDER",
        help="the folder in which to write the scan files (required)",
    )
    options.add_force(group)
    add = parser.add_argument_group("the noise, with --like").add_argument
    add(
        "--noise",
        action=argparse.BooleanOptionalAction,
        help="whether to add noise (default: yes for a random CMB sky, and no with --sky)",
    )
    add(
        "--noise-table",
        type=Path,
        metavar="NOISE.csv",
        help="take the noise model from a table that `stripeless noise` wrote (default: the model "
        "that each scan states, or else a fit)",
    )
    add = parser.add_argument_group("the sky, with --like").add_argument
    add(
        "--beam",
        type=float,
        metavar="ARCMIN",
        help="the FWHM of the Gaussian beam that smooths a random CMB sky (default: from the "
        "config)",
    )
    add(
        "--sky",
        type=Path,
        metavar="MAP.fits",
        help="a HEALPix map to observe (default: a random CMB sky, drawn with the config's "
        "cosmology and seed)",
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
    from stripeless.analysis.scan_files import write_realisation

    for key, value in (keywords | {"beam": args.beam}).items():
        if value is not None:
            flag = f"--{'no-' * (value is False)}{key.replace('_', '-')}"
            raise StripelessError(
                f"{flag} goes with --like: with --case, every setting comes from the config"
            )
    return write_realisation(_config(args, None), args.case, args.realisation, args.out, args.force)


def _like(args: argparse.Namespace, keywords: dict[str, Any]) -> list[Any]:
    from stripeless.analysis.sky import fiducial_spectra
    from stripeless.api.input_sky import resolution
    from stripeless.api.simulation import check_folder, simulate_like
    from stripeless.io.choices import Choices
    from stripeless.io.open import open_scans

    beam, cl = args.beam, None
    if beam is not None:
        resolution(beam)  # check it first, or a bad --beam would be reported as a bad config key
    config = _config(args, beam)
    if config.data:
        log.info("using only the config's cosmology, beam and seed: its data section is ignored")
    if args.sky is None:
        # CAMB is slow, so the folder is checked before it runs too.
        opened = open_scans(args.like, Choices.parse(options.choices(args)))
        check_folder(
            args.out, args.like, opened.scans, opened.paths, [args.noise_table], args.force
        )
        beam = config.instrument.beam_fwhm_arcmin
        cl = fiducial_spectra(config.cosmology, resolution(beam)[1]).cl
    keywords |= {"cl": cl, "beam_arcmin": beam, "seed": config.seed, "force": args.force}
    return simulate_like(args.like, out=args.out, realisation=args.realisation, **keywords)


def _config(args: argparse.Namespace, beam: float | None) -> "Config":
    from stripeless.config import load_config
    from stripeless.config.load import find_config

    overrides = {} if beam is None else {"instrument": {"beam_fwhm_arcmin": beam}}
    return load_config(map(find_config, args.configfile), overrides)

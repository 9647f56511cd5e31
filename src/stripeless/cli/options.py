"""Argument types and flags that several commands share."""

import argparse
import math
from pathlib import Path
from typing import Any

# The keywords of `open_scan`: each flag's placeholder and help.
_SELECTION = {
    "detectors": ("PATTERN", "names or patterns, such as '*A-150'; '!PATTERN' leaves out"),
    "band": ("BAND", "a frequency in GHz, or a band's name"),
    "time": (
        "START..STOP",
        "each end is a date (UTC), seconds on the file's clock, +SECONDS from its start, or empty",
    ),
    "flags": (
        "FLAGS",
        "those that cut a sample: a bit mask, NAME, NAME:BITS, default or none (default: as "
        "the file's own package)",
    ),
    "component": ("NAME", "the time streams to add up, such as tod,dipole"),
    "group": ("PATTERN", "the HDF5 groups to read, of a file with several AxisManagers"),
}
_SINGLE = {
    "noise_model": ("NAME", "which of a file's noise models to read, or none to fit one"),
    "coord": (
        "C|G|E",
        "the frame of the map: equatorial, Galactic or ecliptic (default: the scans')",
    ),
}
_UNSTATED = {
    "units": ("UNIT", "of the signal: K_CMB, mK_CMB or uK_CMB"),
    "site": ("SITE", "so, so_sat1 and the like, or lon=DEGREES,lat=DEGREES,height=METRES"),
    "input_coord": ("C|G|E", "the frame of the pointing (default: C)"),
    "demod_frame": ("sky|horizon", "the frame of TOAST's demodulated Q and U (default: sky)"),
}


def whole_number(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 up, not {text!r}")
    return int(text)


def positive_int(text: str) -> int:
    if not text.strip().isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def positive_float(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"must be a number above 0, not {text!r}")
    return value


def picture(text: str) -> Path:
    if Path(text).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise argparse.ArgumentTypeError(f"must end in .png, .pdf or .svg, unlike {text!r}")
    return Path(text)


def add_preview(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--preview", type=picture, metavar="MAP.png", help="a picture of the map and its hits"
    )


def add_ranks(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ranks",
        type=positive_int,
        metavar="N",
        help="fail unless MPI sees N ranks (the wrong launcher starts N lone copies)",
    )


def add_mask_choices(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mask-column", metavar="NAME", help="of a mask's file with several (default: the first)"
    )
    parser.add_argument(
        "--mask-coord", metavar="C|G|E", help="of a mask that states none (default: the map's)"
    )


def choices(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `open_scan`."""
    return {key: getattr(args, key) for key in _SELECTION | _SINGLE | _UNSTATED}


def add_choices(parser: argparse.ArgumentParser) -> None:
    chosen = parser.add_argument_group("what to read (repeat a flag, or use commas, for several)")
    unstated = parser.add_argument_group("what a file may not state")
    for key, (metavar, text) in (_SELECTION | _SINGLE | _UNSTATED).items():
        group = unstated if key in _UNSTATED else chosen
        action = "append" if key in _SELECTION else "store"
        group.add_argument(f"--{key.replace('_', '-')}", action=action, metavar=metavar, help=text)


def remedies(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `make_map` for the flags of `add_remedies` that were given."""
    keys = "hwpss", "hwpss_drift_s", "lines", "glitches", "jumps", "time_constant_s", "mask_sources"
    return {key: getattr(args, key) for key in keys if getattr(args, key)}


def add_remedies(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--hwpss",
        type=whole_number,
        metavar="N",
        help="remove the signal at harmonics 1 to N of the half-wave plate's angle; 8 is usual",
    )
    group.add_argument(
        "--hwpss-drift",
        dest="hwpss_drift_s",
        type=positive_float,
        metavar="SECONDS",
        help="the time over which their amplitudes may change (default: 60)",
    )
    group.add_argument(
        "--lines",
        action="append",
        metavar="HZ",
        help="remove lines: frequencies, bands such as 1.38..1.42 within which they drift, or auto",
    )
    group.add_argument("--glitches", action="store_true", help="find and flag glitches")
    group.add_argument("--jumps", action="store_true", help="find and mend jumps")
    group.add_argument(
        "--time-constant",
        dest="time_constant_s",
        metavar="SECONDS|TABLE",
        help="deconvolve this time constant, or each detector's from a table of detector and tau_s",
    )
    group.add_argument(
        "--mask-sources", action="store_true", help="mask the bright sources of a first map"
    )


def add_spectrum(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--spectrum",
        type=str.lower,
        choices=("auto", "power-law", "binned"),
        default="auto",
        help="the form of fitted noise (default: auto, which is binned where a power law fails)",
    )


def input_files(args: argparse.Namespace) -> list[Path]:
    """Those that the shared flags name, besides the scans."""
    named = args.mask, args.time_constant_s and Path(args.time_constant_s)
    return [path for path in named if path and path.exists()]


def add_scans(parser: argparse.ArgumentParser) -> None:
    """What `map` and `noise` share: the scans, how to see the sky in them, and the cores."""
    parser.add_argument(
        "scans",
        nargs="+",
        type=Path,
        metavar="SCAN",
        help="HDF5 files, or folders of them: stripeless scans, or observations of TOAST 3, "
        "litebird_sim or sotodlib",
    )
    parser.add_argument(
        "--stokes",
        type=str.upper,
        choices=("QU", "IQU", "I"),
        help="default: what the detectors can see",
    )
    parser.add_argument(
        "--mask",
        type=Path,
        metavar="MASK.fits",
        help="HEALPix map that is 0 on bright sources: their samples are mapped, but kept out "
        "of the offsets and the noise fit",
    )
    add_mask_choices(parser)
    parser.add_argument(
        "--threads", type=positive_int, default=1, metavar="N", help="per rank (default: 1)"
    )
    add_ranks(parser)
    add_choices(parser)

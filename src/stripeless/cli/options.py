"""Argument types and flags that several commands share."""

import argparse
import math
from pathlib import Path
from typing import Any

# The keywords of `open_scan`, each with its flag's placeholder and help. A flag of `_SELECTION` may
# be repeated. Those of `_UNSTATED` supply what a file does not record.
_SELECTION = {
    "detectors": (
        "PATTERN",
        "detector names or shell patterns, such as '*A-150'. '!PATTERN' leaves detectors out "
        "(default: all)",
    ),
    "band": ("BAND", "a frequency in GHz, such as 150, or a band's name, such as f090"),
    "time": (
        "START..STOP",
        "a time range. Each end is a UTC date such as 2025-05-01T08:00, seconds on the file's "
        "clock, +SECONDS from the start of the file, or empty for no limit",
    ),
    "flags": (
        "FLAGS",
        "which of the file's flags cut a sample: a bit mask, a flag's NAME, NAME:BITS, default "
        "or none (default: those that the package which wrote the file would apply)",
    ),
    "component": ("NAME", "the TOD components to add together, such as tod,dipole"),
    "group": ("PATTERN", "the HDF5 groups to read, if a sotodlib file has several AxisManagers"),
}
_SINGLE = {
    "noise_model": ("NAME", "which of the file's noise models to use, or none to fit one instead"),
    "coord": (
        "C|G|E",
        "rotate the pointing to equatorial, Galactic or ecliptic coordinates (default: keep the "
        "frame of the scans)",
    ),
}
_SWITCHES = {"merge_bands": "use several frequency bands as one, which averages their skies"}
_UNSTATED = {
    "units": ("UNIT", "the unit of the TOD: K_CMB, mK_CMB or uK_CMB"),
    "site": (
        "SITE",
        "the telescope's site, for pointing in azimuth and elevation: a name such as so, so_sat1 "
        "or act, or lon=DEGREES,lat=DEGREES,height=METRES",
    ),
    "input_coord": ("C|G|E", "the coordinate frame of the file's pointing (default: C)"),
    "demod_frame": (
        "FRAME",
        "the frame of TOAST's demodulated Q and U: sky, horizon, C, G or E. Add -iau for that "
        "convention",
    ),
    "operators": (
        "NAMES",
        "the pointing and Stokes weights to obey in TOAST's saved config, or none",
    ),
    "hwp": (
        "NAME|none|ideal",
        "TOAST's shared field of the HWP angle, or ideal for litebird_sim's non-ideal HWP",
    ),
    "time_blocks": ("N", "litebird_sim's n_blocks_time, if the files do not show it"),
    "deconvolve": (
        "all|iir|tau|none",
        "which of a sotodlib file's readout filter (iir_params) and time constants (tau_eff) are "
        "still in its TOD, and must be deconvolved. For a TOAST file, only none",
    ),
}


def whole_number(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number, 0 or more, not {text!r}")
    return int(text)


def positive_int(text: str) -> int:
    if not text.strip().isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"must be a whole number, 1 or more, not {text!r}")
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
        raise argparse.ArgumentTypeError(f"must be a .png, .pdf or .svg file, not {text!r}")
    return Path(text)


def add_scans(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scans",
        nargs="+",
        type=Path,
        metavar="SCAN",
        help="HDF5 files of TOD, or folders of them: stripeless scan files, or observations "
        "written by TOAST 3, litebird_sim or sotodlib",
    )


def add_stokes(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--stokes",
        type=str.upper,
        choices=("QU", "IQU", "I"),
        help="the Stokes parameters to map (default: all that the detectors are sensitive to)",
    )


def add_preview(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--preview",
        type=picture,
        metavar="MAP.png",
        help="a picture of the map and its hit counts, as PNG, PDF or SVG",
    )


def add_force(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--force",
        action="store_true",
        help="replace files that are not stripeless's own output of the same kind. An input is "
        "never replaced",
    )


def add_spectrum(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--spectrum",
        type=str.lower,
        choices=("auto", "power-law", "binned"),
        default="auto",
        help="the form of the fitted noise PSD: white noise plus a power law, or measured in "
        "frequency bins (default: auto, which uses bins only where a power law fits badly)",
    )


def add_source_mask(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("mask of bright sources")
    group.add_argument(
        "--mask",
        type=Path,
        metavar="MASK.fits",
        help="a HEALPix map, of any nside, that is 0 on bright sources. Samples there are still "
        "mapped, but are not used to solve for the offsets or to fit the noise",
    )
    add_mask_choices(group)


def add_mask_choices(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--mask-column",
        metavar="NAME",
        help="the column to read, if the mask's file has several",
    )
    group.add_argument(
        "--mask-coord",
        metavar="C|G|E",
        help="the mask's coordinate frame, if its file states none (default: that of the map)",
    )


def add_remedies(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--hwpss",
        type=whole_number,
        metavar="N",
        help="fit and subtract the HWP-synchronous signal (HWPSS), at harmonics 1 to N of the "
        "half-wave plate's angle. 8 is usual",
    )
    group.add_argument(
        "--hwpss-drift",
        dest="hwpss_drift_s",
        type=positive_float,
        metavar="SECONDS",
        help="the timescale on which the HWPSS amplitudes may change. A longer one removes less "
        "of the sky (default: 60)",
    )
    group.add_argument(
        "--lines",
        action="append",
        metavar="HZ",
        help="fit and subtract narrow lines in the PSD. Give frequencies such as 1.4,2.8, a range "
        "such as 1.38..1.42 for a line that drifts, or auto to search for them",
    )
    group.add_argument("--glitches", action="store_true", help="find glitches and flag them")
    group.add_argument(
        "--jumps",
        action="store_true",
        help="find jumps in a detector's level, flag them and subtract the steps",
    )
    group.add_argument(
        "--time-constant",
        dest="time_constant_s",
        metavar="SECONDS|TABLE",
        help="deconvolve the detectors' time constant: one value for all of them, or a table "
        "with the columns detector and tau_s",
    )
    group.add_argument(
        "--mask-sources",
        action="store_true",
        help="find bright sources in a quick first map, and treat them as --mask does",
    )


def add_choices(parser: argparse.ArgumentParser) -> None:
    chosen = parser.add_argument_group(
        "what to read from the scan files",
        "To select several values, repeat the flag or separate them with commas.",
    )
    unstated = parser.add_argument_group("for scan files that do not state these")
    for key, (metavar, text) in (_SELECTION | _SINGLE | _UNSTATED).items():
        group = unstated if key in _UNSTATED else chosen
        action = "append" if key in _SELECTION else "store"
        group.add_argument(f"--{key.replace('_', '-')}", action=action, metavar=metavar, help=text)
    for key, text in _SWITCHES.items():
        chosen.add_argument(
            f"--{key.replace('_', '-')}", action="store_true", default=None, help=text
        )


def add_parallel(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "threads and MPI", "To share the scans among N MPI ranks, start with `mpiexec -n N`."
    )
    group.add_argument(
        "--threads",
        type=positive_int,
        default=1,
        metavar="N",
        help="the number of threads in each MPI rank (default: 1)",
    )
    add_ranks(group)


def add_ranks(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--ranks",
        type=positive_int,
        metavar="N",
        help="fail unless MPI reports N ranks. This catches the launcher of another MPI library, "
        "which starts N separate copies of the command",
    )


def choices(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `open_scan`, from the flags of `add_choices`."""
    return {key: getattr(args, key) for key in (*_SELECTION, *_SINGLE, *_SWITCHES, *_UNSTATED)}


def remedies(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `make_map`, from those flags of `add_remedies` that were given."""
    keys = "hwpss", "hwpss_drift_s", "lines", "glitches", "jumps", "time_constant_s", "mask_sources"
    return {key: getattr(args, key) for key in keys if getattr(args, key)}


def input_files(args: argparse.Namespace) -> list[Path]:
    """The files named by --mask and --time-constant, which no output may overwrite."""
    named = args.mask, args.time_constant_s and Path(args.time_constant_s)
    return [path for path in named if path and path.exists()]

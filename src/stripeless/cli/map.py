"""Make a HEALPix map from scan files, with its hits and white-noise covariance.

MAP.json, beside the map, records the settings and how the solver did. Noise that a scan does
not state is fitted first. The data are then checked against their noise model: each finding is
a warning that names its remedy, and --auto applies those remedies.

examples:
  stripeless map scans/*.h5 --out map.fits --preview map.png
  stripeless map scans/*.h5 --out map.fits --auto --report quality.html
  stripeless map scans/*.h5 --out map.fits --nside 1024 --baseline 1 --noise noise.csv
  stripeless map volume/ --out map.fits --band 150 --detectors '!D3*' --coord G
  mpiexec -n 4 stripeless map scans/*.h5 --out map.fits --ranks 4
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless.cli import options
from stripeless.cli.options import positive_float, positive_int, whole_number
from stripeless.data.remedies import DEFAULT_SHAPE

if TYPE_CHECKING:
    from stripeless._runtime.parallel import Comm
    from stripeless.data.skymap import SkyMap
    from stripeless.io.reader import ScanReader


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "stripeless map SCAN [SCAN ...] --out MAP.fits [options]"
    parser.add_argument("--out", type=Path, required=True, metavar="MAP.fits", help="the map")
    parser.add_argument(
        "--nside",
        type=positive_int,
        default=512,
        metavar="N",
        help="a power of 2 up to 8192 (default: 512)",
    )
    options.add_scans(parser)
    _add_method(parser.add_argument_group("method"))
    noise = parser.add_argument_group("noise model")
    _add_noise(noise.add_mutually_exclusive_group())
    options.add_spectrum(noise)
    _add_check(parser.add_argument_group("data check"))
    options.add_remedies(parser.add_argument_group("remedies"))
    _add_filter_shapes(parser.add_argument_group("filters"))
    _add_outputs(parser.add_argument_group("further outputs"))


def _add_method(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--method",
        default="destripe",
        type=str.lower,
        metavar="NAME",
        help="destripe (default), gls (maximum likelihood), bin, or a filter: prewhiten, "
        "overwhiten, notch, polynomial, azimuth, polynomial_azimuth",
    )
    group.add_argument(
        "--baseline",
        type=positive_float,
        metavar="SECONDS",
        help="the length of an offset (default: 0.1 / f_knee, in each scan)",
    )
    group.add_argument(
        "--prior",
        type=str.lower,
        choices=("correlated", "independent", "none"),
        help="on the offsets (default: correlated, where a correlation is known)",
    )
    group.add_argument(
        "--template",
        action="append",
        default=[],
        metavar="NAME",
        help="also solve for ground pick-up, by ground[:PIECES] (smooth), horn-ground[:PIECES] "
        "(the same in a pair) or azimuth[:BINS] (steps); or for common-mode[:SAMPLES], "
        "horn-mode[:SAMPLES], legendre[:ORDER] or fourier[:ORDER]; may be repeated",
    )
    group.add_argument(
        "--drop-unmeasured",
        action=argparse.BooleanOptionalAction,
        help="take the sky modes that the templates mimic out of the map (default: with ground or "
        "azimuth)",
    )
    group.add_argument(
        "--half",
        metavar="SPLIT:N",
        help="for a null test, map half 1 or 2 of the split by scan, detector or direction; or "
        "by detectors=PATTERN, band=BAND, time=START..STOP or flags=FLAGS, against the rest",
    )
    group.add_argument(
        "--tolerance",
        type=positive_float,
        default=1e-6,
        metavar="X",
        help="the relative residual at which to stop (default: 1e-6)",
    )
    group.add_argument(
        "--max-iterations",
        type=whole_number,
        default=1000,
        metavar="N",
        help="fail after this many (default: 1000)",
    )


def _add_noise(group: argparse._MutuallyExclusiveGroup) -> None:
    group.add_argument(
        "--noise",
        type=Path,
        metavar="NOISE.csv",
        help="use this table, as `stripeless noise` writes it, instead of the scans' own models",
    )
    group.add_argument(
        "--refit-noise", action="store_true", help="fit the noise even where the scans state it"
    )


def _add_check(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--auto",
        action="store_true",
        help="apply the remedies that the findings call for, and print the flags that repeat them",
    )
    group.add_argument("--strict", action="store_true", help="fail if there is any finding")
    group.add_argument("--no-check", action="store_true", help="do not check the data")


def _add_filter_shapes(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--polynomial-order",
        type=whole_number,
        default=DEFAULT_SHAPE.polynomial_order,
        metavar="N",
        help="of the polynomial that is taken off each sweep (default: %(default)s)",
    )
    group.add_argument(
        "--azimuth-bin",
        type=positive_float,
        default=DEFAULT_SHAPE.azimuth_bin_deg,
        metavar="DEGREES",
        help="the width of the azimuth filter's bins (default: %(default)s)",
    )
    group.add_argument(
        "--notch-width",
        type=positive_float,
        default=DEFAULT_SHAPE.notch_width_hz,
        metavar="HZ",
        help="the width of each band that the notch filter cuts (default: %(default)s)",
    )


def _add_outputs(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--offsets", type=Path, metavar="OFFSETS.h5", help="the solved offsets")
    group.add_argument(
        "--cleaned", type=Path, metavar="FOLDER", help="each scan less its offsets, as a scan file"
    )
    group.add_argument(
        "--unmeasured", type=Path, metavar="MODES.h5", help="the sky modes that the templates mimic"
    )
    options.add_preview(group)
    group.add_argument(
        "--report",
        type=Path,
        metavar="QUALITY.html",
        help="one page with the findings, the map, each spectrum against its model, and the cuts",
    )


def run(args: argparse.Namespace) -> None:
    from stripeless._runtime import parallel
    from stripeless._runtime.files import check_outputs
    from stripeless.api.mapping import make_map
    from stripeless.api.maps import cleaned_paths, json_path
    from stripeless.io.choices import Choices
    from stripeless.io.open import open_scans

    if args.unmeasured and not (args.template or args.auto):
        raise StripelessError("--unmeasured needs a --template: only those leave modes unmeasured")
    for folder in args.scans if args.cleaned else ():
        if folder.is_dir() and args.cleaned.resolve().is_relative_to(folder.resolve()):
            raise StripelessError(
                f"{args.cleaned} is inside {folder}, whose next map would count the data twice: "
                "name a folder outside it"
            )
    comm = parallel.world(args.ranks)
    opened = open_scans(args.scans, Choices.parse(options.choices(args)))
    cleaned = cleaned_paths(args.cleaned, opened.scans) if args.cleaned else []
    outputs = args.out, json_path(args.out), args.offsets, args.unmeasured, args.preview
    inputs = *opened.paths, *options.input_files(args), args.noise
    check_outputs(filter(None, [*outputs, args.report, *cleaned]), filter(None, inputs))
    sky = make_map(
        opened,
        args.nside,
        stokes=args.stokes,
        method=args.method,
        baseline_s=args.baseline,
        prior=args.prior,
        templates=args.template,
        drop_unmeasured=args.drop_unmeasured,
        half=args.half,
        mask=args.mask,
        mask_column=args.mask_column,
        mask_coord=args.mask_coord,
        noise=args.noise,
        refit_noise=args.refit_noise,
        spectrum=args.spectrum,
        auto=args.auto,
        strict=args.strict,
        check=not args.no_check,
        **options.remedies(args),
        polynomial_order=args.polynomial_order,
        azimuth_bin_deg=args.azimuth_bin,
        notch_width_hz=args.notch_width,
        tolerance=args.tolerance,
        max_iterations=args.max_iterations,
        keep_offsets=bool(args.offsets or args.cleaned),
        keep_spectra=bool(args.report),
        threads=args.threads,
        comm=comm,
        gather=False,
    )
    _write(args, sky, opened.scans, cleaned, comm)
    solved = sum(comm.gather(sky.solved.sum()))
    log.info(
        f"wrote {args.out}: {sky.stokes} in {solved:,} pixels, after "
        f"{sky.info['iterations']} iterations on {comm.size} rank{'s' * (comm.size > 1)}"
    )


def _write(
    args: argparse.Namespace,
    sky: SkyMap,
    sources: list[ScanReader],
    cleaned: list[Path],
    comm: Comm,
) -> None:
    from stripeless._runtime.files import all_or_none
    from stripeless._runtime.progress import track
    from stripeless.api.maps import stage_map, write_cleaned, write_offsets, write_unmeasured

    offsets = [part for own in comm.gather(sky.offsets) for part in own] if args.offsets else []
    places = {source.name: (path, source) for source, path in zip(sources, cleaned, strict=False)}
    whole = sky.gathered(comm) if args.unmeasured or args.preview or args.report else sky
    with all_or_none(comm) as staged:
        stage_map(args.out, sky, staged, comm)
        if comm.rank == 0:
            if args.offsets:
                mapped = [source for source in sources if source.name not in sky.info["left_out"]]
                write_offsets(staged(args.offsets), offsets, mapped)
            if args.unmeasured:
                write_unmeasured(staged(args.unmeasured), whole)
            if args.preview:
                from stripeless.report.preview import write_preview

                write_preview(staged(args.preview), whole)
            if args.report:
                from stripeless.report.quality import write_quality_report

                write_quality_report(staged(args.report), whole)
        for part in track(sky.offsets if cleaned else [], "cleaned scans"):
            path, source = places[part.scan]
            write_cleaned(staged(path), source, sky, part)

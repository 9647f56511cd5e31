"""Make a HEALPix map from time-ordered data (TOD), with its hit counts and
white-noise covariance. The default method is destriping, which models the 1/f
noise as one offset per baseline and solves for the offsets and the sky
together (section 2.2 of Sutton et al. 2010).

If a scan states no noise model, one is fitted first. The TOD are then checked
against the model. Each problem found is a warning that names the flag which
remedies it, and --auto applies those remedies for you. MAP.json, beside the
map, records the settings, the solver's convergence and the findings.

examples:
  stripeless map scans/*.h5 --out map.fits --preview map.png
  stripeless map scans/*.h5 --out map.fits --auto --report quality.html
  stripeless map scans/*.h5 --out map.fits --nside 1024 --noise noise.csv
  stripeless map obs/ --out map.fits --band 150 --detectors '!D3*' --coord G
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
    options.add_scans(parser)
    _add_map(parser.add_argument_group("the map"))
    _add_outputs(parser.add_argument_group("further outputs"))
    _add_method(parser.add_argument_group("map-making method"))
    _add_templates(parser.add_argument_group("templates (with destripe or gls)"))
    _add_filter_shapes(parser.add_argument_group("filter settings"))
    _add_noise(parser.add_argument_group("noise model"))
    _add_check(parser.add_argument_group("data check"))
    options.add_remedies(parser.add_argument_group("remedies (all are off by default)"))
    options.add_source_mask(parser)
    options.add_choices(parser)
    options.add_parallel(parser)


def _add_map(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--out", type=Path, required=True, metavar="MAP.fits", help="the file to write (required)"
    )
    group.add_argument(
        "--nside",
        type=positive_int,
        default=512,
        metavar="N",
        help="the HEALPix resolution, a power of 2 up to 8192 (default: 512)",
    )
    options.add_stokes(group)
    group.add_argument(
        "--half",
        metavar="SPLIT:N",
        help="map half of the data for a null test, with N = 1 or 2. SPLIT is scan (alternate "
        "scans), detector (alternate horns) or direction (of the sweep). It may also be "
        "detectors=PATTERN, band=BAND, time=START..STOP or flags=FLAGS: half 1 is then that "
        "selection, and half 2 is the rest",
    )


def _add_method(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--method",
        default="destripe",
        type=str.lower,
        metavar="NAME",
        help="destripe (default), gls (the maximum-likelihood map), bin (the naive map), or a "
        "filter that is applied to the TOD before binning: prewhiten, overwhiten, notch, "
        "polynomial, azimuth or polynomial_azimuth",
    )
    group.add_argument(
        "--baseline",
        type=positive_float,
        metavar="SECONDS",
        help="the length of a destriping baseline (default: 0.1 / f_knee, from the highest knee "
        "frequency in each scan)",
    )
    group.add_argument(
        "--prior",
        type=str.lower,
        choices=("correlated", "independent", "none"),
        help="the noise prior on the offsets: with the 1/f noise correlated between detectors, "
        "with the detectors independent, or no prior (default: correlated if a correlation is "
        "stated or fitted, and otherwise independent)",
    )
    group.add_argument(
        "--tolerance",
        type=positive_float,
        default=1e-6,
        metavar="X",
        help="the relative residual at which the PCG solver stops (default: 1e-6)",
    )
    group.add_argument(
        "--max-iterations",
        type=whole_number,
        default=1000,
        metavar="N",
        help="fail if the solver has not converged after N iterations (default: 1000)",
    )


def _add_templates(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--template",
        action="append",
        default=[],
        metavar="NAME",
        help="solve for a further term along with the sky, and repeat the flag for several. For "
        "ground pick-up: ground[:PIECES] (a spline in azimuth for each detector), "
        "horn-ground[:PIECES] (one for each horn) or azimuth[:BINS] (steps in azimuth). For a "
        "common mode: common-mode[:SAMPLES] (of the focal plane) or horn-mode[:SAMPLES] (of each "
        "horn). For drifts within a baseline: legendre[:ORDER] or fourier[:ORDER]",
    )
    group.add_argument(
        "--drop-unmeasured",
        action=argparse.BooleanOptionalAction,
        help="remove from the map the sky modes that are degenerate with the templates (default: "
        "on with ground or azimuth, and with horn-ground if they hold Q or U)",
    )


def _add_filter_shapes(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--polynomial-order",
        type=whole_number,
        default=DEFAULT_SHAPE.polynomial_order,
        metavar="N",
        help="the order of the polynomial that is subtracted from each sweep, for the polynomial "
        "filter (default: %(default)s)",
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
        help="the width of the bands that the notch filter cuts, at the scan frequency and at "
        "twice that (default: %(default)s)",
    )


def _add_noise(group: argparse._ArgumentGroup) -> None:
    either = group.add_mutually_exclusive_group()
    either.add_argument(
        "--noise",
        type=Path,
        metavar="NOISE.csv",
        help="take the noise model from a table that `stripeless noise` wrote (default: the model "
        "that each scan states, or else a fit)",
    )
    either.add_argument(
        "--refit-noise", action="store_true", help="fit the noise even if the scans state a model"
    )
    options.add_spectrum(group)


def _add_check(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--auto",
        action="store_true",
        help="apply the remedies that the findings call for and map again, until there is none "
        "to add. It prints the flags that reproduce the final map",
    )
    group.add_argument(
        "--strict", action="store_true", help="treat any finding as an error, and write no map"
    )
    group.add_argument("--no-check", action="store_true", help="skip the data check")


def _add_outputs(group: argparse._ArgumentGroup) -> None:
    options.add_preview(group)
    group.add_argument(
        "--offsets",
        type=Path,
        metavar="OFFSETS.h5",
        help="the solved offsets in uK, and the amplitudes of any templates",
    )
    group.add_argument(
        "--cleaned",
        type=Path,
        metavar="FOLDER",
        help="the destriped TOD: a copy of each scan with the remedies applied, and with the "
        "offsets and templates subtracted",
    )
    group.add_argument(
        "--unmeasured",
        type=Path,
        metavar="MODES.h5",
        help="the sky modes that are degenerate with the templates",
    )
    group.add_argument(
        "--report",
        type=Path,
        metavar="QUALITY.html",
        help="a data-quality page, with the findings, the map, the cuts, and each detector's PSD "
        "against its noise model",
    )
    options.add_force(group)


def run(args: argparse.Namespace) -> None:
    from stripeless._runtime import parallel
    from stripeless.api.mapping import make_map
    from stripeless.api.maps import cleaned_paths, map_outputs
    from stripeless.io import outputs
    from stripeless.io.choices import Choices
    from stripeless.io.open import open_scans

    if args.unmeasured and not (args.template or args.auto):
        raise StripelessError(
            "--unmeasured needs a --template, because it writes the sky modes that are degenerate "
            "with the templates"
        )
    for folder in args.scans if args.cleaned else ():
        if folder.is_dir() and args.cleaned.resolve().is_relative_to(folder.resolve()):
            raise StripelessError(
                f"--cleaned {args.cleaned} is inside the input folder {folder}, so a later map of "
                "that folder would count the data twice: choose a folder outside it"
            )
    comm = parallel.world(args.ranks)
    opened = open_scans(args.scans, Choices.parse(options.choices(args)))
    cleaned = cleaned_paths(args.cleaned, opened.scans) if args.cleaned else []
    written = [
        *map_outputs(args.out),
        (args.offsets, outputs.OFFSETS),
        (args.unmeasured, outputs.UNMEASURED),
        (args.preview, outputs.PREVIEW),
        (args.report, outputs.QUALITY_REPORT),
        *((path, outputs.CLEANED_SCAN) for path in cleaned),
    ]
    inputs = *opened.paths, *options.input_files(args), args.noise
    outputs.check_outputs(written, inputs, force=args.force, comm=comm)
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
    """Write all the outputs or none. Every rank must call it, with `sky` its share of the map."""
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
        for part in track(sky.offsets if cleaned else [], "writing cleaned scans"):
            path, source = places[part.scan]
            write_cleaned(staged(path), source, sky, part)

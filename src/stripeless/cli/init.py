"""Copy one of the packaged workflow configs, with its comments, for you to edit.
By default the copy is config.yaml in the current folder, which is the file
that `stripeless run` looks for.

examples:
  stripeless init                   the full simulation of Sutton et al. 2010
  stripeless init --from quick      a version that runs in a few minutes
  stripeless init --from own-data mine.yaml     for your own observations
"""

import argparse
from pathlib import Path

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless._runtime.progress import log
from stripeless.cli.options import add_force

_HEADER = """\
# The keys in this file override the packaged defaults. If you delete a key or a noise case, its
# default still applies. To drop a noise case, set it to null.

"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        default=Path(),
        metavar="FILE",
        help="the file to write, or a folder in which to write config.yaml (default: config.yaml)",
    )
    parser.add_argument(
        "--from",
        dest="source",
        default="paper",
        metavar="NAME",
        help="the packaged config to copy: paper (default), quick, own-data, scan-study, "
        "conventions, wide or systematics",
    )
    add_force(parser)


def run(args: argparse.Namespace) -> None:
    from stripeless.config.load import project_root
    from stripeless.io.outputs import Kind, check_outputs

    packaged = {path.stem: path for path in sorted((project_root() / "config").glob("*.yaml"))}
    packaged["paper"] = packaged.pop("config")
    source = packaged.get(args.source.lower().removesuffix(".yaml"))
    if source is None:
        raise StripelessError(
            f"there is no packaged config {args.source!r}: choose from {', '.join(packaged)}"
        )
    is_folder = args.file.is_dir() or not args.file.suffix
    target = args.file / "config.yaml" if is_folder else args.file
    copies = {path: _HEADER.encode() + path.read_bytes() for path in packaged.values()}
    unedited = Kind.exactly("an unedited config", copies.values())
    check_outputs([(target, unedited)], [source], force=args.force)
    with whole_file(target) as partial:
        partial.write_bytes(copies[source])
    log.info("wrote %s: edit it, then run `stripeless run --configfile %s`", target, target)

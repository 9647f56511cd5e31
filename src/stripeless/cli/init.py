"""Write a commented config to edit. `stripeless run` reads config.yaml from its folder.

examples:
  stripeless init                     the paper at full size, as config.yaml
  stripeless init --from quick        the short run instead
  stripeless init mine.yaml           for `stripeless run --configfile mine.yaml`
"""

import argparse
import os
from pathlib import Path

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file
from stripeless._runtime.progress import log

_HEADER = """\
# These keys override the packaged default. A key or a case that you delete keeps its default:
# to drop a case, set it to null.

"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", type=Path, default=Path(), help="a file or folder (default: config.yaml)"
    )
    parser.add_argument(
        "--from",
        dest="source",
        default="paper",
        metavar="NAME",
        help="the packaged config to copy: paper (default), quick, own-data, scan-study, "
        "conventions, wide or systematics",
    )
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")


def run(args: argparse.Namespace) -> None:
    from stripeless.config.load import project_root

    packaged = {path.stem: path for path in sorted((project_root() / "config").glob("*.yaml"))}
    packaged["paper"] = packaged.pop("config")
    source = packaged.get(args.source.lower().removesuffix(".yaml"))
    if source is None:
        raise StripelessError(f"no packaged config {args.source!r}: use {', '.join(packaged)}")
    is_folder = args.file.is_dir() or not args.file.suffix
    target = args.file / "config.yaml" if is_folder else args.file
    if os.path.lexists(target) and not args.force:
        raise StripelessError(f"{target} exists: name another file, or replace it with --force")
    with whole_file(target) as partial:
        partial.write_text(_HEADER + source.read_text(encoding="utf-8"), encoding="utf-8")
    log.info("wrote %s: edit it, then `stripeless run --configfile %s`", target, target)

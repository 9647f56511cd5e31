"""Which files a command or a public writer may replace: its own earlier output of the same kind.

A kind is recognised by content, from a short sample of the file. Doubt keeps the file.
"""

import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from stripeless._runtime.errors import NotReplacedError, StripelessError
from stripeless._runtime.notes import listed
from stripeless._runtime.parallel import ALONE, Comm
from stripeless.io.fits_table import COMPRESSED

_SAMPLE_BYTES = 1 << 16
_COMPRESSED_STARTS = b"\x1f\x8b", b"BZh", b"\xfd7zXZ"


class Kind(NamedTuple):
    """One kind of output."""

    name: str  # for messages
    pattern: str  # matches the start of `_sample`
    mark: str = ""  # what its writer stores, if the layout alone does not tell the kind

    @classmethod
    def exactly(cls, name: str, contents: Iterable[bytes]) -> "Kind":
        """The kind of a short text file that has one of these contents."""
        return cls(name, "|".join(re.escape(one.decode("latin-1")) + r"\Z" for one in contents))


def _scan(name: str, origin: str) -> Kind:
    return Kind(name, rf"HDF5 stripeless-scan {origin}\Z", origin)


def _picture(name: str, caption: str, uncaptioned: str) -> Kind:
    return Kind(name, rf"{_CAPTION}{caption}|{_EMPTY_PNG_CAPTION}|{uncaptioned}", caption)


# Where matplotlib puts a caption in a PNG, a PDF and an SVG file.
_PNG, _PDF = r"\x89PNG.{,200}Description", r"%PDF.*INFO<< /Creator \(Matplotlib[^)]*\)"
_PDF += r"\s/Producer \([^)]*\)\s"
_SVG = r"<\?xml[^>]*>\s<!DOCTYPE svg.{,1000}<dc:description>"
_CAPTION = rf"(?:{_PNG}|{_PDF}/Subject \((?:\xfe\xff)?|{_SVG})"
# Version 0.1.0 gave previews and noise plots no caption. Unlike a user's own plots, they have an
# empty one or, as the PDF of the noise, no date and a page that is 1 to 5 panels wide.
_EMPTY_PNG_CAPTION = rf"{_PNG}\x13\x09!#"  # the chunk's checksum follows at once
_NOISE_PAGE = r"(?=.{,2000}/MediaBox \[ 0 0 (?:223\.2|374\.4|525\.6|676\.8|828) )"

MAP = Kind("a map", r"SIMPLE  =.*= 'UU_COV  '.*CREATOR = 'stripeless'")
# A kind of its own, or `coadd --out maps/*.fits` would replace the first of the maps.
COADDED_MAP = Kind("a co-added map", MAP.pattern + r""".*SETTINGS= '\{"method":[^,]*,"maps":""")
# The second form is that of version 0.1.0.
RECORD = Kind(
    "a map's record",
    r'\{\n  ("creator": "stripeless"|"method": "\w+",\n  "(iterations|maps)":.*\n  "coord": )',
)
OFFSETS = Kind("a file of offsets", "HDF5 stripeless-offsets ")
UNMEASURED = Kind("a file of unmeasured modes", "HDF5 stripeless-unmeasured ")
SAVED_SCAN = _scan("a saved scan", "write_scan")
SIMULATED_SCAN = _scan("a simulated scan", "simulated")
CLEANED_SCAN = _scan("a cleaned scan", "cleaned")
# A user's table may have our headings, but a number that was typed is shorter than a computed one.
NOISE_TABLE = Kind(
    "a fitted noise table",
    r"detector,sigma_uK,f_knee_hz,alpha,sample_rate_hz(,(scan|mode\d+|shared\d+|bins_hz|\w+_power))*"
    r'(?=\n)(?!.*\n[^,"\n]*,[\d.]{1,7},)',
)
BANDPOWERS = Kind(
    "a table of bandpowers", r"ell_min,ell_max(,[TEB]{2}\w*)+\n\d+,\d+,-?([\d.]{8}|0\.0\b)"
)
WINDOWS = Kind("a table of bandpower windows", r"ell_min,ell_max,ell(,[TEB]{2}\w*)+\n\d+,\d+,0,")
PREVIEW = _picture(
    "a map's preview", "A map and its hits, by stripeless", rf"{_PDF}/Subject \(\) >>"
)
NOISE_PLOT = _picture(
    "a plot of noise fits", "Noise PSDs and their fits, by stripeless", rf"{_NOISE_PAGE}{_PDF}>>"
)
QUALITY_REPORT = Kind(
    "a quality report", r'\s*<!DOCTYPE html>.{,200}href="data:,">\n<title>Map quality</title>'
)
COMPARISON_FIGURE = Kind("a comparison of two runs", rf"{_CAPTION}One column for each run\. Top: ")
COMPARISON_TABLE = Kind("a comparison of two runs", "run,case,method,peak,peak_error,peak_loss,")

Output = tuple[str | Path | None, Kind]


def check_outputs(
    outputs: Iterable[Output],
    inputs: Iterable[str | Path | None] = (),
    *,
    force: bool,
    comm: Comm = ALONE,
) -> None:
    """Refuse outputs that would destroy a file, or cannot be written. Call it before the work.

    It creates no file, and passes over a path that is None. `force` allows any file but an input
    to be replaced. Every rank must call it, and all of them raise if one does.
    """
    wanted, problem = [(Path(path), kind) for path, kind in outputs if path is not None], None
    try:
        _check_paths([path for path, _ in wanted], [Path(path) for path in inputs if path])
        if not force:
            _check_kinds(wanted)
    except StripelessError as error:
        problem = error
    if first := next(filter(None, comm.gather(problem)), None):
        raise first


def _check_paths(outputs: list[Path], inputs: list[Path]) -> None:
    read, written = set(map(_identity, inputs)), set()
    folders = {folder for path in outputs for folder in _landing(path).parents}
    for path in outputs:
        identity = _identity(path)
        if identity in read:
            raise StripelessError(
                f"{path} is an input, and inputs are never overwritten: choose another output path"
            )
        _check_writable(path)
        if identity in written or _landing(path) in folders:
            raise StripelessError(
                f"two outputs would both be written to {path}: choose another name for one of them"
            )
        written.add(identity)


def _check_kinds(outputs: list[tuple[Path, Kind]]) -> None:
    kept = [
        (path, kind)
        for path, kind in outputs
        if os.path.lexists(place := _landing(path))
        and not re.match(kind.pattern, _sample(place), re.DOTALL)
    ]
    if kept:
        (path, kind), others = kept[0], [str(path) for path, _ in kept[1:]]
        likewise = f" (likewise {listed(others, 3)})" if others else ""
        raise NotReplacedError(
            f"{path} exists, and is not recognised as {kind.name} that stripeless wrote{likewise}: "
            f"choose another name, or replace {'them' if others else 'it'} with"
        )


def _sample(path: Path) -> str:
    """Text that tells a file's kind: its first bytes, or its metadata. Empty if it is unreadable.

    NULs are dropped, so that a caption reads the same in UTF-16.
    """
    try:
        with open(path, "rb") as file:
            start = file.read(_SAMPLE_BYTES)
            if start.startswith(b"%PDF"):
                # Its own metadata are the last object before the index, whose place ends the file.
                # Any others belong to figures within it.
                file.seek(-40, os.SEEK_END)
                index = int(file.read().split()[-2])
                file.seek(max(index - _SAMPLE_BYTES, 0))
                info = file.read(min(index, _SAMPLE_BYTES)).rpartition(b" obj\n")[2]
                start = start[:2000] + b"INFO" + info
        if start.startswith(_COMPRESSED_STARTS):
            with COMPRESSED[path.suffix](path, "rb") as file:
                start = file.read(_SAMPLE_BYTES)
        if start.startswith(b"\x89HDF"):
            from stripeless.io.hdf5 import plain, reading

            with reading(path) as hdf5:
                return f"HDF5 {plain(hdf5.attrs.get('format'))} {plain(hdf5.attrs.get('origin'))}"
    except Exception:  # each decompressor has errors of its own
        return ""
    return start.replace(b"\0", b"").decode("latin-1")


def _landing(path: Path) -> Path:
    """Where a write would land once missing folders are made, as for `absent/../map.fits`."""
    return Path(os.path.realpath(path.parent), path.name)


def _identity(path: Path) -> tuple[int, int] | str:
    """A key that is the same for every path to one file, including links."""
    try:
        status = _landing(path).stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _check_writable(path: Path) -> None:
    place = _landing(path)
    try:
        if place.exists() and not place.is_file():
            kind = "a folder" if place.is_dir() else "not an ordinary file"
            raise StripelessError(f"cannot write {path}: it is {kind}")
        folder = next(filter(os.path.lexists, path.absolute().parents))
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise StripelessError(f"cannot write {path}: {error.strerror}") from error

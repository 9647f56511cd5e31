"""Opening scans of any format, and checking that they can go into one map."""

from __future__ import annotations

import hashlib
import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import track
from stripeless.io import litebird, scan_file, toast
from stripeless.io.hdf5 import reading
from stripeless.io.reader import ScanReader

# A format is a module with `recognises(file) -> bool` and `read(file) -> Source`.
_FORMATS = (scan_file, toast, litebird)
_PROBES, _PROBE_BYTES = 32, 512


def open_scan(path: str | os.PathLike[str]) -> ScanReader:
    """Open a scan file, or an observation of TOAST 3 or litebird_sim. No samples are read yet."""
    with reading(Path(path)) as file:
        for module in _FORMATS:
            if module.recognises(file):
                try:
                    source: ScanReader = module.read(file)
                except (AttributeError, LookupError, TypeError, ValueError) as error:
                    # The other packages' files have too many parts to foresee each one's faults.
                    raise StripelessError(
                        f"{path}: part of the file is missing or malformed ({error})"
                    ) from error
                source.path = Path(path).absolute()
                return source
    raise StripelessError(
        f"{path}: this HDF5 file is neither a scan file (whose attribute format is "
        f'"{scan_file.FORMAT}") nor an observation of TOAST 3 or litebird_sim'
    )


def open_scans(scans: Iterable[ScanReader | str | os.PathLike[str]]) -> list[ScanReader]:
    """Open the scans of one map. Refuse any that is there twice, and mixed coordinate frames."""
    sources = [
        scan if isinstance(scan, ScanReader) else open_scan(scan)
        for scan in track(list(scans), "opening scans")
    ]
    if not sources:
        raise StripelessError("no scans were given")
    _refuse_repeats(sources)
    for source in sources:
        if source.coord != sources[0].coord:
            raise StripelessError(
                f"the scans are in different coordinate frames: {sources[0].name} is in "
                f"{sources[0].coord}, but {source.name} is in {source.coord}"
            )
    return sources


def _refuse_repeats(sources: list[ScanReader]) -> None:
    for first, second, *_ in _alike(sources, _identity):
        if first.name == second.name:
            raise StripelessError(f"{first.name} is given twice")
        raise StripelessError(f"{first.name} and {second.name} are the same file, given twice")
    # Only files that agree in a few short stretches are read whole.
    for suspects in _alike([source for source in sources if source.path], _probe):
        for first, second, *_ in _alike(suspects, _digest):
            raise StripelessError(
                f"{second.name} is a copy of {first.name}: the same data would count twice"
            )


def _alike(
    sources: list[ScanReader], key: Callable[[ScanReader], Hashable]
) -> list[list[ScanReader]]:
    groups = defaultdict(list)
    for source in sources:
        groups[key(source)].append(source)
    return [group for group in groups.values() if len(group) > 1]


def _identity(source: ScanReader) -> Hashable:
    if source.path is None:
        return id(source)
    status = source.path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else source.path.resolve()


def _probe(source: ScanReader) -> Hashable:
    with open(str(source.path), "rb", buffering=0) as file:
        size, digest = file.seek(0, os.SEEK_END), hashlib.sha256()
        for probe in range(_PROBES):
            file.seek(size * probe // _PROBES)
            digest.update(file.read(_PROBE_BYTES))
    return size, digest.digest()


def _digest(source: ScanReader) -> Hashable:
    with open(str(source.path), "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()

"""Opening scans of any format, and checking that they can go into one map."""

from __future__ import annotations

import hashlib
import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import Note, listed, report
from stripeless._runtime.progress import track
from stripeless.io import litebird, scan_file, sotodlib, toast
from stripeless.io.choices import Choices
from stripeless.io.hdf5 import reading
from stripeless.io.reader import ScanReader
from stripeless.io.selection import bands_of, require_matches, select, split_at_gaps

FilePath = str | os.PathLike[str]

# A format is a module with `recognises(file) -> bool` and `read(file, choices) -> [ScanReader]`.
_FORMATS = (scan_file, toast, litebird, sotodlib)
_NO_SCAN = (
    f'is neither a scan file (whose attribute format is "{scan_file.FORMAT}") nor an observation '
    "of TOAST 3, litebird_sim or sotodlib"
)
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
_PROBES, _PROBE_BYTES = 32, 512


def open_scan(path: FilePath, **choices: Any) -> ScanReader:
    """Open a scan file, or an observation of TOAST 3, litebird_sim or sotodlib.

    No samples are read until they are asked for: as `signal`, `flags`, `theta`, `phi`, `psi`,
    `hwp`, `azimuth` or `times`. `replace(signal=...)` gives a changed copy that can be mapped.
    Each list below may also be text with commas, as on the command line.

    Args:
        path: The file.
        detectors: Names or patterns such as "*A-150". One that starts with "!" leaves out.
        band: Frequencies in GHz, or the bands' names.
        time: Ranges, each `(start, stop)` or "START..STOP". An end is a date, seconds on the
            file's clock, "+SECONDS" from the file's start, or None.
        flags: Those that cut a sample: bit masks, names, "NAME:BITS", "default" or "none".
        coord: Rotate the pointing to this frame: "C", "G" or "E".
        component: The time streams to add up, where the file has several.
        noise_model: The one to read, where the file has several, or "none".
        group: The HDF5 group, where the file has several `AxisManager`s.
        units: "K_CMB", "mK_CMB" or "uK_CMB", where the file does not say.
        site: A name such as "so", or "lon=DEGREES,lat=DEGREES,height=METRES", for a file that
            holds azimuth and elevation.
        input_coord: The frame of the pointing, where the file does not say.
        demod_frame: "sky" or "horizon": the frame of TOAST's demodulated Q and U, where the file
            does not say.

    Raises:
        StripelessError: The file cannot be read, or a choice is needed or matches nothing.
    """
    chosen = Choices.parse(choices)
    scans, _ = _selected(_read(Path(path), chosen), chosen)
    if len(scans) > 1:
        names = listed([scan.name for scan in scans])
        raise StripelessError(f"open_scan opens one observation, but the group matches {names}")
    report(scans[0].take_notes())
    return scans[0]


@dataclass(frozen=True)
class OpenScans:
    """The scans of one map: selected, in one frame, and split at their gaps."""

    scans: list[ScanReader]
    paths: list[Path]  # of every file that was opened
    left_out: dict[str, str]  # by name, why
    notes: list[Note]  # besides the scans' own


def open_scans(given: Sequence[ScanReader | FilePath], choices: Choices) -> OpenScans:
    """Open scans, files and folders. Refuse any that is there twice, and mixed frames."""
    opened: list[ScanReader] = []
    notes: list[Note] = []
    items = [entry for item in given for entry in _expanded(item)]
    for item, in_folder in track(items, "opening scans"):
        if isinstance(item, ScanReader):
            opened.append(_already_open(item, choices))
        elif found := _read(item, choices, required=not in_folder):
            opened += found
        else:
            notes.append(Note(str(item), f"passed over: it {_NO_SCAN}", "no scan"))
    if not opened:
        index = "no scans were given: for a TOAST volume, give its folder and not its index"
        none = index if given else "no scans were given"
        raise StripelessError(f"{items[0][0]} {_NO_SCAN}" if items else none)
    _refuse_repeats(opened)
    scans, left_out = _selected(opened, choices)
    for scan in scans:
        if scan.coord != scans[0].coord:
            raise StripelessError(
                f"the scans are in different coordinate frames: {scans[0].name} is in "
                f"{scans[0].coord}, but {scan.name} is in {scan.coord}: choose one with --coord"
            )
    if len(bands := bands_of(scans)) > 1 and not all(_chose_band(scan) for scan in scans):
        message = f"{len(bands)} bands go into one map ({listed(bands)}): choose with --band"
        notes.append(Note("", message, "bands"))
    stretches = [part for scan in scans for part in split_at_gaps(scan)]
    paths = [scan.path for scan in opened if scan.path]
    return OpenScans(stretches, paths, left_out, notes + _overlaps(stretches))


def files_in(given: Iterable[FilePath]) -> list[Path]:
    """The files that `open_scans` would open."""
    return [path for item in given for path, _ in _expanded(item)]


def _expanded(item: ScanReader | FilePath) -> list[tuple[Any, bool]]:
    """Each scan or file that `item` stands for, and whether it was found in a folder."""
    if isinstance(item, ScanReader):
        return [(item, False)]
    if not (path := Path(item)).is_dir():
        # A shell's `volume/*` includes TOAST's index.
        return [] if path.is_file() and path.name.startswith("index.sqlite") else [(path, False)]
    found = []
    for folder, folders, names in os.walk(path, onerror=_unreadable, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [Path(folder, name) for name in names if not name.startswith(".")]
    # One that is named as HDF5 but is not must be reported: it may be a damaged observation.
    found = [p for p in found if p.suffix.lower() in _HDF5_SUFFIXES or h5py.is_hdf5(p)]
    if not found:
        raise StripelessError(f"{path}: this folder holds no HDF5 file")
    return [(file, True) for file in sorted(found)]


def _unreadable(error: OSError) -> None:
    raise StripelessError(f"cannot read {error.filename}: {error.strerror}")


def _read(path: Path, choices: Choices, required: bool = True) -> list[ScanReader]:
    """The file's scans. One of no known format is refused if it is `required`, or else has none."""
    with reading(path) as file:
        module = next((module for module in _FORMATS if module.recognises(file)), None)
        if module is None:
            if required:
                raise StripelessError(f"{path}: this HDF5 file {_NO_SCAN}")
            return []
        try:
            scans: list[ScanReader] = module.read(file, choices)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            # The other packages' files have too many parts to foresee each one's faults.
            raise StripelessError(
                f"{path}: part of the file is missing or malformed ({error})"
            ) from error
    for scan in scans:
        scan.path = path.absolute()
    return scans


def _already_open(scan: ScanReader, choices: Choices) -> ScanReader:
    for key in choices.for_opening().given():
        raise StripelessError(f"{scan.name} is already open: give {key} to open_scan")
    return scan


def _selected(
    opened: Sequence[ScanReader], choices: Choices
) -> tuple[list[ScanReader], dict[str, str]]:
    require_matches(opened, choices)
    parts = [select(scan, choices) for scan in opened]
    if not any(parts):
        first, last = opened[0].times[[0, -1]]
        span = f": {opened[0].name} runs from {first:.1f} to {last:.1f} s" * bool(choices.time)
        raise StripelessError(f"the selection holds no sample{span}")
    empty = (scan.name for scan, part in zip(opened, parts, strict=True) if part is None)
    return [part for part in parts if part], dict.fromkeys(empty, "none of it is selected")


def _chose_band(scan: ScanReader) -> bool:
    return "band" in scan.record.get("choices", {})


def _overlaps(scans: list[ScanReader]) -> list[Note]:
    """Files that differ may still hold the same data: a raw and a cleaned copy, for one."""
    start_s = {scan: _start_s(scan) for scan in scans}
    timed = sorted(filter(start_s.get, scans), key=start_s.__getitem__)
    return [
        Note(
            second.origin,
            f"it has the same detectors at the same times as {first.origin}: if that is a copy, "
            "the data count twice, so give only one",
            "same times",
        )
        for group in _alike(timed, lambda scan: scan.names[0])
        for first, second in itertools.pairwise(group)
        if first.origin != second.origin
        and start_s[second] < start_s[first] + 0.9 * first.samples / first.sample_rate_hz
    ]


def _start_s(scan: ScanReader) -> float:
    """0 if the scan has no clock, or one that counts from its own start."""
    if scan.clock is None or not scan.clock.first:
        return 0.0
    first = scan.with_samples(scan.span.start, scan.span.start + 1)
    return float(first.times[0]) if scan.span.start else scan.clock.first


def _refuse_repeats(scans: list[ScanReader]) -> None:
    for first, second in _sharing_samples(_alike(scans, _identity)):
        if first.name == second.name:
            raise StripelessError(f"{first.name} is given twice")
        raise StripelessError(f"{first.name} and {second.name} are the same file, given twice")
    # Only files that agree in a few short stretches are read whole.
    for suspects in _alike([scan for scan in scans if scan.path], _probe):
        if len({_identity(scan) for scan in suspects}) > 1:
            for first, second in _sharing_samples(_alike(suspects, _digest)):
                raise StripelessError(
                    f"{second.name} is a copy of {first.name}: the same data would count twice"
                )


def _sharing_samples(groups: list[list[ScanReader]]) -> Iterable[tuple[ScanReader, ScanReader]]:
    """Different parts of one file may go into one map."""
    return (
        (a, b)
        for group in groups
        for a, b in itertools.combinations(group, 2)
        if a.record.get("group") == b.record.get("group")
        and max(a.span.start, b.span.start) < min(a.span.stop, b.span.stop)
        and not set(a.names).isdisjoint(b.names)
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

"""Opening scans of any format, and checking that they can go into one map."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import Note, listed, report
from stripeless._runtime.progress import track
from stripeless.io import litebird, offers, scan_file, sotodlib, toast
from stripeless.io.choices import Choices
from stripeless.io.hdf5 import reading
from stripeless.io.reader import ScanReader
from stripeless.io.repeats import refuse_copies, refuse_overlaps
from stripeless.io.selection import require_matches, select, split_at_gaps

FilePath = str | os.PathLike[str]

# A format is a module with `recognises(file) -> bool` and `read(file, choices) -> [ScanReader]`.
_FORMATS = (scan_file, toast, litebird, sotodlib)
_NO_SCAN = (
    f'is neither a scan file (whose attribute format is "{scan_file.FORMAT}") nor an observation '
    "of TOAST 3, litebird_sim or sotodlib"
)
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")


def open_scan(path: FilePath, **choices: Any) -> ScanReader:
    """Open a stripeless scan file, or an HDF5 observation of TOAST 3, litebird_sim or sotodlib.

    The format is recognised from the file's contents. The TOD are not read until they are needed.

    Parameters
    ----------
    path : str or path
        The file.
    **choices
        The keywords below, which select data or supply what the file does not state. Any list may
        also be one string with commas, as on the command line.

    Other Parameters
    ----------------
    detectors : str or list of str, optional
        Detector names, or shell patterns such as ``"*A-150"``. A leading ``!`` excludes the
        matches. By default all detectors.
    band : float, str or list, optional
        Frequencies in GHz, which match to 5%, or band names such as ``"f090"``. By default all.
    merge_bands : bool, default False
        Let detectors of several frequency bands go into one map, which averages their skies.
    time : tuple, str or list, optional
        Time ranges, each ``(start, stop)`` or ``"START..STOP"``, with the stop excluded. Each end
        is a UTC date, seconds on the file's clock, ``"+SECONDS"`` from the file's start, or
        ``None`` (empty in a string) for no limit.
    flags : int, str or list, optional
        The flags that cut a sample: bit masks, names of the file's flag sets, ``"NAME:BITS"``,
        ``"default"`` or ``"none"``. By default, those that the file's own package would use.
    coord : {"C", "G", "E"}, optional
        Rotate the pointing to the equatorial, Galactic or ecliptic frame. By default the file's.
    component : str or list of str, optional
        The TOD components to add up, if the file has several.
    noise_model : str, optional
        The noise model to read, if the file has several, or ``"none"`` to read none.
    group : str or list of str, optional
        The HDF5 group to read, if a sotodlib file holds several ``AxisManager`` objects.
    units : {"uK_CMB", "mK_CMB", "K_CMB"}, optional
        The unit of the TOD, if the file does not state it.
    site : str, optional
        The telescope's site, if the pointing is in azimuth and elevation: a name such as ``"so"``,
        or ``"lon=DEGREES,lat=DEGREES,height=METRES"``.
    input_coord : {"C", "G", "E"}, optional
        The frame of the pointing, if the file does not state it.
    demod_frame : str, optional
        The frame of TOAST's demodulated Q and U, if the file does not state it: ``"sky"``,
        ``"horizon"``, ``"C"``, ``"G"`` or ``"E"``. Add ``"-iau"`` for that convention.
    deconvolve : {"all", "iir", "tau", "none"}, optional
        Which of a sotodlib file's readout filter and time constants are still in its TOD, and must
        be deconvolved. It is needed if the file states either.
    operators : str or list of str, optional
        The pointing and Stokes weights to obey in TOAST's saved job config, or ``"none"``.
    hwp : str, optional
        TOAST's shared field that holds the HWP angle, or ``"none"``. For litebird_sim, ``"ideal"``
        maps a non-ideal HWP as an ideal one.
    time_blocks : int, optional
        litebird_sim's ``n_blocks_time``, if the files do not show it.

    Returns
    -------
    ScanReader
        An object that can be used wherever a ``Scan`` can. It has the same read-only arrays
        (``signal``, ``flags``, ``theta`` and so on, in uK, radians and the COSMO convention), and
        the same ``replace`` method.

    Raises
    ------
    StripelessError
        If the file cannot be read, a selection matches nothing, or a needed keyword is missing.

    Examples
    --------
    Write a file of two detectors, and open one of them from 2 s to 5 s:

    >>> import numpy as np
    >>> import stripeless
    >>> tod, here = np.arange(20.0).reshape(2, 10), np.ones(10)
    >>> scan = stripeless.Scan(tod, here, here, here, sample_rate_hz=1, names=["A", "B"])
    >>> stripeless.write_scan("scan.h5", scan)
    >>> part = stripeless.open_scan("scan.h5", detectors="B", time="+2..+5")
    >>> part.names, part.signal
    (('B',), array([[12., 13., 14.]]))
    """
    chosen = Choices.parse(choices)
    scans, _ = _selected(_read(Path(path), chosen), chosen)
    if len(scans) > 1:
        names = listed([scan.name for scan in scans])
        raise StripelessError(
            f"open_scan opens one observation, but the group matches {names}: name one of them"
        )
    report(scans[0].take_notes())
    return scans[0]


@dataclass(frozen=True)
class OpenScans:
    """The scans of one map: selected, in one frame, and split at their gaps."""

    scans: list[ScanReader]
    paths: list[Path]  # of every file that was opened
    left_out: dict[str, str]  # the reason, by scan name
    notes: list[Note]  # in addition to those that the scans hold


def open_scans(given: Sequence[ScanReader | FilePath], choices: Choices) -> OpenScans:
    """Open scans, files and folders. Repeated data and mixed frames are refused."""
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
    refuse_copies(opened)
    scans, left_out = _selected(opened, choices)
    for scan in scans:
        if scan.coord != scans[0].coord:
            raise StripelessError(
                f"the scans are in different coordinate frames: {scans[0].name} is in "
                f"{scans[0].coord}, but {scan.name} is in {scan.coord}: choose one with --coord"
            )
    stretches = [part for scan in scans for part in split_at_gaps(scan)]
    refuse_overlaps(stretches)
    paths = [scan.path for scan in opened if scan.path]
    return OpenScans(stretches, paths, left_out, notes)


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
    # Keep a file with an HDF5 suffix even if it is not HDF5: it may be a damaged observation.
    found = [p for p in found if p.suffix.lower() in _HDF5_SUFFIXES or h5py.is_hdf5(p)]
    if not found:
        raise StripelessError(f"{path}: this folder holds no HDF5 file")
    return [(file, True) for file in sorted(found)]


def _unreadable(error: OSError) -> None:
    raise StripelessError(f"cannot read {error.filename}: {error.strerror}")


def _read(path: Path, choices: Choices, required: bool = True) -> list[ScanReader]:
    """The file's scans. An unknown format is an error if `required`, and otherwise gives none."""
    with reading(path) as file:
        module = next((module for module in _FORMATS if module.recognises(file)), None)
        if module is None:
            if required:
                raise StripelessError(f"{path}: this HDF5 file {_NO_SCAN}")
            return []
        try:
            scans: list[ScanReader] = module.read(file, choices)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            # Other packages' files have too many parts for each to have a check of its own.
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
    """The chosen part of each scan, and by name why any scan is left out entirely."""
    offers.refuse_contradictions(opened)
    require_matches(opened, choices)
    parts = [select(scan, choices) for scan in opened]
    if not any(parts):
        first, last = opened[0].times[[0, -1]]
        span = f": {opened[0].name} runs from {first:.1f} to {last:.1f} s" * bool(choices.time)
        raise StripelessError(f"the selection holds no sample{span}")
    empty = (scan.name for scan, part in zip(opened, parts, strict=True) if part is None)
    return [part for part in parts if part], dict.fromkeys(empty, "none of it is selected")

"""What a cleaned scan file keeps of the scan that it was made from, and the sky that it lost."""

from collections.abc import Sequence

import h5py
import numpy as np

from stripeless.data.marks import PLACE, marks_per_scan, places_in
from stripeless.data.scan import ScanLayout
from stripeless.io.hdf5 import reading
from stripeless.io.reader import ScanReader

_GROUP = "cleaned_from"


def inheritance(source: ScanReader, sky_lost: Sequence[str]) -> dict[str, np.ndarray]:
    """The datasets to store. They hold the marks of `source`, which cleaning may change."""
    count, rows = -(-marks_per_scan(1) // len(source.names)), np.arange(len(source.names))
    parts = [_stored_places(source, source.names)]
    for row, flags in zip(rows, source.read_flags(rows), strict=True):
        parts.append(places_in(source.signal_uK(rows[row : row + 1]), flags[None], count))
        parts[-1]["row"] = row
    losses = np.array(sky_lost, dtype=h5py.string_dtype())
    return {f"{_GROUP}/marks": np.concatenate(parts), f"{_GROUP}/sky_lost": losses}


def inherited_places(scan: ScanReader, layout: ScanLayout) -> np.ndarray:
    """The marked samples of the scan that this one was cleaned from, as they lie in `layout`."""
    return _stored_places(scan, layout.detectors.name)


def inherited_losses(scan: ScanReader) -> list[str]:
    """The sentences on the sky that cleaning took out of the scan, before it was saved."""
    if not (scan.path and scan.record["format"] == "scan file"):
        return []
    with reading(scan.path) as file:
        return list(file[f"{_GROUP}/sky_lost"].asstr()) if _GROUP in file else []


def _stored_places(scan: ScanReader, names: Sequence[str]) -> np.ndarray:
    """The file's places within the scan's span, with their rows counted in `names`."""
    if not (scan.path and scan.record["format"] == "scan file"):
        return np.empty(0, PLACE)
    with reading(scan.path) as file:
        if _GROUP not in file:
            return np.empty(0, PLACE)
        places, stored = file[f"{_GROUP}/marks"][:], file["detectors/name"].asstr()[:]
    rows = {name: row for row, name in enumerate(names)}
    # A user may have cut the file down since.
    places = places[places["row"] < len(stored)]
    places["row"] = np.array([rows.get(name, -1) for name in stored])[places["row"]]
    places["sample"] -= scan.span.start
    return places[
        (places["row"] >= 0) & (places["sample"] >= 0) & (places["sample"] < scan.samples)
    ]

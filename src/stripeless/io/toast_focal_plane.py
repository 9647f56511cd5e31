"""Reading TOAST's focal-plane table, from its own file or from a telescope's or observation's."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stripeless._runtime.notes import listed
from stripeless._runtime.progress import log
from stripeless.data.scan import Detectors
from stripeless.io.checks import Checker
from stripeless.io.hdf5 import Stored, plain, reading
from stripeless.io.limits import MOST_DETECTORS

_PLACES = "focalplane", "instrument/focalplane"
_SAME_PLACE_DEG = 1e-6


def read_toast_focal_plane(path: str | Path, band: Sequence[str] = ()) -> dict[str, Any]:
    """The horns' `x_deg` and `y_deg`, and the `detectors` of `band` in them, sorted by horn."""
    check = Checker(str(path))
    table = _in_band(_table(Path(path), check), band, check)
    names = check.names([plain(name) for name in table["name"]], len(table))
    x, y, z, w = check.quaternions(table["quat"], names)
    # TOAST's x axis points down, and its y axis towards decreasing azimuth.
    outward = np.arctan2(w * x - y * z, -x * z - w * y)
    distance_deg = 2 * np.degrees(np.arctan2(np.hypot(x, y), np.hypot(z, w)))
    place = distance_deg * np.array([np.sin(outward), np.cos(outward)])
    numbers: dict[tuple[float, ...], int] = {}
    cells = np.round(place.T / _SAME_PLACE_DEG)
    horn = np.array([numbers.setdefault(tuple(cell), len(numbers)) for cell in cells])
    # The whole polarisation angle goes to the detector and none to its horn: an HWP mirrors it all.
    angle = 2 * np.arctan2(z, w) % np.pi
    detectors = Detectors(names, horn, angle, np.ones(len(horn)), efficiency(table, names, check))
    x_deg, y_deg = place[:, np.unique(horn, return_index=True)[1]]
    log.info(
        "%s: %d bolometers in %d horns. Its noise, beam and sample rate are not used: they come "
        "from noise_cases, instrument.beam_fwhm_arcmin and scan.sample_rate_hz",
        *(path, len(table), len(x_deg)),
    )
    by_horn = detectors.select(np.argsort(horn, kind="stable"))
    return {"x_deg": x_deg, "y_deg": y_deg, "detectors": by_horn}


def efficiency(table: np.ndarray, names: tuple[str, ...], check: Checker) -> np.ndarray:
    """Each detector's polarisation efficiency. As in TOAST, `pol_leakage` takes precedence."""
    columns = table.dtype.names or ()
    if "pol_efficiency" in columns and "pol_leakage" not in columns:
        return check.each(table["pol_efficiency"], "pol_efficiency", names, 0, 2, "a fraction")
    leakage = table["pol_leakage"] if "pol_leakage" in columns else 0
    leakage = check.each(leakage, "pol_leakage", names, -1 / 3, 1, "a fraction")
    return (1 - leakage) / (1 + leakage)


def _table(path: Path, check: Checker) -> np.ndarray:
    with reading(path, "the focal plane") as file:
        label = next((place for place in _PLACES if place in file), None)
        if label is None:
            check.fail(f"it is not a TOAST focal plane: it has no dataset {' or '.join(_PLACES)}")
        stored = Stored(file, label)
    for column in ("name", "quat"):
        if column not in (stored.dtype.names or ()) or len(stored.shape) != 1:
            check.fail(f"{label} has no column {column}")
    if stored.dtype["quat"].shape != (4,) or stored.dtype["quat"].base.kind not in "fi":
        check.fail(f"the column quat of {label} must hold four numbers for each detector")
    if not 0 < stored.shape[0] <= MOST_DETECTORS:
        check.fail(f"it has {stored.shape[0]:,} detectors, but must have 1 to {MOST_DETECTORS:,}")
    return np.asarray(stored)


def _in_band(table: np.ndarray, wanted: Sequence[str], check: Checker) -> np.ndarray:
    """The rows of the wanted bands, which are named as for `map --band`."""
    from stripeless.io.selection import band_labels, distinct_bands, is_band  # it loads Numba

    columns = table.dtype.names or ()
    names = [str(plain(band)) for band in table["band"]] if "band" in columns else None
    has_centres = "bandcenter" in columns and table["bandcenter"].dtype.kind in "fiu"
    labels = band_labels(names, table["bandcenter"] if has_centres else None) or ()
    bands = distinct_bands(labels)
    if not wanted and len(bands) > 1:
        check.fail(f"it has several bands ({listed(bands)}): choose one with instrument.band")
    for band in (b for b in wanted if not any(is_band(label, b) for label in {*labels})):
        check.fail(f"instrument.band is {band}, but its bands are: {listed(bands)}")
    chosen = {label for label in {*labels} if any(is_band(label, band) for band in wanted)}
    return table[[label in chosen for label in labels]] if wanted else table

"""The bandpowers of one map, or the cross-spectra of two."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import report
from stripeless._runtime.progress import log
from stripeless.data.skymap import SkyMap
from stripeless.io.choices import parse_frame
from stripeless.io.frames import FRAME_NAMES
from stripeless.io.healpix import PartialMap, nside_of, to_nested, without_unseen
from stripeless.io.maps import read_stokes
from stripeless.io.masks import mask_frame, read_mask, rotated_mask
from stripeless.spectra.bands import Bands
from stripeless.spectra.engines import SPECTRA
from stripeless.spectra.estimator import MAP_REACH, Estimator
from stripeless.spectra.master import BB, EE, HELD, Master, require_beam
from stripeless.spectra.window import Window, apodise, require_smooth

_STOKES = {1: "I", 2: "QU", 3: "IQU"}  # by the number of columns


def bandpowers(
    sky: SkyMap | np.ndarray | str | Path,
    mask: np.ndarray | str | Path,
    bands: tuple[int, int, int],
    *,
    other: SkyMap | np.ndarray | str | Path | None = None,
    windows: bool = False,
    beam_arcmin: float = 0.0,
    apodise_deg: float = 0.0,
    purify: bool = True,
    nest: bool = False,
    threads: int = 1,
    columns: str | Sequence[str] | None = None,
    units: str | None = None,
    pol_convention: str | None = None,
    input_coord: str | None = None,
    mask_column: str | None = None,
    mask_coord: str | None = None,
) -> dict[str, np.ndarray]:
    """A map's spectra as C_l in uK^2, with the window undone. No noise bias is removed.

    Args:
        sky: A map, a HEALPix FITS file, or a full-sky array in uK and COSMO, whose rows are
            I, Q, U, or Q, U, or I alone.
        mask: The window, as a file or a full-sky array of the map's nside.
        bands: Start, stop and width, in multipoles.
        other: A second map. The result is then the cross-spectra of the two, which have no noise
            bias if their noise is independent.
        windows: Also give the bandpower windows.
        beam_arcmin: The FWHM of a Gaussian beam to remove.
        apodise_deg: Taper the mask's edges over this width.
        purify: Keep E modes out of BB. It needs a smooth mask.
        nest: Whether the arrays are NESTED. Files state their own ordering.
        threads: For the transforms.
        columns: The names of I, Q, U, or of Q, U, or of I, in the maps' files.
        units, pol_convention: Of a map's file that does not state them.
        input_coord: The frame of a map that does not state it: "C", "G" or "E".
        mask_column: The column to read, of a mask's file that has several.
        mask_coord: The frame of a mask that does not state it. A mask in another frame than the
            map's is rotated to it.

    Returns:
        The columns `ell_min` and `ell_max` (exclusive), then `EE`, `BB` and `EB` from Q and U,
        `TT` from I, and `TE` from all three. With `windows`, also arrays [band, l] from l = 0,
        which take a theory's C_l to its expected bandpowers: `EE_window` and so on, and
        `EE_from_BB_window` and `BB_from_EE_window` for what those two add to each other.
    """
    edges = _bands(bands)
    require_beam(beam_arcmin, edges)
    given = [sky] if other is None else [sky, other]
    if (columns or units or pol_convention) and not any(map(_is_file, given)):
        raise StripelessError("columns, units and pol_convention are for a map's file")
    labels = ["the map", "the other map"]
    names = [str(one) if _is_file(one) else labels[index] for index, one in enumerate(given)]
    skies = [
        read_stokes(one, columns, units, pol_convention, input_coord)
        if isinstance(one, str | Path)
        else partial_map(one, name, nest, parse_frame(input_coord, "input_coord"))
        for one, name in zip(given, names, strict=True)
    ]
    coord = _shared_frame(skies, names)
    weights = read_mask(mask, mask_column) if isinstance(mask, str | Path) else _mask(mask, nest)
    name = str(mask) if _is_file(mask) else "the mask"
    frame, notes = mask_frame(weights, name, mask_coord, coord)
    report([*(note for one in (*skies, weights) for note in one.notes), *notes])
    try:
        window = _window(replace(skies[0], coord=coord), replace(weights, coord=frame), apodise_deg)
        maps = _shared_stokes(window, skies, names)
        purify = purify and maps[0].shape[1] > 1
        estimator = Estimator(
            window, edges, beam_arcmin, purify=purify, threads=threads, reach=MAP_REACH
        )
        if purify:
            require_smooth(window)
        log.info(f"transforming {len(window.pixels):,} pixels to l = {estimator.bands.lmax}")
        master = estimator.master()
        found = master.decouple(estimator.engine.pseudo(*maps))
    except StripelessError as error:
        files = [
            " and ".join(str(one) for one in part if _is_file(one)) for part in (given, [mask])
        ]
        files = [*filter(None, files)]
        raise StripelessError(f"{' with '.join(files)}: {error}" if files else error) from None
    if edges.ell_max[-1] > 2 * window.nside + 1:
        log.warning(f"bands beyond l = {2 * window.nside} (twice nside) are less accurate")
    held = HELD[len(found)]
    result = {"ell_min": edges.ell_min, "ell_max": edges.ell_max}
    result |= {SPECTRA[index]: row for index, row in zip(held, found, strict=True)}
    return result | _windows(master, held) if windows else result


def _windows(master: Master, held: tuple[int, ...]) -> dict[str, np.ndarray]:
    windows = {f"{SPECTRA[index]}_window": master.window(index, index) for index in held}
    if EE in held:
        windows["EE_from_BB_window"] = master.window(EE, BB)
        windows["BB_from_EE_window"] = master.window(BB, EE)
    return windows


def _is_file(given: object) -> bool:
    return isinstance(given, str | Path)


def _shared_frame(skies: list[PartialMap], names: list[str]) -> str | None:
    """The frame of the maps, which must have the same pixels."""
    first, last = skies[0], skies[-1]
    if first.nside != last.nside:
        raise StripelessError(
            f"{names[0]} has nside {first.nside}, but {names[1]} has nside {last.nside}: "
            "make both maps at one nside"
        )
    if first.coord and last.coord and first.coord != last.coord:
        raise StripelessError(
            f"{names[0]} is in the {FRAME_NAMES[first.coord]} frame, but {names[1]} is in the "
            f"{FRAME_NAMES[last.coord]} one: make both maps in one frame"
        )
    coord = first.coord or last.coord
    if coord and first.coord != last.coord:
        stated, silent = names if first.coord else names[::-1]
        log.warning(f"{silent} states no frame: taking it as {FRAME_NAMES[coord]}, like {stated}")
    return coord


def _shared_stokes(window: Window, skies: list[PartialMap], names: list[str]) -> list[np.ndarray]:
    """Each map on the window's pixels, with the Stokes parameters that all of them have there."""
    maps = [_usable(window, sky, name) for sky, name in zip(skies, names, strict=True)]
    held = [_STOKES[values.shape[1]] for values in maps]
    shared = "".join(stokes for stokes in held[0] if stokes in held[-1])
    if held[0] != held[-1]:
        what = f"{names[0]} holds {held[0]} and {names[1]} holds {held[1]}"
        if not shared:
            raise StripelessError(f"{what}, so they have nothing in common")
        log.warning(f"{what}: giving the spectra of {shared} alone")
        maps = [values[:, :1] if shared == "I" else values[:, -2:] for values in maps]
    if len(maps) == 2 and np.allclose(maps[0], maps[1], rtol=1e-6, atol=0):
        log.warning(
            f"{names[0]} and {names[1]} are the same map, so these spectra keep its noise bias: "
            "cross two maps with independent noise, such as those of `stripeless map --half`"
        )
    return maps


def _usable(window: Window, sky: PartialMap, name: str) -> np.ndarray:
    """The map on the window's pixels. A bad I does not cost it the spectra of Q and U."""
    try:
        return window.take(sky.pixels, sky.values)
    except StripelessError as error:
        fault = str(error).replace("the map", name)
    if sky.values.shape[1] < 3:
        raise StripelessError(fault)
    qu = _usable(window, replace(sky, values=sky.values[:, 1:]), name)
    if not np.isnan(sky.values[:, 0]).all():
        log.warning(f"leaving out I, and so TT and TE, since {fault}")
    return qu


def _bands(bands: tuple[int, int, int]) -> Bands:
    if np.shape(bands) != (3,) or np.asarray(bands).dtype.kind not in "iu":
        raise StripelessError(f"bands must be three whole numbers, start, stop and width: {bands}")
    return Bands.regular(*map(int, bands))


def _window(sky: PartialMap, mask: PartialMap, apodise_deg: float) -> Window:
    if sky.nside != mask.nside:
        raise StripelessError(
            f"the map has nside {sky.nside}, but the mask has nside {mask.nside}: "
            "regrade the mask, for instance with healpy.ud_grade"
        )
    if sky.coord and mask.coord and sky.coord != mask.coord:
        mask = rotated_mask(mask, mask.coord, sky.coord)
    window = Window.from_mask(mask.nside, mask.pixels, mask.values)
    return apodise(window, apodise_deg) if apodise_deg else window


def partial_map(sky: SkyMap | np.ndarray, name: str, nest: bool, coord: str | None) -> PartialMap:
    """A map in memory, as if it had been read from a file."""
    if isinstance(sky, SkyMap):
        return PartialMap(sky.nside, sky.pixels, sky.values, sky.info.get("coord", coord))
    rows = np.ma.atleast_2d(sky)
    if rows.ndim != 2 or len(rows) not in _STOKES:
        raise StripelessError(f"{name} must have shape (1, 2 or 3, pixels), not {np.shape(sky)}")
    return replace(_from_array(rows.T, nest, name), coord=coord)


def _mask(mask: np.ndarray, nest: bool) -> PartialMap:
    if np.ndim(mask) != 1:
        raise StripelessError(f"the mask must have shape (pixels,), not {np.shape(mask)}")
    return _from_array(mask, nest, "the mask")


def _from_array(values: np.ndarray, nest: bool, label: str) -> PartialMap:
    nside, pixels = nside_of(len(values), label), np.arange(len(values))
    nested = np.empty(np.shape(values))
    nested[pixels if nest else to_nested(nside, pixels)] = without_unseen(values)
    return PartialMap(nside, pixels, nested)

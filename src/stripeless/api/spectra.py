"""The bandpowers of one map."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import report
from stripeless._runtime.progress import log
from stripeless.data.skymap import SkyMap
from stripeless.io.choices import parse_frame
from stripeless.io.healpix import PartialMap, nside_of, to_nested, without_unseen
from stripeless.io.maps import read_polarisation
from stripeless.io.masks import mask_frame, read_mask, rotated_mask
from stripeless.spectra.bands import Bands
from stripeless.spectra.estimator import MAP_REACH, Estimator
from stripeless.spectra.master import require_beam
from stripeless.spectra.window import Window, apodise, require_smooth


def bandpowers(
    sky: SkyMap | np.ndarray | str | Path,
    mask: np.ndarray | str | Path,
    bands: tuple[int, int, int],
    *,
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
    """EE, BB and EB as C_l in uK^2, with the window undone. No noise bias is removed.

    Args:
        sky: A map, a HEALPix FITS file, or a full-sky array of Q, U or I, Q, U in uK and COSMO.
        mask: The window, as a file or a full-sky array of the map's nside.
        bands: Start, stop and width, in multipoles.
        beam_arcmin: The FWHM of a Gaussian beam to remove.
        apodise_deg: Taper the mask's edges over this width.
        purify: Keep E modes out of BB. It needs a smooth mask.
        nest: Whether the arrays are NESTED. Files state their own ordering.
        threads: For the transforms.
        columns: The names of Q and U in the map's file, where they are not plain.
        units, pol_convention: Of a map's file that does not state them.
        input_coord: The frame of a map that does not state it: "C", "G" or "E".
        mask_column: The column to read, of a mask's file that has several.
        mask_coord: The frame of a mask that does not state it. A mask in another frame than the
            map's is rotated to it.

    Returns:
        The columns `ell_min`, `ell_max` (exclusive), `EE`, `BB` and `EB`.
    """
    edges = _bands(bands)
    require_beam(beam_arcmin, edges)
    if isinstance(sky, str | Path):
        polarisation = read_polarisation(sky, columns, units, pol_convention, input_coord)
    elif columns or units or pol_convention:
        raise StripelessError("columns, units and pol_convention are for a map's file")
    else:
        polarisation = _polarisation(sky, nest, parse_frame(input_coord, "input_coord"))
    weights = read_mask(mask, mask_column) if isinstance(mask, str | Path) else _mask(mask, nest)
    name = str(mask) if isinstance(mask, str | Path) else "the mask"
    frame, notes = mask_frame(weights, name, mask_coord, polarisation.coord)
    report([*polarisation.notes, *weights.notes, *notes])
    try:
        window = _window(polarisation, replace(weights, coord=frame), apodise_deg)
        estimator = Estimator(
            window, edges, beam_arcmin, purify=purify, threads=threads, reach=MAP_REACH
        )
        qu = window.take(polarisation.pixels, polarisation.values)
        if purify:
            require_smooth(window)
        log.info(f"transforming {len(window.pixels):,} pixels to l = {estimator.bands.lmax}")
        ee, bb, eb = estimator.bandpowers(qu)
    except StripelessError as error:
        files = [str(given) for given in (sky, mask) if isinstance(given, str | Path)]
        raise StripelessError(f"{' with '.join(files)}: {error}" if files else error) from None
    if edges.ell_max[-1] > 2 * window.nside + 1:
        log.warning(f"bands beyond l = {2 * window.nside} (twice nside) are less accurate")
    return {"ell_min": edges.ell_min, "ell_max": edges.ell_max, "EE": ee, "BB": bb, "EB": eb}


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


def _polarisation(sky: SkyMap | np.ndarray, nest: bool, coord: str | None) -> PartialMap:
    if isinstance(sky, SkyMap):
        if sky.stokes == "I":
            raise StripelessError("the map holds I alone, and these spectra need Q and U")
        return PartialMap(sky.nside, sky.pixels, sky.values[:, -2:], sky.info.get("coord", coord))
    if np.ndim(sky) != 2 or len(sky) not in (2, 3):
        raise StripelessError(f"the map must have shape (2 or 3, pixels), not {np.shape(sky)}")
    return replace(_from_array(np.ma.asarray(sky)[-2:].T, nest, "the map"), coord=coord)


def _mask(mask: np.ndarray, nest: bool) -> PartialMap:
    if np.ndim(mask) != 1:
        raise StripelessError(f"the mask must have shape (pixels,), not {np.shape(mask)}")
    return _from_array(mask, nest, "the mask")


def _from_array(values: np.ndarray, nest: bool, label: str) -> PartialMap:
    nside, pixels = nside_of(len(values), label), np.arange(len(values))
    nested = np.empty(np.shape(values))
    nested[pixels if nest else to_nested(nside, pixels)] = without_unseen(values)
    return PartialMap(nside, pixels, nested)

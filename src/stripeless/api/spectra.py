"""The bandpowers of one map."""

from pathlib import Path

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import log
from stripeless.data.skymap import SkyMap
from stripeless.io.healpix import nside_of, to_nested, without_unseen
from stripeless.io.maps import PartialMap, read_mask, read_polarisation
from stripeless.spectra.bands import Bands
from stripeless.spectra.estimator import Estimator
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

    Returns:
        The columns `ell_min`, `ell_max` (exclusive), `EE`, `BB` and `EB`.
    """
    edges = _bands(bands)
    require_beam(beam_arcmin, edges)
    polarisation, weights = _polarisation(sky, nest), _mask(mask, nest)
    try:
        window = _window(polarisation, weights, apodise_deg)
        estimator = Estimator(window, edges, beam_arcmin, purify=purify, threads=threads)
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
        raise StripelessError(f"the map has nside {sky.nside}, but the mask has nside {mask.nside}")
    if sky.coord and mask.coord and sky.coord != mask.coord:
        raise StripelessError(
            f"the map is in coordinate frame {sky.coord}, but the mask is in {mask.coord}"
        )
    window = Window.from_mask(mask.nside, mask.pixels, mask.values)
    return apodise(window, apodise_deg) if apodise_deg else window


def _polarisation(sky: SkyMap | np.ndarray | str | Path, nest: bool) -> PartialMap:
    if isinstance(sky, str | Path):
        return read_polarisation(sky)
    if isinstance(sky, SkyMap):
        if sky.stokes == "I":
            raise StripelessError("the map holds I alone, and these spectra need Q and U")
        return PartialMap(sky.nside, sky.pixels, sky.values[:, -2:], sky.info.get("coord"))
    if np.ndim(sky) != 2 or len(sky) not in (2, 3):
        raise StripelessError(f"the map must have shape (2 or 3, pixels), not {np.shape(sky)}")
    return _from_array(np.ma.asarray(sky)[-2:].T, nest, "the map")


def _mask(mask: np.ndarray | str | Path, nest: bool) -> PartialMap:
    if isinstance(mask, str | Path):
        return read_mask(mask)
    if np.ndim(mask) != 1:
        raise StripelessError(f"the mask must have shape (pixels,), not {np.shape(mask)}")
    return _from_array(mask, nest, "the mask")


def _from_array(values: np.ndarray, nest: bool, label: str) -> PartialMap:
    nside, pixels = nside_of(len(values), label), np.arange(len(values))
    nested = np.empty(np.shape(values))
    nested[pixels if nest else to_nested(nside, pixels)] = without_unseen(values)
    return PartialMap(nside, pixels, nested)

"""The bandpowers of one map, or the cross-spectra of two."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import report
from stripeless._runtime.progress import log
from stripeless.api.map_arrays import partial_map, partial_mask
from stripeless.data.skymap import SkyMap
from stripeless.io.choices import parse_frame
from stripeless.io.frames import FRAME_NAMES
from stripeless.io.healpix import PartialMap
from stripeless.io.maps import read_stokes
from stripeless.io.masks import mask_frame, read_mask, rotated_mask
from stripeless.io.stokes_columns import STOKES_OF_COLUMNS
from stripeless.spectra.bands import Bands
from stripeless.spectra.engines import SPECTRA
from stripeless.spectra.estimator import MAP_REACH, Estimator
from stripeless.spectra.master import BB, EE, HELD, Master, require_beam
from stripeless.spectra.window import Window, apodise, require_smooth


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
    """Estimate the bandpowers of one map, or the cross-spectra of two.

    This is a pseudo-C_l (MASTER) estimator, with pure B modes by default. It corrects for the
    mask's mode coupling and for the beam. It does not subtract noise bias, or correct for the
    transfer function of a filter. It is ``stripeless spectra`` as a function.

    Parameters
    ----------
    sky : SkyMap, array or path
        A map, a HEALPix FITS file, or a full-sky array in uK and the COSMO convention. An array has
        shape (3, npix) for I, Q, U, (2, npix) for Q, U, or (npix,) for I.
    mask : array of shape (npix,) or path
        The weight of each pixel, at the map's nside. It must be 0 wherever the map has no value.
    bands : tuple of three int
        ``(start, stop, width)`` in multipoles. ``stop`` is the first multipole after the last band.
        Bands above twice nside are less accurate.
    other : SkyMap, array or path, optional
        A second map, of the same nside and frame. The result is then the cross-spectra, which have
        no noise bias if the two maps have independent noise.
    windows : bool, default False
        Also return the bandpower window functions.
    beam_arcmin : float, default 0.0
        The FWHM of a Gaussian beam to deconvolve.
    apodise_deg : float, default 0.0
        Taper the mask's edges over this many degrees.
    purify : bool, default True
        Use the pure-B estimator, which keeps E-to-B leakage out of BB. It needs a smooth mask.
    nest : bool, default False
        Whether the map and mask arrays are NESTED instead of RING. Files state their own ordering.
    threads : int, default 1
        The number of threads for the spherical harmonic transforms.
    columns : str or sequence of str, optional
        The columns of the maps' files: three for I, Q, U, two for Q, U, or one for I. By default
        they are found by name.
    units : {"uK_CMB", "mK_CMB", "K_CMB"}, optional
        The unit of a map file that does not state one. By default uK, with a warning.
    pol_convention : {"COSMO", "IAU"}, optional
        The polarisation convention of a map file that does not state one. By default COSMO.
    input_coord : {"C", "G", "E"}, optional
        The frame of a map that does not state one. By default the mask's.
    mask_column : str, optional
        The column to read from the mask's file. By default the first.
    mask_coord : {"C", "G", "E"}, optional
        The frame of a mask that does not state one. By default the map's. A mask in another frame
        is rotated to the map's.

    Returns
    -------
    dict of str to ndarray
        Arrays with one row for each band. The spectra are C_l in uK², not D_l.

        - ``ell_min``, ``ell_max``: each band covers ``ell_min <= l < ell_max``.
        - ``EE``, ``BB``, ``EB``: if the map has Q and U.
        - ``TT``: if it has I.
        - ``TE``: if it has I, Q and U.
        - ``EE_window`` and so on: with ``windows``, a matrix of shape (band, l) for each spectrum.
          Its product with a theory C_l, from l = 0, is the expected bandpowers.
        - ``EE_from_BB_window``, ``BB_from_EE_window``: with ``windows``, the same for what BB
          adds to the EE bandpowers, and EE to the BB ones.

    Raises
    ------
    StripelessError
        If the input is bad, the map has no value somewhere inside the mask, or ``purify`` is set
        and the mask has sharp edges.

    Examples
    --------
    A sky of E modes alone, with C_l = 1 uK², is seen through a smooth mask on one hemisphere. EE is
    recovered to within its sample variance, and none of it leaks into BB:

    >>> import healpy as hp
    >>> import numpy as np
    >>> import stripeless
    >>> phases = np.random.default_rng(0).random(hp.Alm.getsize(64))
    >>> e_lm = np.exp(2j * np.pi * phases)
    >>> qu = np.array(hp.alm2map_spin([e_lm, 0 * e_lm], nside=32, spin=2, lmax=64))
    >>> x, _, _ = hp.pix2vec(32, np.arange(hp.nside2npix(32)))
    >>> result = stripeless.bandpowers(qu, mask=x.clip(0) ** 2, bands=(10, 55, 15))
    >>> result["ell_min"], result["ell_max"]
    (array([10, 25, 40]), array([25, 40, 55]))
    >>> result["EE"].round(1), abs(result["BB"]).round(3)
    (array([1.1, 1. , 1.1]), array([0., 0., 0.]))
    """
    edges = _bands(bands)
    require_beam(beam_arcmin, edges)
    given = [sky] if other is None else [sky, other]
    if (columns or units or pol_convention) and not any(map(_is_file, given)):
        raise StripelessError(
            "columns, units and pol_convention are for a map's file, but no map is a file: "
            "leave them out"
        )
    labels = ["the map", "the other map"]
    names = [str(one) if _is_file(one) else labels[index] for index, one in enumerate(given)]
    skies = [
        read_stokes(one, columns, units, pol_convention, input_coord)
        if isinstance(one, str | Path)
        else partial_map(one, name, nest, parse_frame(input_coord, "input_coord"))
        for one, name in zip(given, names, strict=True)
    ]
    coord = _shared_frame(skies, names)
    weights = (
        read_mask(mask, mask_column) if isinstance(mask, str | Path) else partial_mask(mask, nest)
    )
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
    """The maps' frame, if either states one. They must agree in frame and in nside."""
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
    held = [STOKES_OF_COLUMNS[values.shape[1]] for values in maps]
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
    """The map's values on the window's pixels. If only I is unusable, Q and U are returned."""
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

"""The bandpowers of one map, or the cross-spectra of two."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.notes import report
from stripeless._runtime.progress import log
from stripeless.api.map_arrays import partial_map, partial_mask
from stripeless.api.provenance import lost_sky, own_map, share_samples
from stripeless.data.skymap import SkyMap
from stripeless.io.choices import parse_frame
from stripeless.io.frames import FRAME_NAMES
from stripeless.io.healpix import PartialMap
from stripeless.io.maps import read_stokes
from stripeless.io.masks import mask_frame, read_mask, rotated_mask
from stripeless.io.stokes_columns import STOKES_OF_COLUMNS
from stripeless.spectra.bands import Bands
from stripeless.spectra.engines import SPECTRA, FastEngine
from stripeless.spectra.estimator import MAP_REACH, Estimator
from stripeless.spectra.master import BB, EE, HELD, TT, Master, require_beam
from stripeless.spectra.purity import leak_of, rounded
from stripeless.spectra.window import SMOOTH_IT, Window, apodise, require_smooth

_FAINT_EDGE = 0.1  # of the mask's peak. A lower one is judged by what it leaks.
_RESOLVED = 2.25  # times nside. Aliasing moves bandpowers by 1% here, and by up to 10% at 3 nside.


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
    as_is: bool = False,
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
    mask's mode coupling and for the beam. It removes the monopole and dipole of I. It does not
    subtract noise bias. It is ``stripeless spectra`` as a function.

    Parameters
    ----------
    sky : SkyMap, array or path
        A map, a HEALPix FITS file, or a full-sky array in uK and the COSMO convention. An array has
        shape (3, npix) for I, Q, U, (2, npix) for Q, U, or (npix,) for I.
    mask : array of shape (npix,) or path
        The weight of each pixel, at the map's nside. It must be 0 wherever the map has no value.
    bands : tuple of three int
        ``(start, stop, width)`` in multipoles. ``stop`` is the first multipole after the last band.
        They must end by 2.25 nside.
    other : SkyMap, array or path, optional
        A second map, of the same nside and frame. The result is then the cross-spectra, which have
        no noise bias if the two maps have independent noise. Maps that share samples are refused.
    windows : bool, default False
        Also return the bandpower window functions.
    beam_arcmin : float, default 0.0
        The FWHM of a Gaussian beam to deconvolve.
    apodise_deg : float, default 0.0
        Taper the mask's edges over this many degrees.
    purify : bool, default True
        Use the pure-B estimator, which keeps E-to-B leakage out of BB. It needs a smooth mask.
    as_is : bool, default False
        Give the uncorrected spectra of a stripeless map that has lost sky, as to a filter, and
        allow bands up to 3 nside, which aliasing moves by up to 10%.
    nest : bool, default False
        Whether the map and mask arrays are NESTED instead of RING. Files state their own ordering.
    threads : int, default 1
        The number of threads for the spherical harmonic transforms.
    columns : str or sequence of str, optional
        The columns of the maps' files: three for I, Q, U, two for Q, U, or one for I. By default
        they are found by name.
    units : {"uK_CMB", "mK_CMB", "K_CMB"}, optional
        The unit of a map file. It is needed if the file does not state one.
    pol_convention : {"COSMO", "IAU"}, optional
        The polarisation convention of a map file that does not state one. By default COSMO.
    input_coord : {"C", "G", "E"}, optional
        The frame of a map that does not state one. By default that of the mask or the other map,
        but a file that covers half of the sky or more needs it if they state one.
    mask_column : str, optional
        The column to read from the mask's file. It is needed if there are several.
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
        - ``EE_noise``, ``BB_noise``, ``TT_noise``: for one stripeless map, the bias that the white
          noise in its covariance adds to each bandpower.
        - ``EE_window`` and so on: with ``windows``, a matrix of shape (band, l) for each spectrum.
          Its product with a theory C_l, from l = 0, is the expected bandpowers.
        - ``EE_from_BB_window``, ``BB_from_EE_window``: with ``windows``, the same for what BB
          adds to the EE bandpowers, and EE to the BB ones.

    Raises
    ------
    StripelessError
        If the input is bad, the map has no value somewhere inside the mask, the map has lost sky,
        or ``purify`` is set and the mask is too rough.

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
    ours = [own_map(one) for one in given]
    _require_whole_and_independent(given, ours, names, as_is)
    stated = parse_frame(input_coord, "input_coord")
    skies = [
        read_stokes(one, columns, units, pol_convention, input_coord)
        if isinstance(one, str | Path)
        else partial_map(one, name, nest, stated, np.zeros(0, int))  # until the window is known
        for one, name in zip(given, names, strict=True)
    ]
    # An array has no header to lack a frame: it matches the rest pixel for pixel, as in healpy.
    doubtful = any(
        _is_file(one) and sky.coord is None and not _is_patch(sky)
        for one, sky in zip(given, skies, strict=True)
    )
    coord = _shared_frame(skies, names, doubtful)
    weights = (
        read_mask(mask, mask_column) if isinstance(mask, str | Path) else partial_mask(mask, nest)
    )
    name = str(mask) if _is_file(mask) else "the mask"
    uniform = len(weights.pixels) == 12 * weights.nside**2 and np.ptp(weights.values) == 0
    frame, notes = mask_frame(weights, name, mask_coord, coord, doubtful and not uniform)
    report([*(note for one in (*skies, weights) for note in one.notes), *notes])
    try:
        window = _window(replace(skies[0], coord=coord), replace(weights, coord=frame), apodise_deg)
        if not as_is and edges.ell_max[-1] - 1 > (limit := int(_RESOLVED * window.nside)):
            raise StripelessError(
                f"the bands reach l = {edges.ell_max[-1] - 1}, but beyond l = {limit} the "
                f"resolution of nside {window.nside} aliases the spectra: end the bands there, or "
                "give --as-is (as_is=True) to go up to 3 nside"
            )
        for index, one in enumerate(given):
            if not isinstance(one, str | Path):
                skies[index] = partial_map(one, names[index], nest, stated, window.pixels)
        maps = _shared_stokes(window, skies, names)
        purify = purify and maps[0].shape[1] > 1
        if purify:
            require_smooth(window, allowed_cut=_FAINT_EDGE)

        def transformed(under: Window) -> _Transformed:
            estimator = Estimator(
                under, edges, beam_arcmin, purify=purify, threads=threads, reach=MAP_REACH
            )
            log.info(f"transforming {len(under.pixels):,} pixels to l = {estimator.bands.lmax}")
            engine, master = cast(FastEngine, estimator.engine), estimator.master()
            alms = [engine.alm(under.take(window.pixels, values)) for values in maps]
            return _Transformed(engine, master, alms)

        engine, master, alms = _pure(transformed, window) if purify else transformed(window)
        found = master.decouple(engine.power(*alms))
    except StripelessError as error:
        files = [
            " and ".join(str(one) for one in part if _is_file(one)) for part in (given, [mask])
        ]
        files = [*filter(None, files)]
        raise StripelessError(f"{' with '.join(files)}: {error}" if files else error) from None
    held = HELD[len(found)]
    result = {"ell_min": edges.ell_min, "ell_max": edges.ell_max}
    result |= {SPECTRA[index]: row for index, row in zip(held, found, strict=True)}
    if other is None and ours[0] is not None:
        result |= _white_noise(ours[0], STOKES_OF_COLUMNS[maps[0].shape[1]], engine, master)
    return result | _windows(master, held) if windows else result


class _Transformed(NamedTuple):
    engine: FastEngine
    master: Master
    alms: list[np.ndarray]


def _pure(transformed: Callable[[Window], _Transformed], window: Window) -> _Transformed:
    """The maps under the window, or under a rounder one if it would leak their E into BB."""
    found = transformed(window)
    leak = leak_of(*found)
    if not leak.noticeable.any():
        return found
    require_smooth(window)
    if rounder := rounded(found.engine):
        again = transformed(rounder)
        if np.max((less := leak_of(*again)).power / leak.rest) < leak.share.max() / 2:
            log.warning("the mask is smoothed over a few pixels, or it would leak E modes into BB")
            found, leak = again, less
    if leak.serious.any():
        bands, worst = found.engine.bands, int(np.argmax(leak.share * leak.serious))
        raise StripelessError(
            f"the mask is too rough for pure B at this nside, and E modes would add "
            f"{leak.share[worst]:.0%} to BB at l = {bands.ell_min[worst]} to "
            f"{bands.ell_max[worst] - 1}: leave that out of --bands, or {SMOOTH_IT}"
        )
    return found


def _require_whole_and_independent(
    given: list, ours: list[SkyMap | None], names: list[str], as_is: bool
) -> None:
    for sky, name in zip(ours, names, strict=True):
        if not as_is and (lost := lost_sky(sky)):
            raise StripelessError(
                f"{name} has lost sky, so its spectra would be too low: {'; '.join(lost)}. The "
                "workflow corrects for that with simulations (`stripeless run`, with the config "
                "section `data`). For the uncorrected spectra, give --as-is (as_is=True)"
            )
    if len(given) == 2 and all(sky is not None for sky in ours) and share_samples(*given):
        raise _not_independent(names, "hold some of the same samples")


def _not_independent(names: list[str], how: str) -> StripelessError:
    return StripelessError(
        f"{names[0]} and {names[1]} {how}, so their cross-spectra would keep the noise bias: cross "
        "two maps with independent noise, such as those of `stripeless map --half`, or give one map"
    )


def _white_noise(
    sky: SkyMap, stokes: str, engine: FastEngine, master: Master
) -> dict[str, np.ndarray]:
    """The noise bias of each auto-spectrum, unless other columns than the map's own were read."""
    if stokes not in sky.stokes:
        return {}
    columns = [sky.stokes.index(name) for name in stokes]
    covariance = sky.covariance()[np.searchsorted(sky.pixels, engine.window.pixels)]
    bias = master.decouple(engine.white_noise(covariance[:, columns][:, :, columns]))
    rows = zip(HELD[len(bias)], bias, strict=True)
    return {f"{SPECTRA[index]}_noise": row for index, row in rows if index in (EE, BB, TT)}


def _windows(master: Master, held: tuple[int, ...]) -> dict[str, np.ndarray]:
    windows = {f"{SPECTRA[index]}_window": master.window(index, index) for index in held}
    if EE in held:
        windows["EE_from_BB_window"] = master.window(EE, BB)
        windows["BB_from_EE_window"] = master.window(BB, EE)
    return windows


def _is_file(given: object) -> bool:
    return isinstance(given, str | Path)


def _shared_frame(skies: list[PartialMap], names: list[str], doubtful: bool) -> str | None:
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
        if doubtful:
            raise StripelessError(
                f"{stated} is in the {FRAME_NAMES[coord]} frame, but {silent} states no frame: if "
                f"they agree, give --input-coord {coord} (input_coord)"
            )
        log.info(f"{silent} states no frame: taking it as {FRAME_NAMES[coord]}, like {stated}")
    return coord


def _is_patch(sky: PartialMap) -> bool:
    """Whether a map covers so little of the sky that a mask in another frame would not fit it."""
    return int(np.isfinite(sky.values[:, -1]).sum()) < 6 * sky.nside**2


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
    if len(maps) == 2 and _is_copy(*maps):
        raise _not_independent(names, "are the same map")
    return maps


def _is_copy(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether one column is the same in both maps, or all are in proportion, offsets apart."""
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    a, b, ab = (np.sum(x * y, axis=0) for x, y in ((first,) * 2, (second,) * 2, (first, second)))
    rounding = 1e-12  # of squares in single precision
    return bool(np.any(a + b - 2 * ab < rounding * a) or np.all(ab**2 > (1 - rounding) * a * b))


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

"""`simulate_like`: a sky and noise, simulated with the pointing of a user's own scans."""

import os
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import all_or_none
from stripeless._runtime.notes import listed
from stripeless._runtime.parallel import ALONE
from stripeless._runtime.progress import log, track
from stripeless.api.checked_map import ScanLoading
from stripeless.api.input_sky import GivenSky, drawn_sky, given_sky, read_sky
from stripeless.api.maps import cleaned_paths
from stripeless.api.noise import noise_for_map
from stripeless.api.survey import Scans, Survey
from stripeless.api.treatment import Treated
from stripeless.config import load_config
from stripeless.data.remedies import Remedies
from stripeless.data.scan import TOD, ScanLayout
from stripeless.io.loading import load_scan
from stripeless.io.noise_table import Table
from stripeless.io.open import FilePath
from stripeless.io.outputs import SIMULATED_SCAN, check_outputs
from stripeless.io.reader import ScanReader
from stripeless.io.scan import Scan
from stripeless.io.scan_file import store_scan
from stripeless.mapmaking.settings import MapSettings
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.sky import Sky, SkyTOD
from stripeless.simulate.tod import SumTOD, whole

_FIT_NSIDE = 512  # the default of `make_map`, so that both fit the same noise


def simulate_like(
    scans: Scans,
    sky: GivenSky | None = None,
    *,
    out: FilePath | None = None,
    force: bool = False,
    noise: bool | None = None,
    noise_table: Table | FilePath | None = None,
    cl: np.ndarray | None = None,
    beam_arcmin: float | None = None,
    seed: int | None = None,
    realisation: int = 0,
    nest: bool = False,
    sky_columns: str | Sequence[str] | None = None,
    sky_units: str | None = None,
    sky_pol_convention: str | None = None,
    sky_coord: str | None = None,
    **choices: Any,
) -> list[Scan] | list[Path]:
    """Simulate scans of a known sky, with the pointing, flags, HWP and detectors of your own scans.

    A map of the result shows what your processing does to that sky. It is
    ``stripeless simulate --like`` as a function.

    Parameters
    ----------
    scans : Scan or path, or a list of them
        Each is a ``Scan``, a result of ``open_scan``, a file that ``open_scan`` reads, or a folder
        of such files.
    sky : SkyMap, array or path, optional
        The sky to observe, at any nside: a map, a HEALPix FITS file, or a full-sky array in uK and
        the COSMO convention. An array has shape (3, npix) for I, Q, U, (2, npix) for Q, U, or
        (npix,) for I. Each sample takes its pixel's value, with no smoothing or interpolation.
        By default a Gaussian CMB sky is drawn.
    out : str or path, optional
        A folder in which to write scan files, instead of keeping the scans in memory. It must not
        hold an input. Earlier simulated scans are replaced, and a failure writes none of the files.
    force : bool, default False
        Replace any other files of the same names too.
    noise : bool, optional
        Whether to add noise. By default it is added to a drawn sky, but not to a given one.
    noise_table : dict or path, optional
        A table from ``fit_noise``, or its CSV file. By default the scans' own noise models are
        used, and any part that they do not state is fitted.
    cl : array of shape (4, lmax + 1), optional
        For a drawn sky: the TT, EE, BB and TE spectra, as C_l in uK² from l = 0. By default CAMB
        computes them for the cosmology of the default config.
    beam_arcmin : float, optional
        For a drawn sky: the FWHM of the Gaussian beam. By default that of the default config, 12.
    seed : int, optional
        The seed of the random numbers. By default that of the default config, 2010.
    realisation : int, default 0
        Each number gives an independent drawn sky and independent noise.
    nest : bool, default False
        Whether a ``sky`` array is NESTED instead of RING. Files state their own ordering.
    sky_columns : str or sequence of str, optional
        The columns of the sky's file: three for I, Q, U, two for Q, U, or one for I. By default
        they are found by name.
    sky_units : {"uK_CMB", "mK_CMB", "K_CMB"}, optional
        The unit of a sky file that does not state one, which is otherwise refused.
    sky_pol_convention : {"COSMO", "IAU"}, optional
        The polarisation convention of a sky file that does not state one. By default COSMO.
    sky_coord : {"C", "G", "E"}, optional
        The frame of a sky that does not state one. By default the scans'.
    **choices
        Keywords of ``open_scan``, applied to every scan. ``detectors``, ``band``,
        ``merge_bands``, ``time``, ``flags`` and ``coord`` work on any scan, and the others only on
        scans given as paths.

    Returns
    -------
    list of Scan, or list of pathlib.Path
        A ``Scan`` in uK for each input scan or, with ``out``, the path of each file. They state the
        noise model even if they hold no noise, so that their maps use the same weights.

    Raises
    ------
    StripelessError
        If the input is bad, a file needs ``force``, or unflagged samples fall on pixels where the
        sky has no value.

    Examples
    --------
    >>> import numpy as np
    >>> import stripeless
    >>> psi, here = np.radians([0, 45, 90, 135]), np.ones(4)  # one pixel, seen at four angles
    >>> scan = stripeless.Scan(np.zeros(4), here, here, psi, 1, sigma=2, f_knee_hz=0, alpha=1)
    >>> iqu = np.outer([10, 2, 3], np.ones(48))  # a uniform sky at nside 2
    >>> (simulated,) = stripeless.simulate_like(scan, iqu)
    >>> simulated.signal.round(3).tolist()  # I + Q cos(2 psi) + U sin(2 psi)
    [[12.0, 13.0, 8.0, 7.0]]
    """
    described = sky_columns, sky_units, sky_pol_convention, sky_coord
    if sky is None and any(described):
        raise StripelessError(
            "the sky's columns, units, convention and frame need a given sky: give one with --sky, "
            "or leave them out"
        )
    if sky is not None and (cl is not None or beam_arcmin is not None):
        raise StripelessError(
            "a beam and spectra are for a drawn sky, and a given one is not smoothed: "
            "leave out either them or the sky"
        )
    if not isinstance(noise, bool | np.bool_ | None):
        raise StripelessError("noise must be True or False: give a noise model as noise_table")
    noisy = sky is None if noise is None else bool(noise)
    draw = Draw(load_config().seed if seed is None else seed, "data", realisation)
    with Survey(scans, _FIT_NSIDE, ALONE, choices, noise_table is None) as survey:
        paths = _paths(Path(out or ""), survey.sources)
        if out is not None:
            check_folder(Path(out), scans, survey.sources, survey.paths, [sky, noise_table], force)
            _warn_of_others(Path(out), paths)
        if sky is None:
            seen, coord = drawn_sky(survey, cl, beam_arcmin, draw), survey.sources[0].coord
        else:
            seen, coord = given_sky(survey, *read_sky(sky, nest, *described))
        loading = _with_noise_models(survey, noise_table, noisy)

        def observed(number: int) -> Scan:
            source = survey.sources[number]
            layout, _ = loading.load(survey.keys[source])
            noise_draw = (draw, paths[number].name) if noisy else None
            return _observe(source, layout, seen, coord, noise_draw)

        numbers = track(range(len(paths)), "simulated scans")
        if out is None:
            return [observed(number) for number in numbers]
        with all_or_none(ALONE) as staged:
            for number in numbers:
                store_scan(staged(paths[number]), observed(number), SIMULATED_SCAN)
        return paths


def _paths(folder: Path, sources: list[ScanReader]) -> list[Path]:
    if all(source.path for source in sources):
        return cleaned_paths(folder, sources)
    return [folder / f"scan{number:03}.h5" for number in range(len(sources))]


def check_folder(
    out: Path,
    given: Scans,
    sources: list[ScanReader],
    read: list[Path],
    others: list[Any],
    force: bool,
) -> None:
    """Refuse `out` if simulations there would mix with the data, or replace another kind of file.

    `given` was opened as `sources`, from the files `read`. `others` are any further inputs.
    """
    single = isinstance(given, str | os.PathLike)
    for folder in _files([given] if single else given if isinstance(given, Sequence) else []):
        if folder.is_dir() and out.resolve().is_relative_to(folder.resolve()):
            raise StripelessError(
                f"{out} is in the input folder {folder}, whose next map would mix data and "
                "simulations: name a folder outside it"
            )
    for path in read:
        if out.resolve() in (path.parent.resolve(), path.resolve().parent):
            raise StripelessError(f"{out} holds the input {path.name}: name another folder")
    outputs = [(path, SIMULATED_SCAN) for path in _paths(out, sources)]
    check_outputs(outputs, read + _files(others), force=force)


def _files(inputs: Sequence[Any]) -> list[Path]:
    return [Path(one) for one in inputs if isinstance(one, str | os.PathLike)]


def _warn_of_others(out: Path, paths: list[Path]) -> None:
    if older := sorted(path.name for path in set(out.glob("[!.]*.h5")) - set(paths)):
        log.warning(
            f"{out} already holds {listed(older, 3)}, which a map of the folder would take too: "
            "remove them, or name another folder"
        )


def _with_noise_models(survey: Survey, table: Table | FilePath | None, noisy: bool) -> ScanLoading:
    """Choose the noise models as `make_map` would, and log which are used."""
    settings = MapSettings(**survey.solving_for(None))
    treated = Treated(survey, Remedies(), settings)
    models, origin = noise_for_map(treated, settings, table)
    model = f"the noise model of {origin}" if table is not None else f"the {origin} noise model"
    if noisy:
        log.info(f"adding noise from {model} (--no-noise leaves it out)")
    else:
        log.info(f"adding no noise (--noise adds it), but the output states {model}")
    if noisy and any(noise.model.spectra is not None for noise in models.values()):
        log.info("a scan file cannot state a binned noise PSD, so a map will fit it again")
    return ScanLoading(treated, models, None)


def _observe(
    source: ScanReader, layout: ScanLayout, sky: Sky, coord: str, noise: tuple[Draw, str] | None
) -> Scan:
    """Simulate one scan of `sky`, which is in the frame `coord`.

    `noise` is None for no noise. Otherwise it holds the random draw, and a name that is unique
    among the survey's scans.
    """
    pointing = load_scan(source.in_frame(coord), sky.nside)[0].pointing
    tod: TOD = SkyTOD(replace(layout, pointing=pointing), sky)
    model = layout.noise
    stated = {key: getattr(model, key) for key in ("sigma", "f_knee_hz", "alpha", "correlation")}
    if noise:
        # Scans that are simulated in separate calls may share a name, but must not share noise.
        name = f"{noise[1]} {zlib.crc32(layout.pointing.pixel[0])}"
        tod = SumTOD(tod, NoiseTOD(replace(layout, name=name), noise[0]))
        if model.spectra is not None:
            stated = dict.fromkeys(stated) | {"sigma": model.sigma}
    # `replace` caches the arrays that it reads. Call it on a copy, so that `source` keeps none.
    return source.copy().replace(signal=whole(tod, layout.detectors), flags=layout.flags, **stated)

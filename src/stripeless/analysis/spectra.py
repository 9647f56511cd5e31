"""From the Monte Carlo maps to each case's and method's debiased bandpowers."""

from dataclasses import dataclass

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import track
from stripeless.analysis.case_maps import data_maps
from stripeless.analysis.products import (
    B_ONLY,
    E_ONLY,
    NO_B,
    NOISE_ONLY,
    TENSOR,
    UNFILTERED,
    Arrays,
    FiducialSpectra,
    MonteCarlo,
)
from stripeless.config.analysis import BandEdges
from stripeless.data.skymap import SkyMap
from stripeless.spectra.bands import Bands
from stripeless.spectra.debias import Estimates, Skies, estimate
from stripeless.spectra.estimator import Estimator
from stripeless.spectra.measured_sky import MeasuredSky, TensorSkies, for_measured_sky
from stripeless.spectra.window import Disc, Window, degrees_from

_SOLVES = ("iterations", "residuals")


@dataclass(frozen=True)
class Result:
    """The bandpowers, map residuals and solver record of one method on one noise case."""

    case: str
    method: str
    keeps_signal: bool
    estimates: Estimates
    residual: np.ndarray  # mean square of map minus sky, in uK²: (realisation, Q or U)
    distortion: np.ndarray  # the same for the maps without noise
    white: float  # the mean square that white noise alone would give
    solves: Arrays  # iterations, residuals, history and baseline_s; empty for a filter
    measured: MeasuredSky | None = None  # for real data: the sky for which their errors hold


def bands_of(edges: BandEdges) -> Bands:
    return Bands.regular(edges.start, edges.stop, edges.width)


def fiducial_of(cl: np.ndarray, stokes: str) -> tuple[np.ndarray, ...]:
    """The rows of `FiducialSpectra.cl` that maps of `stokes` measure, in the estimator's order."""
    tt, ee, bb, te = cl
    return (ee, bb, tt, te) if "I" in stokes else (ee, bb)


def make_estimator(
    window: Window, bands: BandEdges, engine: str = "fast", beam_fwhm_arcmin: float = 0.0
) -> Estimator:
    """The pure-B estimator, set up in the same way for every stage."""
    return Estimator(window, bands_of(bands), beam_fwhm_arcmin, engine=engine)


def coupling(window: Window, bands: BandEdges, engine: str = "fast") -> np.ndarray:
    """The window's mode-coupling matrix: [spectrum, band, spectrum, l]."""
    return make_estimator(window, bands, engine).engine.coupling


def bias_spectra(
    maps: MonteCarlo, window: Window, bands: BandEdges, realisations: range, engine: str = "fast"
) -> MonteCarlo:
    """The pseudo-bandpowers that debiasing needs: those of every kind of map except `data`.

    The solver's iterations and residuals are passed on too.
    """
    estimator, pixels, arrays = make_estimator(window, bands, engine), maps.shared["pixels"], {}
    for name in maps.names:
        kind = name.partition("/")[0]
        if kind in (NOISE_ONLY, E_ONLY, B_ONLY, NO_B, TENSOR):
            arrays[name] = _pseudo(estimator, pixels, maps.held(name, realisations), name)
        elif kind in _SOLVES:
            arrays[name] = maps.take(name, realisations)
    shared = {name: maps.shared[name] for name in ("history", "baseline_s") if name in maps.shared}
    return MonteCarlo(realisations, arrays, **shared)


def case_spectra(
    case: str,
    method: str,
    level: float,
    skies: MonteCarlo,
    noise: MonteCarlo,
    signal: MonteCarlo | None,
    window: Window,
    bands: BandEdges,
    realisations: range,
    engine: str = "fast",
    rms_disc: Disc | None = None,
) -> MonteCarlo:
    """Pseudo-bandpowers of sky plus noise, and mean squares of the residuals in Q and U.

    The mean squares are taken inside `rms_disc` if it is given, and otherwise inside the window.
    """
    pixels = skies.shared["pixels"]
    maps = data_maps(method, level, skies, noise, signal, realisations)
    region = window
    if rms_disc:
        region = _solved_inside(rms_disc, window.nside, pixels, maps.estimate[0])
    sky, seen, found = (region.take(pixels, part)[..., -2:] for part in maps)
    estimator = make_estimator(window, bands, engine)
    arrays = {
        "pseudo": _pseudo(estimator, pixels, maps.estimate, method),
        "residual": np.mean((found - sky) ** 2, axis=1, dtype=float),
        "distortion": np.mean((seen - sky) ** 2, axis=1, dtype=float),
    }
    source, name = (signal, f"{TENSOR}/{method}") if signal else (skies, f"{TENSOR}/{UNFILTERED}")
    if name in source.names:
        pairs = zip(maps.estimate, source.held(name, realisations), strict=False)
        crossed = [estimator.engine.pseudo(*window.take(pixels, np.array(two))) for two in pairs]
        arrays["with_tensors"] = np.array(crossed)
    weight = noise.shared["weight"][np.searchsorted(pixels, region.pixels)]
    white = np.mean(level**2 * np.linalg.inv(weight).diagonal(0, 1, 2)[:, -2:])
    example = {"estimate": maps.estimate[0], "distortion": maps.signal[0] - maps.sky[0]}
    example = example if realisations.start == 0 else {}
    return MonteCarlo(realisations, arrays, case=case, method=method, white=white, **example)


def _solved_inside(disc: Disc, nside: int, pixels: np.ndarray, qu: np.ndarray) -> Window:
    solved = pixels[np.isfinite(qu).all(axis=1)]
    distance = degrees_from(nside, solved, disc.lon_deg, disc.lat_deg)
    if distance.min() >= disc.radius_deg:
        raise StripelessError(
            f"config key maps.rms_radius_deg is {disc.radius_deg:g}, but the observed pixel "
            f"nearest to the patch's centre lies {distance.min():.2f} degrees from it: raise it"
        )
    return Window.from_mask(nside, solved, distance < disc.radius_deg)


def _inside(window: Window, sky: SkyMap) -> np.ndarray:
    """The map on the window. As in its simulations, a filtered map is 0 where no pair sees it."""
    solved, values = sky.rows(sky.solved), np.zeros((len(window.pixels), len(sky.stokes)))
    _, rows, own = np.intersect1d(window.pixels, solved.pixels, return_indices=True)
    values[rows] = solved.values[own]
    return values


def debias(
    data: MonteCarlo,
    noise: MonteCarlo,
    signal: MonteCarlo | None,
    unfiltered: MonteCarlo,
    level: float,
    theory: FiducialSpectra,
    window: Window,
    coupling: np.ndarray,
    bands: BandEdges,
    beam_fwhm_arcmin: float,
    realisations: int,
    seed: int,
    observed: SkyMap | None = None,
) -> Result:
    """Debias one case and method's bandpowers with the modified MASTER estimator (eq. 34).

    `data` comes from `case_spectra`. `noise` (at unit level), `signal` and `unfiltered` come from
    `bias_spectra` of the noise maps, the signal maps and the input skies.

    `observed` is the map of real data, if there is one. Real spectra differ from the fiducial ones,
    so the leakage that is subtracted, and the errors, then follow the measured power.
    """
    case, method, used = str(data.shared["case"]), str(data.shared["method"]), range(realisations)

    def skies_of(spectra: MonteCarlo, name: str) -> Skies:
        return Skies(*(spectra.held(f"{kind}/{name}", used) for kind in kinds))

    temperature = f"{NO_B}/{UNFILTERED}" in unfiltered.names
    kinds = (E_ONLY, B_ONLY, NO_B) if temperature else (E_ONLY, B_ONLY)
    estimator = make_estimator(window, bands, beam_fwhm_arcmin=beam_fwhm_arcmin)
    inside = None if observed is None else _inside(window, observed)
    master, measured = estimator.master(coupling), None
    estimates = estimate(
        master,
        fiducial_of(theory.cl, "IQU" if temperature else "QU"),
        data=data.take("pseudo", used),
        noise=level**2 * noise.take(f"{NOISE_ONLY}/{method}", used),
        unfiltered=skies_of(unfiltered, UNFILTERED),
        filtered=skies_of(signal, method) if signal else None,
        seed=seed,
        observed=None if inside is None else estimator.engine.pseudo(inside),
        scale_leakage=observed is not None,
    )
    if observed is not None:
        plain = unfiltered.held(f"{TENSOR}/{UNFILTERED}", used)
        seen = signal.held(f"{TENSOR}/{method}", used) if signal else plain
        parts = map(master.decouple, (plain, seen, data.held("with_tensors", used)))
        tensors = TensorSkies(theory.tensor_bb, theory.r, *parts)
        estimates, measured = for_measured_sky(estimates, tensors, seed)
    solves = {}
    if f"iterations/{method}" in noise.names:
        solves = {name: noise.take(f"{name}/{method}", used) for name in _SOLVES} | {**noise.shared}
    squares = data.take("residual", used), data.take("distortion", used)
    white = float(data.shared["white"])
    return Result(case, method, not signal, estimates, *squares, white, solves, measured)


def _pseudo(estimator: Estimator, pixels: np.ndarray, maps: np.ndarray, label: str) -> np.ndarray:
    inside = estimator.window.take(pixels, maps) if len(maps) else maps
    return np.array([estimator.engine.pseudo(one) for one in track(inside, f"spectra of {label}")])

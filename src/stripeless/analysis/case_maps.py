"""A noise case's maps of sky plus noise, added up from the separate maps of signal and noise."""

from typing import NamedTuple

import numpy as np

import stripeless
from stripeless.analysis.products import DATA, UNFILTERED, Arrays, Footprint, MonteCarlo
from stripeless.api.map_record import sky_lost
from stripeless.config.faults import Remedies
from stripeless.config.selection import Method
from stripeless.data.skymap import SkyMap
from stripeless.spectra.window import Window


class DataMaps(NamedTuple):
    """One method's maps, each (realisation, pixel, stokes) in uK."""

    sky: np.ndarray  # the input sky
    signal: np.ndarray  # the method's map of that sky, without noise
    estimate: np.ndarray  # the method's map of sky plus noise


def data_maps(
    method: str,
    level: float,
    skies: MonteCarlo,
    noise: MonteCarlo,
    signal: MonteCarlo | None,
    realisations: range,
) -> DataMaps:
    """Add the signal maps to the noise maps, which are scaled from unit level to `level`.

    `signal` is None for a method that returns the sky unchanged.
    """
    sky = skies.take(f"{DATA}/{UNFILTERED}", realisations)
    seen = signal.take(f"{DATA}/{method}", realisations) if signal else sky
    return DataMaps(sky, seen, seen + level * noise.take(f"{DATA}/{method}", realisations))


def realisation_map(
    case: str,
    method: Method,
    level: float,
    footprint: Footprint,
    skies: MonteCarlo,
    noise: MonteCarlo,
    signal: MonteCarlo | None,
    realisation: int,
    remedies: Remedies | None = None,
) -> SkyMap:
    """One realisation of sky plus noise, with its hits and white-noise weights."""
    one = range(realisation, realisation + 1)
    values = data_maps(method.name, level, skies, noise, signal, one).estimate[0].astype(float)
    settings = {"nside": footprint.nside, "stokes": footprint.stokes, "method": method.name}
    info = {"method": method.name, "iterations": 0, "residual": 0.0, "converged": True}
    if method.solver:
        settings |= method.solver | {"baseline_s": float(noise.shared["baseline_s"])}
        info["iterations"] = int(noise.take(f"iterations/{method.name}", one)[0, 0])
        info["residual"] = float(noise.take(f"residuals/{method.name}", one)[0, 0])
    info |= {"coord": footprint.coord, "settings": settings, "case": case}
    info |= {"realisation": realisation, "seed": int(skies.shared["seed"])}
    info["sky_lost"] = sky_lost(remedies.resolved(None)) if remedies else []
    info["version"] = stripeless.__version__
    about = footprint.hits, noise.shared["weight"] / level**2, info
    return SkyMap(footprint.nside, footprint.stokes, footprint.pixels, values, *about)


def example_maps(
    footprint: Footprint, window: Window, skies: MonteCarlo, spectra: list[MonteCarlo]
) -> Arrays:
    """The first realisation's maps for every case and method, as kept by `case_spectra`."""
    weights = np.zeros(len(footprint.pixels), np.float32)
    weights[np.searchsorted(footprint.pixels, window.pixels)] = window.weights
    sky = skies.take(f"{DATA}/{UNFILTERED}", range(1))[0]
    columns = ("case", "method", "estimate", "distortion")
    maps = {name: np.array([one.shared[name] for one in spectra]) for name in columns}
    where = {key: getattr(footprint, key) for key in ("nside", "pixels", "hits", "solved")}
    return {**where, "window": weights, "sky": sky, **maps}

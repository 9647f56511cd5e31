"""Fit the settings that the paper does not state to its table of map residuals, and to no more.

    python scripts/fit_scan.py --out results/reference/scan_fit.csv     # 20 minutes on 2 cores

No spectrum is computed, so no significance can sway the fit. Each mean-square residual is the sum
of three terms, which are found for every pixel:

- white noise, from the hits of the full experiment;
- what 1/f noise adds to that, from maps of the experiment at a lower sample rate;
- the filter's distortion of the sky, likewise.

For each pixel size, throw and horn spacing, the terms are interpolated between three speeds. The
best speed is then simulated itself, and the region of the rms, a disc about the patch, is fitted.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from stripeless._kernels.random import Draw
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.maps import footprint
from stripeless.analysis.sky import fiducial_spectra
from stripeless.config import Config, load_config
from stripeless.config.experiment import NoiseCase
from stripeless.config.layers import merge
from stripeless.config.selection import level_of, noise_shape, solver_of
from stripeless.io.tables import write_csv
from stripeless.mapmaking.batch import BatchMapper
from stripeless.mapmaking.settings import MapSettings
from stripeless.report.paper import published
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.sky import SkyTOD, draw_sky
from stripeless.spectra.window import degrees_from

METHODS = "destripe", "prewhiten"
SPEEDS_DEG_S = 0.35, 0.7, 1.4
RADII_DEG = np.arange(2, 20.05, 0.1).round(1)
RATE_HZ, NOISES, SKIES, LMAX = 10.0, 8, 24, 1535
TOLERANCE = 1e-3  # enough for an rms


class Geometry(NamedTuple):
    nside: int
    amplitude_deg: float
    spacing_deg: float


# Coarser pixels would be wider than the beam. Finer ones have too much white noise anywhere.
GEOMETRIES = [Geometry(*one) for one in product((512, 1024), (2, 3, 5), (0.5, 1))]


def config_of(geometry: Geometry, speed_deg_s: float, base: dict) -> Config:
    changes = {
        "scan": {"amplitude_deg": geometry.amplitude_deg, "speed_deg_s": speed_deg_s},
        "instrument": {"spacing_deg": geometry.spacing_deg},
        "maps": {"nside": geometry.nside, "tolerance": TOLERANCE},
        "spectra": {"bands": {"start": 2, "stop": 4, "width": 2}, "peak_ell": 2},  # not used
    }
    return load_config(overrides=merge(changes, base))


def predicted_table(config: Config, cl: np.ndarray) -> np.ndarray:
    """The rms residual in uK: (radius, case, method). It is NaN for a disc with no pixel."""
    full = Experiment.of(config)
    rate_hz = min(RATE_HZ, full.scan.sample_rate_hz)
    reduced = replace(full, scan=full.scan.model_copy(update={"sample_rate_hz": rate_hz}))
    hit, white_layouts = footprint(full), reduced.layouts()
    binner = BatchMapper(white_layouts, MapSettings("bin"))
    pixels, draws = binner.hit.pixels, [Draw(config.seed, "fit", n) for n in range(SKIES)]

    def in_discs(where: np.ndarray, values: np.ndarray) -> np.ndarray:
        inside = degrees_from(full.nside, where, full.scan.ra_deg, full.scan.dec_deg)
        inside = inside < RADII_DEG[:, None]
        with np.errstate(invalid="ignore"):
            return inside @ values / inside.sum(axis=1)

    def mean_square(maps: np.ndarray) -> np.ndarray:
        return in_discs(pixels, np.mean(maps**2, axis=(0, 2), dtype=float))

    def noises(layouts: list) -> list:
        return [partial(lambda d, k: NoiseTOD(layouts[k], d), draw) for draw in draws[:NOISES]]

    # The noises share their random numbers, so the scatter of the white part cancels.
    drawn_white = mean_square(binner.maps(noises(white_layouts)).values["bin"])
    white = in_discs(hit.pixels, 2 * full.scan.sample_rate_hz / hit.hits)
    beam = config.instrument.beam_fwhm_arcmin
    skies = [draw_sky(cl, draw, full.nside, pixels, beam) for draw in draws]
    periodic, terms, table = config.conventions.filter == "periodic", {}, []
    for case in config.noise_cases.values():
        shape = case.f_knee_hz, case.alpha, case.rho, case.baseline_s
        if shape not in terms:
            layouts = reduced.layouts(NoiseCase(**noise_shape(case)))
            solver = MapSettings(**solver_of(config, case.baseline_s), periodic_filter=periodic)
            maps = BatchMapper(layouts, solver, also=METHODS[1:]).maps(noises(layouts)).values
            filtering = BatchMapper(layouts, replace(solver, method=METHODS[1]))
            scanned = [partial(lambda s, at, k: SkyTOD(at[k], s), sky, layouts) for sky in skies]
            seen = filtering.maps(scanned).values[METHODS[1]]
            distortion = mean_square(seen - [sky.values[:, 1:] for sky in skies])
            noise = [white + mean_square(maps[method]) - drawn_white for method in METHODS]
            terms[shape] = np.array(noise), np.array([0 * distortion, distortion])
        noise, distortion = terms[shape]
        table.append(np.sqrt(level_of(case) ** 2 * noise + distortion))
    return np.moveaxis(table, -1, 0)


def misfit_percent(tables: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The rms over cases and methods of the relative difference."""
    return 100 * np.sqrt(np.mean((tables / target - 1) ** 2, axis=(-2, -1)))


def fit(geometry: Geometry, target: np.ndarray, cl: np.ndarray, base: dict) -> dict:
    """The best speed and radius for one geometry, with the residuals that they give."""
    tables = np.log([predicted_table(config_of(geometry, v, base), cl) for v in SPEEDS_DEG_S])
    speeds = np.arange(SPEEDS_DEG_S[0], SPEEDS_DEG_S[-1] + 0.005, 0.01).round(2)
    powers = partial(np.vander, N=len(SPEEDS_DEG_S))
    weights = powers(np.log(speeds)) @ np.linalg.inv(powers(np.log(SPEEDS_DEG_S)))
    misfits = misfit_percent(np.exp(np.tensordot(weights, tables, axes=1)), target)
    speed = float(speeds[np.nanmin(misfits, axis=1).argmin()])
    table = predicted_table(config_of(geometry, speed, base), cl)
    best = int(np.nanargmin(misfit_percent(table, target)))
    row = geometry._asdict() | {"speed_deg_s": speed, "rms_radius_deg": RADII_DEG[best]}
    row["misfit_percent"] = misfit_percent(table[best], target)
    for number, residuals in enumerate(table[best], 1):
        row |= {f"case{number}_{m}_uK": rms for m, rms in zip(METHODS, residuals, strict=True)}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, required=True, help="a CSV table, the best fit first")
    parser.add_argument("--cores", type=int, default=2)
    args, paper = parser.parse_args(), load_config()
    residuals = published()["rms_residuals"].values()
    target = np.array([[np.mean(case[method]) for method in METHODS] for case in residuals])
    cl = fiducial_spectra(paper.cosmology, LMAX).cl
    with ProcessPoolExecutor(args.cores) as pool:
        fits = pool.map(partial(fit, target=target, cl=cl, base={}), GEOMETRIES)
        rows = list(tqdm(fits, "geometries", len(GEOMETRIES)))
    table = pd.DataFrame(rows).sort_values("misfit_percent")
    write_csv(args.out, table)
    print(table.iloc[:, :6].to_string(index=False))


if __name__ == "__main__":
    main()

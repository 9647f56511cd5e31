"""The hits window against the largest disc: the leakage of E into B, and the error of BB.

    python benchmarks/hits_window.py [--realisations N] [FOOTPRINT ...]

The maps have nside 256, a 30 arcmin beam, the paper's cosmology, and white noise of 5 uK arcmin
where there are 200 hits. The bands are 50 wide from l = 30 to 330.
"""

import argparse
import time

import healpy as hp
import numpy as np

from stripeless._kernels.random import Draw
from stripeless.config import load_config
from stripeless.simulate.sky import draw_sky
from stripeless.simulate.theory import camb_spectra
from stripeless.spectra.bands import Bands
from stripeless.spectra.estimator import Estimator
from stripeless.spectra.hits_window import hits_window
from stripeless.spectra.window import cosine_window, degrees_from, largest_disc

NSIDE, BEAM_ARCMIN, BANDS = 256, 30, Bands.regular(30, 330, 50)
ALL = np.arange(12 * NSIDE**2)


def away(lon, lat):
    return degrees_from(NSIDE, ALL, lon, lat)


def footprints():
    """Hits on the full NESTED sky."""
    rng = np.random.default_rng(0)
    x, y = hp.pix2ang(NSIDE, ALL, nest=True, lonlat=True)
    x = (x + 180) % 360 - 180

    def ragged(depth):
        """Poisson hits on a plateau with a thin rim. A pixel needs three to be solved."""
        hits = rng.poisson(200 * depth.clip(0, 1) ** 2)
        return hits * (hits >= 3)

    patch = ragged(np.minimum(22 - abs(x + y / 3), 13 - abs(y) + np.sin(x)) / 7)
    sources = np.min([away(*at) for at in rng.uniform([-16, -9], [16, 9], (12, 2))], axis=0)
    return {
        "ragged patch": patch,
        "even disc": 200 * (away(0, -90) < 15),
        "peaked": ragged(np.exp(-(away(0, 90) ** 2) / 200)),
        "deep field": patch * (1 + 300 * (away(4, 2) < 2)),
        "two depths": np.where(away(0, 0) < 10, 200, 10) * (away(0, 0) < 22),
        "strip": ragged(np.minimum(40 - abs(x), 4 - abs(y)) / 1.5),
        "ring": ragged((5 - abs(away(30, 50) - 20)) / 2),
        "three patches": sum(
            ragged((r - away(at, 0)) / 3) for at, r in [(-22, 10), (0, 8), (18, 6)]
        ),
        "12 sources": patch * (sources > 0.5),
        "0.2% unsolved": patch * (rng.random(len(ALL)) > 0.002),
        "1% unsolved": patch * (rng.random(len(ALL)) > 0.01),
    }


def measure(window, hits, cl, e_modes, b_modes):
    """The worst band's leakage over its BB; the error of BB in the first band, and in the rest."""
    estimator, pixels = Estimator(window, BANDS, BEAM_ARCMIN, reach=430), window.pixels
    bb = estimator.master().expected(0 * cl[1], cl[2])[1]
    leakage = np.abs(estimator.bandpowers(e_modes[:, pixels])[:, 1].mean(axis=0) / bb).max()
    sigma = 5 / hp.nside2resol(NSIDE, arcmin=True) * np.sqrt(200 / hits[pixels, None])
    noise = sigma * np.random.default_rng(1).normal(size=(len(b_modes), len(pixels), 2))
    error = estimator.bandpowers(b_modes[:, pixels] + noise)[:, 1].std(axis=0, ddof=1) / bb
    return f"{leakage:.0e} | {error[0]:.2f} | {np.exp(np.log(error[1:]).mean()):.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("footprints", nargs="*")
    parser.add_argument("--realisations", type=int, default=100)
    args = parser.parse_args()
    cl = camb_spectra(load_config().cosmology, 3 * NSIDE - 1).total

    def skies(modes, count):
        draws = (Draw(0, modes, number) for number in range(count))
        return np.array(
            [draw_sky(cl, d, NSIDE, ALL, BEAM_ARCMIN, modes).values[:, 1:] for d in draws]
        )

    drawn, known = (skies("E", 4), skies("B", args.realisations)), footprints()
    print("Footprint | Hits: leakage | first band | others | Disc: leakage | first band | others")
    for name in args.footprints or known:
        hits = known[name]
        pixels = np.flatnonzero(hits)
        disc = cosine_window(NSIDE, largest_disc(NSIDE, pixels))
        windows = hits_window(NSIDE, pixels, hits[pixels]), disc
        print(name, *(measure(w, hits, cl, *drawn) for w in windows), sep=" | ", flush=True)
    for name in "ragged patch", "three patches", "0.2% unsolved":
        hits, start = np.repeat(known[name], 64), time.process_time()
        pixels = np.flatnonzero(hits)
        hits_window(8 * NSIDE, pixels, hits[pixels])
        print(f"{name}, {len(pixels):,} pixels: {time.process_time() - start:.1f} CPU seconds")


if __name__ == "__main__":
    main()

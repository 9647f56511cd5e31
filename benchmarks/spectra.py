"""Time pure-B pseudo-spectra of one map: the fast engine against pymaster with `n_iter=0`.

Both run on one core, in this process, to the same multipole. The defaults are the paper's.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import time

import healpy as hp
import numpy as np
import pymaster

from stripeless.spectra.bands import Bands
from stripeless.spectra.engines import make_engine, pseudo_cl
from stripeless.spectra.window import Disc, cosine_window


def timed(work, repeats=1):
    """The median CPU time of `work`, and its result."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return float(np.median(seconds)), result


def plain_pymaster(window, qu, lmax):
    """NaMaster as its users call it, with the full-sky arrays made beforehand."""
    full = np.zeros((3, hp.nside2npix(window.nside)))
    full[:, hp.nest2ring(window.nside, window.pixels)] = window.weights, *qu.T
    options = {"lmax": lmax, "lmax_mask": lmax, "n_iter": 0, "n_iter_mask": 0, "lite": True}

    def work():
        field = pymaster.NmtField(full[0], full[1:], purify_b=True, **options)
        return pymaster.compute_coupled_cell(field, field)

    return work


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=1024)
    parser.add_argument("--radius", type=float, default=5.3, help="of the window, in degrees")
    parser.add_argument("--dec", type=float, default=-39.8, help="of its centre, in degrees")
    parser.add_argument("--stop", type=int, default=1125, help="the end of the last band")
    parser.add_argument(
        "--repeats", type=int, default=3, help="of pymaster; ours takes ten times more"
    )
    args = parser.parse_args()

    window = cosine_window(args.nside, Disc(181, args.dec, args.radius))
    qu = np.random.default_rng(0).normal(size=(len(window.pixels), 2))
    set_up, engine = timed(lambda: make_engine(window, Bands.regular(25, args.stop, 50)))
    coupling, _ = timed(lambda: engine.coupling)
    ours, cl = timed(lambda: pseudo_cl(engine.alm(qu)), 10 * args.repeats)
    theirs, _ = timed(plain_pymaster(window, qu, engine.bands.lmax), args.repeats)
    reference = pseudo_cl(make_engine(window, engine.bands, "pymaster").alm(qu))

    print(f"nside {args.nside}, {len(window.pixels)} pixels, l up to {engine.bands.lmax}")
    print(f"fast, once      {set_up:8.3f} s of set-up, {coupling:.3f} s of coupling matrix")
    print(f"fast, a map     {ours:8.3f} s")
    print(f"pymaster, a map {theirs:8.3f} s (version {pymaster.__version__})")
    print(f"ratio           {theirs / ours:8.1f}")
    print(f"EE and BB agree to {np.abs(cl[:2, 2:] / reference[:2, 2:] - 1).max():.1e}")


if __name__ == "__main__":
    main()

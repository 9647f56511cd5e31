"""A satellite's full-sky map of I, Q and U, and each rank's memory as ranks are added.

    python benchmarks/large_map.py --nside 1024 --ranks 1 2 4 8 --out large_map.csv

One horn of four bolometers draws great circles, about a spin axis that follows the Sun in a
cycloid. It takes three samples for each pixel. At nside 2048 the files take 9 GB.
"""

import argparse
import tempfile
import time
from pathlib import Path

import healpy as hp
import numpy as np
import scipy.fft
from astropy.io import fits
from measure import mapped, rounded, solve_s

from stripeless import Scan, write_scan
from stripeless.io.tables import write_csv

SCANS, RATE_HZ, SIGMA, F_KNEE_HZ = 48, 100.0, 100.0, 0.01
ANGLES = np.pi / 4 * np.array([0, 2, 1, 3])
CYCLOID_RAD, CYCLOID_TURNS = 0.13, 2
CHECKED = 10**6  # pixels, evenly spaced


def sky(x, y, z):
    """I, Q and U in uK. They hardly change across a pixel."""
    return 300 * z + 200 * x * y, 30 * x * (1 - z * z), 30 * y * z * (1 - z * z)


def pointing(number, nside):
    """The line of sight, and the angle of its track from the meridian."""
    per_circle = 8.4 * nside
    samples = scipy.fft.next_fast_len(int(3 * 12 * nside**2 / SCANS), real=True)
    step = number * samples + np.arange(samples)
    spin, sun = 2 * np.pi * step / per_circle, 1.05 * np.pi * step / (SCANS * samples)
    tilt, turn = CYCLOID_RAD * np.sin(CYCLOID_TURNS * sun), np.cos(spin)
    # The circle passes `tilt` from the pole, and crosses the equator at longitude `sun`.
    across, up = np.sin(spin) * np.sin(tilt), np.sin(spin) * np.cos(tilt)
    theta, phi = np.arccos(up), (sun + np.arctan2(across, turn)) % (2 * np.pi)
    return theta, phi, np.arctan2(np.sin(tilt), -np.cos(tilt) * turn)


def noise(rng, samples):
    f_hz = np.maximum(scipy.fft.rfftfreq(samples, 1 / RATE_HZ), RATE_HZ / samples)
    white = scipy.fft.rfft(rng.standard_normal((len(ANGLES), samples), np.float32))
    return scipy.fft.irfft(white * np.float32(SIGMA * np.sqrt(1 + F_KNEE_HZ / f_hz)), samples)


def write_scans(folder, nside):
    rng = np.random.default_rng(1)
    for number in range(SCANS):
        theta, phi, psi = (angle.astype(np.float32) for angle in pointing(number, nside))
        theta = np.clip(theta, 1e-6, np.pi - 1e-6)
        i, q, u = sky(np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta))
        twice = 2 * (psi + np.float32(ANGLES)[:, None])
        signal = noise(rng, len(psi)) + i + q * np.cos(twice) + u * np.sin(twice)
        known = {"sigma": SIGMA, "f_knee_hz": F_KNEE_HZ, "alpha": 1, "angle": ANGLES}
        angles = theta[None], phi[None], psi[None]
        scan = Scan(signal, *angles, RATE_HZ, horn=np.zeros(len(ANGLES), int), **known)
        write_scan(folder / f"scan{number:02}.h5", scan)
    return sorted(folder.glob("*.h5"))


def some_pixels(path, nside):
    """I, Q, U and hits of `CHECKED` pixels, and the true sky there."""
    with fits.open(path) as file:
        table = file[1].data
        rows = np.arange(0, len(table), max(len(table) // CHECKED, 1) | 1)
        pixels = table["PIXEL"][rows] if "PIXEL" in table.names else rows
        values = np.array([table[f"{name}_STOKES"][rows] for name in "IQU"], float)
        return values, table["HITS"][rows], np.array(sky(*hp.pix2vec(nside, pixels.astype(int))))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nside", type=int, default=1024)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4, 8])
    parser.add_argument("--out", type=Path, help="a CSV file for the table")
    args, rows, first = parser.parse_args(), [], None
    nside = args.nside
    with tempfile.TemporaryDirectory() as scratch:
        scans, out = write_scans(Path(scratch), nside), Path(scratch, "map.fits")
        for ranks in args.ranks:
            start = time.perf_counter()
            record = mapped(scans, out, "--nside", nside, ranks=ranks, again=False)
            row = {"nside": nside, "ranks": ranks, "command_wall_s": time.perf_counter() - start}
            row |= {"solve_wall_s": solve_s(record), "iterations": record["iterations"]}
            row |= {"peak_gb_a_rank": record["peak_gb"], "findings": len(record["findings"])}
            values, hits, truth = some_pixels(out, nside)
            solved = hp.mask_good(values[0])
            white = SIGMA * np.sqrt([[1], [2], [2]] / hits[solved])
            error = (values - truth)[:, solved] / white
            row |= {"sky_fraction": solved.mean() * fits.getval(out, "NAXIS2", 1) / (12 * nside**2)}
            row |= {"error_over_white": np.sqrt(np.mean(error**2))}
            first = values if first is None else first
            row["most_from_first_uK"] = np.abs(values - first).max()
            rows.append(rounded(row))
            print(rows[-1], flush=True)
            if args.out:
                write_csv(args.out, rows)


if __name__ == "__main__":
    main()

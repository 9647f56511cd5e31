"""Have sotodlib observe a sky, demodulate it, save it and bin it. Run with its interpreter.

Usage: write_sotodlib.py FOLDER. Each variant is VARIANT.h5, with what sotodlib made of it in
VARIANT.npz.
"""

import sys
from pathlib import Path

import astropy.units as u
import h5py
import healpy
import numpy as np
import so3g
from sotodlib import coords, core, hwp
from sotodlib.mapmaking.demod_mapmaker import project_all_demod

NSIDE, RATE_HZ, SAMPLES, SIGMA_K = 128, 50.0, 30_000, 1e-4
NAMES = [f"w0_p{k // 2}_f{(90, 150)[k > 3]:03d}_{'AB'[k % 2]}" for k in range(6)]
BOTH, EACH_SAMPLE = [(0, "dets"), (1, "samps")], [(0, "samps")]
GEOMETRY = coords.healpix_utils.get_geometry(NSIDE, ordering="NEST")


def sky():
    """Smooth, so that demodulation's filters leave it as it is. In K."""
    x, y, z = healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2), nest=True)
    return 1e-3 * np.array([np.sin(9 * x), 0.5 + np.cos(7 * y), np.sin(8 * z) - 0.3])


def child(axis, **fields):
    manager = core.AxisManager(axis)
    for name, values in fields.items():
        manager.wrap(name, values, [(0, axis.name)])
    return manager


def observe(plate, elevation_deg=50.0):
    seconds = np.arange(SAMPLES) / RATE_HZ
    tod = core.AxisManager(core.LabelAxis("dets", NAMES), core.OffsetAxis("samps", SAMPLES))
    tod.wrap("timestamps", 1746087780.0 + seconds, EACH_SAMPLE)
    az, el = 2 + 0.1 * np.sin(seconds / 7), np.full(SAMPLES, np.radians(elevation_deg))
    tod.wrap("boresight", child(tod.samps, az=az, el=el, roll=0.3 + seconds / 400))
    xi, eta = np.repeat([[0.1, -0.02, 0.03], [-0.01, 0.04, 0.08]], 2, axis=1)
    gamma, efficiency = np.array([0.1, 1.7, 0.9, 2.4, 0.5, 2.0]), np.linspace(0.9, 1, 6)
    more = {} if plate else {"P": efficiency}
    tod.wrap("focal_plane", child(tod.dets, xi=xi, eta=eta, gamma=gamma, **more))
    tod.wrap("flags", core.FlagManager.for_tod(tod))
    glitches = np.random.default_rng(1).random((6, SAMPLES // 100)).repeat(100, axis=1) < 0.03
    glitches[:, :200] = glitches[:, -200:] = True
    tod.flags.wrap("glitch_flags", so3g.proj.RangesMatrix.from_mask(glitches), BOTH)
    turning = so3g.proj.Ranges.from_mask(np.abs(az - 2) > 0.095)
    tod.flags.wrap("turnarounds", turning, EACH_SAMPLE)

    matrix = projection(tod, "QU", plate, cuts=None)
    i, q, u_ = sky()
    signal, cosine = matrix.from_map(i[None], comps="T"), matrix.from_map(np.array([q, u_]))
    if plate:
        tod.wrap("hwp_angle", 2 * np.pi * 2 * seconds % (2 * np.pi), EACH_SAMPLE)
        sine = matrix.from_map(np.array([u_, -q]))
        cosine = cosine * np.cos(4 * tod.hwp_angle) + sine * np.sin(4 * tod.hwp_angle)
    noise = np.random.default_rng(2).normal(0, SIGMA_K, signal.shape)
    return tod.wrap("signal", (signal + cosine + noise).astype("f4"), BOTH)


def projection(tod, comps, plate, cuts):
    return coords.P.for_tod(tod, geom=GEOMETRY, comps=comps, hwp=plate, cuts=cuts, threads=False)


def solved(sums, weights):
    weights, iqu = np.moveaxis(weights, -1, 0), np.full(sums.shape, np.nan)
    values = np.linalg.eigvalsh(weights)
    good = values[:, 0] > 1e-2 * values[:, 2]
    iqu[:, good] = np.linalg.solve(weights[good], sums.T[good, :, None])[..., 0].T
    return 1e6 * iqu


def results(tod, plate):
    """The binned map, unless the plate is still to be demodulated; and the pointing."""
    matrix = projection(tod, "TQU", plate, tod.flags.glitch_flags)
    found = {"sky": 1e6 * sky(), "flags": tod.flags.glitch_flags.mask()}
    found["turnarounds"] = tod.flags.turnarounds.mask()
    if "demodQ" in tod:
        streams = (tod[name].astype("f4") for name in ("dsT", "demodQ", "demodU"))
        ones = np.ones(6, "f4")
        sums, weights, _ = project_all_demod(matrix, *streams, 2 * ones, ones, 3)
        found["iqu"] = solved(sums, weights)
    elif not plate:
        weights = matrix.to_weights(tod)
        weights = np.triu(np.moveaxis(weights, -1, 0))
        weights = np.moveaxis(weights + np.triu(weights, 1).transpose(0, 2, 1), 0, -1)
        found["iqu"] = solved(matrix.to_map(tod), weights)
    return found | {"pointing": np.array(matrix.sight.coords(matrix.fp))}


def write(path, tod, plate, **options):
    np.savez(path.with_suffix(".npz"), **results(tod, plate))
    tod.save(str(path), **options)


def with_fits(tod):
    """White noise, as the preprocessing pipeline stores its fits."""
    axis, fits = core.LabelAxis("noise_model_coeffs", ["white_noise", "fknee", "alpha"]), {}
    for letter, factor in ("T", 1), ("Q", 2**0.5), ("U", 2**0.5):
        table = np.tile([factor * SIGMA_K * (2 / RATE_HZ) ** 0.5, 0, 1], (6, 1))
        fits[letter] = core.AxisManager(tod.dets, axis)
        fits[letter].wrap("fit", table, [(0, "dets"), (1, axis.name)])
    tod.wrap("preprocess", core.AxisManager(tod.dets))
    for letter, fit in fits.items():
        tod.preprocess.wrap(f"noise{letter}", fit)
    return tod


if __name__ == "__main__":
    root = Path(sys.argv[1])
    write(root / "raw.h5", observe(False), False)
    write(root / "beyond-zenith.h5", observe(False, 130), False, compression="gzip")
    write(
        root / "flac.h5",
        observe(False),
        False,
        encodings={"signal": {"type": "flacarray", "args": {"quanta": 1e-10}}},
    )
    modulated = observe(True)
    write(root / "plate.h5", modulated, True)
    hwp.demod_tod(modulated)
    write(root / "demodulated.h5", with_fits(modulated), True)

    stated = observe(False)
    sight = coords.P.for_tod(stated, geom=GEOMETRY).sight
    ra, dec, psi = so3g.proj.quat.decompose_lonlat(sight.Q)
    stated.wrap("boresight_equ", child(stated.samps, ra=ra, dec=dec, psi=psi))
    found, signal = results(stated, False), stated.signal
    stated.move("signal", None).wrap("signal", 1e3 * signal * u.mK, BOTH)
    np.savez(root / "stated.npz", **found)
    stated.save(str(root / "stated.h5"))

    unplaced = observe(False)
    unplaced.focal_plane.xi[1] = np.nan
    with h5py.File(root / "groups.h5", "w") as file:
        observe(False).save(file, "day/whole")
        unplaced.save(file, "day/unplaced")

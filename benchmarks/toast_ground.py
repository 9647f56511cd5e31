"""TOAST's side of `dirty_ground.py`. It runs in an environment that has TOAST.

    python toast_ground.py FAULTS FOLDER SEED PAIRS RATE_HZ

It observes a known sky with TOAST's own simulators, and saves the scans in FOLDER/obs. Then it maps
them with TOAST's own cleaning. FOLDER/maps.npz holds that map and the truth, NESTED and in uK.
"""

import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import toast
from astropy.utils import iers
from toast import ops, templates

NSIDE, SKY_NSIDE, BEAM_DEG, NET_K = 256, 1024, 0.5, 50e-6
RATE_HZ = float(sys.argv[5])
INVALID = 1  # TOAST's flag bit
CENTRE = hp.ang2vec(40, -42, lonlat=True)
SITE = -22.958 * u.deg, -67.786 * u.deg, 5200 * u.m
# The start in hours after midnight, then the patch's azimuth and elevation half-way through.
SCANS = (2.85, 126.6, 42.7), (4.85, 140.8, 63.4), (8.0, 221.8, 61.8), (10.0, 233.7, 40.7)


def draw_sky(seed, source):
    """I, Q and U in K. The spectra are CAMB's for our default cosmology."""
    np.random.seed(seed)
    cl = np.load(Path(sys.argv[2]).with_name("cl.npy"))
    # Without `new`, healpy would take the rows TT, EE, BB, TE for TT, TE, EE, BB.
    ring = hp.synfast(cl * 1e-12, SKY_NSIDE, new=True, fwhm=np.radians(BEAM_DEG))
    sky = hp.reorder(ring, r2n=True)
    if source:
        near = hp.query_disc(SKY_NSIDE, CENTRE, np.radians(4 * BEAM_DEG), nest=True)
        distance = hp.rotator.angdist(hp.pix2vec(SKY_NSIDE, near, nest=True), CENTRE)
        sky[0, near] += 0.05 * 0.5 ** (2 * np.degrees(distance) / BEAM_DEG) ** 2
    return sky


def point(pairs, plate):
    """Four scans of 20 minutes, 20 degrees wide, at a degree a second."""
    scans, midnight = [], datetime(2020, 10, 1, tzinfo=UTC)
    for number, (hours, azimuth, elevation) in enumerate(SCANS):
        start = midnight + timedelta(hours=hours)
        span = dict(start=start, stop=start + timedelta(minutes=20), el=elevation * u.deg)
        throw = dict(az_min=(azimuth - 10) * u.deg, az_max=(azimuth + 10) * u.deg)
        scans.append(toast.schedule.GroundScan(name="patch", scan_indx=number, **span, **throw))
    noise = dict(psd_net=NET_K * u.K * u.s**0.5, psd_fknee=0.1 * u.Hz, psd_alpha=1.5)
    optics = dict(n_pix=pairs, width=3 * u.deg, fwhm=BEAM_DEG * u.deg, sample_rate=RATE_HZ * u.Hz)
    plane = toast.fake_hexagon_focalplane(**optics, **noise, psd_fmin=1e-4 * u.Hz)
    data = toast.Data(toast.Comm())
    ops.SimGround(
        telescope=toast.Telescope("t", focalplane=plane, site=toast.GroundSite("atacama", *SITE)),
        schedule=toast.schedule.GroundSchedule(scans, "atacama", "t", *SITE),
        weather="atacama",
        median_weather=True,
        scan_accel_az=1 * u.deg / u.s**2,
        **dict(hwp_angle="hwp_angle", hwp_rpm=120.0) if plate else {},
    ).apply(data)
    ops.DefaultNoiseModel().apply(data)
    return data


def pointing(frame):
    named = dict(boresight=f"boresight_{frame}", quats=f"quats_{frame}")
    return ops.PointingDetectorSimple(**named, shared_flag_mask=0)


def add_sky_and_weather(data, sky_file, weights, faults, seed):
    pixels = ops.PixelsHealpix(detector_pointing=pointing("radec"), nside=SKY_NSIDE, pixels="fine")
    ops.ScanHealpixMap(
        file=sky_file, stokes_weights=weights, pixel_pointing=pixels, pixel_dist="fine_dist"
    ).apply(data)
    horizon = dict(detector_pointing=pointing("azel"), realization=seed)
    if "atm" in faults:
        grid = dict(xstep=50 * u.m, ystep=50 * u.m, zstep=50 * u.m, zmax=500 * u.m)
        eddies = dict(lmin_center=0.1 * u.m, lmax_center=100 * u.m, lmax_sigma=0 * u.m)
        cost = dict(nelem_sim_max=300, n_bandpass_freqs=3, sample_rate=10 * u.Hz)
        ops.SimAtmosphere(
            **horizon, **grid, **eddies, **cost, gain=1e-5, wind_dist=20 * u.km
        ).apply(data)
    if "ground" in faults:
        seen = ops.StokesWeights(detector_pointing=pointing("azel"), weights="ground_weights")
        shape = dict(scale=1 * u.mK, nside=64, lmax=128, fwhm=3 * u.deg)
        ops.SimScanSynchronousSignal(**horizon, **shape, stokes_weights=seen).apply(data)
    ops.SimNoise(realization=seed).apply(data)


def harmonics(phase, sizes_mK, rng):
    waves = (np.cos(k * phase + rng.uniform(0, 7)) for k in range(1, len(sizes_mK) + 1))
    return 1e-3 * sum(
        rng.normal(size, size / 4) * w for size, w in zip(sizes_mK, waves, strict=True)
    )


def spoil(observation, faults, rng):
    """The faults for which TOAST has no simulator that works without files of its own."""
    samples = observation.n_local_samples
    for row, name in enumerate(observation.local_detectors):
        stream = observation.detdata["signal"][name]
        if "hwpss" in faults:
            stream += harmonics(observation.shared["hwp_angle"].data, (5, 50, 2, 20, 0.5, 1), rng)
        if "lines" in faults:
            stream += harmonics(2 * np.pi * 1.4 / RATE_HZ * np.arange(samples), (1, 0.4), rng)
        if "glitch" in faults:
            kicks = np.bincount(rng.integers(samples, size=5), 0.01 * 30 ** rng.random(5), samples)
            stream += np.convolve(kicks, np.exp(-np.arange(12) / 1.5))[:samples]
        if "jump" in faults and rng.random() < 0.2:
            stream[rng.integers(samples) :] += rng.choice([-0.05, 0.05])
        if "hot" in faults and row == 3:
            stream += 30 * NET_K * RATE_HZ**0.5 * rng.normal(size=samples)


def clean_and_map(data, weights, faults, mask_file, scratch):
    """Only the cleaning that each fault calls for, and 10 s offsets with no prior."""
    for observation in data.obs if "atm" in faults else ():  # levels of 20 K stall its solver
        signal = observation.detdata["signal"].data
        signal -= signal.mean(axis=1, keepdims=True)
    if "hwpss" in faults:
        ops.HWPFilter(filter_order=8).apply(data)
    if faults & {"glitch", "jump"}:
        ops.SimpleDeglitch(nglitch_limit=100, fill_gaps=False).apply(data)
    if "jump" in faults:
        ops.SimpleJumpCorrect(fill_gaps=False).apply(data)
    if "hot" in faults:
        ops.SignalDiffNoiseModel().apply(data)
    if "atm" in faults:
        ops.CommonModeFilter().apply(data)
    solved = [templates.Offset(step_time=10 * u.s, noise_model="noise_model")]
    if "ground" in faults:
        solved.append(templates.Periodic(key="azimuth", bins=40, flags="flags", flag_mask=15))
    pixels = ops.PixelsHealpix(detector_pointing=pointing("radec"), nside=NSIDE)
    if "source" in faults:  # the flag that this sets keeps a sample out of the offsets alone
        ops.ScanHealpixMask(file=mask_file, pixel_pointing=pixels).apply(data)
    binning = dict(pixel_pointing=pixels, stokes_weights=weights, full_pointing=True)
    outputs = "binmap", "map", "hits", "cov", "rcond"
    ops.MapMaker(
        name="maker",
        binning=ops.BinMap(**binning),
        template_matrix=ops.TemplateMatrix(templates=solved),
        map_binning=ops.BinMap(name="final", **binning, det_flag_mask=INVALID),
        convergence=1e-12,  # TOAST's is on the squared norm
        iter_max=1000,
        keep_final_products=True,
        output_dir=scratch,
        **{f"write_{name}": False for name in outputs},
    ).apply(data)
    if "maker_map" not in data:  # as when its cleaning has cut every sample
        return np.full((3, 12 * NSIDE**2), np.nan)
    found, sky = data["maker_map"], np.zeros((12 * NSIDE**2, 3))
    sky.reshape(-1, *found.data.shape[1:])[found.distribution.local_submaps] = found.data
    return sky.T


def main(faults, folder, seed, pairs):
    sky, rng = draw_sky(seed, "source" in faults), np.random.default_rng(seed)
    plate = bool(faults & {"hwp", "hwpss"})
    data = point(pairs, plate)
    angle = "hwp_angle" if plate else None
    weights = ops.StokesWeights(detector_pointing=pointing("radec"), mode="IQU", hwp_angle=angle)
    on_source = np.zeros(12 * NSIDE**2, np.uint8)
    on_source[hp.query_disc(NSIDE, CENTRE, np.radians(1), nest=True)] = "source" in faults
    with tempfile.TemporaryDirectory() as scratch:
        sky_file, mask_file = f"{scratch}/sky.fits", f"{scratch}/mask.fits"
        hp.write_map(sky_file, sky, nest=True, coord="C", column_units="K", dtype=np.float32)
        hp.write_map(mask_file, on_source, nest=True, dtype=np.uint8)
        add_sky_and_weather(data, sky_file, weights, faults, seed)
        for observation in data.obs:
            spoil(observation, faults, rng)
        ops.SaveHDF5(volume=str(folder / "obs"), detdata=["signal", "flags"]).apply(data)
        start = time.process_time()
        theirs = clean_and_map(data, weights, faults, mask_file, scratch)
        seconds = time.process_time() - start
    truth = sky.reshape(3, 12 * NSIDE**2, -1).mean(axis=2)
    np.savez(
        folder / "maps.npz",
        truth=1e6 * truth,
        toast=1e6 * theirs,
        on_source=on_source,
        seconds=seconds,
    )


if __name__ == "__main__":
    iers.conf.auto_download = False
    main(set(sys.argv[1].split("+")), Path(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]))

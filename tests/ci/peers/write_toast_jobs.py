"""Have TOAST scan a known sky with unusual operators, bin it, and save it with the job's config.

Usage: write_toast_jobs.py FOLDER, with TOAST's interpreter. Each variant is a volume, beside
TOAST's own map as VARIANT.npy. That is in uK and NESTED order.
"""

import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy.units as u
import healpy
import numpy as np
import toast
from astropy.utils import iers
from toast import ops, qarray
from write_toast import NSIDE, RATE_HZ, observe, share

SKY_UK = np.random.default_rng(2).normal(size=(3, 12 * NSIDE**2)) * 1000
UNIFORM_UK = 30.0, 300.0, -200.0


def prepared():
    """An observation with an HWP, and with other fields for the operators to name."""
    data = observe(hwp=True, units=u.K)
    observation, rng = data.obs[0], np.random.default_rng(3)
    names, samples = observation.local_detectors, observation.n_local_samples
    observation["gains"] = dict(zip(names, np.linspace(-0.5, 2.1, len(names)), strict=True))
    observation.telescope.focalplane.detector_data["other"] = rng.uniform(0, 3, len(names)) * u.rad
    share(observation, "encoder", 0.21 * np.arange(samples) % (2 * np.pi))
    share(observation, "weather", (rng.random(samples) < 0.2).astype(np.uint8))
    turned = qarray.mult(
        observation.shared["boresight_radec"].data, qarray.rotation([1, 0, 0], 0.2)
    )
    share(observation, "corrected_radec", turned)
    share(observation, "boresight_azel", turned[::-1].copy())
    times = observation.shared["times"].data
    observation.intervals.create_col("middle", [(times[500], times[3500])], times)
    return data


def operators(pointing=None, weights=None, suffix=""):
    pointing = ops.PointingDetectorSimple(
        name="pointing" + suffix, quats="quats" + suffix, **pointing or {}
    )
    common = dict(name="weights" + suffix, weights="weights" + suffix, mode="IQU")
    weights = common | dict(hwp_angle="hwp_angle") | (weights or {})
    pixels = ops.PixelsHealpix(
        name="pixels" + suffix, nside=NSIDE, nest=True, detector_pointing=pointing
    )
    return pointing, pixels, ops.StokesWeights(detector_pointing=pointing, **weights)


def save(data, folder, config=(), **options):
    config = toast.config.build_config(list(config))
    ops.SaveHDF5(volume=str(folder), config=config, detdata=["signal", "flags"], **options).apply(
        data
    )


def scan_and_bin(data, folder, pixels, weights, **binning):
    common = dict(pixel_dist="dist", pixel_pointing=pixels, stokes_weights=weights)
    ops.BuildPixelDistribution(pixel_dist="dist", pixel_pointing=pixels).apply(data)
    scanner = ops.ScanHealpixMap(name="scanner", file=str(folder.parent / "sky.fits"), **common)
    scanner.apply(data)
    binning |= dict(covariance="cov")
    ops.CovarianceAndHits(**common, **binning, rcond_threshold=1e-3).apply(data)
    binner = ops.BinMap(name="binner", binned="map", **common, **binning)
    binner.apply(data)
    full = np.zeros((data["dist"].n_submap, *data["map"].data.shape[1:]))
    full[data["dist"].local_submaps] = data["map"].data
    np.save(folder.with_suffix(".npy"), 1e6 * full.reshape(-1, 3).T)
    return scanner, binner


def write(folder, pointing=None, weights=None, binning=None, others=(), **options):
    data = prepared()
    pointing, pixels, weights = operators(pointing, weights)
    users = scan_and_bin(data, folder, pixels, weights, **binning or {})
    save(data, folder, [*others, pointing, pixels, weights, *users], **options)


def write_unlinked(folder):
    """The config is made before the script links the operators and names the HWP."""
    data = prepared()
    scan_and_bin(data, folder, *operators()[1:])
    weights = ops.StokesWeights(name="weights", mode="IQU")
    save(data, folder, [ops.PointingDetectorSimple(name="pointing"), weights])


def write_two_minds(folder):
    """The sky is scanned with gains, and a second map is made without them."""
    data, used, other = prepared(), operators(weights=dict(cal="gains")), operators(suffix="2")
    users = scan_and_bin(data, folder, *used[1:])
    second = ops.BinMap(name="second", pixel_pointing=other[1], stokes_weights=other[2])
    save(data, folder, [*used, *other, *users, second])


def satellite(coord, hwp_angle="hwp_angle"):
    start = datetime(2021, 3, 20, tzinfo=UTC)  # at an equinox, the Earth lies alike in C and E
    scan = toast.schedule.SatelliteScan(
        "scan", start, start + timedelta(minutes=4), 50 * u.minute, 10 * u.minute
    )
    plane = toast.fake_hexagon_focalplane(n_pix=7, sample_rate=RATE_HZ * u.Hz)
    simulator = ops.SimSatellite(
        name="simulator",
        telescope=toast.Telescope("t", focalplane=plane, site=toast.SpaceSite("L2")),
        schedule=toast.schedule.SatelliteSchedule([scan], "L2", "t"),
        coord=coord,
        hwp_angle=hwp_angle,
        hwp_rpm=60.0,
    )
    simulator.apply(data := toast.Data(toast.Comm()))
    ops.DefaultNoiseModel().apply(data)
    return data


def write_demodulated(folder, saves_config):
    """A sky that is uniform in Galactic coordinates, seen with gains from the ecliptic frame."""
    data = satellite("E")
    observation = data.obs[0]
    names = observation.local_detectors
    observation["gains"] = dict(zip(names, np.linspace(-0.5, 2, len(names)), strict=True))
    cal = dict(cal="gains" if saves_config else None)
    pointing, _, weights = operators(dict(coord_in="E", coord_out="G"), cal)
    weights.apply(data)
    observation.detdata["signal"].data[:] = 1e-6 * observation.detdata["weights"].data @ UNIFORM_UK
    del observation.detdata["weights"]
    weights.IAU = True
    demodulate = ops.Demodulate(name="demodulate", stokes_weights=weights)
    save(demodulate.apply(data), folder, [pointing, weights, demodulate] * saves_config)


if __name__ == "__main__":
    iers.conf.auto_download = False
    root = Path(sys.argv[1])
    healpy.write_map(root / "sky.fits", SKY_UK / 1e6, nest=True, column_units="K", dtype=float)
    deflection = dict(hwp_deflection_radius=3 * u.deg, hwp_angle_offset=40 * u.deg)
    write(root / "cal", weights=dict(cal="gains"))
    write(root / "cal-lost", weights=dict(cal="gains"), meta=["noise_model"])
    write(root / "no-hwp", weights=dict(hwp_angle=None))
    write(root / "other-hwp", weights=dict(hwp_angle="encoder"))
    write(root / "gamma", weights=dict(fp_gamma="other"))
    write(root / "iau", weights=dict(IAU=True))
    write(root / "deflection", deflection)
    write(root / "deflection-alone", deflection | dict(hwp_angle="encoder"), dict(hwp_angle=None))
    write(root / "boresight", dict(boresight="corrected_radec"))
    write(root / "view", dict(view="middle"))
    write(root / "galactic", dict(coord_in="E", coord_out="G"))
    write(root / "masks", binning=dict(shared_flags="weather", shared_flag_mask=1, det_flag_mask=9))
    horizon = operators(dict(boresight="boresight_azel"), dict(hwp_angle=None), suffix="2")
    write(root / "with-horizon", others=horizon)
    steps = ops.TimeConstant(name="slow", tau=5 * u.ms), ops.PolyFilter(name="polynomial")
    write(root / "processed", others=steps)
    write_unlinked(root / "unlinked")
    write_two_minds(root / "two-minds")
    for coord in "CEG":
        save(satellite(coord), root / f"orbit-{coord}")
    save(satellite("E"), root / "no-orbit", shared=["boresight_radec", "flags", "hwp_angle"])
    save(satellite("C", "hwp"), root / "renamed-hwp")
    write_demodulated(root / "demod-config", saves_config=True)
    write_demodulated(root / "demod-rotated", saves_config=False)

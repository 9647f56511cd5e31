"""Have TOAST observe a sky from the ground, with bolometer pairs, 1/f noise and some glitches.

Usage: write_toast_sky.py FOLDER, with TOAST's interpreter. It scans FOLDER/sky.fits, which is
NESTED and in K, and saves the observations in FOLDER/obs.
"""

import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import toast
from astropy.utils import iers
from toast import ops

SITE = -22.958 * u.deg, -67.786 * u.deg, 5200 * u.m
NET_K, RATE_HZ = 3e-6, 5.0
# The start in hours after midnight, then one patch's azimuth and elevation half-way through.
SCANS = (2.5, 126.6, 42.7), (4.5, 140.8, 63.4), (7.65, 221.8, 61.8), (9.65, 233.7, 40.7)


def point():
    """Four scans of an hour, each 24 degrees wide on the sky."""
    scans, midnight = [], datetime(2020, 10, 1, tzinfo=UTC)
    for number, (hours, azimuth, elevation) in enumerate(SCANS):
        start, reach = midnight + timedelta(hours=hours), 12 / np.cos(np.radians(elevation))
        span = dict(start=start, stop=start + timedelta(hours=1), el=elevation * u.deg)
        throw = dict(az_min=(azimuth - reach) * u.deg, az_max=(azimuth + reach) * u.deg)
        scans.append(toast.schedule.GroundScan(name="patch", scan_indx=number, **span, **throw))
    noise = dict(psd_net=NET_K * u.K * u.s**0.5, psd_fknee=0.1 * u.Hz, psd_alpha=1.5)
    optics = dict(n_pix=7, width=10 * u.deg, sample_rate=RATE_HZ * u.Hz, bandcenter=90 * u.GHz)
    plane = toast.fake_hexagon_focalplane(**optics, **noise, psd_fmin=1e-5 * u.Hz)
    data = toast.Data(toast.Comm())
    ops.SimGround(
        telescope=toast.Telescope("t", focalplane=plane, site=toast.GroundSite("atacama", *SITE)),
        schedule=toast.schedule.GroundSchedule(scans, "atacama", "t", *SITE),
    ).apply(data)
    return data


def main(folder):
    data, sky, rng = point(), str(folder / "sky.fits"), np.random.default_rng(1)
    pointing = ops.PointingDetectorSimple(shared_flag_mask=0)
    nside = hp.get_nside(hp.read_map(sky, nest=True))
    ops.ScanHealpixMap(
        file=sky,
        stokes_weights=ops.StokesWeights(detector_pointing=pointing, mode="IQU"),
        pixel_pointing=ops.PixelsHealpix(detector_pointing=pointing, nside=nside),
    ).apply(data)
    ops.DefaultNoiseModel().apply(data)
    ops.SimNoise().apply(data)
    for observation in data.obs:
        for stream in observation.detdata["signal"].data:
            stream[rng.integers(len(stream), size=2)] += 0.05
    ops.SaveHDF5(volume=str(folder / "obs"), detdata=["signal", "flags"]).apply(data)


if __name__ == "__main__":
    iers.conf.auto_download = False
    main(Path(sys.argv[1]))

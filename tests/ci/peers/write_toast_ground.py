"""Have TOAST simulate two short scans from the ground, and save them in many ways.

Usage: write_toast_ground.py FOLDER, with TOAST's interpreter. Each variant is a volume, and may
have TOAST's own map as VARIANT.npz.
"""

import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy.units as u
import numpy as np
import toast
from astropy.table import vstack
from astropy.utils import iers
from toast import ops
from write_toast import binned

NSIDE, RATE_HZ, NET_UK = 64, 40.0, 50.0
SKY_UK = 30.0, 300.0, -200.0  # I, Q and U: the same in every equatorial pixel


def focal_plane(bands_ghz):
    noise = dict(psd_net=NET_UK * 1e-6 * u.K * u.s**0.5, psd_fmin=1e-4 * u.Hz, psd_fknee=0.1 * u.Hz)
    np.random.seed(0)
    planes = [
        toast.fake_hexagon_focalplane(
            n_pix=1 if len(bands_ghz) > 1 else 7,
            width=3 * u.deg,
            sample_rate=RATE_HZ * u.Hz,
            bandcenter=ghz * u.GHz,
            bandcenter_sigma=0.01 * u.GHz,  # TOAST takes this as a fraction
            psd_alpha=1.5,
            **noise,
        )
        for ghz in bands_ghz
    ]
    table = vstack([plane.detector_data for plane in planes], metadata_conflicts="silent")
    return toast.Focalplane(table, sample_rate=RATE_HZ * u.Hz, field_of_view=4 * u.deg)


def observe(hwp=False, bands_ghz=(150,)):
    start = datetime(2020, 10, 1, 3, tzinfo=UTC)
    scans = [
        toast.schedule.GroundScan(
            name="patch",
            start=start + timedelta(hours=hours),
            stop=start + timedelta(hours=hours, minutes=4),
            az_min=azimuth * u.deg,
            az_max=(azimuth + 12) * u.deg,
            el=50 * u.deg,
            scan_indx=number,
        )
        for number, (hours, azimuth) in enumerate([(0, 120), (5.6, 228)])
    ]
    place = -22.958 * u.deg, -67.786 * u.deg, 5200 * u.m
    schedule = toast.schedule.GroundSchedule(scans, "atacama", "t", *place)
    site = toast.GroundSite("atacama", *place)
    data = toast.Data(toast.Comm())
    ops.SimGround(
        telescope=toast.Telescope("t", focalplane=focal_plane(bands_ghz), site=site),
        schedule=schedule,
        hwp_angle="hwp_angle" if hwp else None,
        hwp_rpm=120.0 if hwp else None,
    ).apply(data)
    ops.DefaultNoiseModel().apply(data)
    return data


def pointing(frame):
    return ops.PointingDetectorSimple(
        name=frame, boresight=f"boresight_{frame}", quats=f"quats_{frame}", shared_flag_mask=0
    )


def weights(frame, **more):
    named = dict(name=f"weights_{frame}", weights=f"weights_{frame}")
    return ops.StokesWeights(
        **named, detector_pointing=pointing(frame), mode="IQU", hwp_angle="hwp_angle", **more
    )


def save(data, folder, detdata=("signal", "flags"), **options):
    ops.SaveHDF5(volume=str(folder), detdata=list(detdata), **options).apply(data)


def write_demodulated(folder, frame, saves_config=False, **more):
    data, on_sky = observe(hwp=True), weights("radec")
    on_sky.apply(data)
    ops.SimNoise().apply(data)
    for observation in data.obs:
        observation.detdata["signal"].data[:] += (
            1e-6 * observation.detdata["weights_radec"].data @ SKY_UK
        )
        del observation.detdata["weights_radec"]
    used = weights(frame, **more)
    operator = ops.Demodulate(name="demodulate", stokes_weights=used, do_2f=saves_config)
    data = operator.apply(data)
    config = toast.config.build_config([operator, used, used.detector_pointing])
    save(data, folder, config=config if saves_config else {})
    if not saves_config:
        turn = dict(detector_pointing_in=pointing("azel"), detector_pointing_out=pointing("radec"))
        demodulated = ops.StokesWeightsDemod(**turn if frame == "azel" else {})
        np.savez(folder.with_suffix(".npz"), **binned(data, False, u.K, demodulated, NSIDE))


def write_common_mode(folder):
    data = observe()
    common = dict(fmin=1e-4 * u.Hz, fknee=0.1 * u.Hz, alpha=1.5)
    ops.CommonModeNoise(NET=15e-6 * u.K * u.s**0.5, coupling_strength_center=2, **common).apply(
        data
    )
    ops.SimNoise().apply(data)
    save(data, folder)


def write_offers(folder):
    """Two noise models and two components, in a folder for each session."""
    data = observe()
    elevation = dict(detector_pointing=pointing("azel"), noise_a=2.0, noise_c=0.0)
    ops.ElevationNoise(out_model="el_weighted", **elevation).apply(data)
    ops.SimNoise().apply(data)
    ops.SimNoise(det_data="extra", det_data_units=u.mK, realization=1).apply(data)
    pointing("azel").apply(data)
    save(data, folder, ("signal", "extra", "flags", "quats_azel"), session_dirs=True)
    observation = data.obs[0]
    rightwards = np.zeros(observation.n_local_samples, bool)
    for interval in observation.intervals["scan_leftright"]:
        rightwards[interval.first : interval.last] = True
    ops.Combine(op="add", first="signal", second="extra", result="signal").apply(data)
    summed = binned(data, False, u.K, nside=NSIDE)
    np.savez(folder.with_suffix(".npz"), **summed, rightwards=rightwards)


def write_retimed(folder, change):
    data = observe()
    ops.SimNoise().apply(data)
    for observation in data.obs:
        times = observation.shared["times"]
        times.set(change(np.array(times.data)), offset=(0,), fromrank=0)
    save(data, folder)


def write_bands(folder):
    """Each band sees a uniform sky of as many mK as it has GHz."""
    data = observe(bands_ghz=(90, 150))
    for observation in data.obs:
        for name in observation.local_detectors:
            observation.detdata["signal"][name] = 1e-3 * int(name.rpartition("-")[2])
    save(data, folder)


if __name__ == "__main__":
    iers.conf.auto_download = False
    root = Path(sys.argv[1])
    write_demodulated(root / "demod-sky", "radec")
    write_demodulated(root / "demod-horizon", "azel")
    write_demodulated(root / "demod-config", "azel", saves_config=True)
    write_demodulated(root / "demod-iau", "radec", saves_config=True, IAU=True)
    write_common_mode(root / "common")
    write_offers(root / "offers")
    write_retimed(root / "gap", lambda times: times + 3600 * (np.arange(len(times)) >= 4000))
    write_retimed(root / "rate", lambda times: times[0] + 2 * (times - times[0]))
    write_bands(root / "bands")

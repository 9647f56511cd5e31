"""Have TOAST write a schedule in each of its versions and a focal plane, and observe with them.

Usage: write_toast_plan.py FOLDER, with TOAST's interpreter.
"""

import sys
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import toast
from astropy.utils import iers
from toast import ops, qarray
from toast.schedule_sim_ground import run_scheduler

NSIDE, RATE_HZ, PLATE_HZ = 256, 20.0, 1.9
SCHEDULER = (
    *("--site-name=atacama", "--telescope=t", "--site-lon=-67.786", "--site-lat=-22.958"),
    *("--site-alt=5200", "--start=2027-04-01 00:00:00", "--stop=2027-04-01 09:00:00"),
    *("--patch-coord=C", "--patch=patch,1,181,-39,6", "--el-min-deg=50", "--ces-max-time-s=900"),
    *("--gap-s=7200", "--boresight-angle-min-deg=35", "--boresight-angle-max-deg=200"),
    *("--boresight-angle-step-deg=55", "--boresight-angle-time-min=60"),
)
# A sweep across north and a stare, which the scheduler does not make.
MORE = """\
2027-09-20 10:00:00 | 2027-09-20 10:05:00 | -20 | north | 352 | 9.5 | 41 | 0 | 0
2027-09-20 11:00:00 | 2027-09-20 11:01:00 | 70 | stare | 100 | 100 | 60 | 0 | 0
"""


def write_schedules(folder):
    for version in 1, 2, 3, 4:
        options = ["--verbose-schedule"] * (version < 3)
        options += [f"--field-separator={' ' if version % 2 else '|'}"]
        run_scheduler(opts=[*SCHEDULER, *options, f"--out={folder}/version{version}.txt"])
    schedule = read(folder / "version4.txt")
    schedule.write(str(folder / "version5.ecsv"))
    (folder / "schedule.txt").write_text((folder / "version4.txt").read_text() + MORE)
    stated = [
        [s.start.timestamp(), s.stop.timestamp()]
        + [angle.to_value(u.rad) for angle in (s.boresight_angle, s.az_min, s.az_max, s.el)]
        for s in schedule.scans
    ]
    np.save(folder / "stated.npy", stated)


def read(path):
    schedule = toast.schedule.GroundSchedule()
    schedule.read(str(path))
    return schedule


def telescope(folder, schedule):
    """With no symmetry, a detector that has lost its partner, and the rows in no order."""
    hexagon = toast.fake_hexagon_focalplane(n_pix=19, width=12 * u.deg, sample_rate=RATE_HZ * u.Hz)
    table = hexagon.detector_data[[16, 0, 3, 1, 17, 2, 20, 21, 26]]
    table.remove_column("pol_efficiency")
    table["pol_leakage"] = 0.01 * np.arange(len(table))
    plane = toast.Focalplane(table, sample_rate=RATE_HZ * u.Hz)
    with h5py.File(folder / "focalplane.h5", "w") as file:
        plane.save_hdf5(file)
    site = toast.GroundSite("atacama", schedule.site_lat, schedule.site_lon, schedule.site_alt)
    whole = toast.Telescope("t", focalplane=plane, site=site)
    toast.io.save_instrument_file(str(folder / "telescope.h5"), whole, None)
    return whole


def write_two_bands(folder):
    table = toast.fake_hexagon_focalplane(n_pix=7, sample_rate=RATE_HZ * u.Hz).detector_data
    table["bandcenter"][:4] = 90 * u.GHz
    with h5py.File(folder / "bands.h5", "w") as file:
        toast.Focalplane(table, sample_rate=RATE_HZ * u.Hz).save_hdf5(file)


def observe(folder):
    schedule, data = read(folder / "schedule.txt"), toast.Data(toast.Comm())
    ops.SimGround(
        telescope=telescope(folder, schedule),
        schedule=schedule,
        scan_rate_az=1.3 * u.deg / u.s,
        scan_accel_az=1.7 * u.deg / u.s**2,
        hwp_angle="hwp_angle",
        hwp_rpm=60 * PLATE_HZ,
    ).apply(data)
    pointing = ops.PointingDetectorSimple(shared_flag_mask=0)
    ops.PixelsHealpix(detector_pointing=pointing, nside=NSIDE, create_dist="dist").apply(data)
    for name, plate in ("bare", None), ("plate", "hwp_angle"):
        options = dict(mode="IQU", weights=name, hwp_angle=plate)
        ops.StokesWeights(detector_pointing=pointing, **options).apply(data)
    ops.BuildHitMap(pixel_dist="dist", hits="hits").apply(data)
    hits = np.zeros((data["dist"].n_submap, data["dist"].n_pix_submap), int)
    hits[data["dist"].local_submaps] = data["hits"].data[..., 0]
    np.save(folder / "hits.npy", hits.ravel())
    for number, observation in enumerate(data.obs):
        names, own = sorted(observation.local_detectors), observation.detdata
        np.savez(
            folder / f"scan{number:03d}.npz",
            names=names,
            sight=[qarray.rotate(own["quats"][name], np.array([0, 0, 1.0])) for name in names],
            **{key: [own[key][name] for name in names] for key in ("bare", "plate")},
            **{key: observation.shared[key].data for key in ("azimuth", "flags", "hwp_angle")},
        )


if __name__ == "__main__":
    iers.conf.auto_download = False
    write_schedules(Path(sys.argv[1]))
    write_two_bands(Path(sys.argv[1]))
    observe(Path(sys.argv[1]))

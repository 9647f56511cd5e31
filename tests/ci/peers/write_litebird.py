"""Have litebird_sim simulate, save and bin small observations. Run with its interpreter.

Usage: write_litebird.py FOLDER. Each variant gets a folder, with `tod/*.h5` and `binned.npz`.
"""

import sys
from pathlib import Path

import astropy.time
import litebird_sim as lbs
import numpy as np
from astropy.utils import iers
from scipy.spatial.transform import Rotation

NSIDE, RATE_HZ, DURATION_S = 4, 10.0, 1200.0


def detectors(bands_ghz):
    """Two horns. One turns its detectors by their quaternions, the other by their angles."""
    turns = [(0.3, 0.05, 0.0), (0.3, 0.05, 0.0), (2.0, 0.1, 0.2), (2.0, 0.1, 1.1)]
    return [
        lbs.DetectorInfo(
            name=f"det{step}",
            sampling_rate_hz=RATE_HZ,
            quat=Rotation.from_euler("ZYZ", turn).as_quat(),
            pol_angle_rad=[0.1, 1.5, 0.7, 0.7][step],
            pol_efficiency=0.95 - 0.05 * step,
            net_ukrts=50.0 + 10 * step,
            fknee_mhz=20.0 + 5 * step,
            fmin_hz=1e-5,
            alpha=1.0 + 0.1 * step,
            bandcenter_ghz=bands_ghz[step // 2],
        )
        for step, turn in enumerate(turns)
    ]


def shake(observation):
    """Give one detector a pointing error that changes with time."""
    boresight = observation.pointing_provider.bore2ecliptic_quats
    tilt = 0.1 * np.sin(np.arange(len(boresight.quats)) / 9)
    errors = Rotation.from_euler("y", tilt[:, None]) * Rotation.from_quat(observation.quat[1].quats)
    observation.quat[1] = lbs.RotQuaternion(
        errors.as_quat(), boresight.start_time, boresight.sampling_rate_hz
    )


def satellite(folder, start_time):
    """A simulation with its scan, and no detectors yet. Version 0.13 runs this too."""
    simulation = lbs.Simulation(
        base_path=folder,
        start_time=start_time,
        duration_s=DURATION_S,
        random_seed=1,
        imo=lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION),
    )
    strategy = lbs.SpinningScanningStrategy(
        spin_sun_angle_rad=np.radians(45), precession_rate_hz=1 / 700, spin_rate_hz=1 / 47
    )
    simulation.set_scanning_strategy(strategy, delta_time_s=3.0, append_to_report=False)
    simulation.set_instrument(lbs.InstrumentInfo(name="i", spin_boresight_angle_rad=np.radians(50)))
    return simulation


def observe(folder, start_time, hwp, bands_ghz, dipole):
    simulation = satellite(folder, start_time)
    tods = [
        lbs.TodDescription(name=name, units=lbs.Units.K_CMB, dtype=np.float32, description="")
        for name in ["tod", "dipole"][: 1 + dipole]
    ]
    simulation.create_observations(detectors(bands_ghz), num_of_obs_per_detector=2, tods=tods)
    if hwp:
        simulation.set_hwp(lbs.IdealHWP(ang_speed_radpsec=4.8, start_angle_rad=0.3))
    simulation.prepare_pointings(append_to_report=False)
    simulation.add_noise(noise_type="one_over_f", append_to_report=False)
    if dipole:
        simulation.compute_pos_and_vel()
        simulation.add_dipole(component="dipole", append_to_report=False)
    return simulation


def write(
    folder,
    start_time=100.0,
    hwp=False,
    shaken=False,
    flag_type=None,
    bands_ghz=(140, 140),
    dipole=False,
    **options,
):
    simulation = observe(folder, start_time, hwp, bands_ghz, dipole)
    observations = simulation.observations
    if shaken:
        shake(observations[1])
    maps = {}
    for key, frame in ("iqu", "Ecliptic"), ("galactic", "Galactic"):
        frame, components = lbs.CoordinateSystem[frame], ["tod", "dipole"][: 1 + dipole]
        result = lbs.make_binned_map(
            NSIDE, observations, output_coordinate_system=frame, components=components
        )
        maps[key] = 1e6 * result.binned_map
    np.savez(folder / "binned.npz", **maps)
    if flag_type:
        for observation in observations:
            observation.global_flags = np.zeros(observation.n_samples, flag_type)
            observation.global_flags[10:20] = 1
            observation.local_flags = np.zeros(observation.tod.shape, flag_type)
            observation.local_flags[2, 500:1500] = 4
    simulation.write_observations(append_to_report=False, **options)


if __name__ == "__main__":
    iers.conf.auto_download = False
    root = Path(sys.argv[1])
    write(root / "plain")
    write(root / "hwp", hwp=True)
    write(root / "dated", hwp=True, start_time=astropy.time.Time("2021-03-01T10:20:30.1234"))
    for form, years in ("decimalyear", 2030.6), ("jyear", 2030.6):
        write(root / form, start_time=astropy.time.Time(years, format=form))
    write(root / "dipole", start_time=astropy.time.Time("2030-01-01"), dipole=True)
    write(root / "bands", bands_ghz=(100, 140))
    write(root / "full", hwp=True, write_full_pointings=True, gzip_compression=True)
    write(root / "shaken", shaken=True)
    write(root / "flagged", flag_type=np.uint32)
    write(root / "flagged-bytes", flag_type=np.uint8)

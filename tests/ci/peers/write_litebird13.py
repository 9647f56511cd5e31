"""Have litebird_sim 0.13, whose plate has another convention, save and bin small observations.

Usage: write_litebird13.py FOLDER, with its interpreter. The layout is that of write_litebird.py.
"""

import sys
from pathlib import Path

import litebird_sim as lbs
import numpy as np
from scipy.spatial.transform import Rotation
from write_litebird import NSIDE, satellite

TURNS = [(0.3, 0.05, 0.0), (0.3, 0.05, 1.4), (2.0, 0.1, 0.2), (2.0, 0.1, 1.1)]


def write(folder, hwp=False, **options):
    simulation = satellite(folder, start_time=100.0)
    quaternions = Rotation.from_euler("ZYZ", TURNS).as_quat()
    detectors = [
        lbs.DetectorInfo(name=f"det{k}", sampling_rate_hz=10.0, quat=quat, net_ukrts=50.0, alpha=1)
        for k, quat in enumerate(quaternions)
    ]
    observations = simulation.create_observations(detectors, num_of_obs_per_detector=2)
    if hwp:
        simulation.set_hwp(lbs.IdealHWP(ang_speed_radpsec=4.8, start_angle_rad=0.3))
    simulation.prepare_pointings(append_to_report=False)
    simulation.add_noise(noise_type="white", random=simulation.random, append_to_report=False)
    frame = lbs.CoordinateSystem.Ecliptic
    result = lbs.make_binned_map(NSIDE, observations, output_coordinate_system=frame)
    np.savez(folder / "binned.npz", iqu=1e6 * result.binned_map)
    simulation.write_observations(append_to_report=False, **options)


if __name__ == "__main__":
    root = Path(sys.argv[1])
    write(root / "plain")
    write(root / "hwp", hwp=True)
    write(root / "full", hwp=True, write_full_pointings=True)

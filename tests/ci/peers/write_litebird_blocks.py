"""Have litebird_sim share observations among MPI ranks in several ways, and save them.

Usage: mpiexec -n 2 PYTHON write_litebird_blocks.py FOLDER. Each variant is saved in `tod/`, and
with litebird_sim's own HWP angles in `full/`. The sky is uniform.
"""

import sys
from pathlib import Path

import litebird_sim as lbs
import numpy as np
from write_litebird import detectors, satellite

SKY_UK = 30.0, 300.0, -200.0


def write(folder, observations, blocks=1, speed=4.8, mueller=None):
    simulation = satellite(folder, start_time=100.0)
    listed = detectors((140, 140))
    hwp = lbs.IdealHWP(ang_speed_radpsec=speed, start_angle_rad=0.3)
    if mueller is not None:
        hwp = lbs.NonIdealHWP(speed, False, lbs.HWPFormalism.MUELLER, start_angle_rad=0.3)
        for detector in listed:
            detector.mueller_hwp = np.diag(mueller)
    simulation.create_observations(
        listed,
        num_of_obs_per_detector=observations,
        split_list_over_processes=blocks == 1,
        n_blocks_time=blocks,
    )
    simulation.hwp = hwp  # set_hwp refuses a plain 4 by 4 matrix
    simulation.prepare_pointings(append_to_report=False)
    for observation in simulation.observations:
        pointings, hwp_angle = observation.get_pointings()
        angle = pointings[..., 2] + 2 * hwp_angle - observation.pol_angle_rad[:, None]
        polarised = SKY_UK[1] * np.cos(2 * angle) + SKY_UK[2] * np.sin(2 * angle)
        observation.tod[:] = 1e-6 * (SKY_UK[0] + observation.pol_efficiency[:, None] * polarised)
    simulation.write_observations(append_to_report=False)
    simulation.write_observations("full", append_to_report=False, write_full_pointings=True)


if __name__ == "__main__":
    root = Path(sys.argv[1])
    write(root / "blocks", observations=2, blocks=2)
    write(root / "uneven-blocks", observations=7, blocks=2)
    write(root / "whole", observations=4)
    write(root / "uneven-whole", observations=7)
    write(root / "one-in-blocks", observations=1, blocks=2)
    write(root / "one-each", observations=2)
    write(root / "in-step", observations=1, blocks=2, speed=2 * np.pi * 46 / 60)
    write(root / "non-ideal", observations=4, mueller=[1, 0.9, -0.9, -0.8])

"""Sign conventions, against samples worked out by hand.

A round trip through the simulator could not detect a sign that is wrong in both directions.
"""

import numpy as np
import pytest
from scan_files import contents, save

from stripeless.io.open import open_scan
from stripeless.io.scan import Scan
from stripeless.mapmaking.mapmaker import map_scans
from stripeless.mapmaking.settings import MapSettings

# The sky has I, Q, U = 10, 2, 3 in COSMO, and the detector's angle is 45 degrees.
# With a in degrees, a sample is 12 at a = 0, 13 at 45, 8 at 90 and 7 at 135.
PSI = [0, 45, 90, 135, 180, -45, 0, 45]
HWP = [0, 0, 22.5, 22.5, 45, 45, 67.5, 90]
SAMPLES = {
    # a = psi + 45 = 45, 90, 135, 0, 45, 0, 45, 90
    ("COSMO", False): [13, 8, 7, 12, 13, 12, 13, 8],
    # The same with every sign turned: a = 135, 90, 45, 0, 135, 0, 135, 90
    ("IAU", False): [7, 8, 13, 12, 7, 12, 7, 8],
    # a = psi + 2 hwp - 45 = 135, 0, 90, 135, 45, 0, 90, 0
    ("COSMO", True): [7, 12, 8, 7, 13, 12, 8, 12],
    # a = 45, 0, 90, 45, 135, 0, 90, 0
    ("IAU", True): [13, 12, 8, 13, 7, 12, 8, 12],
}


def binned(scan):
    return map_scans([scan.load(4)], MapSettings(method="bin", stokes="IQU"))


@pytest.mark.parametrize(("convention", "with_hwp"), SAMPLES)
@pytest.mark.parametrize("efficiency", [1, 0.5])
def test_eight_samples(tmp_path, convention, with_hwp, efficiency):
    content = {key: value for key, value in contents().items() if "/" not in key} | {
        "pol_convention": convention,
        "signal": 10 + efficiency * (np.array([SAMPLES[convention, with_hwp]]) - 10.0),
        "pointing/theta": np.full((1, 8), 1.0),
        "pointing/phi": np.full((1, 8), 2.0),
        "pointing/psi": np.radians([PSI]),
        "pointing/hwp": np.radians(HWP) if with_hwp else None,
        "detectors/name": [b"one"],
        "detectors/horn": [0],
        "detectors/angle": [np.pi / 4],
        "detectors/intensity": [1],
        "detectors/efficiency": [efficiency],
    }
    sky = binned(open_scan(save(tmp_path / "scan.h5", content)))
    np.testing.assert_allclose(sky.values, [[10, 2, 3]], atol=1e-5)


@pytest.mark.parametrize("with_hwp", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_rows_that_point_alike_become_one_horn(with_hwp, sign):
    rng = np.random.default_rng(0)
    psi = rng.uniform(0, 6, 50) + np.array([[0], [0.4], [0], [1.1]])
    psi[1] %= np.pi
    psi[2, 7] += 0.5
    theta, phi = np.ones((2, 4, 50))
    phi[3, 1] += 1e-3  # between the samples that are compared first
    hwp, angle = rng.uniform(0, 6, 50), np.array([0.1, 0.2, 0.3, 0.4])
    a = sign * (psi + 2 * hwp - angle[:, None] if with_hwp else psi + angle[:, None])
    signal = 10 + 2 * np.cos(2 * a) + 3 * np.sin(2 * a)
    options = {"hwp": hwp if with_hwp else None, "pol_convention": "COSMO" if sign > 0 else "IAU"}
    scan = Scan(signal, theta, phi, psi, 10, angle=angle, **options)
    assert scan.detectors.horn.tolist() == [0, 0, 1, 2]
    np.testing.assert_allclose(binned(scan).values, [[10, 2, 3]], atol=1e-5)

import numpy as np
from observations import observe

import stripeless


def test_the_chi_squared_of_a_binned_map_ignores_the_detectors_levels():
    scan = observe(0, 300, sky=np.zeros((3, 12)))
    scan["signal"] += [[100], [-50], [300], [70]]
    scan = stripeless.Scan(**scan)
    sky = stripeless.make_map(scan, 8, method="bin", check=False)
    covariance = stripeless.pixel_covariance(scan, 8, method="bin")
    count = covariance.degrees_of_freedom
    assert abs(covariance.chi_squared(sky.values[sky.solved]) - count) < 4 * np.sqrt(2 * count)

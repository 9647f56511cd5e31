"""Data too short for their noise or their HWPSS to be fitted stay out of the map."""

import numpy as np
import pytest
from observations import (
    SKY,
    assert_same,
    mapped,
    observe,
    seen,
    unstated,
)


@pytest.mark.parametrize("stated", [{}, {"sigma": np.array([200.0, 2, 2, 2])}], ids=list)
def test_a_detector_with_too_few_samples_to_fit_is_left_out(tmp_path, capsys, stated):
    scan = unstated(observe(0, sigma=[200, 2, 2, 2])) | stated
    flags = np.zeros(scan["signal"].shape, bool)
    flags[0, 30:] = True
    found = mapped(tmp_path, [scan | {"flags": flags}], "--no-check")
    assert "too few to fit its noise, so left out" in capsys.readouterr().err
    flags[0] = True
    assert_same(found, mapped(tmp_path, [scan | {"flags": flags}], "--no-check"))


def with_hwpss(seed, samples, hwp_hz):
    scan = observe(seed, samples)
    noise = scan["signal"] - seen(scan, SKY)
    scan["hwp"] = 0.3 + 2 * np.pi * hwp_hz * np.arange(samples) / scan["sample_rate_hz"]
    return scan | {"signal": noise + seen(scan, SKY) + 1000 * np.cos(2 * scan["hwp"])}


def test_a_scan_whose_hwpss_cannot_be_fitted_is_left_out_unless_its_plate_is_still(tmp_path):
    spinning, flags = with_hwpss(0, 1500, 0.83), ("--hwpss", 2, "--no-check")
    alone = mapped(tmp_path, [spinning], *flags)
    assert_same(mapped(tmp_path, [spinning, with_hwpss(1, 200, 0.83)], *flags), alone)
    with_still = mapped(tmp_path, [spinning, with_hwpss(1, 1500, 0)], *flags)
    assert np.nanstd(with_still[1:] - SKY[1:]) < np.nanstd(alone[1:] - SKY[1:])

"""Templates that detectors share, on detectors that are not matched pairs."""

import dirty
import numpy as np
import pytest
from observations import NSIDE, SKY, assert_same, observe, seen

import stripeless


@pytest.mark.parametrize("template", ["horn-ground:3", "common-mode:1"])
@pytest.mark.parametrize("intensity", [[1, 0, 1, 0], [1, 0.8, 1.1, 0.9]], ids=str)
def test_each_detector_sees_a_shared_template_as_it_sees_i(template, intensity):
    """A response of 0 is that of a demodulated Q or U."""
    scan = observe(0, 600, bolometers=True, hwp=True, noise=0) | {"intensity": np.array(intensity)}
    options = {"stokes": "QU", "templates": template, "check": False, "keep_offsets": True}
    unwanted = 1000 * np.outer(intensity, scan["azimuth"] / 0.2)
    signal = seen(scan, SKY * [[0], [1], [1]]) + unwanted
    sky = stripeless.make_map(stripeless.Scan(**scan | {"signal": signal}), NSIDE, **options)
    found = np.where(sky.full() > -1e30, sky.full(), np.nan)[1:]
    assert_same(found, SKY[1:] + 0 * found, 0.02)
    left = unwanted - sky.offsets[0].expand(600)  # the map takes some of it, as I
    assert np.abs(left[np.array(intensity) == 0]).max(initial=0) < 0.02


def test_the_modes_of_q_and_u_that_horn_ground_mimics_without_pairs_are_dropped():
    scans = list(dirty.observe(0, "ground", duration_s=150, horns=1))
    options = {"templates": "horn-ground", "check": False}
    paired = dirty.mapped(scans, **options)
    assert not paired.info["settings"]["drop_unmeasured"]
    single = dirty.mapped(scans, detectors=scans[0].names[0], **options)
    assert single.info["settings"]["drop_unmeasured"]
    own = dirty.mapped(scans, detectors=scans[0].names[0], templates="ground", check=False)
    assert_same(single.values, own.values)

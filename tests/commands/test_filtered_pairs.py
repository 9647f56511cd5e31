"""A filter leaves an unpolarised sky unpolarised, whatever the detectors."""

import numpy as np
import pytest
from observations import NSIDE, SKY, mapped, observe, record, rms, seen

import stripeless

UNPOLARISED = SKY * [[1], [0], [0]]


def unequal(hwp=False, sky=UNPOLARISED):
    scan = observe(0, horns=3, bolometers=True, hwp=hwp, noise=0, sky=sky)
    scan["sigma"] = np.array([2, 3, 2.5, 2, 1.5, 2])
    scan["f_knee_hz"] = np.array([0.2, 0.5, 0.1, 0.2, 0.3, 0.3])
    return scan | {"flags": np.random.default_rng(0).random(scan["signal"].shape) < 0.05}


@pytest.mark.parametrize(
    ("method", "hwp", "detectors"),
    [
        ("prewhiten", False, "*"),
        ("polynomial", True, "!a0"),
        ("notch", False, "a*"),
        ("polynomial_azimuth", True, "a*"),
    ],
)
def test_the_command_maps_no_q_or_u(tmp_path, method, hwp, detectors):
    flags = "--method", method, "--detectors", detectors, "--no-check"
    sky = mapped(tmp_path, [unequal(hwp)], *flags)
    assert rms(sky[0]) > 10
    assert rms(sky[1:]) < 1e-3
    assert record(tmp_path).get("leak_subtracted", False) == (detectors == "a*")


def test_pairs_cancel_a_sky_finer_than_the_pixels_and_an_atmosphere():
    rng = np.random.default_rng(1)
    scan = unequal(sky=rng.normal(0, [[100], [0], [0]], (3, 12 * (4 * NSIDE) ** 2)))
    scan["signal"] += 10 * np.cumsum(rng.normal(size=(3, 1500)), axis=1)[scan["horn"]]
    sky = stripeless.make_map(
        stripeless.Scan(**scan), NSIDE, method="overwhiten", stokes="QU", check=False
    )
    assert rms(sky.values) < 1e-3


@pytest.mark.parametrize("detectors", ["*", "a*"])
def test_a_filter_that_spares_the_plates_band_keeps_q_and_u(detectors):
    scan = unequal(hwp=True) | {"flags": None}
    scan |= {"signal": seen(scan, SKY), "f_knee_hz": scan["f_knee_hz"] / 10}
    options = {"method": "prewhiten", "detectors": detectors, "check": False}
    sky = stripeless.make_map(stripeless.Scan(**scan), NSIDE, **options)
    deep = sky.rows(sky.hits > 20).full()
    assert rms(np.where(deep[1:] > -1e30, deep[1:] - SKY[1:], np.nan)) < 0.01 * rms(SKY[1:])


def test_the_record_gives_the_weight_that_differencing_keeps():
    """The weight of a difference is 4 / (1 + 4), and that of the two detectors is 1 + 1 / 4."""
    scan = observe(0, bolometers=True, sigma=[1, 2, 2, 1])
    sky = stripeless.make_map(stripeless.Scan(**scan), NSIDE, method="polynomial", check=False)
    assert sky.info["weight_in_pairs"] == pytest.approx(0.64)

"""Fill values, units of time, degrees and misnamed datasets: inputs that could be misread."""

import healpy
import numpy as np
import pytest
from scan_files import NSIDE, SAMPLES, contents, save

import stripeless
from stripeless import Scan, StripelessError, make_map, open_scan

BAD = np.isin(np.arange(SAMPLES), [0, 5, 6, 40])
FILLS = [
    *((kind, healpy.UNSEEN * factor) for kind in ("f4", "f8") for factor in (1, 1e-6, 1e6)),
    *(("f4", value) for value in (1e20, 9.96921e36, -9999.9)),
    ("f8", -999),
]


def assert_as_if_flagged(tmp_path, content, key, value, **choices):
    content[key][..., BAD] = value
    layout, _ = open_scan(save(tmp_path / "scan.h5", content), **choices).load(NSIDE)
    np.testing.assert_array_equal(layout.flags, np.tile(BAD, (4, 1)))


def test_a_map_leaves_out_unseen_samples(tmp_path):
    content = contents()
    flagged = save(tmp_path / "flagged.h5", content | {"flags": np.tile(BAD, (4, 1))})
    content["signal"][:, BAD] = healpy.UNSEEN
    found, wanted = (make_map(path, 1) for path in (save(tmp_path / "scan.h5", content), flagged))
    assert found.hits.sum() == 4 * np.sum(~BAD) and found.solved.any()
    np.testing.assert_allclose(found.values, wanted.values, rtol=1e-6)


@pytest.mark.parametrize("units", ["uK_CMB", "K_CMB"])
@pytest.mark.parametrize(("kind", "value"), [*FILLS, ("i2", -(2**15)), ("i4", 2**31 - 1)])
def test_a_fill_value_in_the_signal(tmp_path, caplog, kind, value, units):
    content = contents() | {"units": units}
    content["signal"] = (100 * content["signal"]).astype(kind)
    assert_as_if_flagged(tmp_path, content, "signal", value)
    assert "dropped 16 unflagged samples whose signal" in caplog.text


@pytest.mark.parametrize("coord", [None, "G"])
@pytest.mark.parametrize("value", [healpy.UNSEEN, -9999])
@pytest.mark.parametrize("angle", ["theta", "phi", "psi", "hwp", "azimuth"])
def test_a_fill_value_in_an_angle(tmp_path, angle, value, coord):
    content = contents() | {"pointing/hwp": np.arange(SAMPLES) % 6.0}
    assert_as_if_flagged(tmp_path, content, f"pointing/{angle}", value, coord=coord)


def test_arrays_show_fill_values_as_nan_and_are_not_changed():
    given = np.array([1, healpy.UNSEEN, -9999, 3])
    scan = Scan(given, *np.ones((3, 4)), 1, efficiency=0, sigma=1)
    np.testing.assert_array_equal(scan.signal, [[1, np.nan, np.nan, 3]])
    assert scan.load(1)[0].flags.tolist() == [[False, True, True, False]]
    assert given[1] == healpy.UNSEEN


def test_a_true_sample_may_be_minus_999():
    assert Scan([-1000, -999, 5], *np.ones((3, 3)), 1).signal.tolist() == [[-1000, -999, 5]]


def timed(times, rate_hz=10):
    return Scan(np.arange(200.0), *np.ones((3, 200)), rate_hz, times=times, efficiency=0, sigma=1)


@pytest.mark.parametrize(
    ("first", "per_second"), [(60796, 1 / 86400), (1.7e12, 1e3), (1.7e18, 1e9), (0, 10), (0, 1)]
)
def test_a_gap_is_found_in_any_unit_of_time(first, per_second):
    seconds = np.arange(200) / 10 + 3600 * (np.arange(200) >= 120)
    times = first + np.round(seconds * per_second, 12)
    times[50] = healpy.UNSEEN
    scan = timed(times)
    assert scan.sample_rate_hz == 10
    np.testing.assert_allclose(scan.times[60:], seconds[60:], atol=1e-5)
    names = make_map(scan, 1, method="bin", check=False).info["scans"]
    assert names == ["scan[0:120]", "scan[120:200]"]


def test_a_sample_interval_given_as_the_rate():
    with pytest.raises(StripelessError, match=r"is 0\.05 Hz, but .* give 20 Hz"):
        timed(np.arange(200) / 20, 0.05)
    assert timed(1.7e9 + np.arange(200) / 20, 0.05).sample_rate_hz == pytest.approx(20)


@pytest.mark.parametrize(
    ("key", "degrees"),
    [
        ("phi", np.linspace(0, 90, SAMPLES, endpoint=False)),
        ("psi", np.linspace(0, 180, SAMPLES)),
        ("psi", np.linspace(-20, 25, SAMPLES)),
        ("azimuth", 360 + 20 * np.sin(np.arange(SAMPLES) / 5)),
        ("hwp", 7.2 * np.arange(SAMPLES)),
    ],
)
def test_degrees_that_turn_steadily_or_pass_360(tmp_path, key, degrees):
    rows = np.tile(degrees, (2, 1)) if key in ("phi", "psi") else degrees
    with pytest.raises(StripelessError, match=f"{key} reaches .* degrees"):
        open_scan(save(tmp_path / "scan.h5", contents() | {f"pointing/{key}": rows})).load(NSIDE)


@pytest.mark.parametrize("label", ["pointing/hwp_angle", "HWP", "flag", "detectors/pol_eff"])
def test_a_misnamed_dataset_is_refused(tmp_path, label):
    content = contents() | {label: np.zeros(SAMPLES)}
    with pytest.raises(StripelessError, match=f"{label} is not part of the format: rename it"):
        open_scan(save(tmp_path / "scan.h5", content))
    open_scan(save(tmp_path / "scan.h5", contents() | {f"mine/{label}": np.zeros(SAMPLES)}))


@pytest.mark.parametrize(("key", "value"), [("units", "K_CMB"), ("input_coord", "G")])
def test_a_choice_that_contradicts_the_file_is_refused(tmp_path, key, value):
    path = save(tmp_path / "scan.h5", contents())
    for door in open_scan, lambda path, **choice: stripeless.make_map(path, NSIDE, **choice):
        with pytest.raises(StripelessError, match=f"--{key.replace('_', '-')} contradicts"):
            door(path, **{key: value})

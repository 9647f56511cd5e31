"""The arrays of an open scan, and maps of changed copies."""

import pickle

import numpy as np
import pytest
from observations import NSIDE, assert_same, observe, save

import stripeless

FLAGS = np.random.default_rng(0).random((4, 1500)) < 0.05
SCAN = observe(1, hwp=True, bolometers=True, rho=0.5, efficiency=0.9) | {"flags": FLAGS}


@pytest.fixture
def scan(tmp_path):
    """Stored in K and IAU."""
    turned = {key: -SCAN[key] for key in ("psi", "hwp", "angle")}
    scaled = {key: 1e-6 * SCAN[key] for key in ("signal", "sigma")}
    stored = SCAN | turned | scaled | {"units": "K_CMB", "pol_convention": "IAU"}
    return stripeless.open_scan(save(tmp_path / "scan.h5", stored))


def test_the_arrays_are_in_microkelvin_and_cosmo(scan):
    arrays = "signal", "flags", "theta", "phi", "psi", "hwp", "azimuth"
    for key in *arrays, "horn", "angle", "intensity", "efficiency":
        np.testing.assert_allclose(getattr(scan, key), SCAN[key], err_msg=key)
    assert scan.names == tuple(SCAN["names"])
    np.testing.assert_allclose(scan.times, np.arange(1500) / 10)


def test_a_change_in_place_is_refused_since_no_map_would_see_it(scan):
    for array in scan.signal, scan.flags, scan.psi, scan.angle:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(AttributeError):
        scan.signal = 0


def test_a_changed_copy_is_mapped_like_the_same_arrays(scan, tmp_path):
    flags = scan.flags.copy()
    flags[0, :500] = True
    changed = scan.replace(signal=2 * scan.signal).replace(flags=flags)
    by_hand = stripeless.Scan(**SCAN | {"signal": 2 * SCAN["signal"], "flags": flags})
    stripeless.write_scan(tmp_path / "changed.h5", changed)
    wanted = stripeless.make_map(by_hand, NSIDE).values
    for given in changed, tmp_path / "changed.h5", pickle.loads(pickle.dumps(changed)):
        assert_same(stripeless.make_map(given, NSIDE).values, wanted)
    assert changed.record["replaced"] == ["signal", "flags"]
    np.testing.assert_array_equal(scan.flags, FLAGS)


def test_a_copy_keeps_its_selection_and_frame(scan):
    part = stripeless.open_scan(scan.path, detectors="!a0", time="..50,60..140", coord="E")
    direct, copied = (stripeless.make_map(one, NSIDE) for one in (part, part.replace()))
    assert_same(copied.values, direct.values)
    assert copied.coord == "E" and part.signal.shape == (3, 1400) and part.flags[:, 500:600].all()


def test_every_map_of_a_scan_gives_its_warnings(caplog):
    scan = stripeless.Scan(**SCAN | {"signal": np.where(FLAGS, np.nan, 1), "flags": None})
    for count in 1, 2:
        stripeless.make_map(scan, NSIDE, method="bin")
        assert caplog.text.count("whose signal is NaN") == count


def test_a_copy_cannot_change_its_units_or_reopen_its_file(scan):
    with pytest.raises(stripeless.StripelessError, match="units cannot be replaced"):
        scan.replace(units="K_CMB")
    with pytest.raises(stripeless.StripelessError, match="give component to open_scan"):
        stripeless.make_map(scan, NSIDE, component="signal")
    with pytest.raises(TypeError, match="detector"):
        stripeless.make_map(scan, NSIDE, detector="a0")


def test_the_noise_of_low_passed_streams_is_fitted_below_the_cut_off():
    white = observe(1, samples=40_000, f_knee_hz=0, noise=0, sky=np.zeros((3, 12)), size=0.01)
    spectrum = np.fft.rfft(np.random.default_rng(1).normal(0, 2, (4, 40_000)))
    spectrum[:, 2000:] = 0
    scan = stripeless.Scan(**white | {"signal": np.fft.irfft(spectrum)}, low_passed=True)
    table = stripeless.fit_noise(scan, NSIDE)
    np.testing.assert_allclose(table["sigma_uK"], 2, rtol=0.05)  # the samples' own rms is 0.63
    assert not table["f_knee_hz"].any()

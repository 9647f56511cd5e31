"""Ground observations from TOAST's own operators: demodulated, with gaps, and with choices."""

import h5py
import healpy
import numpy as np
import pytest
from peer_files import (
    assert_same_map,
    observations,
    read_record,
    run_map,
    warnings_in,
    write_with,
)

import stripeless

NSIDE, RATE_HZ, NET_UK, SKY_UK = 64, 40, 50, (30, 300, -200)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_with("TOAST_PYTHON", "write_toast_ground.py", tmp_path_factory.mktemp("ground"))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "map.fits"


def assert_toasts_map(out, path):
    theirs = np.load(path)["iqu"]
    assert_same_map(out, theirs, theirs[0] != 0, nest=True, fewest=50)


@pytest.mark.parametrize("frame", ["sky", "horizon"])
def test_the_binned_map_of_demodulated_data_is_toasts(root, out, frame, capsys):
    # TOAST's map has the weights of this model, which the data check would report as too low.
    flags = "--demod-frame", frame, "--noise-model", "noise_model", "--no-check"
    assert run_map([root / f"demod-{frame}"], out, NSIDE, *flags) == 0
    assert_toasts_map(out, root / f"demod-{frame}.npz")
    assert not warnings_in(capsys)


@pytest.mark.parametrize(
    ("variant", "frame"), [("sky", "sky"), ("config", "horizon"), ("iau", "sky")]
)
def test_demodulated_data_give_the_sky_that_went_in(root, variant, frame):
    given = frame if variant == "sky" else None  # the others state it
    sky = stripeless.make_map(root / f"demod-{variant}", NSIDE, method="bin", demod_frame=given)
    mean = np.average(sky.values[sky.solved, 1:], axis=0, weights=sky.hits[sky.solved])
    np.testing.assert_allclose(mean, SKY_UK[1:], atol=4)  # the noise leaves 1 uK
    assert sky.info["read"][0]["demod_frame"] == frame


@pytest.mark.parametrize("frame", ["sky", "horizon"])
def test_a_frame_of_demodulation_that_is_not_stated_is_asked_for(root, out, frame, capsys):
    assert run_map([root / f"demod-{frame}"], out, NSIDE) == 1
    assert "give --demod-frame" in capsys.readouterr().err and not out.exists()


def test_the_noise_of_demodulated_data_is_the_level_below_the_filter(root):
    table = stripeless.fit_noise(root / "demod-sky", NSIDE, demod_frame="sky")
    white = NET_UK * np.sqrt(RATE_HZ / 3)
    for kind, wanted in ("demod0", white), ("demod4", np.sqrt(2) * white):
        found = table["sigma_uK"][np.char.startswith(table["detector"], kind)]
        assert found.mean() == pytest.approx(wanted, rel=0.04)


def test_a_demodulated_detector_is_chosen_by_its_own_name_and_survives_saving(root, tmp_path):
    scan = stripeless.open_scan(observations(root / "demod-iau")[0], detectors="D1A-150")
    assert scan.names == ("demod0_D1A-150", "demod4r_D1A-150", "demod4i_D1A-150")
    stripeless.write_scan(tmp_path / "scan.h5", scan)
    saved, direct = (stripeless.fit_noise(one, 16) for one in (tmp_path / "scan.h5", scan))
    np.testing.assert_allclose(saved["sigma_uK"], direct["sigma_uK"], rtol=1e-3)


def test_a_common_mode_adds_to_each_detectors_white_level(root, out):
    scan = stripeless.open_scan(observations(root / "common")[0])
    measured = np.diff(scan.signal).std(axis=1) / np.sqrt(2)  # to 0.9%
    np.testing.assert_allclose(scan.stated_noise["sigma"], measured, rtol=0.04)
    assert np.all(measured > 1.1 * NET_UK * np.sqrt(RATE_HZ))
    assert run_map([root / "common"], out, NSIDE, method="destripe") == 0
    record = read_record(out)
    assert record["settings"]["noise"] == "stated and fitted"
    assert record["read"][0]["noise_stated"] == ["sigma"]


def test_what_is_taken_is_said_once_and_recorded(root, out, capsys):
    assert run_map([root / "offers"], out, NSIDE) == 0
    component, model = warnings_in(capsys)
    assert "time stream signal, and leaving out extra: choose with --component" in component
    assert "noise_model, and ignoring the file's el_weighted: choose a model with" in model
    assert "--noise-model" in model
    (read,) = read_record(out)["read"]
    assert (len(read["scans"]), read["components"]) == (2, ["signal"])
    assert (read["noise_model"], read["flags"]) == ("noise_model", {"shared": 15, "detector": 7})
    assert run_map([root / "offers"], out, NSIDE, "--refit-noise", "--component", "extra") == 0
    assert not warnings_in(capsys) and read_record(out)["read"][0]["noise_model"] is None


def test_another_noise_model(root):
    path = observations(root / "offers")[0]
    usual, other = (stripeless.open_scan(path, noise_model=m) for m in (None, "el_weighted"))
    ratio = other.noise.sigma / usual.noise.sigma
    np.testing.assert_allclose(ratio, 2 / np.sin(np.radians(50)), rtol=0.03)  # the plane is 3° wide
    assert stripeless.open_scan(path, noise_model="none").noise is None
    with pytest.raises(stripeless.StripelessError, match="it holds el_weighted, noise_model"):
        stripeless.open_scan(path, noise_model="elevation")


def test_components_in_different_units_are_summed(root, out):
    assert run_map([root / "offers"], out, NSIDE, "--component", "signal,extra") == 0
    assert_toasts_map(out, root / "offers.npz")


def test_an_interval_can_cut(root):
    scan = stripeless.open_scan(observations(root / "offers")[0], flags="scan_leftright")
    np.testing.assert_array_equal(scan.flags[0], np.load(root / "offers.npz")["rightwards"])


def test_a_volume_as_a_folder_or_as_all_of_its_files(root, out):
    files = sorted((root / "common").iterdir())
    assert any(path.name == "index.sqlite" for path in files)
    for given in [root / "common"], files:
        assert run_map(given, out, NSIDE) == 0
        assert read_record(out)["scans"] == [str(path) for path in observations(root / "common")]


def test_an_hours_gap_gives_each_stretch_its_own_level(root, tmp_path, capsys):
    stepped = []
    for path in observations(root / "gap"):
        stepped.append(tmp_path / path.name)
        stepped[-1].write_bytes(path.read_bytes())
        with h5py.File(stepped[-1], "r+") as file:
            file["detdata/signal"][:, 4000:] += 0.1
    maps = []
    for paths in observations(root / "gap"), stepped:
        assert run_map(paths, tmp_path / "map.fits", NSIDE, method="destripe") == 0
        assert len(warnings_in(capsys)) == 1
        maps.append(healpy.read_map(tmp_path / "map.fits", (0, 1, 2)))
    np.testing.assert_allclose(*maps, atol=0.05)
    assert read_record(tmp_path / "map.fits")["scans"][0].endswith(".h5[0:4000]")


def test_timestamps_at_another_rate(root, out, capsys):
    assert run_map([root / "rate"], out, NSIDE) == 0
    (warning,) = warnings_in(capsys)
    assert "40 Hz" in warning and "20 Hz" in warning
    assert read_record(out)["read"][0]["sample_rate_hz"] == 20


def test_bands_are_named_and_can_be_chosen(root, caplog):
    options = {"stokes": "I", "method": "bin", "check": False}  # they lack the noise they state
    with pytest.raises(stripeless.StripelessError, match=r"2 frequency bands .* --band"):
        stripeless.make_map(root / "bands", NSIDE, **options)
    for ghz in 90, 150:
        sky = stripeless.make_map(root / "bands", NSIDE, band=ghz, **options)
        np.testing.assert_allclose(sky.values, 1000 * ghz, rtol=1e-5)
    assert not caplog.messages

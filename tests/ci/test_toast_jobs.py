"""TOAST observations whose saved job config, or whose orbit, says how they must be mapped."""

import shutil

import h5py
import healpy
import numpy as np
import pytest
from peer_files import assert_same_map, observations, read_record, run_map, write_with

import stripeless

NSIDE, UNIFORM_UK = 16, (30, 300, -200)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_with("TOAST_PYTHON", "write_toast_jobs.py", tmp_path_factory.mktemp("jobs"))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "map.fits"


def assert_toasts_map(out, root, variant, signs=(1, 1, 1)):
    theirs = np.load(root / f"{variant}.npy") * np.array(signs)[:, None]
    assert_same_map(out, theirs, theirs[0] != 0, nest=True)


def refusal(paths, out, capsys, *flags):
    assert run_map(paths, out, NSIDE, *flags) == 1
    assert not out.exists()
    return capsys.readouterr().err


@pytest.mark.parametrize(
    "variant",
    [
        *("cal", "no-hwp", "other-hwp", "gamma", "deflection", "deflection-alone", "boresight"),
        *("view", "masks", "with-horizon", "unlinked"),
    ],
)
def test_the_binned_map_is_that_of_the_job(root, out, variant):
    assert run_map([root / variant], out, NSIDE, "--no-check") == 0
    assert_toasts_map(out, root, variant)


def test_weights_in_the_iau_convention_give_the_same_sky_in_cosmo(root, out):
    assert run_map([root / "iau"], out, NSIDE, "--no-check") == 0
    assert_toasts_map(out, root, "iau", signs=(1, 1, -1))


def test_the_jobs_coord_in_is_the_frame_of_the_pointing(root, out):
    assert run_map([root / "galactic"], out, NSIDE, "--no-check", "--coord", "G") == 0
    theirs, ours = np.load(root / "galactic.npy"), healpy.read_map(out, (0, 1, 2), nest=True)
    solved = theirs[0] != 0
    # TOAST's Galactic frame is not quite astropy's, so a sample near an edge may change pixel.
    assert np.mean(np.abs(ours - theirs)[:, solved] < 0.1) > 0.9


def test_gains_scale_the_noise_and_survive_selection(root):
    (path,) = observations(root / "cal")
    raw, gains = stripeless.open_scan(path, operators="none"), np.linspace(-0.5, 2.1, 14)
    scan = stripeless.open_scan(path, detectors=[raw.names[1], raw.names[9]])
    np.testing.assert_allclose(scan.signal, (raw.signal / gains[:, None])[[1, 9]])
    np.testing.assert_allclose(scan.noise.sigma, (raw.noise.sigma / np.abs(gains))[[1, 9]])


def test_a_detector_of_no_gain_is_left_out(root, tmp_path):
    path = shutil.copy(observations(root / "cal")[0], tmp_path)
    names = stripeless.open_scan(path).names
    with h5py.File(path, "r+") as file:
        file["metadata/other/gains"].attrs.update({names[0]: 0.0, names[1]: np.nan})
    assert stripeless.open_scan(path).names == names[2:]


def test_a_later_toast_is_taken_at_its_word_on_fp_gamma(root, tmp_path):
    path = shutil.copy(observations(root / "gamma")[0], tmp_path)
    before = stripeless.open_scan(path).angle
    with h5py.File(path, "r+") as file:
        file.attrs["toast_version"] = "3.1.0"
        plane = file["instrument/focalplane"][()]
    turn = stripeless.open_scan(path).angle - before - 2 * (plane["other"] - plane["gamma"])
    np.testing.assert_allclose(np.sin(turn), 0, atol=1e-12)


def test_weights_that_disagree_must_be_chosen_from(root, out, capsys):
    assert "differ in cal: give --operators" in refusal([root / "two-minds"], out, capsys)
    assert "it holds weights, " in refusal([root / "two-minds"], out, capsys, "--operators", "w")
    assert run_map([root / "two-minds"], out, NSIDE, "--operators", "weights", "--no-check") == 0
    assert_toasts_map(out, root, "two-minds")
    assert read_record(out)["read"][0]["cal"] == "gains"


def test_gains_that_were_not_saved_are_refused(root, out, capsys):
    assert "cal = gains" in refusal([root / "cal-lost"], out, capsys)


def test_steps_that_may_have_come_before_saving(root, out, capsys, tmp_path):
    assert "time constant (slow)" in refusal([root / "processed"], out, capsys)
    scan = stripeless.open_scan(observations(root / "processed")[0], deconvolve="none")
    stripeless.write_scan(tmp_path / "copy.h5", scan)
    assert stripeless.open_scan(tmp_path / "copy.h5").record["signs_of_filters"] == ["polynomial"]


def test_an_hwp_under_another_name_is_asked_about(root, out, capsys):
    assert "give --hwp" in refusal([root / "renamed-hwp"], out, capsys)
    (path,), (usual,) = observations(root / "renamed-hwp"), observations(root / "orbit-C")
    found, wanted = stripeless.open_scan(path, hwp="hwp"), stripeless.open_scan(usual)
    np.testing.assert_array_equal([found.hwp], [wanted.hwp])
    np.testing.assert_array_equal(found.angle, wanted.angle)
    assert stripeless.open_scan(path, hwp="none").hwp is None


@pytest.mark.parametrize("coord", "CEG")
def test_a_satellites_orbit_shows_its_frame(root, coord):
    scan = stripeless.open_scan(observations(root / f"orbit-{coord}")[0])
    assert scan.coord == coord and "assumed" not in scan.record


def test_a_frame_that_nothing_shows_is_asked_for(root, out, capsys):
    assert "give it with --input-coord" in refusal([root / "no-orbit"], out, capsys)
    assert stripeless.open_scan(observations(root / "no-orbit")[0], input_coord="E").coord == "E"


def mean_sky(folder, **choices):
    sky = stripeless.make_map(folder, NSIDE, method="bin", coord="G", check=False, **choices)
    return np.median(sky.values[sky.solved], axis=0)


# TOAST's filters pass the fourth harmonic with a gain that is within 1% of 1.
def test_demodulation_with_gains_in_a_rotated_frame_and_iau(root):
    found = mean_sky(root / "demod-config", noise_model="noise_model")
    np.testing.assert_allclose(found, UNIFORM_UK, rtol=0.01)


def test_demodulation_after_a_rotation_that_no_config_explains(root):
    with pytest.raises(stripeless.StripelessError, match="give --demod-frame"):
        mean_sky(root / "demod-rotated")
    found = mean_sky(root / "demod-rotated", noise_model="noise_model", demod_frame="G-iau")
    np.testing.assert_allclose(found, UNIFORM_UK, rtol=0.01)

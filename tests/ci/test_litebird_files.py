"""Observations that litebird_sim itself wrote, against its own binned maps."""

import shutil
import sys

import h5py
import healpy
import numpy as np
import pytest
from peer_files import (
    assert_ranks_share_the_horns,
    assert_same_map,
    observations,
    read_record,
    run_map,
    warnings_in,
    write_with,
)

from stripeless._runtime.errors import StripelessError
from stripeless.io.open import open_scan

NSIDE = 4


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_with("LITEBIRD_PYTHON", "write_litebird.py", tmp_path_factory.mktemp("litebird"))


@pytest.fixture
def copy(root, tmp_path):
    return shutil.copy(observations(root / "hwp")[1], tmp_path / "renamed.dat")


@pytest.mark.parametrize(
    "variant", ["plain", "hwp", "dated", "decimalyear", "jyear", "full", "shaken"]
)
def test_the_binned_map_is_litebirds(root, tmp_path, variant):
    assert run_map(observations(root / variant), tmp_path / "map.fits", NSIDE) == 0
    theirs = np.load(root / variant / "binned.npz")["iqu"]
    assert_same_map(tmp_path / "map.fits", theirs, theirs[0] > healpy.UNSEEN / 2, nest=False)
    assert dict(healpy.read_map(tmp_path / "map.fits", h=True)[1])["COORDSYS"] == "E"
    assert "litebird_sim" not in sys.modules


@pytest.mark.parametrize("variant", ["plain", "hwp", "full"])
def test_the_galactic_map_is_litebirds(root, tmp_path, variant):
    assert run_map([root / variant], tmp_path / "map.fits", NSIDE, "--coord", "G") == 0
    theirs = np.load(root / variant / "binned.npz")["galactic"]
    assert_same_map(tmp_path / "map.fits", theirs, theirs[0] > healpy.UNSEEN / 2, nest=False)
    assert dict(healpy.read_map(tmp_path / "map.fits", h=True)[1])["COORDSYS"] == "G"


@pytest.fixture(scope="module")
def old_root(tmp_path_factory):
    return write_with("LITEBIRD13_PYTHON", "write_litebird13.py", tmp_path_factory.mktemp("old"))


@pytest.mark.parametrize("variant", ["plain", "hwp", "full"])
def test_the_binned_map_is_that_of_version_0_13(old_root, tmp_path, variant):
    assert run_map([old_root / variant], tmp_path / "map.fits", NSIDE) == 0
    theirs = np.load(old_root / variant / "binned.npz")["iqu"]
    assert_same_map(tmp_path / "map.fits", theirs, theirs[0] > healpy.UNSEEN / 2, nest=False)


def test_components_are_named_once_and_can_be_summed(root, tmp_path, capsys):
    out, theirs = tmp_path / "map.fits", np.load(root / "dipole" / "binned.npz")["iqu"]
    assert run_map([root / "dipole"], out, NSIDE) == 0
    (warning,) = warnings_in(capsys)
    assert "leaving out dipole" in warning and "--component" in warning
    # The data check would report the dipole's slope within these coarse pixels.
    assert run_map([root / "dipole"], out, NSIDE, "--component", "tod,dipole", "--no-check") == 0
    assert_same_map(out, theirs, theirs[0] > healpy.UNSEEN / 2, nest=False)
    assert theirs[0].max() > 2000 and not warnings_in(capsys)
    assert read_record(out)["read"][0]["components"] == ["tod", "dipole"]


def test_bands_are_named_and_can_be_chosen(root, tmp_path, capsys):
    assert run_map([root / "bands"], tmp_path / "map.fits", NSIDE) == 1
    assert "100 GHz, 140 GHz" in capsys.readouterr().err
    assert open_scan(observations(root / "bands")[0], band=140).names == ("det2", "det3")


@pytest.mark.parametrize("variant", ["dated", "full"])
def test_a_stretch_between_dates(root, variant):
    path = observations(root / variant)[1]
    dates = "2021-03-01T10:31:30.07..2021-03-01T10:32:00.07"  # it starts at 10:30:30.1234
    whole, part = open_scan(path), open_scan(path, time=dates if variant == "dated" else "760..790")
    for key in "signal", "theta", "psi", "hwp":
        np.testing.assert_allclose(getattr(part, key), getattr(whole, key)[..., 600:900], 1e-9)


def test_the_noise_model_describes_the_samples(copy, caplog):
    scan = open_scan(copy)
    assert scan.detectors.horn.tolist() == [0, 0, 1, 1]
    np.testing.assert_allclose(scan.noise.f_knee_hz, [0.02, 0.025, 0.03, 0.035])
    np.testing.assert_allclose(scan.noise.alpha, [1, 1.1, 1.2, 1.3])
    # Differences leave the white noise. 6000 samples measure it to 1.1%.
    white = np.diff(scan.load(NSIDE)[1]).std(axis=1) / np.sqrt(2)
    np.testing.assert_allclose(scan.noise.sigma, white, rtol=0.05)
    assert not caplog.messages


def test_ranks_share_the_horns(root):
    assert_ranks_share_the_horns(observations(root / "flagged")[0], NSIDE)


def test_flags(root):
    expected = np.zeros((4, 6000), bool)
    expected[:, 10:20] = expected[2, 500:1500] = True
    layout, _ = open_scan(observations(root / "flagged")[0]).load(NSIDE)
    np.testing.assert_array_equal(layout.flags, expected)
    expected[:, 10:20] = False
    np.testing.assert_array_equal(
        open_scan(observations(root / "flagged")[0], flags=4).flags, expected
    )


def test_flags_that_were_lost_in_saving_are_refused(root):
    with pytest.raises(StripelessError, match=r"flags_0002 .* again as uint32"):
        open_scan(observations(root / "flagged-bytes")[0]).load(NSIDE)


def _without_angles(file):
    file["tod"].attrs["detectors"] = file["tod"].attrs["detectors"].replace("pol_angle_rad", "a")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda file: file.pop("pointing_provider_rot_quaternion"), "prepare_pointings"),
        (lambda file: file.pop("rot_quaternion_0002"), "rot_quaternion_0002 is missing"),
        (lambda file: file["tod"].attrs.update(units="K_RJ"), "the unit of tod is 'K_RJ'"),
        (_without_angles, "whether the HWP angle follows the convention of litebird_sim 0.13"),
        (lambda file: file["tod"].attrs.update(start_time=1000.0), "does not cover"),
        (lambda file: (file.copy("tod", "cmb"), file.move("tod", "noise")), "cmb, noise"),
    ],
)
def test_refusals(copy, change, words):
    with h5py.File(copy, "r+") as file:
        change(file)
    with pytest.raises(StripelessError, match=f"renamed.dat: .*{words}"):
        open_scan(copy)

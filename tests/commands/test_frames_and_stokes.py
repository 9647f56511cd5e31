"""Maps in another frame than their scans', and Q and U from detectors that also see I."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from observations import NSIDE, SKY, assert_same, mapped, observe, pixels, record, refusal, save

import stripeless
from stripeless.io.frames import rotation
from stripeless.io.quaternions import rotated


def in_frame(scan, old, new):
    """By healpy, whose `angle_ref` turns Q + iU as `rotate_map_pixel` does."""
    rotator = hp.Rotator(coord=[old, new])
    theta, phi = scan["theta"].ravel(), scan["phi"].ravel()
    angles = *rotator(theta, phi), scan["psi"].ravel() + rotator.angle_ref(theta, phi)
    shaped = (angle.reshape(scan["psi"].shape) for angle in angles)
    return scan | dict(zip(("theta", "phi", "psi"), shaped, strict=True)) | {"coord": new}


@pytest.mark.parametrize("hwp", [False, True])
@pytest.mark.parametrize(("old", "new"), ["CG", "GE", "EC"])
def test_a_sky_observed_in_one_frame_is_mapped_in_its_own(tmp_path, old, new, hwp):
    scan = in_frame(observe(1, noise=0, hwp=hwp), new, old)
    found = mapped(tmp_path, [scan], "--coord", new, "--method", "bin")
    assert_same(found[1:], np.where(np.isnan(found), np.nan, SKY)[1:])
    assert (record(tmp_path)["coord"], record(tmp_path)["read"][0]["coord"]) == (new, old)


def test_scans_in_different_frames_share_a_map_once_one_is_chosen(tmp_path):
    scans = [observe(1), observe(2)]
    mixed = [in_frame(scans[0], "C", "E"), in_frame(scans[1], "C", "G")]
    assert_same(mapped(tmp_path, mixed, "--coord", "C"), mapped(tmp_path, scans))


def test_degrees_are_refused_before_a_rotation_hides_them(tmp_path, capsys):
    for key in "theta", "phi":
        path = save(tmp_path / "scan.h5", observe(1) | {key: np.degrees(observe(1)[key])})
        words = "map", path, "--out", tmp_path / "map.fits", "--coord", "G"
        assert "looks like degrees" in refusal(capsys, tmp_path, *words)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0, np.pi), st.floats(-7, 7), st.floats(-7, 7))
def test_a_round_of_the_three_frames_returns_the_same_axes(theta, phi, psi):
    def axes(theta, phi, psi):
        south = np.array([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)])
        east = np.array([-np.sin(phi), np.cos(phi), 0 * phi])
        return np.hstack([np.cross(south, east, axis=0), np.cos(psi) * south + np.sin(psi) * east])

    angles = start = tuple(np.array([angle]) for angle in (theta, phi, psi))
    for old, new in "CG", "GE", "EC":
        angles = rotated(angles, rotation(old, new))
    np.testing.assert_allclose(axes(*angles), axes(*start), atol=1e-9)


@pytest.mark.parametrize("mask_nside", [NSIDE // 2, NSIDE, 8 * NSIDE])
def test_a_galactic_mask_keeps_a_source_out_of_an_equatorial_map(tmp_path, mask_nside):
    scan, source = observe(1, noise=0, bolometers=True), hp.ang2pix(NSIDE, 1.3, 1.0)
    on_source = pixels(scan) == source
    scan["signal"] += on_source * np.random.default_rng(0).normal(1e4, 3e3, on_source.shape)
    mask = np.ones(12 * mask_nside**2)
    centre = hp.Rotator(coord=["C", "G"])(*hp.pix2ang(NSIDE, source))
    mask[hp.ang2pix(mask_nside, *centre)] = 0
    hp.write_map(tmp_path / "mask.fits", [0 * mask, mask], coord="G", column_names=["NO", "PS"])

    def error(*flags):
        found = np.delete(mapped(tmp_path, [scan], *flags) - SKY, source, axis=1)
        return np.nanstd(found[0])

    assert error() > 5
    assert error("--mask", tmp_path / "mask.fits", "--mask-column", "PS") < 0.05
    assert record(tmp_path)["mask_read"] == {"column": "PS", "coord": "G", "nside": mask_nside}


def unequal_pairs(fault):
    scan = observe(1, noise=0, bolometers=True)
    if fault == "weights":
        return scan | {"sigma": np.array([10, 11, 10, 11.0])}
    flags = np.zeros((4, 1500), bool)
    flags[1, 300:900] = True
    return scan | {"flags": flags}


@pytest.mark.parametrize("method", ["bin", "destripe", "gls", "prewhiten"])
@pytest.mark.parametrize("fault", ["weights", "flags"])
def test_q_and_u_alone_are_those_of_the_full_solution(tmp_path, fault, method):
    full = mapped(tmp_path, [unequal_pairs(fault)], "--method", method)
    covariance = stripeless.read_map(tmp_path / "map.fits").covariance()[:, 1:, 1:]
    alone = mapped(tmp_path, [unequal_pairs(fault)], "--method", method, "--stokes", "QU")
    assert np.isnan(alone[0]).all() and record(tmp_path)["settings"]["stokes"] == "QU"
    assert_same(alone[1:], full[1:], atol=1e-9)
    np.testing.assert_allclose(stripeless.read_map(tmp_path / "map.fits").covariance(), covariance)
    if method != "prewhiten":
        assert_same(alone[1:], np.where(np.isnan(full), np.nan, SKY)[1:], atol=0.02)


def test_pixels_that_only_q_and_u_horns_see_stay_in_a_qu_map():
    horns, pairs = observe(2, noise=0, size=0.4), unequal_pairs("weights")
    scans = [stripeless.Scan(**scan) for scan in (horns, pairs)]
    sky = stripeless.make_map(scans, NSIDE, stokes="QU", method="bin")
    ring = hp.nest2ring(NSIDE, sky.pixels)
    assert sky.solved[~np.isin(ring, pixels(pairs))].sum() > 50
    assert_same(sky.values[sky.solved], SKY[1:, ring[sky.solved]].T)


def test_the_noise_fit_and_the_covariance_of_q_and_u_allow_for_i():
    scan = stripeless.Scan(**observe(1, bolometers=True, sigma=[2, 3, 2, 3]))
    fits = [stripeless.fit_noise(scan, NSIDE, stokes=stokes) for stokes in ("QU", "IQU")]
    np.testing.assert_array_equal(fits[0]["sigma_uK"], fits[1]["sigma_uK"])
    alone, full = (stripeless.pixel_covariance(scan, 4, stokes=s) for s in ("QU", "IQU"))
    polarised = np.arange(len(full.matrix)) % 3 > 0
    np.testing.assert_allclose(alone.matrix, full.matrix[np.ix_(polarised, polarised)], atol=1e-12)
    assert alone.stokes == "QU" and alone.degrees_of_freedom == polarised.sum()

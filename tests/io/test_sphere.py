"""The vectorised trigonometry, against healpy, SciPy and the C library."""

import math

import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from stripeless._kernels.pixelisation import arctan2, nested_pixel, pixelise, sincos
from stripeless.data.scan import Pointing
from stripeless.io.checks import Checker
from stripeless.io.quaternions import group_horns, horn_angles


def pointing_from_angles(nside, theta, phi, psi):
    pointing = Pointing.empty(nside, *theta.shape)
    outputs = pointing.pixel, pointing.cos2psi, pointing.sin2psi
    for rows in zip(theta, phi, psi, *outputs, strict=True):
        pixelise(nside, *rows)
    return pointing


def pixels(nside, theta, phi):
    theta, phi = np.broadcast_arrays(theta, phi)
    angles = theta.reshape(1, -1), phi.reshape(1, -1), np.zeros((1, theta.size))
    return pointing_from_angles(nside, *angles).pixel.reshape(theta.shape)


@pytest.mark.parametrize("nside", [1, 2, 64, 8192])
def test_pixels_are_healpys(nside):
    rng = np.random.default_rng(nside)
    near_pole = 10 ** rng.uniform(-9, -2, 1000)
    theta = np.concatenate([np.arccos(rng.uniform(-1, 1, 40_000)), near_pole, np.pi - near_pole])
    phi = rng.uniform(-20, 20, len(theta))
    expected = healpy.ang2pix(nside, theta, phi, nest=True)
    np.testing.assert_array_equal(pixels(nside, theta, phi), expected)
    for at in range(0, len(theta), 100):
        assert nested_pixel(nside, np.cos(theta[at]), np.sin(theta[at]), phi[at]) == expected[at]


def test_pixel_centres_and_borders():
    every = np.arange(12 * 16**2)
    np.testing.assert_array_equal(pixels(16, *healpy.pix2ang(16, every, nest=True)), every)
    # On a border either side will do, but not a pixel somewhere else.
    theta = np.arccos([1, 2 / 3, 0.9, 0, -2 / 3, -0.9, -1])[:, None]
    phi = np.add.outer(np.arange(-4, 5) * np.pi / 2, [0, -1e-15, 1e-15, -1e-300]).ravel()
    theta, phi = (angle.ravel() for angle in np.broadcast_arrays(theta, phi))
    centres = np.transpose(healpy.pix2vec(1024, pixels(1024, theta, phi), nest=True))
    distance = np.linalg.norm(centres - healpy.ang2vec(theta, phi), axis=1)
    assert distance.max() <= healpy.max_pixrad(1024)


def test_bad_angles_have_no_pixel_and_finite_weights():
    angles = np.ones((3, 1, 12))
    for which in range(3):
        angles[which, 0, 3 * which : 3 * which + 3] = np.nan, -np.inf, 1e30
    angles[0, 0, 9:] = -0.1, 3.2, np.float32(np.pi)
    pointing = pointing_from_angles(4, *angles)
    assert (pointing.pixel[0] < 0).tolist() == [True] * 11 + [False]
    assert np.isfinite([pointing.cos2psi, pointing.sin2psi]).all()


@given(st.floats(-1000, 1000))
def test_sincos(angle):
    expected = math.sin(angle), math.cos(angle)
    assert sincos(angle) == pytest.approx(expected, rel=0, abs=1e-15 * (1 + abs(angle)))


@given(st.floats(-1e9, 1e9), st.floats(-1e9, 1e9))
def test_arctan2(y, x):
    y, x = y + 0.0, x + 0.0  # the sign of zero is not kept
    assert arctan2(y, x) == pytest.approx(math.atan2(y, x), rel=0, abs=2e-15)


def test_horn_angles_rebuild_the_rotation():
    boresight, horn = Rotation.random(20_000, 1), Rotation.random(None, 2)
    quaternions = boresight.as_quat()
    quaternions[:2] = [[0], [np.nan]]
    ((theta, phi, psi),) = horn_angles(quaternions, [horn.as_quat()])
    assert np.isnan(theta[:2]).all()
    rebuilt = Rotation.from_euler("ZYZ", np.transpose([phi, theta, psi])[2:])
    assert (rebuilt.inv() * boresight[2:] * horn).magnitude().max() < 1e-14


def test_detectors_that_look_the_same_way_share_a_horn():
    turns = [(1, 0.1, 0.2), (0, 0, 0.3), (1, 0.1, 0.9), (0, 0, -0.2), (1, 0.100001, 0.2)]
    quaternions = Rotation.from_euler("ZYZ", turns).as_quat() * [[1], [1], [-1], [1], [1]]
    horn, turn, first = group_horns(quaternions, tuple("abcde"), Checker("test"))
    assert horn.tolist() == [0, 1, 0, 1, 2]
    assert first.tolist() == [0, 1, 4]
    np.testing.assert_allclose(np.exp(1j * turn), np.exp(1j * np.array([0, 0, 0.7, -0.5, 0])))

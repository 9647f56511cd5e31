"""Binned spectra in the prior, the filters and the covariance, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.fft import dct
from toy import EXACT, RATE_HZ, assert_same_sky, inverse_white, pointing_matrix, toy_data

from stripeless.data.noise import BinnedSpectra
from stripeless.mapmaking.covariance import dense_covariance
from stripeless.mapmaking.filter_bank import FilterBank
from stripeless.mapmaking.mapmaker import map_scans
from stripeless.mapmaking.tod_operators import TODNoise

F_HZ = np.geomspace(1e-3, 10, 400)
COUPLING = np.array([1.0, 0.7, 1.2, 1.1])
MODES = np.array([[1.0, 0.2], [0.9, -0.5], [0.8, 0.1], [1.1, 0.6]])
SAME_HORN = np.kron(np.eye(2), np.ones((2, 2)))


def parts(f_hz):
    """Own, horn and mode powers. The bins are too narrow for interpolation to matter."""
    return 0.3 / f_hz, (1 / f_hz) ** 2, np.array([(0.8 / f_hz) ** 2.5, 0.5 / f_hz])


def covariance_at(f_hz, sigma):
    """(frequency, detector, detector), without the white noise."""
    own, horn, modes = parts(f_hz)
    found = own[:, None, None] * np.eye(4) + np.einsum("dk,kf,ek->fde", MODES, modes, MODES)
    found += horn[:, None, None] * SAME_HORN * np.outer(COUPLING, COUPLING)
    return found * np.outer(sigma, sigma)


def binned(layout):
    own, horn, modes = parts(F_HZ)
    spectra = BinnedSpectra(F_HZ, np.tile(own, (4, 1)), np.outer(COUPLING**2, horn), MODES, modes)
    return replace(layout, noise=replace(layout.noise, spectra=spectra))


def in_time(blocks):
    """From a block for each cosine mode to (detector * sample) squared."""
    cosines = dct(np.eye(len(blocks)), axis=0, norm="ortho")
    return np.einsum("fde,fb,fc->dbec", blocks, cosines, cosines).reshape(4 * len(blocks), -1)


@pytest.mark.parametrize("flagged", [0, 0.1])
def test_the_map_is_the_generalised_least_squares_one(flagged):
    ((layout, signal),) = toy_data(1, [150], bolometers=True, flagged=flagged)
    f_hz = np.arange(1, 150) * RATE_HZ / 300
    blocks = covariance_at(np.append(1, f_hz), layout.noise.sigma) + np.diag(layout.noise.sigma**2)
    blocks[0] = 1e9 * np.eye(4)  # the levels are free
    flags = layout.all_flags().reshape(2, 2, -1).any(axis=1).repeat(2, axis=0)  # pairs share them
    good = ~flags.ravel()
    P, weight = (
        pointing_matrix(layout, "IQU")[good],
        np.linalg.inv(in_time(blocks)[np.ix_(good, good)]),
    )
    wanted = np.linalg.solve(P.T @ weight @ P, P.T @ weight @ signal.ravel()[good]).reshape(-1, 3)
    sky = map_scans([(binned(layout), signal)], replace(EXACT, method="gls", stokes="IQU"))
    assert_same_sky(sky.values, wanted, "IQU", atol=1e-5)


def test_a_filter_leaves_a_pairs_difference_alone_where_only_the_sum_drifts():
    ((layout, signal),) = toy_data(2, [256])
    layout = binned(layout)
    spectra = layout.noise.spectra
    spectra = replace(
        spectra, own=0 * spectra.own, modes=MODES[:, :0], mode_power=spectra.mode_power[:0]
    )
    layout = replace(layout, noise=replace(layout.noise, spectra=spectra))
    (found,) = FilterBank(layout, ["overwhiten"]).apply(slice(0, 2), signal[:2])
    sigma, f_hz = layout.noise.sigma[:2], np.arange(1, 256) * RATE_HZ / 512
    seen = COUPLING[:2] * sigma
    blocks = np.diag(sigma**2) + (1 / f_hz)[:, None, None] ** 2 * np.outer(seen, seen)
    wanted = np.einsum("d,fde,ef->df", sigma**2, np.linalg.inv(blocks), dct(signal[:2])[:, 1:])
    np.testing.assert_allclose(dct(found)[:, 1:], wanted, rtol=2e-4, atol=0.01)


def test_the_noise_operator_and_the_covariance_of_a_binned_map():
    ((layout, _),) = toy_data(3, [40])
    f_hz = np.fft.rfftfreq(640, 1 / RATE_HZ)[1:]
    spectrum = np.pad(covariance_at(f_hz, layout.noise.sigma), ((1, 0), (0, 0), (0, 0)))
    lags = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    wanted = np.fft.irfft(spectrum, axis=0)[lags].transpose(2, 0, 3, 1).reshape(160, 160)
    noise = TODNoise(binned(layout), 640)
    found = np.array([noise.correlated(unit.reshape(4, 40)).ravel() for unit in np.eye(160)])
    np.testing.assert_allclose(found, wanted, atol=1e-9 * wanted.max())

    P, W = pointing_matrix(layout, "QU"), inverse_white(layout)
    naive = np.linalg.pinv(P.T @ W @ P) @ P.T @ W
    dense = dense_covariance([binned(layout)], replace(EXACT, method="bin"))
    np.testing.assert_allclose(
        dense.matrix, naive @ (wanted + np.linalg.inv(W)) @ naive.T, rtol=1e-4, atol=1e-4
    )


@given(st.lists(st.floats(0.01, 100), min_size=2, max_size=6))
def test_the_rotation_is_orthogonal_and_its_differences_hold_none_of_the_horns_noise(coupling):
    horn = np.outer(np.square(coupling), [4.0, 1.0])
    spectra = BinnedSpectra(F_HZ[:2], 0 * horn, horn, horn[:, :0], horn[:0])
    rows = np.arange(len(coupling))
    rotation = spectra.sum_and_differences(rows)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(len(rows)), atol=1e-12)
    own = spectra.mixed(rows, rotation).own
    np.testing.assert_allclose(own, np.outer(rows == 0, horn.sum(axis=0)), atol=1e-9)

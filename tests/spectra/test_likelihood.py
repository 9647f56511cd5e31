"""The likelihood of r, on bandpowers that are drawn from their exact distribution."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2

from stripeless.spectra.likelihood import Model, NearFiducial
from stripeless.spectra.shrinkage import shrunk_correlation

MODES = np.array([6.0, 14, 22, 30])
LENSING, TENSOR, NOISE = np.full(4, 2.0), np.array([100.0, 45, 8, 1]), np.array([3.0, 2, 2, 2.5])
FIDUCIAL_R = 0.1


def drawn(r, count, rng):
    return (LENSING + r * TENSOR + NOISE) * rng.chisquare(MODES, (count, 4)) / MODES - NOISE


def likelihood(simulations):
    model = Model(np.ones(4, bool), LENSING, TENSOR, NOISE, FIDUCIAL_R, MODES)
    return NearFiducial(model, simulations, np.zeros((4, 4)))


def test_with_many_simulations_it_is_the_exact_likelihood_of_few_modes():
    rng, r = np.random.default_rng(0), np.linspace(0, 0.6, 601)
    found, (data,) = likelihood(drawn(FIDUCIAL_R, 40_000, rng)), drawn(0.2, 1, rng)
    scale = (LENSING + r[:, None] * TENSOR + NOISE) / MODES
    exact = chi2.pdf(data + NOISE, MODES, scale=scale).prod(axis=1)
    np.testing.assert_allclose(found.curve(data, r), exact / exact.max(), atol=0.02)
    fit = found.fit(data[None])
    inside = r[exact / exact.max() > np.exp(-0.5)]
    np.testing.assert_allclose(np.ravel(fit[:3]), [r[exact.argmax()], *inside[[0, -1]]], atol=0.003)
    assert fit.high - fit.r > 1.2 * (fit.r - fit.low)  # a Gaussian would not do


@pytest.mark.parametrize("simulations", [10, 100])
@pytest.mark.parametrize("r", [0, 0.1])
def test_r_is_unbiased_and_its_intervals_cover_it(r, simulations):
    rng = np.random.default_rng(1)
    analyses = (likelihood(drawn(FIDUCIAL_R, simulations, rng)) for _ in range(60))
    best, low, high, _ = np.hstack([one.fit(drawn(r, 30, rng)) for one in analyses])
    assert abs(best.mean() - r) < 0.12 * best.std()
    assert np.mean((low < r) & (r < high)) == pytest.approx(0.683, abs=0.06)


def test_two_simulations_and_negative_power_still_give_an_interval():
    found = likelihood(drawn(FIDUCIAL_R, 2, np.random.default_rng(2)))
    fit = found.fit(-2 * NOISE[None])
    assert np.isfinite(fit).all() and fit.low < fit.r < min(fit.high, 0)


@given(st.integers(0, 1000), st.integers(2, 30), st.integers(1, 3), st.integers(1, 6))
@settings(max_examples=30)
def test_the_correlations_can_be_inverted_however_few_the_simulations(seed, count, spectra, bands):
    samples = np.random.default_rng(seed).normal(size=(count, spectra * bands)).cumsum(axis=1)
    found = shrunk_correlation(np.atleast_2d(np.cov(samples.T)), count, spectra)
    np.testing.assert_allclose(np.diag(found), 1)
    assert np.linalg.eigvalsh(found).min() > 1e-4

"""The paper's conventions, each against dense matrices that are written out from its definition."""

from dataclasses import replace

import numpy as np
import pytest
import toy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import circulant
from test_templates import columns, with_white_correlation
from toy import EXACT, RATE_HZ, USUAL, dense_destriping, pointing_matrix, toy_data, toy_scan

from stripeless._kernels.random import Draw
from stripeless.mapmaking.filter_bank import FilterBank
from stripeless.mapmaking.mapmaker import map_scans
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.tod import whole


def periodic_matrix(samples, spectrum, at_zero):
    """The circulant matrix with this spectrum, as a sum of cosines."""
    cycles = np.arange(1, samples)
    values = spectrum(np.minimum(cycles, samples - cycles) * RATE_HZ / samples)
    waves = np.cos(2 * np.pi * np.outer(np.arange(samples), cycles) / samples)
    return circulant(at_zero + waves @ values) / samples


def drift_covariance(layout, samples, correlated=True):
    """`C_N` of periodic 1/f noise with zero mean: (detector * sample) squared."""
    noise, rows = layout.noise, range(len(layout.detectors))
    rho = noise.correlation.matrix() if correlated else np.eye(len(rows))

    def block(a, b):
        def amplitude(row, f):
            return noise.sigma[row] * (noise.f_knee_hz[row] / f) ** (noise.alpha[row] / 2)

        return rho[a, b] * periodic_matrix(samples, lambda f: amplitude(a, f) * amplitude(b, f), 0)

    return np.block([[block(a, b) for b in rows] for a in rows])


def inverse_circulant_prior(layout, length, prior):
    """From eq. 17, `C_a = (FᵀF)⁻¹ Fᵀ C_N F (FᵀF)⁻¹`, with the white noise in `C_N` too."""
    baselines = -(-layout.samples // length)
    samples = baselines * length
    total = drift_covariance(layout, samples, prior == "correlated")
    total += np.diag(layout.noise.sigma.repeat(samples) ** 2)
    mean = np.kron(np.eye(len(layout.detectors) * baselines), np.ones(length) / length)
    return np.linalg.inv(mean @ total @ mean.T)


@pytest.fixture
def paper_prior(monkeypatch):
    monkeypatch.setattr(toy, "inverse_prior", inverse_circulant_prior)


def circulant_data(*args, **options):
    """One slope, for which the offsets' cross-spectra follow exactly from their own spectra."""
    scans = toy.with_noise(toy_data(*args, **options), alpha=np.full(4, 1.5))
    return [(layout, signal + 7) for layout, signal in scans]


@pytest.mark.parametrize("flagged", [0, 0.2])
@pytest.mark.parametrize("prior", ["correlated", "independent"])
@pytest.mark.parametrize("stokes", ["QU", "IQU"])
def test_the_circulant_prior_equals_the_dense_solution(paper_prior, stokes, prior, flagged):
    scans = circulant_data(1, (100, 83, 10), bolometers=stokes != "QU", flagged=flagged)
    expected, offsets = dense_destriping(scans, stokes, 10, prior)
    for solver, atol in (EXACT, 1e-7), (USUAL, 1e-4):
        chosen = replace(solver, stokes=stokes, prior=prior, circulant_prior=True)
        sky = map_scans(scans, replace(chosen, keep_offsets=True))
        np.testing.assert_allclose(sky.values, expected, atol=atol)  # the I monopole too
        found = np.concatenate([scan.values.ravel() for scan in sky.offsets])
        np.testing.assert_allclose(found, offsets, atol=10 * atol)


@pytest.mark.parametrize("name", ["azimuth:3", "common-mode", "legendre:2"])
def test_the_circulant_prior_with_templates_and_correlated_white_noise(paper_prior, name):
    scans = with_white_correlation(circulant_data(2, (83, 47), flagged=0.1))
    expected, _ = dense_destriping(scans, "QU", 10, "correlated", lambda x: columns(name, x))
    sky = map_scans(scans, replace(EXACT, circulant_prior=True, templates=(name,)))
    np.testing.assert_allclose(sky.values, expected, atol=1e-6)


def test_the_circulant_prior_across_a_long_gap(paper_prior):
    ((layout, signal),) = circulant_data(3, [200])
    scans = [(layout.flagged(abs(np.arange(200) - 90) < 40), signal)]
    sky = map_scans(scans, replace(EXACT, circulant_prior=True))
    np.testing.assert_allclose(
        sky.values, dense_destriping(scans, "QU", 10, "correlated")[0], atol=1e-7
    )


def test_gls_with_the_circulant_prior_is_the_maximum_likelihood_map_of_periodic_noise():
    ((layout, signal),) = toy_data(4, [61])
    noise = drift_covariance(layout, 61) + np.diag(layout.noise.sigma.repeat(61) ** 2)
    P = pointing_matrix(layout, "QU")
    weighted = P.T @ np.linalg.inv(noise)
    sky = map_scans([(layout, signal)], replace(EXACT, method="gls", circulant_prior=True))
    expected = np.linalg.solve(weighted @ P, weighted @ signal.ravel())
    np.testing.assert_allclose(sky.values.ravel(), expected, atol=1e-7)


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(2, 400), st.sampled_from([np.float32, np.float64]))
def test_the_periodic_filters_equal_circulant_matrices_that_keep_the_mean(samples, dtype):
    rng = np.random.default_rng(samples)
    layout, streams = toy_scan(rng, samples, horns=1), (3 + rng.normal(size=(2, samples)))
    shapes = list(zip(layout.noise.f_knee_hz, layout.noise.alpha, strict=True))
    bank = FilterBank(layout, ["prewhiten", "overwhiten", "notch"], 1.0, periodic=True)
    gains = (
        lambda f, knee, alpha: (1 + (knee / f) ** alpha) ** -0.5,
        lambda f, knee, alpha: 1 / (1 + (knee / f) ** alpha),
        lambda f, knee, alpha: 1.0 * (abs(f - 1) > 0.01) * (abs(f - 2) > 0.01),
    )
    for h, found in zip(gains, bank.apply(np.arange(2), streams.astype(dtype)), strict=True):
        matrices = [periodic_matrix(samples, lambda f, s=s, h=h: h(f, *s), 1) for s in shapes]
        np.testing.assert_allclose(found, np.einsum("dts,ds->dt", matrices, streams), atol=2e-5)
        np.testing.assert_allclose(found.mean(axis=1), streams.mean(axis=1), atol=1e-5)


def test_the_covariance_of_periodically_filtered_noise_equals_the_dense_one():
    rng = np.random.default_rng(5)
    layout, streams = toy_scan(rng, 37, horns=1), rng.normal(size=(2, 37))
    shapes = zip(layout.noise.f_knee_hz, layout.noise.alpha, strict=True)
    h = [periodic_matrix(37, lambda f, s=s: 1 / (1 + (s[0] / f) ** s[1]), 1) for s in shapes]
    weights = np.arange(1.0, 38)
    bank = FilterBank(layout, ["overwhiten"], periodic=True)
    expected = [H * weights @ H.T @ stream for H, stream in zip(h, streams, strict=True)]
    forward, transpose = bank.exact("overwhiten")
    found = forward(weights * transpose(streams))
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("samples", [16, 21, 22])  # our own FFT, then odd and even for ducc's
def test_periodic_noise_has_the_circulant_covariance_and_a_drift_of_zero_mean(samples):
    layout, count = toy_scan(np.random.default_rng(6), samples, horns=1, rho=0.5), 4000
    layout = replace(layout, noise=replace(layout.noise, periodic=True))
    expected = drift_covariance(layout, samples) + np.diag(layout.noise.sigma.repeat(samples) ** 2)
    tods = (NoiseTOD(layout, Draw(1, "test", number)) for number in range(count))
    drawn = np.array([whole(tod, layout.detectors).ravel() for tod in tods])
    whitened = np.linalg.solve(np.linalg.cholesky(expected), drawn.T)
    error = np.sqrt((1 + np.eye(2 * samples)) / count)
    assert np.abs((whitened @ whitened.T / count - np.eye(2 * samples)) / error).max() < 4.5
    drift = whole(NoiseTOD(layout, Draw(1, "test", 0), white=False), layout.detectors)
    assert np.abs(drift.mean(axis=1)).max() < 1e-6 * drift.std()

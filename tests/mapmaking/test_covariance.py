"""The pixel covariance against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from toy import (
    PIXELS,
    RATE_HZ,
    inverse_prior,
    offset_matrix,
    pointing_matrix,
    toy_scan,
    white_weights,
)

from stripeless._runtime.errors import StripelessError
from stripeless.data.noise import Correlation
from stripeless.mapmaking import covariance as limits
from stripeless.mapmaking.covariance import dense_covariance
from stripeless.mapmaking.filter_bank import FilterBank
from stripeless.mapmaking.settings import MapSettings
from stripeless.mapmaking.tod_operators import TODNoise

LENGTH = 10
DESTRIPE = MapSettings(baseline_s=LENGTH / RATE_HZ)


def two_scans(lengths=(103, 57), **options):
    rng = np.random.default_rng(4)
    return [toy_scan(rng, samples, **options) for samples in lengths]


def correlated_noise(layout, drift_scans=16):
    """C_N from a sum of independent sinusoids: (detector * sample, detector * sample)."""
    noise, period = layout.noise, drift_scans * layout.samples
    f = np.abs(np.fft.fftfreq(period))[1:]
    shape = (noise.f_knee_hz[:, None] / (f * RATE_HZ)) ** (noise.alpha[:, None] / 2)
    amplitude, time = noise.sigma[:, None] * shape, np.arange(layout.samples)
    by_lag = (amplitude[:, None] * amplitude) @ np.cos(2 * np.pi * f[:, None] * time) / period
    blocks = (noise.correlation.matrix()[..., None] * by_lag)[..., np.abs(time[:, None] - time)]
    return blocks.transpose(0, 2, 1, 3).reshape(len(amplitude) * layout.samples, -1)


class Dense:
    def __init__(self, layouts, stokes="QU", length=LENGTH, prior="correlated"):
        self.P = np.vstack([pointing_matrix(layout, stokes) for layout in layouts])
        self.w = w = np.concatenate([white_weights(layout) for layout in layouts])
        self.F = F = (w > 0)[:, None] * block_diag(*[offset_matrix(s, length) for s in layouts])
        self.C_N = block_diag(*map(correlated_noise, layouts))
        white = np.concatenate([s.noise.sigma.repeat(s.samples) ** 2 for s in layouts])
        self.noise = self.C_N + np.diag(white)
        self.naive = np.linalg.solve(self.P.T * w @ self.P, self.P.T * w)
        K = F.T * w @ F + block_diag(*[inverse_prior(s, length, prior) for s in layouts])
        self.right_side = self.P.T * w - (self.P.T * w @ F) @ np.linalg.pinv(K) @ (F.T * w)
        self.inverse_fisher = np.linalg.pinv(self.right_side @ self.P, 1e-9)

    def through(self, mapping):
        return mapping @ self.noise @ mapping.T

    def destriped(self, unmodelled):
        if unmodelled == "exact":
            return self.through(self.inverse_fisher @ self.right_side)
        left = self.naive - self.naive @ self.F @ np.linalg.pinv(self.F)
        return self.inverse_fisher + (unmodelled == "paper") * left @ self.C_N @ left.T


def assert_close(found, expected, tolerance=1e-5):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def test_naive_covariance_is_the_dense_one():
    layouts = two_scans(flagged=0.1)
    found, dense = dense_covariance(layouts, MapSettings("bin")), Dense(layouts)
    assert list(found.pixels) == list(PIXELS)
    assert_close(found.matrix, dense.through(dense.naive))


def test_only_the_naive_map_depends_on_the_slowest_drift():
    def growth(method):
        scans, chosen = two_scans(), replace(DESTRIPE, method=method)
        short, long = (dense_covariance(scans, chosen, drift_scans=n) for n in (16, 256))
        return np.trace(long.matrix) / np.trace(short.matrix)

    assert growth("bin") > 3
    assert [growth("destripe"), growth("prewhiten")] == pytest.approx([1, 1], abs=0.01)


@pytest.mark.parametrize("name", ["prewhiten", "overwhiten"])
def test_filtered_covariance_is_that_of_the_real_filter(name):
    layouts, blocks = two_scans(), []
    for layout in layouts:
        bank, impulses = FilterBank(layout, [name]), np.eye(layout.samples, dtype=np.float32)
        for row in range(len(layout.detectors)):
            blocks.append(next(bank.apply(np.full(layout.samples, row), impulses)).T.astype(float))
    dense, found = Dense(layouts), dense_covariance(layouts, MapSettings(name))
    assert_close(found.matrix, dense.through(dense.naive @ block_diag(*blocks)), 1e-4)


@pytest.mark.parametrize("unmodelled", ["none", "paper", "exact"])
@pytest.mark.parametrize(
    ("prior", "flagged"), [("correlated", 0.1), ("independent", 0), ("none", 0)]
)
def test_destriped_covariance_is_the_dense_one(unmodelled, prior, flagged):
    layouts = two_scans(flagged=flagged)
    found = dense_covariance(layouts, replace(DESTRIPE, prior=prior), unmodelled)
    assert found.degrees_of_freedom == 2 * len(PIXELS)
    assert_close(found.matrix, Dense(layouts, prior=prior).destriped(unmodelled))


def test_one_sample_baselines_leave_nothing_to_correct():
    plain, corrected = (
        dense_covariance(two_scans(), MapSettings("gls"), unmodelled).matrix
        for unmodelled in ("none", "paper")
    )
    assert_close(corrected, plain, 1e-9)


@pytest.mark.parametrize("method", ["destripe", "prewhiten"])
def test_the_monopole_is_no_degree_of_freedom(method):
    chosen = replace(DESTRIPE, method=method, stokes="IQU")
    # A filter mirrors other lengths at their end, which leaves a trace of the monopole.
    found = dense_covariance(two_scans((96, 64), bolometers=True), chosen)
    assert found.degrees_of_freedom == 3 * len(PIXELS) - 1


def test_chi_squared_ignores_an_unmeasured_monopole():
    layouts = two_scans(bolometers=True)
    found = dense_covariance(layouts, replace(DESTRIPE, stokes="IQU"))
    dense, monopole = Dense(layouts, "IQU"), np.tile([1.0, 0, 0], len(PIXELS))
    assert np.abs(monopole @ found.unmeasured) == pytest.approx([np.linalg.norm(monopole)])
    x = np.random.default_rng(1).normal(size=len(monopole))
    expected = x @ np.linalg.pinv(dense.destriped("exact"), 1e-9) @ x
    maps = np.reshape([x, x + 100 * monopole], (2, -1, 3))
    assert found.chi_squared(maps) == pytest.approx([expected, expected], rel=1e-4)


def test_an_unsolved_pixel_is_marginalised():
    layouts = two_scans(bolometers=True)
    layouts[0].pointing.pixel[0, 50] = 7  # seen once, at one angle
    found = dense_covariance(layouts, replace(DESTRIPE, stokes="IQU"))
    assert list(found.pixels) == list(PIXELS)
    assert found.degrees_of_freedom == 3 * len(PIXELS) - 1


@settings(max_examples=15, derandomize=True, deadline=None)
@given(samples=st.integers(2, 60), seed=st.integers(0, 99), rho=st.floats(-0.3, 1))
def test_stream_operators_have_the_right_transposes(samples, seed, rho):
    rng = np.random.default_rng(seed)
    layout = toy_scan(rng, samples, rho=rho)
    x, y = rng.normal(size=(2, len(layout.detectors), samples))
    h, noise = FilterBank(layout, ["prewhiten"]), TODNoise(layout, 16 * samples)
    forward, transpose = h.exact("prewhiten")

    def filtered(streams):
        return forward(noise.total(transpose(streams)))

    assert np.vdot(filtered(x), y) == pytest.approx(np.vdot(x, filtered(y)))
    assert_close(noise.correlated(x).ravel(), correlated_noise(layout) @ x.ravel(), 1e-9)


@pytest.mark.parametrize(
    ("chosen", "options", "message"),
    [
        (MapSettings("polynomial"), {}, "one of the methods"),
        (MapSettings("prewhiten"), {}, "no flags"),
        (MapSettings(mask=np.isfinite), {}, "no mask"),
        (DESTRIPE, {"unmodelled": True}, "exact, paper, none"),
        (DESTRIPE, {"drift_scans": np.nan}, "drift_scans"),
    ],
)
def test_what_cannot_be_done_is_refused(chosen, options, message):
    with pytest.raises(StripelessError, match=message):
        dense_covariance(two_scans(flagged=0.1), chosen, **options)


def test_correlated_white_noise_is_refused():
    (layout, _), shared = two_scans(), Correlation(np.kron(np.eye(2), [[0.5], [0.5]]))
    with pytest.raises(StripelessError, match="white noise"):
        dense_covariance([replace(layout, white_correlation=shared)], DESTRIPE)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("MOST_UNKNOWNS", "16 in the map and 8 in incomplete baselines: lower the nside"),
        ("MOST_SAMPLES", "not 640"),
        ("MOST_KERNEL_SAMPLES", "distinct slopes"),
    ],
)
def test_the_size_limits_hold(monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 20)
    with pytest.raises(StripelessError, match=message):
        dense_covariance(two_scans(), DESTRIPE)


def test_a_binned_maps_chi_squared_holds_for_any_slowest_drift_unless_one_is_given():
    layouts = two_scans()
    dense, found = Dense(layouts), dense_covariance(layouts, MapSettings("bin"))
    levels = dense.naive @ block_diag(*[offset_matrix(one, one.samples) for one in layouts])
    assert found.degrees_of_freedom == len(levels) - levels.shape[1]
    assert np.abs(found.whitener @ levels).max() < 1e-5
    slower = dense_covariance(layouts, MapSettings("bin"), drift_scans=256)
    assert slower.degrees_of_freedom == len(levels)
    expected = np.trace(found.whitener @ slower.matrix @ found.whitener.T)
    assert expected == pytest.approx(found.degrees_of_freedom, rel=0.01)


def test_a_covariance_that_the_slowest_drift_decides_needs_it_given():
    (layout,) = two_scans([57])
    steep = replace(layout, noise=replace(layout.noise, alpha=np.full(4, 4.0)))
    for layouts, chosen in ([steep], DESTRIPE), (two_scans([57] * 5), MapSettings("bin")):
        with pytest.raises(StripelessError, match="give drift_scans"):
            dense_covariance(layouts, chosen)
        assert dense_covariance(layouts, chosen, drift_scans=16).degrees_of_freedom == 16

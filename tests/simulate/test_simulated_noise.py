"""The noise has the spectrum that the model states, and depends only on its identity."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal, stats

from stripeless._kernels.random import Draw, _box_muller, fill_gaussian, sfc64
from stripeless._runtime.errors import StripelessError
from stripeless.config.experiment import NoiseCase
from stripeless.data.noise import Correlation
from stripeless.data.scan import Pointing, ScanLayout
from stripeless.simulate.focal_plane import FocalPlane
from stripeless.simulate.noise import NoiseTOD, noise_model
from stripeless.simulate.tod import whole

RATE = 20.0
DRAW = Draw(1, "test", 0)


def blind_layout(samples, horns=1, correlation=None, **case):
    """Noise needs no pointing."""
    detectors = FocalPlane.hexagon(horns, 1.0).detectors
    case = NoiseCase(**{"neq_uK_sqrt_s": 1.0, "f_knee_hz": 0.5, "alpha": 1.0, **case})
    nowhere = np.broadcast_to(0, (horns, samples))
    noise = noise_model(case, len(detectors), RATE, correlation)
    return ScanLayout("scan", RATE, detectors, Pointing(1, nowhere, nowhere, nowhere), noise)


def streams(layout, draw=DRAW):
    return whole(NoiseTOD(layout, draw), layout.detectors)


def mean_between(f, values, low, high):
    return values[..., (f >= low) & (f < high)].mean(axis=-1)


def test_the_generator_is_numpys_sfc64_in_each_lane():
    references = [np.random.SFC64(seed) for seed in range(9)]
    state = np.stack([each.state["state"]["state"] for each in references], axis=1)
    bits = np.empty((50, 9), np.uint64)
    sfc64(state, bits)
    assert np.array_equal(bits.T, [each.random_raw(50) for each in references])


def test_the_series_give_the_box_muller_transform():
    bits = np.random.default_rng(0).integers(-(2**31), 2**31, (5000, 2)).astype(np.int32)
    bits[:2] = [[0, 2**31 - 1], [2**31 - 1, -(2**31)]]
    out = np.empty(bits.size, np.float32)
    _box_muller(bits.ravel(), out)
    radius = np.sqrt(-np.log(((bits[:, 0] & 0x7FFFFFFF) + 0.5) / 2**31))
    expected = np.where(bits[:, 0] < 0, -1, 1) * radius * np.exp(1j * np.pi * bits[:, 1] / 2**32)
    np.testing.assert_allclose(out.view(np.complex64), expected, atol=3e-5)


def test_gaussian_numbers_are_normal_and_independent():
    numbers = fill_gaussian(DRAW.rng(), np.empty(200_001, np.complex64)).view(np.float32)
    numbers = np.sqrt(2) * numbers.astype(float)
    assert stats.kstest(numbers, "norm").pvalue > 1e-3
    for values in (numbers, (numbers**2 - 1) / np.sqrt(2)):
        lags = np.fft.irfft(np.abs(np.fft.rfft(values)) ** 2)[1:5000]
        assert np.abs(lags).max() < 5 * np.sqrt(len(values))


def test_white_noise_has_variance_sigma_squared():
    white = streams(blind_layout(200_000, neq_uK_sqrt_s=[2.0, 5.0], f_knee_hz=0))
    np.testing.assert_allclose(white.var(axis=1), np.array([4, 25]) * RATE, rtol=0.015)


@pytest.mark.parametrize("alpha", [1.0, 2.0])
def test_each_detector_has_twice_its_white_level_at_its_own_knee(alpha):
    knees, levels = np.array([0.2, 2.0]), np.array([1.0, 3.0])
    layout = blind_layout(
        1_000_000, f_knee_hz=list(knees), neq_uK_sqrt_s=list(levels), alpha=alpha, rho=0.5
    )
    f, power = signal.welch(streams(layout), RATE, nperseg=4096)
    for knee, level, spectrum in zip(knees, levels, power, strict=True):
        white = 2 * level**2  # one-sided: 2 sigma² / rate
        at_knee = mean_between(f, spectrum, 0.85 * knee, 1.17 * knee)
        assert at_knee == pytest.approx(2 * white, rel=0.06)
        ratio = spectrum[1:] / (white * (1 + (knee / f[1:]) ** alpha))
        assert mean_between(f[1:], ratio, 3, 10) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("samples", [500, 9001])
def test_the_spectrum_holds_across_the_join_of_the_slow_and_fast_bands(samples):
    layout = blind_layout(samples, horns=150, f_knee_hz=5.0, alpha=[1.0, 2.0] * 150)
    f, power = signal.periodogram(streams(layout), RATE, "hann")
    model = 2 * (1 + (5.0 / f[1:]) ** layout.noise.alpha[:, None])
    ratio, cycles = (power[:, 1:] / model).mean(axis=0), f[1:] * samples / RATE
    for low, high in [(8, 32), (32, 56), (56, 80), (80, 104), (104, 200)]:
        assert mean_between(cycles, ratio, low, high) == pytest.approx(1, abs=0.06)


def test_a_drift_does_not_end_where_it_began():
    """For alpha = 2 the drift is a random walk, whose mean square step grows with the lag."""
    samples, knee = 5000, 5.0
    noise = streams(blind_layout(samples, horns=400, f_knee_hz=knee, alpha=2.0)).astype(float)
    for lag in (samples // 20, samples // 2, samples - 1):
        walk = RATE * (2 + (2 * np.pi * knee / RATE) ** 2 * lag)
        assert np.mean((noise[:, lag] - noise[:, 0]) ** 2) == pytest.approx(walk, rel=0.2)


def test_coherence_is_rho_at_low_frequency_and_none_at_high():
    a, b = streams(blind_layout(1_000_000, alpha=2.0, rho=0.6))
    f, cross = signal.csd(a, b, RATE, nperseg=4096)
    power = signal.welch(np.array([a, b]), RATE, nperseg=4096)[1]
    coefficient = cross.real / np.sqrt(power.prod(axis=0))
    assert mean_between(f, coefficient, 0.01, 0.08) == pytest.approx(0.6, abs=0.03)
    assert mean_between(f, coefficient, 8, 10) == pytest.approx(0, abs=0.01)


def test_any_correlation_matrix_holds_with_unequal_detectors():
    mixing = np.random.default_rng(0).normal(size=(4, 4))
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    matrix, levels = mixing @ mixing.T, [1.0, 2.0, 3.0, 4.0]
    knees = [200.0, 400.0, 600.0, 800.0]
    case = {"neq_uK_sqrt_s": levels, "f_knee_hz": knees, "alpha": 2}
    noise = streams(blind_layout(50_000, 2, Correlation.from_matrix(matrix), **case))
    np.testing.assert_allclose(np.corrcoef(np.diff(noise)), matrix, atol=0.02)


def test_full_correlation_gives_one_shared_drift():
    a, b = streams(blind_layout(20_000, alpha=2.0, rho=1.0))
    assert np.var(a - b) == pytest.approx(2 * RATE, rel=0.05)
    assert a.var() > 10 * RATE


def test_a_stream_does_not_depend_on_the_split_the_order_or_the_thread():
    layout = blind_layout(5000, horns=3, rho=0.3, f_knee_hz=list(np.linspace(0, 1, 6)))
    everything, rows = streams(layout), np.array([4, 5])
    part = replace(layout, detectors=layout.detectors.select(rows), noise=layout.noise.select(rows))
    assert np.array_equal(streams(part), everything[rows])
    lazy, order = NoiseTOD(layout, DRAW), [5, 0, 3, 1, 4, 2] * 5
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda row: lazy[row : row + 1][0].copy(), order))
    assert np.array_equal(found, everything[order])


def test_other_seeds_kinds_realisations_and_scans_share_no_stream():
    layout = blind_layout(20_000, f_knee_hz=100.0, alpha=2.0, rho=0.9)
    draws = [DRAW, Draw(2, "test", 0), Draw(1, "other", 0), Draw(1, "test", 1), Draw(1, "tes", 0)]
    noise = [streams(layout, draw)[0] for draw in draws] + [streams(replace(layout, name="b"))[0]]
    assert np.abs(np.corrcoef(np.diff(noise)) - np.eye(6)).max() < 0.04
    assert DRAW.rng("a", "b").random() != DRAW.rng("ab").random()


def test_noise_is_proportional_to_its_level():
    unit, loud = (streams(blind_layout(5000, rho=0.2, neq_uK_sqrt_s=neq)) for neq in (1.0, 13.0))
    np.testing.assert_allclose(loud / 13, unit, atol=1e-5 * unit.std())


@pytest.mark.parametrize("samples", [1, 2, 5, 57, 4097])
def test_short_streams_have_the_right_variance(samples):
    noise = streams(blind_layout(samples, horns=200, f_knee_hz=1e-6))
    assert noise.shape == (400, samples)
    assert np.mean(noise[:, -1] ** 2) == pytest.approx(RATE, rel=0.25)


def test_a_model_of_the_wrong_size_is_refused():
    with pytest.raises(StripelessError, match="f_knee_hz has 3 values for 2 detectors"):
        blind_layout(10, f_knee_hz=[1, 2, 3])
    with pytest.raises(StripelessError, match="not positive definite"):
        blind_layout(10, horns=3, rho=-0.5)

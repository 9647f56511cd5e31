import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from toy import offset_matrix, pointing_matrix, toy_scan, white_weights

from stripeless._runtime.errors import StripelessError
from stripeless.data.noise import Correlation, NoiseModel
from stripeless.mapmaking.batch import BatchMapper
from stripeless.mapmaking.pointing_compressor import PointingCompressor
from stripeless.mapmaking.prior import OffsetPrior, SharedModes
from stripeless.mapmaking.sample_kernels import renumber
from stripeless.mapmaking.settings import MapSettings
from stripeless.mapmaking.sharing import PixelTotals

seeded = settings(derandomize=True, max_examples=20, deadline=None)
shapes = {
    "seed": st.integers(0, 10**6),
    "samples": st.integers(1, 150),
    "length": st.integers(1, 40),
    "stokes": st.sampled_from(["I", "QU", "IQU"]),
}


@seeded
@given(**shapes)
def test_runs_equal_the_dense_operators_and_their_transposes(seed, samples, length, stokes):
    rng = np.random.default_rng(seed)
    layout = toy_scan(rng, samples, bolometers=True, flagged=0.2)
    scan = PointingCompressor(layout, stokes, length, np.float64)
    P, w = pointing_matrix(layout, stokes, scan.pointing.pixels), white_weights(layout)
    F = offset_matrix(layout, length) * np.repeat(
        layout.noise.sigma / length**0.5, scan.pointing.baseline_shape[1]
    )
    sky = rng.normal(size=(len(scan.pointing.pixels), len(stokes), 1))
    offsets = rng.normal(size=(*scan.pointing.baseline_shape, 1))
    forward, back = scan.pointing.to_baselines(sky), scan.pointing.to_sky(offsets)
    np.testing.assert_allclose(forward.ravel(), F.T * w @ P @ sky.ravel(), atol=1e-11)
    np.testing.assert_allclose(back.ravel(), P.T * w @ F @ offsets.ravel(), atol=1e-11)
    assert np.vdot(forward, offsets) == pytest.approx(np.vdot(sky, back), abs=1e-10)


@seeded
@given(**shapes)
def test_the_system_is_symmetric_and_lies_between_0_and_1(seed, samples, length, stokes):
    rng = np.random.default_rng(seed)
    layouts = [toy_scan(rng, n, bolometers=True, flagged=0.2) for n in (samples, 30)]
    chosen = MapSettings(stokes=stokes, baseline_s=length / 10, tolerance=1e-9)
    system = BatchMapper(layouts, chosen).destriper
    x, y = rng.normal(size=(2, system.size, 1))
    for matrix in system.apply, system.precondition:
        assert system.dot(matrix(x), y) == pytest.approx(system.dot(x, matrix(y)), abs=1e-7)
    assert -1e-9 <= system.dot(x, system.apply(x))[0] <= system.dot(x, x)[0]


@seeded
@given(st.lists(st.integers(0, 12 * 8192**2 - 1), max_size=50))
def test_renumbering_equals_numpy_unique(pixels):
    numbers = np.array(pixels + pixels[:3], np.uint32)
    hit, ranks = np.unique(numbers, return_inverse=True)
    np.testing.assert_array_equal(renumber(numbers, 12 * 8192**2), hit)
    np.testing.assert_array_equal(numbers, ranks)


@seeded
@given(st.sampled_from([1, 128, 8192]), st.lists(st.sets(st.floats(0, 0.999)), min_size=1))
def test_totals_over_scans_equal_numpy_unique(nside, places):
    scans = [np.unique(np.array([12 * nside**2 * x for x in own], np.int32)) for own in places]
    totals = PixelTotals(nside)
    for pixels in scans:
        totals.add(pixels, {"scans": np.ones(len(pixels), int)})
    (found, sums), wanted = totals.finish(), np.unique(np.concatenate(scans), return_counts=True)
    np.testing.assert_array_equal([found, sums["scans"]], wanted)


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.5])
def test_the_prior_is_the_block_average_of_the_time_domain_covariance(alpha):
    baselines, length, rate_hz, f_knee_hz = 300, 5, 10.0, 2.0
    f_hz = np.fft.rfftfreq(2**18, 1 / rate_hz)[1:]
    lags = np.fft.irfft(np.concatenate([[0], (f_knee_hz / f_hz) ** alpha]))[: baselines * length]
    averaged = toeplitz(lags).reshape(baselines, length, baselines, length).mean(axis=(1, 3))
    # Adding a large constant frees the level.
    expected = np.eye(baselines) - np.linalg.inv(np.eye(baselines) + length * averaged + 1e6)
    noise = NoiseModel(np.ones(1), np.array([f_knee_hz]), np.array([alpha]))
    prior = OffsetPrior(
        noise, SharedModes(*np.zeros((3, 1, 0))), baselines, length, rate_hz, np.float64
    )
    middle = prior.solve(np.eye(baselines)[150].reshape(1, -1, 1).copy()).ravel()
    np.testing.assert_allclose(middle[100:200], expected[150, 100:200], atol=2e-5)


@pytest.mark.parametrize("modes", [1, 3])
def test_a_few_modes_are_found_in_a_large_matrix(modes):
    loadings = np.random.default_rng(modes).uniform(-0.5, 0.5, (60, modes))
    matrix = Correlation(loadings).matrix()
    found = Correlation.from_matrix(matrix)
    assert found.modes.shape == (60, modes)
    np.testing.assert_allclose(found.matrix(), matrix, atol=1e-6)


def test_an_impossible_correlation_is_refused_by_name():
    matrix = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    with pytest.raises(StripelessError, match="my matrix is not positive definite"):
        Correlation.from_matrix(matrix, "my matrix")

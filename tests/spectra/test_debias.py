"""The modified MASTER estimator (eq. 34), its bootstrap errors, significances and null tests."""

import healpy as hp
import numpy as np
import pytest
from scipy.stats import kstest
from sky_maps import draw_alm, on_window, patch, qu_map

from stripeless._runtime.errors import StripelessError
from stripeless.spectra.bands import Bands
from stripeless.spectra.bootstrap import Resampled
from stripeless.spectra.debias import Skies, estimate
from stripeless.spectra.engines import make_engine
from stripeless.spectra.master import BLOCKS, Master
from stripeless.spectra.significance import (
    band_significance,
    error_increase,
    null_test,
    peak_significance,
    total_significance,
)

NSIDE, LMAX, BEAM = 32, 63, 90.0
BANDS = Bands.regular(12, 48, 12)
ELL = np.arange(LMAX + 1)
FIDUCIAL = (ELL >= 2) * (1 + ELL / 20), (ELL >= 2) * 3 / (10 + ELL)


@pytest.fixture(scope="module")
def engine():
    return make_engine(patch(NSIDE, 40), BANDS)


@pytest.fixture(scope="module")
def master(engine):
    return Master(engine.coupling, BANDS, BEAM)


def lopsided_filter(e, b):
    """Suppresses low multipoles, moves power only upwards in l, and turns E into B."""
    ell, m = hp.Alm.getlm(LMAX)
    below = np.where(ell - 12 >= np.maximum(m, 2), np.arange(len(ell)) - 12, 0)
    e, b = (ell / (ell + 15) * alm + 0.5 * alm[below] for alm in (e, b))
    return e, b + 0.2 * e


@pytest.fixture(scope="module")
def filtered_run(engine, master):
    rng, window = np.random.default_rng(0), engine.window
    beam = hp.gauss_beam(np.radians(BEAM / 60), LMAX) ** 2

    def skies(e, b):
        return [(draw_alm(e * FIDUCIAL[0] * beam, rng), draw_alm(b * FIDUCIAL[1] * beam, rng))
                for _ in range(60)]  # fmt: skip

    def maps(alms, observe=lopsided_filter):
        return np.array([on_window(qu_map(*observe(*alm), NSIDE), window) for alm in alms])

    noise = 6 * rng.normal(size=(2, 60, len(window.pixels), 2))
    sets = skies(1, 0), skies(0, 1)
    return estimate(
        master,
        FIDUCIAL,
        data=engine.pseudo(maps(skies(1, 1)) + noise[0]),
        noise=engine.pseudo(noise[1]),
        unfiltered=Skies(*(engine.pseudo(maps(alms, lambda *alm: alm)) for alms in sets)),
        filtered=Skies(*(engine.pseudo(maps(alms)) for alms in sets)),
    )


def test_a_filter_that_is_lopsided_between_bands_leaves_no_bias(filtered_run):
    mean, truth = filtered_run.mean, filtered_run.input
    assert np.all(np.abs(mean.value - truth) < 3.5 * mean.error)
    # Leaving out any one correction would have failed.
    transfer = filtered_run.transfer
    terms = filtered_run.noise_bias, filtered_run.spurious
    for wrong in (mean * transfer, *(mean + term / transfer for term in terms)):
        assert np.any(np.abs(wrong.value - truth) > 5 * wrong.error)


def test_the_transfer_function_acts_on_the_sky_before_the_window(engine):
    """Exact means, for a sky unlike the fiducial: F K in place of K F would bias it."""
    widths, master = np.diff(engine.bands.edges), Master(engine.coupling, BANDS)
    gain, fiducial, truth = np.random.default_rng(1).uniform(0.1, 1, (3, 2, len(widths)))

    def spectra(steps):
        return np.pad(np.repeat(steps, widths, axis=1), ((0, 0), (2, 0))) * engine.bands.shape

    def pseudo(steps):
        total, cl = np.zeros((1, 3, len(widths))), spectra(steps)
        for (spectrum, source), block in zip(BLOCKS, engine.coupling, strict=True):
            if source < 2:
                total[0, spectrum] += block @ cl[source]
        return total

    only = np.eye(2)[:, :, None] * fiducial
    unfiltered, filtered = (Skies(*map(pseudo, only * factor)) for factor in (1, gain))
    data = pseudo(gain * truth)
    found = estimate(master, tuple(spectra(fiducial)), data, 0 * data, unfiltered, filtered)
    np.testing.assert_allclose(found.mean.value[:2], truth[:, BANDS.reported], rtol=1e-8)
    np.testing.assert_allclose(found.transfer.value[:2], gain[:, BANDS.reported], rtol=1e-8)
    np.testing.assert_allclose(found.input[:2], fiducial[:, BANDS.reported], rtol=1e-8)


class Transparent:
    """A `Master` that changes nothing, so that the statistics can be worked out by hand."""

    def decouple(self, pseudo):
        return pseudo

    def expected(self, ee, bb):
        return np.array(np.broadcast_arrays(ee, bb, 0.0))

    def windows(self, count):
        return np.zeros((count, 0, 0))


def gaussian_run(rng, count, signal, sigma, noise_count=None):
    """Independent bands, measured with the errors `sigma`."""
    shape = (3, len(signal))
    sky = np.ones((2, *shape)) * signal
    skies = Skies(sky * [[1], [0], [0]], sky * [[0], [1], [0]])
    data = signal + sigma * rng.normal(size=(count, *shape))
    noise = sigma * rng.normal(size=(noise_count, *shape)) if noise_count else 0 * data
    return estimate(Transparent(), (signal, signal), data, noise, skies)


def test_significances_of_independent_bands_add_in_quadrature():
    signal, sigma = np.array([6.0, 4.0, 1.0]), np.array([2.0, 1.0, 5.0])
    run = gaussian_run(np.random.default_rng(2), 1000, signal, sigma)
    bands, total = band_significance(run), total_significance(run)
    assert np.all(np.abs(bands.value - [3, 4, 0.2]) < 3.5 * bands.error)
    assert abs(total.value - np.sqrt(25.04)) < 3.5 * total.error
    assert total.error == pytest.approx(np.sqrt((1 + 25.04 / 2) / 1000), rel=0.15)
    assert peak_significance(run, Bands.regular(25, 175, 50)).value == bands.value[1]


def test_the_expected_significance_is_the_input_over_the_scatter_and_less_noisy():
    signal, sigma = np.array([0.6, 0.8]), np.ones(2)
    run = gaussian_run(np.random.default_rng(9), 400, signal, sigma)
    bands, total = band_significance(run, expected=True), total_significance(run, expected=True)
    np.testing.assert_allclose(bands.value, signal / run.std.value[1])
    assert abs(total.value - 1) < 3.5 * total.error
    assert total.error == pytest.approx(1 / np.sqrt(2 * 400), rel=0.2)
    assert total.error < 0.7 * total_significance(run).error


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gains", [[0.009] * 4, [-0.3] * 4, [0.9, -0.7, 0.8, -0.6]], ids=str)
def test_a_band_with_no_measurable_transfer_is_left_out_of_the_sum(gains):
    rng, ones = np.random.default_rng(10), np.ones(3)
    skies, gain = Skies(*np.ones((2, 4, 3, 3)) * np.eye(3)[:2, None, :, None]), np.ones((4, 1, 3))
    gain[:, 0, 0] = gains
    data, filtered = 1 + rng.normal(size=(50, 3, 3)), Skies(*(gain * sky for sky in skies[:2]))
    run = estimate(Transparent(), (ones, ones), data, 0 * data, skies, filtered)
    assert np.isnan(run.mean.value).tolist() == [[True, False, False]] * 3
    rest = Skies(*(sky[..., 1:] for sky in skies[:2]))
    without = estimate(Transparent(), (ones[1:],) * 2, data[..., 1:], 0 * data[..., 1:], rest)
    np.testing.assert_allclose(total_significance(run).samples, total_significance(without).samples)


def test_the_error_of_the_mean_counts_the_noise_bias_too():
    run = gaussian_run(np.random.default_rng(3), 400, np.ones(4), 2.0, noise_count=100)
    assert run.mean.error.mean() == pytest.approx(2 * np.sqrt(1 / 400 + 1 / 100), rel=0.1)


def test_errors_are_paired_between_methods():
    narrow, wide, other = (
        gaussian_run(np.random.default_rng(seed), 200, np.ones(2), sigma)
        for seed, sigma in ((4, 1.0), (4, 1.5), (5, 1.5))
    )
    same_realisations = error_increase(wide, narrow)
    np.testing.assert_allclose(same_realisations.value, 0.5)
    np.testing.assert_allclose(same_realisations.error, 0, atol=1e-12)
    assert error_increase(other, narrow).error.mean() == pytest.approx(1.5 / np.sqrt(200), rel=0.2)


def test_a_constant_gain_is_measured_exactly_from_few_skies():
    rng = np.random.default_rng(6)
    skies = Skies(*rng.uniform(1, 9, (2, 3, 3, 2)))
    filtered = Skies(0.4 * skies.e_only, 0.7 * skies.b_only)
    data = rng.normal(size=(5, 3, 2))
    run = estimate(Transparent(), (np.ones(2), np.ones(2)), data, data, skies, filtered)
    np.testing.assert_allclose(run.transfer.value[:2], [[0.4, 0.4], [0.7, 0.7]])
    np.testing.assert_allclose(run.transfer.error, 0, atol=1e-12)


@pytest.mark.filterwarnings("error")
def test_draws_that_repeat_one_realisation_stay_out_of_the_error():
    run = gaussian_run(np.random.default_rng(7), 3, np.ones(2), 1.0)
    assert 0 < total_significance(run).error < 1e3


def test_resampled_indexing_and_broadcasting_leave_the_draws_alone():
    quantity = Resampled(np.arange(24.0).reshape(4, 2, 3))
    np.testing.assert_array_equal(quantity[:, 1].samples, quantity.samples[:, :, 1])
    np.testing.assert_array_equal((quantity - quantity[0]).value, [[0, 0, 0], [3, 3, 3]])
    assert (100 * quantity)[0, 0].error == pytest.approx(0.6827 * 600, rel=1e-4)


def test_a_few_wild_draws_do_not_set_the_error():
    draws = np.random.default_rng(11).normal(size=5001)
    draws[1:20] = 1e6
    assert Resampled(draws).error == pytest.approx(1, rel=0.05)


def test_bands_narrower_than_the_window_can_resolve_are_refused():
    bands = Bands.regular(20, 60, 1)
    with pytest.raises(StripelessError, match="too small to tell these bands apart"):
        Master(make_engine(patch(64, 8), bands).coupling, bands)


def test_chi_squared_by_hand():
    simulations = np.array([[0.0, 10.0], [1.0, 12.0], [2.0, 14.0]])
    chi2, dof, _ = null_test(np.array([4.0, 8.0]), simulations)
    assert (chi2, dof) == (pytest.approx(3**2 + 2**2), 2)


def test_null_probabilities_are_uniform_for_skewed_correlated_bands():
    rng = np.random.default_rng(8)
    pools = rng.chisquare(2, size=(200, 40, 2, 4)).cumsum(axis=-1)
    assert kstest([null_test(pool[0], pool[1:]).pte for pool in pools], "uniform").pvalue > 1e-3
    assert null_test(pools[0, 0] + 50, pools[0, 1:]).pte == 1 / 40

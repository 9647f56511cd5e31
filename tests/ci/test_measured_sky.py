"""Errors and r for a sky unlike the fiducial one, on a few modes that are drawn directly."""

from types import SimpleNamespace

import numpy as np
import pytest

from stripeless.analysis.inference import r_tables
from stripeless.analysis.spectra import Result
from stripeless.spectra.debias import BB, EB, EE, TE, TT, Skies, estimate
from stripeless.spectra.measured_sky import TensorSkies, for_measured_sky

ELL = np.arange(120)
MODES = np.repeat(ELL[20:], 2)
# Four bands, each of which also subtracts some of its neighbours, as decoupling does.
WINDOWS = (
    (np.eye(4) * 1.04 - 0.02 * (np.eye(4, k=1) + np.eye(4, k=-1)))
    @ (np.c_[0:4] == (ELL - 20) // 25)
    / 25
)
LENSING, TENSOR = np.ones(120), 1000 * np.exp(-ELL / 12)
# A filter's gain, and how much of E it turns into B, which varies with a mode's direction.
GAIN, LEAK = np.minimum(MODES / 60, 1) ** 2.5, 0.07 * np.sin(np.arange(len(MODES)))
NOISE = 0.2


def power(first, second=None):
    """EE, BB, EB, TT and TE of modes [..., T or E or B, mode]."""
    (t, e, b), (u, f, c) = (
        np.moveaxis(x, -2, 0) for x in (first, first if second is None else second)
    )
    pairs = e * f, b * c, (e * c + b * f) / 2, t * u, (t * f + e * u) / 2
    return np.stack(pairs, axis=-2) @ WINDOWS[:, MODES].T / 2


def expected(ee, bb, tt=0 * ELL, te=0 * ELL):
    return np.array([WINDOWS @ np.resize(cl, 120) for cl in (ee, bb, 0 * ELL, tt, te)])


MASTER = SimpleNamespace(
    decouple=lambda x: x, expected=expected, windows=lambda n: np.array([WINDOWS] * n)
)


def spectra(r, tt=1, ee=1, extra=0):
    return np.array([tt * 1e4 + 0 * ELL, ee * 100 + 0 * ELL, LENSING + r * TENSOR + extra])


def drawn(cl, count, rng):
    return rng.normal(size=(count, 3, len(MODES))) * np.sqrt(cl[:, MODES])


def filtered(sky):
    return GAIN * (sky + LEAK * sky[:, [0, 2, 1]] * np.c_[[0, 1, 1]])


def noise(count, rng):
    return NOISE * rng.normal(size=(count, 3, len(MODES)))


def observed(cl, count, rng):
    return power(filtered(drawn(cl, count, rng)) + noise(count, rng))


def analysis(r, rng, count=100, few=32):
    """A function from the data's power to what the workflow makes of it, for this fiducial r."""
    cl, tensors = spectra(r), drawn(np.outer([0, 0, 1], TENSOR), count if r else few, rng)
    data = filtered(drawn(spectra(0), count, rng) + (np.sqrt(r) * tensors if r else 0))
    data, whole = data + noise(count, rng), drawn(cl, few, rng)
    sets = [whole * np.c_[kept] for kept in ([0, 1, 0], [0, 0, 1], [1, 1, 0])]
    skies = Skies(*map(power, sets)), Skies(*(power(filtered(one)) for one in sets))
    crossed = power(data[: len(tensors)], filtered(tensors))
    apart = TensorSkies(TENSOR, r, power(tensors), power(filtered(tensors)), crossed)
    given = MASTER, (cl[1], cl[2], cl[0], 0 * ELL), power(data), power(noise(count, rng)), *skies

    def analyse(one):
        found = estimate(*given, observed=one, scale_leakage=True)
        return found, *for_measured_sky(found, apart)

    def debiased(many):
        return estimate(*given[:2], many, *given[3:], scale_leakage=True).bandpowers.value

    return analyse, debiased


def mean_power(cl):
    return observed(cl, 2000, np.random.default_rng(9)).mean(axis=0)


@pytest.mark.parametrize(("fiducial", "true"), [(0.1, 0), (0, 0.1), (0, 0), (0, 3)])
def test_the_interval_of_r_covers_the_truth_whatever_the_fiducial(fiducial, true):
    rng, fits, typical = np.random.default_rng(0), [], mean_power(spectra(true))
    for _ in range(6):
        analyse, debiased = analysis(fiducial, rng)
        many = debiased(observed(spectra(true), 100, rng))[:, BB]
        fits.append(analyse(typical)[2].likelihood.fit(many))
    best, low, high, _ = np.hstack(fits)
    # Each of the six analyses has an error of its own, which its hundred fits share.
    assert abs(best.mean() - true) < 0.25 * best.std()
    assert np.mean((low < true) & (true < high)) == pytest.approx(0.683, abs=0.07)


@pytest.mark.parametrize(
    ("fiducial", "true"),
    [
        (0.1, {"r": 0}),
        (0, {"r": 1}),
        (0, {"r": 0, "ee": 3, "tt": 0.1}),  # the leakage into BB grows too
        (0, {"r": 0, "tt": np.where(ELL < 95, 1, 10), "extra": 10 * (ELL >= 95)}),
    ],
)
def test_the_errors_are_the_scatter_of_the_true_sky(fiducial, true):
    rng, cl = np.random.default_rng(1), spectra(**true)
    analyse, debiased = analysis(fiducial, rng, 400, 100)
    plain, found, sky = analyse(mean_power(cl))
    many = debiased(observed(cl, 400, rng))
    # Each would also be corrected for its own r.
    surplus = sky.likelihood.model.tensor - WINDOWS @ TENSOR
    many[:, BB] -= np.outer(sky.likelihood.fit(many[:, BB]).r, surplus)
    scatter = many.std(axis=0)
    for spectrum in EE, BB, EB, TT, TE:
        np.testing.assert_allclose(found.errors[spectrum] / scatter[spectrum], 1, atol=0.3)
    assert np.abs(np.log(plain.errors / scatter)).max() > np.log(3)
    correlated = found.covariance.reshape(20, 20)
    np.testing.assert_allclose(np.sqrt(np.diag(correlated)), found.errors.ravel())


def test_a_filter_passes_less_of_the_tensors_than_of_lensing_and_r_allows_for_that():
    analyse, _ = analysis(0, np.random.default_rng(2), 400, 400)
    plain, found, sky = analyse(mean_power(spectra(1)))
    true = WINDOWS @ spectra(1)[2]
    assert plain.observed.value[BB, 0] < 0.7 * true[0]
    np.testing.assert_allclose(found.observed.value[BB, :2], true[:2], rtol=0.1)
    assert sky.r == pytest.approx(1, abs=0.06) and sky.pte > 0.1


def test_power_that_no_r_explains_gives_no_r_and_chance_does(caplog):
    rng = np.random.default_rng(3)
    analyse, _ = analysis(0, rng, 20, 8)
    skies = mean_power(spectra(0, extra=10 * (ELL >= 95))), *observed(spectra(0.1), 4, rng)
    results = [
        Result("data", str(number), False, found, np.zeros(20), None, 0, {}, sky)
        for number, (_, found, sky) in enumerate(map(analyse, skies))
    ]
    tables = r_tables(results, None)
    assert list(tables["r"]["r"].notna()) == [False, True, True, True, True]
    assert set(tables["r_likelihood"]["method"]) == set("1234")
    (message,) = caplog.messages
    assert message.startswith("0 gives no r") and "cosmology.cl_file" in message

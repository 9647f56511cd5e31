"""The fast engine's transforms, B purification and coupling matrix, against exact results."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import eval_legendre
from sky_maps import cmb_spectra, draw_alm, full_mask, on_window, patch, qu_map

from stripeless._runtime.errors import StripelessError
from stripeless.spectra.bands import Bands
from stripeless.spectra.cap import Cap
from stripeless.spectra.engines import FastEngine, make_engine, pseudo_cl
from stripeless.spectra.master import BLOCKS, Master
from stripeless.spectra.window import Disc, cosine_window


@settings(max_examples=15)
@given(st.floats(0, 360), st.floats(-90, 90), st.floats(8, 180))
def test_pseudo_spectra_equal_healpys_wherever_the_window_lies(lon, lat, radius):
    window = cosine_window(16, Disc(lon, lat, radius))
    qu = np.random.default_rng(0).normal(size=(2, hp.nside2npix(16)))
    engine = FastEngine(window, Bands.regular(8, 32, 8), purify=False, iterate=False)
    e, b = hp.map2alm_spin(qu * full_mask(window), 2, engine.bands.lmax)
    expected = np.array([hp.alm2cl(e), hp.alm2cl(b), hp.alm2cl(e, b)])
    found = pseudo_cl(engine.alm(on_window(qu, window)))
    np.testing.assert_allclose(found, expected, atol=1e-8 * expected.max())


@pytest.mark.parametrize("spin", [1, 2])
def test_synthesis_is_the_adjoint_of_analysis(spin):
    rng = np.random.default_rng(1)
    pixels = patch(32, 20).pixels
    cap, field = Cap(32, pixels), rng.normal(size=(len(pixels), 2)) @ [1, 1j]
    analysed = cap.analyse(field, spin, 60)
    alm = rng.normal(size=(*analysed.shape, 2)) @ [1, 1j]
    alm[0] = alm[0].real
    products = (alm.conj() * analysed).real
    on_sky = np.vdot(cap.synthesise(alm, spin), field).real * cap.pixel_area
    assert 2 * products.sum() - products[0].sum() == pytest.approx(on_sky, rel=1e-8)


def test_pure_b_is_the_scalar_transform_of_the_windowed_curl():
    """Smith's identity, which takes no derivative of the window."""
    window, ell = patch(64, 40, 0), np.arange(65.0)
    ladder = np.sqrt(np.abs((ell - 1) * ell * (ell + 1) * (ell + 2)))
    rng = np.random.default_rng(2)
    e, b = (draw_alm(1.0 * (ell >= 2), rng) for _ in "EB")
    curl = hp.alm2map(hp.almxfl(b, ladder), 64)
    expected = hp.anafast(curl * full_mask(window), lmax=64, iter=0)[10:] / ladder[10:] ** 2
    engine = make_engine(window, Bands.regular(10, 60, 10))
    found = pseudo_cl(engine.alm(on_window(qu_map(e, b, 64), window)))[1, 10:65]
    np.testing.assert_allclose(found, expected, rtol=5e-3)


def test_an_e_only_sky_leaks_under_a_thousandth_of_the_primordial_peak():
    window, bands = patch(256, 10, 0), Bands.regular(25, 225, 50)
    ee, bb = cmb_spectra(512)
    e = draw_alm(ee, np.random.default_rng(3))
    qu = on_window(qu_map(e, 0 * e, 256), window)
    pure, plain = (make_engine(window, bands, purify=purify) for purify in (True, False))
    leaked = [Master(one.coupling, bands).decouple(one.pseudo(qu))[1, 1] for one in (pure, plain)]
    assert abs(leaked[0]) < 1e-3 * bb[100]
    assert abs(leaked[1]) > 1e-2 * bb[100]


def test_power_of_a_sum_needs_no_new_transform():
    window = patch(32, 25)
    engine = make_engine(window, Bands.regular(10, 50, 20))
    signal, noise = np.random.default_rng(4).normal(size=(2, len(window.pixels), 2))
    s, n = engine.alm(signal), engine.alm(noise)
    direct = engine.pseudo(np.array([signal + 3 * noise]))[0]
    np.testing.assert_allclose(engine.power(s + 3 * n), direct, rtol=1e-9)
    expanded = engine.power(s) + 6 * engine.power(s, n) + 9 * engine.power(n)
    np.testing.assert_allclose(expanded, direct, rtol=1e-9)


@pytest.mark.parametrize("mode", [0, 1])
def test_coupling_is_the_power_that_one_multipole_scatters(mode):
    """The exact mean over skies: a sum over the 2 l + 1 real harmonics of that multipole."""
    window, ell = patch(32, 60, 0), 9
    engine = make_engine(window, Bands.regular(4, 20, 4))
    total = 0
    for m in range(ell + 1):
        for value in (0.5**0.5, 0.5**0.5 * 1j) if m else (1,):
            alm = np.zeros((2, hp.Alm.getsize(ell)), complex)
            alm[mode, hp.Alm.getidx(ell, ell, m)] = value
            total += engine.pseudo(on_window(qu_map(*alm, 32), window))
    blocks = [BLOCKS.index((spectrum, mode)) for spectrum in (0, 1)]
    expected = np.pad(engine.coupling[blocks, engine.bands.reported, ell], ((0, 1), (0, 0)))
    np.testing.assert_allclose(
        total[:, engine.bands.reported], expected, rtol=2e-3, atol=1e-5 * expected.max()
    )


def test_pure_b_coupling_equals_an_integral_of_legendre_polynomials():
    from stripeless.spectra.coupling import coupling_matrix

    window_cl, bands = np.random.default_rng(5).random(13), Bands.regular(2, 20, 1).up_to(19)
    mu, weights = np.polynomial.legendre.leggauss(40)
    ell = np.arange(20)
    legendre = eval_legendre(ell[:, None], mu)
    xi = (2 * ell[:13] + 1) * window_cl @ legendre[:13] / (4 * np.pi)
    scalar = ((legendre * xi * weights) @ legendre.T * (ell + 0.5))[2:, 2:]
    ladder = ((ell - 1) * ell * (ell + 1) * (ell + 2))[2:]
    found = coupling_matrix(window_cl, bands)[1, :, 2:]
    np.testing.assert_allclose(found, scalar * ladder / ladder[:, None], atol=1e-8)


def test_a_turned_polarisation_angle_gives_the_expected_eb():
    window, bands, angle = patch(32, 70), Bands.regular(16, 48, 16), 0.2
    e = draw_alm(np.ones(65), np.random.default_rng(6))
    qu = on_window(qu_map(np.cos(2 * angle) * e, np.sin(2 * angle) * e, 32), window)
    engine = make_engine(window, bands)
    ee, _, eb = Master(engine.coupling, bands).decouple(engine.pseudo(qu))
    np.testing.assert_allclose(eb / ee, np.tan(2 * angle), rtol=0.05)


def test_an_unknown_engine_is_refused():
    with pytest.raises(StripelessError, match="fast or pymaster"):
        make_engine(patch(16, 30), Bands.regular(8, 24, 8), "quick")


@pytest.mark.parametrize("finer", [False, True])
def test_the_reionisation_bump_stays_out_of_the_first_band(finer):
    window, bands = patch(64, 15, 0), Bands.regular(25, 75, 50)
    bands = bands.finer_below(window.ell_resolution) if finer else bands
    master = Master(make_engine(window, bands).coupling, bands)
    cmb, white = np.array(cmb_spectra(bands.lmax)), np.ones((2, bands.lmax + 1))
    np.testing.assert_allclose(master.expected(*cmb)[:2, 0], cmb[:, 25:75].mean(axis=1), rtol=0.15)
    np.testing.assert_allclose(master.expected(*white)[:2, 0], 1, rtol=0.01 if finer else 0.1)


def test_a_transform_too_large_for_memory_is_refused_before_it_allocates():
    with pytest.raises(StripelessError, match="more memory than"):
        Cap(1, np.arange(12)).analyse(np.ones(12, complex), 0, 10**7)

"""The skies, against healpy, and their time streams, against the data model written out."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

from stripeless._kernels.random import Draw
from stripeless._runtime.errors import StripelessError
from stripeless.config.experiment import Cosmology, NoiseCase, ScanStrategy
from stripeless.simulate.focal_plane import FocalPlane
from stripeless.simulate.noise import NoiseTOD, noise_model
from stripeless.simulate.pointing import footprint, horn_angles, scan_layout
from stripeless.simulate.scan import plan_scans
from stripeless.simulate.sky import SkyTOD, draw_alm, draw_sky
from stripeless.simulate.theory import camb_spectra
from stripeless.simulate.tod import SumTOD, whole

NSIDE, LMAX, BEAM = 32, 64, 90.0
CL = np.array([9.0, 4.0, 1.0, -3.0])[:, None] * (np.arange(LMAX + 1) >= 2)
DRAW = Draw(1, "test", 0)
SCAN = plan_scans(ScanStrategy(sample_rate_hz=0.5))[0]
PLANE = FocalPlane.hexagon(3, 2.0, diodes=4)


@pytest.fixture(scope="module")
def layout():
    noise = noise_model(NoiseCase(neq_uK_sqrt_s=1, f_knee_hz=0.01, alpha=1), 12, 0.5)
    return scan_layout(SCAN, PLANE, NSIDE, noise)


def test_coefficients_have_the_beam_smoothed_spectra():
    draws = [draw_alm(CL, Draw(1, "test", n), BEAM, "TEB").astype(complex) for n in range(40)]
    beam = hp.gauss_beam(np.radians(BEAM / 60), LMAX)
    found = np.mean([hp.alm2cl(alm) for alm in draws], axis=0) / beam**2
    np.testing.assert_allclose(found[:, 20:].mean(axis=1), [9, 4, 1, -3, 0, 0], 0.015, 0.03)
    axial = np.array(draws)[:, 1, 2 : LMAX + 1] / beam[2:]
    assert not axial.imag.any()
    assert np.mean(axial.real**2) == pytest.approx(4, rel=0.1)


def test_a_sky_is_healpys_whichever_pixels_are_asked_for():
    alm = draw_alm(CL, DRAW, BEAM, "TEB").astype(complex)
    expected = hp.reorder(hp.alm2map(alm, NSIDE), r2n=True).T
    for pixels in (np.arange(len(expected)), np.arange(0, len(expected), 501), np.array([77])):
        sky = draw_sky(CL, DRAW, NSIDE, pixels, BEAM, "TEB")
        np.testing.assert_allclose(sky.values, expected[pixels], atol=2e-5 * expected.std())


def test_the_modes_of_a_draw_add_up_and_other_draws_are_unrelated():
    pixels = np.arange(4000)
    both, e, b = (draw_sky(CL, DRAW, NSIDE, pixels, BEAM, m).values for m in ("EB", "E", "B"))
    np.testing.assert_allclose(e + b, both, atol=1e-5 * both.std())
    assert not both[:, 0].any()
    assert not draw_alm(CL, DRAW, BEAM, "E")[2].any()
    other = draw_sky(CL, Draw(1, "other", 0), NSIDE, pixels, BEAM).values
    assert abs(np.corrcoef(both[:, 1], other[:, 1])[0, 1]) < 0.15


def test_time_streams_follow_the_data_model(layout):
    detectors = replace(
        layout.detectors, intensity=np.linspace(0, 1, 12), efficiency=np.linspace(1, 0.5, 12)
    )
    sky = draw_sky(CL, DRAW, NSIDE, footprint([SCAN], PLANE, NSIDE), BEAM, "TEB")
    theta, phi, psi = (angles[detectors.horn] for angles in horn_angles(SCAN, PLANE))
    i, q, u = sky.values.T[:, np.searchsorted(sky.pixels, hp.ang2pix(NSIDE, theta, phi, True))]
    a = psi + detectors.angle[:, None]
    polarised = q * np.cos(2 * a) + u * np.sin(2 * a)
    expected = detectors.intensity[:, None] * i + detectors.efficiency[:, None] * polarised
    signal = SkyTOD(replace(layout, detectors=detectors), sky)
    np.testing.assert_allclose(whole(signal, detectors), expected, atol=1e-4)
    np.testing.assert_allclose(signal[np.array([9, 0, 8])], expected[[9, 0, 8]], atol=1e-4)


def test_a_sum_leaves_its_parts_alone(layout):
    noise = NoiseTOD(layout, DRAW)
    stored = whole(noise, layout.detectors)
    total = whole(SumTOD(stored, noise, stored), layout.detectors)
    np.testing.assert_allclose(total, 3 * whole(noise, layout.detectors), rtol=1e-6)
    assert np.array_equal(stored, whole(noise, layout.detectors))


def test_a_sky_that_lacks_a_scanned_pixel_is_refused(layout):
    sky = draw_sky(CL, DRAW, NSIDE, np.unique(layout.pointing.pixel)[1:], BEAM)
    with pytest.raises(StripelessError, match="pixels that the sky lacks"):
        whole(SkyTOD(layout, sky), layout.detectors)


def test_camb_gives_the_well_known_peaks():
    spectra = camb_spectra(Cosmology(), 1200)
    ell = np.arange(1201)
    flat = ell * (ell + 1) / (2 * np.pi)
    tt, tensor, lensing = flat * [spectra.total[0], spectra.tensor[2], spectra.lensing[2]]
    assert tt.argmax() == pytest.approx(220, abs=5)
    assert tt.max() == pytest.approx(5750, rel=0.03)
    assert 20 + tensor[20:].argmax() == pytest.approx(85, abs=10)
    assert 0.005 < tensor[80] < 0.009  # about 0.07 r
    assert 0.07 < lensing[1000] < 0.11
    np.testing.assert_allclose(flat * spectra.total[2], tensor + lensing)

"""The dipole, the white-noise bias and rough masks, against exact sums and simulations."""

import healpy as hp
import numpy as np
import pymaster
import pytest

import stripeless
from stripeless._runtime.errors import StripelessError
from stripeless.data.skymap import SkyMap
from stripeless.spectra.bands import Bands
from stripeless.spectra.estimator import Estimator
from stripeless.spectra.window import Disc, Window, cosine_window


def full_mask(window):
    mask = np.zeros(12 * window.nside**2)
    mask[hp.nest2ring(window.nside, window.pixels)] = window.weights
    return mask


def galactic_cut(nside):
    pixels = np.arange(12 * nside**2)
    depth = np.clip((abs(hp.pix2vec(nside, pixels, nest=True)[2]) - 0.3) / 0.4, 0, 1)
    return Window.from_mask(nside, pixels, np.sin(np.pi / 2 * depth) ** 2)


PATCH = cosine_window(32, Disc(181, -40, 35))
WINDOWS = {
    "a Galactic cut": (galactic_cut(16), (2, 10, 1), (2, 3, 4)),
    "a patch": (PATCH, (2, 42, 10), (2, 5, 13)),
    "a patch at a fine nside": (cosine_window(128, Disc(181, -40, 35)), (2, 42, 10), (2, 5)),
    "a hard patch": (Window(32, PATCH.pixels, 1 + 0 * PATCH.weights), (10, 50, 10), (3, 8, 13)),
}


@pytest.mark.parametrize("case", WINDOWS)
def test_the_windows_of_tt_and_te_allow_for_the_dipoles_fit(case):
    """The exact mean over skies: a sum over the 2 l + 1 real harmonics of one multipole."""
    window, bands, multipoles = WINDOWS[case]
    estimator = Estimator(window, Bands.regular(*bands), purify=False)
    master, rows = estimator.master(), hp.nest2ring(window.nside, window.pixels)
    for ell in multipoles:
        total = 0
        for m in range(ell + 1):
            for value in (0.5**0.5, 0.5**0.5 * 1j) if m else (1,):
                alm = np.zeros((3, hp.Alm.getsize(ell)), complex)
                alm[:2, hp.Alm.getidx(ell, ell, m)] = value
                total += estimator.engine.pseudo(hp.alm2map(alm, window.nside).T[rows])
        found, windows = master.decouple(total)[3:], master.windows(5)[3:]
        np.testing.assert_allclose(found, windows[..., ell], atol=0.02 * windows.max())


@pytest.mark.parametrize("stokes", ["IQU", "I"])
@pytest.mark.parametrize(
    ("window", "bands"),
    [(galactic_cut(16), (2, 32, 6)), (cosine_window(64, Disc(10, 85, 20), 0), (10, 90, 20))],
)
def test_the_white_noise_bias_is_the_mean_of_noise_simulations(window, bands, stokes):
    rng, size, count = np.random.default_rng(0), len(window.pixels), 300
    x, _, z = hp.pix2vec(window.nside, window.pixels, nest=True)
    # The depth is uneven, and Q and U have unequal and correlated noise.
    root = np.array([[1, 0, 0], [0.3, 2, 0], [0, 1.5, 0.7]])[: len(stokes), : len(stokes)]
    root = root * (1.5 + np.sin(9 * x + z))[:, None, None]
    noise = np.einsum("pij,npj->npi", root, rng.normal(size=(count, size, len(stokes))))
    weight = np.linalg.inv(root @ root.swapaxes(1, 2))
    sky = SkyMap(window.nside, stokes, window.pixels, noise[0], np.ones(size, int), weight)
    found = stripeless.bandpowers(sky, full_mask(window), bands, beam_arcmin=60)
    estimator = Estimator(window, Bands.regular(*bands), 60, purify=stokes != "I")
    simulated = estimator.bandpowers(noise)
    rows = {"EE": 0, "BB": 1, "TT": 3} if stokes == "IQU" else {"TT": 0}
    assert [name for name in found if "noise" in name] == [f"{name}_noise" for name in rows]
    for name, row in rows.items():
        np.testing.assert_allclose(found[name], simulated[0, row], rtol=1e-6)
        mean, error = simulated[:, row].mean(axis=0), simulated[:, row].std(axis=0) / count**0.5
        assert np.all(np.abs(found[f"{name}_noise"] - mean) < 4 * error), name


NSIDE, BANDS = 64, (20, 110, 30)
DISC = full_mask(cosine_window(NSIDE, Disc(181, -40, 45)))


@pytest.fixture(scope="module")
def cmb():
    """Q and U of a sky with 250 times more E than B, down to the pixel scale, and of its B."""
    rng, lmax = np.random.default_rng(1), 3 * NSIDE - 1
    e, b = rng.normal(size=(2, hp.Alm.getsize(lmax), 2)) @ [1, 1j]
    pairs = [250**0.5 * e, b], [0 * e, b]
    return [np.array(hp.alm2map_spin(pair, NSIDE, 2, lmax)) for pair in pairs]


def with_holes(mask):
    mask = mask.copy()
    mask[np.random.default_rng(2).choice(np.flatnonzero(mask), 6)] = 0
    return mask


@pytest.mark.parametrize(
    "mask",
    [
        *(DISC * (height < DISC) for height in (0.4, 0.15, 0.08, 0.03, 0.01)),
        DISC * (1 + 0.4 * (hp.pix2vec(NSIDE, np.arange(len(DISC)))[1] > 0)),
        DISC * np.random.default_rng(3).uniform(0.8, 1, len(DISC)),
        np.where(DISC > 0, 0.1 + DISC, 0),
        with_holes(DISC),
        np.round(4 * DISC),
    ],
)
def test_a_rough_mask_gives_the_right_bb_or_none(cmb, mask):
    try:
        found = stripeless.bandpowers(cmb[0], mask, BANDS)["BB"]
    except StripelessError as error:
        assert "--apodise" in str(error) and "--no-purify" in str(error)
        found = stripeless.bandpowers(cmb[0], mask, BANDS, apodise_deg=15)["BB"]
        right = stripeless.bandpowers(cmb[1], mask, BANDS, apodise_deg=15)["BB"]
    else:
        right = stripeless.bandpowers(cmb[1], DISC, BANDS)["BB"]
    # The sample error of the first band is 15%.
    np.testing.assert_allclose(found, right, rtol=0.15)


@pytest.mark.parametrize(
    ("kind", "width"), [("C1", 10), ("C2", 10), ("Smooth", 3), ("ours", 10), ("ours", 6)]
)
@pytest.mark.parametrize("holes", [False, True])
def test_the_usual_apodisations_pass_and_leave_bb_pure(cmb, kind, width, holes):
    hard = 1.0 * ((with_holes(DISC) if holes else DISC) > 0)
    mask = hard if kind == "ours" else pymaster.mask_apodization(hard, width, kind)
    options = {"apodise_deg": width * (kind == "ours")}
    found, right = (stripeless.bandpowers(sky, mask, BANDS, **options)["BB"] for sky in cmb)
    np.testing.assert_allclose(found, right, rtol=0.15)

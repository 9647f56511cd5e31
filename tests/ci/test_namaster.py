"""The fast engine, the estimator and the map files against NaMaster."""

import healpy as hp
import numpy as np
import pandas as pd
import pymaster
import pytest

from stripeless.api.spectra import bandpowers
from stripeless.cli import main
from stripeless.data.skymap import SkyMap
from stripeless.io.maps import write_map_fits
from stripeless.spectra.bands import Bands
from stripeless.spectra.engines import compare_engines, make_engine
from stripeless.spectra.estimator import MAP_REACH, Estimator
from stripeless.spectra.master import Master
from stripeless.spectra.window import Disc, Window, apodise, cosine_window


def sky_on(window):
    """Q and U with a hundred times more E power than B, as in the CMB."""
    lmax = 2 * window.nside
    alm = np.random.default_rng(0).normal(size=(2, hp.Alm.getsize(lmax), 2)) @ [1, 1j]
    qu = hp.alm2map_spin(alm * [[1], [0.1]], window.nside, 2, lmax)
    return np.transpose(qu)[hp.nest2ring(window.nside, window.pixels)]


def galactic_cut(nside):
    pixels = np.arange(12 * nside**2)
    lon, lat = hp.pix2ang(nside, pixels, nest=True, lonlat=True)
    keep = (np.abs(lat) > 15) & (np.hypot(lon - 100, lat - 50) > 6)
    return apodise(Window.from_mask(nside, pixels, keep), 15)


CASES = {
    "the paper's disc": (cosine_window(256, Disc(181, -39.8, 5.3)), Bands.regular(25, 375, 50)),
    "over the pole": (cosine_window(64, Disc(30, 80, 25), 0), Bands.regular(20, 120, 20)),
    "most of the sky": (galactic_cut(32), Bands.regular(2, 62, 6)),
}


@pytest.mark.parametrize(
    ("case", "purify"), [*((case, True) for case in CASES), ("over the pole", False)]
)
def test_the_engines_agree(case, purify):
    window, bands = CASES[case]
    difference = compare_engines(window, bands, sky_on(window), purify)
    assert 0 < difference["pseudo"] < 1e-6
    assert 0 < difference["decoupled"] < 1e-3


def test_namaster_alone_finds_our_bandpowers_in_our_map_file(tmp_path):
    window, bands = cosine_window(128, Disc(181, -39.8, 20)), Bands.regular(30, 150, 30)
    bands = bands.finer_below(window.ell_resolution)
    size, lmax = len(window.pixels), bands.lmax
    weight = np.tile(np.eye(2), (size, 1, 1))
    sky = SkyMap(128, "QU", window.pixels, sky_on(window), np.ones(size, int), weight)
    write_map_fits(tmp_path / "map.fits", sky)
    mask = np.zeros(12 * 128**2)
    mask[hp.nest2ring(128, window.pixels)] = window.weights
    ours = bandpowers(tmp_path / "map.fits", mask, (30, 150, 30), beam_arcmin=30)

    qu = hp.read_map(tmp_path / "map.fits", field=(1, 2)) * (mask > 0)
    beam = hp.gauss_beam(np.radians(0.5), lmax)
    field = pymaster.NmtField(mask, qu, beam=beam, purify_b=True, lmax=lmax, lmax_mask=lmax)
    bins = pymaster.NmtBin.from_edges(np.array(bands.edges[:-1]), np.array(bands.edges[1:]))
    workspace = pymaster.NmtWorkspace.from_fields(field, field, bins)
    coupled = pymaster.compute_coupled_cell(field, field)
    ee, eb, _, bb = workspace.decouple_cell(coupled)[:, bands.reported]
    # NaMaster iterates its transforms here, and has its own band limit for the window.
    np.testing.assert_allclose([ours["EE"], ours["BB"]], [ee, bb], rtol=5e-3)
    np.testing.assert_allclose(ours["EB"], eb, atol=5e-3 * np.sqrt(ee * bb).min())

    ell = np.arange(lmax + 1.0)
    theory = np.array([1 + np.sin(ell / 20), 0 * ell, 0 * ell, 1 / (1 + ell)]) * (ell >= 2)
    expected = workspace.decouple_cell(workspace.couple_cell(theory))[[0, 3], bands.reported]
    master = Master(make_engine(window, bands).coupling, bands, 30)
    np.testing.assert_allclose(master.expected(theory[0], theory[3])[:2], expected, rtol=1e-3)


@pytest.mark.parametrize("purify", [True, False])
def test_the_commands_cross_spectra_and_windows_are_namasters(tmp_path, monkeypatch, purify):
    monkeypatch.chdir(tmp_path)
    nside, rng = 64, np.random.default_rng(1)
    window = cosine_window(nside, Disc(181, -39.8, 40))
    mask = np.zeros(12 * nside**2)
    mask[hp.nest2ring(nside, window.pixels)] = window.weights
    hp.write_map("mask.fits", mask, dtype=float)
    common, *own = rng.normal(size=(3, 3, hp.Alm.getsize(2 * nside), 2)) @ [1, 1j]
    mixing = np.array([[10, 0, 0], [0.5, 1, 0], [0, 0.05, 0.1]])
    skies = [hp.alm2map(mixing @ (common + one), nside) for one in own]
    for name, sky in zip(("a.fits", "b.fits"), skies, strict=True):
        hp.write_map(name, sky, dtype=float, column_units="uK")
    flags = "--mask mask.fits --bands 20:100:20 --beam 60 --out bands.csv --windows windows.csv"
    assert (
        main(["spectra", "a.fits", "b.fits", *flags.split(), *["--no-purify"] * (not purify)]) == 0
    )
    ours, windows = pd.read_csv("bands.csv"), pd.read_csv("windows.csv")

    bands = Estimator(window, Bands.regular(20, 100, 20), reach=MAP_REACH).bands
    ell = np.arange(2, bands.lmax + 1)
    band = np.searchsorted(bands.edges, ell, side="right") - 1
    shape = bands.shape[2:]  # C_l falls across our lowest band, yet its weights are equal
    bins = pymaster.NmtBin(bpws=band, ells=ell, weights=shape, f_ell=1 / shape, lmax=bands.lmax)
    beam = hp.gauss_beam(np.radians(1), bands.lmax)
    options = {"beam": beam, "n_iter": 0, "lmax": bands.lmax, "lmax_mask": bands.lmax}
    t1, t2 = (
        pymaster.NmtField(mask, [sky[0] - np.average(sky[0], weights=mask)], **options)
        for sky in skies
    )
    p1, p2 = (
        pymaster.NmtField(mask, sky[1:] * (mask > 0), purify_b=purify, **options) for sky in skies
    )

    def namaster(*pairs):
        workspace = pymaster.NmtWorkspace.from_fields(*pairs[0], bins)
        coupled = np.mean([pymaster.compute_coupled_cell(*pair) for pair in pairs], axis=0)
        found = workspace.decouple_cell(coupled), workspace.get_bandpower_windows()
        return (one[:, bands.reported] for one in found)

    (tt,), w00 = namaster((t1, t2))
    (te, _), w02 = namaster((t1, p2), (t2, p1))
    (ee, eb, be, bb), w22 = namaster((p1, p2))
    # NaMaster keeps the dipole here, which the first band feels. See test_spectra_accuracy.py.
    rows = dict.fromkeys(("EE", "BB", "EB", "EE_from_BB", "BB_from_EE"), slice(None))
    rows |= dict.fromkeys(("TT", "TE"), slice(1, None))
    for name, theirs in {"TT": tt, "TE": te, "EE": ee, "BB": bb, "EB": (eb + be) / 2}.items():
        np.testing.assert_allclose(ours[name][rows[name]], theirs[rows[name]], 2e-3, err_msg=name)
    wanted = {
        "TT": w00[0, :, 0],
        "TE": w02[0, :, 0],
        "EE": w22[0, :, 0],
        "BB": w22[3, :, 3],
        "EB": w22[1:3, :, 1:3].sum(axis=(0, 2)) / 2,
        "EE_from_BB": w22[0, :, 3],
        "BB_from_EE": w22[3, :, 0],
    }
    for name, theirs in wanted.items():
        found = windows[name].to_numpy().reshape(theirs.shape)
        limit = 1e-3 * np.abs(theirs).max() + 1e-12
        part = rows[name], slice(2, None)
        np.testing.assert_allclose(found[part], theirs[part], atol=limit, err_msg=name)


def smooth_step(depth):
    depth = np.clip(depth, 0, 1)
    return depth - np.sin(2 * np.pi * depth) / (2 * np.pi)


def round_mask(nside, lat, radius):
    centre = hp.ang2vec(181, lat, lonlat=True)
    cosine = centre @ hp.pix2vec(nside, np.arange(12 * nside**2))
    return smooth_step(1 - np.degrees(np.arccos(cosine.clip(-1, 1))) / radius)


def cut_mask(nside, axis):
    return smooth_step((abs(np.dot(axis, hp.pix2vec(nside, np.arange(12 * nside**2)))) - 0.2) / 0.3)


#: Each mask at nside 64, and the width of its bands.
MASKS = {
    "the full sky": (np.ones(12 * 64**2), 10),
    "a Galactic cut": (cut_mask(64, [0, 0, 1]), 10),
    "a Galactic cut in equatorial coordinates": (cut_mask(64, [-0.87, -0.2, 0.46]), 10),
    "almost a hemisphere, over a pole": (round_mask(64, -40, 85), 10),
    "a patch": (round_mask(64, -40, 35), 20),
    "a small patch on the north pole": (round_mask(64, 90, 20), 30),
    "a small patch over the south pole": (round_mask(64, -82, 20), 30),
    "a small patch beside a pole": (round_mask(64, 63, 20), 30),
}


@pytest.fixture(scope="module")
def cmb_skies():
    """Q and U of the E part and of the B part of each sky, and its true EE and BB."""
    ell = np.arange(129.0)
    ee = 0.04 * np.exp(-((ell / 4.5) ** 2)) + 1e-4 + 4e-4 * np.minimum(ell / 80, 1)
    found = []
    for seed in range(2):
        white = np.random.default_rng(seed).normal(size=(2, hp.Alm.getsize(128), 2)) @ [1, 1j]
        white[:, :129] = np.sqrt(2) * white[:, :129].real
        cls = ee * (ell > 1), 2e-6 * (ell > 1)
        e, b = (hp.almxfl(alm, np.sqrt(cl / 2)) for alm, cl in zip(white, cls, strict=True))
        parts = [hp.alm2map_spin(pair, 64, 2, 128) for pair in ([e, 0 * e], [0 * b, b])]
        found.append((np.array(parts), np.array([hp.alm2cl(e), hp.alm2cl(b)]), b))
    return found


@pytest.mark.parametrize("case", MASKS)
def test_from_l_2_the_defaults_are_as_accurate_as_namasters(cmb_skies, case):
    """The errors are taken from the exact result for each sky, so sample variance hides none.

    Pure B is the scalar transform of the masked curl of the sky, which holds no E at all.
    """
    mask, width = MASKS[case]
    edges = np.array([*range(2, 192, width), 192])
    field = pymaster.NmtField(mask, None, spin=2, purify_b=True)
    bins = pymaster.NmtBin.from_edges(edges[:-1], edges[1:])
    workspace = pymaster.NmtWorkspace.from_fields(field, field, bins)
    ell, count = np.arange(192.0), 120 // width
    ladder = np.sqrt(np.maximum((ell - 1) * ell * (ell + 1) * (ell + 2), 1))
    window = Window.from_mask(64, hp.ring2nest(64, np.arange(len(mask))), mask)
    wrapped = Estimator(window, Bands.regular(2, 122, width), engine="pymaster")
    modes = np.diff(edges**2)[:count] * np.mean(mask**2) ** 2 / np.mean(mask**4)
    negligible, errors = np.sqrt(2 / modes) / 10, []  # a tenth of the sample error
    for parts, true, b in cmb_skies:
        qu = parts.sum(axis=0) * (mask > 0)
        field = pymaster.NmtField(mask, qu, purify_b=True)
        coupled = pymaster.compute_coupled_cell(field, field)
        theirs = workspace.decouple_cell(coupled)[[0, 3], :count]
        curl = hp.alm2map(hp.almxfl(b, ladder), 64)
        coupled[3] = hp.anafast(curl * mask, iter=10) / ladder**2
        exact = workspace.decouple_cell(coupled)[3, :count]
        if mask.min() == 1:
            exact = true[1, 2:122].reshape(count, width).mean(axis=1)
        ours = bandpowers(qu, mask, (2, 122, width))
        inside = qu.T[hp.nest2ring(64, window.pixels)]
        errors.append(np.array([ours["BB"], wrapped.bandpowers(inside)[1], theirs[1]]) - exact)
        assert np.all(np.abs(ours["EE"] / theirs[0] - 1) < negligible)
    *engines, namaster = np.sqrt(np.mean(np.square(errors), axis=0)) / 2e-6
    assert np.all(np.array(engines) < np.maximum(namaster, negligible))


@pytest.mark.parametrize(("lat", "radius"), [(90, 10), (-86, 10), (-60, 50)])
def test_a_patch_over_a_pole_of_a_finer_grid_keeps_e_out_of_b(lat, radius):
    """Here only the rings round the pole are iterated. The limit is 1% of the lensing BB."""
    mask, ell = round_mask(128, lat, radius), hp.Alm.getlm(256)[0]
    white = np.random.default_rng(0).normal(size=(len(ell), 2)) @ [1, 1j]
    e = white * np.sqrt(5e-4 / 2) * (ell > 1)
    window = Window.from_mask(128, hp.ring2nest(128, np.arange(len(mask))), mask)
    qu = np.transpose(hp.alm2map_spin([e, 0 * e], 128, 2, 256))[hp.nest2ring(128, window.pixels)]
    assert np.abs(Estimator(window, Bands.regular(2, 256, 60)).bandpowers(qu)[1]).max() < 2e-8

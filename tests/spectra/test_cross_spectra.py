"""`stripeless spectra` with I, with two maps, and with `--windows`."""

import re
from pathlib import Path

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from sky_maps import draw_alm, full_mask, patch, qu_map

import stripeless
from stripeless.cli import main
from stripeless.spectra.bands import Bands
from stripeless.spectra.estimator import Estimator

NSIDE, LMAX, BANDS = 16, 32, (8, 24, 8)
ALL = ["EE", "BB", "EB", "TT", "TE"]
MASK = full_mask(patch(NSIDE, 80))
INSIDE = np.flatnonzero(MASK)
FIRST, SECOND = np.random.default_rng(0).normal(size=(2, 3, 12 * NSIDE**2))


def iqu(t, e, b):
    return np.vstack([hp.alm2map(t, NSIDE), qu_map(e, b, NSIDE)])


@pytest.fixture
def spectra(tmp_path, monkeypatch, capsys):
    """Runs the command on maps, each with or without its options. Gives the table and messages."""
    monkeypatch.chdir(tmp_path)

    def run(*maps, flags=(), mask=MASK):
        names = []
        for name, given in zip(("a.fits", "b.fits"), maps, strict=False):
            names.append(given if isinstance(given, str) else name)
            if not isinstance(given, str):
                values, own = given if isinstance(given, tuple) else (given, {})
                options = {"column_units": "uK", "coord": "C", **own}
                hp.write_map(name, values, overwrite=True, dtype=float, **options)
        hp.write_map("mask.fits", mask, overwrite=True, dtype=float, coord="C")
        Path("bands.csv").unlink(missing_ok=True)
        argv = ["spectra", *names, "--mask", "mask.fits", "--bands", "8:24:8", "--out", "bands.csv"]
        status = main([*argv, *flags])
        assert Path("bands.csv").exists() == (status == 0)
        return None if status else pd.read_csv("bands.csv"), capsys.readouterr().err

    return run


def one_mode(*amplitudes):
    """A sky whose T, E and B have these coefficients at l = 12, m = 3, and no others."""
    alm = np.zeros((3, hp.Alm.getsize(LMAX)), complex)
    alm[:, hp.Alm.getidx(LMAX, 12, 3)] = amplitudes
    return iqu(*alm)


def test_one_mode_on_the_full_sky_gives_the_products_of_its_coefficients(spectra):
    first, second, full = one_mode(5, 3, 1), one_mode(2, -4, 7), np.ones_like(MASK)
    share = 2 / 25 / 8  # m = 3 and -3, of 25 modes, in a band of 8 multipoles
    auto, _ = spectra(first, mask=full)
    assert list(auto) == ["ell_min", "ell_max", *ALL]
    np.testing.assert_allclose(auto[ALL] / share, [[9, 1, 3, 25, 15], [0] * 5], atol=0.01)
    cross, _ = spectra(first, second, mask=full)
    wanted = [3 * -4, 1 * 7, (3 * 7 + 1 * -4) / 2, 5 * 2, (5 * -4 + 3 * 2) / 2]
    np.testing.assert_allclose(cross[ALL] / share, [wanted, [0] * 5], atol=0.01)


def test_the_cross_spectrum_is_that_of_the_half_sum_less_that_of_the_half_difference(spectra):
    nested = hp.reorder(SECOND * [[1e-6], [1e-3], [-1e-3]], r2n=True)
    cards = {"nest": True, "column_units": ["K", "mK", "mK"], "extra_header": [("POLCCONV", "IAU")]}
    cross, said = spectra(FIRST, (nested, cards))
    total, difference = (spectra((FIRST + sign * SECOND) / 2)[0] for sign in (1, -1))
    np.testing.assert_allclose(cross[ALL], total[ALL] - difference[ALL], rtol=1e-7)
    assert "warning" not in said


def test_independent_noise_biases_each_map_but_not_their_cross_spectrum():
    rng, count, window = np.random.default_rng(1), 30, patch(NSIDE, 80)
    estimator, rows = Estimator(window, Bands.regular(*BANDS)), hp.nest2ring(NSIDE, window.pixels)
    sigma = 1 + hp.pix2vec(NSIDE, np.arange(len(MASK)))[2] ** 2
    found = []
    for _ in range(count):
        # Within one map I and Q share their noise, and its depth is uneven.
        a, b = sigma * ([[1, 0, 0], [0.6, 0.8, 0], [0, 0, 1]] @ rng.normal(size=(2, *FIRST.shape)))
        both = (estimator.bandpowers(a.T[rows], other) for other in (None, b.T[rows]))
        found.append([*both])
    (auto, cross), (_, error) = np.mean(found, axis=0), np.std(found, axis=0) / np.sqrt(count)
    white = hp.nside2pixarea(NSIDE) * np.average(sigma**2, weights=MASK**2)
    np.testing.assert_allclose(auto[[0, 3]], white, rtol=0.15)
    assert np.all(np.abs(cross) < 4 * error) and error.max() < 0.05 * white


def test_the_halves_of_an_observation_give_the_sky_without_the_noise(spectra):
    rng, size = np.random.default_rng(2), 12 * NSIDE**2
    sky = iqu(*(draw_alm(level * (np.arange(LMAX + 1) > 1), rng) for level in (2, 1, 1)))
    for name in "1.h5", "2.h5":
        pixels = rng.permutation(np.tile(np.arange(size), 6))
        psi = rng.uniform(0, np.pi, len(pixels))
        angle = psi + np.pi / 4 * np.arange(4)[:, None]
        i, q, u = sky[:, pixels]
        signal = i + q * np.cos(2 * angle) + u * np.sin(2 * angle) + rng.normal(0, 60, angle.shape)
        detectors = {"angle": np.pi / 4 * np.arange(4), "sigma": 60, "f_knee_hz": 0, "alpha": 1}
        scan = stripeless.Scan(
            signal, *hp.pix2ang(NSIDE, pixels), psi, sample_rate_hz=10, **detectors
        )
        stripeless.write_scan(name, scan)
    for half in "12":
        options = ["--nside", "16", "--method", "bin", "--half", f"scan:{half}"]
        assert main(["map", "1.h5", "2.h5", *options, "--out", f"{half}.fits"]) == 0
    true, auto, cross = (
        spectra(*maps, mask=np.ones(size))[0][["TT", "EE", "BB"]].to_numpy()
        for maps in ([sky], ["1.fits"], ["1.fits", "2.fits"])
    )
    noise = 60**2 / 24 * hp.nside2pixarea(NSIDE) * np.array([1, 2, 2])
    modes = np.array([[16**2 - 8**2], [24**2 - 16**2]])
    error = np.sqrt(
        (2 * true * noise + noise**2) / modes
    )  # the auto-spectrum has twice the variance
    assert np.all(np.abs(cross - true) < 4 * error)
    assert np.all(np.abs(auto - true - noise) < 4 * np.sqrt(2) * error)


def test_the_mean_of_i_changes_nothing(spectra):
    plain, shifted = (spectra(FIRST + np.array([[mean], [0], [0]]))[0] for mean in (0, 2.7255e6))
    np.testing.assert_allclose(shifted, plain, rtol=1e-6)


def holed(sky, rows):
    sky = sky.copy()
    sky[rows, INSIDE[:5]] = hp.UNSEEN
    return sky


CUT = np.where(MASK > 0, [FIRST, SECOND], hp.UNSEEN)
PARTS = {
    "I alone": ([FIRST[0], SECOND[0]], (), ["TT"], None),
    "I by choice": ([FIRST, SECOND], ("--columns", "0"), ["TT"], None),
    "Q and U by choice": ([FIRST, SECOND], ("--columns", "1,2"), ALL[:3], None),
    "one without I": ([FIRST, SECOND[1:]], (), ALL[:3], "b.fits holds QU"),
    "one without Q and U": ([FIRST[0], SECOND], (), ["TT"], "spectra of I alone"),
    "holes in I": ([FIRST, holed(SECOND, 0)], (), ALL[:3], "5 pixels are UNSEEN or NaN in b.fits"),
    "one frame given": ([(FIRST, {"coord": None}), SECOND], ("--input-coord", "C"), ALL, None),
    "one frame, on a patch": ([(CUT[0], {"coord": None}), CUT[1]], (), ALL, None),
}


@pytest.mark.parametrize("case", PARTS)
def test_the_columns_are_those_that_both_maps_allow(spectra, case):
    maps, flags, names, warning = PARTS[case]
    table, said = spectra(*maps, flags=flags)
    whole = stripeless.bandpowers(SECOND, MASK, BANDS, other=FIRST)
    assert list(table)[2:] == names
    np.testing.assert_allclose(table[names].T, [whole[name] for name in names], rtol=1e-3)
    assert warning in said if warning else "warning" not in said


REFUSED = {
    "a.fits and a.fits are the same map": ([FIRST, "a.fits"], ()),
    "a.fits and b.fits are the same map": ([FIRST, 1.02 * FIRST.astype("f4") + 3], ()),
    "b.fits are the same map": ([FIRST, [SECOND[0], *FIRST[1:]]], ()),
    "a.fits states no frame": ([(FIRST, {"coord": None}), SECOND], ()),
    "a.fits has nside 16, but b.fits has nside 8": ([FIRST, hp.ud_grade(SECOND, 8)], ()),
    "b.fits is in the Galactic": ([FIRST, (SECOND, {"coord": "G"})], ()),
    "5 pixels are UNSEEN or NaN in b.fits": ([FIRST, holed(SECOND, 1)], ()),
    "5 pixels are UNSEEN or NaN in a.fits": ([holed(FIRST, 0)[0], SECOND[0]], ()),
    "nothing in common": ([FIRST[0], SECOND[1:]], ()),
    "absent.fits": ([FIRST, "absent.fits"], ()),
    "b.fits": ([FIRST, SECOND], ("--windows", "b.fits")),
    "bands.csv": ([FIRST], ("--windows", "bands.csv")),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_maps_that_cannot_be_crossed_and_outputs_that_clash_are_refused(spectra, cause):
    maps, flags = REFUSED[cause]
    table, said = spectra(*maps, flags=flags)
    assert table is None and cause in said.splitlines()[-1]


def test_on_the_full_sky_the_windows_are_the_bands(spectra):
    spectra(FIRST, flags=("--windows", "windows.csv"), mask=np.ones_like(MASK))
    table = pd.read_csv("windows.csv")
    assert list(table) == ["ell_min", "ell_max", "ell", *ALL, "EE_from_BB", "BB_from_EE"]
    assert table.ell.tolist() == [*range(3 * NSIDE)] * 2
    inside = (table.ell >= table.ell_min) & (table.ell < table.ell_max)
    np.testing.assert_allclose(
        table.iloc[:, 3:], np.outer(inside / 8, [1] * 5 + [0] * 2), atol=1e-4
    )


def test_the_manuals_windows_give_the_mean_over_skies():
    """Skies of one multipole, one for each m, average to an isotropic one with no scatter."""
    ell, index = 9, hp.Alm.getidx(LMAX, 9, np.arange(10))
    mean = 0.0
    for m, phase in [(0, 1), *((m, phase) for m in range(1, ell + 1) for phase in (1, 1j))]:
        e = np.zeros(hp.Alm.getsize(LMAX), complex)
        e[index[m]] = phase / np.sqrt(2 if m else 1)
        mean += stripeless.bandpowers(qu_map(e, 0 * e, NSIDE), MASK, BANDS)["EE"]
    page = (Path(__file__).parents[2] / "docs/spectra.md").read_text(encoding="utf-8")
    names = {"stripeless": stripeless, "sky": FIRST, "mask": MASK, "bands": BANDS}
    names |= {"cl_ee": 1.0 * (np.arange(100) == ell), "cl_bb": np.zeros(100)}
    exec(re.search("```python\n(.*?)```", page, re.S)[1], names)
    np.testing.assert_allclose(names["expected_ee"], mean, rtol=0.02)

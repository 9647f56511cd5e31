"""The window that follows the hits, and the mask file that holds it."""

import healpy as hp
import numpy as np
import pytest
from sky_maps import cmb_spectra

from stripeless import StripelessError
from stripeless.io.masks import read_mask, write_mask
from stripeless.spectra.bands import Bands
from stripeless.spectra.estimator import Estimator
from stripeless.spectra.hits_window import hits_window
from stripeless.spectra.window import (
    Window,
    cosine_window,
    degrees_from,
    distance_to_edge,
    largest_disc,
    require_smooth,
)

NSIDE = 64
ALL = np.arange(12 * NSIDE**2)
LON, LAT = hp.pix2ang(NSIDE, ALL, nest=True, lonlat=True)
LON = (LON + 180) % 360 - 180


def away(lon, lat):
    return degrees_from(NSIDE, ALL, lon, lat)


def ragged(depth):
    hits = np.random.default_rng(0).poisson(200 * depth.clip(0, 1) ** 2)
    return hits * (hits >= 3)


PATCH = ragged(np.minimum(65 - abs(LON), 35 - abs(LAT)) / 15)
FOOTPRINTS = {
    "across longitude 0": PATCH,
    "over a pole": ragged((45 - away(0, -80)) / 15),
    "strip": 50 * (abs(LAT) < 12) * (abs(LON) < 120),
    "ring": ragged((15 - abs(away(30, 50) - 45)) / 5),
    "two patches": 100 * (away(-40, 0) < 25) + 40 * (away(60, 30) < 20),
    "sources": PATCH * (np.min([away(lon, lon / 4) for lon in (-30, 0, 35)], axis=0) > 2),
    "unsolved pixels": PATCH * (np.random.default_rng(1).random(len(ALL)) > 0.002),
    "full sky": 1 / np.cos(np.radians(LAT)),
}


def window_of(hits, apodise_deg=None):
    return hits_window(NSIDE, np.flatnonzero(hits), hits[hits > 0], apodise_deg)


def full(window):
    return np.bincount(window.pixels, window.weights, len(ALL))


def estimator(window):
    return Estimator(window, Bands.regular(20, 100, 20), reach=127)


@pytest.fixture(scope="module")
def e_modes():
    ee, _ = cmb_spectra(127)
    np.random.seed(0)
    qu = hp.synfast([0 * ee, ee, 0 * ee, 0 * ee], NSIDE, new=True)[1:]
    return hp.reorder(qu, r2n=True).T


@pytest.mark.parametrize("name", FOOTPRINTS)
def test_any_footprint_gets_a_window_that_keeps_e_out_of_b(name, e_modes, caplog):
    hits = FOOTPRINTS[name]
    window = window_of(hits)
    require_smooth(window)
    assert not caplog.records
    assert hits[window.pixels].all()
    assert window.weights.max() == 1
    # A window that met its edge at a slope would be a tenth or so, one pixel in.
    edge = distance_to_edge(NSIDE, np.flatnonzero(hits), 0.1) < 1.1 * hp.nside2resol(NSIDE)
    assert full(window)[hits > 0][edge].max(initial=0) < 0.03
    ee, bb = estimator(window).bandpowers(e_modes[window.pixels])[:2]
    assert np.abs(bb).max() < 1e-3 * ee.mean()  # lensing's BB is 1e-2 of it


def test_bb_is_less_noisy_than_in_the_largest_disc():
    hits, errors = FOOTPRINTS["ring"], []
    for window in window_of(hits), cosine_window(NSIDE, largest_disc(NSIDE, np.flatnonzero(hits))):
        noise = np.random.default_rng(2).normal(size=(20, len(window.pixels), 2))
        noise /= np.sqrt(hits[window.pixels, None])
        errors.append(estimator(window).bandpowers(noise)[:, 1].std(axis=0))
    assert np.all(errors[0] < 0.7 * errors[1])


def test_shallow_parts_weigh_little_and_very_deep_ones_do_not_dominate():
    hits = np.where(LAT > 0, 100.0, 5.0)
    hits[away(0, 45) < 10] = 1e6
    weights = full(window_of(hits))
    deep, usual, shallow = (weights[away(*at).argmin()] for at in [(0, 45), (180, 45), (0, -45)])
    # 1 / (S + N), with S the noise of 50 hits.
    np.testing.assert_allclose([deep, usual, shallow], [1, 2 / 3, 1 / 11], rtol=0.01)
    np.testing.assert_allclose(full(window_of(1e-9 * hits)), weights, atol=1e-7)


@pytest.mark.parametrize("name", ["sources", "unsolved pixels"])
def test_small_holes_cost_little_area(name):
    holed, whole = (np.sum(window_of(hits).weights ** 2) for hits in (FOOTPRINTS[name], PATCH))
    assert holed > 0.7 * whole


def test_a_given_taper_has_its_width(caplog):
    hits = 1.0 * (away(0, 90) < 60)
    weights = full(window_of(hits, 20))
    assert weights[away(0, 90) < 37].min() > 0.99
    assert weights[abs(away(0, 90) - 49.5) < 0.5].mean() == pytest.approx(0.5, abs=0.05)
    assert not caplog.records
    require_smooth(window_of(hits, 1))
    assert ["widened to" in record.message for record in caplog.records] == [True]
    with pytest.raises(StripelessError, match=r"smaller spectra\.window\.apodise_deg"):
        window_of(FOOTPRINTS["strip"], 60)


def test_sparse_coverage_gives_a_warning_and_then_an_error(caplog):
    chance = np.random.default_rng(3).random(len(ALL))
    window_of(PATCH * (chance > 0.012))
    assert "lower maps.nside" in caplog.text
    for hits in PATCH * (chance > 0.2), 1 * (away(0, 0) < 3), 1 * (ALL == 7), 0 * PATCH:
        with pytest.raises(StripelessError, match=r"lower maps\.nside"):
            window_of(hits)
    with pytest.raises(StripelessError, match="finite"):
        hits_window(NSIDE, ALL, np.full(len(ALL), np.nan))


@pytest.mark.parametrize("nside", [16, 512])
def test_a_written_mask_is_read_back_by_us_and_by_healpy(tmp_path, nside):
    rng, path = np.random.default_rng(4), tmp_path / "mask.fits"
    pixels, values = np.sort(rng.choice(12 * nside**2, 500, replace=False)), rng.random(500)
    write_mask(path, nside, pixels, values, "G")
    mask = read_mask(path)
    window = Window.from_mask(mask.nside, mask.pixels, mask.values)
    assert (mask.nside, mask.coord, mask.notes) == (nside, "G", [])
    np.testing.assert_array_equal([window.pixels, window.weights], [pixels, values])
    theirs = hp.read_map(path, nest=True)
    np.testing.assert_array_equal(np.flatnonzero(theirs > 0), pixels)
    np.testing.assert_array_equal(theirs[pixels], values)
    assert path.stat().st_size < 40_000

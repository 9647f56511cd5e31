"""Disc windows, apodisation, and the edges of reported and carried bands."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sky_maps import patch

from stripeless._runtime.errors import StripelessError
from stripeless.spectra.bands import Bands
from stripeless.spectra.window import (
    Disc,
    Window,
    apodise,
    cosine_window,
    largest_disc,
    require_smooth,
)


def vectors(nside, pixels):
    return np.transpose(hp.pix2vec(nside, pixels, nest=True))


def test_the_largest_disc_is_the_one_that_a_full_search_finds():
    nside, everything = 32, np.arange(hp.nside2npix(32))
    lon, lat = hp.pix2ang(nside, everything, nest=True, lonlat=True)
    seen = (abs(lon - 100) < 50) & (abs(lat + 30) < 25) & (np.hypot(lon - 90, lat + 25) > 3)
    nearest = (vectors(nside, everything[seen]) @ vectors(nside, everything[~seen]).T).max(axis=1)
    disc = largest_disc(nside, everything[seen])
    assert disc.radius_deg == pytest.approx(np.degrees(np.arccos(nearest.min())))
    centre = hp.ang2vec(disc.lon_deg, disc.lat_deg, lonlat=True)
    assert seen[hp.query_disc(nside, centre, np.radians(disc.radius_deg), nest=True)].all()


def test_a_disc_can_be_held_on_a_meridian():
    lobes = [cosine_window(64, disc).pixels for disc in (Disc(0, -30, 10), Disc(40, -30, 15))]
    free, held = (largest_disc(64, np.concatenate(lobes), lon_deg) for lon_deg in (None, 360))
    assert (free.lon_deg, free.radius_deg) == pytest.approx((40, 15), abs=1)
    assert ((held.lon_deg + 180) % 360, held.radius_deg) == pytest.approx((180, 10), abs=1)


def test_the_window_is_flat_and_then_a_raised_cosine():
    window = patch(64, 20, 0.25)
    r = np.degrees(np.arccos(vectors(64, window.pixels) @ hp.ang2vec(181, -39.8, lonlat=True)))
    expected = np.where(r < 5, 1, (1 + np.cos(np.pi * (r - 5) / 15)) / 2)
    np.testing.assert_allclose(window.weights, expected, atol=1e-9)
    assert len(window.pixels) == pytest.approx(49152 * (1 - np.cos(np.radians(20))) / 2, rel=0.01)


def test_apodising_a_hard_disc_gives_the_cosine_window():
    smooth = patch(128, 20)
    hard = Window(128, smooth.pixels, np.ones(len(smooth.pixels)))
    with pytest.raises(StripelessError, match="hard edge"):
        require_smooth(hard)
    # The edge is known to one pixel, and the taper's steepest slope is pi / 2 over its width.
    margin = np.pi / 2 * np.degrees(hp.nside2resol(128)) / 10
    np.testing.assert_allclose(apodise(hard, 10).weights, smooth.weights, atol=margin)


def test_the_full_sky_has_no_edge_to_apodise():
    sky = Window(4, np.arange(192), np.ones(192))
    require_smooth(sky)
    np.testing.assert_array_equal(apodise(sky, 10).weights, 1)


def test_take_counts_the_pixels_that_are_missing_or_nan():
    window = Window(4, np.array([3, 5, 9, 40]), np.ones(4))
    pixels, values = np.array([1, 3, 5, 9, 40]), np.arange(20.0).reshape(2, 5, 2)
    values[:, 0] = np.nan
    np.testing.assert_array_equal(window.take(pixels, values), values[:, 1:])
    values[1, 2, 0] = np.nan
    with pytest.raises(StripelessError, match=r"^2 pixels"):
        window.take(pixels[:-1], values[:, :-1])


def test_the_papers_bands():
    bands = Bands.regular(25, 1125, 50)
    assert bands.edges[:3] == (2, 25, 75)
    assert len(bands.ell_min) == 22
    peak = bands.containing(100)
    assert (bands.ell_min[peak], bands.ell_max[peak]) == (75, 125)
    assert bands.containing(75) == peak


@given(
    st.integers(0, 300), st.integers(3, 200), st.integers(1, 9), st.integers(0, 2), st.floats(0, 99)
)
def test_carried_bands_cover_every_multipole_once(start, width, count, spare, resolution):
    bands = Bands.regular(start, start + count * width + spare, width).finer_below(resolution)
    assert bands.edges[0] == 2 and min(np.diff(bands.edges)) > 0
    assert list(bands.ell_max) == [start + width * (index + 1) for index in range(count)]
    assert bands.ell_min[0] == max(start, 2) and bands.lmax >= bands.ell_max[-1]
    centres = bands.average(np.arange(bands.lmax + 5.0))[bands.reported]
    np.testing.assert_allclose(centres, (bands.ell_min + bands.ell_max - 1) / 2)

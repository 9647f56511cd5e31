"""The conversion from azimuth and elevation to equatorial pointing, and the parsing of sites."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from stripeless._runtime.errors import StripelessError
from stripeless.io.horizon import parse_site, to_equatorial


@pytest.mark.parametrize("given", ["so", "lon=10,lat=50,height=0,temperature=20", "act,pressure=0"])
def test_the_pointing_is_astropys(given):
    site, rng = parse_site(given), np.random.default_rng(0)
    seconds = np.sort(rng.uniform(1.6e9, 1.6e9 + 2e5, 50))
    az, el = rng.uniform(-1, 7, 50), rng.uniform(0.4, 1.5, 50)
    theta, phi, psi = to_equatorial(site, seconds, az, el)

    time = Time(seconds, format="unix")
    time.delta_ut1_utc = 0
    weather = dict(pressure=site.pressure * u.hPa, temperature=site.temperature * u.deg_C)
    place = EarthLocation.from_geodetic(site.lon, site.lat, site.height)
    frame = AltAz(obstime=time, location=place, relative_humidity=0.2, obswl=2 * u.mm, **weather)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        sight, below = (SkyCoord(az * u.rad, e * u.rad, frame=frame).icrs for e in (el, el - 1e-3))
    ours = SkyCoord(phi * u.rad, (np.pi / 2 - theta) * u.rad)
    assert ours.separation(sight).arcsec.max() < 1  # astropy adds polar motion
    from_north = sight.position_angle(below).rad
    np.testing.assert_allclose(np.exp(1j * psi), np.exp(1j * (np.pi - from_north)), atol=1e-4)


def test_samples_with_no_time_or_angle_have_no_pointing():
    seconds, az = np.array([1.6e9, np.nan, 1.6e9]), np.array([1, 1, np.nan])
    angles = to_equatorial(parse_site("so"), seconds, az, np.ones(3))
    assert np.isnan(angles).tolist() == [[False, True, True]] * 3


def test_a_site_reads_back_from_its_record():
    site = parse_site({"lat": -90, "lon": 0, "height": 2835})
    assert site.pressure == pytest.approx(716, abs=1) and parse_site(str(site)) == site


@pytest.mark.parametrize(
    ("given", "cause"),
    [("-67.8,-23,5000", "lon=DEGREES"), ("so,lat=100", "-90 to 90"), ("so,humidity=20", "0 to 1")],
)
def test_a_site_that_cannot_be_meant(given, cause):
    with pytest.raises(StripelessError, match=cause):
        parse_site(given)

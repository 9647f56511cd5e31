"""Converting azimuth and elevation at a site to equatorial pointing, with ERFA and no download.

The conversion includes precession, nutation, aberration and refraction. Like sotodlib, it takes UT1
to be UTC and ignores polar motion, which moves the sky by at most 14 arcsec.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.text import parse_number

_UNIX_EPOCH_JD = 2440587.5
_EARTH_RAD_PER_S = 7.292115e-5
_WAVELENGTH_UM = 2000.0  # ERFA's refraction is the same at every radio wavelength
# The astrometry is recomputed this often. In that time, everything but the Earth's rotation changes
# by under 0.01 arcsec.
_REFRESH_S = 300.0
_STEP = 1e-4  # radians down from the boresight, to find which way is down on the sky


@dataclass(frozen=True)
class Site:
    """A telescope's position, and the weather that sets the refraction."""

    lon: float  # degrees east
    lat: float  # degrees north
    height: float  # m
    pressure: float  # mbar; 0 turns refraction off
    temperature: float = 0.0  # degrees Celsius
    humidity: float = 0.2  # relative, from 0 to 1
    given: frozenset[str] = field(default=frozenset(), compare=False)  # keys that the user set

    def __str__(self) -> str:
        return ",".join(f"{key}={getattr(self, key):.10g}" for key in _RANGES)

    def in_weather(self, weather: Mapping[str, Any]) -> Site:
        """The site in the weather that a file states, wherever the user has not set it."""
        stated = {key: weather[key] for key in weather.keys() & set(WEATHER) - self.given}
        numbers: dict[str, Any] = {key: _site_number(key, str(stated[key])) for key in stated}
        return replace(self, **numbers)


_ATACAMA = {"height": 5188.0, "pressure": 550.0}
SITES = {
    "so": {"lon": -67.787689, "lat": -22.960964} | _ATACAMA,
    "so_lat": {"lon": -67.787689, "lat": -22.960964} | _ATACAMA,
    "so_sat1": {"lon": -67.788364, "lat": -22.960106} | _ATACAMA,
    "so_sat2": {"lon": -67.788133, "lat": -22.960097} | _ATACAMA,
    "so_sat3": {"lon": -67.787925, "lat": -22.959992} | _ATACAMA,
    "act": {"lon": -67.7876, "lat": -22.9585} | _ATACAMA,
}
_RANGES = {
    "lon": (-360, 360, "degrees east"),
    "lat": (-90, 90, "degrees"),
    "height": (-500, 50_000, "m"),
    "pressure": (0, 1100, "mbar"),
    "temperature": (-100, 60, "degrees Celsius"),
    "humidity": (0, 1, "as a fraction"),
}
WEATHER = "pressure", "temperature", "humidity"
HOW_TO_GIVE = f"one of {', '.join(SITES)}, or lon=DEGREES,lat=DEGREES,height=METRES"


def parse_site(given: Any) -> Site:
    """A `Site` from a known name, `key=value` pairs or both: as text with commas, or a mapping."""
    if isinstance(given, Mapping):
        given = ",".join(f"{key}={value}" for key, value in given.items())
    named: dict[str, Any] = {}
    numbers: dict[str, float] = {}
    for word in str(given).lower().split(","):
        key, _, number = (part.strip() for part in word.partition("="))
        if key in SITES and not number:
            named = SITES[key] | named
        elif key in _RANGES:
            numbers[key] = _site_number(key, number)
        else:
            raise StripelessError(f"the site {given!r} must be {HOW_TO_GIVE}")
    values = named | numbers
    if missing := [key for key in ("lon", "lat", "height") if key not in values]:
        raise StripelessError(f"the site {given!r} lacks {' and '.join(missing)}")
    standard_mbar = 1013.25 * max(1 - 2.25577e-5 * values["height"], 0) ** 5.25588
    return Site(**{"pressure": round(standard_mbar, 1)} | values, given=frozenset(numbers))


def _site_number(key: str, text: str) -> float:
    low, high, unit = _RANGES[key]
    try:
        number = parse_number(text)
    except ValueError:
        number = np.nan
    if not low <= number <= high:
        raise StripelessError(f"the site's {key} is {text!r}, but must be {low} to {high} {unit}")
    return number


def to_equatorial(site: Site, times: np.ndarray, az: np.ndarray, el: np.ndarray) -> np.ndarray:
    """The ICRS pointing as (3, sample): colatitude, longitude and psi.

    Psi is the angle on the sky of the direction towards the horizon, from south through east.
    `times` are Unix seconds. Angles are in radians, with azimuth from north through east. NaN gives
    NaN.
    """
    angles = np.full((3, len(times)), np.nan)
    known = np.flatnonzero(np.isfinite(times + az + el))
    period = np.floor(times[known] / _REFRESH_S)
    for part in np.split(known, np.flatnonzero(np.diff(period)) + 1) if len(known) else ():
        angles[:, part] = _within_period(site, times[part], az[part], el[part])
    return angles


def _within_period(site: Site, times: np.ndarray, az: np.ndarray, el: np.ndarray) -> np.ndarray:
    import erfa

    # Periods lie on a fixed grid, so a sample's pointing does not depend on what is read with it.
    middle = (np.floor(times[0] / _REFRESH_S) + 0.5) * _REFRESH_S
    days, seconds = divmod(middle, 86400)
    place = np.radians(site.lon), np.radians(site.lat), site.height
    weather = site.pressure, site.temperature, site.humidity, _WAVELENGTH_UM
    with warnings.catch_warnings(action="ignore"):  # ERFA warns of years past its leap seconds
        date = erfa.dtf2d("UTC", *erfa.jd2cal(_UNIX_EPOCH_JD, days)[:3], *_clock(seconds))
        frame, _ = erfa.apco13(*date, 0, *place, 0, 0, *weather)

    def on_sky(elevation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ra, dec = erfa.atoiq("A", az, np.pi / 2 - elevation, frame)
        return erfa.aticq(ra + _EARTH_RAD_PER_S * (times - middle), dec, frame)

    ra, dec = on_sky(el)
    from_north = erfa.pas(ra, dec, *on_sky(el - _STEP))
    return np.array([np.pi / 2 - dec, ra, np.pi - from_north])


def _clock(seconds: float) -> tuple[int, int, float]:
    return int(seconds // 3600), int(seconds % 3600 // 60), seconds % 60

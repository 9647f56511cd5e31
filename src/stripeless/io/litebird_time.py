"""The start of a litebird_sim observation, in seconds from the start of its simulation.

The file holds its own start as a modified Julian date. It holds the simulation's start as astropy
prints it, in whichever time format the user chose, and does not name that format.
"""

from contextlib import suppress
from datetime import datetime, timedelta

_MJD_ZERO, _J2000 = datetime(1858, 11, 17), datetime(2000, 1, 1, 12)
UNIX_ZERO_MJD = 40587


def _decimal_year(years: float) -> datetime:
    start, end = (datetime(int(years) + step, 1, 1) for step in (0, 1))
    return start + years % 1 * (end - start)


_NUMBER_FORMATS = {
    "decimalyear": _decimal_year,
    "jyear": lambda years: _J2000 + timedelta(days=(years - 2000) * 365.25),
    "mjd": lambda days: _MJD_ZERO + timedelta(days=days),
    "jd": lambda days: _MJD_ZERO + timedelta(days=days - 2_400_000.5),
    "unix": lambda seconds: datetime(1970, 1, 1) + timedelta(seconds=seconds),
    "gps": lambda seconds: datetime(1980, 1, 6, 0, 0, 19) + timedelta(seconds=seconds),
    "cxcsec": lambda seconds: datetime(1998, 1, 1) + timedelta(seconds=seconds),
}
_TEXT_FORMATS = {
    "iso": datetime.fromisoformat,
    "yday": lambda text: datetime.strptime(text, "%Y:%j:%H:%M:%S.%f"),
    "jyear_str": lambda text: _NUMBER_FORMATS["jyear"](float(text[1:] * text.startswith("J"))),
}


def possible_starts_s(start_mjd: float, origin: str) -> dict[str, float]:
    """The seconds from `origin` to `start_mjd`, for each time format that can parse `origin`."""
    dates = {}
    for name, read in (_NUMBER_FORMATS | _TEXT_FORMATS).items():
        with suppress(ValueError, OverflowError):
            dates[name] = read(float(origin) if name in _NUMBER_FORMATS else origin)
    start = _MJD_ZERO + timedelta(days=start_mjd)
    return {name: (start - date).total_seconds() for name, date in dates.items()}

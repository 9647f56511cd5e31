"""An entry of an observing schedule. `io` reads schedules, and `simulate` follows them."""

from typing import NamedTuple


class ScheduleEntry(NamedTuple):
    """One constant-elevation scan (CES) and its site. Angles are in radians."""

    where: str  # its file and line, for messages
    latitude: float
    longitude: float  # east
    start_s: float  # Unix time
    duration_s: float
    boresight_angle: float  # from up towards greater azimuth
    azimuth: float  # the lower end of the sweep, from north through east
    throw: float  # from there to the upper end; 0 for a stare
    elevation: float

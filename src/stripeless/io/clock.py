"""The sample rate of a scan and the gaps in it, from its timestamps."""

from dataclasses import dataclass, replace

import numpy as np

from stripeless.io.checks import Checker

# In sample intervals. A longer step is a gap, across which the noise may have drifted.
_LONGEST_STEP = 10.5
EARLIEST_DATE = 1e8  # in Unix seconds (1973). Smaller timestamps are not taken as dates
_RATE_TOLERANCE = 2e-3  # relative; real clocks drift by less
_WILDEST_RATE = 50  # timestamps that miss the stated rate by this factor are not in seconds
_LATEST_DATE = 4e9
_UNITS_S = {"ns": 1e-9, "ticks of 10 ns": 1e-8, "us": 1e-6, "ms": 1e-3}
_UNITS_S |= {"minutes": 60, "hours": 3600, "days": 86400, "years": 365.25 * 86400}


@dataclass(frozen=True)
class Clock:
    """A summary of a scan's timestamps."""

    rate_hz: float
    first: float  # the first finite timestamp, in seconds
    gaps: np.ndarray  # the number of the first sample after each gap
    skips: int  # how many steps miss a few samples, but too few to count as a gap
    stored: tuple[float, float] | None = None  # unless in seconds: the first value, and the unit

    def seconds(self, times: np.ndarray) -> np.ndarray:
        """Stored timestamps in seconds. Those in another unit count from the first."""
        return times if self.stored is None else (times - self.stored[0]) * self.stored[1]


def settle_rate(
    times: np.ndarray | None, stated_hz: float | None, label: str, check: Checker
) -> tuple[float, Clock | None, dict[str, str]]:
    """The sample rate, the clock (None if it cannot be trusted), and warnings by their cause.

    If the timestamps and the stated rate disagree, the timestamps win, unless another unit than
    seconds makes them agree. `label` is their name in messages.
    """
    clock, warnings = None if times is None else _read_clock(times), {}
    if stated_hz is None:
        if clock is None:
            check.fail(f"the values of {label} do not increase, so the sample rate is unknown")
        stated_hz = clock.rate_hz
    if clock is None:
        if times is not None and len(times) > 1:
            warnings["clock"] = (
                f"the values of {label} do not count seconds, so they are ignored. Give times in "
                "seconds, as float64, to have gaps found and to select by date"
            )
        return stated_hz, None, warnings
    if unit := _other_unit(clock, stated_hz, label, check):
        warnings["clock"] = (
            f"the values of {label} do not count seconds, but {unit[0]} at the stated "
            f"{stated_hz:g} Hz: times are counted from the first sample"
        )
        clock = replace(clock, rate_hz=stated_hz, first=0.0, stored=(clock.first, unit[1]))
    if clock.skips:
        warnings["skipped samples"] = (
            f"the values of {label} skip a few samples in {clock.skips} places, but the scan is "
            "mapped as if it were evenly sampled: for the best noise weights, fill the skips with "
            "flagged samples"
        )
    if abs(clock.rate_hz / stated_hz - 1) <= _RATE_TOLERANCE:
        return stated_hz, clock, warnings
    warnings["sample rate"] = (
        f"the stated sample rate is {stated_hz:g} Hz, but the values of {label} give "
        f"{clock.rate_hz:.5g} Hz, which is used instead. If that is wrong, correct the file"
    )
    return clock.rate_hz, clock, warnings


def _other_unit(
    clock: Clock, stated_hz: float, label: str, check: Checker
) -> tuple[str, float] | None:
    """The name and length of the timestamps' unit, or None if they are in seconds."""
    unit_s = clock.rate_hz / stated_hz
    if abs(unit_s - 1) <= _RATE_TOLERANCE or EARLIEST_DATE < clock.first < _LATEST_DATE:
        return None
    if clock.rate_hz == 1:
        return "samples", unit_s
    for name, seconds in _UNITS_S.items():
        if abs(unit_s / seconds - 1) < 0.02:
            return name, seconds
    if not 1 / _WILDEST_RATE < unit_s < _WILDEST_RATE:
        check.fail(
            f"the stated sample rate is {stated_hz:g} Hz, but the values of {label} give "
            f"{clock.rate_hz:.5g} Hz: correct the rate, or give the times in seconds"
        )
    return None


def _read_clock(times: np.ndarray) -> Clock | None:
    """Summarise the finite timestamps, or return None if they do not increase."""
    known = np.flatnonzero(np.isfinite(times))
    elapsed, samples = np.diff(times[known].astype(float)), np.diff(known)
    if not len(elapsed) or not (usual := np.median(elapsed / samples)) > 0:
        return None
    excess = elapsed / usual - samples
    gap = np.abs(excess) > _LONGEST_STEP - 1
    # Jitter makes one step long and its neighbour short, whereas a lost sample's delay lasts.
    steady = ~gap & (_lasting(np.where(gap, 0, excess)) < 0.75)
    steady = steady if elapsed[steady].sum() > 0 else ~gap
    rate_hz = float(samples[steady].sum() / elapsed[steady].sum())
    skips = int(np.count_nonzero(~gap & ~steady))
    return Clock(rate_hz, float(times[known[0]]), known[1:][gap], skips)


def _lasting(excess: np.ndarray) -> np.ndarray:
    """The part of each step's excess length that short steps on either side do not cancel."""
    padded = np.pad(excess, 1)
    return excess + np.minimum(padded[:-2], 0) + np.minimum(padded[2:], 0)

"""The sample rate of a scan and the gaps in it, from its timestamps."""

from dataclasses import dataclass

import numpy as np

from stripeless.io.checks import Checker

# In sample intervals. A longer step is a gap, across which the noise may have drifted.
_LONGEST_STEP = 10.5
EARLIEST_DATE = 1e8  # in Unix seconds (1973). Smaller timestamps are not taken as dates
_RATE_TOLERANCE = 2e-3  # relative; real clocks drift by less
_WILDEST_RATE = 50  # timestamps that miss the stated rate by this factor are not in seconds


@dataclass(frozen=True)
class Clock:
    """A summary of a scan's timestamps."""

    rate_hz: float
    first: float  # the first finite timestamp, in seconds
    gaps: np.ndarray  # the number of the first sample after each gap
    skips: int  # how many steps miss a few samples, but too few to count as a gap


def settle_rate(
    times: np.ndarray | None, stated_hz: float | None, label: str, check: Checker
) -> tuple[float, Clock | None, dict[str, str]]:
    """The sample rate, the clock (None if it cannot be trusted), and warnings by their cause.

    If the timestamps and the stated rate disagree, the timestamps win, unless they are so far off
    that they cannot be seconds. `label` is their name in messages.
    """
    clock, warnings = None if times is None else _read_clock(times), {}
    if stated_hz is None:
        if clock is None:
            check.fail(f"the values of {label} do not increase, so the sample rate is unknown")
        stated_hz = clock.rate_hz
    if clock is None or not 1 / _WILDEST_RATE < clock.rate_hz / stated_hz < _WILDEST_RATE:
        if times is not None and len(times) > 1:
            warnings["clock"] = (
                f"the values of {label} do not count seconds at the stated {stated_hz:g} Hz, so "
                "they are ignored. Give times in seconds to have gaps found and to select by date"
            )
        return stated_hz, None, warnings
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

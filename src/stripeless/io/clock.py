"""What a scan's timestamps say: its sample rate, and where it breaks off."""

from dataclasses import dataclass

import numpy as np

from stripeless.io.checks import Checker

_LONGEST_STEP = 10.5  # sample intervals: across a longer step, the noise has drifted unseen
EARLIEST_DATE = 1e8  # Unix seconds (1973): a clock below this counts from some other zero
_RATE_TOLERANCE = 2e-3  # clocks drift by less
_WILDEST_RATE = 50  # timestamps that miss the stated rate by this factor are not in seconds


@dataclass(frozen=True)
class Clock:
    rate_hz: float
    first: float  # the first finite time
    gaps: np.ndarray  # the first sample after each
    skips: int  # steps that miss a few samples: too short to count as gaps


def settle_rate(
    times: np.ndarray | None, stated_hz: float | None, label: str, check: Checker
) -> tuple[float, Clock | None, dict[str, str]]:
    """The sample rate, the clock if it can be trusted, and any warnings by their cause.

    The timestamps, which messages call `label`, outrank a stated rate.
    """
    clock, doubts = None if times is None else _read_clock(times), {}
    if stated_hz is None:
        if clock is None:
            check.fail(f"{label} do not advance, so there is no sample rate")
        stated_hz = clock.rate_hz
    if clock is None or not 1 / _WILDEST_RATE < clock.rate_hz / stated_hz < _WILDEST_RATE:
        if times is not None and len(times) > 1:
            doubts["clock"] = (
                f"{label} do not count seconds at {stated_hz:g} Hz, so they are ignored"
            )
        return stated_hz, None, doubts
    if clock.skips:
        doubts["skipped samples"] = (
            f"{label} skip a few samples in {clock.skips} places, which are mapped as if they "
            "did not: fill them with flagged samples for the best noise weights"
        )
    if abs(clock.rate_hz / stated_hz - 1) <= _RATE_TOLERANCE:
        return stated_hz, clock, doubts
    doubts["sample rate"] = (
        f"the stated sample rate is {stated_hz:g} Hz, but {label} advance at "
        f"{clock.rate_hz:.5g} Hz: taking that. Mend the file if they are wrong"
    )
    return clock.rate_hz, clock, doubts


def _read_clock(times: np.ndarray) -> Clock | None:
    """None if the times do not advance. Those that are not finite are passed over."""
    known = np.flatnonzero(np.isfinite(times))
    elapsed, samples = np.diff(times[known].astype(float)), np.diff(known)
    if not len(elapsed) or not (usual := np.median(elapsed / samples)) > 0:
        return None
    excess = elapsed / usual - samples
    gap = np.abs(excess) > _LONGEST_STEP - 1
    # Jitter makes a step long and its neighbour short. A lost sample delays all that follow.
    steady = ~gap & (_lasting(np.where(gap, 0, excess)) < 0.75)
    steady = steady if elapsed[steady].sum() > 0 else ~gap
    rate_hz = float(samples[steady].sum() / elapsed[steady].sum())
    skips = int(np.count_nonzero(~gap & ~steady))
    return Clock(rate_hz, float(times[known[0]]), known[1:][gap], skips)


def _lasting(excess: np.ndarray) -> np.ndarray:
    """Each step's excess, as far as its two neighbours do not take it back."""
    padded = np.pad(excess, 1)
    return excess + np.minimum(padded[:-2], 0) + np.minimum(padded[2:], 0)

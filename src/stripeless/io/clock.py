"""What a scan's timestamps say: its sample rate, and where it breaks off."""

from dataclasses import dataclass

import numpy as np

LONGEST_STEP = 10.5  # sample intervals: across a longer step, the noise has drifted unseen
EARLIEST_DATE = 1e8  # Unix seconds (1973): a clock below this counts from some other zero


@dataclass(frozen=True)
class Clock:
    rate_hz: float
    first: float  # the first finite time
    gaps: np.ndarray  # the first sample after each
    skips: int  # steps that miss a few samples: too short to count as gaps


def read_clock(times: np.ndarray) -> Clock | None:
    """None if the times do not advance. Those that are not finite are passed over."""
    known = np.flatnonzero(np.isfinite(times))
    elapsed, samples = np.diff(times[known].astype(float)), np.diff(known)
    if not len(elapsed) or not (usual := np.median(elapsed / samples)) > 0:
        return None
    excess = elapsed / usual - samples
    gap = np.abs(excess) > LONGEST_STEP - 1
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

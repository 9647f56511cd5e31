"""Repeating the data's jump corrections on simulations.

A jump's height is measured from the TOD on each side of it, so noise and sky leave an error in it.
A simulation has no jumps, but the same measurement at the same place gives it the same kind of
error. That lets the Monte Carlo include what mending the jumps costs.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stripeless.data.scan import ScanLayout
from stripeless.preprocess.events import (
    Event,
    are_red,
    is_quieter,
    mend,
    steadiest_length,
    step_left,
)
from stripeless.preprocess.outliers import Outliers


class Gauge(NamedTuple):
    """How the height of one jump is measured."""

    event: Event
    length: int  # the number of blocks that are averaged on each side of it
    other: int | None  # the other detector of the pair, if it is measured in the pair difference


def gauges_of(layout: ScanLayout, signal: np.ndarray, events: list[Event]) -> list[Gauge]:
    """A gauge for each jump among `events`. In `signal` they must be mended and flagged."""
    gauges = []
    for rows in layout.horn_rows():
        for pair in np.split(rows, range(2, len(rows), 2)):
            jumps = [event for event in events if event.jump and event.row in pair]
            paired = bool(jumps) and _difference_is_better(layout, signal, pair)
            for event in jumps:
                other = int(sum(pair)) - event.row if paired else None
                means = _blocks(layout, signal, event.row, other).mean
                gauges.append(Gauge(event, steadiest_length(means, event), other))
    return gauges


def mend_errors(layout: ScanLayout, signal: np.ndarray, gauges: list[Gauge]) -> None:
    """Measure the step at each gauge in a simulated TOD, and subtract it in place as if a jump."""
    for event, length, other in gauges:
        means = _blocks(layout, signal, event.row, other).mean
        mend(signal, None, [replace(event, jump=step_left(means, event, length))])


def _difference_is_better(layout: ScanLayout, signal: np.ndarray, pair: np.ndarray) -> bool:
    own = [_blocks(layout, signal, row) for row in pair]
    return len(pair) == 2 and are_red(own) and is_quieter(_blocks(layout, signal, *pair), own)


def _blocks(layout: ScanLayout, signal: np.ndarray, row: int, less: int | None = None) -> Outliers:
    """The blocks of one detector's TOD, or of its difference from that of the detector `less`."""
    if less is None:
        return Outliers.of(signal[row], layout.bad(row))
    with np.errstate(all="ignore"):  # flagged samples may hold anything
        return Outliers.of(signal[row] - signal[less], layout.bad(row) | layout.bad(less))

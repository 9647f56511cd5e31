"""Glitches and jumps: runs of outliers, and what they do to a stream's level.

A source makes outliers too. `sightings` tells them apart.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from stripeless.data.quality import Cut
from stripeless.data.scan import ScanLayout
from stripeless.preprocess.outliers import BLOCK, Outliers
from stripeless.preprocess.sightings import KINDS, Sightings

_NEARLY = 0.6  # of the limit: what counts as a jump within an event, and as a sighting of a source
_LASTING = 0.7  # of a change of level: if less is left further on, it was a tail and not a jump
_MEDIAN_SIZE = 0.6745  # of a normal variate
_SUDDEN = 4.0  # a step over those just before it. A source that the samples resolve rises gently


@dataclass(frozen=True)
class Event:
    row: int
    start: int  # samples
    stop: int
    heights: np.ndarray  # uK: of its most sudden step, and of what is slower. 0 if it has none
    jump: float  # the lasting change of level, uK; 0 for a glitch
    pixels: tuple[np.ndarray, ...]  # at that step, and all that it covers
    margin: float = np.inf  # the factor by which it passes its limit
    at_end: bool = False  # of the good samples
    paired: bool = False  # it shows only in the difference of a pair

    @property
    def cause(self) -> str:
        """At an end there is no level to compare with, but a step that is no spike is a jump."""
        return "jump" if self.jump or (self.at_end and self.heights[1]) else "glitch"

    def is_sky(self, sightings: Sightings) -> bool:
        return sightings.explain([*self.heights, abs(self.jump)], [*self.pixels, self.pixels[1]])

    def cut(self, scan: str, detector: str) -> Cut:
        return Cut(scan, detector, self.cause, self.start, self.stop, float(self.jump))


def find_events(
    layout: ScanLayout, signal: np.ndarray, sigma: np.ndarray, sightings: Sightings
) -> list[Event]:
    """All outliers of a scan, whatever made them. They are also added to `sightings`."""
    events = []
    for horn, rows in enumerate(layout.horn_rows()):
        pixel = layout.pointing.pixel[horn]
        streams = [Outliers.of(signal[row], layout.bad(row), sigma[row]) for row in rows]
        own = [
            _events(row, found, pixel, signal[row], layout.bad(row))
            for row, found in zip(rows, streams, strict=True)
        ]
        for k in range(0, len(rows) - 1, 2):
            if min(_redness(streams[k]), _redness(streams[k + 1])) > 2:
                _use_difference(layout, signal, rows[k : k + 2], own[k : k + 2], pixel)
        events += [event for found in own for event in found]
        all_bad = np.all([layout.bad(row) for row in rows], axis=0)
        sightings.visit(pixel, all_bad, layout.pointing.nside)
        if any(np.any(found.height > _NEARLY * found.limit) for found in streams):
            heights = [
                _heights(signal[row], layout.bad(row), found, its_events)
                for row, found, its_events in zip(rows, streams, own, strict=True)
            ]
            for kind, highest in enumerate(np.max(heights, axis=0)):
                sightings.see(kind, pixel, highest)
    for event in events:
        sightings.will_explain(np.concatenate(event.pixels))
    return events


def _heights(
    stream: np.ndarray, bad: np.ndarray, found: Outliers, events: list[Event]
) -> np.ndarray:
    """Each kind of outlier, even if it is only nearly an event: (kind, sample)."""
    heights = np.zeros((KINDS, len(stream)), np.float32)
    heights[0] = _sudden_steps(stream, bad, _NEARLY * found.limit[0, 0], _SUDDEN / 2)
    fast, slow = found.height * (found.height > _NEARLY * found.limit)
    # A glitch raises its block's mean too, and that is no sighting of a source.
    spikes = scipy.ndimage.maximum_filter1d(
        np.maximum.reduceat(heights[0], range(0, len(stream), BLOCK)), 5
    )
    heights[1] = np.repeat(
        np.maximum(fast, slow) * (spikes == 0) + slow * (slow > spikes / 3) * (spikes > 0), BLOCK
    )[: len(stream)]
    for event in events:
        heights[2, event.start : event.stop] = abs(event.jump)
    return heights


def _sudden_steps(stream: np.ndarray, bad: np.ndarray, limit: float, factor: float) -> np.ndarray:
    """The step to each sample if it is over `limit`, and `factor` times the two before. Else 0.

    Where a gap hides those, two that come a little later stand in for them.
    """
    with np.errstate(all="ignore"):  # flagged samples may hold anything
        steps = np.where(bad[1:] | bad[:-1], np.inf, np.abs(np.diff(stream)))
    steps = np.pad(steps, (3, 5), constant_values=np.inf)
    now, before, later = (
        steps[2:-5],
        np.maximum(steps[:-7], steps[1:-6]),
        np.maximum(steps[6:-1], steps[7:]),
    )
    sudden = now > factor * np.where(before < np.inf, before, later)
    return np.where(sudden & (now > limit) & (now < np.inf), now, 0)


def _redness(found: Outliers) -> float:
    """The slow limit over what white noise would make it."""
    fast, slow = found.limit.min(axis=1)
    return slow / fast * BLOCK**0.5 if 0 < fast < np.inf else 0.0


def _events(
    row: int, found: Outliers, pixel: np.ndarray, stream: np.ndarray, bad: np.ndarray
) -> list[Event]:
    hot, events = np.flatnonzero(found.hot), []
    valid, stop = np.flatnonzero(np.isfinite(found.mean)), 0
    calm = np.setdiff1d(valid[1:-1], [hot, hot + 1])  # where a level can be read
    apart = np.diff(np.searchsorted(valid, hot)) > 3  # blocks are adjacent across a gap
    for blocks in np.split(hot, np.flatnonzero(apart) + 1) if len(hot) else ():
        if blocks[-1] < stop:
            continue  # within the tail of the last
        start, stop, jump = _lasting_change(found, calm, max(blocks[0], stop), blocks[-1] + 2, stop)
        at_start, at_stop = start <= np.min(calm, initial=start), stop > np.max(calm, initial=-1)
        start, stop = 0 if at_start else start, len(found.mean) if at_stop else stop
        span = slice(int(start * BLOCK), int(min(stop * BLOCK, len(pixel))))
        near = slice(max(span.start - 3, 0), span.stop)
        sudden = _sudden_steps(stream[near], bad[near], found.limit[0, 0], _SUDDEN)
        fast, slow = np.max((found.height * (found.height > found.limit))[:, start:stop], axis=1)
        heights = np.array([sudden.max(), 0.0])
        heights[1] = slow * (slow > 0.7 * heights[0]) if heights[0] else max(fast, slow)
        one_step = _LASTING * heights.max() <= abs(jump) <= heights[0] / _LASTING
        if jump and not one_step and abs(jump) < _drift(found, start, stop):
            jump = 0.0  # glitches, or a source, on a slope
        steepest = near.start + sudden.argmax()
        pixels = np.unique(pixel[max(steepest - 2, 0) : steepest + 2]), np.unique(pixel[span])
        margin = float(np.max(found.height[:, blocks] / found.limit[:, blocks]))
        at_end = bool(at_start or at_stop)
        events.append(Event(int(row), span.start, span.stop, heights, jump, pixels, margin, at_end))
    means = np.where(np.isin(np.arange(len(found.mean)), calm), found.mean, np.nan)
    for event in events:
        means[event.start // BLOCK : -(-event.stop // BLOCK)] = np.nan
        means[event.stop // BLOCK :] -= event.jump
    return [_corrected(e, _step_left(means, e)) if e.jump else e for e in events]


def _drift(found: Outliers, start: int, stop: int) -> float:
    """The most that the level drifts across these blocks: 5 sigma, plus the slope beside them."""
    lag = stop - start + 1
    changes = np.abs(found.mean[lag:] - found.mean[:-lag])
    if not np.isfinite(changes).any():
        return 0.0
    # The gentler side, since the other may hold another event.
    beside = np.fmin(*changes.take([start - 1 - lag, stop], mode="clip"))
    return float(5 * np.nanmedian(changes) / _MEDIAN_SIZE + np.nan_to_num(beside))


def _corrected(event: Event, error: float) -> Event:
    """If the error was most of the jump, it was a glitch on a slope."""
    jump = event.jump + error
    return replace(event, jump=jump if abs(jump) > abs(error) else 0.0)


def _step_left(means: np.ndarray, event: Event, length: int | None = None) -> float:
    """What a mended jump leaves in the means of `length` blocks. It is taken out of them too."""
    known = np.flatnonzero(np.isfinite(means))
    after = int(np.searchsorted(known, event.start // BLOCK))
    if not 0 < after < len(known):
        return 0.0
    length = length or _steadiest_length(means, event)
    step = means[known[after:][:length]].mean() - means[known[:after][-length:]].mean()
    means[known[after] :] -= step
    return float(step)


def _steadiest_length(means: np.ndarray, event: Event) -> int:
    """The blocks on each side of a jump that give the smallest steps elsewhere in the stream.

    Longer stretches average more white noise, but drift further apart.
    """
    known = np.flatnonzero(np.isfinite(means))
    after = int(np.searchsorted(known, event.start // BLOCK))
    if not 0 < after < len(known):
        return 1
    sums = np.append(0, np.cumsum(means[known] - means[known[0]]))
    lag, least, best, length = known[after] - known[after - 1], np.inf, 1, 1
    while length <= min(after, len(known) - after, (len(known) - lag) // 16):
        levels = (sums[length:] - sums[:-length]) / length
        usual = np.median(np.abs(levels[length + lag - 1 :] - levels[: -length - lag + 1]))
        least, best, length = min(usual, least), length if usual < least else best, 2 * length
    return best


def _lasting_change(
    found: Outliers, calm: np.ndarray, start: int, stop: int, earliest: int
) -> tuple[int, int, float]:
    """Widen some blocks until the level on each side is steady. Also gives its change, if clear."""
    least = _NEARLY * found.limit[1, start:stop].max()
    while True:
        before, after = np.searchsorted(calm, [start, stop])
        if before == 0 or after == len(calm):
            return start, stop, 0.0
        reach = max(stop - start, 4)
        earlier, later = calm[max(before - 1 - reach, 0) : before], calm[after : after + reach + 1]
        first, second = found.mean[[earlier[-1], later[0]]]
        change = second - first
        if abs(change) < least:
            return start, stop, 0.0
        # Every block counts: on a slope, one flank of a source can be an outlier by itself.
        lasts = np.min((found.mean[later] - first) / change) >= _LASTING
        is_new = np.min((second - found.mean[earlier]) / change) >= _LASTING
        if not lasts:
            stop = later[-1]
        elif not is_new and earlier[0] + 1 >= earliest:
            start = earlier[0] + 1
        else:
            return start, stop, float(change)


def _use_difference(
    layout: ScanLayout,
    signal: np.ndarray,
    rows: np.ndarray,
    events: list[list[Event]],
    pixel: np.ndarray,
) -> None:
    """Measure a pair's jumps again in its difference, and add those that show only there.

    Atmosphere hides small jumps from each detector, but it cancels in Q and U, where they do not.
    """
    pair, bad = signal[rows].astype(float), np.array([layout.bad(row) for row in rows])
    alone = [Outliers.of(*one) for one in zip(pair, bad, strict=True)]
    mend(pair, bad, [replace(e, row=k) for k, own in enumerate(events) for e in own])
    with np.errstate(all="ignore"):  # flagged samples may hold anything
        difference, either = pair[0] - pair[1], bad[0] | bad[1]
    found = Outliers.of(difference, either)
    if not _is_quieter(found, alone):
        return
    for sign, own in zip((1, -1), events, strict=True):
        for k, event in ((k, event) for k, event in enumerate(own) if event.jump):
            error = _step_left(found.mean, event)
            difference[event.stop :] -= error
            own[k] = _corrected(event, sign * error)
    for event in _events(0, Outliers.of(difference, either), pixel, difference, either):
        for sign, row, own in zip((1, -1), rows, events, strict=True) if event.jump else ():
            own.append(replace(event, row=int(row), jump=sign * event.jump / 2, paired=True))


class Gauge(NamedTuple):
    """How a jump is measured: over so many blocks, and perhaps against its pair's other row."""

    event: Event
    length: int
    other: int | None


def gauges_of(layout: ScanLayout, signal: np.ndarray, events: list[Event]) -> list[Gauge]:
    """For the jumps among `events`, from data in which they are mended and flagged."""
    gauges = []
    for rows in layout.horn_rows():
        for pair in np.split(rows, range(2, len(rows), 2)):
            jumps = [event for event in events if event.jump and event.row in pair]
            paired = bool(jumps) and _difference_is_better(layout, signal, pair)
            for event in jumps:
                other = int(sum(pair)) - event.row if paired else None
                means = _blocks(layout, signal, event.row, other).mean
                gauges.append(Gauge(event, _steadiest_length(means, event), other))
    return gauges


def mend_errors(layout: ScanLayout, signal: np.ndarray, gauges: list[Gauge]) -> None:
    """Measure and remove the jumps in data that have none, which take the same harm by it."""
    for event, length, other in gauges:
        means = _blocks(layout, signal, event.row, other).mean
        mend(signal, None, [replace(event, jump=_step_left(means, event, length))])


def _difference_is_better(layout: ScanLayout, signal: np.ndarray, pair: np.ndarray) -> bool:
    own = [_blocks(layout, signal, row) for row in pair]
    red = len(pair) == 2 and min(map(_redness, own)) > 2
    return red and _is_quieter(_blocks(layout, signal, *pair), own)


def _blocks(layout: ScanLayout, signal: np.ndarray, row: int, less: int | None = None) -> Outliers:
    if less is None:
        return Outliers.of(signal[row], layout.bad(row))
    with np.errstate(all="ignore"):  # flagged samples may hold anything
        return Outliers.of(signal[row] - signal[less], layout.bad(row) | layout.bad(less))


def _is_quieter(difference: Outliers, pair: list[Outliers]) -> bool:
    return bool(difference.limit[1].min() < 0.7 * min(own.limit[1].min() for own in pair))


def mend(signal: np.ndarray, flags: np.ndarray | None, events: Iterable[Event]) -> None:
    """Flag the events and take their jumps out, in place."""
    for event in events:
        if flags is not None:
            flags[event.row, event.start : event.stop] = True
        if event.jump:
            signal[event.row, event.stop :] -= event.jump

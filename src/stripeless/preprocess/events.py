"""Finding glitches and jumps in the TOD, and mending them.

An event is a run of outlier blocks (see `outliers`). It is a jump if the level stays changed
afterwards, and otherwise a glitch. A bright source makes outliers too, and `sightings` tells those
apart.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from stripeless.data.quality import Cut
from stripeless.data.scan import ScanLayout
from stripeless.preprocess.outliers import BLOCK, Outliers
from stripeless.preprocess.sightings import KINDS, Sightings

# Within an event, a change of level counts as a jump from this fraction of the outlier limit. A
# step counts as a sighting of a source from the same fraction.
_NEARLY = 0.6
_LASTING = 0.7  # the fraction of a change of level that must persist, or it is a glitch's tail
_MEDIAN_SIZE = 0.6745  # the median absolute value of a standard normal variate
# A step is sudden if it is this many times the two steps before it. A source that is resolved by
# the samples rises more gently.
_SUDDEN = 4.0
_RED = 2  # above this `Outliers.redness` in both detectors, the pair difference is worth a look


@dataclass(frozen=True)
class Event:
    """A glitch or a jump in one detector's TOD, or a source that looks like one."""

    row: int
    start: int  # the samples from `start` to `stop` are to be flagged
    stop: int
    heights: np.ndarray  # uK: its largest sudden step, and its largest slower one; 0 if it has none
    jump: float  # the lasting change of level, uK; 0 for a glitch
    pixels: tuple[np.ndarray, ...]  # the pixels around that sudden step, and all that it covers
    margin: float = np.inf  # the factor by which it exceeds the outlier limit
    at_end: bool = False  # whether it reaches the first or last unflagged samples of the scan
    paired: bool = False  # whether it shows only in the pair difference

    @property
    def cause(self) -> str:
        """Either "glitch" or "jump".

        At the end of a scan there is no level to compare with, so there an event that is more than
        a sudden spike counts as a jump.
        """
        return "jump" if self.jump or (self.at_end and self.heights[1]) else "glitch"

    def is_sky(self, sightings: Sightings) -> bool:
        """Whether other visits to the same pixels saw much the same, so that it is a source."""
        return sightings.explain([*self.heights, abs(self.jump)], [*self.pixels, self.pixels[1]])

    def cut(self, scan: str, detector: str) -> Cut:
        return Cut(scan, detector, self.cause, self.start, self.stop, float(self.jump))


def find_events(
    layout: ScanLayout, signal: np.ndarray, sigma: np.ndarray, sightings: Sightings
) -> list[Event]:
    """Find every event in a scan, including those that sources make, and add them to `sightings`.

    `sigma` is each detector's white-noise rms, or 0 if that is not known. Once `sightings` has seen
    all the scans and is finished, `Event.is_sky` picks out the sources.
    """
    events = []
    for horn, rows in enumerate(layout.horn_rows()):
        pixel = layout.pointing.pixel[horn]
        streams = [Outliers.of(signal[row], layout.bad(row), sigma[row]) for row in rows]
        own = [
            _events(row, found, pixel, signal[row], layout.bad(row))
            for row, found in zip(rows, streams, strict=True)
        ]
        for k in range(0, len(rows) - 1, 2):
            if are_red(streams[k : k + 2]):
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
    """For `Sightings.see`: the height of each kind of outlier at each sample, (kind, sample).

    This includes outliers that fall a little short of making an event.
    """
    heights = np.zeros((KINDS, len(stream)), np.float32)
    heights[0] = _sudden_steps(stream, bad, _NEARLY * found.limit[0, 0], _SUDDEN / 2)
    fast, slow = found.height * (found.height > _NEARLY * found.limit)
    # A spike also raises its block's mean, which must not count as a slow outlier as well.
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
    """The size of the step to each sample if it is sudden, and otherwise 0.

    A step is sudden if it exceeds both `limit` and `factor` times the two steps before it. Where a
    gap hides those two, two steps that come a little later are used instead.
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


def are_red(pair: list[Outliers]) -> bool:
    """Whether both detectors have so much 1/f noise that it could hide a jump."""
    return bool(min(own.redness for own in pair) > _RED)


def is_quieter(difference: Outliers, pair: list[Outliers]) -> bool:
    """Whether the pair difference has clearly less 1/f noise than either of its detectors."""
    return bool(difference.limit[1].min() < 0.7 * min(own.limit[1].min() for own in pair))


def _events(
    row: int, found: Outliers, pixel: np.ndarray, stream: np.ndarray, bad: np.ndarray
) -> list[Event]:
    """Group one TOD's outlier blocks into events, and measure the height of each jump."""
    hot, events = np.flatnonzero(found.hot), []
    valid, stop = np.flatnonzero(np.isfinite(found.mean)), 0
    calm = np.setdiff1d(valid[1:-1], [hot, hot + 1])  # the blocks whose mean gives a level
    apart = np.diff(np.searchsorted(valid, hot)) > 3  # flagged blocks do not separate two outliers
    for blocks in np.split(hot, np.flatnonzero(apart) + 1) if len(hot) else ():
        if blocks[-1] < stop:
            continue  # within the tail of the previous event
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
            jump = 0.0  # the 1/f noise explains it: these are glitches, or a source, on a slope
        steepest = near.start + sudden.argmax()
        pixels = np.unique(pixel[max(steepest - 2, 0) : steepest + 2]), np.unique(pixel[span])
        margin = float(np.max(found.height[:, blocks] / found.limit[:, blocks]))
        at_end = bool(at_start or at_stop)
        events.append(Event(int(row), span.start, span.stop, heights, jump, pixels, margin, at_end))
    # Refine the heights: mend every jump in the block means, and measure the step that remains.
    means = np.where(np.isin(np.arange(len(found.mean)), calm), found.mean, np.nan)
    for event in events:
        means[event.start // BLOCK : -(-event.stop // BLOCK)] = np.nan
        means[event.stop // BLOCK :] -= event.jump
    return [_corrected(e, step_left(means, e)) if e.jump else e for e in events]


def _drift(found: Outliers, start: int, stop: int) -> float:
    """The most that noise could change the level across these blocks: 5 sigma, plus local slope."""
    lag = stop - start + 1
    changes = np.abs(found.mean[lag:] - found.mean[:-lag])
    if not np.isfinite(changes).any():
        return 0.0
    # Take the slope on the gentler side, since the other side may hold another event.
    beside = np.fmin(*changes.take([start - 1 - lag, stop], mode="clip"))
    return float(5 * np.nanmedian(changes) / _MEDIAN_SIZE + np.nan_to_num(beside))


def _corrected(event: Event, error: float) -> Event:
    """The event with `error` added to its jump.

    If the correction is larger than the jump that results, the event was a glitch on a slope.
    """
    jump = event.jump + error
    return replace(event, jump=jump if abs(jump) > abs(error) else 0.0)


def step_left(means: np.ndarray, event: Event, length: int | None = None) -> float:
    """Measure the step that remains across a mended jump, and subtract it from `means` in place.

    `means` are a TOD's block means. The level on each side is the mean of `length` blocks, which by
    default is the `steadiest_length`.
    """
    known = np.flatnonzero(np.isfinite(means))
    after = int(np.searchsorted(known, event.start // BLOCK))
    if not 0 < after < len(known):
        return 0.0
    length = length or steadiest_length(means, event)
    step = means[known[after:][:length]].mean() - means[known[:after][-length:]].mean()
    means[known[after] :] -= step
    return float(step)


def steadiest_length(means: np.ndarray, event: Event) -> int:
    """How many blocks to average on each side of a jump, to measure its height best.

    A longer average has less white noise but more 1/f noise. This tries powers of 2, and returns
    the one that gives the smallest median step over the whole TOD.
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
    """Widen the blocks from `start` to `stop` until the level on each side is steady.

    Returns the new start, which is not before `earliest`, the new stop, and the change of level in
    uK. The change is 0 unless it is clear.
    """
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
        # Test every block, because on a slope one flank of a source can be an outlier by itself.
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
    """Use the pair difference to refine a pair's jumps and find more. Changes `events` in place.

    Atmosphere can hide a small jump in each detector. It cancels in the pair difference, and so in
    Q and U, where that jump would still do harm. A jump that shows only in the difference is shared
    equally between the two detectors.
    """
    pair, bad = signal[rows].astype(float), np.array([layout.bad(row) for row in rows])
    alone = [Outliers.of(*one) for one in zip(pair, bad, strict=True)]
    mend(pair, bad, [replace(e, row=k) for k, own in enumerate(events) for e in own])
    with np.errstate(all="ignore"):  # flagged samples may hold anything
        difference, either = pair[0] - pair[1], bad[0] | bad[1]
    found = Outliers.of(difference, either)
    if not is_quieter(found, alone):
        return
    for sign, own in zip((1, -1), events, strict=True):
        for k, event in ((k, event) for k, event in enumerate(own) if event.jump):
            error = step_left(found.mean, event)
            difference[event.stop :] -= error
            own[k] = _corrected(event, sign * error)
    for event in _events(0, Outliers.of(difference, either), pixel, difference, either):
        for sign, row, own in zip((1, -1), rows, events, strict=True) if event.jump else ():
            own.append(replace(event, row=int(row), jump=sign * event.jump / 2, paired=True))


def mend(signal: np.ndarray, flags: np.ndarray | None, events: Iterable[Event]) -> None:
    """Flag the events, and subtract each jump from all the later samples, in place."""
    for event in events:
        if flags is not None:
            flags[event.row, event.start : event.stop] = True
        if event.jump:
            signal[event.row, event.stop :] -= event.jump

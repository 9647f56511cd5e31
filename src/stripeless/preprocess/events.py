"""Glitches and jumps: outliers in a stream, and what they do to its level.

A stream is cut into blocks. A block is an outlier on the fast scale if a step between two of its
samples is too large, and on the slow scale if the step across it is. A source makes outliers too:
`sightings` tells them apart.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from stripeless._kernels.jit import kernel
from stripeless.data.quality import Cut
from stripeless.data.scan import ScanLayout
from stripeless.preprocess.sightings import KINDS, Sightings

BLOCK = 16  # samples
_SIGMAS = 8.0  # Gaussian noise passes this once in 1e15 steps
_NEARLY = 0.6  # of the limit: what counts as a jump within an event, and as a sighting of a source
_LASTING = 0.7  # of a change of level: if less is left further on, it was a tail and not a jump
_SUDDEN = 4.0  # a step over those just before it. A source that the samples resolve rises gently
_FEWEST_BLOCKS = 32
_SCALE_BLOCKS = 2048  # are enough to measure the usual step
_ONE = np.uint64(1)


class Outliers(NamedTuple):
    """A stream's blocks. `height` and `limit` are in uK, and (fast or slow, block)."""

    mean: np.ndarray  # NaN for a block that is mostly flagged
    height: np.ndarray
    limit: np.ndarray

    @classmethod
    def of(cls, stream: np.ndarray, bad: np.ndarray, sigma: float = 0.0) -> Outliers:
        """The limits follow the stream's usual steps, or white noise of `sigma` if that is more."""
        blocks = -(-len(stream) // BLOCK)
        found = cls(np.empty(blocks), np.zeros((2, blocks)), np.full((2, blocks), np.inf))
        energy = np.empty(blocks)
        _summarise(stream, bad, found.mean, found.height[0], energy)
        if blocks >= _FEWEST_BLOCKS:
            _set_limits(found.mean, energy, float(sigma), found.height, found.limit)
        return found

    @property
    def hot(self) -> np.ndarray:
        over = self.height > self.limit
        return over[0] | over[1]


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


def with_outliers(signal: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """`bad`, and the samples in and beside outliers. It is `bad` itself if there are none."""
    hot = np.array([Outliers.of(*one).hot for one in zip(signal, bad, strict=True)])
    if not hot.any():
        return bad
    return bad | maximum_filter1d(hot, 3).repeat(BLOCK, axis=1)[:, : signal.shape[1]]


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
        sightings.visit(pixel, np.all([layout.bad(row) for row in rows], axis=0))
        if any(np.any(found.height > _NEARLY * found.limit) for found in streams):
            heights = [
                _heights(signal[r], layout.bad(r), *more)
                for r, *more in zip(rows, streams, own, strict=True)
            ]
            for kind, highest in enumerate(np.max(heights, axis=0)):
                sightings.see(kind, pixel, highest)
    return events


def _heights(
    stream: np.ndarray, bad: np.ndarray, found: Outliers, events: list[Event]
) -> np.ndarray:
    """Each kind of outlier at each sample, counting those that are nearly events: (kind, sample)."""
    heights = np.zeros((KINDS, len(stream)), np.float32)
    heights[0] = _sudden_steps(stream, bad, _NEARLY * found.limit[0, 0], _SUDDEN / 2)
    fast, slow = found.height * (found.height > _NEARLY * found.limit)
    # A glitch raises its block's mean too, and that is no sighting of a source.
    spikes = maximum_filter1d(np.maximum.reduceat(heights[0], range(0, len(stream), BLOCK)), 5)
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


def _corrected(event: Event, error: float) -> Event:
    """If the error was most of the jump, it was a glitch on a slope."""
    jump = event.jump + error
    return replace(event, jump=jump if abs(jump) > abs(error) else 0.0)


def _step_left(means: np.ndarray, event: Event) -> float:
    """What a mended jump leaves in the blocks' means. It is taken out of them too.

    Longer stretches on each side average more white noise, but drift further apart. The length is
    that which gives the smallest steps elsewhere in the stream.
    """
    known = np.flatnonzero(np.isfinite(means))
    after = int(np.searchsorted(known, event.start // BLOCK))
    if not 0 < after < len(known):
        return 0.0
    sums, lag = (
        np.append(0, np.cumsum(means[known] - means[known[0]])),
        known[after] - known[after - 1],
    )
    least, step, length = np.inf, 0.0, 1
    while length == 1 or length <= min(after, len(known) - after, (len(known) - lag) // 16):
        levels = (sums[length:] - sums[:-length]) / length
        elsewhere = np.abs(levels[length + lag - 1 :] - levels[: -length - lag + 1])
        if (usual := np.median(elsewhere) if len(elsewhere) else 0.0) < least:
            least, step = usual, float(levels[after] - levels[after - length])
        length *= 2
    means[known[after] :] -= step
    return step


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
        places = calm[
            np.clip([before - 1 - reach, before - 1, after, after + reach], 0, len(calm) - 1)
        ]
        earlier, first, second, later = found.mean[places]
        change = second - first
        if abs(change) < least:
            return start, stop, 0.0
        if (later - first) / change < _LASTING:
            stop = places[-1]
        elif (second - earlier) / change < _LASTING and places[0] + 1 >= earliest:
            start = places[0] + 1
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
    own_limit = min(Outliers.of(*one).limit[1].min() for one in zip(pair, bad, strict=True))
    mend(pair, bad, [replace(e, row=k) for k, own in enumerate(events) for e in own])
    with np.errstate(all="ignore"):  # flagged samples may hold anything
        difference, either = pair[0] - pair[1], bad[0] | bad[1]
    found = Outliers.of(difference, either)
    if not found.limit[1].min() < 0.7 * own_limit:
        return
    for sign, own in zip((1, -1), events, strict=True):
        for k, event in ((k, event) for k, event in enumerate(own) if event.jump):
            error = _step_left(found.mean, event)
            difference[event.stop :] -= error
            own[k] = _corrected(event, sign * error)
    for event in _events(0, Outliers.of(difference, either), pixel, difference, either):
        for sign, row, own in zip((1, -1), rows, events, strict=True) if event.jump else ():
            own.append(replace(event, row=int(row), jump=sign * event.jump / 2, paired=True))


def mend(signal: np.ndarray, flags: np.ndarray | None, events: Iterable[Event]) -> None:
    """Flag the events and take their jumps out, in place."""
    for event in events:
        if flags is not None:
            flags[event.row, event.start : event.stop] = True
        if event.jump:
            signal[event.row, event.stop :] -= event.jump


@kernel
def _summarise(
    stream: np.ndarray, bad: np.ndarray, mean: np.ndarray, peak: np.ndarray, energy: np.ndarray
) -> None:
    """Each block's mean, and its steps' largest and mean square. NaN if it has too few."""
    for b in range(len(mean)):
        begin, end = np.uint64(max(b * BLOCK, 1)), np.uint64(min((b + 1) * BLOCK, len(stream)))
        total = squares = eighths = samples = steps = 0.0
        for t in range(begin, end):
            now, before, good = np.float64(stream[t]), stream[t - _ONE], not bad[t]
            both = good & (not bad[t - _ONE])
            square = (now - before) * (now - before) if both else 0.0
            total, samples = total + (now if good else 0.0), samples + good
            squares, steps = squares + square, steps + both
            eighths += (square * square) * (square * square)
        mean[b] = total / samples if 2 * samples >= BLOCK else np.nan
        # This is the largest step wherever one stands out, and unlike a maximum it vectorises.
        peak[b], energy[b] = np.sqrt(np.sqrt(np.sqrt(eighths))), squares / steps


@kernel
def _set_limits(
    mean: np.ndarray, energy: np.ndarray, sigma: float, height: np.ndarray, limit: np.ndarray
) -> None:
    """Fill the limits, and the slow heights. Across a gap the limit is that for a step as long."""
    blocks, fast, slow = len(mean), height[0], height[1]
    stride = 1 + blocks // _SCALE_BLOCKS
    usual = max(_usual(energy[::stride].copy()), 2 * sigma**2)
    if usual > 0:
        limit[0] = _SIGMAS * np.sqrt(usual)
    calm = mean.copy()  # for the slow limits, without the blocks that hold a spike or its tail
    for b in range(blocks):
        if fast[b] > limit[0, b]:
            calm[b : b + 2] = np.nan
    by_lag, before, after = np.full(32, -1.0), -1, 0
    for b in range(blocks):
        after = max(after, b + 1)
        while after < blocks and np.isnan(mean[after]):
            after += 1
        if before >= 0 and after < blocks and 16 * (after - before) <= blocks:
            octave = 1
            while 1 << octave < after - before:
                octave += 1
            if by_lag[octave] < 0:
                steps = calm[1 << octave :: stride] - calm[: -(1 << octave) : stride]
                usual = max(_usual(steps * steps), 2 * sigma**2 / BLOCK)
                by_lag[octave] = _SIGMAS * np.sqrt(usual) if usual > 0 else np.inf
            slow[b], limit[1, b] = abs(mean[after] - mean[before]), by_lag[octave]
        if not np.isnan(mean[b]):
            before = b


@kernel
def _usual(squares: np.ndarray) -> float:
    """The mean of squares that are capped at 5 times it, so that rare outliers do not count."""
    count = 0
    for value in squares:
        squares[count] = value
        count += not np.isnan(value)
    usual = np.inf
    for _ in range(200 if count else 0):
        total, cap = 0.0, 5 * usual
        for k in range(count):
            total += squares[k] if squares[k] < cap else cap
        settled, usual = total / count > 0.99 * usual, total / count
        if settled:
            break
    return usual / 0.955  # what the cap takes from squared normals

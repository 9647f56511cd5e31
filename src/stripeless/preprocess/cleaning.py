"""The remedies that change a scan's TOD, and the cuts of dead or stuck detectors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.fft

from stripeless._runtime.parallel import ALONE, Comm
from stripeless._runtime.progress import track
from stripeless.data.quality import Cut
from stripeless.data.remedies import Remedies
from stripeless.data.scan import ScanLayout
from stripeless.preprocess.events import Event, find_events, mend
from stripeless.preprocess.kept import Loaded, Loader
from stripeless.preprocess.periodogram import bridged, bridging_reach
from stripeless.preprocess.sightings import Sightings
from stripeless.preprocess.tones import Tones, remove_tones, turns_too_little

_PEEKED = 512  # the number of steps, spread over a TOD, that are sampled to see if it is alive
_QUIETEST = 0.02  # dead below this fraction of the median detector's noise, each over its model
_FEWEST_STEPS = 16  # with fewer unflagged steps than this, a detector is not called dead
_STUCK = 128  # this many equal samples in a row are a stuck stretch
_FLAT_GAIN = 0.3  # the value of 2 pi f tau below which deconvolving raises the PSD by under 10%


def dead_cuts(layout: ScanLayout, signal: np.ndarray) -> list[Cut]:
    """Cuts of the detectors that have almost no noise, and of stretches that stick at one value.

    This is only for data that hold noise: without noise, a constant signal may be the sky.
    """
    some = np.arange(0, layout.samples - 1, 1 + layout.samples // _PEEKED)
    with np.errstate(all="ignore"):  # flagged samples may hold anything
        steps = np.abs(signal[:, some + 1] - signal[:, some]).astype(float)
    flags = layout.all_flags()
    good = ~(flags[:, some + 1] | flags[:, some])
    counts, still = good.sum(axis=1), good & (steps == 0)
    ranked = np.sort(np.pad(np.where(good, steps, 0), ((0, 0), (1, 0))), axis=1)
    # Take the upper quartile of the steps, since a coarse digitiser makes many of them 0.
    noise = ranked[np.arange(len(signal)), len(some) - counts // 4] / layout.noise.sigma
    every = np.concatenate(layout.team.gather(noise[noise > 0]))
    quiet = (counts >= _FEWEST_STEPS) & (
        noise <= _QUIETEST * (np.median(every) if len(every) else 0)
    )
    cuts = []
    for row in np.flatnonzero(still.any(axis=1) | quiet):
        stream, name = signal[row], layout.detectors.name[row]
        starts = np.flatnonzero(np.append(True, stream[1:] != stream[:-1]))
        lengths = np.diff(starts, append=len(stream))
        moving, long = np.count_nonzero(~flags[row, starts]), lengths >= _STUCK
        if quiet[row] and (noise[row] > 0 or moving < _FEWEST_STEPS):
            cuts.append(Cut(layout.name, name, "dead", 0, layout.samples))
        elif 2 * moving > np.count_nonzero(~flags[row] & ~long.repeat(lengths)):
            spans = zip(starts[long].tolist(), (starts + lengths)[long].tolist(), strict=True)
            used = ((start, stop) for start, stop in spans if not flags[row, start:stop].all())
            cuts += [Cut(layout.name, name, "stuck", *span) for span in used]
    return cuts


def with_cuts(layout: ScanLayout, cuts: Sequence[Cut]) -> ScanLayout:
    """The layout with the samples of these cuts flagged."""
    if not cuts:
        return layout
    flags = layout.all_flags().copy()
    row = {name: k for k, name in enumerate(layout.detectors.name)}
    for cut in cuts:
        flags[row[cut.detector], cut.start : cut.stop] = True
    return replace(layout, flags=flags)


def events_of(cuts: Sequence[Cut], detectors: Sequence[str]) -> list[Event]:
    """Turn one scan's recorded cuts back into glitches and jumps, for `mend` to apply again."""
    row, none = {name: k for k, name in enumerate(detectors)}, np.zeros(0)
    return [
        Event(row[cut.detector], cut.start, cut.stop, none, cut.jump_uK, ())
        for cut in cuts
        if cut.cause in ("glitch", "jump") and cut.detector in row
    ]


class Cleaner:
    """Applies the remedies to this rank's scans as they are loaded.

    What it fits to a scan is kept, so later loads of that scan need no new fit.

    Args:
        loaders: This rank's scans, by any key.
        stated: Whether the white-noise levels of the scan with this key are known. If so, they set
            a floor under the limits for glitches and jumps.
    """

    def __init__(
        self,
        loaders: Mapping[int, Loader],
        remedies: Remedies,
        comm: Comm = ALONE,
        stated: Callable[[int], bool] = lambda key: True,
    ) -> None:
        self._loaders, self._remedies = loaders, remedies
        self._amplitudes: dict[int, list[np.ndarray]] = {}
        self.events: dict[int, list[Event]] = {}  # the glitches and jumps to mend in each scan
        if remedies.glitches or remedies.jumps:
            self._find_events(comm, stated)

    @property
    def loaders(self) -> dict[int, Loader]:
        return {key: partial(self.load, key) for key in self._loaders}

    def _find_events(self, comm: Comm, stated: Callable[[int], bool]) -> None:
        sightings, found, remedies = Sightings(), {}, self._remedies
        for key in track(self._loaders, "finding glitches and jumps"):
            layout, signal = self._without_tones(key)
            found[key] = find_events(layout, signal, layout.noise.sigma * stated(key), sightings)
        sightings.finish(comm)
        for key, events in found.items():
            # An event at a scan's end has no level on one side, so it may be a glitch or a jump.
            wanted = (
                e for e in events if e.at_end or (remedies.jumps if e.jump else remedies.glitches)
            )
            self.events[key] = [event for event in wanted if not event.is_sky(sightings)]

    def _without_tones(self, key: int) -> Loaded:
        """The scan with its HWPSS and lines subtracted."""
        layout, signal = self._loaders[key]()
        if self._remedies.hwpss and turns_too_little(layout.hwp, layout.sample_rate_hz):
            layout = layout.flagged(np.ones(1, bool))
        tones = Tones.of(layout, self._remedies) if len(signal) else []
        if not tones:
            return layout, signal
        signal = signal.copy()  # the loader may be caching this array
        with np.errstate(all="ignore"):  # flagged samples may hold anything
            if key in self._amplitudes:
                for one, amplitudes in zip(tones, self._amplitudes[key], strict=True):
                    one.subtract(signal, amplitudes)
            else:
                self._amplitudes[key] = remove_tones(signal, layout.all_flags(), tones)
        return layout, signal

    def load(self, key: int) -> Loaded:
        layout, signal = self._without_tones(key)
        if events := self.events.get(key):
            layout, signal = replace(layout, flags=layout.all_flags().copy()), signal.copy()
            mend(signal, layout.flags, events)
        if self._remedies.time_constant_s:
            return deconvolved(layout, signal, self._remedies.time_constant_s)
        return layout, signal


def deconvolved(
    layout: ScanLayout, signal: np.ndarray, time_constant_s: float | Mapping[str, float]
) -> Loaded:
    """Undo a single-pole response `1 / (1 + 2 pi i f tau)`, by adding `tau` times the derivative.

    The derivative is taken by a cosine transform. The returned layout has the samples next to each
    gap flagged, and a `passband_hz` above which the noise no longer follows its model.
    """
    taus, reach = _each_detector(time_constant_s, layout), bridging_reach(layout)
    omega = np.pi * np.arange(1, layout.samples) * layout.sample_rate_hz / layout.samples
    signal = signal.copy()
    for row in np.flatnonzero(taus):
        modes = scipy.fft.dct(bridged(signal[row], layout.bad(row), reach[row]))
        signal[row] -= taus[row] * scipy.fft.idst(np.append(omega * modes[1:], 0))
    longest = max(layout.team.gather(taus.max(initial=0)))
    layout = replace(layout, passband_hz=_FLAT_GAIN / (2 * np.pi * longest) if longest else np.inf)
    if layout.flags is None:
        return layout, signal
    # Next to a gap, the derivative depends on the straight line that bridged it.
    beside = np.zeros_like(layout.flags)
    beside[:, :-1] = layout.flags[:, 1:]
    beside[:, 1:] |= layout.flags[:, :-1]
    return layout.flagged(beside), signal


def _each_detector(taus: float | Mapping[str, float], layout: ScanLayout) -> np.ndarray:
    if not isinstance(taus, Mapping):
        return np.full(len(layout.detectors), float(taus))
    return np.array([taus[name] for name in layout.detectors.name], float)

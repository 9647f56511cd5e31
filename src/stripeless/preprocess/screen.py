"""The quick half of the data check, which spares clean scans a second reading.

It looks at a scan while the map-maker has its samples, before the sky is known. Afterwards it
allows for the sky: exactly in the destriper's baselines, and above their frequencies by the
map's spectrum along one horn's path. It only ever says that a scan needs a closer look.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stripeless.data.scan import Pointing, ScanLayout
from stripeless.mapmaking.mapmaker import FittedSky
from stripeless.preprocess.lines import PLATE_LIMIT
from stripeless.preprocess.outliers import BLOCK, Outliers, is_calm
from stripeless.preprocess.periodogram import band_edges, chance, ratio
from stripeless.preprocess.segments import FIRST_BIN, SHORTEST, SegmentPower, Segments
from stripeless.preprocess.sky_removal import sky_streams
from stripeless.preprocess.slow_noise import GROUND_LIMIT, SlowPower, SlowTests, block_means

LONGEST_BASELINE = 512  # samples: longer ones leave a gap below the segments' frequencies
NOISIER, QUIETER = 1.3, 0.7  # the white power over the model's, beyond which it is a finding
_MARGIN = 1.5
_WHITE_BANDS = 8  # half octaves, from the top
_SLOW_PEAK = 60.0
_MOST_KEPT = 0.01  # of a stream, about its outliers
_SKY_MARGIN = 3.0  # other horns may see this much more of the sky than the one that is followed


class FastPower(NamedTuple):
    """A scan's segments in bands, over the model: (detector, band)."""

    f_hz: np.ndarray  # (band,)
    measured: np.ndarray
    peak: np.ndarray  # the highest bin
    chance: np.ndarray  # the factor that the scatter of `measured` stays within
    good: np.ndarray  # (detector, 1)

    @classmethod
    def of(cls, layout: ScanLayout, segments: Segments, found: SegmentPower) -> FastPower:
        edges = _edges(layout, segments)
        over = (found.power / segments.expected(layout))[:, : edges[-1]]
        starts, widths, good = edges[:-1], np.diff(edges), found.good[:, None]
        # A window ties neighbouring bins together, which halves their degrees of freedom.
        scatter = chance(widths * segments.independent * np.round(good, 1).clip(0.01))
        mean, peak = np.add.reduceat(over, starts, 1) / widths, np.maximum.reduceat(over, starts, 1)
        return cls(segments.f_hz[starts] + segments.f_hz[1] * widths / 2, mean, peak, scatter, good)

    @property
    def allowed(self) -> np.ndarray:
        return _MARGIN * self.chance

    @property
    def level(self) -> np.ndarray:
        """The white power over the model's, in the top two octaves."""
        return np.median(self.measured[:, -_WHITE_BANDS // 2 :], axis=1)

    @property
    def noisier(self) -> np.ndarray:
        return self.level > NOISIER * self.chance[:, -_WHITE_BANDS // 2 :][:, 0] ** 0.5

    @property
    def quieter(self) -> np.ndarray:
        """Whether it is below the model everywhere, for a low-pass filter may take most bands."""
        top = ratio(self.measured * np.sqrt(self.chance), self.good)[:, -_WHITE_BANDS:]
        lower = ratio(self.measured, self.good * np.sqrt(self.chance))[:, :-_WHITE_BANDS]
        rolls_off = self.measured[:, -_WHITE_BANDS:][:, 0] > 4 * self.measured[:, -1]
        below = np.all(top < QUIETER, axis=1) & (np.all(lower < QUIETER, axis=1) | ~rolls_off)
        return below & (self.good[:, 0] > 0.05)


def _edges(layout: ScanLayout, segments: Segments) -> np.ndarray:
    last = int(np.searchsorted(segments.f_hz, layout.passband_hz))
    return band_edges(FIRST_BIN, max(last, 2 * FIRST_BIN), 4)


class Screen:
    """What is kept of one scan. All of a team's ranks must make it, and ask it.

    Args:
        has_baselines: Whether `passes` will be given baselines of at most `LONGEST_BASELINE`.
    """

    def __init__(self, layout: ScanLayout, signal: np.ndarray, has_baselines: bool) -> None:
        self._team, self._slow = layout.team, SlowTests(layout)
        self._raw_slow = None if has_baselines else self._slow.run(*block_means(layout, signal))
        self._has_baselines, self._fast = has_baselines, None
        self._steps: list[tuple[ScanLayout, np.ndarray]] = []
        self._odd = not all(self._keep_steps(layout, *one) for one in enumerate(signal))
        if not len(signal) or self._odd:
            return
        if layout.samples < 16 * SHORTEST:
            self._odd = True  # so short a scan is as quickly examined
            return
        self._segments = segments = Segments.sampling(layout)
        found = segments.measure(layout, signal)
        self._fast, self._edges = FastPower.of(layout, segments, found), _edges(layout, segments)
        self._plate = found.plate / layout.noise.power(found.plate_hz.clip(segments.f_hz[1]))
        self._noise, self._followed = layout.noise, _first_horn(layout, segments)

    def _keep_steps(self, layout: ScanLayout, row: int, stream: np.ndarray) -> bool:
        """Keep the samples about a stream's outliers, if they are few: they may be a bright sky."""
        hot = np.flatnonzero(Outliers.of(stream, layout.bad(row), layout.noise.sigma[row]).hot)
        if not len(hot):
            return True
        samples = BLOCK * hot[:, None] + np.arange(-2 * BLOCK, 3 * BLOCK)
        inside = samples[0, 0] >= 0 and samples[-1, -1] < len(stream)
        if samples.size > _MOST_KEPT * len(stream) or not inside or layout.bad(row)[samples].any():
            return False
        self._steps.append((_excerpt(layout, np.array([row]), samples.ravel()), stream[samples]))
        return True

    def passes(self, sky: FittedSky | None, baselines: tuple[np.ndarray, int] | None) -> bool:
        """Given the map, and the scan's baselines in uK with their length, once it is taken out."""
        slow = self._slow.run(*baselines) if baselines and self._has_baselines else self._raw_slow
        odd = self._odd or (slow is not None and _is_odd(slow))
        odd = odd or not all(sky is not None and _is_sky(sky, *step) for step in self._steps)
        if not odd and self._fast is not None:
            odd = self._fast_is_odd(self._fast, sky, slow.f_hz[-1] if slow else 0.0)
        return not any(self._team.gather(odd))

    def _fast_is_odd(self, fast: FastPower, sky: FittedSky | None, lowest_hz: float) -> bool:
        sky_power, sky_plate = np.zeros(len(fast.f_hz)), np.zeros(self._plate.shape)
        if sky is not None:
            count = len(self._segments.starts)
            segments = replace(self._segments, starts=np.arange(count) * self._segments.length)
            seen = sky_streams(sky._replace(templates={}), self._followed, 0)
            found = segments.measure(self._followed, seen)
            sky_power = found.power.max(axis=0)[: self._edges[-1]]
            sky_power = np.maximum.reduceat(sky_power, self._edges[:-1])
            if found.plate.size == self._plate.shape[1] * len(found.power):
                f_hz = found.plate_hz.clip(segments.f_hz[1])
                sky_plate = found.plate.max(axis=0) / self._noise.power(f_hz)
        share = _SKY_MARGIN * sky_power / self._noise.power(fast.f_hz)
        excess = fast.measured > fast.allowed + share
        excess |= fast.peak > self._segments.line_limit * (1 + share / _SKY_MARGIN)
        locked = self._plate > PLATE_LIMIT + _SKY_MARGIN * sky_plate
        level = fast.noisier | fast.quieter
        return bool(excess[:, fast.f_hz > lowest_hz].any() or locked.any() or level.any())


def _is_sky(sky: FittedSky, excerpt: ScanLayout, stretches: np.ndarray) -> bool:
    seen = sky_streams(sky._replace(templates={}), excerpt, 0)
    return is_calm(stretches - seen.reshape(stretches.shape), excerpt.noise.sigma[0])


def _is_odd(slow: SlowPower) -> bool:
    ground = max(slow.ground.max(), slow.polarised_ground.max(initial=0))
    peak = slow.peak[:-1].max(initial=0)
    return bool(np.any(slow.measured > slow.allowed) or peak > _SLOW_PEAK or ground > GROUND_LIMIT)


def _first_horn(layout: ScanLayout, segments: Segments) -> ScanLayout:
    """The segments, end to end, of the first horn that has good samples in them."""
    samples, horns = segments.samples.ravel(), list(layout.horn_rows())
    live = (rows for rows in horns if not layout.bad(rows[0])[samples].all())
    return _excerpt(layout, next(live, horns[0])[:2], samples)


def _excerpt(layout: ScanLayout, rows: np.ndarray, samples: np.ndarray) -> ScanLayout:
    """Some samples of some of one horn's detectors."""
    horn, pointing = layout.detectors.horn[rows[0]], layout.pointing
    arrays = (a[horn, samples][None] for a in (pointing.pixel, pointing.cos2psi, pointing.sin2psi))
    return ScanLayout(
        layout.name,
        layout.sample_rate_hz,
        layout.detectors.select(rows),
        Pointing(pointing.nside, *arrays),
        layout.noise.select(rows),
        None if layout.flags is None else layout.flags[rows][:, samples].copy(),
        hwp=None if layout.hwp is None else layout.hwp[samples],
    )

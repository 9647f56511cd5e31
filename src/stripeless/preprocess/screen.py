"""The quick first pass of the data check, which saves clean scans from being read a second time.

A `Screen` measures a scan while the map-maker has its TOD in memory, before the sky is known. Once
there is a map, it allows for the sky. At low frequencies it does so exactly, by using the
destriper's residual on each baseline. At higher ones it uses the PSD of the map along one horn's
path. It reports no finding itself: a scan that fails goes to `check`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stripeless.data.scan import Pointing, ScanLayout
from stripeless.mapmaking.mapmaker import FittedSky
from stripeless.preprocess.lines import HWPSS_LIMIT
from stripeless.preprocess.outliers import BLOCK, Outliers, is_calm
from stripeless.preprocess.periodogram import band_edges, chance, ratio
from stripeless.preprocess.segments import FIRST_BIN, SHORTEST, SegmentPower, Segments
from stripeless.preprocess.sky_removal import sky_streams
from stripeless.preprocess.slow_noise import GROUND_LIMIT, SlowPower, SlowTests, block_means

# Samples. Longer baselines would leave untested frequencies between theirs and the segments'.
LONGEST_BASELINE = 512
NOISIER, QUIETER = 1.3, 0.7  # the limits on the white-noise power, over that of the model
_MARGIN = 1.5  # the factor by which a band may exceed the model, on top of its random scatter
_WHITE_BANDS = 8  # the number of half-octave bands, from the top, that are taken to be white
_SLOW_PEAK = 60.0  # the limit on any one low-frequency mode's power, over that of the model
_MOST_KEPT = 0.01  # the largest fraction of a TOD that is kept, around its outliers
_SKY_MARGIN = 3.0  # other horns may see this many times the sky power of the one that is followed


class FastPower(NamedTuple):
    """A scan's Welch PSDs in half-octave bands, as ratios to the noise model: (detector, band)."""

    f_hz: np.ndarray  # (band,)
    measured: np.ndarray  # the mean over the band
    peak: np.ndarray  # the highest bin in the band
    chance: np.ndarray  # the highest value that random scatter alone could give `measured`
    good: np.ndarray  # (detector, 1) the fraction of the samples that were not flagged

    @classmethod
    def of(cls, layout: ScanLayout, segments: Segments, found: SegmentPower) -> FastPower:
        edges = _edges(layout, segments)
        over = (found.power / segments.expected(layout))[:, : edges[-1]]
        starts, widths, good = edges[:-1], np.diff(edges), found.good[:, None]
        # The window correlates neighbouring bins, which halves their degrees of freedom.
        scatter = chance(widths * segments.independent * np.round(good, 1).clip(0.01))
        mean, peak = np.add.reduceat(over, starts, 1) / widths, np.maximum.reduceat(over, starts, 1)
        return cls(segments.f_hz[starts] + segments.f_hz[1] * widths / 2, mean, peak, scatter, good)

    @property
    def allowed(self) -> np.ndarray:
        return _MARGIN * self.chance

    @property
    def level(self) -> np.ndarray:
        """The white-noise power over that of the model, from the top two octaves."""
        return np.median(self.measured[:, -_WHITE_BANDS // 2 :], axis=1)

    @property
    def noisier(self) -> np.ndarray:
        return self.level > NOISIER * self.chance[:, -_WHITE_BANDS // 2 :][:, 0] ** 0.5

    @property
    def quieter(self) -> np.ndarray:
        """Whether each detector's white noise is below the model's.

        A low-pass filter lowers the top bands too. So if the PSD rolls off, all the lower bands
        must also be below the model.
        """
        top = ratio(self.measured * np.sqrt(self.chance), self.good)[:, -_WHITE_BANDS:]
        lower = ratio(self.measured, self.good * np.sqrt(self.chance))[:, :-_WHITE_BANDS]
        rolls_off = self.measured[:, -_WHITE_BANDS:][:, 0] > 4 * self.measured[:, -1]
        below = np.all(top < QUIETER, axis=1) & (np.all(lower < QUIETER, axis=1) | ~rolls_off)
        return below & (self.good[:, 0] > 0.05)


def _edges(layout: ScanLayout, segments: Segments) -> np.ndarray:
    last = int(np.searchsorted(segments.f_hz, layout.passband_hz))
    return band_edges(FIRST_BIN, max(last, 2 * FIRST_BIN), 4)


class Screen:
    """What the quick check keeps of one scan. All the ranks of its team must make and query it.

    Args:
        has_baselines: Whether `passes` will be given baselines of at most `LONGEST_BASELINE`
            samples. If not, the low frequencies are tested at once, with the sky still in them.
    """

    def __init__(self, layout: ScanLayout, signal: np.ndarray, has_baselines: bool) -> None:
        self._team, self._slow = layout.team, SlowTests(layout)
        self._raw_slow = None if has_baselines else self._slow.run(*block_means(layout, signal))
        self._has_baselines, self._fast = has_baselines, None
        self._steps: list[tuple[ScanLayout, np.ndarray]] = []
        self._suspect = not all(self._keep_steps(layout, *one) for one in enumerate(signal))
        if not len(signal) or self._suspect:
            return
        if layout.samples < 16 * SHORTEST:
            self._suspect = True  # for so short a scan, the close look is just as quick
            return
        self._segments = segments = Segments.sampling(layout)
        found = segments.measure(layout, signal)
        self._fast, self._edges = FastPower.of(layout, segments, found), _edges(layout, segments)
        self._hwpss = found.hwpss / layout.noise.power(found.hwpss_hz.clip(segments.f_hz[1]))
        self._noise, self._followed = layout.noise, _first_horn(layout, segments)

    def _keep_steps(self, layout: ScanLayout, row: int, stream: np.ndarray) -> bool:
        """Keep the samples around one TOD's outliers, to see later whether the map explains them.

        Returns False if they are too many, or too near a gap or an end of the scan, to judge so.
        """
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
        """Whether the scan looks clean, and so needs no close look.

        Args:
            sky: The map, if the method gives one that can be subtracted.
            baselines: The mean of the TOD minus the map on each baseline, (detector, baseline) in
                uK, and the number of samples in a baseline.
        """
        slow = self._slow.run(*baselines) if baselines and self._has_baselines else self._raw_slow
        suspect = self._suspect or (slow is not None and _slow_is_suspect(slow))
        suspect = suspect or not all(
            sky is not None and _is_sky(sky, *step) for step in self._steps
        )
        if not suspect and self._fast is not None:
            suspect = self._fast_is_suspect(self._fast, sky, slow.f_hz[-1] if slow else 0.0)
        return not any(self._team.gather(suspect))

    def _fast_is_suspect(self, fast: FastPower, sky: FittedSky | None, lowest_hz: float) -> bool:
        """Whether the PSD above `lowest_hz`, the HWPSS or the white-noise level breaks a limit."""
        sky_power, sky_hwpss = np.zeros(len(fast.f_hz)), np.zeros(self._hwpss.shape)
        if sky is not None:
            count = len(self._segments.starts)
            segments = replace(self._segments, starts=np.arange(count) * self._segments.length)
            seen = sky_streams(sky._replace(templates={}), self._followed, 0)
            found = segments.measure(self._followed, seen)
            sky_power = found.power.max(axis=0)[: self._edges[-1]]
            sky_power = np.maximum.reduceat(sky_power, self._edges[:-1])
            if found.hwpss.size == self._hwpss.shape[1] * len(found.power):
                f_hz = found.hwpss_hz.clip(segments.f_hz[1])
                sky_hwpss = found.hwpss.max(axis=0) / self._noise.power(f_hz)
        share = _SKY_MARGIN * sky_power / self._noise.power(fast.f_hz)
        excess = fast.measured > fast.allowed + share
        excess |= fast.peak > self._segments.line_limit * (1 + share / _SKY_MARGIN)
        locked = self._hwpss > HWPSS_LIMIT + _SKY_MARGIN * sky_hwpss
        level = fast.noisier | fast.quieter
        return bool(excess[:, fast.f_hz > lowest_hz].any() or locked.any() or level.any())


def _is_sky(sky: FittedSky, excerpt: ScanLayout, stretches: np.ndarray) -> bool:
    """Whether the outliers in these stretches of TOD vanish once the map is subtracted."""
    seen = sky_streams(sky._replace(templates={}), excerpt, 0)
    return is_calm(stretches - seen.reshape(stretches.shape), excerpt.noise.sigma[0])


def _slow_is_suspect(slow: SlowPower) -> bool:
    ground = max(slow.ground.max(), slow.polarised_ground.max(initial=0))
    peak = slow.peak[:-1].max(initial=0)
    return bool(np.any(slow.measured > slow.allowed) or peak > _SLOW_PEAK or ground > GROUND_LIMIT)


def _first_horn(layout: ScanLayout, segments: Segments) -> ScanLayout:
    """The first horn with unflagged samples in the segments, cut to those segments end to end."""
    samples, horns = segments.samples.ravel(), list(layout.horn_rows())
    live = (rows for rows in horns if not layout.bad(rows[0])[samples].all())
    return _excerpt(layout, next(live, horns[0])[:2], samples)


def _excerpt(layout: ScanLayout, rows: np.ndarray, samples: np.ndarray) -> ScanLayout:
    """A layout of only these detectors, which must share a horn, and only these samples."""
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

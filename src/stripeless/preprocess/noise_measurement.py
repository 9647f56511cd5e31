"""One round of the noise fit on one scan: measure its PSDs without the sky, and fit a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from stripeless._runtime.parallel import each
from stripeless.data.noise import Correlation, NoiseModel
from stripeless.data.scan import TOD, ScanLayout
from stripeless.mapmaking.mapmaker import FittedSky
from stripeless.preprocess.binned_fit import BinnedPower, DetectorPower, placed, split_horn
from stripeless.preprocess.noise_fit import NoiseFit, filled, fit_measured
from stripeless.preprocess.noise_likelihood import (
    MOST_DETECTORS,
    pair_coefficients,
    shape,
    significant_modes,
)
from stripeless.preprocess.periodogram import (
    CosineModes,
    Periodogram,
    bridged,
    bridging_reach,
    ratio,
    roll_off_hz,
)
from stripeless.preprocess.sky_removal import Probe, kept_fraction, sky_streams

Record = TypeVar("Record")

FEWEST_SAMPLES = 32  # a detector with fewer unflagged samples is not fitted
_SLOW_MODES = 4096  # the correlation between detectors is measured on this many of the lowest modes
_NOISELESS = 1e-5  # a residual below this fraction of the TOD's rms is only the map's rounding


class _Transformed(NamedTuple):
    """What is kept of one TOD's cosine transform. Once stacked, each field has a detector axis."""

    power: np.ndarray  # (bin,) uK²
    slow: np.ndarray  # (mode,) the amplitudes of the lowest modes, uK


@dataclass(frozen=True)
class Measurement:
    """A scan with its current noise model, and the maps that were made with that model.

    `sky` is the map of the data, and `probe_sky` that of the probe (see `sky_removal`).
    """

    layout: ScanLayout
    signal: TOD
    sky: FittedSky
    probe_sky: FittedSky | None  # without it, the fit is not corrected for what the map absorbs
    key: int  # seeds the probe
    passband: float = 1.0  # the highest frequency to fit, as a fraction of Nyquist

    def refit(self, first: NoiseFit, spectrum: str = "auto", threads: int = 1) -> NoiseFit:
        """Improve on `first`, the fit behind the maps. Each rank of a team gets every detector."""
        modes = CosineModes.for_fitting(
            self.layout.samples, self.layout.sample_rate_hz, self.passband
        )
        streams, splits, horn, good = self._gather(first.detectors, modes, threads)
        guess, live = filled(first.model, 1), np.any(streams[0].power > 0, axis=1)
        if not live.any():
            unseen = Periodogram.empty(len(live))
            return replace(first, model=fit_measured(unseen), periodogram=unseen, binned=None)
        f_hz, counts = modes.centres_hz, np.outer(live, modes.counts)
        data, *probes = (Periodogram(f_hz, stream.power, counts) for stream in streams)
        kept = np.ones_like(data.power)
        if probes:
            kept = kept_fraction(probes[0], probes[1], shape(f_hz, guess))

        bins, rows = modes.coarser, np.flatnonzero(live)
        bins_kept = kept[rows] @ modes.shares_of(bins)
        splits = [DetectorPower(*(field[rows] for field in split)) for split in splits]
        power = BinnedPower.of(splits, horn[rows], bins_kept, good[rows], bins)
        highest_hz = roll_off_hz(power.f_hz, power.power.apart, power.modes)
        power, trusted = power.below(highest_hz), np.minimum(kept, 1) * (f_hz <= highest_hz)
        data = Periodogram(f_hz, data.power / kept, data.modes * trusted)
        model = fit_measured(data)
        if len(live) <= MOST_DETECTORS and spectrum != "binned":
            model = replace(model, correlation=_correlation(streams, modes, kept, model, guess))
        binned = None
        if spectrum != "power-law":
            binned = placed(power.fit(model.select(rows)), rows, len(live))
            model = binned if spectrum == "binned" or power.rejects(model.select(rows)) else model
        return replace(first, model=model, periodogram=data, binned=binned)

    def _gather(
        self, names: tuple[str, ...], modes: CosineModes, threads: int
    ) -> tuple[list[_Transformed], list[DetectorPower], np.ndarray, np.ndarray]:
        """The results of `_horn` from the whole team, stacked in the order of `names`.

        Returns the transforms, the splits, each detector's horn, and its unflagged fraction.
        """
        layout = self.layout
        probe = None if self.probe_sky is None else Probe(layout, modes, self.key)
        horns = range(len(layout.pointing.pixel))
        own = list(each(lambda horn: self._horn(horn, modes, probe), horns, threads))
        horns_found = enumerate(horn for part in layout.team.gather(own) for horn in part)
        found = {name: (*parts, k) for k, horn in horns_found for name, parts in horn.items()}
        streams, splits, good, horn = zip(*(found[name] for name in names), strict=True)
        return (
            _stacked(_Transformed, streams),
            _stacked(DetectorPower, splits),
            np.array(horn),
            np.array(good),
        )

    def _horn(
        self, horn: int, modes: CosineModes, probe: Probe | None
    ) -> dict[str, tuple[list[_Transformed], list[DetectorPower], float]]:
        """For each detector of one horn: its transforms, its splits and its unflagged fraction.

        The transforms are of the TOD minus the map and, given a probe, of the probe and of the
        probe minus its map. The splits (see `split_horn`) are of the raw TOD, and then of each of
        those.
        """
        layout, rows = self.layout, np.flatnonzero(self.layout.detectors.horn == horn)
        signal, sky = self.signal[rows], sky_streams(self.sky, layout, horn)
        absorbed = sky if self.probe_sky is None else sky_streams(self.probe_sky, layout, horn)
        kinds = np.zeros((1 if probe is None else 3, len(rows), len(modes.f_hz)), np.float32)
        raw = np.zeros_like(kinds[0])
        for k, row in enumerate(rows.tolist()):
            gaps = layout.bad(row) | (layout.pointing.pixel[horn] < 0)
            with np.errstate(all="ignore"):  # flagged samples may hold anything
                kinds[0, k] = self._transform(signal[k] - sky[k], gaps, row, modes)
            if _is_rounding(kinds[0, k], signal[k], gaps):
                kinds[0, k] = 0
                continue
            raw[k] = self._transform(signal[k], gaps, row, modes)
            if probe is not None:
                kinds[1, k] = probe.amplitudes(row)
                left = modes.stream(kinds[1, k]) - absorbed[k]
                kinds[2, k] = self._transform(left, gaps, row, modes)
        sees = layout.noise.sigma[rows], layout.detectors.intensity[rows], modes.coarser
        splits = [split_horn(kind, *sees) for kind in (raw, *kinds)]
        return {
            layout.detectors.name[row]: (
                [_Transformed(modes.power(a), a[:_SLOW_MODES].copy()) for a in kinds[:, k]],
                [split[k] for split in splits],
                1 - float(layout.bad(row).mean()),
            )
            for k, row in enumerate(rows)
        }

    @cached_property
    def _reach(self) -> np.ndarray:
        """The `bridging_reach`, made equal within a horn so that shared noise is bridged alike."""
        reach, horn = bridging_reach(self.layout), self.layout.detectors.horn
        least = np.full(len(self.layout.pointing.pixel), self.layout.samples)
        np.minimum.at(least, horn, reach)
        return least[horn]

    def _transform(
        self, stream: np.ndarray, gaps: np.ndarray, row: int, modes: CosineModes
    ) -> np.ndarray:
        if len(gaps) - np.count_nonzero(gaps) < FEWEST_SAMPLES:
            return np.zeros(len(modes.f_hz), np.float32)
        return modes.transform(bridged(stream, gaps, self._reach[row]))


def _stacked(kind: Callable[..., Record], by_detector: Sequence[Sequence[Any]]) -> list[Record]:
    """Turn a list of records for each detector into one list of records with a detector axis."""
    streams = zip(*by_detector, strict=True)
    return [kind(*map(np.array, zip(*records, strict=True))) for records in streams]


def _is_rounding(amplitudes: np.ndarray, stream: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether the residual's `amplitudes` are so small that the TOD `stream` holds no noise."""
    if not amplitudes.any():
        return True
    good = stream[~gaps] if gaps.any() else stream
    spread = good[:: 1 + len(good) // 4096].std(dtype=float)
    return bool(np.linalg.norm(amplitudes) < _NOISELESS * spread * len(amplitudes) ** 0.5)


def _correlation(
    streams: list[_Transformed],
    modes: CosineModes,
    kept: np.ndarray,
    model: NoiseModel,
    guess: NoiseModel,
) -> Correlation:
    """The correlation of the 1/f noise, less the bias that subtracting a map gave the probe's."""
    f_hz = modes.f_hz[:_SLOW_MODES]
    kept = kept[:, np.searchsorted(np.cumsum(modes.counts), np.arange(len(f_hz)), side="right")]

    def coefficients(slow: np.ndarray, model: NoiseModel) -> np.ndarray:
        shapes = shape(f_hz, model)
        whitened = ratio(slow, model.sigma[:, None] * np.sqrt(shapes))
        return pair_coefficients(whitened, 1 - 1 / shapes)

    model = filled(model, 1)
    found = coefficients(streams[0].slow / np.sqrt(kept), model)
    if len(streams) > 1:
        found += coefficients(streams[1].slow, guess)
        found -= coefficients(streams[2].slow / np.sqrt(kept), guess)
    return significant_modes(found, np.minimum(kept, 1) * (1 - 1 / shape(f_hz, model)))

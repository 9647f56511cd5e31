"""Noise spectra in frequency bins: each detector's own, its horn's, and the focal plane's modes.

A horn's detectors are first split into their weighted mean and what is left. Atmosphere is in the
mean alone, so the rest measures their own noise. The horns' means then give the modes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stripeless.data.noise import MOST_MODES, BinnedSpectra, Correlation, NoiseModel
from stripeless.preprocess.noise_likelihood import fit_periodogram
from stripeless.preprocess.periodogram import CosineModes, Periodogram, ratio
from stripeless.preprocess.plane_modes import fit_modes, shrunk

_SAMPLED = 256  # cosine modes of each bin that the focal plane's modes are found from
_DOMINANT = 30  # shared power over own power, from which it measures the gains of a pair
_SHARED_ERRORS = 5  # by which a bin's shared power must exceed 0 for a horn to count as a pair
_GOOD_ENOUGH = 0.1  # the relative error at which a direct measure of own power gets half the say
_DEEPEST_DIP = 0.25
_SPOILED = 1.3
_SPECTRA = "total", "apart", "shared"
_TRACE = 1e-6  # of the white level: marks a pair whose shared power is all in the modes


class DetectorPower(NamedTuple):
    """What is kept of one detector's stream. Stacked, each field gains a detector axis."""

    total: np.ndarray  # (bin,) uK²
    apart: np.ndarray  # (bin,) its own power, as its difference from the rest of its horn shows
    shared: np.ndarray  # (bin,) its cross-power with them; noisy, so it may be negative
    coupling: Any  # its share of the horn's mean
    weight: Any  # its weight in that mean
    sampled: np.ndarray  # (mode,) some amplitudes from each bin


def sampled_modes(bins: CosineModes) -> list[np.ndarray]:
    """For each bin, evenly spread modes. They bound the cost of the fit."""
    counts = np.minimum(bins.counts, _SAMPLED)
    spans = zip(bins.starts, bins.counts, counts, strict=True)
    return [start + np.arange(count) * width // count for start, width, count in spans]


def split_horn(
    amplitudes: np.ndarray, sigma: np.ndarray, intensity: np.ndarray, bins: CosineModes
) -> list[DetectorPower]:
    """From a horn's cosine amplitudes, (detector, mode), and its white levels."""
    total, live = bins.power(amplitudes), amplitudes.any(axis=1)
    sampled = amplitudes[:, np.concatenate([np.zeros(0, int), *sampled_modes(bins)])]
    coupling = np.where(live, np.abs(intensity) if np.any(intensity * live) else 1.0, 0.0)
    if np.count_nonzero(coupling) < 2:
        return [
            DetectorPower(p, p, 0 * p, 0.0, 0.0, a) for p, a in zip(total, sampled, strict=True)
        ]
    for measure_gains in (True, False):
        weight = coupling / sigma**2 / np.sum(coupling**2 / sigma**2)
        mean = weight.astype(amplitudes.dtype) @ amplitudes
        rest = amplitudes - np.outer(coupling.astype(amplitudes.dtype), mean)
        together, left, paired = bins.power(mean), bins.power(rest), coupling > 0
        # The rest of a horn of n holds the noise of n - 1 detectors.
        own = np.sum(left[paired] / sigma[paired, None] ** 2, axis=0) / (paired.sum() - 1)
        own_in_mean = own / np.sum(coupling**2 / sigma**2)
        trust = ratio(bins.counts * (together > _DOMINANT * own_in_mean), own)
        if not (measure_gains and trust.any()):
            break
        gain_errors = bins.power(rest, mean) @ trust / (together @ trust)
        refined = np.maximum(coupling + gain_errors, 0) * paired
        coupling = refined if np.count_nonzero(refined) > 1 else coupling
    apart = np.where(paired[:, None], np.outer(sigma**2, own), total)
    cross = (together - weight**2 @ total) / (1 - np.sum((weight * coupling) ** 2))
    shared = np.outer(coupling**2, cross)
    parts = total, apart, shared, coupling, weight, sampled
    return [DetectorPower(*fields) for fields in zip(*parts, strict=True)]


@dataclass(frozen=True)
class BinnedPower:
    """A scan's detectors that have any noise, corrected for what the map of the sky absorbed."""

    f_hz: np.ndarray  # (bin,)
    modes: np.ndarray  # (detector, bin): the degrees of freedom
    horn: np.ndarray  # (detector,)
    power: DetectorPower  # stacked
    bin_of_sample: np.ndarray  # (mode,)

    @classmethod
    def of(
        cls,
        splits: list[DetectorPower],
        horn: np.ndarray,
        kept: np.ndarray,
        good: np.ndarray,
        bins: CosineModes,
    ) -> BinnedPower:
        """From the splits of the data, and of any probe, before and after the map is taken out.

        `kept` is the fraction of each detector's power that this leaves in each bin, and `good`
        that of its samples which are not flagged.
        """
        raw, power, *probes = splits
        # A pair must be scaled alike, or its sum would leak into its difference.
        in_mean = (power.weight * power.coupling)[:, None]
        of_mean, of_rest = (
            np.where(in_mean > 0, _mean_by_group(horn, kept, share), kept)
            for share in (in_mean, (1 - in_mean) * (in_mean > 0))
        )
        which = np.repeat(np.arange(len(bins.counts)), np.minimum(bins.counts, _SAMPLED))
        # A map's own error is the same in both of a pair, and so passes for shared noise.
        added = probes[1].shared / of_mean - probes[0].shared if probes else 0
        power = power._replace(
            total=power.total / kept,
            apart=power.apart / of_rest,
            shared=power.shared / of_mean - added,
            sampled=power.sampled / np.sqrt(of_mean[:, which]),
        )
        # The sky only adds power. Where the raw data have less, noise has spoiled the map.
        raw = raw._replace(**{key: getattr(raw, key) / good[:, None] for key in _SPECTRA})
        spoiled = (_by_group(horn, power.total) > _SPOILED * _by_group(horn, raw.total))[horn]
        power = power._replace(
            total=np.where(spoiled, raw.total, power.total),
            apart=np.where(spoiled, raw.apart, power.apart),
            shared=np.where(spoiled, raw.shared, power.shared),
            sampled=np.where(spoiled[:, which], raw.sampled, power.sampled),
        )
        f_hz = bins.bin_mean(bins.f_hz**-2.0) ** -0.5  # where a usual drift equals its mean
        return cls(f_hz, bins.counts * np.minimum(kept, 1), horn, power, which)

    def below(self, highest_hz: float) -> BinnedPower:
        count = max(1, np.count_nonzero(self.f_hz <= highest_hz))
        used = self.bin_of_sample < count
        spectra = {k: getattr(self.power, k)[:, :count] for k in _SPECTRA}
        power = self.power._replace(**spectra, sampled=self.power.sampled[:, used])
        modes, which = self.modes[:, :count], self.bin_of_sample[used]
        return BinnedPower(self.f_hz[:count], modes, self.horn, power, which)

    def defies(self, model: NoiseModel) -> bool:
        """Whether a power law is far from some bin of the detectors, or of pairs' differences."""
        power, expected, paired = self.power, model.power(self.f_hz), self.power.coupling > 0
        shares = model.correlation or Correlation(np.zeros((len(paired), 0)))
        drift = model.sigma[:, None] ** 2 * model.drift(self.f_hz)
        weight, share = power.weight[:, None], ratio(power.weight, power.coupling)[:, None]
        in_mean = _by_group(self.horn, weight**2 * (expected - (1 - shares.own[:, None]) * drift))
        for mode in shares.modes.T:
            in_mean += _by_group(self.horn, weight * mode[:, None] * np.sqrt(drift)) ** 2
        differences = _by_group(self.horn, paired[:, None]) - 1
        measured = differences * _by_group(self.horn, weight**2 * power.apart)
        apart = ratio(measured, _by_group(self.horn, share * expected) - in_mean)[self.horn]
        # The first bin is too wide for its mean to be the power at one frequency.
        total, modes = (power.total / expected)[:, 1:], self.modes[:, 1:]
        return _far(total, modes) or _far(apart[paired, 1:], modes[paired] / 2)

    def fit(self, power_law: NoiseModel) -> NoiseModel:
        """The binned model. `power_law` is the fit to the same data, and gives the slope."""
        power, errors = self.power, self._shared_errors()
        paired, shared = errors.max(axis=1) > _SHARED_ERRORS, power.shared * (errors > 2)
        # Beside strong shared noise, only the difference shows a detector's own.
        doubt = (
            ratio(shared, power.apart) * (2 / self.modes) + ratio(0.1 * shared, power.apart) ** 2
        )
        alone = 1 / (1 + _by_group(self.horn, doubt)[self.horn] / _GOOD_ENOUGH**2)
        own = power.apart + alone * (power.total - shared - power.apart)
        own = np.where(paired[:, None], np.maximum(own, 1e-3 * power.apart), power.total)

        # A channel is a pair's mean, or a detector by itself.
        label = np.where(paired, self.horn, self.horn.max() + 1 + np.arange(len(paired)))
        _, first, channel = np.unique(label, return_index=True, return_inverse=True)
        coupling, weight = np.where(paired, [power.coupling, power.weight], 1.0)[:, :, None]
        own_in_channel = _by_group(channel, weight**2 * own)
        total = own_in_channel + paired[first, None] * (shared / coupling**2)[first]
        sampled = _by_group(channel, weight * power.sampled)
        total = np.maximum(total, 1e-3 * own_in_channel)
        loadings, mode_power, unshared = fit_modes(sampled, total, self.bin_of_sample)

        own = np.where(paired[:, None], own, unshared[channel])
        smooth = fit_periodogram(Periodogram(self.f_hz, own, self.modes))
        own = shrunk(own, smooth.power(self.f_hz), self.modes)
        shared = (unshared - own_in_channel)[channel]
        shared *= shared > 2 * own_in_channel[channel] * np.sqrt(4 / self.modes)
        sigma = smooth.sigma[:, None]
        horn = np.maximum(shared, _TRACE * own_in_channel[channel, -1:]) * paired[:, None]
        parts = _without_dips(own / sigma**2) - 1, _without_dips(horn) * (coupling / sigma) ** 2
        parts, mode_power = (parts[0].clip(0), parts[1]), _without_dips(mode_power)
        spectra = BinnedSpectra(self.f_hz, *parts, loadings[channel] * coupling / sigma, mode_power)
        return summarised(smooth.sigma, spectra, power_law.alpha)

    def _shared_errors(self) -> np.ndarray:
        """By how many errors each horn's shared power exceeds 0: (detector, bin)."""
        power, paired = self.power, (self.power.coupling > 0)[:, None]
        scale = np.where(paired, power.coupling[:, None] ** 2, 1)
        own = np.exp(_mean_by_group(self.horn, np.log(power.apart / scale + 1e-300), paired))
        modes = _mean_by_group(self.horn, self.modes, paired)
        return np.log1p(2 * np.maximum(power.shared / scale, 0) / own) * np.sqrt(modes / 4)


def summarised(sigma: np.ndarray, spectra: BinnedSpectra, alpha: np.ndarray) -> NoiseModel:
    return NoiseModel(sigma, spectra.knee_hz(spectra.total), alpha, spectra=spectra)


def _by_group(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.zeros((group.max() + 1, *values.shape[1:]))
    np.add.at(sums, group, values)
    return sums


def _mean_by_group(group: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each member, the weighted mean of its group."""
    return ratio(_by_group(group, weights * values), _by_group(group, weights))[group]


def _without_dips(power: np.ndarray) -> np.ndarray:
    """A bin far below a faster one is likelier wrong than quiet, and would get all the weight."""
    return np.maximum(power, _DEEPEST_DIP * np.maximum.accumulate(power[:, ::-1], axis=1)[:, ::-1])


def _far(measured: np.ndarray, modes: np.ndarray) -> bool:
    """Whether ratios of chi² with these `modes` are both clearly and materially not 1."""
    if not len(measured):
        return False
    distance, count = measured - 1 - np.log(np.maximum(measured, 1e-30)), len(measured)
    chance = (1 + 6 * np.sqrt(2 / count) + 20 / count) * np.mean(1 / modes, axis=0)
    return bool(np.any(distance.mean(axis=0) > 0.1 + chance) or np.any(distance > 0.3 + 40 / modes))


def placed(model: NoiseModel, rows: np.ndarray, count: int) -> NoiseModel:
    """A binned model of some `rows` among `count` detectors. The others get NaN."""
    assert model.spectra is not None

    def spread(values: np.ndarray, fill: float) -> np.ndarray:
        whole = np.full((count, *values.shape[1:]), fill)
        whole[rows] = values
        return whole

    parts = {key: spread(getattr(model.spectra, key), 0.0) for key in ("own", "horn", "modes")}
    sigma, f_knee_hz, alpha = (
        spread(v, np.nan) for v in (model.sigma, model.f_knee_hz, model.alpha)
    )
    return NoiseModel(sigma, f_knee_hz, alpha, spectra=replace(model.spectra, **parts))


def pool_binned(parts: Sequence[tuple[np.ndarray, NoiseModel]], alpha: np.ndarray) -> NoiseModel:
    """The mean of several scans' binned models, each with the rows that its detectors take."""
    spectra = [model.spectra for _, model in parts if model.spectra is not None]
    f_hz = max((s.f_hz for s in spectra), key=len)
    white, scans = np.zeros((2, len(alpha), 1))
    own, horn = np.zeros((2, len(alpha), len(f_hz)))
    loadings, powers = [], []
    for (rows, model), part in zip(parts, spectra, strict=True):
        sigma = np.nan_to_num(model.sigma)[:, None]
        white[rows], scans[rows] = white[rows] + sigma**2, scans[rows] + (sigma > 0)
        own[rows] += sigma**2 * part.at(part.own, f_hz)
        strength = part.horn.sum(axis=1, keepdims=True)  # the floor must not tilt a pair's ratio
        horn[rows] += sigma**2 * strength * part.at(ratio(1e6 * part.horn, strength), f_hz) / 1e6
        loadings.append(np.zeros((len(alpha), part.modes.shape[1])))
        loadings[-1][rows] = sigma * part.modes
        powers.append(part.at(part.mode_power, f_hz))
    own, horn = ratio(own, white), ratio(horn, white)
    every, power = ratio(np.hstack(loadings), np.sqrt(white)), np.vstack(powers)

    # Keep the modes that stand highest above the rest of the noise, and give the remainder back.
    rank = min(MOST_MODES, max(s.modes.shape[1] for s in spectra))
    height = np.sqrt(power @ (1 / np.mean(1 + own + horn, axis=0)))
    modes = np.linalg.svd(every * height, full_matrices=False)[0][:, :rank]
    left = (every - modes @ (modes.T @ every)) ** 2 @ power
    paired = horn.any(axis=1, keepdims=True)
    mode_power = (modes.T @ every) ** 2 @ power
    pooled = BinnedSpectra(f_hz, own + ~paired * left, horn + paired * left, modes, mode_power)
    return summarised(
        np.sqrt(np.where(white > 0, ratio(white, scans), np.nan))[:, 0], pooled, alpha
    )

"""Fitting noise PSDs in frequency bins: each detector's own, its horn's, and the common modes'.

The detectors of a horn are first split into their weighted mean and the rest, which for a pair are
the pair sum and the pair difference. Atmosphere is only in the mean, so the rest measures the
detectors' own noise. The horns' means then give the common modes of the focal plane.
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

_SAMPLED = 256  # the common modes are found from at most this many cosine modes in each bin
_DOMINANT = 30  # a bin whose shared power is this many times its own power measures a pair's gains
_SHARED_SIGMAS = 5  # a horn counts as a pair if its shared power is this significant in some bin
# A detector's own power is its total less what it shares, or else comes from the pair difference.
# The two get equal weight when the first has this relative error.
_GOOD_ENOUGH = 0.1
_DEEPEST_DIP = 0.25  # no bin may fall below this fraction of a bin at a higher frequency
_SPOILED = 1.3  # if subtracting the map raises a bin's power by this factor, the raw TOD is used
_SPECTRA = "total", "apart", "shared"
_TRACE = 1e-6  # of the white-noise level: marks a pair even if its shared power is all in the modes


class DetectorPower(NamedTuple):
    """One detector's PSD, split by what it shares with its horn. Stacking adds a detector axis."""

    total: np.ndarray  # (bin,) uK²
    apart: np.ndarray  # (bin,) its own power, measured from its difference from its horn's mean
    shared: np.ndarray  # (bin,) its cross-power with the rest of its horn; noise can make it < 0
    coupling: Any  # its gain to what the horn shares; 0 if it is not paired
    weight: Any  # its weight in the horn's mean
    sampled: np.ndarray  # (mode,) its amplitudes in the `sampled_modes`


def sampled_modes(bins: CosineModes) -> list[np.ndarray]:
    """The indices of some evenly spread modes in each bin. Using only these bounds the cost."""
    counts = np.minimum(bins.counts, _SAMPLED)
    spans = zip(bins.starts, bins.counts, counts, strict=True)
    return [start + np.arange(count) * width // count for start, width, count in spans]


def split_horn(
    amplitudes: np.ndarray, sigma: np.ndarray, intensity: np.ndarray, bins: CosineModes
) -> list[DetectorPower]:
    """Split the PSD of each detector of one horn into its own part and the part that is shared.

    `amplitudes` are the cosine amplitudes, (detector, mode) in uK. `sigma` is each detector's
    white-noise rms, and `intensity` its response to I, which is the first guess at its coupling.
    """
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
        # Once the mean is removed, n detectors have n - 1 independent noise streams left.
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
    """The binned PSDs of a scan's live detectors, corrected for the noise that the map absorbed."""

    f_hz: np.ndarray  # (bin,)
    modes: np.ndarray  # (detector, bin): the degrees of freedom
    horn: np.ndarray  # (detector,)
    power: DetectorPower  # stacked
    bin_of_sample: np.ndarray  # (mode,) the bin of each amplitude in `power.sampled`

    @classmethod
    def of(
        cls,
        splits: list[DetectorPower],
        horn: np.ndarray,
        kept: np.ndarray,
        good: np.ndarray,
        bins: CosineModes,
    ) -> BinnedPower:
        """Correct the measured PSDs, and fall back on the raw TOD where the map has spoiled them.

        Args:
            splits: Those of the raw TOD and of the TOD minus the map. If there is a probe, those of
                the probe and of the probe minus its map follow.
            kept: The fraction of the noise that survives the subtraction: (detector, bin).
            good: The fraction of each detector's samples that are not flagged.
        """
        raw, power, *probes = splits
        # Both detectors of a pair need one correction, or the sum would leak into the difference.
        in_mean = (power.weight * power.coupling)[:, None]
        of_mean, of_rest = (
            np.where(in_mean > 0, _mean_by_group(horn, kept, share), kept)
            for share in (in_mean, (1 - in_mean) * (in_mean > 0))
        )
        which = np.repeat(np.arange(len(bins.counts)), np.minimum(bins.counts, _SAMPLED))
        # The map's own error is the same in both detectors, so it looks like shared noise.
        added = probes[1].shared / of_mean - probes[0].shared if probes else 0
        power = power._replace(
            total=power.total / kept,
            apart=power.apart / of_rest,
            shared=power.shared / of_mean - added,
            sampled=power.sampled / np.sqrt(of_mean[:, which]),
        )
        # The sky can only add power. Where the raw TOD has less, the map has added noise.
        raw = raw._replace(**{key: getattr(raw, key) / good[:, None] for key in _SPECTRA})
        spoiled = (_by_group(horn, power.total) > _SPOILED * _by_group(horn, raw.total))[horn]
        power = power._replace(
            total=np.where(spoiled, raw.total, power.total),
            apart=np.where(spoiled, raw.apart, power.apart),
            shared=np.where(spoiled, raw.shared, power.shared),
            sampled=np.where(spoiled[:, which], raw.sampled, power.sampled),
        )
        f_hz = bins.bin_mean(bins.f_hz**-2.0) ** -0.5  # where a 1/f² PSD equals its mean in the bin
        return cls(f_hz, bins.counts * np.minimum(kept, 1), horn, power, which)

    def below(self, highest_hz: float) -> BinnedPower:
        """Only the bins up to `highest_hz`, but at least the first."""
        count = max(1, np.count_nonzero(self.f_hz <= highest_hz))
        used = self.bin_of_sample < count
        spectra = {k: getattr(self.power, k)[:, :count] for k in _SPECTRA}
        power = self.power._replace(**spectra, sampled=self.power.sampled[:, used])
        modes, which = self.modes[:, :count], self.bin_of_sample[used]
        return BinnedPower(self.f_hz[:count], modes, self.horn, power, which)

    def rejects(self, model: NoiseModel) -> bool:
        """Whether the power law `model` is far from the detectors' or pair differences' PSDs."""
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
        return _far_from_one(total, modes) or _far_from_one(apart[paired, 1:], modes[paired] / 2)

    def fit(self, power_law: NoiseModel) -> NoiseModel:
        """The binned noise model. Its slope is copied from `power_law`, a fit to the same data."""
        power, sigmas = self.power, self._shared_significance()
        paired, shared = sigmas.max(axis=1) > _SHARED_SIGMAS, power.shared * (sigmas > 2)
        # Under strong shared noise, only the pair difference measures a detector's own noise.
        doubt = (
            ratio(shared, power.apart) * (2 / self.modes) + ratio(0.1 * shared, power.apart) ** 2
        )
        alone = 1 / (1 + _by_group(self.horn, doubt)[self.horn] / _GOOD_ENOUGH**2)
        own = power.apart + alone * (power.total - shared - power.apart)
        own = np.where(paired[:, None], np.maximum(own, 1e-3 * power.apart), power.total)

        # A channel is the mean of a pair, or a detector that has no pair.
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

    def _shared_significance(self) -> np.ndarray:
        """The significance, in sigma, of the power that each horn shares: (detector, bin)."""
        power, paired = self.power, (self.power.coupling > 0)[:, None]
        scale = np.where(paired, power.coupling[:, None] ** 2, 1)
        own = np.exp(_mean_by_group(self.horn, np.log(power.apart / scale + 1e-300), paired))
        modes = _mean_by_group(self.horn, self.modes, paired)
        return np.log1p(2 * np.maximum(power.shared / scale, 0) / own) * np.sqrt(modes / 4)


def summarised(sigma: np.ndarray, spectra: BinnedSpectra, alpha: np.ndarray) -> NoiseModel:
    """A noise model with binned PSDs. Its knee frequency and slope are only a summary of them."""
    return NoiseModel(sigma, spectra.knee_hz(spectra.total), alpha, spectra=spectra)


def _by_group(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of the rows of `values` in each group."""
    sums = np.zeros((group.max() + 1, *values.shape[1:]))
    np.add.at(sums, group, values)
    return sums


def _mean_by_group(group: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each member, the weighted mean of its group."""
    return ratio(_by_group(group, weights * values), _by_group(group, weights))[group]


def _without_dips(power: np.ndarray) -> np.ndarray:
    """Raise any bin that lies far below a bin at a higher frequency.

    Such a dip is more likely an error than real, and it would get nearly all of the weight.
    """
    return np.maximum(power, _DEEPEST_DIP * np.maximum.accumulate(power[:, ::-1], axis=1)[:, ::-1])


def _far_from_one(measured: np.ndarray, modes: np.ndarray) -> bool:
    """Whether ratios of measured to model power differ from 1 both significantly and by much.

    `measured` and its degrees of freedom, `modes`, are (detector, bin).
    """
    if not len(measured):
        return False
    distance, count = measured - 1 - np.log(np.maximum(measured, 1e-30)), len(measured)
    chance = (1 + 6 * np.sqrt(2 / count) + 20 / count) * np.mean(1 / modes, axis=0)
    return bool(np.any(distance.mean(axis=0) > 0.1 + chance) or np.any(distance > 0.3 + 40 / modes))


def placed(model: NoiseModel, rows: np.ndarray, count: int) -> NoiseModel:
    """Expand a binned model of some `rows` to all `count` detectors. The others get NaN."""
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
    """The mean of several scans' binned models, each with its detectors' rows in the result."""
    spectra = [model.spectra for _, model in parts if model.spectra is not None]
    f_hz = max((s.f_hz for s in spectra), key=len)
    white, scans = np.zeros((2, len(alpha), 1))
    own, horn = np.zeros((2, len(alpha), len(f_hz)))
    loadings, powers = [], []
    for (rows, model), part in zip(parts, spectra, strict=True):
        sigma = np.nan_to_num(model.sigma)[:, None]
        white[rows], scans[rows] = white[rows] + sigma**2, scans[rows] + (sigma > 0)
        own[rows] += sigma**2 * part.at(part.own, f_hz)
        # Interpolate the shape alone, so that the floor in `at` cannot change a pair's ratio.
        strength = part.horn.sum(axis=1, keepdims=True)
        horn[rows] += sigma**2 * strength * part.at(ratio(1e6 * part.horn, strength), f_hz) / 1e6
        loadings.append(np.zeros((len(alpha), part.modes.shape[1])))
        loadings[-1][rows] = sigma * part.modes
        powers.append(part.at(part.mode_power, f_hz))
    own, horn = ratio(own, white), ratio(horn, white)
    every, power = ratio(np.hstack(loadings), np.sqrt(white)), np.vstack(powers)

    # Keep the modes that stand highest above the rest of the noise. The power of the others goes to
    # each horn, or to the detector itself if it has no pair.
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

"""Bandpowers without the noise bias, the filter's suppression and the E modes that it leaks.

The paper's kernel holds the transfer function, K = P M F B^2 Q. With F constant in each band that
is the unfiltered kernel times diag(F), so everything is decoupled first and divided by F last.
F is measured on decoupled bandpowers too. The mean is then right for the fiducial spectra
whatever a filter moves between bands, and every method has the same expected bandpowers.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stripeless.spectra.bootstrap import Resampled, resample, resampled_mean, scatter, stacked
from stripeless.spectra.leakage import SkyMeans, leaks_by_source, scaled_to_measured
from stripeless.spectra.master import BB, EB, EE, TE, TT, Master

# Each set of simulations has its own bootstrap draws, which all methods share.
_DATA, _NOISE, _E_ONLY, _B_ONLY = range(4)
# Below these, what a band holds is mostly spilt from its neighbours, and dividing by F is no cure.
LEAST_TRANSFER, LEAST_TRANSFER_ERRORS = 0.01, 2
# These pass through zero, so each takes its transfer function from two others.
_PARENTS = {EB: (EE, BB), TE: (TT, EE)}


class Skies(NamedTuple):
    """Pseudo-bandpowers [sky, spectrum, carried band] of noiseless skies.

    `no_b` is for maps with I. It holds T and the very E of `e_only`, which has no T.
    """

    e_only: np.ndarray
    b_only: np.ndarray
    no_b: np.ndarray | None = None


@dataclass(frozen=True)
class Estimates:
    """One method's results, each [spectrum, band] in C_l with the window and beam removed.

    `bandpowers` has a leading axis of realisations. `noise_bias` and `spurious` are what was
    subtracted before dividing by `transfer`. `noise_std` and `spurious_std` are their scatter in
    one realisation, and `b_only_std` that of skies with B modes alone.
    Bandpowers are NaN where the transfer function is not `measurable`. `observed` is the data's,
    with the debiasing's error alone in its draws. `windows[spectrum, band, l]` take C_l to `input`.
    """

    input: np.ndarray
    bandpowers: Resampled
    transfer: Resampled
    noise_bias: Resampled
    spurious: Resampled
    noise_std: np.ndarray
    spurious_std: np.ndarray
    b_only_std: np.ndarray
    observed: Resampled
    windows: np.ndarray

    @property
    def mean(self) -> Resampled:
        return Resampled(self.bandpowers.samples.mean(axis=1))

    @property
    def std(self) -> Resampled:
        return scatter(self.bandpowers)

    @property
    def errors(self) -> np.ndarray:
        """Of `observed`: the realisations' scatter and the debiasing's error together."""
        return np.sqrt(np.sum(self._deviations() ** 2, axis=0) + self.observed.error**2)

    @property
    def covariance(self) -> np.ndarray:
        """The same, as [spectrum, band, spectrum, band]."""
        deviations = self._deviations()
        sample = np.tensordot(deviations, deviations, axes=(0, 0))
        return sample + self.observed.covariance.reshape(sample.shape)

    def _deviations(self) -> np.ndarray:
        values = self.bandpowers.value
        return (values - values.mean(axis=0)) / np.sqrt(len(values) - 1 or np.nan)


def transfer_function(filtered: SkyMeans, unfiltered: SkyMeans) -> Resampled:
    """The paper's F_l: mean filtered over mean unfiltered power.

    The skies are the same above and below the line, which cancels most of their sample variance.
    """
    ratios = [above / below for above, below in zip(filtered, unfiltered, strict=True)]
    count = len(ratios[0].value)
    rows = {own: ratio[own] for own, ratio in zip((EE, BB, TT), ratios, strict=True) if own < count}
    for spectrum, parents in _PARENTS.items():
        if spectrum < count:
            first, second = (np.maximum(rows[parent].samples, 0) for parent in parents)
            rows[spectrum] = Resampled(np.sqrt(first * second))
    return stacked([rows[spectrum] for spectrum in range(count)])


def measurable(transfer: Resampled) -> np.ndarray:
    """Whether each band's transfer function is large enough, and far enough from zero."""
    good = transfer.value >= np.fmax(LEAST_TRANSFER, LEAST_TRANSFER_ERRORS * transfer.error)
    for spectrum, (first, second) in _PARENTS.items():
        if spectrum < len(good):
            good[spectrum] = good[first] & good[second]
    return good


def where_measurable(transfer: Resampled) -> Resampled:
    """The transfer function to divide by: NaN in the other bands, and in draws where it is 0."""
    usable = measurable(transfer) & (transfer.samples != 0)
    return Resampled(np.where(usable, transfer.samples, np.nan))


def leakage_fraction(estimates: Estimates) -> Resampled:
    """In each band, the false B power over the true B power that the method lets through."""
    return (estimates.spurious / (where_measurable(estimates.transfer) * estimates.input))[BB]


def modified_master(
    bandpowers: Resampled, noise_bias: Resampled, spurious: Resampled, transfer: Resampled
) -> Resampled:
    """The paper's modified MASTER estimator, K^-1 P (C - <N> - <S>), on decoupled terms."""
    return (bandpowers - noise_bias - spurious) / transfer


def estimate(
    master: Master,
    fiducial: tuple[np.ndarray, ...],
    data: np.ndarray,
    noise: np.ndarray | None,
    unfiltered: Skies,
    filtered: Skies | None = None,
    seed: int = 0,
    observed: np.ndarray | None = None,
    scale_leakage: bool = False,
) -> Estimates:
    """Debias the pseudo-bandpowers `data[realisation]`, by simulations independent of them.

    Args:
        master: What decouples them.
        fiducial: The EE and BB that the skies were drawn from, and with I their TT and TE.
        data: Of simulated sky plus noise.
        noise: Of noise alone. Cross-spectra have no noise bias, and give None.
        unfiltered, filtered: The same skies before and after the method. A method that leaves
            the sky as it is has no `filtered` skies.
        seed: For the bootstrap.
        observed: Of the real data. Without them, realisation 0 stands in.
        scale_leakage: Let the leakage in each band follow the measured power, not the fiducial.
    """

    def mean(pseudo: np.ndarray, stream: int) -> Resampled:
        return resampled_mean(master.decouple(pseudo), resample(len(pseudo), seed, stream))

    def means(skies: Skies) -> SkyMeans:
        e_only, b_only, no_b = _sets(skies)
        return SkyMeans(mean(e_only, _E_ONLY), mean(b_only, _B_ONLY), mean(no_b, _E_ONLY))

    filtered = unfiltered if filtered is None else filtered
    expected = master.expected(*fiducial)
    _check(len(expected), data, unfiltered, filtered)
    after, before = means(filtered), means(unfiltered)
    transfer = transfer_function(after, before)
    # Binning leaves a trace of B in EE with no filter at all. That trace is part of `input`.
    leaks = leaks_by_source(after, before, transfer, master.expected(np.zeros(1), fiducial[BB])[EE])
    spurious, divisor = leaks[EE] + leaks[BB] + leaks[TT], where_measurable(transfer)
    no_bias = Resampled(np.zeros_like(transfer.samples))
    noise_bias = no_bias if noise is None else mean(noise, _NOISE)

    def debiased(decoupled: np.ndarray) -> Resampled:
        found = modified_master(Resampled(decoupled), noise_bias, spurious, divisor)
        return scaled_to_measured(found, expected, leaks, divisor) if scale_leakage else found

    drawn = master.decouple(data)[resample(len(data), seed, _DATA)]
    own = drawn[0, 0] if observed is None else master.decouple(observed)
    return Estimates(
        input=expected,
        bandpowers=debiased(drawn),
        transfer=transfer,
        noise_bias=noise_bias,
        spurious=spurious,
        noise_std=np.zeros_like(expected) if noise is None else _std(master.decouple(noise)),
        spurious_std=_spurious_std(master, unfiltered, filtered, transfer.value),
        b_only_std=_std(master.decouple(filtered.b_only)),
        observed=debiased(own[None, None])[0],
        windows=master.windows(len(expected)),
    )


def _sets(skies: Skies) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return skies.e_only, skies.b_only, skies.e_only if skies.no_b is None else skies.no_b


def _check(count: int, data: np.ndarray, unfiltered: Skies, filtered: Skies) -> None:
    for skies in unfiltered, filtered:
        if data.shape[-2] != count or (skies.no_b is None) != (count <= TT):
            raise ValueError("maps with I, and no others, need a fiducial TT and `no_b` skies")
    before, after = ([len(one) for one in _sets(skies)] for skies in (unfiltered, filtered))
    if before != after or before[0] != before[2]:
        raise ValueError("the filtered and the unfiltered skies must be the same skies")


def _spurious_std(
    master: Master, unfiltered: Skies, filtered: Skies, transfer: np.ndarray
) -> np.ndarray:
    e_only, b_only, no_b = (master.decouple(one) for one in _sets(filtered))
    _, plain_b, plain_no_b = (master.decouple(one) for one in _sets(unfiltered))
    from_b, from_rest = b_only - transfer * plain_b, no_b - transfer * plain_no_b
    from_b[:, EE], from_rest[:, EE] = b_only[:, EE], (no_b - e_only)[:, EE]
    from_b[:, BB], from_rest[:, BB] = 0, no_b[:, BB]
    return np.hypot(_std(from_b), _std(from_rest))


def _std(values: np.ndarray) -> np.ndarray:
    return values.std(axis=0, ddof=1) if len(values) > 1 else np.full(values.shape[1:], np.nan)

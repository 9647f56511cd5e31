"""Debiasing bandpowers: removing the noise bias, a filter's suppression and its E-to-B leakage.

This is the modified MASTER estimator of eq. 34, whose kernel includes the transfer function: K = P
M F B^2 Q. With F constant in each band, K is the unfiltered kernel times diag(F). So we decouple
every term first, and divide by F last.

F is measured on decoupled bandpowers too. The mean is then right for the fiducial spectra even if a
filter moves power between bands, and every method has the same expected bandpowers.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stripeless.spectra.bootstrap import Resampled, resample, resampled_mean, scatter, stacked
from stripeless.spectra.leakage import SkyMeans, leaks_by_source, scaled_to_measured
from stripeless.spectra.master import BB, EB, EE, TE, TT, Master

# Each set of simulations has its own bootstrap draws, which all methods share.
_DATA, _NOISE, _E_ONLY, _B_ONLY, TENSOR_STREAM = range(5)
# A band is measurable if F is at least this large, and at least this many sigma above zero.
# Otherwise it holds mostly power from its neighbours, and dividing by F does not recover its own.
LEAST_TRANSFER, LEAST_TRANSFER_ERRORS = 0.01, 2
# EB and TE pass through zero, so each takes the geometric mean of two other spectra's F.
_PARENTS = {EB: (EE, BB), TE: (TT, EE)}


class Skies(NamedTuple):
    """The pseudo-bandpowers of noiseless simulated skies, each [sky, spectrum, carried band].

    `no_b` is needed only for maps with I. Its skies have T, and the same E modes as those of
    `e_only`, which have no T.
    """

    e_only: np.ndarray
    b_only: np.ndarray
    no_b: np.ndarray | None = None


@dataclass(frozen=True)
class Estimates:
    """One method's results: C_l as [spectrum, band], with the window and beam removed.

    Attributes:
        input: The expected bandpowers of the fiducial spectra.
        bandpowers: The debiased bandpowers of the simulations, as [realisation, spectrum, band].
            They are NaN where the transfer function is not `measurable`.
        transfer: The transfer function F.
        noise_bias, spurious: The noise and leaked power that are subtracted before dividing by F.
        noise_std, spurious_std: The scatter of those two in one realisation.
        sky_std: The scatter that the filtered sky's E, B and T modes each cause alone, as [source,
            spectrum, band]. A source has the index of its spectrum: EE, BB or TT.
        observed: The debiased bandpowers of the data. Its bootstrap draws hold only the error of
            the debiasing.
        deviations: How `observed` would scatter about its mean: [realisation, spectrum, band].
        windows: The bandpower windows [spectrum, band, l], which take the sky's C_l to `input`.
    """

    input: np.ndarray
    bandpowers: Resampled
    transfer: Resampled
    noise_bias: Resampled
    spurious: Resampled
    noise_std: np.ndarray
    spurious_std: np.ndarray
    sky_std: np.ndarray
    observed: Resampled
    deviations: np.ndarray
    windows: np.ndarray

    @property
    def mean(self) -> Resampled:
        return Resampled(self.bandpowers.samples.mean(axis=1))

    @property
    def std(self) -> Resampled:
        return scatter(self.bandpowers)

    @property
    def errors(self) -> np.ndarray:
        """The errors of `observed`: the realisations' scatter and the debiasing error together."""
        return np.sqrt(np.sum(self._deviations() ** 2, axis=0) + self.observed.error**2)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance that goes with `errors`, as [spectrum, band, spectrum, band]."""
        deviations = self._deviations()
        sample = np.tensordot(deviations, deviations, axes=(0, 0))
        return sample + self.observed.covariance.reshape(sample.shape)

    def _deviations(self) -> np.ndarray:
        return self.deviations / np.sqrt(len(self.deviations) - 1 or np.nan)

    @property
    def debiasing(self) -> Resampled:
        """The fiducial bandpowers, with the error of the debiasing that all realisations share.

        It is taken to first order, so that draws whose transfer function is near 0 do not dominate.
        """
        return (self.noise_bias + self.spurious + self.transfer * self.input) / self.transfer.value


def transfer_function(filtered: SkyMeans, unfiltered: SkyMeans) -> Resampled:
    """The transfer function F_l: mean filtered power over mean unfiltered power.

    EE is measured on E-only skies and BB on B-only ones, so this is the B-only term of eq. 33,
    without the leakage. The numerator and denominator use the same skies, which cancels most of
    their sample variance.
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
    """The transfer function to divide by: NaN in unmeasurable bands, and in draws where it is 0."""
    usable = measurable(transfer) & (transfer.samples != 0)
    return Resampled(np.where(usable, transfer.samples, np.nan))


def leakage_fraction(estimates: Estimates) -> Resampled:
    """In each band, the spurious BB power over the true BB power that the method lets through."""
    return (estimates.spurious / (where_measurable(estimates.transfer) * estimates.input))[BB]


def modified_master(
    bandpowers: Resampled, noise_bias: Resampled, spurious: Resampled, transfer: Resampled
) -> Resampled:
    """The modified MASTER estimator of eq. 34, K^-1 P (C - <N> - <S>), on decoupled terms."""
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
    """Debias the pseudo-bandpowers `data`, using simulations that are independent of them.

    Args:
        master: The `Master` that decouples pseudo-bandpowers.
        fiducial: The C_l that the skies were drawn from: EE and BB, and for maps with I, TT and TE.
        data: Pseudo-bandpowers [realisation, spectrum, carried band] of simulated sky plus noise.
        noise: The same for noise alone, or None for cross-spectra, which have no noise bias.
        unfiltered, filtered: The same skies before and after the method. `filtered` is None for a
            method that leaves the sky unchanged.
        seed: The seed of the bootstrap.
        observed: The pseudo-bandpowers of the real data. The default is realisation 0 of `data`.
        scale_leakage: Whether to scale each band's leakage to the measured power, instead of
            subtracting that of the fiducial spectra.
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
    # Even with no filter, binning leaves a trace of B in EE. It belongs to `input`, not to leakage.
    leaks = leaks_by_source(after, before, transfer, master.expected(np.zeros(1), fiducial[BB])[EE])
    spurious, divisor = leaks[EE] + leaks[BB] + leaks[TT], where_measurable(transfer)
    no_bias = Resampled(np.zeros_like(transfer.samples))
    noise_bias = no_bias if noise is None else mean(noise, _NOISE)

    def debiased(decoupled: np.ndarray) -> Resampled:
        found = modified_master(Resampled(decoupled), noise_bias, spurious, divisor)
        return scaled_to_measured(found, expected, leaks, divisor) if scale_leakage else found

    drawn = master.decouple(data)[resample(len(data), seed, _DATA)]
    own = drawn[0, 0] if observed is None else master.decouple(observed)
    bandpowers = debiased(drawn)
    e_only, b_only, no_b = (master.decouple(one) for one in _sets(filtered))
    return Estimates(
        input=expected,
        bandpowers=bandpowers,
        transfer=transfer,
        noise_bias=noise_bias,
        spurious=spurious,
        noise_std=np.zeros_like(expected) if noise is None else _std(master.decouple(noise)),
        spurious_std=_spurious_std(master, unfiltered, filtered, transfer.value),
        sky_std=np.array([_std(one) for one in (e_only, b_only, 0 * b_only, no_b - e_only)]),
        observed=debiased(own[None, None])[0],
        deviations=bandpowers.value - bandpowers.value.mean(axis=0),
        windows=master.windows(len(expected)),
    )


def _sets(skies: Skies) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return skies.e_only, skies.b_only, skies.e_only if skies.no_b is None else skies.no_b


def _check(count: int, data: np.ndarray, unfiltered: Skies, filtered: Skies) -> None:
    for skies in unfiltered, filtered:
        if data.shape[-2] != count or (skies.no_b is None) != (count <= TT):
            raise ValueError(
                "a fiducial TT and `no_b` skies must be given for maps with I, and only then"
            )
    before, after = ([len(one) for one in _sets(skies)] for skies in (unfiltered, filtered))
    if before != after or before[0] != before[2]:
        raise ValueError("the filtered and the unfiltered skies must be the same skies")


def _spurious_std(
    master: Master, unfiltered: Skies, filtered: Skies, transfer: np.ndarray
) -> np.ndarray:
    """The scatter from sky to sky of the leaked power, as [spectrum, band]."""
    e_only, b_only, no_b = (master.decouple(one) for one in _sets(filtered))
    _, plain_b, plain_no_b = (master.decouple(one) for one in _sets(unfiltered))
    from_b, from_rest = b_only - transfer * plain_b, no_b - transfer * plain_no_b
    from_b[:, EE], from_rest[:, EE] = b_only[:, EE], (no_b - e_only)[:, EE]
    from_b[:, BB], from_rest[:, BB] = 0, no_b[:, BB]
    return np.hypot(_std(from_b), _std(from_rest))


def _std(values: np.ndarray) -> np.ndarray:
    return values.std(axis=0, ddof=1) if len(values) > 1 else np.full(values.shape[1:], np.nan)

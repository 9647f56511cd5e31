"""Bandpowers without the noise bias, the filter's suppression and the E modes that it leaks.

The paper's kernel holds the transfer function, K = P M F B^2 Q. With F constant in each band that
is the unfiltered kernel times diag(F), so everything is decoupled first and divided by F last.
F is measured on decoupled bandpowers too. The mean is then right for the fiducial spectra
whatever a filter moves between bands, and every method has the same expected bandpowers.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stripeless.spectra.bootstrap import Resampled, resample, resampled_mean, scatter
from stripeless.spectra.master import Master

EE, BB = 0, 1
# Each set of simulations has its own bootstrap draws, which all methods share.
_DATA, _NOISE, _E_ONLY, _B_ONLY = range(4)
# Below these, what a band holds is mostly spilt from its neighbours, and dividing by F is no cure.
LEAST_TRANSFER, LEAST_TRANSFER_ERRORS = 0.01, 2


class Skies(NamedTuple):
    """Pseudo-bandpowers [sky, spectrum, carried band] of noiseless skies."""

    e_only: np.ndarray
    b_only: np.ndarray


@dataclass(frozen=True)
class Estimates:
    """One method's results, each [EE or BB, band] in C_l with the window and beam removed.

    `bandpowers` has a leading axis of realisations. `noise_bias` and `spurious` are what was
    subtracted before dividing by `transfer`, and `spurious_std` is the latter's scatter in one sky.
    Bandpowers are NaN where the transfer function is not `measurable`.
    """

    input: np.ndarray
    bandpowers: Resampled
    transfer: Resampled
    noise_bias: Resampled
    spurious: Resampled
    spurious_std: np.ndarray

    @property
    def mean(self) -> Resampled:
        return Resampled(self.bandpowers.samples.mean(axis=1))

    @property
    def std(self) -> Resampled:
        return scatter(self.bandpowers)


def transfer_function(filtered: Resampled, unfiltered: Resampled) -> Resampled:
    """The paper's F_l: mean filtered over mean unfiltered power.

    The skies are the same above and below the line, which cancels most of their sample variance.
    """
    return filtered / unfiltered


def measurable(transfer: Resampled) -> np.ndarray:
    """Whether each band's transfer function is large enough, and far enough from zero."""
    return transfer.value >= np.fmax(LEAST_TRANSFER, LEAST_TRANSFER_ERRORS * transfer.error)


def where_measurable(transfer: Resampled) -> Resampled:
    """The transfer function to divide by: NaN in the other bands."""
    return transfer * np.where(measurable(transfer), 1, np.nan)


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
    fiducial: tuple[np.ndarray, np.ndarray],
    data: np.ndarray,
    noise: np.ndarray,
    unfiltered: Skies,
    filtered: Skies | None = None,
    seed: int = 0,
) -> Estimates:
    """Debias the pseudo-bandpowers `data[realisation]`, by simulations independent of them.

    `fiducial` is the EE and BB that the skies were drawn from. A method that leaves the sky as it
    is has no `filtered` skies.
    """

    def decouple(pseudo: np.ndarray) -> np.ndarray:
        return master.decouple(pseudo)[:, :2]

    def mean(pseudo: np.ndarray, stream: int) -> Resampled:
        return resampled_mean(decouple(pseudo), resample(len(pseudo), seed, stream))

    filtered = unfiltered if filtered is None else filtered
    if [len(skies) for skies in filtered] != [len(skies) for skies in unfiltered]:
        raise ValueError("the filtered and the unfiltered skies must be the same skies")
    from_e, from_b = mean(filtered.e_only, _E_ONLY), mean(filtered.b_only, _B_ONLY)
    transfer = transfer_function(
        _pair(from_e[EE], from_b[BB]),
        _pair(mean(unfiltered.e_only, _E_ONLY)[EE], mean(unfiltered.b_only, _B_ONLY)[BB]),
    )
    # Binning leaves a trace of B in EE with no filter at all. That trace is part of `input`.
    trace = master.expected(np.zeros(1), fiducial[BB])[EE]
    spurious = _pair(from_b[EE] - transfer[EE] * trace, from_e[BB])
    noise_bias = mean(noise, _NOISE)
    drawn = Resampled(decouple(data)[resample(len(data), seed, _DATA)])
    leaked = decouple(filtered.b_only)[:, EE], decouple(filtered.e_only)[:, BB]
    return Estimates(
        input=master.expected(*fiducial)[:2],
        bandpowers=modified_master(drawn, noise_bias, spurious, where_measurable(transfer)),
        transfer=transfer,
        noise_bias=noise_bias,
        spurious=spurious,
        spurious_std=np.array([scatter(Resampled(power[None])).value for power in leaked]),
    )


def _pair(ee: Resampled, bb: Resampled) -> Resampled:
    return Resampled(np.stack([ee.samples, bb.samples], axis=1))

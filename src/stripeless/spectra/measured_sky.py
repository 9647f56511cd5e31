"""Errors that hold for the sky that was measured, however far it is from the fiducial one.

Tensor modes have a shape of their own, which changes how the bands scatter together and how much of
them a filter passes. So they are mapped separately. Map-making is linear, and the bandpowers of a
simulation x with s times the tensor sky t added are P(x, x) + 2 s P(x, t) + s² P(t, t). That gives
simulations at any r.

Any other difference is an amplitude in each band, of T, E or B. The scatters that those and the
noise each cause alone roughly add up to the whole, so each is rescaled by its amplitude.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from stripeless.spectra.bands import Bands
from stripeless.spectra.bootstrap import Resampled, resample, resampled_mean
from stripeless.spectra.debias import TENSOR_STREAM, Estimates, where_measurable
from stripeless.spectra.likelihood import Model, NearFiducial, Tabulated
from stripeless.spectra.master import BB, EB, EE, TE, TT

_AMPLITUDES = 10 ** np.linspace(-4, 6, 501)[:, None]  # those that are tried
# An amplitude moves only as far as the data show it, by lowering chi-squared by more than this.
# Errors that followed every fluctuation would give the bands that came out low too much weight.
_SIGNIFICANT = 4
_NODES = 3.0 ** np.array([0, 1, 2, 3, 4, 6, 13])  # the r that are simulated, in sigma(r = 0)


class TensorSkies(NamedTuple):
    """The decoupled bandpowers [sky, spectrum, band] of skies of tensor B modes, for r = 1.

    The simulations of sky plus noise hold the same skies, times the root of the fiducial `r`. If
    that is 0 there may be fewer of these, and they are used in turn.
    """

    cl: np.ndarray  # their BB spectrum
    r: float
    unfiltered: np.ndarray
    filtered: np.ndarray
    cross: np.ndarray  # of each filtered sky with the simulation of the same number


@dataclass(frozen=True)
class MeasuredSky:
    """The sky for which the errors hold: the fiducial one at this `r`, times `amplitude`.

    Attributes:
        amplitude, bandpowers: Each [spectrum, band].
        likelihood: That of r, or None if no band of BB is measured.
        fitted: The BB bandpowers for `likelihood`.
        pte: The probability of a worse fit of BB by lensing and the best r.
    """

    r: float
    amplitude: np.ndarray
    bandpowers: np.ndarray
    likelihood: Tabulated | None
    fitted: np.ndarray
    pte: float

    def spectra(self, cl: np.ndarray, bands: Bands) -> np.ndarray:
        """`cl`, with rows TT, EE, BB and TE, times the amplitudes, interpolated between bands."""
        rows = np.ones((5, cl.shape[1]))
        for spectrum, amplitude in enumerate(self.amplitude):
            rows[spectrum] = np.interp(np.arange(cl.shape[1]), bands.centres, amplitude)
        return cl * [rows[TT], rows[EE], rows[BB], np.sqrt(rows[TT] * rows[EE])]


def for_measured_sky(
    found: Estimates, tensors: TensorSkies, seed: int = 0
) -> tuple[Estimates, MeasuredSky]:
    """`found` with the bandpowers and errors that hold for the observed sky, and that sky."""
    observed, fitted = Resampled(found.observed.samples.copy()), found.observed.value[BB]
    scatter = _Scatter(found)
    for spectrum in (TT, EE) if len(found.input) > TT else (EE,):
        scatter.fit(spectrum, overall=True)
    model, r, likelihood, pte = Model.of(found, tensors.cl, tensors.r), tensors.r, None, np.nan
    if (used := model.used).any():
        simulations = _AnyR(found, tensors, model, seed)
        likelihood = simulations.likelihood(scatter.stretch()[BB])
        best = float(likelihood.fit(fitted[None]).r[0])
        r = max(best, 0.0)
        # The transfer function is that of the fiducial shape, so the rest is corrected here.
        surplus = simulations.response - model.tensor
        observed.samples[:, BB, used] -= (best - tensors.r) * surplus.samples
        deviations = simulations.at(r)
        moved = deviations[:, BB, used] @ likelihood.linear_weights(r)
        deviations[:, BB, used] -= np.outer(moved, surplus.value)
        scatter.move(deviations, observed, used, (r - tensors.r) * model.tensor, simulations.std(r))
        pte = scatter.pte(used, model.lensing + best * model.tensor)
        scatter.fit(BB, overall=False)
    deviations = scatter.deviations * scatter.stretch()
    bandpowers = scatter.expected * scatter.amplitude
    sky = MeasuredSky(r, scatter.amplitude, bandpowers, likelihood, fitted, pte)
    return replace(found, observed=observed, deviations=deviations), sky


class _AnyR:
    """The simulations' debiased bandpowers at any r.

    `response` is the mean that a unit of r adds to the used bands of BB.
    """

    def __init__(self, found: Estimates, tensors: TensorSkies, model: Model, seed: int) -> None:
        self._found, self._tensors = found, tensors
        transfer = where_measurable(found.transfer).value
        count, self._skies = len(found.deviations), len(tensors.cross)
        self._cross, self._auto = (
            (one / transfer)[np.arange(count) % len(one)]
            for one in (tensors.cross, tensors.filtered)
        )
        draws = resample(len(tensors.filtered), seed, TENSOR_STREAM)
        after, before = (
            resampled_mean(one[:, BB, model.used], draws)
            for one in (tensors.filtered, tensors.unfiltered)
        )
        # The unfiltered skies cancel most of the sample variance.
        self.response = after / found.transfer[BB, model.used] - before + model.tensor
        self._error = after / transfer[BB, model.used] - before  # that of the tensor skies alone
        response = self.response.value
        self._model = replace(model, lensing=model.fiducial - model.r * response, tensor=response)

    def at(self, r: float, stretch: np.ndarray | float = 1.0) -> np.ndarray:
        """The deviations at `r`, if their part without tensors is multiplied by `stretch`."""
        root, cross, auto = np.sqrt(self._tensors.r), self._cross, self._auto
        base = self._found.deviations - 2 * root * cross + root**2 * auto
        values = stretch * base + 2 * np.sqrt(r * stretch) * (cross - root * auto) + r * auto
        return values - values.mean(axis=0)

    def std(self, r: float) -> np.ndarray:
        """What the change to `r` adds to the scatter of B modes alone, in each band of BB."""
        return (r - self._tensors.r) * self._auto[: self._skies, BB].std(axis=0, ddof=1)

    def likelihood(self, stretch: np.ndarray) -> Tabulated:
        count, debiasing = len(self._auto), self._found.debiasing[BB, self._model.used]

        def node(r: float) -> tuple[float, np.ndarray, float, float]:
            shared = (debiasing + self._error * (r - self._model.r)).covariance
            shared *= count / (count - 1)
            near = NearFiducial(replace(self._model, r=r), self.at(r, stretch)[:, BB], shared)
            sigma = (near.weigh(np.array(r)) @ self._model.tensor) ** -0.5
            return r, near.linear_weights(r), sigma, near.degrees_of_freedom

        first = node(0.0)
        nodes = first, *map(node, first[2] * _NODES)
        r, weights, sigma, freedom = map(np.array, zip(*nodes, strict=True))
        # The part of the variance that tensors add is measured on fewer skies.
        added = 1 - np.minimum(sigma[0] / sigma, 1) ** 2
        freedom = np.maximum(freedom / (1 + added**2 * (count / self._skies - 1)), 1)
        return Tabulated(self._model, r, weights, sigma, freedom)


class _Scatter:
    """The scatter of each bandpower, as a function of the amplitudes of E, B and T in its band."""

    def __init__(self, found: Estimates) -> None:
        self._found, self._observed = found, found.observed
        self.deviations, self.expected = found.deviations, found.input.copy()
        self.amplitude = np.ones_like(found.input)
        transfer = where_measurable(found.transfer).value
        self._sources = found.sky_std[: len(transfer)] / transfer
        self._noise = found.noise_std / transfer

    def move(
        self,
        deviations: np.ndarray,
        observed: Resampled,
        used: np.ndarray,
        power: np.ndarray,
        std: np.ndarray,
    ) -> None:
        """Go over to simulations at another r, which adds `power` and `std` to the B modes."""
        self.deviations, self._observed = deviations, observed
        self.expected[BB, used] += power
        self._sources[BB, BB] = np.maximum(self._sources[BB, BB] + std, 0)

    def fit(self, spectrum: int, overall: bool) -> None:
        """Find the spectrum's amplitudes. With `overall`, the bands first share a free one."""
        expected, value = self.expected[spectrum], self._observed.value[spectrum]
        std = np.hypot(self._std(spectrum, _AMPLITUDES), self._shared(spectrum))
        cost = ((value - _AMPLITUDES * expected) / std) ** 2 + 2 * np.log(std)
        known = np.isfinite(cost).all(axis=0) & (expected > 0)
        cost = np.where(known, cost, 0)
        common = int(np.abs(_AMPLITUDES - 1).argmin())
        if overall:
            total = cost.sum(axis=1)
            common += round((1 - _kept(total[common] - total.min())) * (total.argmin() - common))
        own, bands = cost.argmin(axis=0), np.arange(len(value))
        kept = _kept(cost[common] - cost[own, bands])
        between = std[common] ** kept * std[own, bands] ** (1 - kept)
        chosen = np.where(kept < 1, np.abs(std - between).argmin(axis=0), common)
        self.amplitude[spectrum] = _AMPLITUDES[chosen, 0]
        if spectrum == EE and len(self.amplitude) > TE:
            self.amplitude[TE] = np.sqrt(self.amplitude[TT] * self.amplitude[EE])

    def stretch(self) -> np.ndarray:
        """The scatter for the amplitudes so far, over that of the simulations: [spectrum, band]."""
        rows = np.ones_like(self.amplitude)
        for spectrum in {EE, BB, TT} & set(range(len(rows))):
            whole = self.deviations[:, spectrum].std(axis=0, ddof=1)
            ratio = self._std(spectrum, self.amplitude[spectrum]) / whole
            rows[spectrum] = np.nan_to_num(ratio, nan=1)
        rows[EB] = np.sqrt(rows[EE] * rows[BB])
        if len(rows) > TE:
            rows[TE] = np.sqrt(rows[TT] * rows[EE])
        return rows

    def pte(self, used: np.ndarray, model: np.ndarray) -> float:
        """The probability that the used bands of BB lie further from `model` by chance."""
        std = np.hypot(self._std(BB, 1), self._shared(BB))[used]
        removed = (self._found.noise_bias + self._found.spurious) / self._found.transfer
        total = self.expected[BB, used] + np.abs(removed.value[BB, used])
        # A band of few modes has long tails, and so has one whose error is from few simulations.
        modes, freedom = np.maximum(2 * (total / std) ** 2, 1), len(self.deviations) - 1
        excess = np.abs(self._observed.value[BB, used] - model) / std * np.sqrt(2 / modes)
        chi2 = freedom * np.log1p(modes * (excess - np.log1p(excess)) / freedom)
        return float(chdtrc(len(chi2) - 1, chi2.sum())) if len(chi2) > 1 else 1.0

    def _shared(self, spectrum: int) -> np.ndarray:
        return self._observed[spectrum].error

    def _std(self, spectrum: int, amplitude: np.ndarray | float) -> np.ndarray:
        """The spectrum's scatter at this amplitude of its own."""
        parts = np.vstack([self._sources[:, spectrum], self._noise[spectrum]])
        # The whole is the best measured. The largest parts are the likeliest to be off.
        missing = self.deviations[:, spectrum].std(axis=0, ddof=1) - parts.sum(axis=0)
        parts = np.maximum(parts + missing * parts**2 / np.sum(parts**2, axis=0), 0)
        others = np.vstack([self.amplitude[: len(parts) - 1], np.ones_like(missing)])
        others[spectrum] = 0
        return np.sum(parts * others, axis=0) + amplitude * parts[spectrum]


def _kept(gain: np.ndarray) -> np.ndarray:
    """The weight of an amplitude against a fitted one that lowers chi-squared by `gain`."""
    return (_SIGNIFICANT / np.maximum(gain, _SIGNIFICANT)) ** 2

"""Whether a simulated experiment's pixels and samples are fine enough not to set its sigma(r).

Pixels add B power in two ways. Their grid aliases small-scale E, however well they are sampled. And
the sky's gradient within a pixel acts as noise: that of Q and U, and that of I where a horn's
weights do not cancel it. The estimates of both agree with simulations to a factor of about two.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.sky import fiducial_spectra
from stripeless.config.experiment import NoiseCase
from stripeless.config.model import Config
from stripeless.config.selection import oversampling_of
from stripeless.data.beam import beam_power
from stripeless.data.pixel_grid import pixel_side

_TENSOR_ELL = 80  # the bands near here set sigma(r)
_LMAX = 3000
_MOST_RISE, _GOOD_RISE = 0.25, 0.1  # in sigma(r): the most allowed, and the aim of the advice
_FINEST_NSIDE = 2048


def check_pixels(config: Config, experiment: Experiment) -> None:
    """Refuse pixels that raise a case's sigma(r) by over a quarter. The sky must be oversampled."""
    oversampling, nside, bands = oversampling_of(config), config.maps.nside, config.spectra.bands
    ell = min(max(_TENSOR_ELL, bands.start), bands.stop - 1)
    cl = fiducial_spectra(config.cosmology, _LMAX).cl
    cl = cl * beam_power(config.instrument.beam_fwhm_arcmin, _LMAX)
    cases = {name: _Patch(experiment, case) for name, case in config.noise_cases.items()}

    def worst(nside: int, rate_hz: float) -> tuple[float, str]:
        sky = cl[:, : 3 * nside * oversampling]
        return max(
            (one.pixel_power(sky, ell, nside, rate_hz) / (cl[2, ell] + one.noise_power(ell)), name)
            for name, one in cases.items()
        )

    rate_hz = config.scan.sample_rate_hz
    rise, case = worst(nside, rate_hz)
    if rise <= _MOST_RISE:
        return
    for finer in (nside << k for k in range(max(_FINEST_NSIDE // nside, 1).bit_length())):
        faster = max(
            rate_hz, math.ceil(math.radians(config.scan.sweep_speed_deg_s) / pixel_side(finer))
        )
        if worst(finer, faster)[0] <= _GOOD_RISE:
            break
    advice = [f"maps.nside to {finer}"] * (finer > nside)
    advice += [f"scan.sample_rate_hz to {faster:g}"] * (faster > rate_hz)
    raise StripelessError(
        f"at nside {nside} the sky varies so much within a pixel that sigma(r) of the case {case} "
        f"would be about {1 + rise:.2g} times too large: set "
        f"{' and '.join(advice) or 'maps.sky_oversampling to 1'}"
    )


@dataclass(frozen=True)
class _Patch:
    """The powers in B of one case, for a patch that is observed evenly."""

    experiment: Experiment
    case: NoiseCase

    def noise_power(self, ell: int) -> float:
        """The detectors' noise, with the 1/f noise at the frequency at which `ell` is scanned."""
        f_hz = 4 * self.experiment.instrument.hwp_hz + ell * self._speed / (2 * np.pi)
        drift = self.experiment.noise_model(self.case).drift(np.array([f_hz])).mean()
        return float(self._area_per_s / self._weight * (1 + drift))

    def pixel_power(self, cl: np.ndarray, ell: int, nside: int, rate_hz: float) -> float:
        """The spurious power. `cl` has the rows TT, EE and BB, with the beam."""
        side, every = pixel_side(nside), np.arange(cl.shape[1])
        unresolved = 1 - np.exp(-((every * side) ** 2) / 12)
        tt, ee, bb = cl[:3] @ (unresolved * (2 * every + 1) / (4 * np.pi))
        crossing_hz = self._speed / side
        samples = rate_hz / crossing_hz
        # Fitted to simulations: the samples of one crossing share their error in I, unless a plate
        # turns it, whereas those in Q and U partly cancel.
        in_i = tt * max(1, samples / 2)
        in_i /= 1 + 2 * (4 * self.experiment.instrument.hwp_hz / crossing_hz) ** 2
        in_qu = (ee + bb) / (1 + samples)
        summed = in_i * np.sum(self._horns[:, 0, 1:] ** 2)
        summed += in_qu * np.sum(self._horns[:, 1:, 1:] ** 2)
        gradients = summed / (2 * self._weight**2) * self._area_per_s / rate_hz
        return float(gradients + _aliased(cl[1], side, ell))

    @functools.cached_property
    def _horns(self) -> np.ndarray:
        """Each horn's inverse covariance of I, Q and U from one second: (horn, 3, 3)."""
        detectors = self.experiment.plane.detectors
        rows = detectors.response() / np.reshape(self.case.neq_uK_sqrt_s, (-1, 1))
        horns = np.zeros((detectors.horn.max() + 1, 3, 3))
        np.add.at(horns, detectors.horn, rows[:, :, None] * rows[:, None])
        return horns

    @property
    def _weight(self) -> float:
        return float(np.trace(self._horns.sum(axis=0)[1:, 1:]) / 2)

    @property
    def _speed(self) -> float:
        return math.radians(self.experiment.scan.sweep_speed_deg_s)

    @property
    def _area_per_s(self) -> float:
        seconds = sum(scan.samples / scan.sample_rate_hz for scan in self.experiment.scans)
        return 4 * np.pi * self.experiment.sky_fraction / seconds


def _aliased(ee: np.ndarray, side: float, ell: int) -> float:
    """The B power at `ell` that square pixels alias from E, on a flat sky."""
    wanted = ell * np.exp(1j * np.linspace(0, np.pi / 2, 16, endpoint=False))[:, None]
    grid = np.array([m + 1j * n for m in range(-3, 4) for n in range(-3, 4) if m or n])
    source = wanted + 2 * np.pi / side * grid

    def window(k: np.ndarray) -> np.ndarray:
        return (np.sinc(k.real * side / (2 * np.pi)) * np.sinc(k.imag * side / (2 * np.pi))) ** 2

    power = np.interp(np.abs(source), np.arange(len(ee)), ee, right=0)
    as_b = np.sin(2 * np.angle(source / wanted)) ** 2
    return float(np.sum(power * as_b * window(source) / window(wanted)) / len(wanted))

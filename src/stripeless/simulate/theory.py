"""The fiducial CMB spectra."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.config.experiment import Cosmology

_LEAST_LMAX = 2000  # lensing turns E modes up to this l into the B modes that we measure
_TENSOR_LMAX = 1200  # beyond it the tensor power is negligible
_LEAST_R = 1e-6  # CAMB is run at this r or more, so that the tensor spectra have a shape at r = 0


@dataclass(frozen=True)
class Spectra:
    """C_l in uK² with no beam. Each array has rows TT, EE, BB and TE, and starts at l = 0."""

    total: np.ndarray
    lensing: np.ndarray  # what lensing adds to the scalar spectra
    tensor: np.ndarray
    tensor_per_r: np.ndarray  # for r = 1, with the inflationary tilt of the cosmology's own r


def camb_spectra(cosmology: Cosmology, lmax: int) -> Spectra:
    """The spectra of a flat universe, up to `lmax`."""
    results, r = _run_camb(cosmology, lmax, lens_potential_accuracy=int(cosmology.lensed))
    parts = results.get_cmb_power_spectra(lmax=lmax, CMB_unit="muK", raw_cl=True)
    unlensed, tensor = parts["unlensed_scalar"].T, parts["tensor"].T
    scalar = parts["lensed_scalar"].T if cosmology.lensed else unlensed
    wanted = tensor * (cosmology.r / r)
    return Spectra(scalar + wanted, scalar - unlensed, wanted, tensor / r)


def camb_tensor_bb(cosmology: Cosmology, lmax: int) -> np.ndarray:
    """The BB of `Spectra.tensor_per_r`, without the cost of the scalars."""
    results, r = _run_camb(cosmology, lmax, WantScalars=False, DoLensing=False)
    return results.get_tensor_cls(lmax, CMB_unit="muK", raw_cl=True)[:, 2] / r


def _run_camb(cosmology: Cosmology, lmax: int, **options: Any) -> tuple[Any, float]:
    """CAMB's results, and the r at which it was run."""
    import camb

    r = max(cosmology.r, _LEAST_R)
    try:
        parameters = camb.set_params(
            H0=cosmology.h0,
            ombh2=cosmology.ombh2,
            omch2=cosmology.omch2,
            mnu=cosmology.mnu_ev,
            tau=cosmology.tau,
            As=cosmology.a_s,
            ns=cosmology.n_s,
            r=r,
            pivot_scalar=cosmology.pivot_per_mpc,
            pivot_tensor=cosmology.pivot_per_mpc,
            WantTensors=True,
            max_l_tensor=_TENSOR_LMAX,
            max_eta_k_tensor=2 * _TENSOR_LMAX,
            lmax=max(lmax, _LEAST_LMAX),
            **options,
        )
        return camb.get_results(parameters), r
    except (camb.CAMBError, camb.CAMBValueError) as error:
        raise StripelessError(f"CAMB cannot compute this cosmology: {error}") from error

"""The fiducial spectra, and the skies drawn from them. Every case and method sees the same ones."""

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.progress import track
from stripeless.analysis.products import (
    SKY_MODES,
    UNFILTERED,
    FiducialSpectra,
    Footprint,
    MonteCarlo,
)
from stripeless.config.experiment import Cosmology
from stripeless.simulate.sky import draw_sky
from stripeless.simulate.theory import camb_spectra


def fiducial_spectra(cosmology: Cosmology, lmax: int) -> FiducialSpectra:
    """From CAMB, or from the cosmology's `cl_file`."""
    if cosmology.cl_file is None:
        spectra = camb_spectra(cosmology, lmax)
        return FiducialSpectra(spectra.total, spectra.lensing[2], spectra.tensor_per_r[2])
    cl = spectra_in_file(cosmology)[:, : lmax + 1]
    cl = np.pad(cl, ((0, 0), (0, lmax + 1 - cl.shape[1])))
    return FiducialSpectra(cl, np.full(lmax + 1, np.nan))


def spectra_in_file(cosmology: Cosmology) -> np.ndarray:
    from stripeless.io.cl import read_cl  # astropy is slow to import

    described = cosmology.cl_columns, cosmology.cl_quantity, cosmology.cl_unit
    return read_cl(str(cosmology.cl_file), *described)


def skies(
    theory: FiducialSpectra,
    footprint: Footprint,
    beam_fwhm_arcmin: float,
    seed: int,
    realisations: range,
) -> MonteCarlo:
    """`KIND/sky` on the footprint, for E and B together and each alone: (realisation, pixel, 2)."""
    seen_by, arrays = (footprint.nside, footprint.pixels, beam_fwhm_arcmin), {}
    for kind, modes in SKY_MODES.items():
        draws = track([Draw(seed, kind, n) for n in realisations], f"{kind} skies")
        drawn = [draw_sky(theory.cl, draw, *seen_by, modes).values[:, 1:] for draw in draws]
        arrays[f"{kind}/{UNFILTERED}"] = np.stack(drawn)
    return MonteCarlo(realisations, arrays, pixels=footprint.pixels)

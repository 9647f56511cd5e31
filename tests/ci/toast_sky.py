"""Observations that TOAST simulates of a sky whose spectra are far from the fiducial ones."""

import healpy
import numpy as np
from peer_files import write_with

from stripeless.config import load_config
from stripeless.simulate.theory import camb_spectra

R, BEAM_ARCMIN, NSIDE, LMAX = 2.0, 60, 512, 600


def true_spectra():
    """TT, EE, BB and TE: r is 2, TT is lower than the fiducial, and EE higher and tilted."""
    cosmology = load_config().cosmology.model_copy(update={"r": R})
    t, e = 0.6, 1.5 * (np.arange(LMAX + 1).clip(1) / 100) ** 0.2
    factors = np.broadcast_arrays(t, e, 1, np.sqrt(t * e))
    return camb_spectra(cosmology, LMAX).total * factors


def observe(folder):
    """Write `sky.fits`, which healpy draws, and TOAST's observations of it in `obs/`."""
    np.random.seed(1)
    beam = np.radians(BEAM_ARCMIN / 60)
    sky = healpy.reorder(healpy.synfast(true_spectra(), NSIDE, new=True, fwhm=beam), r2n=True)
    described = {"nest": True, "coord": "C", "column_units": "K", "dtype": np.float32}
    healpy.write_map(folder / "sky.fits", 1e-6 * sky, **described)
    return write_with("TOAST_PYTHON", "write_toast_sky.py", folder)

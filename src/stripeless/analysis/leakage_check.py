"""A direct measurement of destriping's E-to-B leakage, which the Monte Carlo assumes to be zero."""

import numpy as np
import pandas as pd

from stripeless.analysis.experiment import Experiment
from stripeless.analysis.maps import signal_maps
from stripeless.analysis.products import E_ONLY, UNFILTERED, FiducialSpectra, MonteCarlo
from stripeless.analysis.spectra import make_estimator
from stripeless.config.analysis import BandEdges
from stripeless.config.experiment import NoiseCase
from stripeless.config.selection import Method
from stripeless.spectra.debias import BB
from stripeless.spectra.window import Window


def leakage_check(
    experiment: Experiment,
    noise: NoiseCase,
    method: Method,
    skies: MonteCarlo,
    theory: FiducialSpectra,
    window: Window,
    coupling: np.ndarray,
    bands: BandEdges,
    beam_fwhm_arcmin: float,
    engine: str = "fast",
) -> pd.DataFrame:
    """The spurious BB bandpowers that `method` adds to the first E-only sky, and the input BB."""
    first, estimator = range(1), make_estimator(window, bands, engine, beam_fwhm_arcmin)
    mapped = signal_maps(experiment, noise, [method], skies, first)[f"{E_ONLY}/{method.name}"]
    both = np.concatenate([mapped, skies.take(f"{E_ONLY}/{UNFILTERED}", first)])
    master, inside = estimator.master(coupling), window.take(skies.shared["pixels"], both)
    after, before = master.decouple(estimator.engine.pseudo(inside))[:, BB]
    edges = {"ell_min": estimator.bands.ell_min, "ell_max": estimator.bands.ell_max}
    fiducial = master.expected(theory.cl[1], theory.cl[2])[BB]
    return pd.DataFrame(edges | {"spurious": after - before, "input": fiducial})

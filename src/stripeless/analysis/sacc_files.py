"""Each case's and method's bandpowers as SACC files, for other likelihood codes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from stripeless._runtime.progress import log, track
from stripeless.analysis.spectra import Result, bands_of
from stripeless.config.analysis import BandEdges
from stripeless.io.sacc import Bandpowers, write_sacc
from stripeless.spectra.bands import Bands
from stripeless.spectra.debias import TT, Estimates
from stripeless.spectra.engines import SPECTRA
from stripeless.spectra.shrinkage import shrunk_correlation


def sacc_files(
    results: list[Result], bands: BandEdges, frequency_ghz: float, all_spectra: bool, folder: str
) -> None:
    """Write `CASE_METHOD.fits` in `folder`, and in its subfolders `noise/` and `fiducial/`.

    The files hold only EE, BB and EB, since BBPower refuses any more. With `all_spectra`, the
    subfolder `all_spectra/` gets files that add TT and TE if there is an I map.
    """
    for result in track(results, "SACC files"):
        found, name = result.estimates, f"{result.case}_{result.method}.fits"
        kept = _measured(found, TT)
        if not kept.any():
            log.warning(
                f"{name} is empty, because no band has both EE and BB measured: use a milder "
                "filter, higher bands or more realisations"
            )
        data = _observed(found, bands_of(bands), TT)
        removed = ((found.noise_bias + found.spurious) / found.transfer).value
        files = {"": data} | {
            kind: replace(data, values=values[:TT, kept], windows=None, covariance=None)
            for kind, values in {"noise": removed, "fiducial": found.input}.items()
        }
        if all_spectra:
            files["all_spectra"] = _observed(found, bands_of(bands), len(found.input))
        about = {"case": result.case, "method": result.method, "nsims": len(result.residual)}
        for kind, bandpowers in files.items():
            write_sacc(Path(folder, kind, name), bandpowers, frequency_ghz, about)


def _measured(found: Estimates, spectra: int) -> np.ndarray:
    """The bands in which each of the first `spectra` spectra is measured."""
    return np.isfinite(found.observed.value[:spectra] + found.errors[:spectra]).all(axis=0)


def _observed(found: Estimates, bands: Bands, spectra: int) -> Bandpowers:
    kept = _measured(found, spectra)
    errors = found.errors[:spectra, kept].ravel()
    covariance = found.covariance[:spectra, kept][:, :, :spectra, kept].reshape(2 * errors.shape)
    if kept.any():
        correlation = shrunk_correlation(covariance, len(found.bandpowers.value), spectra)
        covariance = correlation * np.outer(errors, errors)
    ell = (bands.ell_min + bands.ell_max - 1) / 2
    values, windows = (one[:spectra, kept] for one in (found.observed.value, found.windows))
    return Bandpowers(SPECTRA[:spectra], ell[kept], values, windows, covariance)

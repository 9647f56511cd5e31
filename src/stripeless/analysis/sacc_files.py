"""Each case's and method's bandpowers as SACC files, for other likelihood codes."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from stripeless._runtime.progress import log, track
from stripeless.analysis.products import FiducialSpectra
from stripeless.analysis.spectra import Result, bands_of
from stripeless.config.analysis import BandEdges
from stripeless.io.sacc import Bandpowers, write_bbpower_config, write_sacc
from stripeless.spectra.bands import Bands
from stripeless.spectra.debias import TT, Estimates
from stripeless.spectra.engines import SPECTRA
from stripeless.spectra.shrinkage import shrunk_correlation

_SIMULATED_GHZ = 150.0  # a simulated sky is the CMB alone, and so is the same at any frequency


def sacc_files(
    results: list[Result],
    theory: FiducialSpectra,
    bands: BandEdges,
    frequency_ghz: float | None,
    all_spectra: bool,
    folder: str,
    treatment: Path | None = None,
) -> None:
    """Write `CASE_METHOD.fits` in `folder`, `noise/` and `fiducial/`, and a config for BBPower.

    The files hold only EE, BB and EB, since BBPower refuses any more. With `all_spectra`, the
    subfolder `all_spectra/` gets files that add TT and TE if there is an I map. For real data,
    `treatment` is their record, which gives the frequency unless `frequency_ghz` does.
    """
    frequency_ghz = frequency_ghz or (_stated_ghz(treatment) if treatment else _SIMULATED_GHZ)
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
        fiducial = result.measured.bandpowers if result.measured else found.input
        files = {"": data} | {
            kind: replace(data, values=values[:TT, kept], windows=None, covariance=None)
            for kind, values in {"noise": removed, "fiducial": fiducial}.items()
        }
        if all_spectra:
            files["all_spectra"] = _observed(found, bands_of(bands), len(found.input))
        about = {"case": result.case, "method": result.method, "nsims": len(result.residual)}
        for kind, bandpowers in files.items():
            write_sacc(Path(folder, kind, name), bandpowers, frequency_ghz, about)
    tensor = np.outer([0, 0, 1, 0], theory.tensor_bb)
    lmax = results[0].estimates.windows.shape[-1] - 1
    write_bbpower_config(Path(folder), theory.cl - theory.r * tensor, tensor, lmax)


def _stated_ghz(treatment: Path) -> float:
    stated = json.loads(treatment.read_bytes())["record"].get("frequency_ghz")
    if stated is None:
        log.warning(
            "the SACC files have no frequency, because the data state no single one: for BBPower, "
            "set the config key instrument.frequency_ghz"
        )
    return stated or np.nan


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
    values, windows = (one[:spectra, kept] for one in (found.observed.value, found.windows))
    return Bandpowers(SPECTRA[:spectra], bands.centres[kept], values, windows, covariance)

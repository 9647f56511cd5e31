"""A sweep: the whole comparison at each of several settings, reduced to a few numbers."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stripeless._runtime.progress import log
from stripeless.analysis import maps, sky, spectra
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.inference import likelihood_of, mean_r, warn_if_few
from stripeless.analysis.products import FiducialSpectra, MonteCarlo
from stripeless.analysis.spectra import Result, bands_of
from stripeless.analysis.tables import significance_of
from stripeless.analysis.window import window
from stripeless.config.analysis import SpectraSettings
from stripeless.config.experiment import Cosmology, NoiseCase
from stripeless.config.selection import REFERENCE, Method
from stripeless.io.tables import read_csv
from stripeless.spectra.debias import leakage_fraction
from stripeless.spectra.window import Disc, Window

Passes = list[tuple[NoiseCase, list[Method]]]  # each is one pass over the TOD
_AT_ONCE = 100  # the most realisations whose maps are in memory at once
_FIRST_COLUMNS = "key value case method leakage_percent peak peak_error total total_error"


def sweep_point(
    experiment: Experiment,
    noise_passes: Passes,
    signal_passes: Passes,
    level: float,
    cosmology: Cosmology,
    lmax: int,
    beam_fwhm_arcmin: float,
    oversampling: int,
    resolution_arcmin: float,
    ra_deg: float | None,
    estimator: SpectraSettings,
    rms_disc: Disc | None,
    realisations: int,
    seed: int,
) -> pd.DataFrame:
    """Run the workflow's stages in turn for one case at one setting, writing no map to disk."""
    theory, footprint = sky.spectra_for_r(cosmology, lmax), maps.footprint(experiment)
    weights = window(footprint, estimator.window, ra_deg)
    bands: dict[str, Any] = {"window": weights, "bands": estimator.bands}
    coupling = spectra.coupling(**bands, engine=estimator.engine)
    parts: dict[tuple[str, str], list[MonteCarlo]] = {}
    for start in range(0, realisations, _AT_ONCE):
        chunk = range(start, min(start + _AT_ONCE, realisations))
        skies = sky.skies(theory, footprint, beam_fwhm_arcmin, seed, chunk, oversampling)
        noise = _by_method(maps.noise_maps(experiment, *one, seed, chunk) for one in noise_passes)
        signal = _by_method(maps.signal_maps(experiment, *p, skies, chunk) for p in signal_passes)
        each: dict[str, Any] = bands | {"realisations": chunk, "engine": estimator.engine}
        bias: Callable[[MonteCarlo], MonteCarlo] = partial(spectra.bias_spectra, **each)
        found = {("sky", ""): bias(skies)}
        for method in noise:
            mapped = skies, noise[method], signal.get(method)
            data = spectra.case_spectra("", method, level, *mapped, **each, rms_disc=rms_disc)
            found |= {("data", method): data, ("noise", method): bias(noise[method])}
        found |= {("signal", method): bias(mapped) for method, mapped in signal.items()}
        for name, part in found.items():
            parts.setdefault(name, []).append(part)
    whole = {name: MonteCarlo.joined(chunks) for name, chunks in parts.items()}
    fixed = level, theory, weights, coupling, estimator.bands, resolution_arcmin, realisations, seed
    results = {
        method: spectra.debias(
            data, whole["noise", method], whole.get(("signal", method)), whole["sky", ""], *fixed
        )
        for (kind, method), data in whole.items()
        if kind == "data"
    }
    warn_if_few(realisations)
    return pd.DataFrame(
        _row(result, results[REFERENCE], estimator, weights) | _r_columns(result, theory)
        for result in results.values()
    )


def _by_method(passes: Iterator[MonteCarlo]) -> dict[str, MonteCarlo]:
    """Regroup the arrays of several passes into one `MonteCarlo` for each method."""
    found = {}
    for made in passes:
        for method in dict.fromkeys(name.partition("/")[2] for name in made.names):
            own = {name: made[name] for name in made.names if name.partition("/")[2] == method}
            found[method] = MonteCarlo(made.realisations, own, **made.shared)
    return found


def _row(
    result: Result, reference: Result, estimator: SpectraSettings, weights: Window
) -> dict[str, Any]:
    bands, peak_ell = bands_of(estimator.bands), estimator.peak_ell
    leakage = 100 * leakage_fraction(result.estimates)[bands.containing(peak_ell)]
    squares = result.residual.mean(axis=1)
    rms = np.sqrt(squares.mean())
    return {
        "method": result.method,
        "leakage_percent": leakage.value,
        "leakage_error_percent": leakage.error,
        **significance_of(result, reference, bands, peak_ell),
        "rms_uK": rms,
        "rms_error_uK": squares.std(ddof=1) / np.sqrt(len(squares)) / (2 * rms),
        "white_uK": np.sqrt(result.white),
        "window_deg2": len(weights.pixels) * np.degrees(1) ** 2 * np.pi / (3 * weights.nside**2),
    }


def _r_columns(result: Result, theory: FiducialSpectra) -> dict[str, float]:
    row = mean_r(likelihood_of(result.estimates, theory), result.estimates)
    return {name: row[name] for name in ("r", "sigma_r", "sigma_r_error")}


def sweep_table(points: list[Path], labels: list[tuple[str, str, str]]) -> pd.DataFrame:
    """Join the tables of `sweep_point`. `labels` holds the key, value and case of each."""
    table = pd.concat(
        read_csv(path).assign(key=key, value=value, case=case)
        for path, (key, value, case) in zip(points, labels, strict=True)
    )
    if keys := keys_that_move_the_window(table):
        log.warning(
            f"the window changes with {', '.join(keys)}, which also changes the significances. To "
            "hold it fixed, set spectra.window.radius_deg and spectra.window.dec_deg"
        )
    first = _FIRST_COLUMNS.split()
    return table[first + [column for column in table if column not in first]]


def keys_that_move_the_window(table: pd.DataFrame) -> list[str]:
    """The swept keys, outside the `spectra` section, that change the window's area."""
    areas = table.groupby("key", sort=False)["window_deg2"]
    moved = areas.max() > 1.01 * areas.min()  # another nside alone changes it by less than this
    return [str(key) for key in moved.index[moved] if not str(key).startswith("spectra")]

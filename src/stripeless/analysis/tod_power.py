"""Figure 3: the PSDs of the TOD, and of the two parts of the destriped noise (eq. 32)."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft

from stripeless._kernels.random import Draw
from stripeless._runtime.progress import log, track
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.products import FiducialSpectra
from stripeless.config.experiment import NoiseCase
from stripeless.config.studies import TodPower
from stripeless.data.noise import one_over_f
from stripeless.data.offsets import Offsets
from stripeless.data.scan import TOD, ScanLayout
from stripeless.mapmaking.filter_bank import FilterBank
from stripeless.mapmaking.mapmaker import map_scans
from stripeless.mapmaking.prior import offset_spectrum
from stripeless.mapmaking.settings import MapSettings
from stripeless.mapmaking.tod_operators import Baselines
from stripeless.preprocess.periodogram import CosineModes
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.sky import SkyTOD, draw_sky

CURVES = ("signal", "noise", "prewhitened", "destriped", "unmodelled", "destriping_error")
Row = dict[str, Any]
_BANDS_A_DECADE, _POINTS_A_BAND = 30, 4
_ERRORS_ALLOWED = 4  # sigma beyond the tolerance. It is wide because the worst of many bands counts


def tod_power(
    case: str,
    experiment: Experiment,
    noise: NoiseCase,
    solver: dict[str, Any],
    periodic_filter: bool,
    theory: FiducialSpectra,
    beam_fwhm_arcmin: float,
    study: TodPower,
    seed: int,
) -> dict[str, pd.DataFrame]:
    """The PSDs of one realisation (`tod_power`), and their sum's check (`tod_power_check`)."""
    layouts, draw = experiment.layouts(noise), Draw(seed, "tod_power", 0)
    settings = MapSettings(**solver, keep_offsets=True)
    solved = map_scans([(layout, NoiseTOD(layout, draw)) for layout in layouts], settings)
    sky = draw_sky(theory.cl, draw, solved.nside, solved.pixels, beam_fwhm_arcmin)
    rate_hz, powers = layouts[0].sample_rate_hz, []
    modes = logarithmic_bands(layouts[0].samples, rate_hz)
    for layout, offsets in track(list(zip(layouts, solved.offsets, strict=True)), "scans"):
        tods = NoiseTOD(layout, draw), SkyTOD(layout, sky)
        for horn in split_noise(layout, *tods, offsets, periodic_filter):
            curves = np.stack([horn[name] for name in CURVES], 1, dtype=np.float32)
            # Two-sided, in uK² s, so that white noise gives its NEQ squared.
            powers.append(modes.power(modes.transform(curves)) / rate_hz)
    length = solved.offsets[0].baseline_samples
    cross = _band_means(modes, partial(cross_power, layouts[0], length, settings))
    table = power_table(modes, np.concatenate(powers), cross)
    checks = pd.DataFrame(_checks(table, study))
    about = {
        "case": case,
        "baseline_s": solved.info["baseline_s"],
        "streams": sum(map(len, powers)),
    }
    table.insert(0, "case", case)
    return {"tod_power": table, "tod_power_check": pd.DataFrame(about, checks.index).join(checks)}


def _checks(table: pd.DataFrame, study: TodPower) -> Iterator[Row]:
    for name, tolerance in (("sum", study.tolerance), ("corrected_sum", study.corrected_tolerance)):
        check = sum_check(table, name, tolerance)
        log.info(
            f"{name} differs from the destriped PSD by {check['departure']:+.1%} in the worst band "
            f"(limit {check['allowed']:.1%}): {check['result']}"
        )
        yield check


def split_noise(
    layout: ScanLayout, noise: TOD, signal: TOD, offsets: Offsets, periodic_filter: bool = False
) -> Iterator[dict[str, np.ndarray]]:
    """For each horn, the TOD of each of `CURVES`, given the offsets `a` solved from `noise`.

    If `r` is the true mean of the noise `d` on each baseline, the paper's unmodelled noise is `d -
    F r` and its destriping error is `F (a - r)`.
    """
    bank = FilterBank(layout, ["prewhiten"], periodic=periodic_filter)
    for horn in np.unique(layout.detectors.horn):
        rows = np.flatnonzero(layout.detectors.horn == horn)
        streams, solved = noise[rows], offsets.values[rows]
        baselines = Baselines(np.ones(streams.shape, bool), offsets.baseline_samples)
        reference = baselines.reference(streams.astype(float))
        yield {
            "signal": signal[rows],
            "noise": streams,
            "prewhitened": next(bank.apply(rows, streams)),
            "destriped": streams - baselines.spread(solved),
            "unmodelled": streams - baselines.spread(reference),
            "destriping_error": baselines.spread(solved - reference),
        }


def cross_power(layout: ScanLayout, length: int, settings: MapSettings, f_hz: float) -> float:
    """The cross terms of eq. 32, which the paper takes as zero: uK² s, mean over the detectors.

    The prior shrinks the offsets, so the destriping error contains `-(1 + C_a)⁻¹ r`. That is
    correlated with the unmodelled noise, because `r` is correlated with the drift within the
    neighbouring baselines. Offset errors that mimic the sky are left out.
    """
    noise, rate_hz, one = layout.noise, layout.sample_rate_hz, np.eye(len(layout.detectors))
    if settings.prior == "none":
        return 0.0
    step_hz = rate_hz / length
    alias_hz = np.array([max(abs(f_hz - step_hz * round(f_hz / step_hz)), 1e-9 * step_hz)])
    shapes = zip(noise.f_knee_hz, noise.alpha, strict=True)
    drifts = (partial(one_over_f, f_knee_hz=knee, alpha=alpha) for knee, alpha in shapes)
    offsets = np.concatenate([offset_spectrum(alias_hz, d, length, rate_hz) for d in drifts])
    rho = one if noise.correlation is None else noise.correlation.matrix()
    c_n, c_a = (
        rho * np.sqrt(np.outer(power, power))
        for power in (one_over_f(np.array(f_hz), noise.f_knee_hz, noise.alpha), offsets)
    )
    prior = c_a if settings.prior == "correlated" else one * c_a
    if settings.circulant_prior and length > 1:
        prior = prior + one  # the paper's prior also includes the white noise
    shrunk = np.linalg.solve(one + prior, c_n - c_a)
    window = (np.sinc(f_hz / step_hz) / np.sinc(f_hz / rate_hz)) ** 2
    return float(2 * window * np.mean(noise.sigma**2 * shrunk.diagonal()) / rate_hz)


def logarithmic_bands(samples: int, sample_rate_hz: float) -> CosineModes:
    length = fft.prev_fast_len(samples, real=True)
    edges = np.geomspace(1, length, 2 + int(_BANDS_A_DECADE * np.log10(length)))
    return CosineModes(samples, sample_rate_hz, np.unique(edges.round().astype(int)))


def _band_means(modes: CosineModes, spectrum: Callable[[float], float]) -> np.ndarray:
    """A smooth PSD's mean in each band, from a few frequencies across the band."""
    places = (np.arange(_POINTS_A_BAND) + 0.5) / _POINTS_A_BAND
    picked = modes.starts[:, None] + (modes.counts[:, None] * places).astype(int)
    return np.vectorize(spectrum)(modes.f_hz[picked]).mean(axis=1)


def power_table(modes: CosineModes, powers: np.ndarray, cross: np.ndarray) -> pd.DataFrame:
    """One row for each band of `powers` (TOD, curve, band). Errors are from the TODs' scatter."""
    curves = dict(zip(CURVES, np.moveaxis(powers, 1, 0), strict=True))
    curves["sum"] = curves["unmodelled"] + curves["destriping_error"]
    columns = {"f_hz": modes.bin_mean(modes.f_hz), "modes": modes.counts}
    columns |= {f"{name}_uK2_s": power.mean(axis=0) for name, power in curves.items()}
    columns["predicted_cross_uK2_s"] = cross
    for name, total in (("sum", curves["sum"]), ("corrected_sum", curves["sum"] + cross)):
        excess = (total - curves["destriped"]) / curves["destriped"].mean(axis=0)
        columns[f"{name}_departure"] = excess.mean(axis=0)
        columns[f"{name}_error"] = excess.std(axis=0, ddof=1) / np.sqrt(len(excess))
    return pd.DataFrame(columns)


def sum_check(table: pd.DataFrame, name: str, tolerance: float) -> Row:
    """Compare a sum of PSDs with the destriped PSD, and report the band where it does worst.

    The test must be by band. The two parts are orthogonal, so their total powers always add up.
    """
    departure, error = (table[f"{name}_{x}"].to_numpy() for x in ("departure", "error"))
    allowed = tolerance + _ERRORS_ALLOWED * error
    worst = int(np.argmax(np.abs(departure) / allowed))  # a NaN counts as the worst, and fails
    return {
        "check": name,
        "f_hz": table["f_hz"][worst],
        "departure": departure[worst],
        "error": error[worst],
        "tolerance": tolerance,
        "allowed": allowed[worst],
        "result": "pass" if abs(departure[worst]) <= allowed[worst] else "fail",
    }

"""The tables of the comparison. Spectra are C_l in uK², and `ell_max` is exclusive."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from stripeless._runtime.progress import log
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.products import FiducialSpectra
from stripeless.analysis.spectra import Result, bands_of
from stripeless.config.analysis import BandEdges
from stripeless.config.experiment import NoiseCase
from stripeless.config.selection import REFERENCE, level_of
from stripeless.mapmaking.filters import SPECTRAL, Tuning, gain
from stripeless.spectra import significance as detection
from stripeless.spectra.bands import Bands
from stripeless.spectra.debias import BB, EE, measurable, where_measurable

Rows = Iterator[tuple[Any, ...]]
_SPECTRA = {"EE": EE, "BB": BB}
_FILTER_FREQUENCIES = 400
_BAND = "ell_min ell_max"
MEASURED, LEFT_OUT = "measured", "left out: transfer function too small"  # a band's status
_HEADERS = {
    "noise_cases": "case neq_uK_sqrt_s sigma_uK f_knee_hz alpha rho baseline_s",
    "rms_residuals": "case method q_uK u_uK white_uK distortion_uK q_error_uK u_error_uK",
    "bandpowers": f"case method spectrum {_BAND} input mean std realisations mean_error status",
    "significance": "case method total total_error peak peak_error "
    "total_loss total_loss_error peak_loss peak_loss_error "
    "expected_total expected_total_error expected_peak expected_peak_error "
    "expected_total_loss expected_total_loss_error expected_peak_loss expected_peak_loss_error",
    "band_significance": f"case method {_BAND} significance error expected expected_error status",
    "error_increase": f"case method spectrum {_BAND} increase_percent error_percent status",
    "leakage": f"case method {_BAND} spurious spurious_std input suppressed status",
    "transfer": f"case method {_BAND} ee bb bb_additive bb_biased ee_error bb_error status",
    "noise_power": f"case method spectrum {_BAND} noise spurious status",
    "filters": "case method f_hz response",
    "focal_plane": "detector horn x_deg y_deg angle_deg",
    "theory": "ell EE BB BB_lensing",
    "convergence": "case method solves iterations_mean iterations_max residual_max",
    "convergence_history": "case method iteration residual",
}
_TRANSFER_STATUS = {  # by whether EE and BB are measured
    (True, True): MEASURED,
    (True, False): f"BB {LEFT_OUT}",
    (False, True): f"EE {LEFT_OUT}",
    (False, False): LEFT_OUT,
}
COLUMNS = {name: header.split() for name, header in _HEADERS.items()}


def tables(
    results: list[Result],
    theory: FiducialSpectra,
    experiment: Experiment,
    noise_cases: dict[str, NoiseCase],
    bands: BandEdges,
    peak_ell: int,
) -> dict[str, pd.DataFrame]:
    """Every table by name, with rows in the order of `results`."""
    rows = _Rows(results, theory, experiment, noise_cases, bands_of(bands), peak_ell)
    made = {name: pd.DataFrame(getattr(rows, name)(), columns=COLUMNS[name]) for name in COLUMNS}
    _warn_of_negative_noise(made["noise_power"])
    return made


def significance_of(
    result: Result, reference: Result, bands: Bands, peak_ell: int
) -> dict[str, float]:
    """A row of the table. A loss is the reference's less this method's, on the same data."""
    row: dict[str, float] = {}
    both = result.estimates, reference.estimates
    for prefix, expected in ("", False), ("expected_", True):
        total, best_total = (detection.total_significance(one, expected) for one in both)
        peak, best_peak = (detection.peak_significance(e, bands, peak_ell, expected) for e in both)
        losses = {"total_loss": best_total - total, "peak_loss": best_peak - peak}
        for name, found in ({"total": total, "peak": peak} | losses).items():
            row |= {f"{prefix}{name}": found.value, f"{prefix}{name}_error": found.error}
    return row


def _status(result: Result) -> np.ndarray:
    return np.where(measurable(result.estimates.transfer), MEASURED, LEFT_OUT)


def _warn_of_negative_noise(table: pd.DataFrame) -> None:
    negative = table[table["noise"] < 0]
    if len(negative):
        first = negative.iloc[0]
        log.warning(
            f"the noise bias is negative in {len(negative)} of {len(table)} bands, first in "
            f"{first['case']}, {first['method']}, {first['spectrum']} from l = {first['ell_min']}: "
            "noise spills in from other bands. Use wider bands, a larger window or more "
            "realisations"
        )


@dataclass
class _Rows:
    """Each public method yields the rows of the table of its name."""

    _results: list[Result]
    _theory: FiducialSpectra
    _experiment: Experiment
    _cases: dict[str, NoiseCase]
    _bands: Bands
    _peak_ell: int

    def __post_init__(self) -> None:
        self._reference = {r.case: r for r in self._results if r.method == REFERENCE}
        self._altered = [result for result in self._results if not result.keeps_signal]

    def noise_cases(self) -> Rows:
        """Means over the detectors."""
        root_rate = np.sqrt(self._experiment.scan.sample_rate_hz)
        for name, case in self._cases.items():
            model, rho, level = self._experiment.noise_model(case), case.rho, level_of(case)
            if case.correlation_file and model.correlation:
                rho = model.correlation.matrix()[np.triu_indices(len(model.sigma), 1)].mean()
            shape = np.mean(case.f_knee_hz), np.mean(case.alpha), rho
            baseline_s = float(self._reference[name].solves["baseline_s"])
            yield name, level, level * root_rate, *shape, baseline_s

    def rms_residuals(self) -> Rows:
        for result in self._results:
            squares = result.residual
            rms = np.sqrt(squares.mean(axis=0))
            error = squares.std(axis=0, ddof=1) / np.sqrt(len(squares)) / (2 * rms)
            floors = np.sqrt([result.white, result.distortion.mean()])
            yield result.case, result.method, *rms, *floors, *error

    def bandpowers(self) -> Rows:
        for result in self._results:
            found, count = result.estimates, len(result.residual)
            columns = found.input, found.mean.value, found.std.value
            for *row, error, status in self._by_spectrum(result, *columns, found.mean.error):
                yield *row, count, error, status

    def significance(self) -> Rows:
        for result in self._results:
            row = significance_of(result, self._reference[result.case], self._bands, self._peak_ell)
            yield result.case, result.method, *(row[name] for name in COLUMNS["significance"][2:])

    def band_significance(self) -> Rows:
        for result in self._results:
            found = (detection.band_significance(result.estimates, e) for e in (False, True))
            yield from self._of_bb(result, *(x for one in found for x in (one.value, one.error)))

    def error_increase(self) -> Rows:
        for result in self._results:
            reference = self._reference[result.case]
            if result is not reference:
                percent = 100 * detection.error_increase(result.estimates, reference.estimates)
                yield from self._by_spectrum(result, percent.value, percent.error)

    def leakage(self) -> Rows:
        for result in self._altered:
            found = result.estimates
            spurious = found.spurious.value[BB], found.spurious_std[BB]
            signal = found.input[BB], found.input[BB] * found.transfer.value[BB]
            yield from self._of_bb(result, *spurious, *signal)

    def transfer(self) -> Rows:
        """The paper's biased B transfer function is `F_B = F_Bonly + F_+`."""
        for result in self._altered:
            found = result.estimates
            ee, bb = found.transfer.value[:2]
            additive = found.spurious.value[BB] / found.input[BB]
            columns = ee, bb, additive, bb + additive, *found.transfer.error[:2]
            status = [_TRANSFER_STATUS[tuple(pair)] for pair in measurable(found.transfer)[:2].T]
            yield from self._by_band((result.case, result.method), *columns, np.array(status))

    def noise_power(self) -> Rows:
        """What the estimator subtracts, divided by the transfer function."""
        for result in self._results:
            found = result.estimates
            transfer = where_measurable(found.transfer).value
            biases = (bias.value / transfer for bias in (found.noise_bias, found.spurious))
            yield from self._by_spectrum(result, *biases)

    def filters(self) -> Rows:
        """The filters that have a gain at each frequency, for the mean knee and slope."""
        scan = self._experiment.scan
        f_hz = np.geomspace(1 / scan.duration_s, scan.sample_rate_hz / 2, _FILTER_FREQUENCIES)
        for result in self._altered:
            if result.method in SPECTRAL:
                case = self._cases[result.case]
                shape = float(np.mean(case.f_knee_hz)), float(np.mean(case.alpha))
                tuning = Tuning(*shape, lambda: scan.frequency_hz, case.remedies.filter_shape)
                if case.spectrum_file:
                    drift = self._experiment.noise_model(case).drift(f_hz).mean(axis=0)
                    tuning = replace(tuning, measured=make_interp_spline(f_hz, drift, k=1))
                h = gain(result.method, f_hz, tuning)
                yield from ((result.case, result.method, *p) for p in zip(f_hz, h, strict=True))

    def focal_plane(self) -> Rows:
        plane, detectors = self._experiment.plane, self._experiment.plane.detectors
        for name, horn, angle in zip(detectors.name, detectors.horn, detectors.angle, strict=True):
            yield name, horn, *np.degrees([plane.x[horn], plane.y[horn], plane.angle[horn] + angle])

    def theory(self) -> Rows:
        _, ee, bb, _ = self._theory.cl
        for ell in range(2, len(ee)):
            yield ell, ee[ell], bb[ell], self._theory.lensing_bb[ell]

    def convergence(self) -> Rows:
        for result in self._results:
            if result.solves:
                counts, worst = result.solves["iterations"], result.solves["residuals"].max()
                yield result.case, result.method, counts.size, counts.mean(), counts.max(), worst

    def convergence_history(self) -> Rows:
        for result in self._results:
            for iteration, residual in enumerate(result.solves.get("history", ())):
                yield result.case, result.method, iteration, residual

    def _by_band(self, labels: tuple[str, ...], *columns: np.ndarray) -> Rows:
        for row in zip(self._bands.ell_min, self._bands.ell_max, *columns, strict=True):
            yield *labels, *row

    def _of_bb(self, result: Result, *columns: np.ndarray) -> Rows:
        return self._by_band((result.case, result.method), *columns, _status(result)[BB])

    def _by_spectrum(self, result: Result, *columns: np.ndarray) -> Rows:
        for name, index in _SPECTRA.items():
            labels = result.case, result.method, name
            yield from self._by_band(labels, *(one[index] for one in (*columns, _status(result))))

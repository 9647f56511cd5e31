"""A run's main CSV tables. Spectra are C_l in uK², and `ell_max` is exclusive."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from stripeless._runtime.progress import log
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.products import FiducialSpectra, Footprint
from stripeless.analysis.spectra import Result, bands_of
from stripeless.config.analysis import BandEdges, Conventions
from stripeless.config.experiment import NoiseCase
from stripeless.config.selection import REFERENCE, level_of
from stripeless.io.healpix import PartialMap
from stripeless.mapmaking.filters import SPECTRAL, Tuning, gain
from stripeless.spectra import significance as detection
from stripeless.spectra.bands import Bands
from stripeless.spectra.debias import BB, EE, TE, TT, measurable, where_measurable
from stripeless.spectra.engines import SPECTRA
from stripeless.spectra.window import Window

Rows = Iterator[tuple[Any, ...]]
_FILTER_FREQUENCIES = 400
# Warn if the data's amplitude differs from the fiducial by more than both of these.
_FAR_SIGMA, _FAR_FRACTION = 3, 0.2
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
    "transfer": f"case method {_BAND} ee bb bb_additive bb_biased ee_error bb_error status tt",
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
_DATA_COLUMNS = f"method spectrum {_BAND} value error input status"
COLUMNS = {name: header.split() for name, header in _HEADERS.items()}


def tables(
    results: list[Result],
    theory: FiducialSpectra,
    experiment: Experiment,
    noise_cases: dict[str, NoiseCase],
    bands: BandEdges,
    peak_ell: int,
    conventions: dict[str, Conventions],
) -> dict[str, pd.DataFrame]:
    """The tables of a simulated run, by name, with rows in the order of `results`."""
    rows = _ComparisonRows(results, theory, bands_of(bands), experiment, noise_cases, peak_ell)
    frames = rows.frames()
    for key in ("noise", "prior", "filter"):
        of_case = {name: getattr(one, key) for name, one in conventions.items()}
        frames["noise_cases"][f"{key}_convention"] = frames["noise_cases"]["case"].map(of_case)
    return frames


def data_tables(
    results: list[Result],
    theory: FiducialSpectra,
    window: Window,
    footprint: Footprint,
    bands: BandEdges,
) -> dict[str, Any]:
    """The bandpowers and window of the user's observations, and the tables of their simulations."""
    rows = _Rows(results, theory, bands_of(bands))
    own = pd.DataFrame(rows.data_bandpowers(), columns=_DATA_COLUMNS.split())
    warn_if_unlike_fiducial(own)
    mask = PartialMap(window.nside, window.pixels, window.weights, footprint.coord)
    return rows.frames() | {"data_bandpowers": own, "window": mask}


def significance_of(
    result: Result, reference: Result, bands: Bands, peak_ell: int
) -> dict[str, float]:
    """A row of `significance.csv`. A loss is the reference's significance minus this method's."""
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


def warn_if_unlike_fiducial(table: pd.DataFrame) -> None:
    """Warn if TT or EE in `data_bandpowers` hints at a wrong calibration or beam."""
    for (method, spectrum), bands in table.dropna().groupby(["method", "spectrum"], sort=False):
        value, fiducial = (bands[name] / bands["error"] for name in ("value", "input"))
        weight = fiducial @ fiducial
        limit = max(_FAR_SIGMA * np.sqrt(weight), _FAR_FRACTION * weight)
        if spectrum in ("TT", "EE") and abs(value @ fiducial - weight) > limit:
            log.warning(
                f"{spectrum} by {method} is {value @ fiducial / weight:.2f} times the fiducial "
                "spectrum. Its errors allow for that, but if you expected the fiducial sky, check "
                "the data's calibration and instrument.beam_fwhm_arcmin"
            )


def _warn_of_negative_noise(table: pd.DataFrame) -> None:
    negative = table[(table["noise"] < 0) & (table["spectrum"] != "TE")]
    if len(negative):
        first = negative.iloc[0]
        log.warning(
            f"the noise bias is negative in {len(negative)} of {len(table)} bands, because the "
            f"window mixes in noise from other bands. The first is {first['spectrum']} from l = "
            f"{first['ell_min']}, for {first['case']} with {first['method']}. Use wider bands, a "
            "larger window or more realisations"
        )


@dataclass
class _Rows:
    """The tables of any run. Each table's rows come from the method that has its name."""

    _results: list[Result]
    _theory: FiducialSpectra
    _bands: Bands

    @property
    def _altered(self) -> list[Result]:
        return [result for result in self._results if not result.keeps_signal]

    def frames(self) -> dict[str, pd.DataFrame]:
        names = (name for name in COLUMNS if hasattr(self, name))
        made = {name: pd.DataFrame(getattr(self, name)(), columns=COLUMNS[name]) for name in names}
        _warn_of_negative_noise(made["noise_power"])
        return made

    def data_bandpowers(self) -> Rows:
        for result in self._results:
            found = result.estimates
            columns = found.observed.value, found.errors, found.input
            for _, *row in self._by_spectrum(result, *columns, shown=range(len(SPECTRA))):
                yield tuple(row)

    def bandpowers(self) -> Rows:
        for result in self._results:
            found, count = result.estimates, len(result.residual)
            columns = found.input, found.mean.value, found.std.value
            for *row, error, status in self._by_spectrum(result, *columns, found.mean.error):
                yield *row, count, error, status

    def leakage(self) -> Rows:
        for result in self._altered:
            found = result.estimates
            spurious = found.spurious.value[BB], found.spurious_std[BB]
            signal = found.input[BB], found.input[BB] * found.transfer.value[BB]
            yield from self._of_bb(result, *spurious, *signal)

    def transfer(self) -> Rows:
        """`bb_biased` is the sum of `bb`, from B-only skies, and the leakage term (eq. 33)."""
        for result in self._altered:
            found = result.estimates
            ee, bb = found.transfer.value[:2]
            additive = found.spurious.value[BB] / found.input[BB]
            columns = ee, bb, additive, bb + additive, *found.transfer.error[:2]
            status = [_TRANSFER_STATUS[tuple(pair)] for pair in measurable(found.transfer)[:2].T]
            tt = found.transfer.value[TT] if found.input[TT:].size else np.full(len(ee), np.nan)
            yield from self._by_band((result.case, result.method), *columns, np.array(status), tt)

    def noise_power(self) -> Rows:
        """The noise bias and the spurious power, each divided by the transfer function."""
        for result in self._results:
            found = result.estimates
            transfer = where_measurable(found.transfer).value
            biases = (bias.value / transfer for bias in (found.noise_bias, found.spurious))
            yield from self._by_spectrum(result, *biases)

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

    def _by_spectrum(
        self, result: Result, *columns: np.ndarray, shown: Sequence[int] = (EE, BB, TT, TE)
    ) -> Rows:
        for index, name in enumerate(SPECTRA[: len(result.estimates.input)]):
            if index in shown:
                own = (one[index] for one in (*columns, _status(result)))
                yield from self._by_band((result.case, result.method, name), *own)


@dataclass
class _ComparisonRows(_Rows):
    """Adds the tables that only a simulated run has, such as the comparisons with destriping."""

    _experiment: Experiment
    _cases: dict[str, NoiseCase]
    _peak_ell: int

    def __post_init__(self) -> None:
        self._reference = {r.case: r for r in self._results if r.method == REFERENCE}

    def noise_cases(self) -> Rows:
        """Each case's noise parameters, averaged over the detectors."""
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
                yield from self._by_spectrum(result, percent.value, percent.error, shown=(EE, BB))

    def filters(self) -> Rows:
        """The response of each spectral filter, for the case's mean knee frequency and slope."""
        scans = self._experiment.scans
        scan = next((scan for scan in scans if scan.frequency_hz), scans[0])  # not a stare
        f_hz = scan.sample_rate_hz * np.geomspace(1 / scan.samples, 1 / 2, _FILTER_FREQUENCIES)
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

"""The tables of the comparison. Each is a method that yields rows, under its file's name."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stripeless.io.tables import write_csv
from stripeless.mapmaking import filters as filter_definitions
from stripeless.pipeline.columns import COLUMNS
from stripeless.pipeline.methods import REFERENCE
from stripeless.pipeline.observation import Observation
from stripeless.pipeline.results import Result, gather
from stripeless.pipeline.task import Task
from stripeless.spectra import significance as detection
from stripeless.spectra.bands import Bands
from stripeless.spectra.debias import BB, EE

Rows = Iterator[tuple[Any, ...]]
_SPECTRA = {"EE": EE, "BB": BB}
_FILTER_FREQUENCIES = 400


def tables(task: Task) -> None:
    run = _Tables(task)
    for path in task.outputs:
        columns = COLUMNS[path.stem]
        rows: Callable[[], Rows] = getattr(run, path.stem)
        write_csv(path, [dict(zip(columns, row, strict=True)) for row in rows()], columns)


class _Tables:
    def __init__(self, task: Task) -> None:
        self._settings = task.settings
        self._theory = task.read(task.settings["theory"])
        self._observation = Observation(**task.settings["observation"])
        self._bands = Bands.regular(**task.settings["bands"])
        self._results = list(gather(task))
        self._reference = {r.case: r for r in self._results if r.method == REFERENCE}
        self._altered = [result for result in self._results if not result.keeps_signal]

    def noise_cases(self) -> Rows:
        """Means over the detectors."""
        root_rate = np.sqrt(self._observation.strategy.sample_rate_hz)
        for name, case in self._settings["cases"].items():
            model, stated = self._observation.noise(case["noise"]), case["noise"]
            rho = stated["rho"]
            if stated["correlation_file"] and model.correlation:
                rho = model.correlation.matrix()[np.triu_indices(len(model.sigma), 1)].mean()
            shape = np.mean(stated["f_knee_hz"]), np.mean(stated["alpha"]), rho
            baseline_s = float(self._reference[name].solves["baseline_s"])
            yield name, case["level"], case["level"] * root_rate, *shape, baseline_s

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
            for *row, error in self._by_spectrum(result, *columns, found.mean.error):
                yield *row, count, error

    def significance(self) -> Rows:
        """A loss is the reference's significance less this method's, on the same realisations."""
        peak_ell = self._settings["peak_ell"]
        for result in self._results:
            (total, peak), (best_total, best_peak) = (
                (
                    detection.total_significance(r.estimates),
                    detection.peak_significance(r.estimates, self._bands, peak_ell),
                )
                for r in (result, self._reference[result.case])
            )
            measures = total, peak, best_total - total, best_peak - peak
            yield result.case, result.method, *(x for m in measures for x in (m.value, m.error))

    def band_significance(self) -> Rows:
        for result in self._results:
            measured = detection.band_significance(result.estimates)
            yield from self._by_band((result.case, result.method), measured.value, measured.error)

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
            yield from self._by_band((result.case, result.method), *spurious, *signal)

    def transfer(self) -> Rows:
        """The paper's biased B transfer function is `F_B = F_Bonly + F_+`."""
        for result in self._altered:
            found = result.estimates
            ee, bb = found.transfer.value
            additive = found.spurious.value[BB] / found.input[BB]
            yield from self._by_band((result.case, result.method), ee, bb, additive, bb + additive)

    def noise_power(self) -> Rows:
        """What the estimator subtracts, divided by the transfer function."""
        for result in self._results:
            found = result.estimates
            biases = (
                bias.value / found.transfer.value for bias in (found.noise_bias, found.spurious)
            )
            yield from self._by_spectrum(result, *biases)

    def filters(self) -> Rows:
        """The filters that have a gain at each frequency, for the mean knee and slope."""
        scan = self._observation.strategy
        f_hz = np.geomspace(1 / scan.duration_s, scan.sample_rate_hz / 2, _FILTER_FREQUENCIES)
        for result in self._altered:
            if result.method in filter_definitions.SPECTRAL:
                noise = self._settings["cases"][result.case]["noise"]
                tuning = np.mean(noise["f_knee_hz"]), np.mean(noise["alpha"]), scan.frequency_hz
                gain = filter_definitions.gain(
                    result.method,
                    f_hz,
                    filter_definitions.Tuning(tuning[0], tuning[1], lambda: scan.frequency_hz),
                )
                yield from ((result.case, result.method, *p) for p in zip(f_hz, gain, strict=True))

    def focal_plane(self) -> Rows:
        plane, detectors = self._observation.plane, self._observation.plane.detectors
        for name, horn, angle in zip(detectors.name, detectors.horn, detectors.angle, strict=True):
            yield name, horn, *np.degrees([plane.x[horn], plane.y[horn], plane.angle[horn] + angle])

    def theory(self) -> Rows:
        _, ee, bb, _ = self._theory["cl"]
        for ell in range(2, len(ee)):
            yield ell, ee[ell], bb[ell], self._theory["lensing_bb"][ell]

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

    def _by_spectrum(self, result: Result, *columns: np.ndarray) -> Rows:
        for name, index in _SPECTRA.items():
            labels = result.case, result.method, name
            yield from self._by_band(labels, *(column[index] for column in columns))

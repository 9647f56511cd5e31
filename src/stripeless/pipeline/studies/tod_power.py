"""Figure 3: the power in the time streams, and the two parts of the destriped noise."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from stripeless._kernels.random import Draw
from stripeless._runtime.progress import log, track
from stripeless.data.noise import one_over_f
from stripeless.data.offsets import Offsets
from stripeless.data.scan import TOD, ScanLayout
from stripeless.io.tables import write_csv
from stripeless.mapmaking.filter_bank import FilterBank
from stripeless.mapmaking.mapmaker import map_scans
from stripeless.mapmaking.prior import offset_spectrum
from stripeless.mapmaking.settings import MapSettings
from stripeless.mapmaking.tod_operators import Baselines
from stripeless.pipeline.observation import Observation
from stripeless.pipeline.task import Task
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.sky import SkyTOD, draw_sky

CURVES = ("signal", "noise", "prewhitened", "destriped", "unmodelled", "destriping_error")
Row = dict[str, Any]
_BANDS_A_DECADE, _POINTS_A_BAND = 30, 4
_ERRORS_ALLOWED = 4  # beyond the tolerance, since chance has many bands to choose from


def tod_power(task: Task) -> None:
    """Writes the table of powers, and that of the check."""
    settings = task.settings
    layouts = Observation(**settings["observation"]).layouts(settings["noise"])
    draw = Draw(settings["seed"], "tod_power", 0)
    solver = MapSettings(**settings["solver"], keep_offsets=True)
    solved = map_scans([(layout, NoiseTOD(layout, draw)) for layout in layouts], solver)
    cl = task.array(settings["theory"], "cl")
    sky = draw_sky(cl, draw, solved.nside, solved.pixels, settings["beam_fwhm_arcmin"])
    bands = Periodogram(layouts[0].samples, layouts[0].sample_rate_hz)
    powers = []
    for layout, offsets in track(list(zip(layouts, solved.offsets, strict=True)), "scans"):
        streams = split_noise(layout, NoiseTOD(layout, draw), SkyTOD(layout, sky), offsets)
        powers += [np.stack([bands.power(horn[name]) for name in CURVES], 1) for horn in streams]
    length = solved.offsets[0].baseline_samples
    cross = bands.average(partial(cross_power, layouts[0], length, solver.prior))
    rows = power_table(bands, np.concatenate(powers), cross)
    write_csv(task.outputs[0], [{"case": settings["case"]} | row for row in rows])
    about = {"case": settings["case"], "baseline_s": solved.info["baseline_s"]}
    about["streams"] = sum(map(len, powers))
    write_csv(task.outputs[1], [about | check for check in _checks(rows, settings["study"])])


def _checks(rows: list[Row], study: Mapping[str, float]) -> Iterator[Row]:
    for name, tolerance in (("sum", "tolerance"), ("corrected_sum", "corrected_tolerance")):
        check = sum_check(rows, name, study[tolerance])
        log.info(
            f"{name} against the destriped power: {check['departure']:+.1%} in the worst band, "
            f"with {check['allowed']:.1%} allowed: {check['result']}"
        )
        yield check


def split_noise(
    layout: ScanLayout, noise: TOD, signal: TOD, offsets: Offsets
) -> Iterator[dict[str, np.ndarray]]:
    """Each horn's streams of `CURVES`, given the offsets that were solved from `noise`.

    With reference baselines `r`, the paper's unmodelled noise is `d - F r` and its destriping
    error is `F (a - r)`.
    """
    bank = FilterBank(layout, ["prewhiten"])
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


def cross_power(layout: ScanLayout, length: int, prior: str, f_hz: float) -> float:
    """The cross terms that the paper drops from its sum of powers: uK² s, mean over detectors.

    The prior shrinks the offsets, so the error holds `-(1 + C_a)⁻¹ r`. And `r` is correlated with
    the drift within the baselines on either side. Errors that mimic the sky are left out.
    """
    noise, rate_hz, one = layout.noise, layout.sample_rate_hz, np.eye(len(layout.detectors))
    if prior == "none":
        return 0.0
    step_hz = rate_hz / length
    alias_hz = np.array([max(abs(f_hz - step_hz * round(f_hz / step_hz)), 1e-9 * step_hz)])
    shapes = zip(noise.f_knee_hz, noise.alpha, strict=True)
    offsets = np.concatenate([offset_spectrum(alias_hz, *s, length, rate_hz) for s in shapes])
    rho = one if noise.correlation is None else noise.correlation.matrix()
    c_n, c_a = (
        rho * np.sqrt(np.outer(power, power))
        for power in (one_over_f(np.array(f_hz), noise.f_knee_hz, noise.alpha), offsets)
    )
    shrunk = np.linalg.solve(one + (c_a if prior == "correlated" else one * c_a), c_n - c_a)
    window = (np.sinc(f_hz / step_hz) / np.sinc(f_hz / rate_hz)) ** 2
    return float(2 * window * np.mean(noise.sigma**2 * shrunk.diagonal()) / rate_hz)


class Periodogram:
    """Power in logarithmic bands. A cosine transform keeps a drift out of the high frequencies."""

    def __init__(self, samples: int, sample_rate_hz: float) -> None:
        self._length, self._rate_hz = fft.prev_fast_len(samples, real=True), sample_rate_hz
        count = 2 + int(_BANDS_A_DECADE * np.log10(self._length))
        self._edges = np.unique(np.geomspace(1, self._length, count).round().astype(int))
        self.modes = np.diff(self._edges)
        centres = (self._edges[:-1] + self._edges[1:] - 1) / 2
        self.f_hz = centres * sample_rate_hz / (2 * self._length)

    def power(self, streams: np.ndarray) -> np.ndarray:
        """(stream, band) in uK² s: two-sided, so that white noise gives its NEQ squared."""
        modes = fft.dct(streams[:, : self._length].astype(np.float32), norm="ortho")
        sums = np.add.reduceat(modes**2, self._edges[:-1], axis=1, dtype=float)
        return sums / self.modes / self._rate_hz

    def average(self, spectrum: Callable[[float], float]) -> np.ndarray:
        """A smooth spectrum's mean in each band, from a few frequencies across it."""
        places = (np.arange(_POINTS_A_BAND) + 0.5) / _POINTS_A_BAND
        modes = self._edges[:-1, None] + np.floor(self.modes[:, None] * places)
        return np.vectorize(spectrum)(modes * self._rate_hz / (2 * self._length)).mean(axis=1)


def power_table(bands: Periodogram, powers: np.ndarray, cross: np.ndarray) -> list[Row]:
    """One row for each band of `powers` (stream, curve, band), with errors from their scatter."""
    curves = dict(zip(CURVES, np.moveaxis(powers, 1, 0), strict=True))
    curves["sum"] = curves["unmodelled"] + curves["destriping_error"]
    columns = {"f_hz": bands.f_hz, "modes": bands.modes}
    columns |= {f"{name}_uK2_s": power.mean(axis=0) for name, power in curves.items()}
    columns["predicted_cross_uK2_s"] = cross
    for name, total in (("sum", curves["sum"]), ("corrected_sum", curves["sum"] + cross)):
        excess = (total - curves["destriped"]) / curves["destriped"].mean(axis=0)
        columns[f"{name}_departure"] = excess.mean(axis=0)
        columns[f"{name}_error"] = excess.std(axis=0, ddof=1) / np.sqrt(len(excess))
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def sum_check(rows: list[Row], name: str, tolerance: float) -> Row:
    """Whether a sum of powers is the destriped power, in the band where it does worst.

    It must be tested band by band. The parts are orthogonal, so their total powers always add up.
    """
    departure, error = (
        np.array([row[f"{name}_{x}"] for row in rows]) for x in ("departure", "error")
    )
    allowed = tolerance + _ERRORS_ALLOWED * error
    worst = int(np.argmax(np.abs(departure) / allowed))  # a NaN wins, and fails
    return {
        "check": name,
        "f_hz": rows[worst]["f_hz"],
        "departure": departure[worst],
        "error": error[worst],
        "tolerance": tolerance,
        "allowed": allowed[worst],
        "result": "pass" if abs(departure[worst]) <= allowed[worst] else "fail",
    }

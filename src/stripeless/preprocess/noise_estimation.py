"""Noise estimation, in rounds: a map needs a noise model, and the fit needs the sky removed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import ALONE, Comm
from stripeless._runtime.progress import log, track
from stripeless.data.noise import NoiseModel
from stripeless.data.remedies import Remedies
from stripeless.data.scan import TOD, ScanLayout
from stripeless.data.skymap import SkyMap
from stripeless.mapmaking.compression import with_pairs_flagged
from stripeless.mapmaking.mapmaker import FittedSky, Solved, solve_scans
from stripeless.mapmaking.settings import MapSettings
from stripeless.mapmaking.templates import against_ground
from stripeless.preprocess.cleaning import Cleaner
from stripeless.preprocess.kept import Allowance, Loaded, Loader
from stripeless.preprocess.lines import SEARCHES, find_tones, remedies_for
from stripeless.preprocess.noise_fit import NoiseFit, filled, quantile_over_ranks, typical_sigma
from stripeless.preprocess.noise_measurement import FEWEST_SAMPLES, Measurement
from stripeless.preprocess.outliers import with_outliers
from stripeless.preprocess.periodogram import CosineModes, Periodogram, cut_off
from stripeless.preprocess.sky_removal import Probe, Visits, coarsened, with_and_without_sky

SPECTRA = ("auto", "power-law", "binned")
_FIRST_TOLERANCE, _TOLERANCE = 1e-3, 1e-4  # of the maps
_FIRST_KNEE, _FIRST_ALPHA = 1 / 500, 1.5  # the knee in cycles a sample: baselines of 50 samples
_MOST_ROUNDS = 6
# Of a map, without and with a template. What is slower to converge is too noisy to matter here.
_MOST_ITERATIONS = 30, 150
_SETTLED = 0.015  # the change in ln(power) that is not worth another round
UNMEASURABLE = f"free of noise, or with under {FEWEST_SAMPLES} good samples"
_FLAT = 0.7  # of a low-pass filter's cut-off: below this it takes no power


@dataclass
class _ScanFit:
    """A scan between rounds. Its samples are loaded for each step."""

    load: Loader
    key: int
    fit: NoiseFit
    passband: float  # the fraction of its frequencies, from 0, that the fit may use


def estimate_noise(
    loaders: dict[int, Loader],
    nside: int,
    settings: MapSettings,
    comm: Comm = ALONE,
    spectrum: str = "auto",
    allowance: Allowance | None = None,
) -> list[NoiseFit]:
    """Fit the noise of each of this rank's scans.

    Args:
        loaders: Each gives a scan at `nside`. Its key sets it apart from all other ranks' scans.
        nside: The finest at which the sky is removed.
        settings: Their `stokes`, `mask`, `threads` and ground template are used.
        spectrum: One of `SPECTRA`. With "auto", a scan gets binned spectra if a power law fails it.
        allowance: For keeping scans between the rounds. By default one is held at a time.
    """
    check_spectrum(spectrum)
    visits, keeping = Visits(nside), (allowance or Allowance()).keeping
    scans = [
        _first_look(keeping(partial(_without_sources, load, settings)), key, visits)
        for key, load in track(loaders.items(), "noise fit, first look")
    ]
    if np.isfinite(typical_sigma([scan.fit for scan in scans], comm)):
        coarser = visits.finest_nside(len(settings.stokes), comm)
        log.info(f"fitting the noise, with the sky removed at nside {coarser}")
        _Rounds(scans, coarser, settings, comm).run(spectrum, keeping)
    return [scan.fit for scan in scans]


def check_spectrum(spectrum: str) -> None:
    if spectrum not in SPECTRA:
        raise StripelessError(f"spectrum must be one of {', '.join(SPECTRA)}, not {spectrum!r}")


def first_map(loaders: dict[int, Loader], nside: int, settings: MapSettings, comm: Comm) -> SkyMap:
    """A quick destriped map, which needs no noise model. Arguments are as for `estimate_noise`."""
    scans = [_first_look(load, key) for key, load in track(loaders.items(), "first look")]
    rounds = _Rounds(scans, nside, settings, comm)
    return rounds.solve(rounds.data).sky.gathered(comm)


def _without_sources(load: Loader, settings: MapSettings) -> Loaded:
    """With the mask and the outliers flagged: a source or a glitch is not noise to weigh by."""
    layout, signal = load()
    layout = layout.outside(settings.mask)
    cut = with_outliers(signal, flags := layout.all_flags())
    return layout if cut is flags else replace(layout, flags=cut), signal


def _first_look(load: Loader, key: int, visits: Visits | None = None) -> _ScanFit:
    """A stand-in model: white levels from the steps between samples, and a middling knee."""
    layout, signal = load()
    if visits:
        visits.add(layout)
    sigma, cut_offs = np.full(len(layout.detectors), np.nan), []
    for row, stream in enumerate(signal):
        good = stream if layout.flags is None else stream[~layout.flags[row]]
        if len(good) >= FEWEST_SAMPLES:
            sigma[row] = np.sqrt(np.mean(np.square(np.diff(good), dtype=float)) / 2)
            cut_offs += [cut_off(good)] if layout.low_passed and sigma[row] else []
    names = tuple(name for part in layout.team.gather(layout.detectors.name) for name in part)
    sigma = np.concatenate(layout.team.gather(sigma))
    constant, ones = sigma == 0, np.ones_like(sigma)
    f_knee_hz = max(_FIRST_KNEE, 1 / layout.samples) * layout.sample_rate_hz
    model = NoiseModel(np.where(constant, np.nan, sigma), f_knee_hz * ones, _FIRST_ALPHA * ones)
    unseen = Periodogram.empty(len(names))
    fit = NoiseFit(layout.name, layout.sample_rate_hz, names, model, unseen, constant)
    cut_offs = [found for part in layout.team.gather(cut_offs) for found in part]
    passband = _FLAT * float(np.median(cut_offs)) if cut_offs else 1.0
    return _ScanFit(load, key, fit, min(passband, 2 * layout.passband_hz / layout.sample_rate_hz))


class _Rounds:
    def __init__(
        self, scans: list[_ScanFit], nside: int, settings: MapSettings, comm: Comm
    ) -> None:
        self.scans, self.nside, self.comm, self.sigma = scans, nside, comm, np.nan
        self.settings = MapSettings(
            stokes=settings.stokes,
            tolerance=_FIRST_TOLERANCE,
            max_iterations=_MOST_ITERATIONS[bool(against_ground(settings.templates))],
            rough=True,
            threads=settings.threads,
            # Ground pick-up would pass for 1/f noise. The other templates fit real noise.
            templates=against_ground(settings.templates),
            find_unmeasured=False,
        )

    def run(self, spectrum: str, keeping: Callable[[Loader], Loader]) -> None:
        """The first round gives the probe its spectrum. The rest use it, until the fit rests."""
        before, sky = 0.0, self._map_without_lines(keeping)
        for number in range(_MOST_ROUNDS):
            if not np.isfinite(typical_sigma([scan.fit for scan in self.scans], self.comm)):
                return  # the data hold no noise
            sky, probe_sky = (self.map(self.data), self.map(self._probe)) if number else (sky, None)
            changes = [
                self._refit(scan, sky, probe_sky, spectrum)
                for scan in track(self.scans, f"noise fit, round {number + 1}")
            ]
            # Not the median: the quietest detectors weigh most in the map, and settle last.
            change = quantile_over_ranks(np.concatenate(changes), 0.9, self.comm)
            # The changes shrink by a steady factor, which foretells the next. A change above 1
            # shows only how bright the sky was in the first look.
            if number and not change**2 > _SETTLED * min(max(before, change), 1):
                return
            before, self.settings = change, replace(self.settings, tolerance=_TOLERANCE)

    def _map_without_lines(self, keeping: Callable[[Loader], Loader]) -> FittedSky:
        """The first map. Lines and the plate's signal are not noise, so the fit takes them out."""
        loaders, remedies = [scan.load for scan in self.scans], [Remedies()] * len(self.scans)
        sky = self.map(self.data)
        for _ in range(SEARCHES):
            before = remedies.copy()
            for k, scan in enumerate(self.scans):
                layout, signal = self.data(scan)
                found = find_tones(layout, *with_and_without_sky(sky, layout, signal))
                remedies[k] = remedies_for(layout, found, remedies[k])
                if remedies[k] != before[k]:
                    load = keeping(Cleaner({0: loaders[k]}, remedies[k]).loaders[0])
                    vars(scan).update(vars(_first_look(load, scan.key)))
            if not any(self.comm.gather(remedies != before)):
                break
            sky = self.map(self.data)
        return sky

    def data(self, scan: _ScanFit) -> Loaded:
        layout, signal = scan.load()
        own = scan.fit.select(layout.detectors.name)
        layout = coarsened(layout, self.nside).flagged(own.constant[:, None])
        return with_pairs_flagged(replace(layout, noise=filled(own.model, self.sigma))), signal

    def _probe(self, scan: _ScanFit) -> tuple[ScanLayout, TOD]:
        layout, _ = self.data(scan)
        modes = CosineModes.for_fitting(layout.samples, layout.sample_rate_hz, scan.passband)
        return layout, Probe(layout, modes, scan.key)

    def map(self, load: Callable[[_ScanFit], tuple[ScanLayout, TOD]]) -> FittedSky:
        model = self.solve(load).model
        assert model is not None
        return model

    def solve(self, load: Callable[[_ScanFit], tuple[ScanLayout, TOD]]) -> Solved:
        sigma = typical_sigma([scan.fit for scan in self.scans], self.comm)
        self.sigma = sigma if np.isfinite(sigma) else 1.0
        return solve_scans([partial(load, scan) for scan in self.scans], self.settings, self.comm)

    def _refit(
        self, scan: _ScanFit, sky: FittedSky, probe_sky: FittedSky | None, spectrum: str
    ) -> np.ndarray:
        """Replace the scan's fit, and return the rms change in each detector's ln(power)."""
        layout, signal = self.data(scan)
        measurement = Measurement(layout, signal, sky, probe_sky, scan.key, scan.passband)
        scan.fit = measurement.refit(scan.fit, spectrum, self.settings.threads)
        new, old = scan.fit.select(layout.detectors.name).model, layout.noise
        f_hz = np.geomspace(min(16 / layout.samples, 0.5), 0.5, 20) * layout.sample_rate_hz
        change = (new.power(f_hz) / old.power(f_hz))[np.isfinite(new.sigma)]
        return np.sqrt(np.mean(np.log(change) ** 2, axis=1))

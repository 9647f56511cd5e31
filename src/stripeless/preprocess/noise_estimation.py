"""The noise fit: alternately map the scans, and fit the noise to the TOD minus that map.

It has to iterate, because a map needs a noise model and the fit needs the sky removed.
"""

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
from stripeless.preprocess.sky_removal import Probe, Visits, with_and_without_sky

SPECTRA = ("auto", "power-law", "binned")
_FIRST_TOLERANCE, _TOLERANCE = 1e-3, 1e-4  # the PCG tolerance in the first round, and in the rest
# The first guess at the 1/f noise. Its knee is in cycles per sample: baselines of 50 samples.
_FIRST_KNEE, _FIRST_ALPHA = 1 / 500, 1.5
_MOST_ROUNDS = 6
# The PCG iterations of a map, without and with a ground template. Modes that take longer to
# converge are too noisy to matter to the fit.
_MOST_ITERATIONS = 30, 150
_SETTLED = 0.015  # stop once the next round is expected to change ln(PSD) by less than this
UNMEASURABLE = f"noiseless, or left with fewer than {FEWEST_SAMPLES} unflagged samples"
_FLAT = 0.7  # a low-pass filter is taken to be flat below this fraction of its cut-off


@dataclass
class _ScanFit:
    """The state of one scan's fit between rounds. Its TOD is loaded again for each step."""

    load: Loader
    key: int
    fit: NoiseFit
    passband: float  # the highest frequency that the fit may use, as a fraction of Nyquist


def estimate_noise(
    loaders: dict[int, Loader],
    nside: int,
    settings: MapSettings,
    comm: Comm = ALONE,
    spectrum: str = "auto",
    allowance: Allowance | None = None,
) -> list[NoiseFit]:
    """Fit the noise of each of this rank's scans. Every rank must call it.

    Args:
        loaders: Each loads a scan at `nside`. The keys must be unique across all the ranks.
        nside: The finest resolution of the map that is subtracted.
        settings: Only `stokes`, `mask`, `threads` and any ground template are used.
        spectrum: One of `SPECTRA`. With "auto", a scan gets binned PSDs if a power law fits badly.
        allowance: Memory for caching scans between rounds. By default one scan is held at a time.
    """
    check_spectrum(spectrum)
    visits, keeping = Visits(nside), (allowance or Allowance()).keeping
    scans = [
        _first_look(keeping(partial(_without_sources, load, settings)), key, visits)
        for key, load in track(loaders.items(), "noise fit, first guess")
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
    scans = [_first_look(load, key) for key, load in track(loaders.items(), "first noise guess")]
    rounds = _Rounds(scans, nside, settings, comm)
    return rounds.solve(rounds.data).sky.gathered(comm)


def _without_sources(load: Loader, settings: MapSettings) -> Loaded:
    """Load a scan with masked samples and outliers flagged, so that they do not count as noise."""
    layout, signal = load()
    layout = layout.outside(settings.mask)
    cut = with_outliers(signal, flags := layout.all_flags())
    return layout if cut is flags else replace(layout, flags=cut), signal


def _first_look(load: Loader, key: int, visits: Visits | None = None) -> _ScanFit:
    """A first guess at the noise: sigma from the steps between samples, and a typical knee."""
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
    fit = NoiseFit(
        layout.name, layout.sample_rate_hz, names, model, unseen, constant, np.isnan(sigma)
    )
    cut_offs = [found for part in layout.team.gather(cut_offs) for found in part]
    passband = _FLAT * float(np.median(cut_offs)) if cut_offs else 1.0
    return _ScanFit(load, key, fit, min(passband, 2 * layout.passband_hz / layout.sample_rate_hz))


class _Rounds:
    """The rounds of mapping and fitting, over this rank's scans. They update each scan's `fit`."""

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
            # Unmodelled ground would look like 1/f noise. Other templates would absorb real noise.
            templates=against_ground(settings.templates),
            find_unmeasured=False,
        )

    def run(self, spectrum: str, keeping: Callable[[Loader], Loader]) -> None:
        """Refit until the model settles.

        The first round has no probe, since its purpose is to give the probe a realistic PSD.
        """
        before, sky = 0.0, self._map_without_lines(keeping)
        for number in range(_MOST_ROUNDS):
            if not np.isfinite(typical_sigma([scan.fit for scan in self.scans], self.comm)):
                return  # the data hold no noise
            sky, probe_sky = (self.map(self.data), self.map(self._probe)) if number else (sky, None)
            changes = [
                self._refit(scan, sky, probe_sky, spectrum)
                for scan in track(self.scans, f"noise fit, round {number + 1}")
            ]
            # Use a high quantile: the quietest detectors weigh most in the map, and settle last.
            change = quantile_over_ranks(np.concatenate(changes), 0.9, self.comm)
            # The changes shrink by a steady factor, so the next will be about change² / before. A
            # change above 1 shows only how much the sky inflated the first guess.
            if number and not change**2 > _SETTLED * min(max(before, change), 1):
                return
            before, self.settings = change, replace(self.settings, tolerance=_TOLERANCE)

    def _map_without_lines(self, keeping: Callable[[Loader], Loader]) -> FittedSky:
        """The first map. Lines and HWPSS are not noise, so this finds them and has them removed."""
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
        """Load a scan at the nside of the fit's maps, with its current noise model."""
        layout, signal = scan.load()
        own = scan.fit.select(layout.detectors.name)
        layout = layout.coarsened(self.nside).flagged((own.constant | own.too_short)[:, None])
        # Nothing here needs the finer pointing, so let it be freed.
        layout = replace(layout, noise=filled(own.model, self.sigma), fine=None)
        return with_pairs_flagged(layout), signal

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
        """Replace the scan's fit, and return the rms change in each detector's ln(PSD)."""
        layout, signal = self.data(scan)
        measurement = Measurement(layout, signal, sky, probe_sky, scan.key, scan.passband)
        scan.fit = measurement.refit(scan.fit, spectrum, self.settings.threads)
        new, old = scan.fit.select(layout.detectors.name).model, layout.noise
        f_hz = np.geomspace(min(16 / layout.samples, 0.5), 0.5, 20) * layout.sample_rate_hz
        change = (new.power(f_hz) / old.power(f_hz))[np.isfinite(new.sigma)]
        return np.sqrt(np.mean(np.log(change) ** 2, axis=1))

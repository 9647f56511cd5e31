"""Noise estimation, in rounds: a map needs a noise model, and the fit needs the sky removed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stripeless._runtime.errors import ConvergenceError, StripelessError
from stripeless._runtime.parallel import ALONE, Comm, each
from stripeless._runtime.progress import log, track
from stripeless.data.noise import Correlation, NoiseModel
from stripeless.data.scan import TOD, ScanLayout
from stripeless.data.skymap import SkyMap
from stripeless.mapmaking.filter_bank import fill_gaps
from stripeless.mapmaking.mapmaker import ScanLoader, map_scans
from stripeless.mapmaking.settings import MapSettings
from stripeless.mapmaking.templates import against_ground
from stripeless.preprocess.noise_fit import (
    NoiseFit,
    filled,
    fit_measured,
    quantile_over_ranks,
    typical_sigma,
)
from stripeless.preprocess.noise_likelihood import (
    MOST_DETECTORS,
    pair_coefficients,
    shape,
    significant_modes,
)
from stripeless.preprocess.periodogram import CosineModes, Periodogram, cut_off, ratio
from stripeless.preprocess.sky_removal import Probe, Visits, coarsened, kept_fraction, sky_streams

_FIRST_TOLERANCE, _TOLERANCE = 1e-3, 1e-4  # of the maps
_FIRST_KNEE, _FIRST_ALPHA = 1 / 500, 1.5  # the knee in cycles a sample: baselines of 50 samples
_MOST_ROUNDS = 6
_SETTLED = 0.015  # the change in ln(power) that is not worth another round
FEWEST_SAMPLES = 32
UNMEASURABLE = f"free of noise, or with under {FEWEST_SAMPLES} good samples"
_FLAT = 0.7  # of a low-pass filter's cut-off: below this it takes no power
_SLOW_MODES = 4096  # those that the correlation is taken from
_NOISELESS = 1e-5  # of a stream's rms: what is left below this is the map's own rounding


@dataclass
class _ScanFit:
    """A scan between rounds. Its samples are read again for each step."""

    load: ScanLoader
    key: int
    fit: NoiseFit
    passband: float  # the fraction of its frequencies, from 0, that the fit may use


def estimate_noise(
    loaders: dict[int, ScanLoader], nside: int, settings: MapSettings, comm: Comm = ALONE
) -> list[NoiseFit]:
    """Fit the noise of each of this rank's scans, holding one scan's samples at a time.

    Args:
        loaders: Each gives a scan at `nside`. Its key sets it apart from all other ranks' scans.
        nside: The finest at which the sky is removed.
        settings: Their `stokes`, `mask`, `threads` and azimuth template are used.
    """
    visits = Visits(nside)
    scans = [
        _first_look(partial(_without_sources, load, settings), key, visits)
        for key, load in track(loaders.items(), "noise fit, first look")
    ]
    if np.isfinite(typical_sigma([scan.fit for scan in scans], comm)):
        coarser = visits.finest_nside(len(settings.stokes), comm)
        log.info(f"fitting the noise, with the sky removed at nside {coarser}")
        _Rounds(scans, coarser, settings, comm).run()
    return [scan.fit for scan in scans]


def _without_sources(load: ScanLoader, settings: MapSettings) -> tuple[ScanLayout, TOD]:
    layout, signal = load()
    return layout.flagged(layout.inside(settings.mask)) if settings.mask else layout, signal


def _first_look(load: ScanLoader, key: int, visits: Visits) -> _ScanFit:
    """A stand-in model: white levels from the steps between samples, and a middling knee."""
    layout, signal = load()
    visits.add(layout)
    sigma, cut_offs = np.full(len(layout.detectors), np.nan), []
    for horn in range(len(layout.pointing.pixel)):
        rows = np.flatnonzero(layout.detectors.horn == horn)
        for row, stream in zip(rows, signal[rows], strict=True):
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
    return _ScanFit(load, key, fit, _FLAT * float(np.median(cut_offs)) if cut_offs else 1.0)


class _Rounds:
    def __init__(
        self, scans: list[_ScanFit], nside: int, settings: MapSettings, comm: Comm
    ) -> None:
        self.scans, self.nside, self.comm, self.sigma = scans, nside, comm, np.nan
        self.settings = MapSettings(
            stokes=settings.stokes,
            tolerance=_FIRST_TOLERANCE,
            threads=settings.threads,
            keep_unsolved=True,
            # Ground pick-up would pass for 1/f noise. The other templates fit real noise.
            templates=against_ground(settings.templates),
            keep_offsets=bool(against_ground(settings.templates)),
            find_unmeasured=False,
        )

    def run(self) -> None:
        """The first round gives the probe its spectrum. The rest use it, until the fit rests."""
        before = 0.0
        for number in range(_MOST_ROUNDS):
            self.sigma = typical_sigma([scan.fit for scan in self.scans], self.comm)
            if not np.isfinite(self.sigma):
                return  # the data hold no noise
            sky, probe_sky = self._map(self._data), self._map(self._probe) if number else None
            changes = [
                self._refit(scan, sky, probe_sky)
                for scan in track(self.scans, f"noise fit, round {number + 1}")
            ]
            # Not the median: the quietest detectors weigh most in the map, and settle last.
            change = quantile_over_ranks(np.concatenate(changes), 0.9, self.comm)
            # The changes shrink by a steady factor, which foretells the next. A change above 1
            # shows only how bright the sky was in the first look.
            if number and not change**2 > _SETTLED * min(max(before, change), 1):
                return
            before, self.settings = change, replace(self.settings, tolerance=_TOLERANCE)

    def _data(self, scan: _ScanFit) -> tuple[ScanLayout, TOD]:
        layout, signal = scan.load()
        own = scan.fit.select(layout.detectors.name)
        layout = coarsened(layout, self.nside).flagged(own.constant[:, None])
        return replace(layout, noise=filled(own.model, self.sigma)), signal

    def _probe(self, scan: _ScanFit) -> tuple[ScanLayout, TOD]:
        layout, _ = self._data(scan)
        modes = CosineModes.for_fitting(layout.samples, layout.sample_rate_hz, scan.passband)
        return layout, Probe(layout, modes, scan.key)

    def _map(self, load: Callable[[_ScanFit], tuple[ScanLayout, TOD]]) -> SkyMap:
        try:
            return map_scans([partial(load, scan) for scan in self.scans], self.settings, self.comm)
        except ConvergenceError as error:
            raise StripelessError(
                "the noise cannot be fitted, because the map that removes the sky does not "
                "converge: flag glitches and jumps, or give a noise model"
            ) from error

    def _refit(self, scan: _ScanFit, sky: SkyMap, probe_sky: SkyMap | None) -> np.ndarray:
        """Replace the scan's fit, and return the rms change in each detector's ln(power)."""
        layout, signal = self._data(scan)
        measurement = Measurement(layout, signal, sky, probe_sky, scan.key, scan.passband)
        scan.fit = measurement.refit(scan.fit, self.settings.threads)
        new, old = scan.fit.select(layout.detectors.name).model, layout.noise
        f_hz = np.geomspace(min(16 / layout.samples, 0.5), 0.5, 20) * layout.sample_rate_hz
        change = (new.sigma / old.sigma)[:, None] ** 2 * shape(f_hz, new) / shape(f_hz, old)
        return np.sqrt(np.mean(np.log(change[np.isfinite(new.sigma)]) ** 2, axis=1))


class _Stream(NamedTuple):
    """What is kept of a stream's transform. Stacked, each field gains a detector axis."""

    power: np.ndarray  # (bin,)
    slow: np.ndarray  # (mode,) amplitudes


@dataclass(frozen=True)
class Measurement:
    """A scan with a first noise model, and the maps that this model gave."""

    layout: ScanLayout
    signal: TOD
    sky: SkyMap
    probe_sky: SkyMap | None  # without it, the fit is not corrected for what the map absorbs
    key: int  # of the probe
    passband: float = 1.0  # the fraction of the frequencies, from 0, that are fitted

    def refit(self, first: NoiseFit, threads: int = 1) -> NoiseFit:
        """Improve the fit that gave the maps. Each rank of a team gets all the detectors' fits."""
        modes = CosineModes.for_fitting(
            self.layout.samples, self.layout.sample_rate_hz, self.passband
        )
        streams, guess = self._gather(first.detectors, modes, threads), filled(first.model, 1)
        live = np.any(streams[0].power > 0, axis=1)[:, None]
        if not live.any():
            unseen = Periodogram.empty(len(live))
            return replace(first, model=fit_measured(unseen), periodogram=unseen)
        f_hz = np.exp(modes.bin_mean(np.log(modes.f_hz)))
        data, *probes = (Periodogram(f_hz, s.power, live * modes.counts) for s in streams)
        kept = np.ones_like(data.power)
        if probes:
            kept = kept_fraction(probes[0], probes[1], shape(data.f_hz, guess))
        data = Periodogram(data.f_hz, data.power / kept, data.modes * np.minimum(kept, 1))
        model = fit_measured(data)
        if len(live) <= MOST_DETECTORS:
            model = replace(model, correlation=_correlation(streams, modes, kept, model, guess))
        return replace(first, model=model, periodogram=data)

    def _gather(self, names: tuple[str, ...], modes: CosineModes, threads: int) -> list[_Stream]:
        """Each kind of stream, stacked over the whole team's detectors."""
        layout = self.layout
        probe = None if self.probe_sky is None else Probe(layout, modes, self.key)
        horns = range(len(layout.pointing.pixel))
        own = list(each(lambda horn: self._horn(horn, modes, probe), horns, threads))
        horns_found = (horn for part in layout.team.gather(own) for horn in part)
        found = {name: streams for horn in horns_found for name, streams in horn.items()}
        kinds = zip(*(found[name] for name in names), strict=True)
        return [_Stream(*map(np.array, zip(*kind, strict=True))) for kind in kinds]

    def _horn(self, horn: int, modes: CosineModes, probe: Probe | None) -> dict[str, list[_Stream]]:
        """For each detector: the data less the sky, then the probe, then the probe less its map."""
        layout, rows = self.layout, np.flatnonzero(self.layout.detectors.horn == horn)
        signal, sky = self.signal[rows], sky_streams(self.sky, layout, horn)
        absorbed = sky if self.probe_sky is None else sky_streams(self.probe_sky, layout, horn)
        found = {}
        for k, row in enumerate(rows.tolist()):
            gaps = layout.pointing.pixel[horn] < 0
            gaps = gaps if layout.flags is None else gaps | layout.flags[row]
            with np.errstate(all="ignore"):  # flagged samples may hold anything
                kinds = [self._transform(signal[k] - sky[k], gaps, row, modes)]
            if _is_rounding(kinds[0], signal[k], gaps):
                kinds[0][:] = 0
            if probe is not None:
                drawn = probe.amplitudes(row)
                left = modes.stream(drawn) - absorbed[k]
                kinds += [drawn, self._transform(left, gaps, row, modes)]
            name = layout.detectors.name[row]
            found[name] = [_Stream(modes.power(a), a[:_SLOW_MODES].copy()) for a in kinds]
        return found

    def _transform(
        self, stream: np.ndarray, gaps: np.ndarray, row: int, modes: CosineModes
    ) -> np.ndarray:
        if len(gaps) - np.count_nonzero(gaps) < FEWEST_SAMPLES:
            return np.zeros(len(modes.f_hz), np.float32)
        # The samples in one radian of the knee frequency: over more, drift outweighs white noise.
        knee = max(self.layout.noise.f_knee_hz[row] / self.layout.sample_rate_hz, 1 / len(gaps))
        with np.errstate(all="ignore"):  # flagged samples may hold anything
            single = (stream - stream[np.argmin(gaps)]).astype(np.float32)  # less its raw level
        fill_gaps(single, gaps, round(1 / (2 * np.pi * knee)))
        return modes.transform(single)


def _is_rounding(amplitudes: np.ndarray, stream: np.ndarray, gaps: np.ndarray) -> bool:
    if not amplitudes.any():
        return True
    some = slice(None, None, 1 + np.count_nonzero(~gaps) // 4096)
    return bool(amplitudes.std(dtype=float) < _NOISELESS * stream[~gaps][some].std(dtype=float))


def _correlation(
    streams: list[_Stream],
    modes: CosineModes,
    kept: np.ndarray,
    model: NoiseModel,
    guess: NoiseModel,
) -> Correlation:
    """The data's correlation, less the change that the same steps made to the probe's."""
    f_hz = modes.f_hz[:_SLOW_MODES]
    kept = kept[:, np.searchsorted(np.cumsum(modes.counts), np.arange(len(f_hz)), side="right")]

    def coefficients(slow: np.ndarray, model: NoiseModel) -> np.ndarray:
        shapes = shape(f_hz, model)
        whitened = ratio(slow, model.sigma[:, None] * np.sqrt(shapes))
        return pair_coefficients(whitened, 1 - 1 / shapes)

    model = filled(model, 1)
    found = coefficients(streams[0].slow / np.sqrt(kept), model)
    if len(streams) > 1:
        found += coefficients(streams[1].slow, guess)
        found -= coefficients(streams[2].slow / np.sqrt(kept), guess)
    return significant_modes(found, np.minimum(kept, 1) * (1 - 1 / shape(f_hz, model)))

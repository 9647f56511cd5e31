"""What a job asks of the machine: a rough model of its time and memory, and its MPI launcher."""

import functools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stripeless.analysis.experiment import Experiment
from stripeless.config.data import Data
from stripeless.config.experiment import NoiseCase
from stripeless.config.model import Config
from stripeless.config.selection import (
    Method,
    experiment_of,
    methods_of,
    oversampling_of,
    remedy_flags,
    season_of,
)
from stripeless.config.studies import CovarianceStudy, PriorGain
from stripeless.config.systematics import BaselineStudy
from stripeless.data.pixel_grid import pixel_side

if TYPE_CHECKING:
    from stripeless.io.reader import ScanReader

Passes = Sequence[tuple[Mapping[str, Any], Sequence[Method]]]  # a shape of noise, and its methods

# Seconds on one core for each detector sample. A heavy solve has templates, or is `gls`:
# benchmarks/real_work.py measures 180 to 350 ns for one such map, including its set-up.
_POINTING, _NOISE, _SKY, _TRANSFORM, _BINNING = 30e-9, 6e-9, 1.6e-9, 3.5e-9, 2e-9
_SOLVE, _HEAVY_SOLVE, _SMALL_SOLVE = 9e-9, 250e-9, 70e-9
_FAULTS = 500e-9  # to simulate faults in the TOD and apply their remedies
_BYTES, _HEAVY_BYTES = (
    24,
    250,
)  # per sample: the pointing, its compressed form and a batch of solves
_PURE_B_S, _SYNTHESIS_S, _TRANSFORM_MB = 0.07, 0.4, 600  # for a map at nside 1024
_START_S, _INTERPRETER_MB = 3.0, 600
_WORTH_A_NOTICE_S = 600


@dataclass(frozen=True)
class Cost:
    """One job's cost. Its MPI ranks divide `seconds` and `shared_mb`, and each holds `own_mb`."""

    seconds: float = 0.0
    own_mb: float = 0.0
    shared_mb: float = 0.0

    def mem_mb(self, ranks: int) -> float:
        """The memory to request for each rank."""
        return _INTERPRETER_MB + self.own_mb + self.shared_mb / ranks

    def minutes(self, ranks: int) -> float:
        """The time limit to request, with a margin for a slow node and for compilation."""
        return 5 + 3 * (_START_S + self.seconds / ranks) / 60


class Costs:
    """The estimated `Cost` of each kind of job, from the sizes that a config implies."""

    def __init__(self, config: Config) -> None:
        self._config, self._chunk = config, min(config.realisations, config.chunk)
        self._scale = (config.maps.nside / 1024) ** 2
        self.scans, self.samples, stokes, fraction = _size_of(config)
        self._sky_kinds = len(stokes) + 1
        self._map_mb = len(stokes) * 8e-6 * 12 * config.maps.nside**2 * fraction  # and a copy
        self._sky_scale = self._scale * oversampling_of(config) ** 2

    def tod(
        self, seconds_each: float = 3 * _POINTING, bytes_each: float = _BYTES, samples: float = 0
    ) -> Cost:
        """A job that works on `samples`, by default all of them, and keeps no batch of maps."""
        samples = samples or self.samples
        return Cost(samples * seconds_each, 0, 1e-6 * samples * bytes_each)

    def transforms(self, maps_each: int = 0, seconds_each: float = _PURE_B_S) -> Cost:
        """A job that transforms `maps_each` maps for each realisation of a chunk."""
        maps = maps_each * self._chunk
        own_mb = maps * self._map_mb + _TRANSFORM_MB * self._scale
        return Cost(maps * seconds_each * self._scale, own_mb)

    def skies(self) -> Cost:
        drawn = self.transforms(self._sky_kinds, _SYNTHESIS_S)
        finer = self._sky_scale - self._scale
        seconds = drawn.seconds + self._chunk * _SYNTHESIS_S * finer
        return Cost(seconds, drawn.own_mb + _TRANSFORM_MB * finer)

    def data_map(self) -> Cost:
        """One map of the user's scans, with the data check and any remedies."""
        return self.tod(10 * _FAULTS, _HEAVY_BYTES)

    def maps(
        self, noise: Mapping[str, Any], methods: Sequence[Method], of_noise: bool, count: int = 0
    ) -> Cost:
        """`noise_maps` or `signal_maps` for `count` realisations, by default one chunk."""
        case = NoiseCase.model_validate(noise)
        faulty = remedy_flags(case) or case.hwpss or case.lines or case.source
        solver, filters = methods[0].solver or {}, sum(not method.solver for method in methods)
        periodic = any(method.periodic_filter for method in methods)
        heavy = solver.get("templates") or solver.get("method") == "gls"
        each = (_NOISE if of_noise else _SKY) + len(methods) * _BINNING
        each += (filters + bool(filters)) * _TRANSFORM * (1.5 if periodic else 1)
        each += _HEAVY_SOLVE if heavy else _SOLVE * bool(solver)
        if faulty:
            each, heavy = each + _FAULTS, True  # remedies work on whole scans in double precision
        count, data = count or self._chunk, self._config.data
        partial = min(count, data.transfer_skies) if data else count
        count += count if of_noise else (self._sky_kinds - 1) * partial
        tod = self.tod(_POINTING + count * each, _HEAVY_BYTES if heavy else _BYTES)
        held = count * (len(methods) + (not of_noise))  # the input skies too
        redrawn = 0 if of_noise or self._sky_scale == self._scale else self._sky_scale
        seconds = tod.seconds + count * _SYNTHESIS_S * redrawn
        return Cost(seconds, held * self._map_mb + _TRANSFORM_MB * redrawn, tod.shared_mb)

    def tables(self) -> Cost:
        """A job that holds every method's bootstrap draws of every realisation."""
        config, bands = self._config, self._config.spectra.bands
        methods = sum(len(methods_of(case, config)) for case in config.cases.values())
        return Cost(own_mb=0.02 * methods * config.realisations * bands.stop / bands.width)

    def sweep_point(self, noise: Passes, signal: Passes) -> Cost:
        """The maps and spectra of these passes, with up to 100 realisations in memory."""
        count = self._config.realisations
        maps = [self.maps(*one, True, count) for one in noise]
        maps += [self.maps(*one, False, count) for one in signal]
        each = 3 * _SYNTHESIS_S + _PURE_B_S * (2 + 3 * sum(len(m) for _, m in (*noise, *signal)))
        held_mb = sum(cost.own_mb for cost in maps) * min(1, 100 / count)
        return Cost(
            sum(cost.seconds for cost in maps) + count * each * self._scale,
            held_mb + _TRANSFORM_MB * self._scale + max(cost.shared_mb for cost in maps),
        )

    def tod_power(self) -> Cost:
        return self.tod(5 * _SMALL_SOLVE)

    def baseline_lengths(self, study: BaselineStudy) -> Cost:
        return self._heavy(study.realisations * len(study.baselines_s) * (1 + len(study.shapes)))

    def null_spectra(self, simulations: int, cases: int) -> Cost:
        return self._heavy(2 * (simulations + cases * self._config.realisations))

    def _heavy(self, solves: int) -> Cost:
        tod = self.tod(solves * _HEAVY_SOLVE, 2 * _HEAVY_BYTES)
        return Cost(tod.seconds, self.transforms(1).own_mb, tod.shared_mb)

    def reduced(self, study: CovarianceStudy | PriorGain) -> Cost:
        """A study on a reduced experiment."""
        streams = (
            len(self._config.scan.hour_angles_h) * study.horns * self._config.instrument.diodes
        )
        samples = min(self.samples, streams * study.duration_s * study.sample_rate_hz)
        if isinstance(study, PriorGain):
            solves: float = 2 * len(study.rho) * len(study.alpha) * study.realisations
        else:
            columns = 400 * (study.nside / 64) ** 2  # on the paper's patch
            solves = (3 + len(study.baselines_s)) * (study.realisations + columns)
        tod = self.tod(solves * _SMALL_SOLVE, _HEAVY_BYTES, samples)
        return Cost(tod.seconds, 900, tod.shared_mb)

    def season(self, study: str) -> Cost:
        """The season, which holds all scans compressed, and the TOD of one scan at a time."""
        season, (experiment, set_counts) = self._config.season, season_of(self._config, study)
        assert season is not None
        horns, diodes = experiment["instrument"]["horns"], experiment["instrument"]["diodes"]
        one_scan = horns * season.duration_s * season.sample_rate_hz
        pixel_deg = math.degrees(pixel_side(season.nside))
        step_deg = 4 * season.amplitude_deg * season.frequency_hz / season.sample_rate_hz
        baselines = 1 / (season.baseline_s * season.sample_rate_hz)  # for each sample of a horn
        # Compressed pointing has one run for each pixel or baseline that a horn enters. A slanting
        # track enters about 1.4 times as many pixels.
        runs = min(1, 1.4 * step_deg / pixel_deg + baselines)
        samples = one_scan * diodes * len(experiment["scan"]["hour_angles_h"])
        seconds_each, bytes_each = 20e-9 * (3 + len(set_counts)), 15 * (runs / diodes + baselines)
        tod = self.tod(seconds_each, bytes_each, samples)
        return Cost(tod.seconds, 1e-6 * _BYTES * one_scan, tod.shared_mb)

    def notice(self, maps: Iterable[Cost], cores: int | None) -> str | None:
        """A warning that estimates the time of these Monte Carlo maps, if it is long."""
        seconds = sum(cost.seconds for cost in maps)
        if seconds < _WORTH_A_NOTICE_S:
            return None
        where = "of one core's time" if cores is None else f"on {cores} core{'s' * (cores > 1)}"
        minutes = seconds / 60 / (cores or 1)
        length = f"{minutes / 60:.0f} hours" if minutes > 150 else f"{max(minutes, 1):.0f} minutes"
        return (
            f"Mapping {self._config.realisations} realisations of {self.samples / 1e6:.1f} million "
            f"samples will take roughly {length} {where}, not counting the studies and the "
            "season.\n"
            "For a first look in a few minutes, add --configfile config/quick.yaml."
        )


@functools.cache
def _opened(files: tuple[Path, ...], choices: str) -> list["ScanReader"]:
    from stripeless.io.choices import Choices
    from stripeless.io.open import open_scans

    return open_scans(files, Choices.parse(json.loads(choices))).scans


def observed_scans(data: Data) -> list["ScanReader"]:
    """The user's scans, opened once. No samples are read."""
    return _opened(tuple(data.files), json.dumps(data.choices))


_PLANNED: dict[str, Experiment] = {}


def planned_experiment(config: Config) -> Experiment:
    """The simulated experiment. Its files are read once, so their warnings are given once."""
    return _PLANNED.setdefault(f"{Path.cwd()} {experiment_of(config)}", Experiment.of(config))


def _size_of(config: Config) -> tuple[int, int, str, float]:
    """The numbers of scans and of samples, the Stokes parameters, and a rough sky fraction."""
    if config.data:
        scans = observed_scans(config.data)
        samples = sum(len(scan.detectors) * scan.samples for scan in scans)
        stokes = "IQU" if any(scan.detectors.intensity.any() for scan in scans) else "QU"
        # Finding the footprint would mean reading the pointing, so assume 100 hits a pixel or more.
        return len(scans), samples, stokes, min(1, samples / 100 / (12 * config.maps.nside**2))
    experiment = planned_experiment(config)
    return len(experiment.scans), experiment.samples, experiment.stokes, experiment.sky_fraction

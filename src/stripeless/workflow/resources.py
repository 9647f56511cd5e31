"""The memory and time that a job asks of a cluster. They are generous, and grow with each retry."""

import functools
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stripeless.analysis.experiment import Experiment
from stripeless.config.data import Data
from stripeless.config.experiment import NoiseCase
from stripeless.config.model import Config
from stripeless.config.selection import Method, experiment_of, oversampling_of, season_of
from stripeless.config.sweep_jobs import SweepJob

if TYPE_CHECKING:
    from stripeless.io.reader import ScanReader

# The seconds and bytes for each sample of one map. Remedies, templates and `gls` are heavy.
_LIGHT, _HEAVY = (25e-9, 24), (750e-9, 250)
_TRANSFORM_S, _TRANSFORM_MB = 0.4, 600  # for a map at nside 1024


@dataclass(frozen=True)
class Cost:
    """One job's cost. Its MPI ranks divide `seconds` and `shared_mb`, and each holds `own_mb`."""

    seconds: float = 0.0
    own_mb: float = 0.0
    shared_mb: float = 0.0

    def mem_mb(self, ranks: int) -> int:
        """The memory of each rank, with the interpreter and its compiler."""
        return math.ceil(1500 + self.own_mb + self.shared_mb / ranks)

    def minutes(self, ranks: int) -> int:
        """The time limit, with a margin for a slow node and for compilation."""
        return math.ceil(15 + 3 * self.seconds / ranks / 60)


class Size:
    """How much TOD and sky a config has."""

    def __init__(self, config: Config) -> None:
        pixels = 12 * config.maps.nside**2
        if config.data:
            scans = observed_scans(config.data)
            self.scans, self.samples = len(scans), sum(len(s.detectors) * s.samples for s in scans)
            pixels = min(
                pixels, self.samples // 100
            )  # to count them would mean reading the pointing
        else:
            experiment = planned_experiment(config)
            self.scans, self.samples = len(experiment.scans), experiment.samples
            pixels = int(pixels * experiment.sky_fraction)
        self._map_mb = 24e-6 * pixels
        self._transforms = (config.maps.nside * oversampling_of(config) / 1024) ** 2

    def cost(self, maps: int = 0, passes: int = 0, heavy: bool = False) -> Cost:
        """That of a job that holds so many maps, and makes so many passes over the TOD."""
        seconds, size = _HEAVY if heavy else _LIGHT
        return Cost(
            passes * self.samples * seconds + maps * _TRANSFORM_S * self._transforms,
            maps * self._map_mb + _TRANSFORM_MB * self._transforms,
            1e-6 * self.samples * size * bool(passes),
        )

    def mapping(self, realisations: int, noise: dict[str, Any], methods: list[Method]) -> Cost:
        """That of mapping realisations of noise, or of the sky, each of which has a few kinds."""
        solver = methods[0].solver or {}
        heavy = solver.get("templates") or solver.get("method") == "gls"
        heavy = bool(heavy or NoiseCase(**noise).remedies.asked_for)
        return self.cost(3 * realisations * len(methods), 4 * realisations, heavy)


def sweep_cost(job: SweepJob) -> Cost:
    """It makes its passes in turn, with the maps of up to 100 realisations in memory."""
    size, count = Size(job.config), job.config.realisations
    passes = job.params["noise_passes"] + job.params["signal_passes"]
    costs = [size.mapping(min(count, 100), *one) for one in passes]
    seconds = sum(cost.seconds for cost in costs) * max(1, count / 100)
    return Cost(seconds, sum(c.own_mb for c in costs), max(c.shared_mb for c in costs))


def season_cost(config: Config, study: str) -> Cost:
    """The season holds its scans compressed, and the TOD of only one at a time."""
    experiment, set_counts = season_of(config, study)
    scan, instrument = experiment["scan"], experiment["instrument"]
    one_scan = (
        instrument["horns"] * instrument["diodes"] * scan["duration_s"] * scan["sample_rate_hz"]
    )
    samples = one_scan * len(scan["hour_angles_h"])
    return Cost(samples * _LIGHT[0] * (3 + len(set_counts)), 6e-6 * one_scan, 2e-6 * samples)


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

"""The season (section 4): many scans, destriped together and then in ever smaller sets."""

import resource
import sys
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import healpy as hp
import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import ALONE, Comm
from stripeless._runtime.progress import log, track
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.products import Arrays, FiducialSpectra
from stripeless.config.experiment import NoiseCase
from stripeless.data.skymap import SkyMap, combine_maps
from stripeless.mapmaking.compression import ReducedScan, ScanCompressor
from stripeless.mapmaking.mapmaker import MapMaker
from stripeless.mapmaking.settings import MapSettings
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.pointing import footprint
from stripeless.simulate.sky import Sky, SkyTOD, draw_sky
from stripeless.simulate.tod import SumTOD

_WARM_UP_S = 100


class _Campaign:
    """The simulated scans of one study, shared among the ranks."""

    def __init__(
        self, experiment: Experiment, noise: NoiseCase, solver: MapSettings, comm: Comm, team: Comm
    ) -> None:
        self.experiment, self.comm = experiment, comm
        self._noise, self._solver, self._team = noise, solver, team
        self._compressed: dict[int, ReducedScan] = {}

    def simulate(self, cl: np.ndarray, beam_fwhm_arcmin: float, draw: Draw) -> Sky:
        """Simulate and compress this rank's scans, one at a time. Returns the input sky."""
        experiment, comm = self.experiment, self.comm
        pixels = footprint(experiment.scans, experiment.plane, experiment.nside)
        sky = draw_sky(cl, draw, experiment.nside, pixels, beam_fwhm_arcmin)
        everyone = range(len(experiment.scans))
        mine = everyone if self._team is comm else everyone[comm.rank :: comm.size]
        self._compressed = {
            k: self._compress(k, sky, draw) for k in track(mine, "simulating scans")
        }
        return sky

    def _compress(self, number: int, sky: Sky, draw: Draw) -> ReducedScan:
        (layout,) = self.experiment.layouts(self._noise, [number], self._team)
        compressor = ScanCompressor(layout, self._solver)
        return compressor.reduced(SumTOD(SkyTOD(layout, sky), NoiseTOD(layout, draw)))

    def solve(self, members: Iterable[int]) -> SkyMap:
        own = [self._compressed[number] for number in members if number in self._compressed]
        return MapMaker(own, self._solver, self.comm).sky_map().sky.gathered(self.comm)

    def clock(self) -> float:
        """Wait for all ranks, and return the time."""
        self.comm.gather(None)
        return time.perf_counter()


def season(
    experiment: Experiment,
    noise: NoiseCase,
    solver: dict[str, Any],
    set_counts: list[int],
    field_radius_deg: float,
    theory: FiducialSpectra,
    beam_fwhm_arcmin: float,
    seed: int,
    comm: Comm = ALONE,
) -> Arrays:
    """Split the scans into each number of sets in `set_counts`, and destripe each set separately.

    Returns the time and iterations of each split, and the residual of its combined map within
    `field_radius_deg` of the patch's centre. The first of `set_counts` must be 1.
    """
    # If a set has fewer scans than there are ranks, the ranks split the horns so that none is idle.
    team = comm if len(experiment.scans) // max(set_counts) < comm.size else ALONE
    warm_up, campaign = (
        _Campaign(scans, noise, MapSettings(**solver), comm, team)
        for scans in (_short_scans(experiment, comm.size), experiment)
    )
    drawn = theory.cl[:, : 3 * experiment.nside], beam_fwhm_arcmin, Draw(seed, "season", 0)
    warm_up.simulate(*drawn)  # so that no timing includes compilation
    warm_up.solve(range(comm.size))
    start = campaign.clock()
    sky = campaign.simulate(*drawn)
    simulate_s = campaign.clock() - start
    combined, levelled, costs = [], [], []
    for sets in set_counts:
        maps, cost = _partition(campaign, sets)
        errors = [replace(m, values=m.values - _values_at(sky, m.pixels)[:, 1:]) for m in maps]
        combined.append(combine_maps(errors))
        levelled.append(combine_maps([_without_mean(error) for error in errors]))
        costs.append(cost)
    field = _field(experiment, field_radius_deg, combined)
    covariance = combined[0].covariance()[np.searchsorted(combined[0].pixels, field)]
    found = {
        **{name: [cost[name] for cost in costs] for name in costs[0]},
        **_extent(experiment),
        "pixels": field,
        "error_uK": [_values_at(error, field) for error in combined],
        "levelled_error_uK": [_values_at(error, field) for error in levelled],
        "white_uK": np.sqrt(np.diagonal(covariance, axis1=1, axis2=2).mean()),
        "ranks": comm.size,
        "simulate_s": simulate_s,
    }
    return {name: np.array(value) for name, value in found.items()}


def _short_scans(experiment: Experiment, count: int) -> Experiment:
    scan = experiment.scan
    duration_s = min(scan.duration_s, max(_WARM_UP_S, 8 / scan.sample_rate_hz))
    changes = {"duration_s": duration_s, "hour_angles_h": scan.hour_angles_h[:1] * count}
    return replace(experiment, scan=scan.model_copy(update=changes))


def _extent(experiment: Experiment) -> dict[str, float]:
    scans, plane, strategy = len(experiment.scans), experiment.plane, experiment.scan
    return {
        "scans": scans,
        "horns": len(plane),
        "samples": scans * strategy.samples * len(plane.detectors),
        "hours": scans * strategy.duration_s / 3600,
    }


def _partition(campaign: _Campaign, sets: int) -> tuple[list[SkyMap], dict[str, float]]:
    """Destripe `sets` sets of consecutive scans separately. Returns their maps and the cost."""
    scans = np.arange(len(campaign.experiment.scans))
    start = campaign.clock()
    maps = [campaign.solve(members.tolist()) for members in np.array_split(scans, sets)]
    solve_s = campaign.clock() - start
    log.info(f"{len(scans)} scans solved in {sets} set{'s' * (sets > 1)}: {solve_s:.1f} s")
    return maps, {
        "sets": sets,
        "iterations": float(np.mean([part.info["iterations"] for part in maps])),
        "residual": max(part.info["residual"] for part in maps),
        "solve_s": solve_s,
        "peak_memory_gb": sum(campaign.comm.gather(_peak_memory_gb())),
    }


def _peak_memory_gb() -> float:
    """The peak resident memory of this process so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _values_at(source: Sky | SkyMap, pixels: np.ndarray) -> np.ndarray:
    return source.values[np.searchsorted(source.pixels, pixels)]


def _without_mean(error: SkyMap) -> SkyMap:
    """Remove the mean Q and U, which one scan can barely tell from the detectors' zero levels."""
    mean = np.average(error.values[error.solved], axis=0, weights=error.hits[error.solved])
    return replace(error, values=error.values - mean)


def _field(experiment: Experiment, radius_deg: float, maps: Sequence[SkyMap]) -> np.ndarray:
    """The pixels within `radius_deg` of the patch's centre that are in all of `maps`."""
    centre = hp.ang2vec(experiment.scan.ra_deg, experiment.scan.dec_deg, lonlat=True)
    pixels = hp.query_disc(experiment.nside, centre, np.radians(radius_deg), nest=True)
    for combined in maps:
        pixels = np.intersect1d(pixels, combined.pixels)
    if not len(pixels):
        raise StripelessError(
            "no pixel within season.field_radius_deg of the patch's centre is observed: raise it"
        )
    return pixels

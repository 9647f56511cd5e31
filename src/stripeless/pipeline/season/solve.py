"""Simulate many scans once, destripe them together, and then again in smaller and smaller sets."""

import resource
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import healpy as hp
import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import ALONE, Comm
from stripeless._runtime.progress import log, track
from stripeless.data.skymap import SkyMap, combine_maps
from stripeless.mapmaking.compression import ScanCompressor
from stripeless.mapmaking.mapmaker import MapMaker
from stripeless.mapmaking.settings import MapSettings
from stripeless.pipeline.observation import Observation
from stripeless.pipeline.task import Task
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.pointing import footprint, scan_layout
from stripeless.simulate.scan import ConstantElevationScan
from stripeless.simulate.sky import Sky, SkyTOD, draw_sky
from stripeless.simulate.tod import SumTOD

_WARM_UP_S = 100


class Campaign:
    """The simulated scans of one study, shared among the ranks."""

    def __init__(self, settings: dict[str, Any], cl: np.ndarray, comm: Comm) -> None:
        self.observation = observation = Observation(**settings["observation"])
        self.comm, self._solver = comm, MapSettings(**settings["solver"])
        self._noise = observation.noise(settings["noise"])
        self._draw = Draw(settings["seed"], "season", 0)
        self._cl, self._beam = cl[:, : 3 * observation.nside], settings["beam_fwhm_arcmin"]
        # If a set has fewer scans than there are ranks, they share horns so that none is idle.
        smallest_set = len(observation.scans) // max(settings["set_counts"])
        self._team = comm if smallest_set < comm.size else ALONE

    def sky(self, scans: Sequence[ConstantElevationScan]) -> Sky:
        nside = self.observation.nside
        pixels = footprint(scans, self.observation.plane, nside)
        return draw_sky(self._cl, self._draw, nside, pixels, self._beam)

    def reduce(self, scans: Sequence[ConstantElevationScan], sky: Sky) -> dict[int, Any]:
        """Simulate this rank's part of `scans`, one at a time. The keys are their indices."""
        comm, everyone = self.comm, range(len(scans))
        mine = everyone if self._team is comm else everyone[comm.rank :: comm.size]
        shown = track(mine, "scans simulated") if comm.rank == 0 else mine
        return {index: self._reduce(scans[index], sky) for index in shown}

    def _reduce(self, scan: ConstantElevationScan, sky: Sky) -> Any:
        layout = scan_layout(scan, self.observation.plane, sky.nside, self._noise, self._team)
        signal = SumTOD(SkyTOD(layout, sky), NoiseTOD(layout, self._draw))
        compressor = ScanCompressor(layout, self._solver)
        return compressor.scan, compressor.bin(signal)

    def solve(self, reduced: dict[int, Any], members: Sequence[int]) -> SkyMap:
        scans, binned = zip(*(reduced[k] for k in members if k in reduced), strict=True)
        return MapMaker(scans, self._solver, self.comm).sky_map(binned)

    def warm_up(self) -> None:
        """Map a short scan on every rank, so that no timing includes compilation."""
        strategy = self.observation.strategy
        duration_s = min(strategy.duration_s, max(_WARM_UP_S, 8 / strategy.sample_rate_hz))
        short = strategy.model_copy(update={"duration_s": duration_s})
        scans = [ConstantElevationScan("warm-up", short, self.observation.scans[0].hour_angle, 0.0)]
        scans *= self.comm.size
        self.solve(self.reduce(scans, self.sky(scans)), range(len(scans)))

    def clock(self) -> float:
        """The time, once every rank has come this far."""
        self.comm.gather(None)
        return time.perf_counter()


def season(task: Task) -> None:
    """Write the cost of each partition of the scans, and the residual of its combined map."""
    settings = task.settings
    campaign = Campaign(settings, task.array(settings["theory"], "cl"), task.comm)
    observation, scans = campaign.observation, campaign.observation.scans
    campaign.warm_up()
    start = campaign.clock()
    sky = campaign.sky(scans)
    reduced = campaign.reduce(scans, sky)
    simulate_s = campaign.clock() - start
    combined, levelled, costs = [], [], []
    for sets in settings["set_counts"]:
        maps, cost = _partition(campaign, reduced, sets)
        errors = [replace(m, values=m.values - _values_at(sky, m.pixels)[:, 1:]) for m in maps]
        combined.append(combine_maps(errors))
        levelled.append(combine_maps([_without_mean(error) for error in errors]))
        costs.append(cost)
    field = _field(observation, settings["field_radius_deg"], combined)
    covariance = combined[0].covariance()[np.searchsorted(combined[0].pixels, field)]
    task.write(
        {name: [cost[name] for cost in costs] for name in costs[0]}
        | _extent(observation)
        | {
            "pixels": field,
            "error_uK": [_values_at(error, field) for error in combined],
            "levelled_error_uK": [_values_at(error, field) for error in levelled],
            "white_uK": np.sqrt(np.diagonal(covariance, axis1=1, axis2=2).mean()),
            "ranks": task.comm.size,
            "simulate_s": simulate_s,
        }
    )


def _extent(observation: Observation) -> dict[str, float]:
    scans, plane, strategy = len(observation.scans), observation.plane, observation.strategy
    return {
        "scans": scans,
        "horns": len(plane),
        "samples": scans * strategy.samples * len(plane.detectors),
        "hours": scans * strategy.duration_s / 3600,
    }


def _partition(
    campaign: Campaign, reduced: dict[int, Any], sets: int
) -> tuple[list[SkyMap], dict[str, float]]:
    """Destripe `sets` runs of consecutive scans apart. Returns their maps and the cost."""
    scans = np.arange(len(campaign.observation.scans))
    start = campaign.clock()
    maps = [campaign.solve(reduced, members.tolist()) for members in np.array_split(scans, sets)]
    solve_s = campaign.clock() - start
    if campaign.comm.rank == 0:
        log.info(f"{len(scans)} scans solved in {sets} set{'s' * (sets > 1)}: {solve_s:.1f} s")
    return maps, {
        "sets": sets,
        "iterations": float(np.mean([part.info["iterations"] for part in maps])),
        "residual": max(part.info["residual"] for part in maps),
        "solve_s": solve_s,
        "peak_memory_gb": sum(campaign.comm.gather(_peak_memory_gb())),
    }


def _peak_memory_gb() -> float:
    """The most that this process has held so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _values_at(source: Sky | SkyMap, pixels: np.ndarray) -> np.ndarray:
    return source.values[np.searchsorted(source.pixels, pixels)]


def _without_mean(error: SkyMap) -> SkyMap:
    """One scan's angles vary so little that a uniform Q and U look like the detectors' levels."""
    mean = np.average(error.values[error.solved], axis=0, weights=error.hits[error.solved])
    return replace(error, values=error.values - mean)


def _field(observation: Observation, radius_deg: float, maps: Sequence[SkyMap]) -> np.ndarray:
    """The pixels near the patch's centre that all of `maps` hold."""
    centre = hp.ang2vec(observation.strategy.ra_deg, observation.strategy.dec_deg, lonlat=True)
    pixels = hp.query_disc(observation.nside, centre, np.radians(radius_deg), nest=True)
    for combined in maps:
        pixels = np.intersect1d(pixels, combined.pixels)
    if not len(pixels):
        raise StripelessError("the season sees no pixel within season.field_radius_deg")
    return pixels

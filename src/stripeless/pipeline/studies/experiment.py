"""The run's experiment, cut down to the size that a study asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stripeless._kernels.lanes import BATCH
from stripeless._kernels.random import Draw
from stripeless._runtime.progress import track
from stripeless.data.noise import NoiseModel
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.mapmaker import BatchMapper, Realisation
from stripeless.mapmaking.settings import SOLVED_METHODS
from stripeless.pipeline.observation import Observation
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.pointing import scan_layout
from stripeless.simulate.tod import whole

_FEWEST_SAMPLES = 16


class ReducedExperiment:
    """Fewer horns, shorter scans and a lower sample rate. The noise spectrum stays the same."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        study, full = settings["study"], settings["observation"]
        scan, nside = dict(full["scan"]), full["nside"]
        rate_hz = max(study["sample_rate_hz"], 4 * scan["frequency_hz"])
        scan["sample_rate_hz"] = min(scan["sample_rate_hz"], rate_hz)
        duration_s = min(scan["duration_s"], study["duration_s"])
        scan["duration_s"] = max(duration_s, _FEWEST_SAMPLES / scan["sample_rate_hz"])
        self._observation = Observation(scan, full["instrument"], nside)
        self._horns = range(min(study["horns"], len(self._observation.plane)))
        self._seed, self._realisations = settings["seed"], study["realisations"]
        plane, noise = self._observation.plane.select(self._horns), self._noise(settings["noise"])
        self.layouts = [scan_layout(s, plane, nside, noise) for s in self._observation.scans]

    def _noise(self, case: Mapping[str, Any]) -> NoiseModel:
        return self._observation.noise(case).select(self._observation.plane.rows(self._horns))

    def with_noise(self, case: Mapping[str, Any]) -> list[ScanLayout]:
        return [replace(layout, noise=self._noise(case)) for layout in self.layouts]

    def noise_maps(
        self, layouts: Sequence[ScanLayout], kind: str, mappers: Sequence[BatchMapper]
    ) -> list[np.ndarray]:
        """Each mapper's maps of the same noise: (realisation, solved pixel, stokes)."""
        for mapper in mappers:
            if mapper.settings.method in SOLVED_METHODS:
                mapper.prepare(self._realisations)
        found: list[list[np.ndarray]] = [[] for _ in mappers]
        for start in track(range(0, self._realisations, BATCH), "batches of noise maps"):
            numbers = range(start, min(start + BATCH, self._realisations))
            noises = [_noise_streams(layouts, Draw(self._seed, kind, n)) for n in numbers]
            for mapper, maps in zip(mappers, found, strict=True):
                method = mapper.settings.method
                maps.append(mapper.maps(noises).values[method][:, mapper.space.solved])
        return [np.concatenate(maps, dtype=float) for maps in found]

    def columns(self) -> dict[str, Any]:
        """What a table says of this experiment."""
        strategy = self._observation.strategy
        return {
            "realisations": self._realisations,
            "nside": self._observation.nside,
            "horns": len(self._horns),
            "scans": len(self.layouts),
            "duration_s": strategy.duration_s,
            "sample_rate_hz": strategy.sample_rate_hz,
        }


def _noise_streams(layouts: Sequence[ScanLayout], draw: Draw) -> Realisation:
    """Held in memory, since several mappers read them."""
    streams = [whole(NoiseTOD(layout, draw), layout.detectors) for layout in layouts]
    return lambda scan: streams[scan]

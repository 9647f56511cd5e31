"""Noise maps of a smaller experiment, for the studies that map the same noise in many ways."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stripeless._kernels.lanes import BATCH
from stripeless._kernels.random import Draw
from stripeless._runtime.progress import track
from stripeless.analysis.experiment import Experiment
from stripeless.config.experiment import NoiseCase
from stripeless.config.studies import CovarianceStudy, PriorGain
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.batch import BatchMapper, Realisation
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.pointing import scan_layout
from stripeless.simulate.tod import whole

_FEWEST_SAMPLES = 16


class ReducedExperiment:
    """The experiment with fewer horns, shorter scans and a lower sample rate, but the same PSD."""

    def __init__(self, full: Experiment, study: CovarianceStudy | PriorGain, seed: int) -> None:
        scan = full.scan
        rate_hz = min(scan.sample_rate_hz, max(study.sample_rate_hz, 4 * scan.frequency_hz))
        duration_s = max(min(scan.duration_s, study.duration_s), _FEWEST_SAMPLES / rate_hz)
        scan = scan.model_copy(update={"sample_rate_hz": rate_hz, "duration_s": duration_s})
        self._experiment = replace(full, scan=scan)
        self._horns = range(min(study.horns, len(full.plane)))
        self._seed, self._realisations = seed, study.realisations

    def layouts(self, noise: NoiseCase) -> list[ScanLayout]:
        experiment, plane = self._experiment, self._experiment.plane.select(self._horns)
        model = experiment.noise_model(noise).select(experiment.plane.rows(self._horns))
        return [scan_layout(scan, plane, experiment.nside, model) for scan in experiment.scans]

    def noise_maps(
        self, layouts: Sequence[ScanLayout], kind: str, mappers: Sequence[BatchMapper]
    ) -> list[np.ndarray]:
        """Each mapper's maps of the same noise: (realisation, solved pixel, stokes)."""
        for mapper in mappers:
            mapper.prepare(self._realisations)
        found: list[list[np.ndarray]] = [[] for _ in mappers]
        for start in track(range(0, self._realisations, BATCH), "batches of noise maps"):
            numbers = range(start, min(start + BATCH, self._realisations))
            noises = [noise_in_memory(layouts, Draw(self._seed, kind, n)) for n in numbers]
            for mapper, maps in zip(mappers, found, strict=True):
                values = mapper.maps(noises).values[mapper.settings.method]
                maps.append(values[:, mapper.hit.solved])
        return [np.concatenate(maps, dtype=float) for maps in found]

    def columns(self) -> dict[str, Any]:
        """The size of this experiment, as columns of a study's table."""
        experiment = self._experiment
        return {
            "realisations": self._realisations,
            "nside": experiment.nside,
            "horns": len(self._horns),
            "scans": len(experiment.scans),
            "duration_s": experiment.scan.duration_s,
            "sample_rate_hz": experiment.scan.sample_rate_hz,
        }


def noise_in_memory(layouts: Sequence[ScanLayout], draw: Draw) -> Realisation:
    """One realisation of the noise, simulated once for several mappers to read."""
    return [whole(NoiseTOD(layout, draw), layout.detectors) for layout in layouts].__getitem__

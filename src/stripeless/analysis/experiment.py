"""The simulated experiment of a config, with the user's tables read in."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stripeless._kernels.lanes import BATCH
from stripeless._kernels.random import Draw
from stripeless._runtime.parallel import ALONE, Comm
from stripeless._runtime.progress import track
from stripeless.config.experiment import Instrument, NoiseCase, ScanStrategy
from stripeless.config.studies import CovarianceStudy, PriorGain
from stripeless.data.noise import NoiseModel
from stripeless.data.scan import ScanLayout
from stripeless.io.user_tables import read_correlation, read_focal_plane
from stripeless.mapmaking.mapmaker import BatchMapper, Realisation
from stripeless.simulate.contaminants import within_horns
from stripeless.simulate.focal_plane import FocalPlane
from stripeless.simulate.noise import NoiseTOD, noise_model
from stripeless.simulate.pointing import scan_layout
from stripeless.simulate.scan import ConstantElevationScan, plan_scans
from stripeless.simulate.tod import whole

WHITE = NoiseCase(neq_uK_sqrt_s=1.0, f_knee_hz=0.0, alpha=1.0)
_FEWEST_SAMPLES = 16


@dataclass(frozen=True)
class Experiment:
    """What fixes the pointing: the scans, the focal plane and the pixels."""

    scan: ScanStrategy
    instrument: Instrument
    nside: int

    @cached_property
    def scans(self) -> list[ConstantElevationScan]:
        return plan_scans(self.scan)

    @cached_property
    def plane(self) -> FocalPlane:
        instrument = self.instrument
        if instrument.focal_plane_file is None:
            return FocalPlane.hexagon(instrument.horns, instrument.spacing_deg, instrument.diodes)
        table: dict[str, Any] = read_focal_plane(instrument.focal_plane_file)
        return FocalPlane.from_table(**table, diodes=instrument.diodes)

    def noise_model(self, noise: NoiseCase) -> NoiseModel:
        """That of the whole focal plane."""
        detectors, path = len(self.plane.detectors), noise.correlation_file
        matrix = read_correlation(path, detectors) if path else None
        return noise_model(noise, detectors, self.scan.sample_rate_hz, matrix)

    def layouts(
        self, noise: NoiseCase = WHITE, numbers: Iterable[int] | None = None, team: Comm = ALONE
    ) -> list[ScanLayout]:
        """All the scans, or those with these `numbers`, for this rank's share of the horns."""
        plane, model = self.plane, self.noise_model(noise)
        white = within_horns(noise.white_rho, plane.detectors.horn)
        white = white and white.select(plane.rows(team.part(len(plane))))
        scans = self.scans if numbers is None else [self.scans[number] for number in numbers]
        layouts = (scan_layout(scan, plane, self.nside, model, team) for scan in scans)
        return [replace(layout, white_correlation=white) for layout in layouts]


class ReducedExperiment:
    """Fewer horns, shorter scans and a lower sample rate. The noise spectrum stays the same."""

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
                maps.append(values[:, mapper.space.solved])
        return [np.concatenate(maps, dtype=float) for maps in found]

    def columns(self) -> dict[str, Any]:
        """What a table says of this experiment."""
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

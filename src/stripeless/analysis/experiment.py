"""The simulated experiment of a config: its scans, focal plane and noise models.

The Snakefile imports this module to estimate job sizes, so modules that load Numba are imported
only inside the methods that need them.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import ALONE, Comm
from stripeless._runtime.progress import held_warnings
from stripeless.config.experiment import Instrument, NoiseCase, ScanStrategy
from stripeless.config.model import Config
from stripeless.data.noise import NoiseModel
from stripeless.data.scan import ScanLayout
from stripeless.io.schedule import read_schedule
from stripeless.io.user_tables import read_correlation, read_focal_plane
from stripeless.simulate.focal_plane import FocalPlane
from stripeless.simulate.scan import plan_scans
from stripeless.simulate.schedule import ScheduledScan, SimulatedScan, plan_schedule, sky_fraction

WHITE = NoiseCase(neq_uK_sqrt_s=1.0, f_knee_hz=0.0, alpha=1.0)


@dataclass(frozen=True)
class Experiment:
    """Everything that fixes the pointing: the scans, the focal plane and the map's nside.

    `periodic_noise` matters only to the stages that simulate noise, and only for a plain case.
    """

    scan: ScanStrategy
    instrument: Instrument
    nside: int
    periodic_noise: bool = False
    # Whether to log warnings about the user's files. A run does so once, and not in each job.
    warns: bool = False

    @classmethod
    def of(cls, config: Config) -> Self:
        periodic = config.conventions_for().noise == "periodic"
        return cls(config.scan, config.instrument, config.maps.nside, periodic, warns=True)

    @cached_property
    def scans(self) -> Sequence[SimulatedScan]:
        if self.scan.schedule_file:
            with nullcontext() if self.warns else held_warnings():
                return plan_schedule(self.scan, read_schedule(self.scan.schedule_file))
        return plan_scans(self.scan)

    @cached_property
    def plane(self) -> FocalPlane:
        instrument, path = self.instrument, self.instrument.focal_plane_file
        receivers = instrument.model_dump(include={"diodes", "bolometers"})
        if path is None:
            return FocalPlane.hexagon(instrument.horns, instrument.spacing_deg, **receivers)
        if instrument.from_toast:
            from stripeless.io.toast_focal_plane import read_toast_focal_plane

            with nullcontext() if self.warns else held_warnings():
                return FocalPlane.from_table(**read_toast_focal_plane(path, instrument.band or ()))
        table: dict[str, Any] = read_focal_plane(path)
        return FocalPlane.from_table(**table, **receivers)

    @property
    def samples(self) -> int:
        """The number of samples of all detectors in all scans, including flagged ones."""
        return len(self.plane.detectors) * sum(scan.samples for scan in self.scans)

    @cached_property
    def sky_fraction(self) -> float:
        """A rough estimate of the fraction of the sky that the scans cover."""
        if scheduled := [scan for scan in self.scans if isinstance(scan, ScheduledScan)]:
            return sky_fraction(scheduled, self.plane.reach)
        # The sky drifts through a scan at constant elevation, by up to 15 degrees an hour.
        sweep_deg = self.scan.amplitude_deg + self.scan.duration_s / 3600 * 15 / 4
        return math.sin(min(math.radians(sweep_deg) + self.plane.reach, math.pi) / 2) ** 2

    @property
    def meridian_deg(self) -> float | None:
        """The patch's right ascension, or None for a schedule, which does not state one."""
        return None if self.scan.schedule_file else self.scan.ra_deg

    @property
    def stokes(self) -> str:
        """The Stokes parameters that the detectors measure."""
        return "IQU" if self.plane.detectors.intensity.any() else "QU"

    def noise_model(self, noise: NoiseCase) -> NoiseModel:
        """The noise model of the whole focal plane in this noise case."""
        from stripeless.io.noise_table import NoiseTable
        from stripeless.simulate.noise import noise_model

        detectors, path = len(self.plane.detectors), noise.correlation_file
        matrix = read_correlation(path, self.plane.detectors.name) if path else None
        model = noise_model(noise, detectors, self.scan.sample_rate_hz, matrix)
        if noise.spectrum_file:
            about = self.plane.detectors.name, self.scan.sample_rate_hz, "the focal plane"
            measured = NoiseTable(noise.spectrum_file).model(*about)
            if np.isnan(measured.sigma).any():
                raise StripelessError(
                    f"{noise.spectrum_file} has a detector with no sigma_uK: give each a value"
                )
            model = replace(measured, sigma=model.sigma)
        return replace(model, periodic=self.periodic_noise and noise.plain)

    def layouts(
        self, noise: NoiseCase = WHITE, numbers: Iterable[int] | None = None, team: Comm = ALONE
    ) -> list[ScanLayout]:
        """The layouts of all scans, or of those in `numbers`, with this rank's share of horns."""
        from stripeless.simulate.contaminants import within_horns
        from stripeless.simulate.faults import in_first_horns
        from stripeless.simulate.pointing import scan_layout

        plane, model = self.plane, self.noise_model(noise)
        white = within_horns(noise.white_rho, plane.detectors.horn)
        white = white and white.select(plane.rows(team.part(len(plane))))
        scans = self.scans if numbers is None else [self.scans[number] for number in numbers]
        layouts = []
        for scan in scans:
            layout = scan_layout(scan, plane, self.nside, model, team, self.instrument.hwp_hz)
            if noise.readout:
                dead = np.isin(
                    range(len(layout.detectors)), in_first_horns(layout, noise.readout.dead, 0)
                )
                layout = layout.flagged(dead[:, None])
            layouts.append(replace(layout, white_correlation=white))
        return layouts

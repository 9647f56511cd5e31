"""The simulated scans of a config, with the users' tables read in."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from stripeless._runtime.parallel import ALONE, Comm, share_scans
from stripeless.config.experiment import Instrument, NoiseCase, ScanStrategy
from stripeless.data.noise import Correlation, NoiseModel
from stripeless.data.scan import ScanLayout
from stripeless.io.user_tables import read_correlation, read_focal_plane
from stripeless.simulate.contaminants import within_horns
from stripeless.simulate.focal_plane import FocalPlane
from stripeless.simulate.noise import noise_model
from stripeless.simulate.pointing import scan_layout
from stripeless.simulate.scan import ConstantElevationScan, plan_scans

WHITE = {"neq_uK_sqrt_s": 1.0, "f_knee_hz": 0.0, "alpha": 1.0}


class Observation:
    """Built from the values that `plan.observation_of` picks."""

    def __init__(self, scan: Mapping[str, Any], instrument: Mapping[str, Any], nside: int) -> None:
        self.strategy = ScanStrategy.model_validate(scan)
        self.plane = _focal_plane(Instrument.model_validate(instrument))
        self.nside = nside
        self.scans = plan_scans(self.strategy)

    def noise(self, values: Mapping[str, Any]) -> NoiseModel:
        """The model of the whole focal plane, from the fields of a `NoiseCase`."""
        case, detectors = NoiseCase.model_validate(values), len(self.plane.detectors)
        path = case.correlation_file
        matrix = read_correlation(path, detectors) if path else None
        return noise_model(case, detectors, self.strategy.sample_rate_hz, matrix)

    def layouts(self, noise: Mapping[str, Any] = WHITE, comm: Comm = ALONE) -> list[ScanLayout]:
        """This rank's share of the scans."""
        mine, team = share_scans(len(self.scans), comm)
        model, white = self.noise(noise), self.white_correlation(noise)
        return [self.layout(self.scans[k], model, white, team) for k in mine]

    def white_correlation(self, values: Mapping[str, Any]) -> Correlation | None:
        return within_horns(values.get("white_rho", 0), self.plane.detectors.horn)

    def layout(
        self,
        scan: ConstantElevationScan,
        noise: NoiseModel,
        white: Correlation | None,
        team: Comm = ALONE,
    ) -> ScanLayout:
        own = white.select(self.plane.rows(team.part(len(self.plane)))) if white else None
        return replace(
            scan_layout(scan, self.plane, self.nside, noise, team), white_correlation=own
        )


def _focal_plane(instrument: Instrument) -> FocalPlane:
    if instrument.focal_plane_file is None:
        return FocalPlane.hexagon(instrument.horns, instrument.spacing_deg, instrument.diodes)
    table: dict[str, Any] = read_focal_plane(instrument.focal_plane_file)
    return FocalPlane.from_table(**table, diodes=instrument.diodes)

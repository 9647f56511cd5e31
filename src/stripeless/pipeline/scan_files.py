"""One realisation as scan files: the plain route, against which the shortcuts are tested."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import track
from stripeless.config.experiment import NoiseCase
from stripeless.config.model import Config
from stripeless.io.scan import Scan
from stripeless.io.scan_file import write_scan
from stripeless.pipeline.draws import DATA
from stripeless.pipeline.observation import Observation
from stripeless.pipeline.selection import realisation_of, theory_of
from stripeless.pipeline.task import Task
from stripeless.pipeline.theory import fiducial_spectra
from stripeless.simulate.contaminants import contaminated_noise
from stripeless.simulate.pointing import footprint, horn_angles
from stripeless.simulate.scan import ConstantElevationScan
from stripeless.simulate.sky import Sky, SkyTOD, draw_sky
from stripeless.simulate.tod import SumTOD, whole


def scan_files(task: Task) -> None:
    _write(task.settings, task.array(task.settings["theory"], "cl"), task.outputs[0])


def write_realisation(
    config: Config, case: str, realisation: int, folder: str | Path
) -> list[Path]:
    """Write the sky plus noise that the workflow has as this realisation of `case`."""
    if case not in config.noise_cases:
        known = ", ".join(config.noise_cases)
        raise StripelessError(f"the config has no noise case {case!r}: choose from {known}")
    settings = realisation_of(config, config.noise_cases[case], realisation)
    return _write(settings, fiducial_spectra(**theory_of(config))["cl"], Path(folder))


def _write(settings: Mapping[str, Any], cl: np.ndarray, folder: Path) -> list[Path]:
    observation = Observation(**settings["observation"])
    draw = Draw(settings["seed"], DATA, settings["realisation"])
    pixels = footprint(observation.scans, observation.plane, observation.nside)
    sky = draw_sky(cl, draw, observation.nside, pixels, settings["beam_fwhm_arcmin"])
    paths = []
    for planned in track(observation.scans, "scan files"):
        paths.append(folder / f"{planned.name}.h5")
        write_scan(paths[-1], _observe(observation, planned, sky, settings["noise"], draw))
    return paths


def _observe(
    observation: Observation,
    planned: ConstantElevationScan,
    sky: Sky,
    case: Mapping[str, Any],
    draw: Draw,
) -> Scan:
    noise, white = observation.noise(case), observation.white_correlation(case)
    layout = observation.layout(planned, noise, white)
    unwanted = contaminated_noise(layout, draw, NoiseCase.model_validate(case))
    detectors = layout.detectors
    signal = whole(SumTOD(SkyTOD(layout, sky), unwanted), detectors)
    return Scan(
        signal,
        *horn_angles(planned, observation.plane),
        sample_rate_hz=layout.sample_rate_hz,
        azimuth=layout.azimuth,
        names=detectors.name,
        horn=detectors.horn,
        angle=detectors.angle,
        intensity=detectors.intensity,
        sigma=noise.sigma,
        f_knee_hz=noise.f_knee_hz,
        alpha=noise.alpha,
        correlation=noise.correlation,
        white_correlation=white.matrix() if white else None,
        name=layout.name,
    )

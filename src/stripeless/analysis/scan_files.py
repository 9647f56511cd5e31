"""One realisation written as scan files. Tests compare their maps with the Monte Carlo's."""

from dataclasses import replace
from pathlib import Path

from stripeless._kernels.random import Draw
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import all_or_none
from stripeless._runtime.parallel import ALONE
from stripeless._runtime.progress import track
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.products import DATA, FiducialSpectra
from stripeless.analysis.sky import SkyModel, fiducial_spectra
from stripeless.config.experiment import NoiseCase
from stripeless.config.model import Config
from stripeless.config.selection import oversampling_of, sky_lmax
from stripeless.io.outputs import SIMULATED_SCAN, check_outputs
from stripeless.io.scan import Scan
from stripeless.io.scan_file import store_scan
from stripeless.simulate.contaminants import contaminated_noise, measured_sky
from stripeless.simulate.pointing import footprint, horn_angles
from stripeless.simulate.sky import Sky
from stripeless.simulate.tod import SumTOD, whole


def scan_files(
    experiment: Experiment,
    noise: NoiseCase,
    theory: FiducialSpectra,
    beam_fwhm_arcmin: float,
    seed: int,
    folder: Path,
    realisation: int = 0,
    oversampling: int = 1,
) -> list[Path]:
    """Write the sky plus noise of one Monte Carlo realisation, with one file for each scan."""
    pixels = footprint(experiment.scans, experiment.plane, experiment.nside)
    where = experiment.nside, pixels, experiment.stokes, oversampling
    model = SkyModel(theory.cl, beam_fwhm_arcmin, seed, *where)
    sky, draw = model.scanned(DATA, realisation), model.draw(DATA, realisation)
    experiment = replace(experiment, nside=model.sky_nside)
    paths = _paths(experiment, folder)
    with all_or_none(ALONE) as staged:
        for number, path in enumerate(track(paths, "scan files")):
            store_scan(staged(path), _observe(experiment, number, sky, noise, draw), SIMULATED_SCAN)
    return paths


def write_realisation(
    config: Config, case: str, realisation: int, folder: str | Path, force: bool = False
) -> list[Path]:
    """`scan_files` for one of a config's cases. Without `force`, it replaces only simulations."""
    if config.data:
        raise StripelessError(
            "the config has `data`, and so no noise case to simulate: use --like with the data's "
            "files"
        )
    if case not in config.noise_cases:
        known = ", ".join(config.noise_cases)
        raise StripelessError(f"the config has no noise case {case!r}: choose from {known}")
    experiment = Experiment.of(config)
    outputs = [(path, SIMULATED_SCAN) for path in _paths(experiment, Path(folder))]
    # The focal plane may be read from an observation in that folder.
    check_outputs(outputs, [config.instrument.focal_plane_file], force=force)
    return scan_files(
        experiment,
        config.noise_cases[case],
        fiducial_spectra(config.cosmology, sky_lmax(config)),
        config.instrument.beam_fwhm_arcmin,
        config.seed,
        Path(folder),
        realisation,
        oversampling_of(config),
    )


def _paths(experiment: Experiment, folder: Path) -> list[Path]:
    return [folder / f"{scan.name}.h5" for scan in experiment.scans]


def _observe(experiment: Experiment, number: int, sky: Sky, case: NoiseCase, draw: Draw) -> Scan:
    (layout,) = experiment.layouts(case, [number])
    noise, white = layout.noise, layout.white_correlation
    unwanted = contaminated_noise(layout, draw, case)
    detectors = layout.detectors
    signal = whole(SumTOD(measured_sky(layout, sky, draw, case), unwanted), detectors)
    # A scan file cannot hold a binned PSD, so the file then states no 1/f model and it is fitted.
    keys = ("f_knee_hz", "alpha", "correlation") if noise.spectra is None else ()
    power_law = {key: getattr(noise, key) for key in keys}
    return Scan(
        signal,
        *horn_angles(experiment.scans[number], experiment.plane),
        sample_rate_hz=layout.sample_rate_hz,
        flags=experiment.scans[
            number
        ].flags(),  # dead detectors are left for the data check to find
        azimuth=layout.azimuth,
        names=detectors.name,
        horn=detectors.horn,
        hwp=layout.hwp,
        angle=experiment.plane.detectors.angle,
        intensity=detectors.intensity,
        efficiency=detectors.efficiency,
        sigma=noise.sigma,
        **power_law,
        white_correlation=white.matrix() if white else None,
        name=layout.name,
    )

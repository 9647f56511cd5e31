"""One realisation as scan files: the plain route, against which the shortcuts are tested."""

from pathlib import Path

from stripeless._kernels.random import Draw
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.progress import track
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.products import DATA, FiducialSpectra
from stripeless.analysis.sky import fiducial_spectra
from stripeless.config.experiment import NoiseCase
from stripeless.config.model import Config
from stripeless.config.selection import sky_lmax
from stripeless.io.scan import Scan
from stripeless.io.scan_file import write_scan
from stripeless.simulate.contaminants import contaminated_noise
from stripeless.simulate.faults import read_out
from stripeless.simulate.pointing import footprint, horn_angles
from stripeless.simulate.sky import Sky, SkyTOD, draw_sky
from stripeless.simulate.tod import SumTOD, whole


def scan_files(
    experiment: Experiment,
    noise: NoiseCase,
    theory: FiducialSpectra,
    beam_fwhm_arcmin: float,
    seed: int,
    folder: Path,
    realisation: int = 0,
) -> list[Path]:
    """Write the sky plus noise that the Monte Carlo has as this realisation, a file a scan."""
    draw, nside = Draw(seed, DATA, realisation), experiment.nside
    pixels = footprint(experiment.scans, experiment.plane, nside)
    sky = draw_sky(theory.cl, draw, nside, pixels, beam_fwhm_arcmin)
    paths = [folder / f"{scan.name}.h5" for scan in experiment.scans]
    for number, path in enumerate(track(paths, "scan files")):
        write_scan(path, _observe(experiment, number, sky, noise, draw))
    return paths


def write_realisation(
    config: Config, case: str, realisation: int, folder: str | Path
) -> list[Path]:
    """`scan_files` for one of a config's cases."""
    if case not in config.noise_cases:
        known = ", ".join(config.noise_cases)
        raise StripelessError(f"the config has no noise case {case!r}: choose from {known}")
    return scan_files(
        Experiment.of(config),
        config.noise_cases[case],
        fiducial_spectra(config.cosmology, sky_lmax(config)),
        config.instrument.beam_fwhm_arcmin,
        config.seed,
        Path(folder),
        realisation,
    )


def _observe(experiment: Experiment, number: int, sky: Sky, case: NoiseCase, draw: Draw) -> Scan:
    (layout,) = experiment.layouts(case, [number])
    noise, white = layout.noise, layout.white_correlation
    unwanted = contaminated_noise(layout, draw, case)
    detectors = layout.detectors
    signal = whole(SumTOD(read_out(layout, SkyTOD(layout, sky), case.readout), unwanted), detectors)
    # A scan file cannot state binned spectra, so it leaves them to be fitted.
    keys = ("f_knee_hz", "alpha", "correlation") if noise.spectra is None else ()
    power_law = {key: getattr(noise, key) for key in keys}
    return Scan(
        signal,
        *horn_angles(experiment.scans[number], experiment.plane),
        sample_rate_hz=layout.sample_rate_hz,
        azimuth=layout.azimuth,
        names=detectors.name,
        horn=detectors.horn,
        hwp=layout.hwp,
        angle=experiment.plane.detectors.angle,
        intensity=detectors.intensity,
        sigma=noise.sigma,
        **power_law,
        white_correlation=white.matrix() if white else None,
        name=layout.name,
    )

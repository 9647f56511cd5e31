"""Small ground observations by pairs of bolometers, with any of the simulator's faults."""

import functools
from dataclasses import replace

import healpy as hp
import numpy as np

import stripeless
from stripeless._kernels.random import Draw
from stripeless.analysis.experiment import Experiment
from stripeless.config.experiment import Instrument, NoiseCase, ScanStrategy
from stripeless.simulate.contaminants import contaminated_noise
from stripeless.simulate.faults import read_out
from stripeless.simulate.pointing import horn_angles
from stripeless.simulate.sky import Sky, SkyTOD
from stripeless.simulate.tod import whole

NSIDE, RATE_HZ, HWP_HZ = 128, 20.0, 0.83
NOISE = {"neq_uK_sqrt_s": 50, "f_knee_hz": 0.1, "alpha": 1.5}
SIGMA = 50 * RATE_HZ**0.5
CENTRE = {"ra_deg": 181, "dec_deg": -39}

FAULTS = {
    "hwpss": {"amplitudes_uK": [5e3, 5e4, 2e3, 2e4, 500, 1e3], "drift": 0.02},
    "lines": {"frequency_hz": 1.4, "amplitudes_uK": [1000, 400]},
    "glitches": {"per_hour": 40, "amplitude_uK": 2e5},
    "jumps": {"per_hour": 3, "amplitude_uK": 5e4},
    "hot": {"detectors": 1, "factor": 30},
    "atmosphere": {"f_knee_hz": 1, "alpha": 2.67, "shared_by": "horn"},
    "ground": {"rms_uK": 1000},
    "source": CENTRE | {"peak_uK": 5e5, "fwhm_arcmin": 25},
}


@functools.cache
def sky_values():
    """NESTED I, Q and U, smooth over a few pixels: (pixel, 3)."""
    white = np.random.default_rng(0).normal(size=(3, 12 * NSIDE**2))
    smooth = np.array([hp.smoothing(one, fwhm=np.radians(2), iter=0) for one in white])
    return hp.reorder(smooth / smooth.std() * [[60], [10], [10]], r2n=True).T.astype(np.float32)


def observe(seed, *names, hwp=False, noise=1, horns=4, duration_s=500, scans=4, **faults):
    """Scans with the `FAULTS` of these `names`, and any others. `noise` scales all but the sky."""
    case = NoiseCase(**NOISE | {name: FAULTS[name] for name in names} | faults)
    hours = [-3.2, 3.2, -1, 1][:scans]
    sweep = {"amplitude_deg": 4, "speed_deg_s": 1, "sample_rate_hz": RATE_HZ, "follow_patch": False}
    strategy = ScanStrategy(**CENTRE, **sweep, hour_angles_h=hours, duration_s=duration_s)
    hwp_hz = HWP_HZ * (hwp or "hwpss" in names)
    plane = Instrument(horns=horns, spacing_deg=3 / horns**0.5, hwp_hz=hwp_hz)
    experiment = Experiment(strategy, plane, NSIDE)
    sky = Sky(NSIDE, np.arange(12 * NSIDE**2), sky_values())
    for layout, scan in zip(experiment.layouts(case), experiment.scans, strict=True):
        row = np.arange(2 * horns)
        angle = np.pi / 2 * (row % 2) + np.pi / 4 * (row // 2 % 2)
        pairs = {"angle": -angle if hwp_hz else angle, "intensity": np.ones(len(row))}
        layout = replace(layout, detectors=replace(layout.detectors, **pairs))
        signal = whole(read_out(layout, SkyTOD(layout, sky), case.readout), layout.detectors)
        if noise:
            unwanted = contaminated_noise(layout, Draw(seed, "data", 0), case)
            signal += noise * whole(unwanted, layout.detectors)
        turning = np.abs(layout.azimuth - layout.azimuth.mean()) > 0.46 * np.ptp(layout.azimuth)
        yield stripeless.Scan(
            signal,
            *horn_angles(scan, experiment.plane),
            sample_rate_hz=RATE_HZ,
            names=layout.detectors.name,
            horn=layout.detectors.horn,
            angle=angle,
            hwp=layout.hwp,
            azimuth=layout.azimuth,
            flags=np.broadcast_to(turning, signal.shape),
            sigma=SIGMA,
            f_knee_hz=NOISE["f_knee_hz"],
            alpha=NOISE["alpha"],
            name=layout.name,
        )


def mapped(scans, **options):
    return stripeless.make_map(list(scans), NSIDE, **options)


def residual(sky, outside_deg=0):
    """The rms error in I, and in Q and U, less their means and with white-noise weights.

    Only the pixels beyond `outside_deg` from the centre, where the source is, are used.
    """
    centre = hp.ang2vec(CENTRE["ra_deg"], CENTRE["dec_deg"], lonlat=True)
    far = centre @ hp.pix2vec(NSIDE, sky.pixels, nest=True) <= np.cos(np.radians(outside_deg))
    used = sky.solved & far
    weights = 1 / np.diagonal(sky.covariance()[used], axis1=1, axis2=2)
    errors = (sky.values - sky_values()[sky.pixels])[used]
    variance = np.average((errors - np.average(errors, 0, weights)) ** 2, 0, weights)
    return np.sqrt([variance[0], variance[1:].mean()])


def kinds(sky):
    return {finding["kind"] for finding in sky.info["findings"]}


def saved(folder, scans):
    paths = []
    for scan in scans:
        paths.append(folder / f"{scan.name}.h5")
        stripeless.write_scan(paths[-1], scan)
    return paths

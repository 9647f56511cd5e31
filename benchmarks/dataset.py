"""The data that TOAST and we both map: one realisation of case 3, as arrays and as scan files."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from stripeless import Scan, write_scan
from stripeless._kernels.random import Draw
from stripeless.config.experiment import NoiseCase, ScanStrategy
from stripeless.data.noise import Correlation, NoiseModel
from stripeless.data.scan import Detectors, Pointing, ScanLayout
from stripeless.simulate.focal_plane import FocalPlane
from stripeless.simulate.noise import NoiseTOD, noise_model
from stripeless.simulate.pointing import footprint, horn_angles, scan_layout
from stripeless.simulate.scan import plan_scans
from stripeless.simulate.sky import SkyTOD, draw_sky
from stripeless.simulate.tod import SumTOD, whole

CASE = NoiseCase(neq_uK_sqrt_s=1.79, f_knee_hz=0.2, alpha=1, rho=0.2)
HALF_WAVE_PLATE_HZ = 2.0
# Each detector loses this fraction, in bursts this long. TOAST's banded preconditioner fails on a
# wholly flagged baseline, so the bursts are short.
FLAGGED, FLAG_S = 0.05, 0.1


@dataclass(frozen=True)
class Geometry:
    strategy: ScanStrategy
    spacing_deg: float
    nside: int


GEOMETRIES = {
    "paper": Geometry(ScanStrategy(frequency_hz=0.0422), 0.5, 1024),
    "wide": Geometry(
        ScanStrategy(amplitude_deg=7.5, frequency_hz=0.0507, follow_patch=False), 1.75, 512
    ),
}


def plan(geometry, fraction=1.0, horns=19):
    """The scans, focal plane and noise, with each scan cut to `fraction` of its length."""
    duration = {"duration_s": geometry.strategy.duration_s * fraction}
    scans = plan_scans(geometry.strategy.model_copy(update=duration))
    plane = FocalPlane.hexagon(horns, geometry.spacing_deg * np.sqrt(19 / horns))
    return scans, plane, noise_model(CASE, 2 * horns, scans[0].sample_rate_hz)


def true_sky(geometry, scans, plane):
    ell = np.arange(1201)
    shape = 2 * np.pi / np.maximum(ell * (ell + 1), 6)  # any sky serves: destriping is linear
    cl = np.array([2000, 10, 0.1, 0])[:, None] * shape
    pixels = footprint(scans, plane, geometry.nside)
    return draw_sky(cl, Draw(1, "benchmark", 0), geometry.nside, pixels, 12, "TEB")


def plate_angle(layout):
    return 2 * np.pi * (HALF_WAVE_PLATE_HZ * np.arange(layout.samples) / layout.sample_rate_hz % 1)


def behind_half_wave_plate(layout):
    """The same scan, seen by pairs of bolometers through a spinning plate."""
    pointing, plate = layout.pointing, np.exp(4j * plate_angle(layout)).astype(np.complex64)
    turn = (pointing.cos2psi + 1j * pointing.sin2psi) * plate
    detectors = layout.detectors
    pairs = replace(detectors, angle=2 * detectors.angle, intensity=np.ones(len(detectors)))
    pointing = replace(pointing, cos2psi=turn.real.copy(), sin2psi=turn.imag.copy())
    return replace(layout, pointing=pointing, detectors=pairs)


def bursts(layout, rng):
    length = round(FLAG_S * layout.sample_rate_hz)
    rows = rng.random((len(layout.detectors), layout.samples // length + 2)) < FLAGGED
    shifts = rng.integers(length, size=len(rows))
    pairs = zip(rows, shifts, strict=True)
    return np.array([np.repeat(row, length)[shift:][: layout.samples] for row, shift in pairs])


def write(folder: Path, geometry: Geometry, variant: str, fraction: float) -> list[Path]:
    """`variant` is plain, flagged or plate. It returns the same data as scan files."""
    scans, plane, noise = plan(geometry, fraction)
    sky, rng = true_sky(geometry, scans, plane), np.random.default_rng(1)
    files = [folder / f"file_{scan.name}.h5" for scan in scans]
    for scan, path in zip(scans, files, strict=True):
        layout = scan_layout(scan, plane, geometry.nside, noise)
        layout = behind_half_wave_plate(layout) if variant == "plate" else layout
        drift = NoiseTOD(layout, Draw(1, "benchmark", 0))
        signal = SumTOD(SkyTOD(layout, sky), drift)
        arrays = {"signal": whole(signal, layout.detectors)}
        arrays |= {key: getattr(layout.pointing, key) for key in ("pixel", "cos2psi", "sin2psi")}
        arrays |= {key: getattr(layout.detectors, key) for key in ("horn", "angle", "intensity")}
        arrays |= {"azimuth": layout.azimuth}
        arrays |= {"flags": bursts(layout, rng)} if variant == "flagged" else {}
        (folder / scan.name).mkdir(parents=True)
        for name, array in arrays.items():
            np.save(folder / scan.name / name, array)
        write_scan(path, as_scan(layout, arrays, horn_angles(scan, plane), variant == "plate"))
    stokes = "IQU" if variant == "plate" else "QU"
    np.savez(folder / "truth.npz", pixels=sky.pixels, values=sky.values[:, -len(stokes) :])
    about = {"nside": geometry.nside, "stokes": stokes, "baseline_s": 1.0, "tolerance": 1e-6}
    about |= {"sample_rate_hz": scans[0].sample_rate_hz, "sigma": noise.sigma[0]}
    about |= {"f_knee_hz": CASE.f_knee_hz, "alpha": CASE.alpha, "rho": CASE.rho}
    (folder / "about.json").write_text(json.dumps(about))
    return files


def as_scan(layout, arrays, angles, plate):
    """With angles in place of pixels."""
    noise = layout.noise
    known = {key: arrays.get(key) for key in ("horn", "angle", "intensity", "flags", "azimuth")}
    known |= {"sigma": noise.sigma, "f_knee_hz": noise.f_knee_hz, "alpha": noise.alpha}
    known |= {"correlation": noise.correlation.matrix()}
    if plate:  # which mirrors each detector's angle
        known |= {"hwp": plate_angle(layout), "angle": -known["angle"]}
    return Scan(arrays["signal"], *angles, layout.sample_rate_hz, **known)


def read_about(folder: Path) -> dict:
    return json.loads((folder / "about.json").read_text())


def read_scan(folder: Path) -> tuple[ScanLayout, np.ndarray]:
    about, scan = read_about(folder.parent), {p.stem: np.load(p) for p in folder.glob("*.npy")}
    ones = np.ones(len(scan["horn"]))
    names = tuple(f"d{k}" for k in range(len(ones)))
    detectors = Detectors(names, scan["horn"], scan["angle"], scan["intensity"], ones)
    pointing = Pointing(about["nside"], scan["pixel"], scan["cos2psi"], scan["sin2psi"])
    shape = (about[key] * ones for key in ("sigma", "f_knee_hz", "alpha"))
    noise = NoiseModel(*shape, Correlation.uniform(about["rho"], len(ones)))
    rate_hz = about["sample_rate_hz"]
    extra = scan.get("flags"), scan["azimuth"]
    return ScanLayout(folder.name, rate_hz, detectors, pointing, noise, *extra), scan["signal"]

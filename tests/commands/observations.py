"""Scans of a known sky, made with NumPy, healpy and h5py alone: as a user would bring them."""

import json

import h5py
import healpy as hp
import numpy as np

from stripeless.cli import main

NSIDE = 16
METHODS = ("destripe", "gls", "bin", "prewhiten", "overwhiten", "notch")
SKY = np.random.default_rng(0).normal(0, [[100], [10], [10]], (3, 12 * NSIDE**2))

_PLACES = {
    **{key: f"pointing/{key}" for key in ("theta", "phi", "psi", "hwp", "azimuth", "times")},
    **{key: f"detectors/{key}" for key in ("horn", "angle", "intensity", "efficiency")},
    **{key: f"noise/{key}" for key in ("sigma", "f_knee_hz", "alpha", "correlation")},
    "names": "detectors/name",
    "bands": "detectors/band",
    "signal": "signal",
    "flags": "flags",
}


def drifting_noise(rng, samples, rate_hz, sigma, f_knee_hz, alpha, rho=0.0):
    """White plus 1/f noise, cut from a TOD four times as long so that it is not periodic."""
    sigma, f_knee_hz, alpha = (np.reshape(v, (-1, 1)) for v in (sigma, f_knee_hz, alpha))
    count, length = len(sigma), 4 * samples
    slow = np.sqrt(1 - rho) * rng.normal(size=(count, length))
    slow += np.sqrt(rho) * rng.normal(size=length)
    spectrum = np.fft.rfft(slow)
    spectrum[:, 0] = 0
    spectrum[:, 1:] *= (f_knee_hz / np.fft.rfftfreq(length, 1 / rate_hz)[1:]) ** (alpha / 2)
    return sigma * (np.fft.irfft(spectrum, length)[:, :samples] + rng.normal(size=(count, samples)))


def observe(
    seed,
    samples=1500,
    rate_hz=10.0,
    horns=2,
    *,
    bolometers=False,
    hwp=False,
    efficiency=1.0,
    sigma=2.0,
    f_knee_hz=0.2,
    alpha=1.5,
    rho=0.0,
    noise=1.0,
    sky=SKY,
    size=0.2,
):
    """The arguments of a `Scan` of pairs of detectors. `noise` scales the noise that is drawn."""
    rng, count = np.random.default_rng(seed), 2 * horns
    seconds = np.arange(samples) / rate_hz
    phases = rng.uniform(0, 2 * np.pi, (3, horns, 1))
    azimuth = size * np.sin(2 * np.pi * 0.11 * seconds)
    scan = {
        "theta": 1.3 + size * np.sin(2 * np.pi * 0.0437 * seconds + phases[0]),
        "phi": 1 + azimuth + 0.1 * size * np.sin(phases[1]),
        "psi": 1.5 * np.sin(0.07 * seconds + phases[2]),
        "azimuth": azimuth,
        "sample_rate_hz": rate_hz,
        "names": [f"{'ab'[row % 2]}{row // 2}" for row in range(count)],
        "horn": np.arange(count) // 2,
        "angle": np.tile([0.2, 0.2 + np.pi / (2 if bolometers else 4)], horns),
        "intensity": np.full(count, float(bolometers)),
        "efficiency": np.broadcast_to(efficiency, count),
    }
    model = [np.full(count, value, float) for value in (sigma, f_knee_hz, alpha)]
    scan |= dict(zip(("sigma", "f_knee_hz", "alpha"), model, strict=True))
    if rho:
        scan["correlation"] = rho + (1 - rho) * np.eye(count)
    if hwp:
        scan["hwp"] = 2 * np.pi * 0.83 * seconds % (2 * np.pi)
    scan["signal"] = seen(scan, sky) + noise * drifting_noise(rng, samples, rate_hz, *model, rho)
    return scan


def seen(scan, sky):
    """The noiseless TOD, by the scan file's definition of a sample."""
    i, q, u = sky[:, pixels(scan, hp.npix2nside(sky.shape[1]))]
    psi, angle = scan["psi"][scan["horn"]], scan["angle"][:, None]
    a = psi + 2 * scan["hwp"] - angle if "hwp" in scan else psi + angle
    polarised = scan["efficiency"][:, None] * (q * np.cos(2 * a) + u * np.sin(2 * a))
    return scan["intensity"][:, None] * i + polarised


def pixels(scan, nside=NSIDE):
    return hp.ang2pix(nside, scan["theta"], scan["phi"])[scan["horn"]]


def unstated(scan):
    """The scan without its noise model, which must then be fitted."""
    return {key: value for key, value in scan.items() if "noise/" not in _PLACES.get(key, "")}


def save(path, scan, text=str, **storage):
    """Write a scan file. `text` encodes its attributes, and `storage` goes to each dataset."""
    words = {"format": "stripeless-scan", "units": "uK_CMB", "coord": "C"}
    with h5py.File(path, "w") as file:
        file.attrs.update(version=1, sample_rate_hz=scan["sample_rate_hz"])
        for key, word in (words | {"pol_convention": "COSMO"}).items():
            file.attrs[key] = text(scan.get(key, word))
        for key in scan.keys() & _PLACES.keys():
            values = np.array(scan[key], "S") if key in ("names", "bands") else scan[key]
            file.create_dataset(_PLACES[key], data=values, **storage)
    return path


def save_all(folder, scans):
    return [save(folder / f"scan{number}.h5", scan) for number, scan in enumerate(scans)]


def run(*words):
    return main([str(word) for word in words])


def mapped(folder, scans, *flags, nside=NSIDE):
    """I, Q and U from `stripeless map`, as healpy reads them, with NaN for UNSEEN."""
    paths = save_all(folder, scans) if isinstance(scans[0], dict) else scans
    assert run("map", *paths, "--out", folder / "map.fits", "--nside", nside, *flags) == 0
    return read(folder / "map.fits")


def read(path):
    sky = hp.read_map(path, field=(0, 1, 2))
    assert np.isfinite(sky).all()
    return np.where(sky == hp.UNSEEN, np.nan, sky)


def record(folder):
    return json.loads((folder / "map.json").read_text())


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def assert_same(found, wanted, atol=2e-3):
    """Maps agree to the solver's tolerance, in the same pixels, and are not empty."""
    assert np.isfinite(wanted).any()
    np.testing.assert_allclose(found, wanted, atol=atol, rtol=0)


def refusal(capsys, folder, *words):
    """Check that a command fails with one line and changes no file, and return that line."""
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    capsys.readouterr()
    assert run(*words, "--quiet") != 0
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before
    (line,) = capsys.readouterr().err.splitlines()
    return line

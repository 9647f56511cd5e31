"""Small scan files, written with h5py alone, as a user who follows the format's page would."""

import h5py
import numpy as np

from stripeless.io.open import open_scan

ATTRIBUTES = ("format", "version", "sample_rate_hz", "units", "coord", "pol_convention")
NSIDE, SAMPLES = 8, 60


def contents(seed=0):
    """Two horns, whose detectors are interleaved."""
    rng = np.random.default_rng(seed)
    return {
        "format": "stripeless-scan",
        "version": 1,
        "sample_rate_hz": 10.0,
        "units": "uK_CMB",
        "coord": "C",
        "pol_convention": "COSMO",
        "signal": rng.normal(size=(4, SAMPLES)),
        "pointing/theta": rng.uniform(0.5, 2.5, (2, SAMPLES)),
        "pointing/phi": rng.uniform(0, 6, (2, SAMPLES)),
        "pointing/psi": rng.uniform(-3, 3, (2, SAMPLES)),
        "pointing/azimuth": np.linspace(1, 2, SAMPLES),
        "detectors/name": np.array(["aQ", "bQ", "aU", "bU"], dtype=h5py.string_dtype()),
        "detectors/horn": np.array([0, 1, 0, 1]),
        "detectors/angle": np.array([0, 0, 1, 1]) * np.pi / 4,
        "detectors/intensity": np.zeros(4),
        "noise/sigma": np.array([1.0, 2, 3, 4]),
        "noise/f_knee_hz": np.array([0.1, 0.2, 0.3, 0]),
        "noise/alpha": np.array([1, 1.5, 2, 1]),
        "noise/correlation": 0.2 + 0.8 * np.eye(4),
    }


def save(path, content, **options):
    """Write `content` as a scan file, without its None entries. `options` go to every dataset."""
    with h5py.File(path, "w") as file:
        for key, value in content.items():
            if value is None:
                continue
            if key in ATTRIBUTES:
                file.attrs[key] = value
            else:
                file.create_dataset(key, data=value, **options)
    return path


def load(path, content, **options):
    return open_scan(save(path, content, **options)).load(NSIDE)


def assert_same(found, expected):
    """Assert that two results of `load` would give the same map."""
    (layout, signal), (other, other_signal) = found, expected
    assert layout.detectors.name == other.detectors.name
    assert layout.sample_rate_hz == other.sample_rate_hz
    np.testing.assert_array_equal(layout.flags, other.flags)
    np.testing.assert_array_equal(layout.detectors.horn, other.detectors.horn)
    np.testing.assert_array_equal(layout.pointing.pixel, other.pointing.pixel)
    for first, second in [
        (signal, other_signal),
        (layout.azimuth, other.azimuth),
        (layout.pointing.cos2psi, other.pointing.cos2psi),
        (layout.pointing.sin2psi, other.pointing.sin2psi),
        (layout.detectors.response(), other.detectors.response()),
        (layout.noise.sigma, other.noise.sigma),
        (layout.noise.f_knee_hz, other.noise.f_knee_hz),
        (layout.noise.alpha, other.noise.alpha),
        (layout.noise.correlation.matrix(), other.noise.correlation.matrix()),
    ]:
        np.testing.assert_allclose(first, second, rtol=0, atol=2e-6)

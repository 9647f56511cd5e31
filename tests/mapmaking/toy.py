"""Small scans, and the paper's equations on them as dense matrices."""

from dataclasses import replace

import numpy as np
from scipy.fft import dct
from scipy.linalg import block_diag

from stripeless.data.noise import Correlation, NoiseModel
from stripeless.data.scan import Detectors, Pointing, ScanLayout
from stripeless.mapmaking.prior import offset_spectrum
from stripeless.mapmaking.settings import MapSettings

RATE_HZ = 10.0
PIXELS = np.array([3, 4, 40, 41, 42, 1500, 1501, 3000])  # at nside 16
EXACT = MapSettings(baseline_s=1, tolerance=1e-11)
USUAL = MapSettings(baseline_s=1)


def toy_scan(rng, samples=103, horns=2, bolometers=False, flagged=0.0, rho=0.3, name="scan"):
    """Horns of two unequal detectors that wander over `PIXELS`."""
    count = 2 * horns
    walk = np.cumsum(rng.random((horns, samples)) < 0.4, axis=1) + rng.integers(8, size=(horns, 1))
    psi = rng.uniform(0, np.pi, (horns, samples))
    weights = (f(2 * psi).astype(np.float32) for f in (np.cos, np.sin))
    detectors = Detectors(
        name=tuple(f"d{k}" for k in range(count)),
        horn=np.arange(count) // 2,
        angle=np.tile([0.1, 0.1 + np.pi / (2 if bolometers else 4)], horns),
        intensity=np.full(count, float(bolometers)),
        efficiency=rng.uniform(0.8, 1, count),
    )
    noise = NoiseModel(
        sigma=rng.uniform(1, 2, count),
        f_knee_hz=rng.uniform(0.3, 1, count),
        alpha=rng.choice([1.0, 2.0], count),
        correlation=Correlation.uniform(rho, count),
    )
    flags = rng.random((count, samples)) < flagged if flagged else None
    pointing = Pointing(16, PIXELS[walk % len(PIXELS)].astype(np.int32), *weights)
    azimuth = 0.02 * np.sin(0.9 * np.arange(samples))
    return ScanLayout(name, RATE_HZ, detectors, pointing, noise, flags, azimuth)


def pointing_matrix(layout, stokes, pixels=PIXELS):
    """P: (detector * sample, pixel * stokes)."""
    detectors, pointing = layout.detectors, layout.pointing
    turn = pointing.cos2psi.astype(float) + 1j * pointing.sin2psi.astype(float)
    turn = turn[detectors.horn] * (detectors.efficiency * np.exp(2j * detectors.angle))[:, None]
    rows = {"I": detectors.intensity[:, None] + 0 * turn.real, "Q": turn.real, "U": turn.imag}
    weights = np.stack([rows[name] for name in stokes], axis=-1)
    seen = pointing.pixel[detectors.horn][..., None] == pixels
    return (seen[..., None] * weights[:, :, None, :]).reshape(turn.size, -1)


def offset_matrix(layout, length):
    """F: (detector * sample, detector * baseline)."""
    baseline = np.arange(layout.samples) // length
    return np.kron(np.eye(len(layout.detectors)), baseline[:, None] == np.unique(baseline))


def white_weights(layout):
    """The diagonal of the inverse of C_W, with no weight on flagged samples."""
    good = (
        np.ones((len(layout.detectors), layout.samples)) if layout.flags is None else ~layout.flags
    )
    return (good / layout.noise.sigma[:, None] ** 2).ravel()


def inverse_prior(layout, length, prior):
    """The inverse of C_a, from one full detector-by-detector block at each frequency."""
    noise, count, baselines = layout.noise, len(layout.detectors), -(-layout.samples // length)
    blocks = np.zeros((baselines, count, count))
    if prior != "none":
        f_hz = np.arange(1, baselines) * layout.sample_rate_hz / (2 * length * baselines)
        shapes = zip(noise.f_knee_hz, noise.alpha, strict=True)
        drifts = [lambda f, knee=knee, alpha=alpha: (knee / f) ** alpha for knee, alpha in shapes]
        power = [offset_spectrum(f_hz, drift, length, layout.sample_rate_hz) for drift in drifts]
        amplitude = np.sqrt(np.transpose(power) / length) * noise.sigma
        rho = noise.correlation.matrix() if prior == "correlated" else np.eye(count)
        blocks[1:] = np.linalg.inv(amplitude[:, :, None] * rho * amplitude[:, None, :])
    cosines = dct(np.eye(baselines), axis=0, norm="ortho")
    return np.einsum("fde,fb,fc->dbec", blocks, cosines, cosines).reshape(count * baselines, -1)


def inverse_white(layout):
    """The inverse of C_W. Correlated detectors must share their flags."""
    root = np.sqrt(white_weights(layout))
    white = layout.white_correlation
    within = np.eye(len(layout.detectors)) if white is None else np.linalg.inv(white.matrix())
    return root[:, None] * np.kron(within, np.eye(layout.samples)) * root


def dense_destriping(scans, stokes, length, prior, templates=None):
    """The map and amplitudes from eqs. 19 and 22. `templates` gives more columns."""
    layouts = [layout for layout, _ in scans]
    P = np.vstack([pointing_matrix(layout, stokes) for layout in layouts])
    F = block_diag(*[offset_matrix(layout, length) for layout in layouts])
    C = block_diag(*[inverse_prior(layout, length, prior) for layout in layouts])
    if templates is not None:
        F = np.hstack([F, block_diag(*map(templates, layouts))])
        C = np.pad(C, (0, F.shape[1] - len(C)))
    W = block_diag(*map(inverse_white, layouts))
    d = np.where(np.diag(W) > 0, np.concatenate([signal.ravel() for _, signal in scans]), 0)
    PW, FW = P.T @ W, F.T @ W
    naive = np.linalg.pinv(PW @ P) @ PW
    FWZ = FW - FW @ P @ naive
    a = np.linalg.lstsq(FWZ @ F + C, FWZ @ d, rcond=1e-11)[0]
    return (naive @ (d - F @ a)).reshape(len(PIXELS), -1), a


def drifting_signal(rng, layout):
    white = rng.normal(size=(len(layout.detectors), layout.samples))
    return 2 * rng.normal(size=white.shape) + np.cumsum(white, axis=1)


def without_monopole(values, stokes):
    return values - (stokes[0] == "I") * np.eye(len(stokes))[0] * np.nanmean(values[:, 0])


def toy_data(seed, lengths=(103, 57, 5), **options):
    rng = np.random.default_rng(seed)
    layouts = [toy_scan(rng, n, name=f"scan{k}", **options) for k, n in enumerate(lengths)]
    return [(layout, drifting_signal(rng, layout)) for layout in layouts]


def with_noise(scans, **changes):
    return [(replace(scan, noise=replace(scan.noise, **changes)), data) for scan, data in scans]


def assert_same_sky(found, expected, stokes="QU", atol=1e-7):
    pair = (without_monopole(values, stokes) for values in (found, expected))
    np.testing.assert_allclose(*pair, atol=atol, rtol=0, equal_nan=False)

"""The common modes of a focal plane, each with its own PSD, found by factor analysis.

A "channel" is the mean of a detector pair, or a detector that has no pair.
"""

from __future__ import annotations

import numpy as np

from stripeless.data.noise import MOST_MODES

_MOST_LEVERAGE = 0.8  # the largest share of one channel's own noise that the modes may absorb
_MODE_ROUNDS, _UNPROJECTIONS = 4, 4


def fit_modes(
    sampled: np.ndarray, total: np.ndarray, bin_of_sample: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the common modes of some channels.

    Args:
        sampled: Some of their cosine amplitudes, (channel, amplitude) in uK.
        total: Their total PSD, (channel, bin) in uK².
        bin_of_sample: The frequency bin of each amplitude.

    Returns:
        The loadings, (channel, mode) in uK; each mode's PSD, (mode, bin); and the PSD that each
        channel does not share, (channel, bin) in uK².
    """
    channels, counts = len(total), np.bincount(bin_of_sample)
    starts, most = np.cumsum(counts) - counts, min(MOST_MODES, channels // 2)
    found = np.zeros((channels, 0)), np.zeros((0, len(counts))), total

    def power(amplitudes: np.ndarray) -> np.ndarray:
        return np.add.reduceat(amplitudes**2, starts, axis=1) / counts

    scale = np.exp(np.log(total).mean(axis=1, keepdims=True) / 2)
    scaled, noise = sampled / scale, np.mean(total / scale**2, axis=0)
    for _ in range(_MODE_ROUNDS if most else 0):
        # Each round weights the bins by the power that the modes leave, which reveals weaker modes.
        vectors, sizes = _leading(scaled / np.sqrt(noise)[bin_of_sample], most)
        vectors = _spread(vectors[:, sizes > 1.1 * (np.sqrt(channels) + np.sqrt(counts.sum()))])
        if not vectors.size:
            break
        amplitudes = vectors.T @ scaled
        left, seen = power(scaled - vectors @ amplitudes), power(amplitudes)
        noise = np.maximum(left.sum(axis=0) / (channels - len(seen)), 1e-12 * seen.max(axis=0))
        left = _unprojected(left, vectors, noise)
        chance, overlap = (vectors**2).T @ left, (vectors**2).T @ np.sum(vectors**2, axis=1)
        error = np.sqrt(2 / counts) / (1 - overlap[:, None])
        # Where the channels' own 1/f noise hides a mode, it is more likely weak than absent.
        weak = error / 2 * np.maximum(chance - chance[:, -1:], 0)
        mode_power = np.where(seen > chance * (1 + 3 * error), seen - chance, weak)
        left = shrunk(left, noise, counts)
        # Where the modes are weak, `total` is the better measure, since it uses all the amplitudes.
        shared = vectors**2 @ mode_power * scale**2
        unshared = np.where(shared < 0.3 * total, total - shared, left * scale**2)
        found = vectors * scale * np.where(vectors.sum(axis=0) < 0, -1, 1), mode_power, unshared
    return found


def shrunk(measured: np.ndarray, smooth: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The `measured` PSD, shrunk towards `smooth`, and equal to it if within 3 sigma.

    Scatter in the PSD would become scatter in the weights, which makes a map noisier.
    """
    departure = np.log(np.maximum(measured, 1e-300) / smooth)
    chi_squared = departure**2 * modes / 2
    return smooth * np.exp(departure * np.maximum(1 - 9 / np.maximum(chi_squared, 1e-9), 0))


def _spread(vectors: np.ndarray) -> np.ndarray:
    """Drop the modes that would absorb so much of one channel that its own noise is lost."""
    kept, leverage = [], np.zeros(len(vectors))
    for k, vector in enumerate(vectors.T):
        if np.max(leverage + vector**2) < _MOST_LEVERAGE:
            kept.append(k)
            leverage += vector**2
    return vectors[:, kept]


def _unprojected(left: np.ndarray, vectors: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Each channel's own PSD, from the power that is `left` once `vectors` are projected out."""
    leverage, power = np.sum(vectors**2, axis=1, keepdims=True), usual * np.ones_like(left)
    for _ in range(_UNPROJECTIONS):
        inner = np.einsum("ck,cb,cj->bkj", vectors, power, vectors, optimize=True)
        mixed = np.einsum("ck,bkj,cj->cb", vectors, inner, vectors, optimize=True)
        power *= (left + 1e-3 * usual) / (power * (1 - 2 * leverage) + mixed + 1e-3 * usual)
    return power


def _leading(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` leading left singular vectors and values, by a randomised SVD of linear cost."""
    basis = np.random.default_rng(0).normal(size=(len(matrix), min(len(matrix), 3 * count)))
    for _ in range(4):
        basis = np.linalg.qr(matrix @ np.linalg.qr(matrix.T @ basis).Q).Q
    vectors, sizes, _ = np.linalg.svd(basis.T @ matrix, full_matrices=False)
    return basis @ vectors[:, :count], sizes[:count]

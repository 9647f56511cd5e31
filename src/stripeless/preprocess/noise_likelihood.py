"""Fitting the PSD `sigma² (1 + (f_knee / f)^alpha)`, and the correlation between detectors.

The white-noise level, knee frequency and slope maximise Whittle's likelihood of the periodogram.
The correlation of the 1/f noise is described by the few common modes that are significant.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from stripeless.data.noise import MOST_MODES, Correlation, NoiseModel, one_over_f, principal_factors
from stripeless.preprocess.periodogram import Periodogram, ratio

_ALPHA_RANGE = 0.3, 4.0
# A broad log-normal prior on the slope. It matters only when a few modes lie below the knee.
_USUAL_ALPHA, _ALPHA_LOG_WIDTH = 1.5, 0.7
_DETECTION = 10.0  # the fall in -2 ln L that counts as a detection of 1/f noise
_STEPS = 40  # the iterations of Fisher scoring
MOST_DETECTORS = 4096  # for the correlation, which needs a few dense (detector, detector) matrices
_MOST_SHARED = 0.999  # a detector with no 1/f noise of its own would make the noise prior singular


def shape(f_hz: np.ndarray, model: NoiseModel) -> np.ndarray:
    """Each detector's PSD over its white-noise level: (detector, frequency)."""
    return 1 + model.drift(f_hz)


def fit_periodogram(data: Periodogram) -> NoiseModel:
    """Fit a power law to each detector. One with no 1/f noise gets a knee of 0 and a slope of 1."""
    log_f = np.log(data.f_hz)
    lower = np.array([log_f[0] - 2, np.log(_ALPHA_RANGE[0])])
    upper = np.array([log_f[-1], np.log(_ALPHA_RANGE[1])])
    best = _best_on_grid(data, lower, upper)  # (detector, [ln knee, ln alpha])
    cost, stride = _cost(data, best), np.ones((len(best), 1))
    for _ in range(_STEPS):
        trial = np.clip(best + stride * _scoring_step(data, best, lower, upper), lower, upper)
        trial_cost = _cost(data, trial)
        better = (trial_cost < cost)[:, None]
        best, cost = np.where(better, trial, best), np.minimum(trial_cost, cost)
        stride = np.where(better, np.minimum(2 * stride, 1), stride / 4)

    drifts = _deviance(data, np.ones_like(data.power)) - cost > _DETECTION
    f_knee_hz, alpha = np.where(drifts[:, None], np.exp(best), [0, 1]).T
    white = _white_level(data, 1 + one_over_f(data.f_hz, f_knee_hz[:, None], alpha[:, None]))
    return NoiseModel(np.sqrt(white), f_knee_hz, alpha)


def _drift(data: Periodogram, logs: np.ndarray) -> np.ndarray:
    """The 1/f power over the white-noise level, for `logs` of (detector, [ln knee, ln alpha])."""
    return one_over_f(data.f_hz, np.exp(logs[:, :1]), np.exp(logs[:, 1:]))


def _white_level(data: Periodogram, shapes: np.ndarray) -> np.ndarray:
    """The maximum-likelihood sigma², given each PSD's shape."""
    return np.sum(data.modes * data.power / shapes, axis=1) / data.modes.sum(axis=1)


def _deviance(data: Periodogram, shapes: np.ndarray) -> np.ndarray:
    """-2 ln L at the best white-noise level, up to a constant."""
    return np.sum(data.modes * np.log(shapes * _white_level(data, shapes)[:, None]), axis=1)


def _prior_pull(logs: np.ndarray) -> np.ndarray:
    """How many sigma the slope is from the centre of its prior."""
    return (logs[:, 1] - np.log(_USUAL_ALPHA)) / _ALPHA_LOG_WIDTH


def _cost(data: Periodogram, logs: np.ndarray) -> np.ndarray:
    return _deviance(data, 1 + _drift(data, logs)) + _prior_pull(logs) ** 2


def _best_on_grid(data: Periodogram, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    axes = np.linspace(lower[0], upper[0], 40), np.linspace(lower[1], upper[1], 10)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    shapes, modes = 1 + _drift(data, grid).T, data.modes.sum(axis=1, keepdims=True)
    white = (data.modes * data.power) @ (1 / shapes) / modes
    cost = modes * np.log(white) + data.modes @ np.log(shapes) + _prior_pull(grid) ** 2
    return grid[np.argmin(cost, axis=1)]


def _scoring_step(
    data: Periodogram, logs: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """One step of Fisher scoring in ln knee and ln alpha, with sigma kept at its best value."""
    drift = _drift(data, logs)
    by_knee = np.exp(logs[:, 1:]) * drift / (1 + drift)
    slopes = np.stack([by_knee, by_knee * (logs[:, :1] - np.log(data.f_hz))], axis=1)
    modes = data.modes[:, None]
    slopes -= np.sum(modes * slopes, axis=2, keepdims=True) / modes.sum(axis=2, keepdims=True)
    excess = data.power / (1 + drift) / _white_level(data, 1 + drift)[:, None] - 1

    score = np.einsum("dpb,db->dp", modes * slopes, excess) / 2
    score[:, 1] -= _prior_pull(logs) / _ALPHA_LOG_WIDTH
    fisher = np.einsum("dpb,dqb->dpq", modes * slopes, slopes) / 2
    fisher += np.diag([1e-6, _ALPHA_LOG_WIDTH**-2])
    held = ((logs <= lower) & (score < 0)) | ((logs >= upper) & (score > 0))
    # Freeze a parameter that is at its bound, so that the other can move along that bound.
    fisher += 1e30 * held[:, :, None] * np.eye(2)
    return np.linalg.solve(fisher, score[:, :, None])[:, :, 0]


def pair_coefficients(whitened: np.ndarray, drift_share: np.ndarray) -> np.ndarray:
    """Estimate the correlation matrix of the detectors' 1/f noise.

    `whitened` are cosine amplitudes of unit variance, (detector, mode), and `drift_share` is the
    fraction of each one's variance that is 1/f noise. Modes are weighted by that fraction. The
    white noise, which detectors do not share, is subtracted from the diagonal.
    """
    weighted = whitened * np.sqrt(drift_share)
    products = weighted @ weighted.T
    products -= np.diag(np.sum(drift_share * (1 - drift_share), axis=1))
    covariance = ratio(products, drift_share @ drift_share.T)
    # Dividing by the measured variances cancels most of the scatter of a strong correlation.
    scale = np.sqrt(np.clip(np.diag(covariance), 0.5, None))
    return covariance / np.outer(scale, scale)


def significant_modes(coefficients: np.ndarray, drift_share: np.ndarray) -> Correlation:
    """The common modes, if any, that stand above the random scatter of the coefficients."""
    modes_seen = np.sum(drift_share**2, axis=1)  # a coefficient's variance is 1 / this
    live = np.count_nonzero(modes_seen)
    if live < 2:
        return Correlation(np.zeros((len(coefficients), 0)))
    trust = (modes_seen / modes_seen.max()) ** 0.25
    matrix = coefficients * np.outer(trust, trust)
    np.fill_diagonal(matrix, 0)
    # Chance alone gives eigenvalues up to the edge of the Marchenko-Pastur law.
    edge = 2 * np.sqrt(live) + live / np.sqrt(np.median(modes_seen[modes_seen > 0]))
    modes = _factors(matrix, MOST_MODES, (1.1 * edge + 1) / np.sqrt(modes_seen.max()))
    return _valid(ratio(modes, trust[:, None]))


def pool_correlations(parts: Sequence[tuple[np.ndarray, Correlation]], count: int) -> Correlation:
    """The mean of several scans' correlations, each with its detectors' rows in the result."""
    modes = max((part.modes.shape[1] for _, part in parts), default=0)
    if not modes or count > MOST_DETECTORS:
        return Correlation(np.zeros((count, 0)))
    total, scans = np.zeros((2, count, count))
    for rows, part in parts:
        total[np.ix_(rows, rows)] += part.modes @ part.modes.T
        scans[np.ix_(rows, rows)] += 1
    return _valid(_factors(ratio(total, scans), modes, 1e-9))


def _factors(matrix: np.ndarray, most: int, above: float) -> np.ndarray:
    """At most `most` common modes, strongest first, from the eigenvalues that exceed `above`."""
    size = len(matrix)
    values, vectors = scipy.linalg.eigh(matrix, subset_by_index=(max(size - most, 0), size - 1))
    modes = vectors[:, values > above] * np.sqrt(values[values > above])
    return principal_factors(matrix, modes)[:, ::-1] if modes.size else modes


def _valid(modes: np.ndarray) -> Correlation:
    """Scale the modes so that every detector keeps some noise of its own, and fix their signs."""
    shared = np.sum(modes**2, axis=1, keepdims=True)
    sign = np.where(modes.sum(axis=0) < 0, -1, 1)
    return Correlation(sign * modes / np.sqrt(np.maximum(shared / _MOST_SHARED, 1)))

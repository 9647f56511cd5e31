"""The kernels of an iteration. They touch runs and baselines, never samples.

The last axis of `sky` (pixel, stokes, lane) and `baselines` (detector, baseline, lane) is the
realisation. Group `g` is a horn's detectors that share their flags: `members[bounds[g]:bounds[g +
1]]`. Its baseline `b` owns the runs from `first[g, b]` to `first[g, b + 1]`. `weights` (run, 2)
holds each run's Σcos 2psi and Σsin 2psi, and `count` its samples; either is empty if the map has no
use for it. `response` (detector, 3) is to I, Q and U in the horn's frame. The caller owns all.
"""

import numpy as np

from stripeless._kernels.jit import kernel
from stripeless._kernels.lanes import join, load, split, store, zeros


@kernel
def sky_to_baselines(
    first: np.ndarray,
    pixel: np.ndarray,
    weights: np.ndarray,
    count: np.ndarray,
    bounds: np.ndarray,
    members: np.ndarray,
    response: np.ndarray,
    sky: np.ndarray,
    baselines: np.ndarray,
    like: tuple,
) -> None:
    """`baselines = Fᵀ P sky`, for the detectors in `members`."""
    q_row, pair = sky.shape[1] - 2, like + like
    for g in range(len(first)):
        for b in range(first.shape[1] - 1):
            i, by_cos, by_sin = zeros(like), zeros(pair), zeros(pair)
            if len(count):
                for r in range(first[g, b], first[g, b + 1]):
                    i += count[r] * load(sky, (pixel[r], 0), like)
            if len(weights):
                for r in range(first[g, b], first[g, b + 1]):
                    q_and_u = load(sky, (pixel[r], q_row), pair)
                    by_cos += weights[r, 0] * q_and_u
                    by_sin += weights[r, 1] * q_and_u
            (cos_q, cos_u), (sin_q, sin_u) = split(by_cos), split(by_sin)
            q, u = cos_q + sin_u, cos_u - sin_q
            for m in range(bounds[g], bounds[g + 1]):
                d = members[m]
                seen = response[d, 0] * i + response[d, 1] * q + response[d, 2] * u
                store(baselines, (d, b), seen)


@kernel
def baselines_to_sky(
    first: np.ndarray,
    pixel: np.ndarray,
    weights: np.ndarray,
    count: np.ndarray,
    bounds: np.ndarray,
    members: np.ndarray,
    response: np.ndarray,
    sky: np.ndarray,
    baselines: np.ndarray,
    like: tuple,
) -> None:
    """`sky += Pᵀ F baselines`: the transpose of `sky_to_baselines`."""
    q_row, pair = sky.shape[1] - 2, like + like
    for g in range(len(first)):
        for b in range(first.shape[1] - 1):
            i = q = u = zeros(like)
            for m in range(bounds[g], bounds[g + 1]):
                d = members[m]
                offset = load(baselines, (d, b), like)
                i += response[d, 0] * offset
                q += response[d, 1] * offset
                u += response[d, 2] * offset
            if len(count):
                for r in range(first[g, b], first[g, b + 1]):
                    store(sky, (pixel[r], 0), load(sky, (pixel[r], 0), like) + count[r] * i)
            if len(weights):
                by_cos, by_sin = join(q, u), join(zeros(like) - u, q)
                for r in range(first[g, b], first[g, b + 1]):
                    at, cos, sin = (pixel[r], q_row), weights[r, 0], weights[r, 1]
                    store(sky, at, load(sky, at, pair) + (cos * by_cos + sin * by_sin))

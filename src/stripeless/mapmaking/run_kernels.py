"""The kernels of an iteration. They touch runs and baselines, never samples.

The last axis of `sky` (pixel, stokes, lane) and `baselines` (detector, baseline, lane) is the
realisation. Horn `h` has the detectors `members[bounds[h]:bounds[h + 1]]`, and its baseline `b`
owns the runs from `first[h, b]` to `first[h, b + 1]`. `weights` (run, stokes) holds each run's Σ1
if the map has I, and Σcos 2psi and Σsin 2psi if it has Q and U. `response` (detector, 3) is to I, Q
and U in the horn's frame. The caller owns all.

`sky` and `weights` come flattened. With the tuples `stokes` and `like`, whose lengths are known
when compiling, that spares a multiplication in every access.
"""

import numpy as np

from stripeless._kernels.jit import kernel
from stripeless._kernels.lanes import join, load, split, store, zeros

_ONE, _FOUR = np.uint64(1), np.uint64(4)


@kernel
def sky_to_baselines(
    first: np.ndarray,
    pixel: np.ndarray,
    weights: np.ndarray,
    bounds: np.ndarray,
    members: np.ndarray,
    response: np.ndarray,
    sky: np.ndarray,
    baselines: np.ndarray,
    stokes: tuple,
    like: tuple,
) -> None:
    """`baselines = Fᵀ P sky`, for the detectors in `members`."""
    size, lanes, pair = np.uint64(len(stokes)), np.uint64(len(like)), like + like
    q_row = np.uint64(len(stokes) == 3)
    for h in range(len(first)):
        for b in range(first.shape[1] - 1):
            i, by_cos, by_sin = zeros(like), zeros(pair), zeros(pair)
            for r in range(first[h, b], first[h, b + 1]):
                w, at = r * size, pixel[r] * size
                if size != 2:
                    i += weights[w] * load(sky, (at * lanes,), like)
                if size != 1:
                    q_and_u = load(sky, ((at + q_row) * lanes,), pair)
                    by_cos += weights[w + q_row] * q_and_u
                    by_sin += weights[w + q_row + _ONE] * q_and_u
            (cos_q, cos_u), (sin_q, sin_u) = split(by_cos), split(by_sin)
            q, u = cos_q + sin_u, cos_u - sin_q
            for m in range(bounds[h], bounds[h + 1]):
                d = members[m]
                seen = response[d, 0] * i + response[d, 1] * q + response[d, 2] * u
                store(baselines, (d, b), seen)


@kernel
def baselines_to_sky(
    first: np.ndarray,
    pixel: np.ndarray,
    weights: np.ndarray,
    bounds: np.ndarray,
    members: np.ndarray,
    response: np.ndarray,
    sky: np.ndarray,
    baselines: np.ndarray,
    stokes: tuple,
    like: tuple,
) -> None:
    """`sky += Pᵀ F baselines`: the transpose of `sky_to_baselines`."""
    size, lanes, pair = np.uint64(len(stokes)), np.uint64(len(like)), like + like
    q_row = np.uint64(len(stokes) == 3)
    for h in range(len(first)):
        for b in range(first.shape[1] - 1):
            i = q = u = zeros(like)
            for m in range(bounds[h], bounds[h + 1]):
                d = members[m]
                offset = load(baselines, (d, b), like)
                i += response[d, 0] * offset
                q += response[d, 1] * offset
                u += response[d, 2] * offset
            by_cos, by_sin = join(q, u), join(zeros(like) - u, q)
            for r in range(first[h, b], first[h, b + 1]):
                w, at = r * size, pixel[r] * size
                if size != 2:
                    store(sky, (at * lanes,), load(sky, (at * lanes,), like) + weights[w] * i)
                if size != 1:
                    to = ((at + q_row) * lanes,)
                    seen = weights[w + q_row] * by_cos + weights[w + q_row + _ONE] * by_sin
                    store(sky, to, load(sky, to, pair) + seen)


@kernel
def multiply_entries(
    pixel: np.ndarray,
    column: np.ndarray,
    weights: np.ndarray,
    sky: np.ndarray,
    onto_columns: np.ndarray,
    columns: np.ndarray,
    onto_sky: np.ndarray,
    stokes: tuple,
    like: tuple,
) -> None:
    """`onto_columns += Wᵀ sky` and `onto_sky += W columns` in one pass, unless either is empty.

    `W` is a `SkyMatrix`, and the columns are flattened (column, lane).
    """
    size, lanes = np.uint64(len(stokes)), np.uint64(len(like))
    # Neighbours often add to one column and would wait for each other, so take far ones in turn.
    count, part = np.uint64(len(pixel)), np.uint64(len(pixel) // 4 + 1)
    for turn in range(_FOUR * part):
        e = turn // _FOUR + turn % _FOUR * part
        if e >= count:
            continue
        w, at, own = e * size, pixel[e] * size, (column[e] * lanes,)
        if len(onto_columns):
            seen = zeros(like)
            for s in range(size):
                seen += weights[w + s] * load(sky, ((at + s) * lanes,), like)
            store(onto_columns, own, load(onto_columns, own, like) + seen)
        if len(onto_sky):
            value = load(columns, own, like)
            for s in range(size):
                to = ((at + s) * lanes,)
                store(onto_sky, to, load(onto_sky, to, like) + weights[w + s] * value)

"""The kernels of a PCG iteration. They work on runs and baselines, never on samples.

The caller owns all the arrays. Their last axis, the lane, is the realisation.

    sky              (pixel, stokes, lane)
    baselines        (detector, baseline, lane)
    bounds, members  horn h has the detectors members[bounds[h]:bounds[h + 1]]
    first            baseline b of horn h has the runs from first[h, b] to first[h, b + 1]
    pixel            (run,): each run's row of sky
    weights          (run, stokes): Σ1 for I, and Σcos 2psi and Σsin 2psi for Q and U
    response         (detector, 3): to I, Q and U in the horn's frame, over the white noise

`sky` and `weights` are passed flattened. Their row lengths come from the tuples `stokes` and
`like`, and so are known at compile time, which saves a multiplication in every access.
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
    """`baselines = Fᵀ C_W⁻¹ P sky`, for the detectors in `members`."""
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
    """`sky += Pᵀ C_W⁻¹ F baselines`: the transpose of `sky_to_baselines`."""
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
    """`onto_columns += Wᵀ sky` and `onto_sky += W columns`, in one pass.

    `W` is a `SkyMatrix`. `columns` and `onto_columns` are (column, lane), flattened. A product is
    skipped if its target is empty.
    """
    size, lanes = np.uint64(len(stokes)), np.uint64(len(like))
    # Neighbouring entries often add to the same column, which stalls the processor. So interleave
    # the four quarters of the list.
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

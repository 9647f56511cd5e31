"""The kernels that touch samples. Each is called once for each horn, and never in an iteration.

A run is a stretch of one horn's samples that share a pixel and a baseline. Runs are short and of
irregular length, so a loop over each run's samples would stall on its branch. The pointing is
summed cumulatively over a block instead, and the signal 16 samples at a time, under a mask.

Shared arguments: `length` is the samples in a baseline; baseline `b` owns the runs from `first[b]`
to `first[b + 1]`; run `r` ends before sample `stop[r]`; `bad` marks unused samples, and is empty
if there are none. Outputs belong to the caller. Unsigned indices spare Numba's test for negatives.
"""

import numpy as np

from stripeless._kernels.jit import inline, kernel
from stripeless._kernels.lanes import load, prefetch, total

_BLOCK = 1024  # samples; the block's buffers stay in the fastest cache
_PAGE_BITS = 10
STRIDE = 16  # samples of a run that are summed at once
_ONE, _TWO = np.uint64(1), np.uint64(2)


@kernel
def find_runs(
    pixel: np.ndarray, length: int, first: np.ndarray, stop: np.ndarray, run_pixel: np.ndarray
) -> None:
    """Append runs from `first[0]` on, and fill the rest of `first`. Negative pixels get none."""
    run = np.uint64(first[0])
    for b in range(len(first) - 1):
        begin, end = np.uint64(b * length), np.uint64(min((b + 1) * length, len(pixel)))
        for t in range(begin, end):
            after = t + _ONE
            following = pixel[after] if after < end else np.int32(-1)
            stop[run], run_pixel[run] = after, pixel[t]
            run += np.uint64((pixel[t] != following) & (pixel[t] >= 0))
        first[b + 1] = run


@kernel
def renumber(run_pixel: np.ndarray, sky_pixels: int) -> np.ndarray:
    """Replace pixels, in place, by their rank among those hit. Return the hit pixels, sorted.

    The look-up table has pages only where there are hits, so that its size follows the patch.
    """
    within = np.uint32((1 << _PAGE_BITS) - 1)
    page_of = np.zeros((sky_pixels >> _PAGE_BITS) + 1, np.uint32)
    for pixel in run_pixel:
        page_of[pixel >> np.uint32(_PAGE_BITS)] = 1
    pages = np.flatnonzero(page_of)
    for k in range(len(pages)):
        page_of[pages[k]] = k << _PAGE_BITS
    table = np.zeros(len(pages) << _PAGE_BITS, np.uint32)
    for r in range(len(run_pixel)):
        run_pixel[r] = page_of[run_pixel[r] >> np.uint32(_PAGE_BITS)] + (run_pixel[r] & within)
        table[run_pixel[r]] = 1
    hit = np.flatnonzero(table)
    for k in range(len(hit)):
        table[hit[k]] = k
        hit[k] = (pages[hit[k] >> _PAGE_BITS] << _PAGE_BITS) + (hit[k] & within)
    for r in range(len(run_pixel)):
        run_pixel[r] = table[run_pixel[r]]
    return hit


@kernel
def sum_pointing(
    cos: np.ndarray,
    sin: np.ndarray,
    bad: np.ndarray,
    length: int,
    first: np.ndarray,
    stop: np.ndarray,
    run_pixel: np.ndarray,
    run_weights: np.ndarray,
    run_count: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Fill `run_weights` (run, 2) with Σcos and Σsin, and `run_count`, unless they are empty.

    Add Σ1, Σcos, Σsin, Σcos², Σcos·sin and Σsin² to `moments` (pixel, 6).
    """
    step = max(1, _BLOCK // length)
    sums = np.zeros((step * length + 1, 6))
    for b in range(0, len(first) - 1, step):
        begin = min(b * length, len(cos))
        end = min(begin + step * length, len(cos))
        block_cos, block_sin, block_bad = cos[begin:end], sin[begin:end], bad[begin:end]
        n = c = s = cc = cs = ss = 0.0
        for t in range(end - begin):
            good = 0.0 if len(bad) and block_bad[t] else 1.0
            x, y = good * block_cos[t], good * block_sin[t]
            n, c, s, cc, cs, ss = n + good, c + x, s + y, cc + x * x, cs + x * y, ss + y * y
            row = sums[t + 1]
            row[0], row[1], row[2], row[3], row[4], row[5] = n, c, s, cc, cs, ss
        before = np.uint64(0)
        for r in range(first[b], first[min(b + step, len(first) - 1)]):
            after = np.uint64(stop[r] - begin)
            for k in range(6):
                moments[run_pixel[r], k] += sums[after, k] - sums[before, k]
            if len(run_count):
                run_count[r] = sums[after, 0] - sums[before, 0]
            if len(run_weights):
                run_weights[r, 0] = sums[after, 1] - sums[before, 1]
                run_weights[r, 1] = sums[after, 2] - sums[before, 2]
            before = after


@kernel
def sum_signal(
    streams: np.ndarray,
    level: np.ndarray,
    weight: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
    bad: np.ndarray,
    length: int,
    first: np.ndarray,
    stop: np.ndarray,
    run_pixel: np.ndarray,
    binned: np.ndarray,
    baseline_sums: np.ndarray,
    like: tuple,
) -> None:
    """Read `streams - level` (detector, sample) once, into a map and into baselines.

    Add `Pᵀ C_W⁻¹ d` to `binned` (pixel, stokes), and put `Fᵀ d` in `baseline_sums` (detector,
    baseline). `weight` (detector, 3) is the response to I, Q and U over the variance, and `like`
    is `STRIDE` numbers of its type.
    """
    step, stokes = max(1, _BLOCK // length), binned.shape[1]
    data = np.zeros(step * length, weight.dtype)
    horn = np.zeros((3, step * length + STRIDE), weight.dtype)  # I, Q and U in the horn's frame
    i, q, u = horn[0], horn[1], horn[2]
    masks = np.zeros((STRIDE + 1, STRIDE), weight.dtype)
    for count in range(len(masks)):
        masks[count, :count] = 1
    for b in range(0, len(first) - 1, step):
        last, begin = min(b + step, len(first) - 1), min(b * length, len(cos))
        end = min(begin + step * length, len(cos))
        horn[int(stokes == 2) :] = 0
        for d in range(len(streams)):
            _without_level(streams[d, begin:end], level[d], bad[begin:end], data)
            _sum_baselines(data, length, baseline_sums[d, b:last])
            if stokes != 2:
                _add_scaled(weight[d, 0], data, i)
            if stokes != 1:
                _add_scaled(weight[d, 1], data, q)
                _add_scaled(weight[d, 2], data, u)
        if stokes != 1:
            _rotate_to_sky(cos[begin:end], sin[begin:end], q, u)
        start = 0
        for r in range(first[b], first[last]):
            # Memory is idle while runs are summed, so it fetches the next block.
            prefetch(cos, (end + start,))
            prefetch(sin, (end + start,))
            for d in range(len(streams)):
                prefetch(streams, (d, end + start))
            _add_run(horn, masks, start, stop[r] - begin, binned, run_pixel[r], like)
            start = stop[r] - begin


@kernel
def _without_level(samples: np.ndarray, level: float, bad: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(samples)):
        out[t] = samples[t] - level
    for t in range(len(bad)):
        out[t] = 0 if bad[t] else out[t]  # not a product, as the sample may be NaN
    out[len(samples) :] = 0


@kernel
def _sum_baselines(data: np.ndarray, length: int, out: np.ndarray) -> None:
    for b in range(len(out)):
        found = data.dtype.type(0)
        for t in range(np.uint64(b * length), np.uint64((b + 1) * length)):
            found += data[t]
        out[b] = found


@kernel
def _add_scaled(factor: float, data: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(data)):
        out[t] += factor * data[t]


@kernel
def _rotate_to_sky(cos: np.ndarray, sin: np.ndarray, q: np.ndarray, u: np.ndarray) -> None:
    for t in range(len(cos)):
        q[t], u[t] = cos[t] * q[t] - sin[t] * u[t], sin[t] * q[t] + cos[t] * u[t]


@inline
def _add_run(
    horn: np.ndarray,
    masks: np.ndarray,
    start: int,
    stop: int,
    binned: np.ndarray,
    pixel: int,
    like: tuple,
) -> None:
    """`binned[pixel] +=` the sums of `horn[:, start:stop]`."""
    stokes = np.uint64(binned.shape[1])
    while start < stop:
        mask = load(masks, (min(stop - start, STRIDE),), like)
        if stokes != 2:
            binned[pixel, 0] += total(mask * load(horn, (0, start), like))
        if stokes != 1:
            binned[pixel, stokes - _TWO] += total(mask * load(horn, (1, start), like))
            binned[pixel, stokes - _ONE] += total(mask * load(horn, (2, start), like))
        start += STRIDE

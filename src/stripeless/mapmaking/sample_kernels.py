"""The kernels that read samples. They run once for each horn, never in an iteration.

A run is a stretch of one horn's samples that share a pixel and a baseline. Runs are short and of
irregular length, so a loop over each run's samples would stall on its branch. Instead, the pointing
is summed cumulatively over a block, and the signal 16 samples at a time, under a mask.

The caller owns the output arrays. Unsigned indices avoid Numba's test for negative ones. The
kernels share these arguments:

    cos, sin   (sample,): of 2 psi
    bad        marks the flagged samples, and is empty if there are none
    length     the number of samples in a baseline
    first      baseline b has the runs from first[b] to first[b + 1]
    stop       run r ends before sample stop[r]
    run_pixel  (run,): each run's pixel
"""

import numpy as np

from stripeless._kernels.jit import inline, kernel
from stripeless._kernels.lanes import load, prefetch, store, total

_BLOCK = 1024  # samples; the block's buffers stay in the fastest cache
_PAGE_BITS = 10
STRIDE = 16  # samples of a run that are summed at once
_MOMENTS = (0.0,) * 6
_ONE, _TWO = np.uint64(1), np.uint64(2)


@kernel
def find_runs(
    pixel: np.ndarray, length: int, first: np.ndarray, stop: np.ndarray, run_pixel: np.ndarray
) -> None:
    """Append runs from `first[0]` on, and fill the rest of `first`. Negative pixels get none."""
    run = np.uint64(first[0])
    for b in range(len(first) - 1):
        last = np.uint64(min((b + 1) * length, len(pixel)) - 1)
        for t in range(np.uint64(b * length), last):
            stop[run] = t + _ONE
            run += np.uint64((pixel[t] != pixel[t + _ONE]) & (pixel[t] >= 0))
        stop[run] = last + _ONE
        first[b + 1] = run = run + np.uint64(pixel[last] >= 0)
    for r in range(first[0], run):
        run_pixel[r] = pixel[stop[r] - _ONE]


@kernel
def renumber(run_pixel: np.ndarray, sky_pixels: int) -> np.ndarray:
    """Replace each pixel, in place, by its index among the hit pixels. Return those, sorted.

    The look-up table has pages only where there are hits, so its size follows that of the patch.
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
    moments: np.ndarray,
    stokes: tuple,
) -> None:
    """Add the six moments Σ1, Σcos, Σsin, Σcos², Σcos·sin and Σsin² to `moments` (pixel, 6).

    Also fill `run_weights` (run, stokes) with each run's Σ1 for I, and Σcos and Σsin for Q and U.
    """
    step, skipped = max(1, _BLOCK // length), np.uint64(len(stokes) == 2)
    sums = np.zeros((step * length + 1, 6))
    for b in range(0, len(first) - 1, step):
        begin = min(b * length, len(cos))
        end = min(begin + step * length, len(cos))
        _accumulate(cos[begin:end], sin[begin:end], bad[begin:end], sums.reshape(-1))
        before = np.uint64(0)
        for r in range(first[b], first[min(b + step, len(first) - 1)]):
            after, at = np.uint64(stop[r] - begin), (run_pixel[r],)
            in_run = load(sums, (after,), _MOMENTS) - load(sums, (before,), _MOMENTS)
            store(moments, at, load(moments, at, _MOMENTS) + in_run)
            for k in range(np.uint64(len(stokes))):
                run_weights[r, k] = sums[after, k + skipped] - sums[before, k + skipped]
            before = after


@inline
def _accumulate(cos: np.ndarray, sin: np.ndarray, bad: np.ndarray, sums: np.ndarray) -> None:
    """Fill row `t` of `sums`, a flattened (sample + 1, 6), with the moments before sample `t`."""
    n = c = s = cc = cs = ss = 0.0
    for t in range(len(cos)):
        good = np.float64(not bad[t]) if len(bad) else 1.0
        x, y = good * cos[t], good * sin[t]
        n, c, s, cc, cs, ss = n + good, c + x, s + y, cc + x * x, cs + x * y, ss + y * y
        for k, moment in enumerate((n, c, s, cc, cs, ss)):
            sums[np.uint64(6 * t + 6 + k)] = moment


@kernel
def sum_some_pointing(
    samples: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
    stop: np.ndarray,
    run_pixel: np.ndarray,
    moments: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """As `sum_pointing`, but for only some sorted `samples` of one horn.

    Returns the runs that hold those samples, and their Σ1, Σcos and Σsin in each: (run, 3).
    """
    runs, sums = np.empty(len(samples), np.intp), np.zeros((len(samples), 3))
    r, found = 0, -1
    for t in samples:
        while stop[r] <= t:
            r += 1
        found += found < 0 or runs[found] != r
        runs[found], x, y = r, np.float64(cos[t]), np.float64(sin[t])
        for k, moment in enumerate((1.0, x, y, x * x, x * y, y * y)):
            moments[run_pixel[r], k] += moment
            if k < 3:
                sums[found, k] += moment
    return runs[: found + 1], sums[: found + 1]


@kernel
def flush_moments(
    moments: np.ndarray, detectors: int, to_weight: np.ndarray, hits: np.ndarray, weight: np.ndarray
) -> None:
    """Add each pixel's hits, and `moments @ to_weight` to its `weight`. Then zero `moments`."""
    for p in range(len(moments)):
        if moments[p, 0]:
            hits[p] += detectors * np.int64(moments[p, 0])
            for k in range(6):
                for j in range(weight.shape[1]):
                    weight[p, j] += moments[p, k] * to_weight[k, j]
                moments[p, k] = 0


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
    """Bin `d = streams - level` (detector, sample) into pixels and baselines, in one pass.

    Adds `Pᵀ C_W⁻¹ d` to `binned` (pixel, stokes), and puts `Fᵀ d` in `baseline_sums` (detector,
    baseline). `bad` has a row for each detector. `weight` (detector, 3) is the response to I, Q and
    U divided by the variance, and `like` is a tuple of `STRIDE` numbers of its type.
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
            _without_level(streams[d, begin:end], level[d], bad[d, begin:end], data)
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
            # The memory bus is idle while runs are summed, so fetch the next block meanwhile.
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
    """Add the sums of `horn[:, start:stop]` to `binned[pixel]`."""
    stokes = np.uint64(binned.shape[1])
    while start < stop:
        mask = load(masks, (min(stop - start, STRIDE),), like)
        if stokes != 2:
            binned[pixel, 0] += total(mask * load(horn, (0, start), like))
        if stokes != 1:
            binned[pixel, stokes - _TWO] += total(mask * load(horn, (1, start), like))
            binned[pixel, stokes - _ONE] += total(mask * load(horn, (2, start), like))
        start += STRIDE

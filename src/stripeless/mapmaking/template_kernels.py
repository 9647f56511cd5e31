"""The kernels that form the templates' products. They run at set-up, never in an iteration.

`index` and `value` are the arrays of a `TemplateBasis`. `bad` marks the flagged samples, and is
empty if there are none. The caller owns the output arrays.
"""

import numpy as np

from stripeless._kernels.jit import kernel


@kernel
def sum_signal(
    streams: np.ndarray,
    level: np.ndarray,
    bad: np.ndarray,
    mixing: np.ndarray,
    starts: np.ndarray,
    index: np.ndarray,
    value: np.ndarray,
    out: np.ndarray,
) -> None:
    """`out += Tᵀ d`, where `d = mixing @ (streams - level)` and `bad` has a row for each stream.

    `index` stays the same from each of `starts` to the next.
    """
    data = np.zeros(streams.shape[1])
    for d in np.flatnonzero(mixing):
        # In the samples' own precision, as in `sample_kernels`, so that the sums agree.
        stream, flags = streams[d], bad[d]
        for t in range(len(data)):
            data[t] += 0 if len(flags) and flags[t] else mixing[d] * (stream[t] - level[d])
    for s in range(len(starts) - 1):
        for k in range(index.shape[1]):
            total = 0.0
            for t in range(np.uint64(starts[s]), np.uint64(starts[s + 1])):
                total += value[t, k] * data[t]
            out[index[starts[s], k]] += total


@kernel
def sum_products(
    starts: np.ndarray, left: np.ndarray, right: np.ndarray, bad: np.ndarray
) -> np.ndarray:
    """The sum of `left[t, i] right[t, j]` from each of `starts` to the next: (stretch, i, j)."""
    sums = np.zeros((len(starts) - 1, left.shape[1], right.shape[1]))
    for s in range(len(sums)):
        for i in range(left.shape[1]):
            for j in range(right.shape[1]):
                total = 0.0
                for t in range(np.uint64(starts[s]), np.uint64(starts[s + 1])):
                    total += 0 if len(bad) and bad[t] else left[t, i] * right[t, j]
                sums[s, i, j] = total
    return sums


@kernel
def sum_pointing(
    first: np.ndarray,
    sample: np.ndarray,
    value: np.ndarray,
    pixel: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
    bad: np.ndarray,
    entry_of: np.ndarray,
    places: np.ndarray,
    sums: np.ndarray,
) -> int:
    """One horn's Σvalue, Σvalue·cos and Σvalue·sin, for each amplitude and each pixel it covers.

    Amplitude `a` has the `sample`s and `value`s from `first[a]` to `first[a + 1]`. Each entry's
    pixel and amplitude go in `places` (2, entry), and its sums in `sums` (entry, 3). Returns the
    number of entries. `entry_of` is a work array with room for each pixel.
    """
    entry_of[:] = -1
    count = 0
    for a in range(len(first) - 1):
        own = count
        for k in range(np.uint64(first[a]), np.uint64(first[a + 1])):
            t = np.uint64(sample[k])
            if len(bad) and bad[t]:
                continue
            if entry_of[pixel[t]] < own:
                entry_of[pixel[t]], places[0, count], places[1, count] = count, pixel[t], a
                sums[count, 0] = sums[count, 1] = sums[count, 2] = 0
                count += 1
            e = np.uint64(entry_of[pixel[t]])
            sums[e, 0] += value[k]
            sums[e, 1] += value[k] * cos[t]
            sums[e, 2] += value[k] * sin[t]
    return count


@kernel
def sum_nodes(
    pixel: np.ndarray,
    row: np.ndarray,
    entry_weights: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    entry_of: np.ndarray,
    places: np.ndarray,
    sums: np.ndarray,
) -> int:
    """Sum a `SkyMatrix`'s entries, sorted by `row`, from pixels onto their smooth modes' `nodes`.

    The outputs are as for `sum_pointing`, with nodes in the place of pixels.
    """
    entry_of[:] = -1
    count = own = 0
    for e in range(len(pixel)):
        own = count if e and row[e] != row[e - 1] else own
        for k in range(nodes.shape[1]):
            node = nodes[pixel[e], k]
            if entry_of[node] < own:
                entry_of[node], places[0, count], places[1, count] = count, node, row[e]
                sums[count] = 0
                count += 1
            for s in range(sums.shape[1]):
                sums[entry_of[node], s] += weights[pixel[e], k] * entry_weights[e, s]
    return count

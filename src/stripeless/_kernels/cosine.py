"""Filtering by a cosine transform, which does not wrap a time stream's end onto its start.

The transform is DCT-II, done by one real FFT of the same length (Makhoul 1980). The time stream is
first mirrored at its end, out to a fast FFT length. After multiplication by its twiddle factor,
coefficient `k` of the FFT holds cosine `k` in its real part, and minus cosine `length - k` in its
imaginary part.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.fft

from stripeless._kernels.butterflies import (
    LANES,
    WIDTH,
    as_rows,
    conjugate,
    get,
    product,
    put,
    scaled,
    unit_roots,
)
from stripeless._kernels.fft import real_fft, smooth_length
from stripeless._kernels.jit import kernel


class CosineTransform:
    """The transforms for filtering contiguous time streams of one length.

    `forward` and `backward` are fast and in single precision. Their spectrum is float32 of `shape`,
    and is not in order of frequency. The `exact` methods are in double precision, for covariances.
    """

    def __init__(self, samples: int) -> None:
        self.length = smooth_length(samples)
        self.shape = real_fft(self.length).shape

    def exact_frequencies(self) -> np.ndarray:
        """The frequencies at which `exact` needs the gain, in cycles a sample."""
        return np.arange(self.length) / (2 * self.length)

    def fast_gain(self, gain: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Tabulate `gain`, a function of frequency in cycles a sample, as `backward` needs it."""
        return gain(_frequencies(self.length))

    def forward(self, stream: np.ndarray, level: float, spectrum: np.ndarray) -> None:
        """Transform `stream - level` into `spectrum`, subtracting in the precision of `stream`."""
        fft = real_fft(self.length)
        _fold(stream, stream.dtype.type(level), fft.time)
        fft.forward(spectrum)

    def backward(self, spectrum: np.ndarray, gain: np.ndarray, stream: np.ndarray) -> None:
        """Fill the float32 `stream` with the inverse transform of `gain * spectrum`."""
        fft = real_fft(self.length)
        _weigh(spectrum, gain, *_twiddles(self.length), 1 / self.length, fft.freq)
        fft.backward()
        _unfold(fft.time, stream)

    def exact(self, streams: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Filter (detector, sample) in double precision, with `gain` at `exact_frequencies`."""
        samples = streams.shape[1]
        return _exactly_weighed(streams[:, self._mirrored(samples)], gain)[:, :samples]

    def exact_transpose(self, streams: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The transpose of `exact`, which the mirrored end keeps from being symmetric."""
        samples = streams.shape[1]
        weighed = _exactly_weighed(np.pad(streams, ((0, 0), (0, self.length - samples))), gain)
        inside, mirror = np.split(weighed, [samples], 1)
        np.add.at(inside.T, self._mirrored(samples)[samples:], mirror.T)
        return inside

    def _mirrored(self, samples: int) -> np.ndarray:
        return np.pad(np.arange(samples), (0, self.length - samples), "symmetric")


def cosines_of(stream: np.ndarray) -> np.ndarray:
    """The orthonormal DCT-II of a float32 time stream whose length `has_real_fft`, in order."""
    fft, cosines = real_fft(len(stream)), np.empty(len(stream) + 1, np.float32)
    _fold(np.ascontiguousarray(stream), np.float32(0), fft.time)
    fft.forward(fft.freq)
    _to_order(fft.freq, *_twiddles(len(stream)), (2 / len(stream)) ** 0.5, cosines)
    cosines[0] *= 0.5**0.5
    return cosines[:-1]


def stream_of(cosines: np.ndarray, first: int, stream: np.ndarray) -> None:
    """Invert `cosines_of` into `stream`. `cosines` starts at number `first`, and the rest are 0."""
    fft, padded = real_fft(len(stream)), np.zeros(len(stream) + 1, np.float32)
    padded[first : first + len(cosines)] = cosines
    padded[0] *= 2**0.5
    _from_order(padded, *_twiddles(len(stream)), (2 * len(stream)) ** -0.5, fft.freq)
    fft.backward()
    _unfold(fft.time, stream)


def _exactly_weighed(streams: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return scipy.fft.idct(gain * scipy.fft.dct(streams))


@functools.lru_cache(4)
def _frequencies(length: int) -> np.ndarray:
    k = real_fft(length).index()
    return as_rows((k + 1j * (-k % length)) / (2 * length))


@functools.lru_cache(4)
def _twiddles(length: int) -> tuple[np.ndarray, np.ndarray]:
    """`exp(-i pi k / 2 length)`, as a factor for each block's lanes and one for each column."""
    turns = real_fft(length).index() / (4 * length)
    return as_rows(np.exp(-2j * np.pi * turns[:, 0])), unit_roots(turns[0, :, 0])


@kernel
def _fold(stream: np.ndarray, level: float, folded: np.ndarray) -> None:
    """Makhoul's reordering of the mirrored samples: even ones in order, then odd ones reversed."""
    samples, last = len(stream), len(folded) - 1
    front, back = folded[: samples // 2], folded[len(folded) - samples // 2 :]
    for k in range(len(front)):
        front[k] = stream[2 * k] - level
        back[np.uint64(len(back) - 1 - k)] = stream[2 * k + 1] - level
    for t in range(samples - samples % 2, last + 1):
        mirrored = min(t % (2 * samples), ~t % (2 * samples))
        folded[last - t // 2 if t % 2 else t // 2] = stream[mirrored] - level


@kernel
def _unfold(folded: np.ndarray, stream: np.ndarray) -> None:
    """The inverse of `_fold`, without the mirrored part."""
    for k in range(len(stream) // 2):
        stream[2 * k], stream[2 * k + 1] = folded[k], folded[np.uint64(len(folded) - 1 - k)]
    if len(stream) % 2:
        stream[-1] = folded[len(stream) // 2]


@kernel
def _to_order(
    spectrum: np.ndarray, by_block: np.ndarray, by_column: np.ndarray, scale: float, out: np.ndarray
) -> None:
    """Put an FFT's cosines in order of frequency. `out` has a spare place, for cosine `length`."""
    length, row = len(out) - 1, np.empty((1, WIDTH), np.float32)
    rows = length // len(by_column)
    for column in range(len(by_column)):
        for block in range(len(by_block)):
            twiddle = scaled(by_column[column, 0], by_column[column, 1], get(by_block, (block,)))
            put(row, (0,), scale * product(twiddle, get(spectrum, (block, column))))
            first = LANES * block + rows * column
            for lane in range(min(LANES, rows // 2 + 1 - LANES * block)):
                out[np.uint64(length - first - lane)] = -row[0, LANES + lane]
                out[np.uint64(first + lane)] = row[0, lane]


@kernel
def _from_order(
    cosines: np.ndarray, by_block: np.ndarray, by_column: np.ndarray, scale: float, out: np.ndarray
) -> None:
    """The inverse of `_to_order`, apart from `scale`."""
    length, row = len(cosines) - 1, np.zeros((1, WIDTH), np.float32)
    rows = length // len(by_column)
    for column in range(len(by_column)):
        for block in range(len(by_block)):
            first = LANES * block + rows * column
            for lane in range(min(LANES, rows // 2 + 1 - LANES * block)):
                row[0, lane] = cosines[np.uint64(first + lane)]
                row[0, LANES + lane] = -cosines[np.uint64(length - first - lane)]
            twiddle = scaled(by_column[column, 0], by_column[column, 1], get(by_block, (block,)))
            put(out, (block, column), scale * product(conjugate(twiddle), get(row, (0,))))


@kernel
def _weigh(
    spectrum: np.ndarray,
    gain: np.ndarray,
    by_block: np.ndarray,
    by_column: np.ndarray,
    scale: float,
    out: np.ndarray,
) -> None:
    """Multiply each cosine in `spectrum` by `scale` and its `gain`, into `out`."""
    for block in range(len(by_block)):
        for column in range(len(by_column)):
            twiddle = scaled(by_column[column, 0], by_column[column, 1], get(by_block, (block,)))
            cosines = product(twiddle, get(spectrum, (block, column)))
            weighed = scale * get(gain, (block, column)) * cosines
            put(out, (block, column), product(conjugate(twiddle), weighed))

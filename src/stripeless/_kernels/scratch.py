"""Arrays for the kernels to work in."""

import math
import threading

import numpy as np

_CACHE_LINE = 64  # bytes


def aligned(shape: tuple[int, ...], dtype: type[np.floating] = np.float32) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector of the kernels straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -room.ctypes.data % _CACHE_LINE
    return room[start : start + size].view(dtype).reshape(shape)


class Scratch(threading.local):
    """A float32 array for each thread, kept because fresh memory costs more than filling it."""

    _array = np.empty(0, np.float32)

    def shaped(self, shape: tuple[int, ...]) -> np.ndarray:
        if self._array.shape != shape:
            self._array = aligned(shape)
        return self._array

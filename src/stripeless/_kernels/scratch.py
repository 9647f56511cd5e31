"""Aligned and reusable work arrays for the kernels."""

import math
import threading

import numpy as np

_CACHE_LINE = 64  # bytes


def aligned(shape: tuple[int, ...], dtype: type[np.floating] = np.float32) -> np.ndarray:
    """An array of zeros that starts on a cache line, so that no SIMD vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -room.ctypes.data % _CACHE_LINE
    return room[start : start + size].view(dtype).reshape(shape)


class Scratch(threading.local):
    """A reusable float32 buffer for each thread. Fresh memory costs more to get than to fill."""

    _array = np.empty(0, np.float32)

    def shaped(self, shape: tuple[int, ...]) -> np.ndarray:
        """This thread's buffer. It keeps its old contents unless the shape has changed."""
        if self._array.shape != shape:
            self._array = aligned(shape)
        return self._array

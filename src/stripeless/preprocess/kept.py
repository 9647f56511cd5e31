"""A cache that keeps scans in memory, up to a fixed size, so as not to read or clean them again."""

import os
import threading
import weakref
from collections.abc import Callable

import numpy as np

from stripeless._runtime.machine import memory_bytes
from stripeless.data.scan import ScanLayout

Loaded = tuple[ScanLayout, np.ndarray]  # a scan, and its TOD as (detector, sample) in uK
Loader = Callable[[], Loaded]

MOST_KEPT_BYTES = 1.5e9


def allowance_bytes() -> float:
    """The size of one rank's cache. It is small enough to be safe with a rank on every core."""
    return min(MOST_KEPT_BYTES, memory_bytes() / (os.cpu_count() or 1) / 4)


class Allowance:
    """The memory that may be used to cache scans. Callers must not change a cached scan.

    An array is counted once however many scans share it, and only for as long as it is alive.
    """

    def __init__(self, size_bytes: float = 0) -> None:
        self.size_bytes, self._lock = size_bytes, threading.Lock()
        self._held: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()

    def keeping(self, load: Loader) -> Loader:
        """Wrap `load` so that its result is cached, if there is room for it."""
        kept: list[Loaded] = []

        def loaded() -> Loaded:
            found = kept[0] if kept else load()
            if not kept and self._admits(*found):
                kept.append(found)
            return found

        return loaded

    def _admits(self, layout: ScanLayout, signal: np.ndarray) -> bool:
        pointing = layout.pointing
        arrays = signal, layout.flags, pointing.pixel, pointing.cos2psi, pointing.sin2psi
        new = {id(array): array for array in arrays if isinstance(array, np.ndarray)}
        with self._lock:
            needed = sum(array.nbytes for array in (dict(self._held) | new).values())
            if needed < self.size_bytes:
                self._held.update(new)
        return needed < self.size_bytes

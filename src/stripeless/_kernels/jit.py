"""The decorators that compile kernels, and a disk cache that many MPI ranks can write at once."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.runtime import rtsys

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
# Numba notices edits only to a kernel's own file, but code from this folder is compiled into
# kernels in other files too. So a cached kernel is also tied to a digest of this folder.
_SHARED_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use and cache it on disk. It runs without the GIL."""
    return cache_on_disk(numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function))


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the kernels that call it, since a call stops a loop from vectorising.

    Such a helper cannot allocate arrays. In return it skips reference counting, which is slow.
    """
    options: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}
    return numba.njit(forceinline=True, **options)(function)


def cache_on_disk(dispatcher: Any) -> Any:
    """Keep a kernel's machine code beside its source, or else in the user's cache folder.

    If neither can be written, each process compiles for itself.
    """
    with contextlib.suppress(RuntimeError, AttributeError):
        dispatcher.enable_caching()
        cache = dispatcher._cache
        cache._cache_file = _CheckedEntries(cache._cache_file)
        cache.load_overload = functools.partial(_load, cache)
    return dispatcher


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """Load a cached kernel without importing Numba's compiler, which takes a third of a second."""
    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)


class _CheckedEntries:
    """Numba's cache files, each stored with its key so that a misfiled entry is ignored.

    Numba numbers its files without a lock. Two ranks that compile for different types or processors
    at once can take the same number, and one could later run the other's code.
    """

    def __init__(self, files: Any) -> None:
        self._files = files
        self._source = files._source_stamp, _SHARED_DIGEST
        self.flush = files.flush

    def save(self, key: Any, code: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs a compilation, not the run
            self._files.save(key, ((key, self._source), code))

    def load(self, key: Any) -> Any:
        entry = self._files.load(key)
        return entry[1] if entry and entry[0] == (key, self._source) else None

"""Reading and writing HDF5 files so that every failure names the file and the dataset."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import whole_file

_LARGEST_BLOCK_BYTES = 1 << 30


@contextmanager
def reading(path: Path, what: str = "the file") -> Iterator[h5py.File]:
    """Open `path` read-only. `what` names the part being read, for the message if that fails."""
    try:
        with _opened(path) as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:  # h5py raises all three on damaged files
        raise StripelessError(f"{path}: cannot read {what}: {_reason(path, error)}") from error


def _opened(path: Path) -> h5py.File:
    """Open with a lock, which reveals a writer, or else without: some file systems have none."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        # HDF5 also refuses a lock on a file that this process already has open without one.
        if isinstance(error, BlockingIOError) or "lock" not in str(error):
            raise
    return h5py.File(path, "r", locking=False)


def _reason(path: Path, error: Exception) -> str:
    if isinstance(error, BlockingIOError):
        return "another program has it open for writing"
    if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError):
        return os.strerror(error.errno or 0).lower()
    if "unable to lock file" in str(error):  # that variable overrides `locking=False`
        return "its file system has no locks: set HDF5_USE_FILE_LOCKING=FALSE"
    if "signature not found" in str(error):
        return "it is not an HDF5 file" if path.stat().st_size else "it is empty"
    if "truncated file" in str(error):
        return "it is truncated: write or copy it again"
    return f"it is damaged or in use ({' '.join(str(error).split())})"


class _DeferredErrorFile(io.FileIO):
    """A file that stores its first write error in `error`, instead of raising it.

    HDF5 may corrupt its own memory if a write fails, as it does on a full disk.
    """

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def readinto(self, buffer: Any) -> int:
        """Read zeros where a write was lost, or HDF5 would take stray bytes for addresses."""
        whole = memoryview(buffer).cast("B")
        found = super().readinto(whole) or 0
        whole[found:] = bytes(len(whole) - found)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


@contextmanager
def writing(path: str | Path) -> Iterator[h5py.File]:
    """A new HDF5 file, which appears whole or not at all."""
    with whole_file(path) as partial, _DeferredErrorFile(partial, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                yield file
        finally:
            if raw.error:
                raise raw.error


def plain(value: Any) -> Any:
    """An HDF5 value as plain Python: bytes become text, and a one-element array a scalar."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def attribute(node: h5py.HLObject, name: str) -> Any:
    """The value of an attribute that the file must have."""
    if name not in node.attrs:
        owner = "" if node.name == "/" else f" of {node.name[1:]}"
        raise StripelessError(f"{node.file.filename}: the attribute {name}{owner} is missing")
    return plain(node.attrs[name])


class Streams(Protocol):
    """A (detector, sample) array, such as TOD or flags, that is read one row at a time."""

    @property
    def dtype(self) -> np.dtype: ...

    def rows(self, indices: Iterable[int], span: slice) -> Iterator[np.ndarray]:
        """Yield the samples `span` of each row. A row may overwrite the one before it."""
        ...


class Stored:
    """An HDF5 dataset, read on demand. Its file is not kept open, as a run may have thousands."""

    def __init__(self, file: h5py.File, label: str) -> None:
        self._path, self.label = Path(file.filename).absolute(), label
        dataset = file.get(label)
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
            raise StripelessError(f"{file.filename}: the dataset {label} is missing")
        self.shape: tuple[int, ...] = dataset.shape
        self.dtype: np.dtype = dataset.dtype
        self._check_filters(dataset.id.get_create_plist())

    def _check_filters(self, properties: Any) -> None:
        for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise StripelessError(
                    f"{self._path}: {self.label} is compressed with the HDF5 filter "
                    f"{plain(name) or code}, which is not installed: set HDF5_PLUGIN_PATH to its "
                    "folder, or save the file with gzip or no compression"
                )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        with reading(self._path, self.label) as file:
            return np.asarray(file[self.label][()], dtype=dtype)

    def __getitem__(self, span: slice) -> np.ndarray:
        with reading(self._path, self.label) as file:
            return np.asarray(file[self.label][span])

    def rows(self, indices: Iterable[int], span: slice) -> Iterator[np.ndarray]:
        """Yield rows as `Streams.rows` does. A one-dimensional dataset is repeated for each row."""
        if len(self.shape) == 1:
            whole = self[span]
            yield from (whole for _ in indices)
            return
        with reading(self._path, self.label) as file:
            dataset = file[self.label]
            # Rows that share a chunk are read together, so that it is decompressed only once.
            most = max(1, _LARGEST_BLOCK_BYTES * len(dataset) // dataset.nbytes)
            height = min(dataset.chunks[0] if dataset.chunks else 1, most, len(dataset))
            samples = len(range(self.shape[1])[span])
            block, held = np.empty((height, samples, *self.shape[2:]), self.dtype), None
            for index in indices:
                first = index - index % height
                if first != held:
                    count, held = min(height, len(dataset) - first), first
                    dataset.read_direct(block[:count], np.s_[first : first + count, span])
                yield block[index - first]


class Flac:
    """A (detector, sample) array that flacarray compressed, with the interface of `Streams`."""

    def __init__(self, file: h5py.File, label: str) -> None:
        self._path, self.label = Path(file.filename).absolute(), label
        try:
            from flacarray.hdf5 import read_array
        except ImportError:
            raise StripelessError(
                f"{file.filename}: {label} is compressed with FLAC: run `pip install flacarray`, "
                "or save the observation without compression"
            ) from None
        self._read_array: Any = read_array
        starts = file[label]["stream_starts"]
        self.shape: tuple[int, ...] = (*starts.shape, int(attribute(starts, "stream_size")))
        self.dtype: np.dtype = self._row(file, 0, slice(0, 1)).dtype

    def _row(self, file: h5py.File, index: int, span: slice) -> np.ndarray:
        keep = np.arange(self.shape[0]) == index
        return self._read_array(file[self.label], keep=keep, stream_slice=span).reshape(-1)

    def rows(self, indices: Iterable[int], span: slice) -> Iterator[np.ndarray]:
        with reading(self._path, self.label) as file:
            for index in indices:
                yield self._row(file, index, span)


def optional(file: h5py.File, label: str) -> Stored | None:
    """The dataset `label`, or None if the file does not have it."""
    return Stored(file, label) if label in file else None

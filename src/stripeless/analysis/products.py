"""The results that stages pass to each other, and their storage in `.npz` files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from stripeless._runtime.files import whole_file

Arrays = dict[str, np.ndarray]

# The kinds of random draw. They are independent, so that no estimate is unbiased by construction.
DATA = "data"  # the sky and the noise that the simulated experiment observes
NOISE_ONLY, E_ONLY, B_ONLY = "noise_only", "e_only", "b_only"
NO_B = "no_b"  # the E modes of E_ONLY, with their correlated temperature
TENSOR = "tensor"  # tensor B modes for r = 1. Times the root of the fiducial r, they are in DATA
UNFILTERED = "sky"  # takes the method's place in the names of the input skies, as in "data/sky"


@dataclass(frozen=True)
class FiducialSpectra:
    """The spectra from which the skies are drawn: C_l in uK², from l = 0."""

    cl: np.ndarray  # rows TT, EE, BB and TE
    lensing_bb: np.ndarray  # the lensing part of BB; NaN if the spectra came from a file
    tensor_bb: np.ndarray = field(default_factory=lambda: np.zeros(0))  # for r = 1, if it is known
    r: float = 0.0  # how much of that is in BB


@dataclass(frozen=True)
class Footprint:
    """The pixels that the scans hit, NESTED and sorted."""

    nside: int
    pixels: np.ndarray
    hits: np.ndarray
    weight: np.ndarray  # inverse white-noise variance of Q and U; 0 if the pixel cannot be used
    stokes: str
    coord: str = "C"

    @classmethod
    def of(cls, sky: Any, usable: np.ndarray, stokes: str, coord: str = "C") -> Footprint:
        """The footprint of a `SkyMap` or a `PixelSpace`, from its white-noise weights.

        `sky` is untyped because importing those classes would make the skies and the spectra rerun
        whenever the map-maker's code changes.
        """
        weight = np.zeros(len(sky.pixels))
        weight[usable] = 2 / np.linalg.inv(sky.weight[usable])[:, -2:, -2:].trace(0, 1, 2)
        return cls(sky.nside, sky.pixels, sky.hits, weight, stokes, coord)

    @property
    def solved(self) -> np.ndarray:
        return self.weight > 0


class MonteCarlo:
    """Named arrays with a row for each realisation, such as `maps["data/destripe"]`.

    `shared` holds the arrays that are the same for all realisations. After `read`, the rows stay in
    their files until an array is requested. An array may have rows for only the first realisations.
    """

    def __init__(self, realisations: range, arrays: Mapping[str, Any], **shared: Any) -> None:
        self.shared: Mapping[str, Any] = shared
        self._chunks = [(realisations, arrays)]

    @classmethod
    def read(cls, paths: Sequence[Path]) -> MonteCarlo:
        """Open the chunk files in `paths`, which must be in order, as one Monte Carlo."""
        files = [_ArrayFile(path) for path in paths]
        whole = cls.joined([cls(range(*f["realisations"]), f.within("rows")) for f in files])
        whole.shared = files[0].within("shared")
        return whole

    @classmethod
    def joined(cls, chunks: Sequence[MonteCarlo]) -> MonteCarlo:
        """Join consecutive chunks of realisations."""
        whole = cls(range(0), {})
        whole.shared = chunks[0].shared
        whole._chunks = [part for chunk in chunks for part in chunk._chunks]
        return whole

    @property
    def realisations(self) -> range:
        return range(self._chunks[0][0].start, self._chunks[-1][0].stop)

    @property
    def names(self) -> list[str]:
        return list(self._chunks[0][1])

    def __getitem__(self, name: str) -> np.ndarray:
        return self.held(name, self.realisations)

    def take(self, name: str, realisations: range) -> np.ndarray:
        """The array's rows for these realisations, all of which it must have."""
        rows = self.held(name, realisations)
        if len(rows) != len(realisations):
            raise ValueError(f"{name} holds {self.realisations}, and not all of {realisations}")
        return rows

    def held(self, name: str, realisations: range) -> np.ndarray:
        """The array's rows for those of these realisations that it has."""
        start, stop = realisations.start, realisations.stop
        parts = [
            arrays[name][max(start - held.start, 0) : stop - held.start]
            for held, arrays in self._chunks
            if held.start < stop and start < held.stop
        ]
        parts = [part for part in parts if len(part)] or [np.zeros(0)]
        return np.concatenate(parts) if parts[1:] else parts[0]


def save_arrays(path: Path, value: Any) -> None:
    """Write an array, a `MonteCarlo`, or a nested mapping or dataclass of arrays."""
    if isinstance(value, MonteCarlo):
        ends = [value.realisations.start, value.realisations.stop]
        rows = {name: value[name] for name in value.names}
        value = {"realisations": ends, "rows": rows, "shared": value.shared}
    with whole_file(path) as partial:
        np.savez(partial, **dict(_flattened(value)))


def load_arrays(kind: Any, path: Path) -> Any:
    """Read what `save_arrays` wrote, as the type `kind`."""
    return _restored(kind, _ArrayFile(path), "")


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flattened(item, f"{name}/{key}" if name else key)
    elif value is not None:
        yield name or "array", value


def _restored(kind: Any, file: _ArrayFile, name: str) -> Any:
    inside = file.within(name) if name else file
    if get_origin(kind) is UnionType:  # `None` was not written
        return _restored(get_args(kind)[0], file, name) if inside else None
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind).items()
        return kind(**{key: _restored(hint, inside, key) for key, hint in hints})
    if get_origin(kind) is dict:
        return dict(inside)
    array = file[name or "array"]
    return array if kind is np.ndarray else array.item()


class _ArrayFile(Mapping[str, np.ndarray]):
    """The arrays under a name prefix in a `.npz` file, which is opened for each read."""

    def __init__(self, path: Path, prefix: str = "") -> None:
        self._path, self._prefix = path, prefix

    def within(self, name: str) -> _ArrayFile:
        return _ArrayFile(self._path, f"{self._prefix}{name}/")

    def __getitem__(self, name: str) -> np.ndarray:
        with np.load(self._path) as file:
            return file[self._prefix + name]

    def __iter__(self) -> Iterator[str]:
        with np.load(self._path) as file:
            names = [name for name in file.files if name.startswith(self._prefix)]
        return (name.removeprefix(self._prefix) for name in names)

    def __len__(self) -> int:
        return sum(1 for _ in self)

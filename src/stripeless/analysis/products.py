"""What the stages hand to each other, and how the workflow keeps it in `.npz` files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, get_origin, get_type_hints

import numpy as np

from stripeless._runtime.files import whole_file

Arrays = dict[str, np.ndarray]

# The kinds of random draw. No two share a stream, so no bias is removed by construction.
DATA = "data"  # a sky and a noise, which together are what the experiment sees
NOISE_ONLY, E_ONLY, B_ONLY = "noise_only", "e_only", "b_only"
NO_B = "no_b"  # the sky of E_ONLY, with the temperature that goes with it
UNFILTERED = "sky"  # stands for the method, in the name of an array of input skies


@dataclass(frozen=True)
class FiducialSpectra:
    """C_l in uK², from l = 0."""

    cl: np.ndarray  # rows TT, EE, BB and TE
    lensing_bb: np.ndarray  # lensing's part of BB; NaN if the spectra came from a file
    tensor_bb: np.ndarray = field(default_factory=lambda: np.zeros(0))  # per unit r; empty likewise


@dataclass(frozen=True)
class Footprint:
    """The pixels that the scans hit, NESTED and sorted."""

    nside: int
    pixels: np.ndarray
    hits: np.ndarray
    weight: np.ndarray  # inverse white-noise variance of Q and U; 0 if a pixel is of no use
    stokes: str
    coord: str = "C"

    @classmethod
    def of(cls, sky: Any, usable: np.ndarray, stokes: str, coord: str = "C") -> Footprint:
        """From the white-noise weights of a `SkyMap` or a `PixelSpace`.

        To import those would make the skies and the spectra rerun when the map-maker changes.
        """
        weight = np.zeros(len(sky.pixels))
        weight[usable] = 2 / np.linalg.inv(sky.weight[usable])[:, -2:, -2:].trace(0, 1, 2)
        return cls(sky.nside, sky.pixels, sky.hits, weight, stokes, coord)

    @property
    def solved(self) -> np.ndarray:
        return self.weight > 0


class MonteCarlo:
    """Named arrays with a row for each realisation, such as `maps["data/destripe"]`.

    `shared` holds the arrays that are the same for all realisations. After `read`, the rows lie
    in several files, and an array is loaded only when it is asked for. An array may end early.
    """

    def __init__(self, realisations: range, arrays: Mapping[str, Any], **shared: Any) -> None:
        self.shared: Mapping[str, Any] = shared
        self._chunks = [(realisations, arrays)]

    @classmethod
    def read(cls, paths: Sequence[Path]) -> MonteCarlo:
        """The chunks in `paths`, which are in order, as one."""
        files = [_ArrayFile(path) for path in paths]
        whole = cls.joined([cls(range(*f["realisations"]), f.within("rows")) for f in files])
        whole.shared = files[0].within("shared")
        return whole

    @classmethod
    def joined(cls, chunks: Sequence[MonteCarlo]) -> MonteCarlo:
        """Consecutive chunks as one."""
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
        """The rows of these realisations."""
        rows = self.held(name, realisations)
        if len(rows) != len(realisations):
            raise ValueError(f"{name} holds {self.realisations}, and not all of {realisations}")
        return rows

    def held(self, name: str, realisations: range) -> np.ndarray:
        """As many of those rows as the array has."""
        start, stop = realisations.start, realisations.stop
        parts = [
            arrays[name][max(start - held.start, 0) : stop - held.start]
            for held, arrays in self._chunks
            if held.start < stop and start < held.stop
        ]
        parts = [part for part in parts if len(part)] or [np.zeros(0)]
        return np.concatenate(parts) if parts[1:] else parts[0]


def save_arrays(path: Path, value: Any) -> None:
    """Write an array, or a `MonteCarlo`, mapping or dataclass of them at any depth."""
    if isinstance(value, MonteCarlo):
        ends = [value.realisations.start, value.realisations.stop]
        rows = {name: value[name] for name in value.names}
        value = {"realisations": ends, "rows": rows, "shared": value.shared}
    with whole_file(path) as partial:
        np.savez(partial, **dict(_flattened(value)))


def load_arrays(kind: Any, path: Path) -> Any:
    """What `save_arrays` wrote, as the type `kind`."""
    return _restored(kind, _ArrayFile(path), "")


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flattened(item, f"{name}/{key}" if name else key)
    else:
        yield name or "array", value


def _restored(kind: Any, file: _ArrayFile, name: str) -> Any:
    inside = file.within(name) if name else file
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind).items()
        return kind(**{key: _restored(hint, inside, key) for key, hint in hints})
    if get_origin(kind) is dict:
        return dict(inside)
    array = file[name or "array"]
    return array if kind is np.ndarray else array.item()


class _ArrayFile(Mapping[str, np.ndarray]):
    """The arrays under a prefix in a `.npz` file. It stays closed between reads."""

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

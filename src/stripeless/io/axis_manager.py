"""The HDF5 form of sotodlib's `AxisManager`: nested groups, each with a schema in JSON."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import h5py
import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.io.hdf5 import Stored, plain

_VERSION = 0
_DEEPEST = 4  # how many levels of groups are searched for a manager


class Field(NamedTuple):
    """The description of one field of a manager."""

    label: str  # its path in the file
    encoding: str
    axes: list[str | None]
    unit: str | None
    value: Any  # for a scalar field; otherwise None
    labels: dict[str, list[str]]  # the labels along each label axis of its manager


def managers(group: h5py.Group, depth: int = _DEEPEST) -> list[h5py.Group]:
    """The groups that hold an `AxisManager`, without those nested inside another manager."""
    if "_axisman" in group.attrs:
        return [group]
    inner = (node for node in group.values() if depth and isinstance(node, h5py.Group))
    return [found for node in inner for found in managers(node, depth - 1)]


class AxisManager:
    """A saved manager's contents. `fields` holds each non-empty one by path, as "boresight/az"."""

    def __init__(self, group: h5py.Group) -> None:
        self.fields = dict(_fields(group, ""))
        axes = [entry["args"] for entry in _schema(group) if entry["encoding"] == "axis"]
        self.axes: dict[str, Any] = {args[0]: args[1] for args in axes}  # labels or a length
        self._file = group.file

    def under(self, path: str) -> list[str]:
        """The field `path`, or the fields of the manager at `path`."""
        return [name for name in self.fields if f"{name}/".startswith(f"{path}/")]

    def value(self, path: str, default: Any = None) -> Any:
        """A field's scalar or whole array, while the file is open."""
        if (field := self.fields.get(path)) is None:
            return default
        return self._file[field.label][()] if field.value is None else field.value


def _json(group: h5py.Group, name: str) -> dict[str, Any]:
    return json.loads(plain(group.attrs.get(name, "{}")))


def _schema(group: h5py.Group) -> list[dict[str, Any]]:
    header = _json(group, "_axisman")
    if header["version"] != _VERSION:
        raise StripelessError(
            f"{group.file.filename}: its AxisManager is in format version {header['version']}, and "
            f"only version {_VERSION} can be read: upgrade stripeless"
        )
    return header["schema"]


def _fields(group: h5py.Group, prefix: str) -> Iterator[tuple[str, Field]]:
    scalars, units, schema = _json(group, "_scalars"), _json(group, "_units"), _schema(group)
    labels = {entry["name"]: entry["args"][1] for entry in schema if entry.get("type") == "label"}
    for entry in schema:
        name, encoding = entry["name"], entry["encoding"]
        if encoding == "axisman":
            yield from _fields(group[name], f"{prefix}{name}/")
        elif encoding != "axis" and (name in group or scalars.get(name) is not None):
            label = f"{group.name}/{name}".lstrip("/")
            about = entry["axes"], units.get(name), scalars.get(name), labels
            yield prefix + name, Field(label, encoding, *about)


class Ranges:
    """A `RangesMatrix`: flags stored as half-open ranges of samples, per detector or for all."""

    def __init__(self, file: h5py.File, label: str) -> None:
        self.shape = tuple(np.asarray(Stored(file, f"{label}/shape")).tolist())
        self._edges, self._ends = (Stored(file, f"{label}/{key}") for key in ("intervals", "ends"))

    def rows(self, indices: Iterable[int], span: slice) -> Iterator[np.ndarray]:
        edges, ends = np.asarray(self._edges), np.append(0, np.asarray(self._ends))
        for index in indices:
            own = edges[ends[index] : ends[index + 1]] if len(self.shape) > 1 else edges
            bounds = np.clip([span.start, *own, span.stop], span.start, span.stop)
            yield np.repeat(np.arange(len(own) + 1) % 2 == 1, np.diff(bounds))

"""The two halves of a data split, mapped separately, and their null spectra and cross-spectra."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.analysis.observer import Observer
from stripeless.analysis.products import Footprint
from stripeless.config.selection import Method
from stripeless.data.scan import ScanLayout
from stripeless.mapmaking.batch import BatchMapper, Realisation
from stripeless.mapmaking.settings import MapSettings
from stripeless.preprocess.splits import Half
from stripeless.spectra.estimator import Estimator
from stripeless.spectra.window import Window

_DISTINCT = 1e-6  # a mode with a smaller relative singular value repeats the others
_AT_ONCE = 32  # pairs of maps in memory


class UnusableSplit(StripelessError):
    """The data cannot be split in this way. All MPI ranks raise it together."""


class SplitPower(NamedTuple):
    """Pseudo-bandpowers, each [realisation, spectrum, carried band]."""

    null: np.ndarray  # of half the difference between the two maps
    cross: np.ndarray  # of one map with the other


class Halves:
    """The map-makers of the two halves of a split. `footprint` holds the pixels that both solve.

    The methods share one pass over the TOD, so only the first may be a solver.
    """

    def __init__(
        self, observer: Observer, methods: Sequence[Method], asked: MapSettings, split: str
    ) -> None:
        self._names, self._comm = [method.name for method in methods], observer.comm
        # The halves have different unmeasured modes. The sky cancels only if the modes of both are
        # removed from both maps, so they are found here and projected out in `power`.
        settings = replace(asked, drop_unmeasured=False, find_unmeasured=asked.drop_unmeasured)
        self._mappers = [
            BatchMapper(methods[0].sees(half), settings, self._comm, also=self._names[1:])
            for half in _both_halves(observer, split)
        ]
        own = [Footprint.of(m.hit, m.hit.solved, settings.stokes) for m in self._mappers]
        pixels = np.intersect1d(*(half.pixels[half.solved] for half in own))
        hits, variance = np.zeros(len(pixels), int), np.zeros(len(pixels))
        for half in own:
            rows = np.searchsorted(half.pixels, pixels)
            hits, variance = hits + half.hits[rows], variance + 1 / half.weight[rows]
        self.footprint = Footprint(own[0].nside, pixels, hits, 4 / variance, settings.stokes)

    def prepare(self, maps: int) -> None:
        for mapper in self._mappers:
            mapper.prepare(maps)

    def power(
        self, estimator: Estimator, realisations: Sequence[Realisation]
    ) -> dict[str, SplitPower]:
        """Each method's null and cross pseudo-bandpowers. The ranks share the transforms."""
        window, engine = estimator.window, estimator.engine
        found: dict[str, list[list[np.ndarray]]] = {name: [] for name in self._names}
        unmeasured = self._unmeasured_in(window)
        for start in range(0, len(realisations), _AT_ONCE):
            some = realisations[start : start + _AT_ONCE]
            halves = [
                [window.take(mapper.hit.pixels, maps) for maps in mapper.maps(some).values.values()]
                for mapper in self._mappers
            ]
            for place, (name, *pair) in enumerate(zip(self._names, *halves, strict=True)):
                if place == 0:  # the others are filters, which have no unmeasured modes
                    pair = [_without(unmeasured, maps) for maps in pair]
                own = []
                for number in self._comm.part(len(some)):
                    first, second = (engine.alm(maps[number]) for maps in pair)
                    own.append([engine.power((first - second) / 2), engine.power(first, second)])
                found[name] += [powers for share in self._comm.gather(own) for powers in share]
        return {name: SplitPower(*np.swapaxes(powers, 0, 1)) for name, powers in found.items()}

    def _unmeasured_in(self, window: Window) -> np.ndarray:
        """An orthonormal basis of either half's unmeasured modes: (pixel * stokes, mode)."""
        found = [np.zeros((len(self.footprint.stokes) * len(window.pixels), 0))]
        for mapper in self._mappers:
            if mapper.unmeasured is not None:
                modes = self._comm.concatenate(mapper.unmeasured)
                inside = modes[np.searchsorted(mapper.hit.pixels, window.pixels)]
                found.append(inside.reshape(len(found[0]), -1))
        vectors, sizes, _ = np.linalg.svd(np.hstack(found), full_matrices=False)
        return vectors[:, sizes > _DISTINCT * sizes.max(initial=0)]


def _without(modes: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """`maps` (realisation, pixel, stokes) with the orthonormal `modes` projected out."""
    if not modes.size:
        return maps
    return maps - (maps.reshape(len(maps), -1) @ modes @ modes.T).reshape(maps.shape)


def _both_halves(observer: Observer, split: str) -> list[list[ScanLayout]]:
    halves, fault = [], None
    try:
        halves = [observer.half(Half.parse(f"{split}:{number}")) for number in (1, 2)]
    except StripelessError as error:  # it may arise on only one rank, so the ranks compare below
        fault = str(error)
    if fault := next(filter(None, observer.comm.gather(fault)), None):
        raise UnusableSplit(fault)
    for half in halves:
        if all(observer.comm.gather(all(layout.all_flags().all() for layout in half))):
            raise UnusableSplit("one half has no unflagged samples")
    return halves

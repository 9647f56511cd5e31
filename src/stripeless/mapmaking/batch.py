"""Monte Carlo maps: many realisations of the same scans, solved eight at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from stripeless._kernels.lanes import BATCH
from stripeless._runtime.parallel import ALONE, Comm, each
from stripeless._runtime.progress import track
from stripeless.data.offsets import Offsets
from stripeless.data.scan import TOD, ScanLayout
from stripeless.mapmaking.compression import ScanCompressor
from stripeless.mapmaking.filters import FILTERS
from stripeless.mapmaking.mapmaker import BinnedData, MapMaker
from stripeless.mapmaking.pairs import IntensityTOD
from stripeless.mapmaking.settings import SOLVED_METHODS, MapSettings
from stripeless.mapmaking.sharing import add_rows, rows_in

Realisation = Callable[[int], TOD]  # from the number of a layout to its TOD

# Building a coarse mode costs up to half an iteration, so build at most this many per realisation.
_COARSE_MODES_EACH, _MOST_COARSE_MODES = 8, 600
_FEWEST_FOR_BATCH = 3  # fewer realisations are quicker one by one than padded to a whole batch


@dataclass(frozen=True)
class Batch:
    """The maps of some realisations, and the record of their solves."""

    values: dict[str, np.ndarray]  # by method: (realisation, pixel, stokes), NaN if not solved
    histories: list[np.ndarray]  # for each realisation, the residual at each iteration
    offsets: list[list[Offsets]]  # for each realisation, if the settings keep them

    @property
    def iterations(self) -> np.ndarray:
        return np.array([len(history) - 1 for history in self.histories])

    @property
    def residuals(self) -> np.ndarray:
        return np.array([history[-1] for history in self.histories])


class BatchMapper(MapMaker):
    """Maps any number of realisations of this rank's layouts, which it compresses only once.

    `also` names further methods, which are filters or "bin", to map in the same pass over the
    samples. Every rank gets the whole maps, on the pixels of `hit`. Where `hit` is solved but a
    filter's `Pairs` are not, that filter's map is 0, so that one window suits all the methods.
    """

    def __init__(
        self,
        layouts: Sequence[ScanLayout],
        settings: MapSettings,
        comm: Comm = ALONE,
        also: Sequence[str] = (),
    ) -> None:
        self._threads = settings.threads if len(layouts) > 1 else 1
        self._compressors = list(
            each(lambda layout: ScanCompressor(layout, settings, also), layouts, self._threads)
        )
        super().__init__((one.reduced() for one in self._compressors), settings, comm)
        self._methods, self.hit = [settings.method, *also], self.space.gathered()
        self._filtered_rows = [
            rows
            if scan.paired_pixels is None
            else [rows_in(self.space.shared.hit, scan.paired_pixels)]
            for scan, rows in zip(self.scans, self._rows, strict=True)
        ]
        self._layouts = layouts
        self._destriping = (
            BatchMapper(layouts, settings.for_intensity(), comm) if self.leaks else None
        )

    def prepare(self, realisations: int) -> None:
        """Build as large a coarse preconditioner as is worth its cost for so many realisations."""
        if self.solves and realisations >= BATCH:
            modes = min(_COARSE_MODES_EACH * realisations, _MOST_COARSE_MODES)
            self.destriper.build_coarse_level(modes)

    def maps(self, realisations: Sequence[Realisation]) -> Batch:
        """Each realisation's maps, in single precision."""
        self.prepare(len(realisations))
        shape = len(realisations), len(self.hit.pixels), self.space.stokes
        batch = Batch({method: np.empty(shape, np.float32) for method in self._methods}, [], [])
        waiting = []
        for number, tod_of in enumerate(track(realisations, "realisations"), start=1):
            waiting.append(self._bin(tod_of))
            # Binning needs no communication, so the ranks wait for each other only once a batch.
            if len(waiting) == BATCH or number == len(realisations):
                first = number - len(waiting)
                leaks = self._leaks(realisations[first:number])
                for method, maps in batch.values.items():
                    made = self._map([one[method] for one in waiting], method, batch)
                    for k, values in enumerate(made, start=first):
                        if leaks and method in FILTERS:
                            (leak,) = self._map([leaks[k - first][method]], method, batch)
                            values[:, 1:] -= leak[:, 1:]
                        values[~self.space_of(method).solved] = 0
                        values[~self.space.solved] = np.nan
                        maps[k] = self.comm.concatenate(values.astype(np.float32))
                waiting = []
        batch.histories.extend([] if self.solves else [np.zeros(1)] * len(realisations))
        return batch

    def _leaks(self, realisations: Sequence[Realisation]) -> list[dict[str, BinnedData]]:
        """Each realisation's destriped I, scanned and binned again. Empty if no filter leaks."""
        if (mapper := self._destriping) is None:
            return []

        def scanned(sky: np.ndarray, scan: int) -> TOD:
            return IntensityTOD(self._layouts[scan], mapper.space.shared.hit, sky)

        skies = mapper.intensities([mapper._bin(tod_of)["destripe"] for tod_of in realisations])
        return [self._bin(partial(scanned, sky)) for sky in skies]

    def _bin(self, tod_of: Realisation) -> dict[str, BinnedData]:
        shape, subsets = (len(self.space.shared.hit), self.space.stokes), range(1 + self._masked)
        sums = {name: BinnedData([np.zeros(shape) for _ in subsets], []) for name in self._methods}
        numbers = range(len(self._compressors))
        binned = each(lambda k: self._compressors[k].bin(tod_of(k)), numbers, self._threads)
        for plain, filtered, scan in zip(self._rows, self._filtered_rows, binned, strict=True):
            for method, tods in scan.items():
                rows = filtered if method in FILTERS else plain
                for k, tod in enumerate(tods):
                    add_rows(tod.binned, rows[k], sums[method].on_pixels[k])
                if method in SOLVED_METHODS:
                    sums[method].scans.append([replace(tod, binned=np.empty(0)) for tod in tods])
        return sums

    def _map(
        self, realisations: list[BinnedData], method: str, batch: Batch
    ) -> Iterator[np.ndarray]:
        """Yield each realisation's map on the owned pixels, and record each solve in `batch`."""
        if method not in SOLVED_METHODS:
            for sums in realisations:
                yield self._binned_map([reduce(np.add, sums.on_pixels)], method)
            return
        few = len(realisations) < _FEWEST_FOR_BATCH
        for together in [[one] for one in realisations] if few else [realisations]:
            for sums, fit in zip(together, self._destripe(together), strict=True):
                values, offsets = self._levelled(fit, sums)
                batch.histories.append(fit.history)
                batch.offsets.extend([offsets] if self.settings.keep_offsets else [])
                yield values

"""The Monte Carlo maps. Time streams are simulated as they are needed, and never stored.

Noise and signal are mapped apart, because every method is linear. `case_maps` adds them.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.progress import log
from stripeless.config.experiment import NoiseCase
from stripeless.data.scan import TOD, ScanLayout
from stripeless.mapmaking.mapmaker import Batch, BatchMapper
from stripeless.mapmaking.settings import MapSettings
from stripeless.pipeline.chunks import realisations_in, write_chunk
from stripeless.pipeline.draws import NOISE_KINDS, SKY_MODES, UNFILTERED
from stripeless.pipeline.methods import Method
from stripeless.pipeline.observation import Observation
from stripeless.pipeline.task import SHARED, Arrays, Task
from stripeless.simulate.contaminants import contaminated_noise
from stripeless.simulate.sky import Sky, SkyTOD

Streams = Callable[[ScanLayout], TOD]


def footprint(task: Task) -> None:
    """The pixels that are hit, and which of them can be solved."""
    observation = Observation(**task.settings["observation"])
    mapper = BatchMapper(observation.layouts(comm=task.comm), MapSettings("bin"), task.comm)
    seen = {"pixels": mapper.space.pixels, "hits": mapper.space.hits, "solved": mapper.space.solved}
    task.write({"nside": observation.nside, **seen})


def noise_maps(task: Task) -> None:
    """Maps of one shape of noise at unit level: the data's noise, and that for the noise bias."""
    case = NoiseCase.model_validate(task.settings["noise"])

    def streams(kind: str, number: int) -> Streams:
        draw = Draw(task.settings["seed"], kind, number)
        return lambda layout: contaminated_noise(layout, draw, case)

    maker = _MapMaker(task)
    write_chunk(task, lambda numbers: maker.maps(NOISE_KINDS, numbers, streams))


def signal_maps(task: Task) -> None:
    """Maps of the noiseless skies, by methods that change them."""
    skies, first = task.read(task.settings["skies"]), realisations_in(task.outputs[0]).start
    nside, pixels = task.settings["observation"]["nside"], skies[f"{SHARED}pixels"]

    def streams(kind: str, number: int) -> Streams:
        qu = skies[f"{kind}/{UNFILTERED}"][number - first]
        sky = Sky(nside, pixels, np.pad(qu, ((0, 0), (1, 0))))
        return lambda layout: SkyTOD(layout, sky)

    maker = _MapMaker(task)
    write_chunk(task, lambda numbers: maker.maps(tuple(SKY_MODES), numbers, streams))


class _MapMaker:
    """The job's methods on this rank's scans. The first method is the only one that may solve."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._methods = [Method(**values) for values in task.settings["methods"]]
        first = self._methods[0]
        self._settings = MapSettings(**(first.solver or {"method": first.name}))

    @cached_property
    def _layouts(self) -> list[ScanLayout]:
        settings = self._task.settings
        return Observation(**settings["observation"]).layouts(settings["noise"], self._task.comm)

    @cached_property
    def _mapper(self) -> BatchMapper:
        return BatchMapper(
            self._methods[0].sees(self._layouts),
            self._settings,
            self._task.comm,
            [m.name for m in self._methods[1:]],
        )

    def maps(
        self, kinds: Sequence[str], numbers: range, streams: Callable[[str, int], Streams]
    ) -> Arrays:
        """`KIND/METHOD` as (realisation, pixel, 2), and a record of the solves."""
        names = ", ".join(method.name for method in self._methods)
        log.info(f"{names}: realisations {numbers[0]} to {numbers[-1]} of {', '.join(kinds)}")
        simulate = lru_cache(1)(streams)  # each scan of a realisation sees one sky

        def realisation(kind: str, number: int) -> Callable[[int], TOD]:
            return lambda scan: simulate(kind, number)(self._layouts[scan])

        realisations = [realisation(kind, number) for kind in kinds for number in numbers]
        batch = self._mapper.maps(realisations)
        arrays = {
            f"{kind}/{method.name}": maps
            for method in self._methods
            for kind, maps in zip(
                kinds, np.split(batch.values[method.kind], len(kinds)), strict=True
            )
        }
        return arrays | self._white_noise() | self._solves(batch, len(kinds))

    def _white_noise(self) -> Arrays:
        """The variance that white noise leaves in Q and U: (pixel, 2)."""
        mapper = self._mapper
        variance = np.full((len(mapper.space.pixels), 2), np.nan)
        variance[mapper.space.solved] = np.linalg.inv(
            mapper.space.weight[mapper.space.solved]
        ).diagonal(0, 1, 2)
        return {f"{SHARED}pixels": mapper.space.pixels, f"{SHARED}white_variance": variance}

    def _solves(self, batch: Batch, kinds: int) -> Arrays:
        if not self._methods[0].solver:
            return {}
        layout = self._layouts[0]
        return {
            "solves/iterations": batch.iterations.reshape(kinds, -1).T,
            "solves/residuals": batch.residuals.reshape(kinds, -1).T,
            f"{SHARED}solves/history": batch.histories[0],
            f"{SHARED}solves/baseline_s": np.array(
                self._settings.baseline_samples(layout) / layout.sample_rate_hz
            ),
        }

"""One MPI rank's scans in the Monte Carlo: they simulate TOD, and apply the remedies to it.

The scans belong to a simulated experiment (`Observer`) or to the user's data (`DataObserver`).
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.parallel import Comm, share_scans
from stripeless._runtime.progress import held_warnings, track
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.observations import Observations
from stripeless.analysis.remedies import mended_alike, remedied, source_mask
from stripeless.api.checked_map import ScanLoading
from stripeless.api.noise import noise_for_map
from stripeless.api.survey import Survey
from stripeless.api.treatment import Treated
from stripeless.config.experiment import NoiseCase
from stripeless.config.selection import Method
from stripeless.data.remedies import Remedies
from stripeless.data.scan import TOD, ScanLayout
from stripeless.io.reader import ScanReader
from stripeless.mapmaking.batch import Realisation
from stripeless.mapmaking.settings import MapSettings
from stripeless.preprocess.jump_gauges import gauges_of
from stripeless.preprocess.sources import or_within
from stripeless.preprocess.splits import Half
from stripeless.simulate.contaminants import contaminated_noise, measured_sky
from stripeless.simulate.sky import Sky


class Observer:
    """A rank's scans of a simulated experiment. `numbers` are their indices among all scans."""

    def __init__(
        self, layouts: list[ScanLayout], numbers: Sequence[int], stokes: str, comm: Comm
    ) -> None:
        self.layouts, self.stokes, self.comm, self._numbers = layouts, stokes, comm, numbers
        self._sources: Sequence[ScanReader | None] = [None] * len(layouts)

    def noise(self, draw: Draw, case: NoiseCase) -> Realisation:
        return lambda scan: contaminated_noise(self.layouts[scan], draw, case)

    def sky(self, sky: Sky, draw: Draw, case: NoiseCase) -> Realisation:
        return lambda scan: measured_sky(self.layouts[scan], sky, draw, case)

    def treated(self, realisation: Realisation, case: NoiseCase) -> Realisation:
        """The realisation after the remedies. All ranks must request their scans in step."""
        return remedied(self.layouts, realisation, case.remedies.resolved(case.lines), self.comm)

    def settings(
        self, methods: Sequence[Method], case: NoiseCase, examples: Sequence[Realisation]
    ) -> MapSettings:
        """The settings of methods that share a pass. Bright sources are found in `examples`."""
        first, periodic = methods[0], any(method.periodic_filter for method in methods)
        settings = MapSettings(**(first.solver or {"method": first.name}), periodic_filter=periodic)
        settings = replace(settings, stokes=self.stokes, filter_shape=case.remedies.filter_shape)
        if case.remedies.mask_sources and first.solver:
            mask = source_mask(self.layouts, examples, self.stokes, self.comm)
            settings = replace(settings, mask=mask)
        return settings

    def half(self, half: Half) -> list[ScanLayout]:
        """The scans, with the other half's samples flagged."""
        scans = zip(self.layouts, self._sources, self._numbers, strict=True)
        return [scan[0].flagged(half.outside(*scan)) for scan in scans]


class DataObserver(Observer):
    """A rank's share of the user's scans, with the flags, cuts and noise model of the real maps."""

    def __init__(self, observations: Observations, survey: Survey) -> None:
        self._observations, stokes = observations, observations.footprint.stokes
        # The glitches, jumps and sources found in the data are reused, and not searched for again.
        self._remedies = replace(
            observations.remedies, glitches=False, jumps=False, mask_sources=False
        )
        treated = Treated(survey, self._remedies, MapSettings(stokes=stokes))
        events = treated.replay(observations.cuts)
        models, _ = noise_for_map(treated, MapSettings(stokes=stokes), observations.noise)
        self._loading = ScanLoading(treated, models, None)
        keys, nside = self._loading.keys, observations.footprint.nside
        layouts, self._gauges = [], []
        for key in track(keys, "reading scans"):
            layout, signal = self._loading.load(key)
            layouts.append(layout.coarsened(nside))
            self._gauges.append(gauges_of(layout, np.asarray(signal), events[key]))
        super().__init__(layouts, keys, stokes, survey.comm)
        self._sources = [treated.sources[key] for key in keys]

    def data(self, scan: int) -> TOD:
        """The scan's real TOD, after the remedies."""
        return self._loading.load(self._numbers[scan])[1]

    def noise(self, draw: Draw, case: NoiseCase) -> Realisation:
        """A time constant delays only the sky, so its deconvolution alters only the noise."""
        deconvolving = Remedies(time_constant_s=self._remedies.time_constant_s)
        return remedied(self.layouts, super().noise(draw, case), deconvolving, self.comm)

    def treated(self, realisation: Realisation, case: NoiseCase) -> Realisation:
        tones = replace(self._remedies, time_constant_s=0.0)
        cleaned = remedied(self.layouts, realisation, tones, self.comm)
        return mended_alike(self.layouts, cleaned, self._gauges)

    def settings(
        self, methods: Sequence[Method], case: NoiseCase, examples: Sequence[Realisation]
    ) -> MapSettings:
        observations, method = self._observations, methods[0].name
        return MapSettings(
            method,
            self.stokes,
            filter_shape=observations.data.remedies.filter_shape,
            mask=or_within(None, observations.on_source),
            **observations.solver(method),
        )


@contextmanager
def observing(
    experiment: Experiment | Observations, case: NoiseCase, oversampling: int, comm: Comm
) -> Iterator[Observer]:
    """This rank's share of the scans. They can observe a sky at `oversampling` times the nside."""
    if isinstance(experiment, Observations):
        nside, own_noise = oversampling * experiment.footprint.nside, experiment.noise is None
        with held_warnings():  # the rule `data_treatment` already gave the warnings about the files
            survey = Survey(experiment.open(), nside, comm, {}, own_noise)
        with survey.team:
            yield DataObserver(experiment, survey)
        return
    numbers, team = share_scans(len(experiment.scans), comm)
    with team:
        fine = replace(experiment, nside=oversampling * experiment.nside)
        layouts = [one.coarsened(experiment.nside) for one in fine.layouts(case, numbers, team)]
        yield Observer(layouts, numbers, experiment.stokes, comm)

"""One MPI rank's share of the user's scans in the Monte Carlo."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.parallel import Comm
from stripeless._runtime.progress import held_warnings, track
from stripeless.analysis.observations import Observations
from stripeless.analysis.observer import Observer
from stripeless.analysis.remedies import mended_alike, remedied
from stripeless.api.checked_map import ScanLoading
from stripeless.api.noise import noise_for_map
from stripeless.api.survey import Survey
from stripeless.api.treatment import Treated
from stripeless.config.experiment import NoiseCase
from stripeless.config.selection import Method
from stripeless.data.remedies import Remedies
from stripeless.data.scan import TOD
from stripeless.mapmaking.batch import Realisation
from stripeless.mapmaking.settings import MapSettings
from stripeless.preprocess.jump_gauges import gauges_of
from stripeless.preprocess.sources import or_within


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
def observing_data(observations: Observations, oversampling: int, comm: Comm) -> Iterator[Observer]:
    nside, own_noise = oversampling * observations.footprint.nside, observations.noise is None
    with held_warnings():  # the rule `data_treatment` already gave the warnings about the files
        survey = Survey(observations.open(), nside, comm, {}, own_noise)
    with survey.team:
        yield DataObserver(observations, survey)

"""One MPI rank's scans in the Monte Carlo: they simulate TOD, and apply the remedies to it.

The scans belong to a simulated experiment (`Observer`) or to the user's data (`DataObserver`).
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from stripeless._kernels.random import Draw
from stripeless._runtime.parallel import Comm, share_scans
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.observations import Observations
from stripeless.analysis.remedies import remedied, source_mask
from stripeless.config.experiment import NoiseCase
from stripeless.config.selection import Method
from stripeless.data.scan import ScanLayout
from stripeless.io.reader import ScanReader
from stripeless.mapmaking.batch import Realisation
from stripeless.mapmaking.settings import MapSettings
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
        if not case.remedies.asked_for:  # such a job's digest leaves out `remedied`
            return realisation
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


@contextmanager
def observing(
    experiment: Experiment | Observations, case: NoiseCase, oversampling: int, comm: Comm
) -> Iterator[Observer]:
    """This rank's share of the scans. They can observe a sky at `oversampling` times the nside."""
    if isinstance(experiment, Observations):
        from stripeless.analysis.data_observer import observing_data  # it imports this module

        with observing_data(experiment, oversampling, comm) as observer:
            yield observer
        return
    numbers, team = share_scans(len(experiment.scans), comm)
    with team:
        fine = replace(experiment, nside=oversampling * experiment.nside)
        layouts = [one.coarsened(experiment.nside) for one in fine.layouts(case, numbers, team)]
        yield Observer(layouts, numbers, experiment.stokes, comm)

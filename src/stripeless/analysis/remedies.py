"""The remedies in the Monte Carlo: the same steps as `stripeless map`, on simulated TOD."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stripeless._runtime.parallel import ALONE, Comm
from stripeless.data.remedies import Remedies
from stripeless.data.scan import TOD, ScanLayout
from stripeless.mapmaking.batch import Realisation
from stripeless.mapmaking.filter_bank import EDGE, fill_gaps
from stripeless.mapmaking.settings import MapSettings
from stripeless.preprocess.cleaning import Cleaner
from stripeless.preprocess.jump_gauges import Gauge, mend_errors
from stripeless.preprocess.kept import Loaded, Loader
from stripeless.preprocess.sources import find_sources, or_within
from stripeless.simulate.tod import whole


def remedied(
    layouts: Sequence[ScanLayout], realisation: Realisation, remedies: Remedies, comm: Comm = ALONE
) -> Realisation:
    """The realisation after the remedies. All ranks must request their scans in step."""
    remedies = replace(remedies, mask_sources=False)
    if remedies == Remedies():
        return realisation
    cleaners: list[Cleaner] = []  # made on first use, since all ranks must make theirs together

    def tod(scan: int) -> TOD:
        if not cleaners:
            cleaners.append(Cleaner(_loaders(layouts, realisation), remedies, comm))
        layout, signal = cleaners[0].load(scan)
        # All realisations share the pointing's flags, so cut samples are filled in, not flagged.
        for row in {event.row for event in cleaners[0].events.get(scan, ())}:
            fill_gaps(signal[row], layout.bad(row), EDGE)
        return signal

    return tod


def mended_alike(
    layouts: Sequence[ScanLayout], realisation: Realisation, gauges: Sequence[list[Gauge]]
) -> Realisation:
    """The realisation with the jump correction applied wherever the real scans had a jump.

    The simulations have no jumps, so this gives them the error that the correction adds.
    """

    def tod(scan: int) -> TOD:
        if not gauges[scan]:
            return realisation(scan)
        layout, signal = _loaders(layouts, realisation)[scan]()
        mend_errors(layout, signal, gauges[scan])
        return signal

    return tod


def source_mask(
    layouts: Sequence[ScanLayout], realisations: Sequence[Realisation], stokes: str, comm: Comm
) -> Callable[[np.ndarray], np.ndarray] | None:
    """A `MapSettings.mask` of the bright sources in a first map of any of the `realisations`."""
    nside, loaders = layouts[0].pointing.nside, (_loaders(layouts, one) for one in realisations)
    found = [find_sources(own, nside, MapSettings(stokes=stokes), comm) for own in loaders]
    return or_within(None, np.unique(np.concatenate(found)))


def _loaders(layouts: Sequence[ScanLayout], realisation: Realisation) -> dict[int, Loader]:
    def load(scan: int) -> Loaded:
        layout = layouts[scan]
        return layout, whole(realisation(scan), layout.detectors).reshape(-1, layout.samples)

    return {scan: partial(load, scan) for scan in range(len(layouts))}

"""The Monte Carlo maps. The TOD is simulated as it is needed, and never stored.

Noise and signal are mapped apart, because every method is linear. `case_maps` adds them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.parallel import ALONE, Comm, share_scans
from stripeless._runtime.progress import log
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.products import (
    DATA,
    NOISE_ONLY,
    SKY_MODES,
    UNFILTERED,
    Footprint,
    MonteCarlo,
)
from stripeless.analysis.remedies import remedied, source_mask
from stripeless.config.experiment import NoiseCase
from stripeless.config.selection import Method
from stripeless.data.scan import TOD, ScanLayout
from stripeless.mapmaking.mapmaker import BatchMapper, Realisation
from stripeless.mapmaking.settings import MapSettings
from stripeless.simulate.contaminants import contaminated_noise
from stripeless.simulate.faults import read_out
from stripeless.simulate.sky import Sky, SkyTOD

# From a kind of draw and its number, to what a scan sees of it.
Simulator = Callable[[str, int], Callable[[ScanLayout], TOD]]


def footprint(experiment: Experiment) -> Footprint:
    """The pixels that are hit, and which of them can be solved."""
    space = BatchMapper(experiment.layouts(), MapSettings("bin")).space
    return Footprint(experiment.nside, space.pixels, space.hits, space.solved)


def noise_maps(
    experiment: Experiment,
    noise: NoiseCase,
    methods: list[Method],
    seed: int,
    realisations: range,
    comm: Comm = ALONE,
) -> MonteCarlo:
    """`KIND/METHOD` of the data's noise and of that for the noise bias: (realisation, pixel, 2).

    The methods share one pass over the TOD, so only the first may be a solver.
    """

    def simulate(kind: str, number: int) -> Callable[[ScanLayout], TOD]:
        return partial(contaminated_noise, draw=Draw(seed, kind, number), case=noise)

    return _maps(experiment, noise, methods, (DATA, NOISE_ONLY), realisations, simulate, comm)


def signal_maps(
    experiment: Experiment,
    noise: NoiseCase,
    methods: list[Method],
    skies: MonteCarlo,
    realisations: range,
    comm: Comm = ALONE,
) -> MonteCarlo:
    """`KIND/METHOD` of the noiseless skies. Of `noise`, only what acts on a sky is used."""
    pixels = skies.shared["pixels"]
    drawn = {kind: skies.take(f"{kind}/{UNFILTERED}", realisations) for kind in SKY_MODES}

    def simulate(kind: str, number: int) -> Callable[[ScanLayout], TOD]:
        qu = drawn[kind][number - realisations.start]
        sky = Sky.polarised(experiment.nside, pixels, qu)
        return lambda layout: read_out(layout, SkyTOD(layout, sky), noise.readout)

    return _maps(experiment, noise, methods, tuple(SKY_MODES), realisations, simulate, comm)


def _maps(
    experiment: Experiment,
    noise: NoiseCase,
    methods: Sequence[Method],
    kinds: Sequence[str],
    realisations: range,
    simulate: Simulator,
    comm: Comm,
) -> MonteCarlo:
    first, names = methods[0], [method.name for method in methods]
    log.info(f"{', '.join(names)}: realisations {realisations[0]} to {realisations[-1]}")
    periodic = any(method.periodic_filter for method in methods)
    settings = MapSettings(**(first.solver or {"method": first.name}), periodic_filter=periodic)
    settings = replace(settings, filter_shape=noise.remedies.filter_shape)
    simulate = lru_cache(1)(simulate)  # all the scans of a realisation see one sky
    numbers, team = share_scans(len(experiment.scans), comm)

    def tod(kind: str, number: int, scan: int) -> TOD:
        return simulate(kind, number)(layouts[scan])

    @lru_cache(1)  # what the remedies fit to a realisation serves all its scans
    def treated(kind: str, number: int) -> Realisation:
        return remedied(layouts, partial(tod, kind, number), noise, comm)

    def realisation(kind: str, number: int) -> Realisation:
        return lambda scan: treated(kind, number)(scan)

    with team:
        layouts = experiment.layouts(noise, numbers, team)
        if noise.remedies.mask_sources and first.solver:
            settings = replace(settings, mask=source_mask(layouts, [realisation(DATA, 0)], comm))
        mapper = BatchMapper(first.sees(layouts), settings, comm, also=names[1:])
        batch = mapper.maps([realisation(kind, n) for kind in kinds for n in realisations])
    arrays = {
        f"{kind}/{name}": maps
        for name, values in zip(names, batch.values.values(), strict=True)
        for kind, maps in zip(kinds, np.split(values, len(kinds)), strict=True)
    }
    shared = {"pixels": mapper.space.pixels, "weight": mapper.space.weight}
    if first.solver:  # (realisation, kind)
        arrays[f"iterations/{first.name}"] = batch.iterations.reshape(len(kinds), -1).T
        arrays[f"residuals/{first.name}"] = batch.residuals.reshape(len(kinds), -1).T
        shared |= {"history": batch.histories[0], "baseline_s": np.array(mapper.baseline_s[0])}
    return MonteCarlo(realisations, arrays, **shared)

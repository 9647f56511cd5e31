"""The Monte Carlo maps. The TOD is simulated as it is needed, and never stored.

Every method is linear, so noise and signal are mapped separately. `case_maps` adds them.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from stripeless._kernels.random import Draw
from stripeless._runtime.parallel import ALONE, Comm
from stripeless._runtime.progress import log, track
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.observations import Observations
from stripeless.analysis.observer import Observer, observing
from stripeless.analysis.products import DATA, NOISE_ONLY, UNFILTERED, Footprint, MonteCarlo
from stripeless.analysis.sky import SkyModel, scanned_skies
from stripeless.config.experiment import NoiseCase
from stripeless.config.selection import Method
from stripeless.mapmaking.batch import BatchMapper, Realisation
from stripeless.mapmaking.compression import ScanCompressor
from stripeless.mapmaking.mapmaker import MapMaker
from stripeless.mapmaking.settings import MapSettings

Simulator = Callable[[str, int], Realisation]  # takes the kind of draw and its realisation number


def footprint(experiment: Experiment | Observations) -> Footprint:
    """The pixels that the scans hit, and their weights. Only one scan is in memory at a time."""
    if isinstance(experiment, Observations):
        return experiment.footprint
    settings = MapSettings("bin", experiment.stokes)
    numbers = track(range(len(experiment.scans)), "scans")
    layouts = (layout for number in numbers for layout in experiment.layouts(numbers=[number]))
    space = MapMaker((ScanCompressor(one, settings).reduced() for one in layouts), settings).space
    return Footprint.of(space, space.solved, settings.stokes)


def noise_maps(
    experiment: Experiment | Observations,
    noise: NoiseCase,
    methods: list[Method],
    seed: int,
    realisations: range,
    comm: Comm = ALONE,
) -> MonteCarlo:
    """Noise maps by each method, named `KIND/METHOD`, each (realisation, pixel, stokes) in uK.

    There are two independent kinds: `data` is added to the signal, and `noise_only` gives the noise
    bias. The methods share one pass over the TOD, so only the first may be a solver.
    """
    with observing(experiment, noise, 1, comm) as observer:

        def simulate(kind: str, number: int) -> Realisation:
            return observer.noise(Draw(seed, kind, number), noise)

        counts = dict.fromkeys((DATA, NOISE_ONLY), len(realisations))
        return _maps(observer, noise, methods, counts, realisations, simulate)


def signal_maps(
    experiment: Experiment | Observations,
    noise: NoiseCase,
    methods: list[Method],
    skies: MonteCarlo,
    realisations: range,
    comm: Comm = ALONE,
) -> MonteCarlo:
    """Maps of the noiseless skies by each method, named `KIND/METHOD` as in `noise_maps`.

    Only the parts of `noise` that affect the signal are used, such as the knee that tunes a filter.
    """
    model, scanned = SkyModel.of(skies), scanned_skies(skies, realisations)
    with observing(experiment, noise, model.oversampling, comm) as observer:

        def simulate(kind: str, number: int) -> Realisation:
            return observer.sky(scanned(kind, number), model.draw(kind, number), noise)

        counts = {k: len(skies.held(f"{k}/{UNFILTERED}", realisations)) for k in model.kinds}
        return _maps(observer, noise, methods, counts, realisations, simulate)


def on_demand(observer: Observer, case: NoiseCase, simulate: Simulator) -> Simulator:
    """Wrap `simulate` to apply the remedies, and to do no work until a scan's TOD is requested."""

    @lru_cache(1)  # all scans of a realisation share its sky, and whatever the remedies fit
    def treated(kind: str, number: int) -> Realisation:
        return observer.treated(simulate(kind, number), case)

    return lambda kind, number: lambda scan: treated(kind, number)(scan)


def _maps(
    observer: Observer,
    case: NoiseCase,
    methods: Sequence[Method],
    counts: dict[str, int],
    realisations: range,
    simulate: Simulator,
) -> MonteCarlo:
    """Map the first `counts[kind]` of `realisations`, for each kind of draw."""
    first, names = methods[0], [method.name for method in methods]
    log.info(f"{', '.join(names)}: realisations {realisations[0]} to {realisations[-1]}")
    realisation = on_demand(observer, case, simulate)
    settings = observer.settings(methods, case, [realisation(DATA, 0)])
    mapper = BatchMapper(first.sees(observer.layouts), settings, observer.comm, also=names[1:])
    batch = mapper.maps([realisation(k, n) for k in counts for n in realisations[: counts[k]]])
    cuts = np.cumsum(list(counts.values()))[:-1]
    arrays = {
        f"{kind}/{name}": maps
        for name, values in zip(names, batch.values.values(), strict=True)
        for kind, maps in zip(counts, np.split(values, cuts), strict=True)
    }
    shared = {"pixels": mapper.hit.pixels, "weight": mapper.hit.weight}
    if first.solver and NOISE_ONLY in counts:  # (realisation, kind)
        arrays[f"iterations/{first.name}"] = batch.iterations.reshape(len(counts), -1).T
        arrays[f"residuals/{first.name}"] = batch.residuals.reshape(len(counts), -1).T
        shared |= {"history": batch.histories[0], "baseline_s": np.array(mapper.baseline_s[0])}
    return MonteCarlo(realisations, arrays, **shared)

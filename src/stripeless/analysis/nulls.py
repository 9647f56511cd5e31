"""Null tests and cross-spectra, from the maps of two halves of the data.

In a simulated case, the data contain the sky, the noise and the contaminants. The reference
simulations, against which they are tested, contain only the modelled noise, so a sky that failed to
cancel would fail the test too. A real sky, or one finer than the map's pixels, never cancels
exactly, so for those the reference simulations contain a sky as well.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd

from stripeless._kernels.random import Draw
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import ALONE, Comm
from stripeless._runtime.progress import log
from stripeless.analysis.data_observer import DataObserver
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.halves import Halves, SplitPower, UnusableSplit
from stripeless.analysis.maps import Simulator, on_demand
from stripeless.analysis.observations import Observations
from stripeless.analysis.observer import Observer, observing
from stripeless.analysis.products import DATA, Arrays, MonteCarlo
from stripeless.analysis.sky import SkyModel, scanned_skies
from stripeless.analysis.spectra import Result, bands_of, fiducial_of, make_estimator
from stripeless.analysis.window import window_within
from stripeless.config.analysis import BandEdges, WindowShape
from stripeless.config.experiment import NoiseCase
from stripeless.config.selection import UNCONTAMINATED, Method
from stripeless.mapmaking.batch import Realisation
from stripeless.simulate.sky import Sky
from stripeless.simulate.tod import SumTOD
from stripeless.spectra.debias import TT, Estimates, Skies, estimate
from stripeless.spectra.engines import SPECTRA
from stripeless.spectra.significance import null_test
from stripeless.spectra.window import Window

_SIMULATIONS = "null_simulations"
_TRANSFER_SKIES = 8  # of each kind. Few are needed, since sample variance cancels in the ratio
_FEWEST_TO_SEE_A_BIAS = 16
_LABELS, _BAND = ["case", "method", "split"], ["spectrum", "ell_min", "ell_max"]
_COLUMNS = {
    "null_tests": [*_LABELS, "realisation", "chi2", "dof", "pte", "simulations", "tt_pte"],
    "null_spectra": [*_LABELS, *_BAND, "observed", "mean", "std"],
    "cross_bandpowers": [*_LABELS, *_BAND, "value", "error", "input"],
}


@dataclass(frozen=True)
class NullSpectra:
    """The null and cross bandpowers of one split. All are empty if the split cannot be made."""

    split: str
    simulations: Arrays  # by method: (simulation, spectrum, band)
    data: Arrays  # by CASE/METHOD: (realisation, spectrum, band)
    cross: Arrays  # by CASE/METHOD: (value, error or input; spectrum, band)


def null_spectra(
    experiment: Experiment | Observations,
    cases: dict[str, NoiseCase],
    methods: list[Method],
    split: str,
    skies: MonteCarlo,
    shape: WindowShape,
    bands: BandEdges,
    beam_fwhm_arcmin: float,
    realisations: int,
    simulations: int,
    seed: int,
    engine: str = "fast",
    window: Window | None = None,
    debiased: Result | None = None,
    comm: Comm = ALONE,
) -> NullSpectra:
    """Map both halves of `split` for the data and the reference simulations, and take spectra.

    The `cases` share the reference simulations, so they may differ only in their contaminants. The
    halves get their own window, which lies inside `window` if that is given. For real data, every
    simulated sky is drawn from the spectra that were measured in `debiased`.
    """
    first, model = next(iter(cases.values())), SkyModel.of(skies)
    fiducial = fiducial_of(model.cl, model.stokes)
    scanned = scanned_skies(skies, range(realisations))
    if sky := debiased and debiased.measured:
        model = replace(model, cl=sky.spectra(model.at(sky.r), bands_of(bands)), r=sky.r)
        scanned = model.scanned
    with observing(experiment, first, model.oversampling, comm) as observer:
        real, result = isinstance(observer, DataObserver), NullSpectra(split, {}, {}, {})
        simulate = {
            name: on_demand(observer, case, _simulator(observer, case, model, scanned, seed))
            for name, case in cases.items()
        }
        settings = observer.settings(methods, first, [one(DATA, 0) for one in simulate.values()])
        try:
            halves = Halves(observer, methods, settings, split)
            ra_deg = experiment.meridian_deg if isinstance(experiment, Experiment) else None
            try:
                own = window_within(halves.footprint, window, shape, ra_deg)
                estimator = make_estimator(own, bands, engine, beam_fwhm_arcmin)
                master = estimator.master()
            except StripelessError as error:
                raise UnusableSplit(f"the halves share too little sky ({error})") from None
        except UnusableSplit as error:
            if not real:
                raise UnusableSplit(f"cannot split by {split}: {error}") from None
            if comm.rank == 0:
                log.warning(
                    f"there is no null test by {split}: {error}. Choose another split in "
                    "data.splits"
                )
            return result
        halves.prepare(simulations + realisations)

        def power(case: str, kind: str, count: int) -> dict[str, SplitPower]:
            return halves.power(estimator, [simulate[case](kind, n) for n in range(count)])

        reference = power(next(iter(cases)), _SIMULATIONS, simulations)
        result.simulations.update({m: master.decouple(one.null) for m, one in reference.items()})
        few, kinds = min(_TRANSFER_SKIES, realisations), model.transfer_kinds
        drawn = (np.array([model.pixelised(kind, n) for n in range(few)]) for kind in kinds)
        plain = (own.take(model.pixels, maps) for maps in drawn)
        debias = partial(
            estimate,
            master,
            fiducial_of(model.cl, model.stokes),
            noise=None,
            unfiltered=Skies(*map(estimator.engine.pseudo, plain)),
            seed=seed,
            scale_leakage=real,
        )
        for case in cases:
            if isinstance(observer, DataObserver):
                data = halves.power(estimator, [observer.data])
            else:
                data = power(case, DATA, realisations)
            altered = [] if all(m.keeps_signal for m in methods) else [*kinds]
            seen = [power(case, kind, few) for kind in altered]
            for method, found in data.items():
                cross = debias(
                    data=(reference[method] if real else found).cross,
                    filtered=Skies(*(one[method].cross for one in seen)) if seen else None,
                    observed=found.cross[0],
                )
                values, biased = cross.observed.value, _biased(cross)
                if real and biased.any():
                    values = np.where(biased[:, None], np.nan, values)
                    if comm.rank == 0:
                        log.warning(
                            f"{method} has no cross-spectra by {split} in "
                            f"{', '.join(compress(SPECTRA, biased))}, because those halves share "
                            "noise: for them, choose another split in data.splits"
                        )
                result.data[f"{case}/{method}"] = master.decouple(found.null)
                summary = values, cross.errors, master.expected(*fiducial)
                result.cross[f"{case}/{method}"] = np.array(summary)
    return result


def _simulator(
    observer: Observer,
    case: NoiseCase,
    model: SkyModel,
    scanned: Callable[[str, int], Sky],
    seed: int,
) -> Simulator:
    """Simulates sky plus noise for `DATA`, and a noiseless sky for the transfer function's kinds.

    The reference simulations have noise, and a sky only if the real one would not cancel.
    """
    real = isinstance(observer, DataObserver)
    modelled = case if real else case.model_copy(update=UNCONTAMINATED)

    def simulate(kind: str, number: int) -> Realisation:
        held = modelled if kind == _SIMULATIONS else case
        noise = observer.noise(Draw(seed, kind, number), held)
        if kind == _SIMULATIONS and not real and model.oversampling == 1:
            return noise
        drawn = (model.scanned if kind == _SIMULATIONS else scanned)(kind, number)
        sky = observer.sky(drawn, model.draw(kind, number), held)
        return (
            (lambda scan: SumTOD(sky(scan), noise(scan))) if kind in (DATA, _SIMULATIONS) else sky
        )

    return simulate


def _biased(cross: Estimates) -> np.ndarray:
    """Whether each simulated cross-spectrum is biased, as it is if the halves share noise."""
    limit = np.maximum(cross.errors / 2, 5 * cross.mean.error)
    enough = len(cross.bandpowers.value) >= _FEWEST_TO_SEE_A_BIAS
    return np.any(np.abs(cross.mean.value - cross.input) > limit, axis=1) & enough


def null_tables(
    spectra: list[NullSpectra], cases: list[str], bands: BandEdges
) -> dict[str, pd.DataFrame]:
    """Each realisation's chi-squared and PTE, and the first one's null and cross bandpowers.

    The chi-squared covers EE, BB and EB. TT gets a separate PTE, since its noise differs.
    """
    edges = bands_of(bands)
    rows: dict[str, list[tuple[Any, ...]]] = {name: [] for name in _COLUMNS}

    def by_band(*columns: np.ndarray) -> Iterator[tuple[Any, ...]]:
        for at in np.ndindex(columns[0].shape):
            band = SPECTRA[at[0]], edges.ell_min[at[1]], edges.ell_max[at[1]]
            yield *labels, *band, *(column[at] for column in columns)

    for case, one in product(dict.fromkeys(cases), spectra):
        for method, reference in one.simulations.items():
            if (key := f"{case}/{method}") not in one.data:
                continue
            labels = case, method, one.split
            for number, observed in enumerate(one.data[key]):
                test, tt_pte = null_test(observed[:TT], reference[:, :TT]), None
                if observed[TT:].size:
                    tt_pte = null_test(observed[TT], reference[:, TT]).pte
                rows["null_tests"].append((*labels, number, *test, len(reference), tt_pte))
            usual = reference.mean(axis=0), reference.std(axis=0, ddof=1)
            rows["null_spectra"] += by_band(one.data[key][0], *usual)
            rows["cross_bandpowers"] += by_band(*one.cross[key])
    return {name: pd.DataFrame(rows[name], columns=_COLUMNS[name]) for name in _COLUMNS}

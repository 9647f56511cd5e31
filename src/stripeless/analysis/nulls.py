"""Null tests: the spectra of half the difference between the maps of two halves of the data.

The data hold the sky, the noise and the contaminants. The simulations that judge them hold the
noise model alone, so a sky that failed to cancel would fail the test too.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from stripeless._kernels.random import Draw
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.products import DATA, UNFILTERED, Arrays, MonteCarlo
from stripeless.analysis.remedies import remedied, source_mask
from stripeless.analysis.spectra import bands_of, make_estimator
from stripeless.config.analysis import BandEdges
from stripeless.config.experiment import NoiseCase
from stripeless.config.selection import Method
from stripeless.data.scan import TOD, ScanLayout
from stripeless.mapmaking.mapmaker import BatchMapper, Realisation
from stripeless.mapmaking.settings import MapSettings
from stripeless.preprocess.splits import keep_half
from stripeless.simulate.contaminants import contaminated_noise
from stripeless.simulate.faults import read_out
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.sky import Sky, SkyTOD
from stripeless.simulate.tod import SumTOD
from stripeless.spectra.bands import Bands
from stripeless.spectra.estimator import Estimator
from stripeless.spectra.significance import null_test
from stripeless.spectra.window import Window, cosine_window, largest_disc

_SIMULATIONS = "null_simulations"
_SPECTRA = ("EE", "BB", "EB")
_DISTINCT = 1e-6
_AT_ONCE = 32  # pairs of maps in memory


@dataclass(frozen=True)
class NullSpectra:
    """One split and method. Each array is (realisation, spectrum, band)."""

    method: str
    split: str
    simulations: np.ndarray
    data: Arrays  # by case


def null_spectra(
    experiment: Experiment,
    cases: dict[str, NoiseCase],
    method: Method,
    split: str,
    skies: MonteCarlo,
    flat_fraction: float,
    bands: BandEdges,
    beam_fwhm_arcmin: float,
    realisations: int,
    simulations: int,
    seed: int,
    engine: str = "fast",
) -> NullSpectra:
    """The `cases` may differ only in their contaminants, since they share the simulations."""
    first = next(iter(cases.values()))
    layouts = experiment.layouts(first)
    pixels, qu = skies.shared["pixels"], skies.take(f"{DATA}/{UNFILTERED}", range(realisations))

    def simulated(number: int) -> Realisation:
        draw = Draw(seed, _SIMULATIONS, number)
        return remedied(layouts, lambda scan: NoiseTOD(layouts[scan], draw), first)

    def observed(case: NoiseCase, number: int) -> Realisation:
        def tod(scan: int) -> TOD:
            layout, sky = layouts[scan], Sky.polarised(experiment.nside, pixels, qu[number])
            seen = read_out(layout, SkyTOD(layout, sky), case.readout)
            return SumTOD(seen, contaminated_noise(layout, Draw(seed, DATA, number), case))

        return remedied(layouts, tod, case)

    solver = MapSettings(**(method.solver or {}))
    if first.remedies.mask_sources:
        solver = replace(
            solver, mask=source_mask(layouts, [observed(c, 0) for c in cases.values()])
        )
    halves = _Halves(solver, split, method.sees(layouts), simulations + realisations)
    disc = largest_disc(experiment.nside, halves.pixels, experiment.scan.ra_deg)
    window = cosine_window(experiment.nside, disc, flat_fraction)
    spectra = partial(halves.spectra, make_estimator(window, bands, engine, beam_fwhm_arcmin))
    noise = spectra(simulated, simulations)
    data = {name: spectra(partial(observed, case), realisations) for name, case in cases.items()}
    return NullSpectra(method.name, split, noise, data)


class _Halves:
    """The map-makers of a split's two halves. `pixels` are those that both solve."""

    def __init__(
        self, asked: MapSettings, split: str, layouts: list[ScanLayout], maps: int
    ) -> None:
        # The halves leave different modes unmeasured. For the sky to cancel, both must lose all.
        solver = replace(asked, drop_unmeasured=False, find_unmeasured=asked.drop_unmeasured)
        scans = list(enumerate(layouts))
        halves = ([keep_half(scan, k, split, half) for k, scan in scans] for half in (1, 2))
        self._method, self._mappers = solver.method, [BatchMapper(half, solver) for half in halves]
        for mapper in self._mappers:
            mapper.prepare(maps)
        self.pixels = np.intersect1d(*(m.space.pixels[m.space.solved] for m in self._mappers))

    def spectra(
        self, estimator: Estimator, tod: Callable[[int], Realisation], count: int
    ) -> np.ndarray:
        """The bandpowers of `count` difference maps, given each realisation."""
        window, found = estimator.window, []
        unmeasured = self._unmeasured_in(window)
        for start in range(0, count, _AT_ONCE):
            realisations = [tod(number) for number in range(count)[start:][:_AT_ONCE]]
            first, second = (
                window.take(mapper.space.pixels, mapper.maps(realisations).values[self._method])
                for mapper in self._mappers
            )
            flat = (first - second).reshape(len(first), -1) / 2
            flat -= flat @ unmeasured @ unmeasured.T
            found.append(estimator.bandpowers(flat.reshape(first.shape)))
        return np.concatenate(found)

    def _unmeasured_in(self, window: Window) -> np.ndarray:
        """An orthonormal basis of either half's unmeasured modes: (pixel * stokes, mode)."""
        found = [np.zeros((2 * len(window.pixels), 0))]
        for mapper in self._mappers:
            if mapper.unmeasured is not None:
                inside = mapper.unmeasured[np.searchsorted(mapper.space.pixels, window.pixels)]
                found.append(inside.reshape(len(found[0]), -1))
        vectors, sizes, _ = np.linalg.svd(np.hstack(found), full_matrices=False)
        return vectors[:, sizes > _DISTINCT * sizes.max(initial=0)]


def null_tables(
    spectra: list[NullSpectra], cases: list[str], bands: BandEdges
) -> dict[str, pd.DataFrame]:
    """Each realisation's chi² and probability (`null_tests`), and the first's `null_spectra`."""
    edges, tests, bandpowers = bands_of(bands), [], []
    for case, one in product(dict.fromkeys(cases), spectra):
        if case in one.data:
            labels = {"case": case, "method": one.method, "split": one.split}
            for number, observed in enumerate(one.data[case]):
                result = {"realisation": number, **null_test(observed, one.simulations)._asdict()}
                tests.append(labels | result | {"simulations": len(one.simulations)})
            rows = _bandpowers(edges, one.data[case][0], one.simulations)
            bandpowers += [labels | row for row in rows]
    return {"null_tests": pd.DataFrame(tests), "null_spectra": pd.DataFrame(bandpowers)}


def _bandpowers(bands: Bands, observed: np.ndarray, simulations: np.ndarray) -> Iterator[dict]:
    mean, std = simulations.mean(axis=0), simulations.std(axis=0, ddof=1)
    for at in np.ndindex(observed.shape):
        edges = {"ell_min": bands.ell_min[at[1]], "ell_max": bands.ell_max[at[1]]}
        values = {"observed": observed[at], "mean": mean[at], "std": std[at]}
        yield {"spectrum": _SPECTRA[at[0]]} | edges | values

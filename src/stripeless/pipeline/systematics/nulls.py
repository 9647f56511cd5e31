"""Null tests: the spectra of half the difference between the maps of two halves of the data.

The data hold the sky, the noise and the contaminants. The simulations that judge them hold the
noise model alone, so a sky that failed to cancel would fail the test too.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stripeless._kernels.random import Draw
from stripeless.config.experiment import NoiseCase
from stripeless.data.scan import TOD, ScanLayout
from stripeless.io.tables import write_csv
from stripeless.mapmaking.mapmaker import BatchMapper
from stripeless.mapmaking.settings import MapSettings
from stripeless.pipeline.draws import DATA, UNFILTERED
from stripeless.pipeline.methods import Method
from stripeless.pipeline.observation import Observation
from stripeless.pipeline.task import SHARED, Task
from stripeless.preprocess.splits import keep_half
from stripeless.simulate.contaminants import contaminated_noise
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.sky import Sky, SkyTOD
from stripeless.simulate.tod import SumTOD
from stripeless.spectra.bands import Bands
from stripeless.spectra.engines import make_engine
from stripeless.spectra.estimator import Master
from stripeless.spectra.significance import null_test
from stripeless.spectra.window import cosine_window, largest_disc

_SIMULATIONS = "null_simulations"
_SPECTRA = ("EE", "BB", "EB")
_DISTINCT = 1e-6
_AT_ONCE = 32  # pairs of maps in memory


def null_spectra(task: Task) -> None:
    """One split and method: (realisation, spectrum, band) for the simulations and for each case."""
    settings, seed = task.settings, task.settings["seed"]
    difference = _Difference(settings)
    qu = task.array(settings["skies"], f"{DATA}/{UNFILTERED}")
    nside, pixels = (
        settings["observation"]["nside"],
        task.array(settings["skies"], f"{SHARED}pixels"),
    )

    def simulated(number: int, layout: ScanLayout) -> TOD:
        return NoiseTOD(layout, Draw(seed, _SIMULATIONS, number))

    def observed(case: NoiseCase, number: int, layout: ScanLayout) -> TOD:
        sky = SkyTOD(layout, Sky(nside, pixels, np.pad(qu[number], ((0, 0), (1, 0)))))
        return SumTOD(sky, contaminated_noise(layout, Draw(seed, DATA, number), case))

    arrays = {_SIMULATIONS: difference.spectra(simulated, settings["simulations"])}
    for name, noise in settings["cases"].items():
        streams = partial(observed, NoiseCase.model_validate(noise))
        arrays[f"{DATA}/{name}"] = difference.spectra(streams, settings["realisations"])
    task.write(arrays)


class _Difference:
    """The two halves' map-makers, and an estimator on the largest disc that both solve."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        method, split = Method(**settings["method"]), settings["split"]
        asked = MapSettings(**(method.solver or {}))
        # The halves leave different modes unmeasured. For the sky to cancel, both must lose all.
        self._solver = replace(asked, drop_unmeasured=False, find_unmeasured=asked.drop_unmeasured)
        observation = Observation(**settings["observation"])
        self._layouts = observation.layouts(settings["model"])
        scans = list(enumerate(method.sees(self._layouts)))
        halves = ([keep_half(scan, k, split, half) for k, scan in scans] for half in (1, 2))
        self._mappers = [BatchMapper(layouts, self._solver) for layouts in halves]
        for mapper in self._mappers:
            mapper.prepare(settings["simulations"] + settings["realisations"])
        both = np.intersect1d(
            *(mapper.space.pixels[mapper.space.solved] for mapper in self._mappers)
        )
        disc = largest_disc(observation.nside, both, observation.strategy.ra_deg)
        window = cosine_window(observation.nside, disc, settings["flat_fraction"])
        bands = Bands.regular(**settings["bands"])
        self._engine = make_engine(window, bands, settings["engine"])
        self._master = Master(self._engine.coupling, bands, settings["beam_fwhm_arcmin"])
        self._unmeasured = self._unmeasured_in_window()

    def _unmeasured_in_window(self) -> np.ndarray:
        """An orthonormal basis of either half's unmeasured modes: (pixel * stokes, mode)."""
        window = self._engine.window
        found = [np.zeros((2 * len(window.pixels), 0))]
        for mapper in self._mappers:
            if unmeasured := mapper.destriper.unmeasured:
                inside = unmeasured.patterns[np.searchsorted(mapper.space.pixels, window.pixels)]
                found.append(inside.reshape(len(found[0]), -1))
        vectors, sizes, _ = np.linalg.svd(np.hstack(found), full_matrices=False)
        return vectors[:, sizes > _DISTINCT * sizes.max(initial=0)]

    def spectra(self, streams: Callable[[int, ScanLayout], TOD], count: int) -> np.ndarray:
        def scan_of(number: int, scan: int) -> TOD:
            return streams(number, self._layouts[scan])

        method, take, pseudo = self._solver.method, self._engine.window.take, []
        for start in range(0, count, _AT_ONCE):
            signals = [partial(scan_of, number) for number in range(count)[start:][:_AT_ONCE]]
            first, second = (
                take(mapper.space.pixels, mapper.maps(signals).values[method])
                for mapper in self._mappers
            )
            flat = (first - second).reshape(len(first), -1) / 2
            flat -= flat @ self._unmeasured @ self._unmeasured.T
            pseudo.append(self._engine.pseudo(flat.reshape(first.shape)))
        return self._master.decouple(np.concatenate(pseudo))


def null_tables(task: Task) -> None:
    """Every realisation's chi-squared and probability, and the first one's spectra."""
    bands, tests, spectra = Bands.regular(**task.settings["bands"]), [], []
    for test in task.settings["tests"]:
        labels = {key: test[key] for key in ("case", "method", "split")}
        arrays = task.read(test["spectra"])
        data, simulations = arrays[f"{DATA}/{test['case']}"], arrays[_SIMULATIONS]
        for number, observed in enumerate(data):
            result = null_test(observed, simulations)._asdict()
            tests.append(
                labels | {"realisation": number, **result, "simulations": len(simulations)}
            )
        spectra += [labels | row for row in _bandpowers(bands, data[0], simulations)]
    write_csv(task.outputs[0], tests)
    write_csv(task.outputs[1], spectra)


def _bandpowers(bands: Bands, observed: np.ndarray, simulations: np.ndarray) -> Iterator[dict]:
    mean, std = simulations.mean(axis=0), simulations.std(axis=0, ddof=1)
    for at in np.ndindex(observed.shape):
        edges = {"ell_min": bands.ell_min[at[1]], "ell_max": bands.ell_max[at[1]]}
        values = {"observed": observed[at], "mean": mean[at], "std": std[at]}
        yield {"spectrum": _SPECTRA[at[0]]} | edges | values

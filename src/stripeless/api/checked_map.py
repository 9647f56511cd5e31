"""Making one map of a survey with one set of remedies, and running the data check on it."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stripeless._runtime.errors import StripelessError
from stripeless.api.noise import ScanNoise, noise_for_map
from stripeless.api.survey import Survey
from stripeless.api.treatment import Treated
from stripeless.data.quality import Quality, UsedNoise
from stripeless.data.skymap import SkyMap
from stripeless.io.noise_table import Table
from stripeless.io.open import FilePath
from stripeless.mapmaking.compression import with_pairs_flagged
from stripeless.mapmaking.mapmaker import Solved, solve_scans
from stripeless.mapmaking.settings import SOLVED_METHODS, MapSettings
from stripeless.mapmaking.templates import against_ground, parse_template
from stripeless.preprocess.check import Examination, Symptom, examine
from stripeless.preprocess.findings import Options, Treatment
from stripeless.preprocess.kept import Loaded
from stripeless.preprocess.screen import LONGEST_BASELINE, Screen
from stripeless.preprocess.splits import Half

_GROUND_FILTERS = "azimuth", "polynomial_azimuth"
_REFERENCE_ITERATIONS, _REFERENCE_TOLERANCE = 200, 1e-4


@dataclass(frozen=True)
class CheckedMap:
    """This rank's share of a map, how it was made, and the symptoms that the check found."""

    sky: SkyMap
    settings: MapSettings  # with the defaults filled in
    treated: Treated
    noise_origin: str  # "stated", "fitted", "stated and fitted", or the name of a table
    binned_noise: bool  # whether any scan has binned PSDs
    correlated: bool  # whether any scan's noise is correlated between detectors
    symptoms: list[Symptom]
    options: Options


class MapAttempts:
    """Maps a survey once for each treatment, reusing the cleaned scans if the remedies are equal.

    `seconds` accumulates this rank's time in each step.
    """

    def __init__(
        self,
        survey: Survey,
        settings: MapSettings,
        drop_unmeasured: bool | None,
        table: Table | FilePath | None,
        half: Half | None,
        check: bool,
        keep_spectra: bool,
    ) -> None:
        self._checks, self._keep_spectra = check, keep_spectra
        self.survey, self._settings, self._drop = survey, settings, drop_unmeasured
        self._table, self._half = table, half
        self._treated: Treated | None = None
        self.seconds = dict.fromkeys(("read", "remedies", "noise", "solve", "check"), 0.0)

    def make(self, treatment: Treatment) -> CheckedMap:
        """Apply the remedies, choose the noise models, map and check. Every rank must call it."""
        check, keep_spectra = self._checks, self._keep_spectra
        survey, start = self.survey, time.perf_counter()
        treated = self._treated
        if treated is None or treated.remedies != treatment.remedies:
            treated = self._treated = Treated(survey, treatment.remedies, self._settings, treated)
        # The modes of Q and U that a ground template mimics hold mostly noise and ground, so by
        # default they are dropped. A template for each horn mimics some only if it lacks pairs.
        grounds = {parse_template(t)[0].shared_by for t in against_ground(treatment.templates)}
        drop = "detector" in grounds if self._drop is None else self._drop
        undecided = self._drop is None and grounds == {"horn"}
        settings = replace(
            self._settings, templates=treatment.templates, drop_unmeasured=drop, mask=treated.mask
        )
        settings = replace(
            settings, max_iterations=treatment.max_iterations, drop_if_polarised=undecided
        )
        start = self._count("remedies", start)
        models, origin = noise_for_map(
            treated, settings, self._table, treatment.refit_noise, treatment.spectrum
        )
        self._count("noise", start)

        scans = ScanLoading(treated, models, self._half)
        solved = self._solve(scans, settings, screen=check and not keep_spectra)
        if self._half and self._half.selection and not any(survey.comm.gather(scans.halved)):
            raise StripelessError(
                f"the half {self._half.text} is all of the data: the other half is empty"
            )
        sky, start = solved.sky, time.perf_counter()
        if undecided:
            settings = replace(settings, drop_unmeasured=sky.info.pop("drop_unmeasured"))
        symptoms, spectra = self._check(scans, settings, solved) if check else ([], [])
        cuts = treated.cuts()
        symptoms += [
            Symptom(cut.cause, cut.scan, cut.detector, cut.stop - cut.start)
            for cut in cuts
            if cut.cause in ("dead", "stuck")
        ]
        self._count("check", start)
        binned = any(noise.model.spectra is not None for noise in models.values())
        binned, correlated = (any(survey.comm.gather(own)) for own in (binned, scans.correlated))
        on_source = None if settings.mask is None else settings.mask(sky.pixels)
        quality = Quality(cuts, spectra if keep_spectra else None, scans.noise(), on_source)
        sky = replace(sky, quality=quality, marks=survey.marks())
        solves = settings.method in SOLVED_METHODS
        rate_hz = min(source.sample_rate_hz for source in survey.sources)
        options = Options(solves, self._table is None, origin == "fitted", rate_hz)
        return CheckedMap(sky, settings, treated, origin, binned, correlated, symptoms, options)

    def _count(self, step: str, start: float) -> float:
        """Add the time since `start` to a step, and return the start of the next."""
        self.seconds[step] += time.perf_counter() - start
        return time.perf_counter()

    def _solve(self, scans: ScanLoading, settings: MapSettings, screen: bool) -> Solved:
        """Make the map. With `screen`, take a quick look at each scan while it is in memory."""
        scans.screens, spent = {}, {"read": [0.0], "check": [0.0]}

        def load(key: int) -> Loaded:
            start = time.perf_counter()
            layout, signal = scans.load(key)
            loaded = time.perf_counter()
            if screen:
                solves = settings.method in SOLVED_METHODS
                short = solves and settings.baseline_samples(layout) <= LONGEST_BASELINE
                scans.screens[key] = Screen(layout.outside(settings.mask), signal, short)
            spent["read"].append(loaded - start)
            spent["check"].append(time.perf_counter() - loaded)
            return layout, signal

        solved = solve_scans([partial(load, key) for key in scans.keys], settings, self.survey.comm)
        for step, times in spent.items():
            self.seconds[step] += sum(times) / min(settings.threads, len(scans.keys))
        self.seconds["solve"] += solved.sky.info["seconds"]["solve"]
        return solved

    def _check(self, scans: ScanLoading, settings: MapSettings, solved: Solved) -> Examination:
        """Read the doubtful scans again, and examine them with the sky subtracted."""
        comm, asked = self.survey.comm, settings.method
        doubtful = scans.doubtful(solved)
        if asked not in SOLVED_METHODS and any(comm.gather(bool(doubtful))):
            # A filtered map has lost signal and a binned one has stripes, so subtract a rough
            # destriped map instead.
            settings = MapSettings(
                stokes=settings.stokes,
                tolerance=_REFERENCE_TOLERANCE,
                max_iterations=_REFERENCE_ITERATIONS,
                rough=True,
                threads=settings.threads,
                mask=settings.mask,
            )
            seconds = dict(self.seconds)
            solved = self._solve(scans, settings, screen=bool(scans.screens))
            doubtful, self.seconds = scans.doubtful(solved), seconds
        if not any(comm.gather(bool(doubtful))):
            return Examination([], [])
        assert solved.model is not None

        def load(key: int) -> Loaded:
            layout, signal = scans.load(key)
            return layout.outside(settings.mask), signal

        loaders = {key: partial(load, key) for key in doubtful}
        found = examine(loaders, solved.model, comm, scans.knows_drift)
        if asked in _GROUND_FILTERS and not against_ground(settings.templates):
            return found._replace(symptoms=[s for s in found.symptoms if s.kind != "ground"])
        return found


class ScanLoading:
    """Loads each treated scan with its chosen noise model, and flags the half that is not wanted.

    As scans are loaded, `correlated` records whether any has correlated noise, and `halved` whether
    the split has flagged any sample that would otherwise be used.
    """

    def __init__(self, treated: Treated, models: dict[int, ScanNoise], half: Half | None) -> None:
        self._treated, self._models, self._half = treated, models, half
        self.keys = list(treated.sources)
        self.screens: dict[int, Screen] = {}
        self.correlated = self.halved = False

    def load(self, key: int) -> Loaded:
        source = self._treated.sources[key]
        layout, signal = self._treated.loaders[key]()
        if key in self._models:
            layout = self._models[key].applied(layout, source.rows(layout.team))
        if self._half:
            outside = self._half.outside(layout, source, key)
            if np.any(outside if layout.flags is None else outside & ~layout.flags):
                self.halved = True
            layout = layout.flagged(outside)
        self.correlated |= layout.noise.correlated
        self._treated.survey.mark(source, layout)
        return with_pairs_flagged(layout), signal

    def noise(self) -> list[UsedNoise]:
        """The model of each scan that has a complete one. Left-out detectors have a NaN sigma."""
        used = []
        for key, source in self._treated.sources.items():
            model = source.noise
            if chosen := self._models.get(key):
                sigma = np.where(chosen.left_out, np.nan, chosen.model.sigma)
                model = replace(chosen.model, sigma=sigma)
            if model:
                used.append(UsedNoise(source.name, source.sample_rate_hz, source.names, model))
        return used

    def knows_drift(self, key: int) -> bool:
        """Whether the scan has a model of its 1/f noise, and not only a white-noise level."""
        return key in self._models or self._treated.sources[key].noise is not None

    def doubtful(self, solved: Solved) -> list[int]:
        """The keys of the scans that were not screened, or that failed their screening."""
        return [
            key
            for number, key in enumerate(self.keys)
            if key not in self.screens
            or not self.screens[key].passes(solved.model, solved.residual_baselines(number))
        ]

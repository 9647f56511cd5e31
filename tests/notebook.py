"""A very small experiment, and the stages called on it in turn, as from a notebook."""

from functools import partial

import numpy as np
import pandas as pd

from stripeless.analysis import maps, sky, spectra
from stripeless.analysis.case_maps import realisation_map
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.tables import tables
from stripeless.analysis.window import window
from stripeless.config import load_config
from stripeless.config.analysis import WindowShape
from stripeless.config.experiment import NoiseCase
from stripeless.config.layers import merge
from stripeless.config.selection import (
    level_of,
    meridian_of,
    methods_of,
    oversampling_of,
    resolution_of,
    rms_disc_of,
    sky_lmax,
    window_of,
)
from stripeless.config.sharing import SharedMaps
from stripeless.io.tables import write_csv
from stripeless.report.run import Run
from stripeless.spectra.window import Disc

NSIDE = 64
REAL_DATA = {"noise": "drifting", "prior": "cosine", "filter": "cosine"}  # as `stripeless map`
SMALL = {
    "realisations": 2,
    "noise_cases": {f"case{number}": None for number in range(1, 7)},
    "scan": {"hour_angles_h": [-3, 2], "duration_s": 1500, "sample_rate_hz": 2, "amplitude_deg": 8},
    "instrument": {"horns": 7, "spacing_deg": 3},
    "maps": {"nside": NSIDE, "rms_radius_deg": None},
    "spectra": {"bands": {"start": 20, "stop": 120, "width": 50}},
}


def write_spectra(path, lmax=3 * NSIDE):
    """As CAMB writes them: L, then D_l of TT, EE, BB and TE."""
    ell = np.arange(2, lmax + 1)
    rows = np.c_[ell, 1000 + 0 * ell, ell / 100, ell / 1000, 0 * ell]
    np.savetxt(path, rows, header="L TT EE BB TE")
    return path


def small_config(folder, **changes):
    """With spectra from a file, since CAMB takes seconds."""
    spectra = {"cosmology": {"cl_file": str(write_spectra(folder / "spectra.dat"))}}
    return load_config(overrides=merge(SMALL | spectra, changes))


class Notebook:
    """No files and no Snakemake. Cases share their maps just as they do in the workflow."""

    def __init__(self, config):
        self.config, self.numbers = config, range(config.realisations)
        self.beam = config.instrument.beam_fwhm_arcmin
        self.experiment = Experiment.of(config)
        self.theory = sky.fiducial_spectra(config.cosmology, sky_lmax(config))
        self.footprint = maps.footprint(self.experiment)
        self.window = window(self.footprint, WindowShape(**window_of(config)), meridian_of(config))
        drawn = self.beam, config.seed, self.numbers, oversampling_of(config)
        self.skies = sky.skies(self.theory, self.footprint, *drawn)
        self.shared = {source: SharedMaps(config, source) for source in ("noise", "signal")}
        self.methods = [
            (name, method)
            for name, case in config.noise_cases.items()
            for method in methods_of(case, config)
        ]
        self._made = {}

    def maps(self, source, case, method):
        job = self.shared[source].holding(case, method)
        key = job and (source, *job.wildcards.values())
        if job and key not in self._made:
            noise = {"noise": partial(maps.noise_maps, seed=self.config.seed)}
            stage = noise.get(source, partial(maps.signal_maps, skies=self.skies))
            self._made[key] = stage(
                self.experiment, NoiseCase(**job.noise), job.methods, realisations=self.numbers
            )
        return job and self._made[key]

    def parts(self, case, method):
        """The arguments with which a stage adds up a case's maps."""
        level = level_of(self.config.noise_cases[case])
        made = {source: self.maps(source, case, method) for source in self.shared}
        return {"level": level, "skies": self.skies, **made}

    def map(self, case, method, realisation=0):
        chosen = methods_of(self.config.noise_cases[case], self.config)[method]
        parts = self.parts(case, method) | {"realisation": realisation}
        return realisation_map(case, chosen, footprint=self.footprint, **parts)

    def results(self):
        config, estimator = self.config, {"window": self.window, "bands": self.config.spectra.bands}
        bias = partial(spectra.bias_spectra, **estimator, realisations=self.numbers)
        common = {"unfiltered": bias(self.skies), "coupling": spectra.coupling(**estimator)}
        common |= {
            "theory": self.theory,
            "beam_fwhm_arcmin": resolution_of(config),
            "seed": config.seed,
        }
        results, disc = [], rms_disc_of(config) and Disc(**rms_disc_of(config))
        for case, method in self.methods:
            parts = self.parts(case, method)
            data = spectra.case_spectra(
                case, method, **parts, **estimator, realisations=self.numbers, rms_disc=disc
            )
            biases = bias(parts["noise"]), parts["signal"] and bias(parts["signal"])
            sizes = {"level": parts["level"], "realisations": config.realisations}
            results.append(spectra.debias(data, *biases, **sizes, **estimator, **common))
        return results

    def tables(self):
        config = self.config
        bands, peak_ell = config.spectra.bands, config.spectra.peak_ell
        cases = config.noise_cases
        settings = cases, bands, peak_ell, {k: config.conventions_for(v) for k, v in cases.items()}
        return tables(self.results(), self.theory, self.experiment, *settings)


def as_run(folder, config, results):
    """A folder that the report can read, from the tables among a stage's results."""
    (folder / "config.json").write_text(config.model_dump_json())
    for name, table in results.items():
        if isinstance(table, pd.DataFrame):
            write_csv(folder / "tables" / f"{name}.csv", table)
    return Run(folder)

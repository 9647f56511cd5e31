"""The bias of r, and the coverage of its 68% intervals and of the bandpowers' errors.

    python benchmarks/r_coverage.py [--analyses 20] [--skies 50]

A small experiment is simulated from the time streams on. Each analysis has simulations of its own,
and treats further skies, one at a time, as the workflow does a user's data. The errors in the table
are from the scatter of the analyses.
"""

import argparse
from dataclasses import replace
from itertools import product

import numpy as np

from stripeless.analysis import maps, sky, spectra
from stripeless.analysis.case_maps import data_maps
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.window import window
from stripeless.config import load_config
from stripeless.config.analysis import WindowShape
from stripeless.config.selection import methods_of, sky_lmax
from stripeless.spectra.debias import BB, EE, Skies, estimate
from stripeless.spectra.measured_sky import TensorSkies, for_measured_sky

NOISE = {"neq_uK_sqrt_s": 0.5, "f_knee_hz": 0.05, "baseline_s": 4}
SMALL = {
    "noise_cases": {"case3": NOISE | {"filters": ["prewhiten", "polynomial"]}},
    "scan": {"hour_angles_h": [-3, 2], "duration_s": 1500, "sample_rate_hz": 2, "amplitude_deg": 8},
    "instrument": {"horns": 7, "spacing_deg": 3},
    "maps": {"nside": 64},
    "spectra": {"bands": {"start": 20, "stop": 120, "width": 25}},
    "conventions": {"noise": "drifting", "prior": "cosine", "filter": "cosine"},
}
CONFIG = load_config(overrides=SMALL)
EXPERIMENT, CASE = Experiment.of(CONFIG), CONFIG.noise_cases["case3"]
METHODS, BANDS = methods_of(CASE, CONFIG), CONFIG.spectra.bands
REALISATIONS, TRANSFER_SKIES = 100, 32  # the workflow's defaults
FIDUCIAL_R = 0.1, 0.0
TRUTHS = (0.0, 1), (0.1, 1), (0.1, 3)  # r, and the factor on EE


class Study:
    def __init__(self):
        self.footprint, self.beam = maps.footprint(EXPERIMENT), CONFIG.instrument.beam_fwhm_arcmin
        self.window = window(self.footprint, WindowShape())
        self.estimator = spectra.make_estimator(self.window, BANDS, beam_fwhm_arcmin=self.beam)
        self.master = self.estimator.master()
        self.theory = sky.spectra_for_r(CONFIG.cosmology, sky_lmax(CONFIG))

    def spectra(self, r, ee=1):
        cl = self.theory.cl * [[ee], [ee], [1], [ee]]
        cl[2] = self.theory.lensing_bb + r * self.theory.tensor_bb
        return replace(self.theory, cl=cl, r=r)

    def mapped(self, theory, seed, numbers, transfer_skies):
        """The skies, and each method's maps of them. Destriping returns them as they were."""
        skies = sky.skies(theory, self.footprint, self.beam, seed, numbers, 1, transfer_skies)
        filtered = maps.signal_maps(EXPERIMENT, CASE, [*METHODS.values()][1:], skies, numbers)
        return skies, dict.fromkeys(METHODS, filtered) | {"destripe": None}

    def simulate(self, seed, count):
        """One analysis's simulations by fiducial r, and its `count` data by truth, by method."""
        own, other, simulations, data = range(REALISATIONS), range(count), {}, {}
        noise = maps.noise_maps(EXPERIMENT, CASE, [*METHODS.values()], seed, own)
        noise_bias = spectra.bias_spectra(noise, self.window, BANDS, own)
        for r in FIDUCIAL_R:
            skies, signal = self.mapped(self.spectra(r), seed, own, TRANSFER_SKIES)
            plain = spectra.bias_spectra(skies, self.window, BANDS, own)
            filtered = spectra.bias_spectra(signal["prewhiten"], self.window, BANDS, own)
            for method in METHODS:
                parts = skies, noise, signal[method], self.window, BANDS, own
                both = spectra.case_spectra("", method, 1, *parts)
                seen, name = (filtered, method) if signal[method] else (plain, "sky")
                simulations[r, method] = {
                    "data": both["pseudo"],
                    "noise": noise_bias[f"noise_only/{method}"],
                    "unfiltered": Skies(plain["e_only/sky"], plain["b_only/sky"]),
                    "filtered": Skies(seen[f"e_only/{name}"], seen[f"b_only/{name}"]),
                    "tensors": (plain["tensor/sky"], seen[f"tensor/{name}"], both["with_tensors"]),
                }
        noise = maps.noise_maps(EXPERIMENT, CASE, [*METHODS.values()], seed + 1000, other)
        for truth in TRUTHS:
            skies, signal = self.mapped(self.spectra(*truth), seed + 1000, other, 1)
            for method in METHODS:
                found = data_maps(method, 1, skies, noise, signal[method], other).estimate
                inside = self.window.take(self.footprint.pixels, found)
                data[truth, method] = [self.estimator.engine.pseudo(one) for one in inside]
        return simulations, data

    def analyse(self, simulations, observed, fiducial_r, truth):
        """r, its error, whether its interval covers, the EE and BB errors that do, and the PTE."""
        theory, given = self.spectra(fiducial_r), dict(simulations)
        tensors = map(self.master.decouple, given.pop("tensors"))
        found = estimate(
            self.master, theory.cl[1:3], **given, observed=observed, scale_leakage=True
        )
        found, measured = for_measured_sky(found, TensorSkies(theory.tensor_bb, theory.r, *tensors))
        fit = measured.likelihood.fit(measured.fitted[None])
        true = self.master.expected(*self.spectra(*truth).cl[1:3])
        pulls = np.abs(found.observed.value - true) / found.errors
        bands = [np.mean(row[np.isfinite(row)] < 1) for row in pulls[[EE, BB]]]
        return fit.r[0], fit.sigma[0], fit.low[0] < truth[0] < fit.high[0], *bands, measured.pte


def mean_and_error(values, digits):
    means = values.mean(axis=1)
    return f"{means.mean():.{digits}f} ± {means.std(ddof=1) / np.sqrt(len(means)):.{digits}f}"


def report(study, analyses):
    print("| True r | EE | Fiducial r | Method | Mean r | Scatter | Mean error | r | EE | BB |")
    least = 1
    for truth, fiducial_r, method in product(TRUTHS, FIDUCIAL_R, METHODS):
        if truth[1] != 1 and fiducial_r:
            continue
        rows = [
            [
                study.analyse(own[fiducial_r, method], one, fiducial_r, truth)
                for one in data[truth, method]
            ]
            for own, data in analyses
        ]
        r, sigma, *covered, pte = np.moveaxis(rows, -1, 0)
        least = min(least, pte.min())
        print(
            f"| {truth[0]:g} | {truth[1]} | {fiducial_r:g} | {method} | {mean_and_error(r, 4)} | "
            f"{r.std():.3f} | {sigma.mean():.3f} |",
            *(f"{mean_and_error(100 * one, 1)} |" for one in covered),
            flush=True,
        )
    print(f"The worst fit of BB has a PTE of {least:.1g}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--analyses", type=int, default=20)
    parser.add_argument("--skies", type=int, default=50, help="that each analysis fits")
    args, study = parser.parse_args(), Study()
    report(study, [study.simulate(seed, args.skies) for seed in range(args.analyses)])


if __name__ == "__main__":
    main()

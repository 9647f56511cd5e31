"""The bias of r and the coverage of its 68% intervals, on independent simulations.

    python benchmarks/r_coverage.py [--realisations 2000]

A small experiment is simulated from the time streams on, at r = 0 and 0.1. The simulations are
cut into many analyses. Each debiases and fits its own share of further ones, with other seeds, as
the workflow does a user's data. The errors are from the scatter of the analyses.
"""

import argparse
from itertools import product

import numpy as np

from stripeless.analysis import maps, sky, spectra
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.inference import Templates, likelihood_of
from stripeless.analysis.window import window
from stripeless.config import load_config
from stripeless.config.analysis import WindowShape
from stripeless.config.selection import methods_of, sky_lmax
from stripeless.spectra.debias import BB, Skies, estimate

SMALL = {
    "noise_cases": {"case3": {"neq_uK_sqrt_s": 0.5, "f_knee_hz": 0.05, "baseline_s": 4}},
    "scan": {"hour_angles_h": [-3, 2], "duration_s": 1500, "sample_rate_hz": 2, "amplitude_deg": 8},
    "instrument": {"horns": 7, "spacing_deg": 3},
    "maps": {"nside": 64},
    "spectra": {"bands": {"start": 20, "stop": 120, "width": 25}},
    "conventions": {"noise": "drifting", "prior": "cosine", "filter": "cosine"},
}
CONFIG = load_config(overrides=SMALL)
METHODS = "destripe", "prewhiten"


def simulate(r, seed, count, footprint, estimator, kinds):
    """The theory, and pseudo-bandpowers by kind and method."""
    experiment, case = Experiment.of(CONFIG), CONFIG.noise_cases["case3"]
    theory = sky.fiducial_spectra(CONFIG.cosmology.model_copy(update={"r": r}), sky_lmax(CONFIG))
    methods, numbers = list(methods_of(case, CONFIG).values()), range(count)
    skies = sky.skies(theory, footprint, CONFIG.instrument.beam_fwhm_arcmin, seed, numbers)
    noise = maps.noise_maps(experiment, case, methods, seed, numbers)
    filtered = maps.signal_maps(experiment, case, methods[1:], skies, numbers)

    def pseudo(kind, method):
        seen = skies, "sky"  # destriping returns a sky of the map's own pixels as it was
        source, name = (filtered, method) if method == "prewhiten" else seen
        parts = [] if kind == "noise_only" else [source[f"{kind}/{name}"]]
        parts += [noise[f"{kind}/{method}"]] if kind in ("data", "noise_only") else []
        inside = estimator.window.take(footprint.pixels, sum(parts))
        return np.array([estimator.engine.pseudo(one) for one in inside])

    return theory, {(kind, method): pseudo(kind, method) for kind in kinds for method in METHODS}


def analyse(master, theory, simulations, data, method, rows):
    """The fits of `data[rows]`, by the analysis that has those rows of the simulations."""
    own = {key: values[rows] for key, values in simulations.items()}
    plain, filtered = (Skies(own["e_only", m], own["b_only", m]) for m in ("destripe", method))

    def debiased(pseudo):
        biases = own["noise_only", method], plain, filtered
        return estimate(master, tuple(theory.cl[1:3]), pseudo, *biases, scale_leakage=True)

    likelihood = likelihood_of(debiased(own["data", method]), Templates.of(theory))
    return likelihood.fit(debiased(data["data", method][rows]).bandpowers.value[:, BB])


def mean_and_error(values, digits):
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / np.sqrt(len(values)):.{digits}f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--realisations", type=int, default=2000)
    count = parser.parse_args().realisations
    footprint = maps.footprint(Experiment.of(CONFIG))
    weights, beam = window(footprint, WindowShape()), CONFIG.instrument.beam_fwhm_arcmin
    estimator = spectra.make_estimator(weights, CONFIG.spectra.bands, beam_fwhm_arcmin=beam)
    sizes, master = (count, footprint, estimator), estimator.master()
    kinds = "data", "noise_only", "e_only", "b_only"
    fiducials = {r: simulate(r, seed, *sizes, kinds) for seed, r in ((1, 0.1), (4, 0.0))}
    data = {r: simulate(r, seed, *sizes, kinds[:1])[1] for seed, r in ((2, 0.0), (3, 0.1))}
    print("| True r | Fiducial | Realisations | Method | Mean r | Scatter | Error | Covered, % |")
    for r, fiducial, each, method in product(data, fiducials, (100, 20), METHODS):
        shares = np.arange(count - count % each).reshape(-1, each)
        fits = [analyse(master, *fiducials[fiducial], data[r], method, rows) for rows in shares]
        best, low, high = np.swapaxes(fits, 0, 1)
        covered = 100 * np.mean((low < r) & (r < high), axis=1)
        print(
            f"| {r:g} | {fiducial:g} | {each} | {method} | {mean_and_error(best.mean(axis=1), 4)} "
            f"| {best.std():.3f} | {np.mean(high - low) / 2:.3f} | {mean_and_error(covered, 1)} |"
        )


if __name__ == "__main__":
    main()

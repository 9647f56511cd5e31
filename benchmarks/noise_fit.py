"""How near the noise fit comes to the truth, on simulated scans of each noise case.

    python benchmarks/noise_fit.py [--configfile FILE] [--cases NAME ...] [--realisations N]

Each line is the mean over detectors and realisations of fit / truth - 1, with its standard error.
"""

import argparse
import tempfile

import numpy as np

import stripeless
from stripeless.analysis.scan_files import write_realisation
from stripeless.api.noise import FINEST_NSIDE, noise_fits
from stripeless.api.survey import Survey
from stripeless.config import load_config
from stripeless.data.remedies import Remedies
from stripeless.mapmaking.settings import MapSettings
from stripeless.preprocess.noise_fit import pool_fits


def errors(fit, source):
    """Each detector's fractional errors, and the error of its mean correlation coefficient."""
    model, truth = fit.select(source.detectors.name).model, source.noise
    found = [
        getattr(model, key) / getattr(truth, key) - 1 for key in ("sigma", "f_knee_hz", "alpha")
    ]
    wanted = truth.correlation.matrix() if truth.correlation else np.eye(len(truth.sigma))
    return [*found, (model.correlation.matrix() - wanted).sum(axis=1) / max(len(wanted) - 1, 1)]


def summary(rows):
    values = np.hstack(rows)
    mean, error = values.mean(axis=1), values.std(axis=1) / np.sqrt(values.shape[1])
    cells = [f"{100 * m:+6.2f} ± {100 * e:4.2f}%" for m, e in zip(mean[:3], error, strict=False)]
    return "  ".join([*cells, f"{mean[3]:+.3f}"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--configfile", nargs="+", default=[])
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--realisations", type=int, default=1)
    args = parser.parse_args()
    config = load_config(args.configfile, {"conventions": {"noise": "drifting"}})  # as in real data
    print(f"{'case':10}{'fit':10}{'sigma':>14}{'knee':>16}{'slope':>16}{'rho':>8}")
    for case in args.cases or config.noise_cases:
        each_scan, together = [], []
        for realisation in range(args.realisations):
            with tempfile.TemporaryDirectory() as folder:
                paths = write_realisation(config, case, realisation, folder)
                with Survey(paths, FINEST_NSIDE, None, {}, own_noise=False) as survey:
                    settings = MapSettings(**survey.solving_for(None))
                    fits = noise_fits(survey, settings, Remedies(), True, "power-law")
                source = stripeless.open_scan(paths[0])
            each_scan += [errors(fit, source) for fit in fits]
            together += [errors(fit, source) for fit in pool_fits(fits)]
        print(f"{case:10}{'together':10}{summary(together)}")
        print(f"{case:10}{'per scan':10}{summary(each_scan)}", flush=True)


if __name__ == "__main__":
    main()

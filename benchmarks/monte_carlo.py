"""Where a full-size Monte Carlo job spends its time: one batch of a case's noise, on one core.

python benchmarks/monte_carlo.py [CASE]
"""

import cProfile
import pstats
import sys
from functools import partial

from stripeless._kernels.lanes import BATCH
from stripeless._kernels.random import Draw
from stripeless.analysis.experiment import Experiment
from stripeless.config import load_config
from stripeless.config.selection import solver_of
from stripeless.mapmaking.batch import BatchMapper
from stripeless.mapmaking.settings import MapSettings
from stripeless.simulate.noise import NoiseTOD

PARTS = {  # a function, and what its time stands for
    ("noise.py", "fill"): "simulating the noise",
    ("filter_bank.py", "apply"): "filtering",
    ("compression.py", "_add"): "binning",
    ("mapmaker.py", "_destripe"): "solving",
}


def main(name="case3"):
    config = load_config([])
    case = config.noise_cases[name]
    layouts = Experiment.of(config).layouts(case)
    periodic = config.conventions.filter == "periodic"
    settings = MapSettings(**solver_of(config, case.baseline_s), periodic_filter=periodic)
    mapper = BatchMapper(layouts, settings, also=case.filters)
    mapper.prepare(2 * config.realisations)

    def noise(number, scan):
        return NoiseTOD(layouts[scan], Draw(1, "profile", number))

    batch = [partial(noise, number) for number in range(BATCH)]
    mapper.maps(batch[:3])  # loads the kernels
    profile = cProfile.Profile()
    profile.runcall(mapper.maps, batch)
    stats = pstats.Stats(profile).strip_dirs()
    seconds = {(file, function): row[3] for (file, _, function), row in stats.stats.items()}
    samples = BATCH * sum(len(layout.detectors) * layout.samples for layout in layouts)
    for function, label in PARTS.items():
        each, share = seconds[function] / samples, seconds[function] / stats.total_tt
        print(f"{label}: {1e9 * each:.1f} ns a sample, {share:.0%}")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The jobs of `against_toast.py` that start from data in memory. Each prints one JSON line.

python our_map.py JOB FOLDER [NUMBER]
"""

import json
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import dataset
import numpy as np
from measure import peak_gb

from stripeless._kernels.random import Draw
from stripeless._runtime import parallel
from stripeless.mapmaking.batch import BatchMapper
from stripeless.mapmaking.mapmaker import map_scans
from stripeless.mapmaking.settings import MapSettings
from stripeless.simulate.noise import NoiseTOD
from stripeless.simulate.tod import whole

REPEATS = 3  # the median is reported


def settings_of(folder, **changes):
    about = dataset.read_about(folder)
    asked = {key: about[key] for key in ("stokes", "baseline_s", "tolerance")}
    return MapSettings(**{"prior": "independent", **asked, **changes})


def scans_in(folder):
    return sorted(folder.glob("scan*"))


def median_seconds(work, clock=time.process_time):
    """Time `work` after a first call, which loads or compiles the kernels."""
    result, times = work(), []
    for _ in range(REPEATS):
        parallel.world().gather(None)
        start = clock()
        work()
        times.append(clock() - start)
    return float(np.median(times)), result


def wall_time(folder, threads, comm=None):
    """From pixels, weights and samples in memory to the map, with all of our set-up."""
    comm, paths = comm or parallel.world(), scans_in(folder)
    scans = [dataset.read_scan(paths[k]) for k in comm.part(len(paths))]
    settings = settings_of(folder, threads=threads)
    seconds, _ = median_seconds(lambda: map_scans(scans, settings, comm), time.perf_counter)
    return {"seconds": seconds, "peak_gb": peak_gb()}


def side_by_side(folder, threads):
    """Each rank makes the whole map alone: the most that this machine's cores can give together."""
    seconds = wall_time(folder, threads, parallel.ALONE)["seconds"]
    return {
        "seconds": max(parallel.world().gather(seconds)) / parallel.world().size,
        "peak_gb": peak_gb(),
    }


def floor(folder):
    """One read of every sample, pixel and weight."""
    arrays = []
    for layout, signal in map(dataset.read_scan, scans_in(folder)):
        pointing = layout.pointing
        arrays += [signal, pointing.pixel, pointing.cos2psi, pointing.sin2psi]
    return {"seconds": median_seconds(lambda: [a.view(np.int32).max() for a in arrays])[0]}


def batch(folder, realisations):
    """Distinct noise realisations under the cross-detector prior. Simulating is not timed."""
    layouts = [dataset.read_scan(path)[0] for path in scans_in(folder)]
    settings, simulating = settings_of(folder, prior="correlated"), []

    def signal(number, scan):
        start, layout = time.process_time(), layouts[scan]
        noise = NoiseTOD(layout, Draw(1, "batch", number))
        streams = whole(noise, layout.detectors)
        simulating.append(time.process_time() - start)
        return streams

    warm = BatchMapper(layouts[:1], replace(settings, tolerance=0.1))
    warm.maps([partial(signal, 0)] * 3)
    simulating.clear()
    start, signals = time.process_time(), [partial(signal, k) for k in range(realisations)]
    maps = BatchMapper(layouts, settings).maps(signals)
    seconds = (time.process_time() - start - sum(simulating)) / realisations
    return {"seconds": seconds, "iterations": maps.iterations.mean(), "peak_gb": peak_gb()}


JOBS = wall_time, side_by_side, floor, batch

if __name__ == "__main__":
    job = next(job for job in JOBS if job.__name__ == sys.argv[1])
    found = job(Path(sys.argv[2]), *map(int, sys.argv[3:]))
    if parallel.world().rank == 0:
        print(json.dumps(found))

"""TOAST and stripeless on the same data, one after the other.

    python benchmarks/against_toast.py --toast-python PYTHON_WITH_TOAST --out benchmark.csv

Both solve for 1 s offsets under the per-detector prior, to a residual of 1e-6, on one core. At
full size it takes about 20 minutes, 6 GB of memory and 3 GB of scratch space. Times are
processor seconds, but in `two-cores`, which needs an idle machine and reads the wall clock.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import dataset
import numpy as np

from stripeless.io.tables import write_csv

HERE = Path(__file__).parent
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
PARTS = "paper-plain", "wide-plain", "wide-flagged", "wide-plate", "detectors", "two-cores"
ROUNDS = 3
WAYS = {  # the job, its ranks and their threads
    "one core": ("wall_time", 1, 1),
    "two ranks": ("wall_time", 2, 1),
    "two threads": ("wall_time", 1, 2),
    "each of two separate maps at once": ("side_by_side", 2, 1),
}
COLUMNS = "data", "work", "seconds", "iterations", "peak_gb", "residual_uK", "times_toast"


def run(*command, **environment):
    settings = os.environ | ONE_THREAD | environment
    done = subprocess.run(list(map(str, command)), env=settings, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def ours(*arguments, ranks=1, **environment):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    launch = [mpiexec, "-n", ranks] if ranks > 1 else []
    printed = run(*launch, sys.executable, HERE / "our_map.py", *arguments, **environment)
    return json.loads(printed.splitlines()[-1])


def toast(folder, options):
    script, result = HERE / "toast_map.py", folder / "toast.npz"
    printed = run(options.toast_python, script, folder, options.toast_width, result)
    squares = [float(x) for x in re.findall(r"relative residual = (\S+)", printed)]
    version = re.search(r"^version (\S+)", printed, re.MULTILINE)[1]
    ending = "" if squares[-1] <= 1e-12 else f", stalled at {squares[-1] ** 0.5:.0e}"
    found = {key: float(np.load(result)[key]) for key in ("seconds", "peak_gb")}
    return f"TOAST {version}{ending}", found | {"iterations": len(squares)}


def residual(folder, name):
    """The rms of Q and U about the true sky, over the better-hit half of the pixels."""
    coverage, sky, truth = (np.load(folder / f"{n}.npz") for n in ("ours", name, "truth"))
    pixels = coverage["pixels"][coverage["hits"] > np.median(coverage["hits"])]
    found, true = (m["values"][np.searchsorted(m["pixels"], pixels), -2:] for m in (sky, truth))
    return float(np.sqrt(np.mean((found - true) ** 2)))


def whole_command(folder, geometry, fraction):
    files, out = dataset.write_scan_files(folder, geometry, fraction), folder / "map.fits"
    options = "--nside", geometry.nside, "--baseline", 1, "--prior", "independent", "--threads", 1
    times = []
    for _ in range(2):  # the first may compile
        start = sum(os.times()[2:4])
        run(sys.executable, "-m", "stripeless", "map", *files, "--out", out, *options)
        times.append(sum(os.times()[2:4]) - start)
    return {"seconds": times[-1]}


def compare(folder, part, options):
    """Yield each piece of work on one data set, and what it measured."""
    name, variant = part.split("-")
    geometry = dataset.GEOMETRIES[name]
    dataset.write(folder, geometry, variant, options.fraction)
    one = ours("in_memory", folder)
    label, theirs = toast(folder, options)
    yield label, theirs | {"residual_uK": residual(folder, "toast")}
    yield "one map", one | {"residual_uK": residual(folder, "ours")}
    yield "one map, a scan in memory at a time", ours("streamed", folder)
    if variant == "plain":
        yield "one read of the samples", ours("floor", folder)
        yield f"each of {options.batch} realisations", ours("batch", folder, options.batch)
        yield "whole command from files", whole_command(folder, geometry, options.fraction)
    if part == "paper-plain":
        cold = ours("streamed", folder, NUMBA_CACHE_DIR=str(folder / "empty"))
        yield "first map, with nothing compiled", {"seconds": cold["seconds"]}


def two_cores(folder, _, options):
    for name, geometry in dataset.GEOMETRIES.items():
        dataset.write(folder / name, geometry, "plain", options.fraction)
        seconds = {label: [] for label in WAYS}
        for _ in range(ROUNDS):  # in turns, because a shared machine's speed drifts
            for label, (job, ranks, threads) in WAYS.items():
                found = ours(job, folder / name, threads, ranks=ranks)
                seconds[label].append(found["seconds"])
        for label, times in seconds.items():
            yield f"{name}, {label}", {"seconds": np.median(times)}


def many_detectors(folder, *_):
    for horns in 19, 100, 500:
        yield f"{2 * horns} detectors", ours("detectors", folder, horns)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--toast-python", default=os.environ.get("TOAST_PYTHON", sys.executable))
    parser.add_argument("--toast-width", type=int, default=20, help="of TOAST's preconditioner")
    parser.add_argument("--fraction", type=float, default=1.0, help="of each scan's length")
    parser.add_argument("--batch", type=int, default=64, help="realisations")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, help="a CSV file for the table")
    options, rows = parser.parse_args(), []
    for part in options.only:
        with tempfile.TemporaryDirectory() as scratch:
            folder, toast_seconds = Path(scratch), None
            work = {"detectors": many_detectors, "two-cores": two_cores}.get(part, compare)
            for label, found in work(folder, part, options):
                toast_seconds = found["seconds"] if label.startswith("TOAST") else toast_seconds
                found["times_toast"] = toast_seconds and toast_seconds / found["seconds"]
                found = {key: float(f"{value:.4g}") for key, value in found.items() if value}
                print(f"{part}: {label}: {found}", flush=True)
                rows.append(dict.fromkeys(COLUMNS) | {"data": part, "work": label} | found)
        if options.out:
            write_csv(options.out, rows)


if __name__ == "__main__":
    main()

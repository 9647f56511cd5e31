"""TOAST and stripeless on the same data, one after the other.

    python benchmarks/against_toast.py --toast-python PYTHON_WITH_TOAST --out benchmark.csv

Both solve for 1 s offsets under the per-detector prior, to a residual of 1e-6, on one core. At
full size it takes about 20 minutes, 6 GB of memory and 6 GB of scratch space. Our steps are timed
by the wall clock, so it needs an idle machine.
"""

import argparse
import json
import os
import re
import sys
import tempfile
from pathlib import Path

import dataset
import numpy as np
from measure import mapped, rounded, run, solve_s

from stripeless import read_map
from stripeless.io.tables import write_csv

HERE = Path(__file__).parent
PARTS = "paper-plain", "wide-plain", "wide-flagged", "wide-plate", "two-cores"
ROUNDS = 3
WAYS = {  # the job, its ranks and their threads
    "one core": ("wall_time", 1, 1),
    "two ranks": ("wall_time", 2, 1),
    "two threads": ("wall_time", 1, 2),
    "each of two separate maps at once": ("side_by_side", 2, 1),
}
COLUMNS = "data", "work", "seconds", "command_s", "iterations", "peak_gb", "residual_uK"


def ours(*arguments, ranks=1):
    printed = run(sys.executable, HERE / "our_map.py", *arguments, ranks=ranks)
    return json.loads(printed.splitlines()[-1])


def toast(folder, options):
    script, result = HERE / "toast_map.py", folder / "toast.npz"
    printed = run(options.toast_python, script, folder, options.toast_width, result)
    squares = [float(x) for x in re.findall(r"relative residual = (\S+)", printed)]
    version = re.search(r"^version (\S+)", printed, re.MULTILINE)[1]
    ending = "" if squares[-1] <= 1e-12 else f", stalled at {squares[-1] ** 0.5:.0e}"
    found = {key: float(np.load(result)[key]) for key in ("seconds", "peak_gb")}
    return f"TOAST {version}{ending}", found | {"iterations": len(squares)}


def residual(folder, sky, coverage):
    """The rms of Q and U about the true sky, over the better-hit half of the pixels."""
    pixels = coverage["pixels"][coverage["hits"] > np.median(coverage["hits"])]
    maps = sky, np.load(folder / "truth.npz")
    found, true = (m["values"][np.searchsorted(m["pixels"], pixels), -2:] for m in maps)
    return float(np.sqrt(np.mean((found - true) ** 2)))


def compare(folder, part, options):
    """Yield each piece of work on one data set, and what it measured."""
    name, variant = part.split("-")
    geometry, out = dataset.GEOMETRIES[name], folder / "map.fits"
    files = dataset.write(folder, geometry, variant, options.fraction)
    flags = "--nside", geometry.nside, "--baseline", 1, "--prior", "independent"
    # Before TOAST and after it, because a shared machine's speed drifts. The first may compile.
    records = [mapped(files, out, *flags) for _ in range(3)][1:]
    label, theirs = toast(folder, options)
    records += [mapped(files, out, *flags)]
    sky = vars(read_map(out))
    yield label, theirs | {"residual_uK": residual(folder, np.load(folder / "toast.npz"), sky)}
    one = {key: np.median([r[key] for r in records]) for key in COLUMNS[3:6]}
    one |= {"seconds": np.median([solve_s(record) for record in records])}
    yield "one map", one | {"residual_uK": residual(folder, sky, sky)}
    yield "of which the check", {"seconds": np.median([r["seconds"]["check"] for r in records])}
    if variant == "plain":
        yield "one read of the samples", ours("floor", folder)
        yield f"each of {options.batch} realisations", ours("batch", folder, options.batch)
    if part == "paper-plain":
        cold = mapped(files, out, *flags, again=False, NUMBA_CACHE_DIR=str(folder / "empty"))
        whole = "command_s", "peak_gb"
        yield "first map, with nothing compiled", {key: cold[key] for key in whole}
        tiny = [mapped(files[:1], out, *flags, "--time", "..+20", again=False) for _ in range(3)]
        yield "a map of 20 s of data", {key: np.median([r[key] for r in tiny]) for key in whole}


def two_cores(folder, _, options):
    for name, geometry in dataset.GEOMETRIES.items():
        dataset.write(folder / name, geometry, "plain", options.fraction)
        runs = {label: [] for label in WAYS}
        for _ in range(ROUNDS):  # in turns, because a shared machine's speed drifts
            for label, (job, ranks, threads) in WAYS.items():
                runs[label].append(ours(job, folder / name, threads, ranks=ranks))
        for label, own in runs.items():
            yield f"{name}, {label}", {key: np.median([r[key] for r in own]) for key in own[0]}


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
            work = two_cores if part == "two-cores" else compare
            for label, found in work(folder, part, options):
                toast_seconds = found["seconds"] if label.startswith("TOAST") else toast_seconds
                row = dict.fromkeys(COLUMNS) | {"data": part, "work": label} | found
                for key, ratio in ("seconds", "times_toast"), ("command_s", "command_times_toast"):
                    row[ratio] = toast_seconds and row[key] and toast_seconds / row[key]
                rows.append(rounded(row))
                print({key: value for key, value in rows[-1].items() if value}, flush=True)
        if options.out:
            write_csv(options.out, rows)


if __name__ == "__main__":
    main()

"""What each thing that real data need costs, as a multiple of the plain map.

    python benchmarks/real_work.py --out real_work.csv

The data are two of the wide scans, 45 million samples. Every map has the data check on. Each figure
is the median over some rounds, taken in turn because a shared machine's speed drifts.
"""

import argparse
import tempfile
from pathlib import Path

import dataset
import numpy as np
from measure import mapped, rounded, solve_s

from stripeless.io.tables import write_csv

GEOMETRY = dataset.GEOMETRIES["wide"]
WORK = {  # the data, and the flags
    "plain": ("plain", "--baseline 1"),
    "5% flagged": ("flagged", "--baseline 1"),
    "azimuth template": ("plain", "--baseline 1 --template azimuth"),
    "ground template": ("plain", "--baseline 1 --template ground"),
    "common-mode template": ("plain", "--baseline 1 --template common-mode"),
    "noise fit, and the map": ("plain", "--baseline 1 --refit-noise"),
    "gls": ("plain", "--method gls"),
}


def figures(record):
    seconds = record["seconds"]
    found = {key: record[key] for key in ("iterations", "command_s", "peak_gb")}
    return found | {"solve_s": solve_s(record), "read_s": seconds["read"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--fraction", type=float, default=1.0, help="of each scan's length")
    parser.add_argument("--out", type=Path, help="a CSV file for the table")
    args, runs = parser.parse_args(), {name: [] for name in WORK}
    with tempfile.TemporaryDirectory() as scratch:
        files, out = {}, Path(scratch, "map.fits")
        for variant in "plain", "flagged":
            scans = dataset.write(Path(scratch, variant), GEOMETRY, variant, args.fraction)
            files[variant] = scans[0], scans[-1]  # one rising and one setting
        for number in range(args.rounds + 1):
            for name, (variant, flags) in WORK.items():
                words = "--nside", GEOMETRY.nside, *flags.split()
                # A first round on a little of the data compiles the kernels.
                little = () if number else ("--time", "..+400")
                found = figures(mapped(files[variant], out, *words, *little, again=number > 0))
                if number:
                    runs[name].append(found)
                    print(f"{name}: {rounded(found)}", flush=True)
    rows = [
        {"work": name} | {key: float(np.median([one[key] for one in own])) for key in own[0]}
        for name, own in runs.items()
    ]
    for row in rows:
        row["times_plain_solve"] = row["solve_s"] / rows[0]["solve_s"]
        row["times_plain_command"] = row["command_s"] / rows[0]["command_s"]
        row["times_plain_memory"] = row["peak_gb"] / rows[0]["peak_gb"]
        print(rounded(row))
    if args.out:
        write_csv(args.out, list(map(rounded, rows)))


if __name__ == "__main__":
    main()

"""How the time and peak memory of `stripeless map` grow at ten times the scans or the detectors.

    python benchmarks/scaling.py --out scaling.csv

What a tiny map with the same flags costs (start-up, libraries, compiled kernels) is taken off, so
that it cannot flatter the ratios. Linear growth gives 10. The files take 2 GB at a time.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import yaml
from measure import mapped, rounded, run, solve_s

from stripeless.io.tables import write_csv

FACTOR, RATE_HZ, NSIDE = 10, 50, 512
SIZES = {"short": (6, 12, 300), "long": (2, 4, 5970)}  # scans, horns and seconds
NOISE = {"neq_uK_sqrt_s": 50, "f_knee_hz": 0.2, "alpha": 1, "rho": 0.2}
FAULTS = {
    "lines": {"frequency_hz": 1.4, "amplitudes_uK": [1000, 400]},
    "glitches": {"per_hour": 20, "amplitude_uK": 2e5},
    "hot": {"detectors": 1, "factor": 30},
}
WORK = {  # the noise case, and the flags
    "plain": ("clean", []),
    "ground template": ("clean", ["--template", "ground"]),
    "auto": ("faulty", ["--auto"]),
}


def simulate(folder, case, scans, horns, duration_s):
    """Scans of the paper's patch, rising and setting in turn, so that any few cross each other."""
    hours = [(-1) ** k * (1.5 + 1.7 * (0.618 * k % 1)) for k in range(scans)]
    config = {
        "scan": {"hour_angles_h": hours, "duration_s": duration_s, "sample_rate_hz": RATE_HZ},
        "instrument": {"horns": horns, "spacing_deg": 0.5 * (19 / horns) ** 0.5},
        "noise_cases": {"clean": NOISE, "faulty": NOISE | FAULTS},
        "maps": {"nside": NSIDE},
        "spectra": {"bands": {"stop": 225}},
    }
    path, out = folder / "config.yaml", folder / case
    path.write_text(yaml.safe_dump(config | {"season": None, "studies": None}))
    words = "simulate", "--case", case, "--out", out, "--configfile", path
    run(sys.executable, "-m", "stripeless", *words)
    return sorted(out.glob("*.h5"))


def costs(size, repeats=1):
    """The record of each kind of work on data of one size. A first repeat may compile."""
    with tempfile.TemporaryDirectory() as scratch:
        files = {case: simulate(Path(scratch), case, *size) for case in ("clean", "faulty")}
        out = Path(scratch, "map.fits")
        return {
            name: mapped(files[case], out, "--nside", NSIDE, *flags, again=False)
            for name, (case, flags) in [*WORK.items()] * repeats
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=SIZES, default=SIZES)
    parser.add_argument("--out", type=Path, help="a CSV file for the table")
    args, rows = parser.parse_args(), []
    tiny = costs((2, 2, 300), repeats=2)
    for length in args.only:
        scans, horns, duration_s = SIZES[length]
        sizes = (scans, horns), (FACTOR * scans, horns), (scans, FACTOR * horns)
        found = [costs((*size, duration_s)) for size in sizes]
        for name in WORK:
            for size, records in zip(sizes, found, strict=True):
                record, floor, least = records[name], tiny[name], found[0][name]
                row = {"work": name, "scan_s": duration_s, "scans": size[0]}
                row |= {"detectors": 2 * size[1], "solve_s": solve_s(record)}
                row |= {key: record[key] for key in ("command_s", "peak_gb", "iterations")}
                for key, label in ("command_s", "times_the_time"), ("peak_gb", "times_the_memory"):
                    row[label] = (record[key] - floor[key]) / (least[key] - floor[key])
                rows.append(rounded(row | {"remedies": record.get("auto", {}).get("flags")}))
                print(rows[-1], flush=True)
        if args.out:
            write_csv(args.out, rows)


if __name__ == "__main__":
    main()

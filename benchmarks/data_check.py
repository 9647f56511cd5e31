"""What the data check adds to a plain map of clean data.

    python benchmarks/data_check.py [FOLDER ...]

Without folders it simulates the paper's four scans, 90.7 million samples in 2 GB of files, and
eight scans a twentieth as long. Times are processor seconds, the least of several runs in turn.
"""

import argparse
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scaling import command, simulate

import stripeless

ROUNDS = 5


def in_process(folder, nside, check):
    start = time.process_time()
    sky = stripeless.make_map(folder, nside, check=check)
    if sky.info["findings"]:
        raise SystemExit(f"{folder} is not clean: {sky.info['findings'][0]}")
    return time.process_time() - start


def as_command(folder, nside, check):
    with tempfile.TemporaryDirectory() as scratch:
        flags = [
            "--out",
            Path(scratch, "map.fits"),
            "--nside",
            nside,
            *["--no-check"] * (not check),
        ]
        return command("map", folder, *flags)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "folders", nargs="*", type=Path, help="of clean scans that state their noise"
    )
    parser.add_argument("--nside", type=int, default=1024)
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        folders = args.folders or [Path(scratch, "long"), Path(scratch, "short")]
        if not args.folders:
            for folder, shape in zip(folders, [(4, 5970), (8, 300)], strict=True):
                simulate(folder, *shape, SimpleNamespace(rate=100, nside=args.nside))
        print(f"{'data':12}{'way':12}{'plain, s':>10}{'checked, s':>12}{'added':>8}")
        for folder in folders:
            for way in in_process, as_command:
                runs = [
                    [way(folder, args.nside, check) for check in (False, True)]
                    for _ in range(ROUNDS)
                ]
                plain, checked = np.min(runs, axis=0)
                print(
                    f"{folder.name:12}{way.__name__:12}{plain:10.2f}{checked:12.2f}"
                    f"{checked / plain - 1:8.0%}"
                )


if __name__ == "__main__":
    main()

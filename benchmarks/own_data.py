"""The time and memory of the workflow on 100 million samples of a user's own, rule by rule.

    python benchmarks/own_data.py FOLDER [--realisations 100] [--oversampling 4] [TARGET ...]

The observations are those of docs/forecast.md, longer and at 100 Hz: 19 pairs of bolometers, a
half-wave plate, flagged turnarounds and a temperature sky. They are kept in FOLDER, and take 2 GB.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

SCHEDULE = """atacama small -22.958 -67.786 5200
2027-04-01 00:10:00 2027-04-01 02:00:00 0  deep 108 138 50 0 0
2027-04-01 05:50:00 2027-04-01 07:40:00 0  deep 222 252 50 1 0
2027-04-02 00:10:00 2027-04-02 02:00:00 45 deep 108 138 50 2 0
2027-04-02 05:50:00 2027-04-02 07:40:00 45 deep 222 252 50 3 0
"""
PLAN = """extends: own-data.yaml
scan: {schedule_file: schedule.txt, sample_rate_hz: 100}
instrument: {horns: 19, spacing_deg: 1, bolometers: true, hwp_hz: 2, beam_fwhm_arcmin: 30}
noise_cases: {expected: {neq_uK_sqrt_s: 10, f_knee_hz: 0.1, alpha: 1.5}}
"""
DATA = """extends: own-data.yaml
name: mine
realisations: {realisations}
data: {{files: [obs], methods: [destripe, prewhiten]}}
instrument: {{beam_fwhm_arcmin: 30}}
maps: {{sky_oversampling: {oversampling}}}
"""


def command(folder, *words):
    """Run `stripeless`, and return its seconds and the peak gigabytes of its largest process."""
    start = time.perf_counter()
    with open(folder / "run.log", "w") as log:
        words = sys.executable, "-m", "stripeless", *words
        process = subprocess.Popen(words, cwd=folder, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"stripeless failed: see {log.name}")
    return time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def seconds_by_rule(folder):
    """From Snakemake's record of each output. Jobs that run side by side both count."""
    records = (path for path in (folder / ".snakemake/metadata").rglob("*") if path.is_file())
    jobs = {one["job_hash"]: one for one in map(json.loads, map(Path.read_text, records))}
    seconds = Counter()
    for job in jobs.values():
        seconds[job["rule"]] += job["endtime"] - job["starttime"]
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("targets", nargs="*")
    parser.add_argument("--realisations", type=int, default=100)
    parser.add_argument("--oversampling", type=int, default=4)
    args = parser.parse_intermixed_args()
    folder = args.folder
    folder.mkdir(parents=True, exist_ok=True)
    files = {"schedule.txt": SCHEDULE, "plan.yaml": PLAN, "mine.yaml": DATA.format(**vars(args))}
    for name, text in files.items():
        (folder / name).write_text(text)
    if not (folder / "obs").exists():
        command(folder, "simulate", "--case=expected", "--out=obs", "--configfile=plan.yaml")
    for name in "results", ".snakemake":
        shutil.rmtree(folder / name, ignore_errors=True)
    total, peak = command(folder, "run", *args.targets, "--cores=2", "--configfile=mine.yaml")
    for rule, seconds in seconds_by_rule(folder).most_common(8):
        print(f"{rule:16} {seconds:5.0f} s {seconds / total:4.0%}")
    print(f"in all {total / 60:.1f} minutes, and {peak:.2f} GB in the largest process")


if __name__ == "__main__":
    main()

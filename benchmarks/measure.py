"""Times `stripeless map` in a process of its own, for the other benchmarks.

The process makes the map once, which gives the whole command's processor time and peak memory.
It then makes it again, which gives each step's time without that of loading the kernels.
"""

import gc
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Ranks that outnumber the cores must sleep while they wait.
SLEEPING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
}


def run(*command, ranks=1, **environment):
    """What a program prints."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    words = list(map(str, [mpiexec, "-n", ranks, *command] if ranks > 1 else command))
    settings = os.environ | ONE_THREAD | (SLEEPING if ranks > os.cpu_count() else {}) | environment
    done = subprocess.run(words, env=settings, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def mapped(scans, out, *flags, again=True, ranks=1, **environment):
    """The map's record, with `command_s` and `peak_gb` of the rank that needed most."""
    words = "map", *scans, "--out", out, "--quiet", *flags
    printed = run(sys.executable, __file__, int(again), *words, ranks=ranks, **environment)
    return json.loads(out.with_suffix(".json").read_text()) | json.loads(printed)


def solve_s(record):
    """All but starting, reading and writing. The data check counts."""
    return sum(record["seconds"][step] for step in ("remedies", "noise", "solve", "check"))


def rounded(row):
    return {key: float(f"{v:.4g}") if isinstance(v, float) else v for key, v in row.items()}


def peak_gb():
    """From Linux's own record, because `ru_maxrss` starts from the peak of the parent process."""
    status = Path("/proc/self/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * 1024 / 1e9


def main(again, *words):
    from stripeless import cli
    from stripeless._runtime import parallel

    gc.set_threshold(200_000)  # as `cli.program` does
    if cli.main(words):
        sys.exit(1)
    world = parallel.world()
    seconds, peaks = world.gather(time.process_time()), world.gather(peak_gb())
    if world.rank == 0:
        print(json.dumps({"command_s": max(seconds), "peak_gb": max(peaks)}))
    if int(again):
        sys.exit(cli.main(words))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Running the workflow as a user does, and comparing what two runs wrote."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from warm_snakemake import run_forked

from stripeless.io.tables import read_csv

ROOT = Path(__file__).resolve().parents[1]
TINY = ROOT / "tests" / "ci" / "tiny.yaml"
MAIN_TABLES = ("rms_residuals.csv", "bandpowers.csv", "significance.csv")
SIGNIFICANCE = "results/tiny/tables/significance.csv"  # its rule makes all the main tables
TIMEOUT_S = 900
SNAKEMAKE = sys.executable, "-m", "snakemake"


def workflow_command(*arguments, config=TINY):
    """Targets may come first in `arguments`; `config` is one file or a list of them."""
    files = config if isinstance(config, list | tuple) else [config]
    cores = [] if {"--cores", "--profile"} & set(arguments) else ["--cores", 2]
    given = ["--configfile", *files] if files else []
    words = [*given, *cores, "--snakefile", ROOT / "Snakefile", *arguments]
    return [*SNAKEMAKE, *map(str, words)]


def run_workflow(folder, *arguments, config=TINY, check=True, **options):
    """Any of `subprocess.run`'s options, such as `env`, gives Snakemake a new interpreter."""
    command = workflow_command(*arguments, config=config)
    if options:
        return run(command, folder, check, **options)
    return checked(run_forked(command[len(SNAKEMAKE) :], folder, TIMEOUT_S), check)


def run(command, folder, check=True, **options):
    done = subprocess.run(
        [str(word) for word in command],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=TIMEOUT_S,
        **options,
    )
    return checked(done, check)


def checked(done, check):
    assert done.returncode == 0 or not check, done.stdout[-6000:]
    return done


def planned(folder, *arguments, **options):
    """The jobs of a dry run, each as its rule and then its wildcards: `debias case3 destripe`."""
    output = run_workflow(folder, *arguments, "--dry-run", **options).stdout
    jobs = set()
    for block in re.split(r"^ *(?:local)?rule (?=\S+:$)", output, flags=re.MULTILINE)[1:]:
        wildcards = "".join(re.findall(r"wildcards: (.*)", block))
        values = re.sub(r"(^|, )(digest=\w+|\w+=)", " ", wildcards).split()
        jobs.add(" ".join([block.partition(":")[0], *values]))
    return jobs


def rules_of(jobs):
    return {job.split()[0] for job in jobs}


def results(folder):
    (only,) = (Path(folder) / "results").iterdir()
    return only


def snapshot(folder):
    """Every file under `folder`, with what would show that it was written again."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    stamps = {str(path.relative_to(folder)): path.stat() for path in files}
    return {name: (stamp.st_ino, stamp.st_ctime_ns) for name, stamp in stamps.items()}


def tickets(folder):
    """The jobs of the last run in `folder`, by the paths of their tickets."""
    found = Path(folder).glob("results/*/.stripeless/todo/*.json")
    return {path.relative_to(folder): json.loads(path.read_text()) for path in found}


def rerun_job(folder, ranks, output, **inputs):
    """Run a job of the last run again, on `ranks`. Returns its earlier output, and the new one."""
    ((ticket, job),) = (one for one in tickets(folder).items() if output in one[1]["outputs"][0])
    new = folder / job["outputs"][0]
    earlier = new.rename(new.with_name("earlier.npz"))
    (folder / ticket).write_text(json.dumps(job | {"inputs": job["inputs"] | inputs}))
    stripeless = sys.executable, "-m", "stripeless"
    run(["mpiexec", "-n", ranks, *stripeless, "stage", ticket, "--ranks", ranks], folder)
    return earlier, new


def assert_same_tables(folder, reference, tolerance=0.0):
    """The main tables agree, to `tolerance` times the largest value of each column."""
    for name in MAIN_TABLES:
        ours, theirs = (read_csv(results(run) / "tables" / name) for run in (folder, reference))
        assert len(ours) == len(theirs) > 0, name
        for column, expected in theirs.items():
            if not ours[column].equals(expected):
                limit, where = tolerance * expected.abs().max(), f"{name}: {column}"
                np.testing.assert_allclose(ours[column], expected, 0, limit, err_msg=where)

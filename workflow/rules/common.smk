"""Helpers for all rules: their stages, chunks, MPI ranks and resources."""

import functools
import sys
from pathlib import Path

from stripeless.config import selection
from stripeless.config.sharing import SharedMaps, as_wildcard, names_in, null_test_jobs
from stripeless.config.sweep_jobs import SharedSweep
from stripeless.mapmaking.settings import every_method
from stripeless.report import registry
from stripeless.workflow import preflight
from stripeless.workflow.folder import Folder
from stripeless.workflow.jobs import Stage
from stripeless.workflow.launcher import find_launcher
from stripeless.workflow.resources import Cost, Size, planned_experiment, season_cost, sweep_cost

with PLANNER.console.refusing():
    LAUNCHER = find_launcher(CONFIG.mpi, submitted=workflow.remote_exec)
    SWEEP = SharedSweep(CONFIG)
    if workflow.is_main_process:
        preflight.check_options(workflow)
        preflight.check_inputs(CONFIG)
        preflight.warn(CONFIG, LAUNCHER, SWEEP.idle_keys())
    SIZE = Size(CONFIG)

RESULTS = str(workflow.modifier.modify_path(workflow.pathvars.apply("<results>")))
FOLDER = Folder(Path(RESULTS))
RANKS = (CONFIG.mpi.ranks or min(SIZE.scans, 4)) if LAUNCHER else 1
CHUNK = min(CONFIG.chunk, CONFIG.realisations)
CHUNKS = [f"{n}-{min(n + CHUNK, CONFIG.realisations)}" for n in range(0, CONFIG.realisations, CHUNK)]

CASES = CONFIG.cases
METHODS = {name: selection.methods_of(case, CONFIG) for name, case in CASES.items()}
EACH_METHOD = [{"case": case, "method": method} for case in CASES for method in METHODS[case]]
MAPS = {source: SharedMaps(CONFIG, source) for source in ("noise", "signal")}
# Stages get a simulated experiment as an argument, and the user's observations as an input file.
SIMULATED = not CONFIG.data
EXPERIMENT = selection.experiment_of(CONFIG) if SIMULATED else None
NOISY_EXPERIMENT = {
    name: selection.noisy_experiment_of(CONFIG, case) if SIMULATED else None
    for name, case in CASES.items()
}
OBSERVATIONS = [] if SIMULATED else ["<work>/observations.npz"]
RESOLUTION = selection.resolution_of(CONFIG)
ESTIMATOR = {"bands": CONFIG.spectra.bands, "engine": CONFIG.spectra.engine}
SOLVER = CONFIG.maps.model_dump(include={"prior", "tolerance", "max_iterations"})
EXAMPLE = CONFIG.example
EXAMPLE_METHOD = selection.reference_of(CASES[EXAMPLE], CONFIG)
RUN_STAGE = "{params[0]:q} >{log:q} 2>&1"


wildcard_constraints:
    case="[^/]+",
    method="[^/]+",
    methods="[^/]+",
    key="[^/]+",
    value="[^/]+",
    chunk=r"\d+-\d+",
    realisation=r"0|[1-9]\d*",
    digest="[0-9a-f]{12}",


def stage(function, each=lambda w: {}, /, when=True, ranks=1, calls=(), **arguments):
    """A rule's param: it calls `function` with `arguments`, its named inputs and its wildcards.

    `each` gives the arguments that depend on the wildcards.
    """

    def launch(threads):
        count = ranks if CONFIG.mpi.ranks or workflow.remote_exec else min(ranks, threads)
        # Without -P, a folder in the user's working directory could shadow a package.
        stripeless = [sys.executable, "-P", "-m", "stripeless"]
        if count == 1:
            return stripeless
        return [*LAUNCHER, "-n", str(count), *stripeless, f"--ranks={count}"]

    both = (lambda w: arguments | each(w)) if when else None
    return Stage(PLANNER.jobs, FOLDER, (function, *calls), both, launch)


def output_of(rule, **wildcards):
    """The file of one job of a rule whose paths hold their job's digest."""
    with PLANNER.console.refusing():
        job = PLANNER.jobs.of(getattr(rules, rule).rule, **wildcards)
    return local(job.outputs[0])  # or a module's prefix would be added twice


def chunks_of(rule, chunks=CHUNKS, **wildcards):
    return [output_of(rule, **wildcards, chunk=chunk) for chunk in chunks]


def maps_of(source, wildcards, chunks):
    """The "noise" or "signal" maps of a case and method. Their path may name another case."""
    job = MAPS[source].holding(wildcards.case, wildcards.method)
    return chunks_of(f"{source}_maps", chunks, **job.wildcards) if job else []


def bias_spectra_of(source, wildcards):
    job = MAPS[source].holding(wildcards.case, wildcards.method)
    return chunks_of("bias_spectra", source=source, **job.wildcards) if job else []


def result_files(wildcards):
    return [output_of("debias", **job) for job in EACH_METHOD]


def level_of(wildcards):
    return {"level": selection.level_of(CASES[wildcards.case])}


def chunk_holding(wildcards):
    with PLANNER.console.refusing():
        preflight.check_map_file(CONFIG, wildcards.case, wildcards.method, wildcards.realisation)
    return [CHUNKS[int(wildcards.realisation) // CHUNK]]


def map_files_made(wildcards):
    """The map files that were asked for earlier, which the default target keeps up to date."""
    numbers = set(map(str, range(CONFIG.realisations)))
    folders = (Path(RESULTS, "maps", job["case"], job["method"]) for job in EACH_METHOD)
    there = {str(path) for one in folders for path in one.glob("*") if path.stem in numbers}
    return sorted({local(path) for path, _ in FOLDER.written(among=there)}) if there else []


def needs(cost=Cost(), ranks=1):
    """A rule's resources, from a `Cost` or a function that gives one. They grow with each retry."""

    def of(wildcards):
        return cost(wildcards) if callable(cost) else cost

    def mem_mb_per_cpu(wildcards, attempt, rulename):
        """Slurm uses this instead of `mem_mb`, which it would request on every node."""
        overruled = workflow.resource_settings.overwrite_resources.get(rulename, {})
        if not {"mem", "mem_mb", "mem_mib"} & set(overruled):
            return of(wildcards).mem_mb(ranks) * attempt

    resources = {
        "mem_mb": lambda wildcards, attempt: of(wildcards).mem_mb(ranks) * ranks * attempt,
        "runtime": lambda wildcards, attempt: of(wildcards).minutes(ranks) * attempt,
    }
    if ranks > 1:  # the Slurm executor refuses `mpi` with a single task
        resources |= {"mpi": LAUNCHER[0], "tasks": ranks, "cpus_per_task": 1}
        resources["mem_mb_per_cpu"] = mem_mb_per_cpu
    return resources

"""Helpers for all rules: each job's settings file, chunks, MPI ranks and resources."""

import functools
import math
import os
import sys
from pathlib import Path

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.machine import installed_version
from stripeless._runtime.progress import TERMINAL_VARIABLE
from stripeless.config import selection
from stripeless.config.load import stop_workflow
from stripeless.mapmaking.settings import every_method
from stripeless.report import registry
from stripeless.workflow.folder import LOCK, Outputs, claim
from stripeless.workflow.launcher import find_launcher
from stripeless.workflow.preflight import check_deployment, check_inputs, unsuited_conventions
from stripeless.workflow.resources import Cost, Costs, planned_experiment
from stripeless.workflow.settings import Settings
from stripeless.workflow.sharing import SharedMaps, as_wildcard, names_in, null_test_jobs
from stripeless.workflow.sweep import SharedSweep

try:
    if workflow.is_main_process:
        check_deployment(method.name for method in workflow.deployment_settings.deployment_method)
        check_inputs(CONFIG)
    LAUNCHER = find_launcher(CONFIG.mpi, submitted=workflow.remote_exec)
    COSTS = Costs(CONFIG)
except StripelessError as error:
    stop_workflow(error)

WORK = f"{RESULTS}/work"
SETTINGS = Settings(workflow, rules, WORK)
OUTPUTS = Outputs(SETTINGS, RESULTS, CONFIG.realisations, CONFIG.chunk)
RANKS = (CONFIG.mpi.ranks or min(COSTS.scans, 4)) if LAUNCHER else 1

CASES = CONFIG.cases
METHODS = {name: selection.methods_of(case, CONFIG) for name, case in CASES.items()}
EACH_METHOD = [{"case": case, "method": method} for case in CASES for method in METHODS[case]]
MAPS = {source: SharedMaps(CONFIG, f"{source}_maps", WORK) for source in ("noise", "signal")}
SWEEP = SharedSweep(CONFIG)
# Rules get a simulated experiment as a param, and the user's observations as an input file.
SIMULATED = not CONFIG.data
EXPERIMENT = selection.experiment_of(CONFIG) if SIMULATED else None
NOISY_EXPERIMENT = selection.noisy_experiment_of(CONFIG) if SIMULATED else None
OBSERVATIONS = [] if SIMULATED else [f"{WORK}/observations.npz"]
RESOLUTION = selection.resolution_of(CONFIG)
EXAMPLE = CONFIG.example
EXAMPLE_METHOD = selection.reference_of(CASES[EXAMPLE], CONFIG)

if "--unlock" in sys.argv:
    Path(RESULTS, LOCK).unlink(missing_ok=True)


wildcard_constraints:
    case="[^/]+",
    method="[^/]+",
    methods="[^/]+",
    key="[^/]+",
    value="[^/]+",
    chunk=r"\d+-\d+",
    realisation=r"0|[1-9]\d*",


def settings_of(rule, jobs=({},), when=True):
    """A rule's inputs `settings`, the file of its params, and `user_files`, those that they name.

    `jobs` lists the wildcards that the config gives the rule. See stripeless/workflow/settings.py.
    """
    SETTINGS.declare(rule, jobs if when else ())

    def inputs(wildcards):
        try:
            job = SETTINGS.find(rule, wildcards)
            OUTPUTS.asked_for(wildcards)
            begin()
        except StripelessError as error:
            stop_workflow(error)
        # The settings file holds a digest of each user file, so its modification time is ignored.
        files = [ancient(path) for path in SETTINGS.user_files(rule, job)]
        return {"settings": str(SETTINGS.update(rule, job)), "user_files": files}

    return unpack(inputs)


def chunks_of(rule, wildcards=None, **job):
    """The rule's chunk files for the realisations that `wildcards` name, or else for all."""
    return OUTPUTS.chunk_files(rule, job, OUTPUTS.asked_for(wildcards))


def maps_of(source, wildcards):
    """The "noise" or "signal" maps of a case and method. Their path may name another case."""
    job = MAPS[source].holding(wildcards.case, wildcards.method)
    return chunks_of(f"{source}_maps", wildcards, **job.wildcards) if job else []


def bias_spectra_of(source, wildcards):
    job = MAPS[source].holding(wildcards.case, wildcards.method)
    return chunks_of("bias_spectra", source=source, **job.wildcards) if job else []


def cost_of_maps(source, job, realisations=0):
    return COSTS.maps(job.noise, job.methods, source == "noise", realisations)


def camb_version(config):
    return {} if config.cosmology.cl_file else {"camb": installed_version("camb")}


def launch(ranks=1):
    """The command that starts `stripeless`, under MPI if there are several ranks.

    It is left out of the settings files, so a change in the number of cores reruns nothing.
    """

    def words(wildcards, threads):
        count = ranks if CONFIG.mpi.ranks or workflow.remote_exec else min(ranks, threads)
        # Without -P, a folder in the user's working directory could shadow a package.
        stripeless = [sys.executable, "-P", "-m", "stripeless"]
        if count == 1:
            return stripeless
        return [*LAUNCHER, "-n", str(count), *stripeless, f"--ranks={count}"]

    return words


def needs(cost=Cost(), ranks=1):
    """A rule's resources, from a `Cost` or a function that gives one. They grow with each retry."""

    def of(wildcards):
        return cost(wildcards) if callable(cost) else cost

    def mem_mb(wildcards, attempt):
        return math.ceil(of(wildcards).mem_mb(ranks) * attempt) * ranks

    def mem_mb_per_cpu(wildcards, attempt, rulename):
        """Slurm uses this instead of `mem_mb`, which it would request on every node."""
        overruled = workflow.resource_settings.overwrite_resources.get(rulename, {})
        if not {"mem", "mem_mb", "mem_mib"} & set(overruled):
            return mem_mb(wildcards, attempt) // ranks

    def runtime(wildcards, attempt):
        return math.ceil(of(wildcards).minutes(ranks) * attempt)

    resources = {"mem_mb": mem_mb, "runtime": runtime}
    if ranks > 1:  # the Slurm executor refuses `mpi` with a single task
        resources |= {"mpi": LAUNCHER[0], "tasks": ranks, "cpus_per_task": 1}
        resources["mem_mb_per_cpu"] = mem_mb_per_cpu
    return resources


@functools.cache
def begin():
    """Lock the folder, write the settings files and give the run's warnings.

    It is called when the first job is planned: only then is it known whether this is a dry run.
    """
    if SETTINGS.executing:
        claim(Path(RESULTS))
        for maps in MAPS.values():
            OUTPUTS.hand_over(maps.rule)
        if workflow.local_exec and sys.stderr.isatty():
            os.environ[TERMINAL_VARIABLE] = os.ttyname(sys.stderr.fileno())
    if workflow.is_main_process:
        for job in SETTINGS.all_jobs():  # Snakemake lists a folder once, and would miss later files
            SETTINGS.update(*job)
        if not LAUNCHER:
            logger.warning("No MPI was found, so each map job runs as one process.")
        if warning := unsuited_conventions(CONFIG):
            logger.warning(warning)
        for key in SWEEP.idle_keys():
            logger.warning(
                f"The sweep of {key} has no effect, since the config does not use that key or "
                "overrides it with another. Remove it from `sweep`."
            )
        to_do = [
            cost_of_maps(source, job, count)
            for source, maps in MAPS.items()
            for job in maps.passes
            if (count := OUTPUTS.still_to_make(maps.rule, job.wildcards))
        ]
        made = rules.sweep_point.output[0].format
        to_do += [job.cost for job in SWEEP.jobs if not Path(made(**job.wildcards)).exists()]
        if notice := COSTS.notice(to_do, workflow.resource_settings.cores):
            logger.warning(notice)


def tidy_up():
    """Delete the files that earlier settings made and the present ones do not."""
    begin()
    drawn = [path for entry in registry.FIGURES + registry.TABLES for path in entry.files]
    data_maps = [f"data/{method}.{suffix}" for method in every_method() for suffix in ("fits", "json")]
    debiased = Path(WORK).glob("debias/*/*.npz")  # includes the cases of earlier settings
    sacc = [f"sacc/**/{path.parent.name}_{path.stem}.fits" for path in debiased]
    others = ["logs/draw_*.log", "example/scans/scan[0-9]*.h5"]
    OUTPUTS.remove_orphans([*drawn, *data_maps, *sacc, *others])

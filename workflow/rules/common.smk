"""The config, the plan of jobs that follows from it, and what all rules share."""

import math
import sys

from stripeless.config import Config
from stripeless.config.load import load_for_workflow, stop_workflow
from stripeless._runtime.errors import StripelessError
from stripeless.pipeline.columns import COLUMNS
from stripeless.pipeline.costs import Costs, opening_notice
from stripeless.pipeline.jobs import Job
from stripeless.pipeline.plan import Plan
from stripeless.pipeline.preflight import check_inputs
from stripeless.pipeline.ranks import find_launcher
from stripeless.pipeline.recovery import resume_after_faults

CONFIG = load_for_workflow(Config, workflow)
try:
    if workflow.is_main_process:
        check_inputs(CONFIG)
    LAUNCHER = find_launcher(CONFIG.mpi, submitted=workflow.remote_exec)
    PLAN, COSTS = Plan(CONFIG), Costs(CONFIG)
except StripelessError as error:
    stop_workflow(error)

RESULTS = f"results/{CONFIG.name}"
WORK = f"{RESULTS}/work"
LOGS = f"{RESULTS}/logs"
ENV = "../envs/stripeless.yaml"
RANKS = (CONFIG.mpi.ranks or min(len(CONFIG.scan.hour_angles_h), 4)) if LAUNCHER else 1

# The log goes to the terminal too, so that progress and the cause of a failure are in sight.
STAGE = (
    "{params.launch:q} {params.job:q} --inputs {input:q} --outputs {output:q}"
    " 2>&1 | tee {log:q} >&2"
)

resume_after_faults(workflow, RESULTS)

if workflow.is_main_process:
    if not LAUNCHER:
        logger.warning("No MPI was found, so each map job runs as one process.")
    if notice := opening_notice(PLAN, WORK, workflow.resource_settings.cores):
        logger.warning(notice)


wildcard_constraints:
    key="[0-9a-f]{16}",
    chunk=r"\d+-\d+",


def launch(ranks=1, command="stage"):
    """The words that start a command. They follow `threads`, so a change reruns nothing."""

    def words(wildcards, threads):
        count = ranks if CONFIG.mpi.ranks or workflow.remote_exec else min(ranks, threads)
        # -P keeps a folder named like a package, in the user's working folder, out of the way.
        stripeless = [python(), "-P", "-m", "stripeless", command]
        if count == 1:
            return stripeless
        return [*LAUNCHER, "-n", str(count), *stripeless, f"--ranks={count}"]

    return words


def python():
    return "python" if workflow.deployment_settings.deployment_method else sys.executable


def needs(mem_mb, minutes, ranks=1):
    """Resources that grow with each retry. Memory is for each rank. Either may be a function."""

    def growing(amount, factor=1):
        value = amount if callable(amount) else lambda wildcards: amount
        return lambda wildcards, attempt: math.ceil(value(wildcards) * factor * attempt)

    resources = {"mem_mb": growing(mem_mb, ranks), "runtime": growing(minutes)}
    if ranks > 1:  # the Slurm executor refuses `mpi` with a single task
        resources |= {"mpi": LAUNCHER[0], "tasks": ranks, "cpus_per_task": 1}
    return resources


def planned_needs(job=None, ranks=1, among=None):
    """The resources of `job`, or of the job that the wildcard `key` names."""

    def cost(wildcards):
        return COSTS.of(job or (among or PLAN.jobs)[wildcards.key])

    return needs(lambda w: cost(w).mem_mb(ranks), lambda w: cost(w).minutes(ranks), ranks)


def keyed(name):
    """The output of every job of a chunked stage."""
    return f"{WORK}/{name}/{{key}}/{{chunk}}.npz"


def keyed_log(name):
    return f"{LOGS}/{name}/{{key}}-{{chunk}}.log"


def keyed_inputs(wildcards):
    return PLAN.jobs[wildcards.key].inputs(WORK, [wildcards.chunk])


def keyed_arguments(wildcards):
    return PLAN.jobs[wildcards.key].arguments()


def stamp(job):
    """An output that carries the job's key, for a rule whose other outputs have fixed names."""
    return f"{WORK}/stamps/{job.stage}/{job.key}.stamp"


def season_outputs(wildcards):
    if not CONFIG.season:
        stop_workflow(StripelessError("there is no season to run: the config has `season: null`"))
    return [*rules.draw_season.input, *rules.draw_season.output]

"""The cluster profile, on a real two-node Slurm."""

import contextlib
import os
import re
import socket
import tempfile
from pathlib import Path

import pytest
import yaml
from workflow_runs import ROOT, SIGNIFICANCE, assert_same_tables, results, run, run_workflow

SCRIPT = ROOT / "scripts" / "local_slurm.sh"
# Stands before srun on the PATH, and ends the first MPI job as the kernel ends one out of memory.
SRUN_THAT_FAILS_ONCE = """#!/bin/sh
if [ "$1" = --mpi=pmi2 ] && mkdir {state}/failed-once 2>/dev/null; then kill -KILL $$; fi
exec {state}/bin/srun "$@"
"""


def three_free_ports():
    for port in range(16817, 17817, 3):
        with contextlib.suppress(OSError), contextlib.ExitStack() as sockets:
            for step in range(3):
                sockets.enter_context(socket.socket()).bind(("127.0.0.1", port + step))
            return port
    raise AssertionError("no free ports")


@pytest.fixture(scope="module")
def slurm():
    """The folder of a Slurm with one core a node. Its sockets need a shorter path than pytest's."""
    with tempfile.TemporaryDirectory() as state:
        size = {"LOCAL_SLURM_CPUS": "1", "LOCAL_SLURM_PORT": str(three_free_ports())}
        try:
            run([SCRIPT, "start", state], ROOT, env=os.environ | size)
            yield Path(state)
        finally:
            run([SCRIPT, "stop", state], ROOT)


@pytest.fixture(scope="module")
def submitted_run(slurm, tmp_path_factory):
    folder = tmp_path_factory.mktemp("on slurm")
    srun = slurm / "faulty" / "srun"
    srun.parent.mkdir()
    srun.write_text(SRUN_THAT_FAILS_ONCE.format(state=slurm))
    srun.chmod(0o755)
    run_workflow(
        folder,
        SIGNIFICANCE,
        *("--profile", ROOT / "workflow" / "profiles" / "slurm"),
        *("--default-resources", "slurm_partition=local"),
        *("--slurm-status-command", "squeue"),  # this Slurm has no accounting, so sacct would hang
        *("--slurm-init-seconds-before-status-checks", 1, "--seconds-between-status-checks", 1),
        env=os.environ | {"PATH": f"{srun.parent}:{slurm}/bin:{os.environ['PATH']}"},
    )
    return folder


@pytest.fixture(scope="module")
def jobs(slurm, submitted_run):
    """Slurm's own record of each job."""
    listing = run([slurm / "bin" / "scontrol", "--oneliner", "show", "jobs"], ROOT).stdout
    return [dict(re.findall(r"(\w+)=(\S*)", line)) for line in listing.splitlines()]


def test_the_profile_leaves_how_to_ask_for_a_jobs_state_to_the_plugin():
    profile = yaml.safe_load((ROOT / "workflow/profiles/slurm/config.yaml").read_text())
    assert profile["executor"] == "slurm" and not [key for key in profile if "status" in key]


def test_slurm_listens_on_loopback_only(slurm):
    daemons = [path.read_text().strip() for path in slurm.glob("slurm*.pid")]
    lines = run(
        ["ss", "--listening", "--tcp", "--numeric", "--processes"], ROOT
    ).stdout.splitlines()
    ours = [line.split()[3] for line in lines if any(f"pid={pid}," in line for pid in daemons)]
    assert [address.rpartition(":")[0] for address in ours] == ["127.0.0.1"] * 3


def test_the_tables_are_those_of_a_local_run(submitted_run, finished_run):
    assert_same_tables(submitted_run, finished_run)


def test_each_map_job_spans_both_nodes_and_asks_for_memory_by_task(submitted_run, jobs):
    logs = list(results(submitted_run).glob("logs/*_maps/**/*.log"))
    assert len(logs) == 4 and all("on 2 ranks" in log.read_text() for log in logs)
    for job in (job for job in jobs if re.match("rule_(noise|signal)_maps", job["Comment"])):
        assert (job["NumTasks"], job["NodeList"]) == ("2", "node[1-2]")
        assert "MinMemoryNode" not in job and int(job["MinMemoryCPU"][:-1]) < 2 * 1600  # if retried


def test_a_job_says_which_case_it_is_for(jobs):
    comments = {job["Comment"].rpartition("_")[0] for job in jobs}  # each ends in its digest
    assert "rule_noise_maps_wildcards_case6_destripe+notch_0-3" in comments
    assert "rule_case_spectra_wildcards_case3_prewhiten_0-3" in comments


def test_a_killed_job_is_retried_with_more_memory_and_time(jobs):
    (failed,) = (job for job in jobs if job["JobState"] == "FAILED")
    (retry,) = (job for job in jobs if job["Comment"] == failed["Comment"] and job is not failed)
    assert retry["JobState"] == "COMPLETED"
    assert int(retry["MinMemoryCPU"][:-1]) > 1.9 * int(failed["MinMemoryCPU"][:-1])
    assert retry["TimeLimit"] > failed["TimeLimit"]


def test_small_rules_share_a_job(submitted_run, jobs):
    assert (results(submitted_run) / "logs" / "window.log").exists()
    assert not any("rule_window" in job["Comment"] for job in jobs)
    assert len([job for job in jobs if "group_small" in job["Comment"]]) <= 2

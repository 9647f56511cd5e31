"""Tiny runs of the whole workflow, which the tests of editing, faults and Slurm all share."""

import fcntl
import os
import shutil

import pytest
from workflow_runs import TINY, run_workflow


def run_once(tmp_path_factory, name, config):
    """The folder of a run that the first of pytest's workers to ask for it makes."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / name
    with open(folder.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "results" / "tiny" / "report.html").exists():
            folder.mkdir(exist_ok=True)
            run_workflow(folder, config=config)
    return folder


@pytest.fixture(scope="session")
def snakemake():
    """`snakemake(folder, *arguments, config=TINY, check=True)`; its `stdout` holds all output."""
    return run_workflow


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory):
    """A folder in which `tiny.yaml` has run to the end. Do not change it: take `run_copy`."""
    return run_once(tmp_path_factory, "finished run", TINY)


@pytest.fixture
def run_copy(finished_run, tmp_path):
    """A copy of the finished run, with its time stamps and Snakemake's records."""
    return shutil.copytree(finished_run, tmp_path / "a copy", symlinks=True)


@pytest.fixture(scope="session")
def systematics_run(tmp_path_factory):
    """A finished run of `tiny_systematics.yaml`, which has every rule. Do not change it."""
    return run_once(tmp_path_factory, "systematics run", TINY.with_name("tiny_systematics.yaml"))

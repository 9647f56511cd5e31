"""Tiny runs of the whole workflow, which the tests of editing, faults and Slurm all share."""

import shutil

import pytest
from workflow_runs import TINY, run_workflow


@pytest.fixture(scope="session")
def snakemake():
    """`snakemake(folder, *arguments, config=TINY, check=True)`; its `stdout` holds all output."""
    return run_workflow


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory):
    """A folder in which `tiny.yaml` has run to the end. Do not change it: take `run_copy`."""
    folder = tmp_path_factory.mktemp("finished run")
    run_workflow(folder)
    return folder


@pytest.fixture
def run_copy(finished_run, tmp_path):
    """A copy of the finished run, with its time stamps and Snakemake's records."""
    return shutil.copytree(finished_run, tmp_path / "a copy", symlinks=True)


@pytest.fixture(scope="session")
def systematics_run(tmp_path_factory):
    """A finished run of `tiny_systematics.yaml`, which has every rule. Do not change it."""
    folder = tmp_path_factory.mktemp("systematics run")
    run_workflow(folder, config=TINY.with_name("tiny_systematics.yaml"))
    return folder

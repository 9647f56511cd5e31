"""One run in a folder at a time, with nothing to unlock after a kill."""

import errno
import os

import pytest
from workflow_runs import run_workflow

from stripeless import StripelessError
from stripeless.workflow.folder import LOCK, claim


@pytest.fixture
def results(tmp_path, monkeypatch):
    monkeypatch.setattr("atexit.register", lambda *_: None)  # as if every run were killed
    return tmp_path / "results" / "tiny"


@pytest.fixture
def first_run(results):
    """The lock of a run that is half-way through. Closing it is what a kill does."""
    lock = claim(results)
    (results / ".partial-12345678-a.csv").touch(), (results / "a.csv").touch()
    return lock


def names(folder):
    return {path.name for path in folder.iterdir()} - {LOCK}


def test_a_dead_runs_partial_files_are_cleared(results, first_run):
    os.close(first_run)
    os.close(claim(results))
    assert names(results) == {"a.csv"}


def test_a_live_run_keeps_its_folder_but_no_other(results, first_run):
    with pytest.raises(StripelessError, match="another run is working"):
        claim(results)
    os.close(claim(results.with_name("other")))
    os.close(first_run)
    assert len(names(results)) == 2


def test_a_run_on_another_host_is_taken_for_alive_until_unlocked(results, first_run, monkeypatch):
    os.close(first_run)
    monkeypatch.setattr("socket.gethostname", lambda: "another-login-node")
    with pytest.raises(StripelessError, match="--unlock"):
        claim(results)
    run_workflow(results.parents[1], "--unlock")
    os.close(claim(results))


def test_without_file_locks_the_holders_name_guards_the_folder(results, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    os.close(claim(results))
    with pytest.raises(StripelessError, match="may still be working"):
        claim(results)

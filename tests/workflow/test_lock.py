"""One run in a folder at a time, with nothing to unlock after a kill."""

import errno
import socket

import pytest
from workflow_runs import run_workflow

from stripeless import StripelessError
from stripeless.workflow.lock import LOCK, locked


@pytest.fixture
def results(tmp_path):
    """A folder whose run was killed on this host."""
    (folder := tmp_path / "results" / "tiny").mkdir(parents=True)
    (folder / LOCK).write_text(socket.gethostname())
    return folder


def holder(results):
    with locked(results):
        return (results / LOCK).read_text()


def test_a_live_run_keeps_its_folder_but_no_other(results):
    with locked(results):
        with pytest.raises(StripelessError, match="another run is working"):
            holder(results)
        assert holder(results.with_name("other")) == socket.gethostname()
    assert (results / LOCK).read_text() == ""


def test_a_run_on_another_host_is_taken_for_alive_until_unlocked(results, monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "another-login-node")
    with pytest.raises(StripelessError, match="--unlock"):
        holder(results)
    run_workflow(results.parents[1], "--unlock")
    assert holder(results) == "another-login-node"


def test_without_file_locks_the_holders_name_guards_the_folder(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    with locked(tmp_path), pytest.raises(StripelessError, match="may still be working"):
        holder(tmp_path)
    assert holder(tmp_path) == socket.gethostname()

"""How a job's MPI ranks are started."""

import sys
from pathlib import Path

import pytest

from stripeless._runtime.errors import StripelessError
from stripeless.config.analysis import Mpi
from stripeless.workflow import launcher


def test_the_launcher_comes_from_the_environment_then_the_config(monkeypatch):
    monkeypatch.delenv(launcher.LAUNCHER_VARIABLE, raising=False)
    assert launcher.find_launcher(Mpi())[0].endswith("mpiexec")
    assert launcher.find_launcher(Mpi(launcher="env 'a b'"))[1:] == ["a b"]
    monkeypatch.setenv(launcher.LAUNCHER_VARIABLE, "no-such-launcher")
    with pytest.raises(StripelessError, match="no MPI launcher 'no-such-launcher'"):
        launcher.find_launcher(Mpi(launcher="env"))
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert launcher.find_launcher(Mpi()) == []


SHARING = ["--oversubscribe", "--bind-to", "none"]


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """`installed(name, version)` puts a launcher that prints `version` beside Python."""
    monkeypatch.delenv(launcher.LAUNCHER_VARIABLE, raising=False)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))

    def install(name, version):
        (path := tmp_path / name).write_text(f"#!/bin/sh\necho '{version}'\n")
        path.chmod(0o755)
        return str(path)

    return install


@pytest.mark.parametrize(
    ("version", "options"),
    [
        ("mpiexec (OpenRTE) 4.1.8", SHARING),
        ("mpiexec (Open MPI) 5.0.8", SHARING),
        ("HYDRA build details:", []),
    ],
)
def test_only_open_mpi_is_told_to_share_the_cores(installed, version, options):
    program = installed("mpiexec", version)
    assert launcher.find_launcher(Mpi()) == [program, *options]
    assert launcher.find_launcher(Mpi(launcher="mpiexec")) == [program, *options]


def test_a_users_options_or_script_and_a_clusters_job_are_left_alone(installed):
    program, script = (installed(name, "mpirun (Open MPI) 5.0.8") for name in ("mpirun", "mine"))
    own = launcher.find_launcher(Mpi(launcher="mpirun --bind-to core"))
    assert own == [program, "--bind-to", "core"]
    assert launcher.find_launcher(Mpi(launcher="mine")) == [script]
    assert launcher.find_launcher(Mpi(launcher="mpirun"), submitted=True) == [program]


def test_a_launcher_that_cannot_start_is_named(installed):
    Path(installed("mpiexec", "")).write_text("#!/absent/interpreter\n")
    with pytest.raises(StripelessError, match=r"cannot run the MPI launcher .*mpiexec"):
        launcher.find_launcher(Mpi())

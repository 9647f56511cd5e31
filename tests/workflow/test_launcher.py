"""How a job's MPI ranks are started."""

import sys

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

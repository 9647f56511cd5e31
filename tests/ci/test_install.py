"""The package as a user installs it: in a clean environment, read-only, outside the checkout."""

import os
import shutil
import sys

import healpy
import numpy as np
import pytest
from numba.core.caching import UserWideCacheLocator
from workflow_runs import ROOT, TINY, assert_same_tables, results, run


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install") / "clean environment"
    run([sys.executable, "-m", "venv", folder], ROOT)
    if uv := shutil.which(os.environ.get("UV", "uv")):  # it spares pip a minute of unpacking
        declared = ["--requirements", "pyproject.toml", "--constraints", "constraints.txt"]
        run([uv, "pip", "install", "--python", folder / "bin" / "python", *declared], ROOT)
    return folder


def pip(environment, *arguments):
    installing = arguments[0] == "install"
    pinned = ["--no-compile", "--constraint", ROOT / "constraints.txt"] if installing else []
    run([environment / "bin" / "python", "-m", "pip", *arguments, *pinned], environment)


def as_user(environment, folder, program, *arguments):
    """Run a program by its full path, with no activated environment and a home of its own."""
    variables = {"PATH": "/usr/bin:/bin", "HOME": str(environment.parent), "UCX_TLS": "self,sm"}
    variables["PYTHONPYCACHEPREFIX"] = str(environment.parent / "bytecode")  # only what is used
    # Another choice of OpenBLAS's kernels would change the tables' last bits.
    passed_on = "OPENBLAS_", "MPIR_CVAR_"
    variables |= {name: value for name, value in os.environ.items() if name.startswith(passed_on)}
    return run([environment / "bin" / program, *arguments], folder, env=variables).stdout


@pytest.fixture(scope="module")
def from_git(environment, tmp_path_factory):
    """What a dry run says after installing from a git URL, with no MPI."""
    folder = tmp_path_factory.mktemp("from git")
    # As in docs/install.md. After "name @", Debian's pip takes no URL that lacks a host.
    url = ROOT.as_uri().replace("file://", "file://localhost")
    pip(environment, "install", f"stripeless @ git+{url}")
    as_user(environment, folder, "stripeless", "init")
    return as_user(environment, folder, "stripeless", "run", "--dry-run")


@pytest.fixture(scope="module")
def from_wheel(environment, from_git):
    """The same environment with the wheel in place of that, mounted read-only."""
    pip(environment, "wheel", "--no-deps", "--wheel-dir", environment.parent, ROOT)
    (wheel,) = environment.parent.glob("stripeless-*.whl")
    pip(environment, "uninstall", "--yes", "stripeless")
    pip(environment, "install", f"{wheel}[mpich]")
    run(["mount", "--bind", "--read-only", environment, environment], ROOT)
    assert not os.access(environment, os.W_OK)
    yield environment
    run(["umount", "--lazy", environment], ROOT)


def lend_kernels(environment):
    """Put the checkout's compiled kernels in the user's cache. Numba checks their source."""
    (site,) = environment.glob("lib/python*/site-packages")
    for path in (ROOT / "src").rglob("__pycache__/*.nb[ic]"):
        beside = site / path.parent.relative_to(ROOT / "src")
        name = UserWideCacheLocator.get_suitable_cache_subpath(beside)
        (cache := environment.parent / ".cache" / "numba" / name).mkdir(parents=True, exist_ok=True)
        shutil.copy(path, cache)


@pytest.fixture(scope="module")
def installed_run(from_wheel, finished_run, tmp_path_factory):
    lend_kernels(from_wheel)
    folder = tmp_path_factory.mktemp("my work")
    (folder / "config.yaml").write_text(TINY.read_text(), encoding="utf-16", newline="\r\n")
    as_user(from_wheel, folder, "stripeless", "run")
    return folder


def test_an_install_from_git_plans_the_paper(from_git):
    assert "using config.yaml" in from_git
    assert "results/paper/report.html" in from_git


def test_many_ranks_start_at_once_with_nothing_compiled(from_wheel, finished_run, tmp_path):
    assert not list(from_wheel.parent.rglob("*.nbi"))
    example = results(finished_run) / "example"
    command = ["map", *sorted(example.glob("scans/*.h5")), "--nside", 128, "--out"]
    stripeless = from_wheel / "bin" / "stripeless"
    as_user(from_wheel, tmp_path, "mpiexec", "-n", 3, stripeless, *command, "three.fits")
    as_user(from_wheel, tmp_path, "stripeless", *command, "one.fits")
    one, three = (
        healpy.read_map(tmp_path / name, field=(1, 2)) for name in ("one.fits", "three.fits")
    )
    np.testing.assert_allclose(three, one, atol=1e-3 * one[one != healpy.UNSEEN].std())
    assert list((from_wheel.parent / ".cache").rglob("*.nbi"))


def test_the_wheel_runs_the_whole_workflow(installed_run, finished_run):
    assert_same_tables(installed_run, finished_run)
    assert "<img" in (results(installed_run) / "report.html").read_text()


def test_snakemakes_own_report_holds_the_figures(from_wheel, installed_run):
    as_user(from_wheel, installed_run, "stripeless", "run", "--report", "snakemake.html")
    page = (installed_run / "snakemake.html").read_text()
    figures = [path.name for path in results(installed_run).glob("figures/*.png")]
    assert figures and all(name in page for name in figures)

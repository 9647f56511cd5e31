"""The package on the lower bound of every dependency, and with Open MPI in place of MPICH.

`.ci/run oldest` installs that environment, and $OLDEST_PYTHON names its interpreter.
"""

import os
import re
import sys
import tomllib

import healpy
import numpy as np
import pytest
import yaml
from packaging.requirements import Requirement
from packaging.version import Version
from workflow_runs import ROOT, TINY, assert_same_tables, results, run

from stripeless import open_scan
from stripeless.io.tables import read_csv

CORES = os.sched_getaffinity(0)
DEPENDENCIES = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
# Open MPI listens on every interface, so it gets a network that has only loopback.
LOOPBACK = "unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"
AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
# Python runs this as it starts.
RECORD_CORES = """
import os

if "OMPI_COMM_WORLD_RANK" in os.environ:
    with open(os.path.join(os.path.dirname(__file__), "cores.txt"), "a") as file:
        print(len(os.sched_getaffinity(0)), file=file)
"""


def oldest(folder, *words, **variables):
    command = [*LOOPBACK, os.environ["OLDEST_PYTHON"], *words]
    return run(command, folder, env=os.environ | AS_ROOT | variables).stdout


def pinned(folder, *words):
    return run([sys.executable, *words], folder).stdout


def bounds(requirements):
    return {one.name: one.specifier for one in map(Requirement, requirements)}


def test_every_dependency_is_installed_at_its_lower_bound(tmp_path):
    wanted = bounds(DEPENDENCIES)
    show = "import sys, importlib.metadata as m; print(*map(m.version, sys.argv[1:]))"
    installed = oldest(tmp_path, "-c", show, *wanted).split()
    for (name, limits), version in zip(wanted.items(), installed, strict=True):
        lowest = [Version(limit.version) for limit in limits if limit.operator == ">="]
        assert lowest == [Version(version)], name


def test_the_conda_environment_has_the_same_bounds():
    environment = yaml.safe_load((ROOT / "workflow/envs/stripeless.yaml").read_text())
    *conda, pip = environment["dependencies"]
    listed = bounds(entry.replace("-base", "") for entry in conda + pip["pip"])
    wanted = bounds(DEPENDENCIES)
    assert {name: listed.get(name) for name in wanted} == wanted


def assert_close(found, wanted, tolerance):
    """The arrays agree to `tolerance` times the largest value."""
    np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * np.nanmax(np.abs(wanted)))


def read_map(path):
    return healpy.ma(healpy.read_map(path, field=(1, 2))).filled(np.nan)


# At the default tolerance, rounding moves the point where PCG stops by 4e-5 of the largest value.
MAP = "map --nside 128 --tolerance 1e-9"
COMMANDS = [
    "noise ../pinned/scans --out noise.csv",
    f"{MAP} ../pinned/scans/scan000.h5 --out first.fits --auto --report first.html",
    f"{MAP} ../pinned/scans/scan001.h5 --out second.fits --preview second.png",
    "coadd first.fits second.fits --out sum.fits",
    "spectra sum.fits --mask ../mask.fits --apodise 2 --bands 25:225:100 --out bands.csv",
]


def test_the_commands_give_the_outputs_of_the_pinned_versions(tmp_path):
    ours, theirs = tmp_path / "oldest", tmp_path / "pinned"
    for python, folder in (pinned, theirs), (oldest, ours):
        folder.mkdir()
        simulate = "simulate", "--case", "case3", "--configfile", TINY, "--out", "scans"
        python(folder, "-m", "stripeless", *simulate)
        for command in COMMANDS:
            if command.startswith("spectra") and python is pinned:
                seen = np.isfinite(read_map(folder / "sum.fits")[0])
                healpy.write_map(tmp_path / "mask.fits", seen.astype(float), coord="C")
            python(folder, "-m", "stripeless", *command.split())

    # The noise is the same, and the sky differs only as CAMB's spectra do.
    signals = [open_scan(folder / "scans" / "scan000.h5").signal for folder in (ours, theirs)]
    assert_close(*signals, 1e-3)
    # The rest start from the same scans, so differ by rounding in single precision.
    assert_close(read_map(ours / "sum.fits"), read_map(theirs / "sum.fits"), 1e-5)
    tables = {"noise.csv": ["sigma_uK", "f_knee_hz", "alpha"], "bands.csv": ["EE", "BB"]}
    for name, columns in tables.items():
        found, wanted = (read_csv(folder / name) for folder in (ours, theirs))
        for column in columns:
            assert_close(found[column], wanted[column], 1e-5)


@pytest.fixture(scope="module")
def oldest_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("oldest")
    (spy := folder / "spy").mkdir()
    (spy / "sitecustomize.py").write_text(RECORD_CORES)
    command = "-m", "stripeless", "run", "--cores", 2, "--configfile", TINY
    oldest(folder, *command, PYTHONPATH=str(spy))
    return folder


def ranks_of_noise_maps(folder):
    logs = results(folder).glob("logs/noise_maps/**/*.log")
    return {int(count) for log in logs for count in re.findall(r"on (\d+) ranks", log.read_text())}


def test_the_workflow_gives_the_tables_of_the_pinned_versions(oldest_run, finished_run):
    # CAMB's spectra change by up to 0.2% between its versions, and the skies with them. The
    # bootstrap errors of three realisations magnify that five times. With the same CAMB, the
    # tables agree to 1e-6.
    assert_same_tables(oldest_run, finished_run, tolerance=0.02)
    ours, theirs = (
        {path.name for path in results(folder).glob("figures/*")}
        for folder in (oldest_run, finished_run)
    )
    assert ours == theirs != set()


def test_open_mpi_binds_no_rank_to_a_core(oldest_run):
    assert ranks_of_noise_maps(oldest_run) == {2}
    assert set((oldest_run / "spy" / "cores.txt").read_text().split()) == {str(len(CORES))}


def test_open_mpi_runs_more_ranks_than_the_machine_has_cores(tmp_path):
    ranks = os.cpu_count() + 1
    config = "--configfile", TINY, "--config", f"mpi={{ranks: {ranks}}}"
    target = "results/tiny/tables/rms_residuals.csv"
    oldest(tmp_path, "-m", "stripeless", "run", target, "--cores", 2, *config)
    assert ranks_of_noise_maps(tmp_path) == {ranks}

"""The commands under mpiexec, and with no MPI library at all."""

import json
import os
import subprocess
import sys

import dirty
import h5py
import numpy as np
import pytest
from observations import NSIDE, assert_same, observe, read, run, save, unstated

import stripeless
from stripeless.io.user_tables import read_table

# With three ranks, the two scans are shared by teams of two and one, and the lone scan's two
# horns leave one rank with nothing.
JOBS = [
    f"map a.h5 b.h5 --nside {NSIDE} --out OUT/both.fits --offsets OUT/offsets.h5 --cleaned OUT",
    f"map a.h5 --nside {NSIDE} --out OUT/lone.fits --refit-noise",
    f"map a.h5 --nside {NSIDE} --out OUT/filtered.fits --method prewhiten",
    f"map a.h5 stare.h5 --nside {NSIDE} --out OUT/chosen.fits --coord G --method notch "
    "--detectors !b0 --time ..+60,+70.. --half time=+100..:2",
    "noise a.h5 b.h5 --out OUT/noise.csv --no-plot",
]
IN_TURN = "import sys, stripeless.cli as c; sys.exit(any(c.main(j.split()) for j in sys.argv[1:]))"


def launch(folder, ranks, *words, **environment):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    return subprocess.run(
        [*launcher, sys.executable, *words],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two scans, and what one process makes of them."""
    folder = tmp_path_factory.mktemp("ranks")
    scan = observe(1, rho=0.7) | {"flags": np.random.default_rng(1).random((4, 1500)) < 0.02}
    order = [0, 2, 1, 3]  # a horn's detectors need not be neighbours
    rows = {key: np.array(scan[key])[order] for key in ("signal", "names", "horn", "angle")}
    save(folder / "a.h5", scan | rows)
    save(folder / "b.h5", unstated(observe(2, horns=3, rho=0.7)))
    save(folder / "stare.h5", observe(3) | {"azimuth": np.zeros(1500)})
    save(folder / "degrees.h5", scan | {"theta": np.degrees(scan["theta"])})
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert not any(run(*job.replace("OUT", "alone").split()) for job in JOBS)
    return folder


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_any_number_of_ranks_gives_the_same_outputs(folder, ranks):
    jobs = [f"{job} --ranks {ranks}".replace("OUT", f"by{ranks}") for job in JOBS]
    done = launch(folder, ranks, "-c", IN_TURN, *jobs)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("wrote") == len(JOBS)
    assert done.stderr.count("stare.h5: left out") == 1
    found, wanted = folder / f"by{ranks}", folder / "alone"
    assert sorted(os.listdir(found)) == sorted(os.listdir(wanted))
    assert json.loads((found / "both.json").read_text())["ranks"] == ranks
    for name in "both.fits", "lone.fits", "filtered.fits", "chosen.fits":
        assert_same(read(found / name), read(wanted / name))
    for name, dataset in ("offsets.h5", "0/offsets"), ("a.h5", "signal"), ("b.h5", "signal"):
        with h5py.File(found / name) as one, h5py.File(wanted / name) as other:
            np.testing.assert_allclose(one[dataset], other[dataset], atol=5e-3)
    columns = "sigma_uK", "f_knee_hz", "alpha", "mode1"
    tables = [list(read_table(place / "noise.csv", columns).values()) for place in (found, wanted)]
    np.testing.assert_allclose(*tables, rtol=2e-3)


@pytest.mark.parametrize(
    ("scans", "cause"),
    [("a.h5 degrees.h5", "degrees"), ("a.h5 absent.h5", "absent.h5"), ("--nside", "--nside")],
    ids=["one rank fails", "all ranks fail", "all fail before MPI starts"],
)
def test_a_failure_ends_every_rank_with_one_message(folder, scans, cause):
    words = f"-m stripeless map --quiet --out failed/map.fits {scans}"
    done = launch(folder, 2, *words.split())
    assert done.returncode != 0
    (line,) = (done.stdout + done.stderr).splitlines()
    assert cause in line
    assert not (folder / "failed").exists()


def test_without_an_mpi_library_one_process_works_and_two_are_refused(folder):
    job = JOBS[2].replace("OUT", "bare")
    done = launch(folder, 0, "-c", IN_TURN, job, f"{job} --ranks 2", MPI4PY_LIBMPI="absent.so")
    assert "no MPI library found" in done.stderr
    assert "2 ranks were asked for, but MPI sees 1" in done.stderr.splitlines()[-1]
    assert_same(read(folder / "bare/filtered.fits"), read(folder / "alone/filtered.fits"))


MANY_CALLS = """
import numpy as np, pytest, stripeless
from mpi4py import MPI

# MPICH has room for 2,048 communicators. With all but 20 taken, a leak soon uses up the rest.
taken = [MPI.COMM_WORLD.Dup() for _ in range(2026)]
theta, signal = np.linspace(1, 2, 200), np.random.default_rng(0).normal(size=(1, 200))
scan = stripeless.Scan(signal, theta, theta, 0 * theta, sample_rate_hz=1, sigma=1, efficiency=0)
for _ in range(30):
    stripeless.make_map(scan, 2, method="bin", comm=MPI.COMM_WORLD)
    # A call that fails after it has split the communicator must free it too.
    with pytest.raises(stripeless.StripelessError, match="cannot be mapped"):
        stripeless.fit_noise(scan, 2, stokes="QU", comm=MPI.COMM_WORLD)
"""


def test_any_number_of_calls_can_share_a_scan_among_ranks(tmp_path):
    done = launch(tmp_path, 2, "-m", "mpi4py", "-c", MANY_CALLS)
    assert done.returncode == 0, done.stderr


SHARES = """
import numpy as np, stripeless
from mpi4py import MPI

comm, scans = MPI.COMM_WORLD, ["a.h5", "b.h5"]
for nside in 16, 512:  # a file of the full sky, and one of the hit pixels
    whole = stripeless.make_map(scans, nside, comm=comm, check=False)
    share = stripeless.make_map(scans, nside, comm=comm, check=False, gather=False)
    assert np.array_equal(np.concatenate(comm.allgather(share.pixels)), whole.pixels)
    assert 0.2 < len(share.pixels) / len(whole.pixels) < 0.5
    stripeless.write_map(f"shares{nside}.fits", share, comm)
    if comm.rank == 0:
        stripeless.write_map(f"whole{nside}.fits", whole)
try:
    stripeless.write_map("thrice.fits", whole, comm)
except stripeless.StripelessError as error:
    print(error)
"""


def test_each_rank_can_keep_its_share_and_the_shares_make_the_whole_file(folder):
    done = launch(folder, 3, "-m", "mpi4py", "-c", SHARES)
    assert done.returncode == 0, done.stderr
    for nside in 16, 512:
        shares, whole = (folder / f"{name}{nside}.fits" for name in ("shares", "whole"))
        assert shares.read_bytes() == whole.read_bytes()
    assert done.stdout.count("gather=False") == 3 and not (folder / "thrice.fits").exists()


def test_teams_of_ranks_find_and_remedy_the_same_faults(tmp_path, monkeypatch):
    folder, auto = tmp_path, f"--nside {dirty.NSIDE} --auto"
    jobs = [
        f"map cloudy.h5 {auto} --out OUT/auto.fits --report OUT/auto.html",
        f"map scan000.h5 scan001.h5 {auto} --out OUT/mended.fits --cleaned OUT",
    ]
    source = dirty.FAULTS["source"] | {"peak_uK": 5e4}
    scans = dirty.observe(1, "hwpss", "lines", "jumps", source=source, horns=2, scans=2)
    dirty.saved(folder, scans)
    (cloudy,) = dirty.observe(
        1, "atmosphere", "glitches", readout={"dead": 1}, hwp=True, horns=2, scans=1
    )
    stripeless.write_scan(folder / "cloudy.h5", cloudy)
    monkeypatch.chdir(folder)
    assert not any(run(*job.replace("OUT", "alone").split()) for job in jobs)
    done = launch(folder, 3, "-c", IN_TURN, *(job.replace("OUT", "by3") for job in jobs))
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("repeat the map") == 2 and done.stderr.count("never changes") == 1
    found, wanted = folder / "by3", folder / "alone"
    assert sorted(os.listdir(found)) == sorted(os.listdir(wanted))
    for name in "auto", "mended":
        one, other = (json.loads((path / f"{name}.json").read_text()) for path in (found, wanted))
        assert one["auto"]["flags"] == other["auto"]["flags"] != "" and one["auto"]["maps"] < 5
        assert (one["cuts"], one["findings"]) == (other["cuts"], other["findings"])
        assert_same(read(found / f"{name}.fits"), read(wanted / f"{name}.fits"))


def test_a_rules_ranks_take_one_thread_each_whatever_snakemake_sets(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    assert run("stage", "--help") == 0 and os.environ["OPENBLAS_NUM_THREADS"] == "8"
    assert run("--ranks=1", "stage", "--help") == 0 and os.environ["OPENBLAS_NUM_THREADS"] == "1"

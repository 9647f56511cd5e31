"""The HWP in files that litebird_sim wrote from two MPI ranks, against the angles that it used."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import healpy
import mpi4py
import numpy as np
import pytest
from peer_files import observations, run_map

import stripeless

NSIDE, SKY_UK = 4, (30, 300, -200)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """litebird_sim's environment has no MPI, so it borrows ours."""
    folder, borrowed = tmp_path_factory.mktemp("blocks"), tmp_path_factory.mktemp("mpi")
    (borrowed / "mpi4py").symlink_to(Path(mpi4py.__file__).parent)
    mpi = {"PYTHONPATH": str(borrowed), "MPI4PY_LIBMPI": f"{sys.prefix}/lib/libmpi.so.12"}
    script = Path(__file__).parent / "peers" / "write_litebird_blocks.py"
    command = ["mpiexec", "-n", "2", os.environ["LITEBIRD_PYTHON"], script, folder]
    subprocess.run(command, check=True, timeout=600, env=os.environ | mpi)
    return folder


@pytest.mark.parametrize(
    ("variant", "flags"),
    [
        *((name, ()) for name in ("blocks", "uneven-blocks", "whole", "uneven-whole", "in-step")),
        ("one-in-blocks", ("--time-blocks", 2)),
        ("one-each", ("--time-blocks", 1)),
    ],
)
def test_the_sky_comes_back(root, tmp_path, variant, flags):
    out = tmp_path / "map.fits"
    assert run_map([root / variant / "tod"], out, NSIDE, "--no-check", *flags) == 0
    sky = healpy.read_map(out, (0, 1, 2))
    solved = sky[0] != healpy.UNSEEN
    assert solved.sum() > 100
    np.testing.assert_allclose(sky[:, solved].T - SKY_UK, 0, atol=0.05)


@pytest.mark.parametrize("variant", ["one-in-blocks", "one-each"])
def test_files_that_fit_both_layouts_are_asked_about(root, tmp_path, capsys, variant):
    assert run_map([root / variant / "tod"], tmp_path / "map.fits", NSIDE) == 1
    assert "--time-blocks" in capsys.readouterr().err and not list(tmp_path.iterdir())
    path = observations(root / variant / "full")[1]
    with h5py.File(path) as file:
        np.testing.assert_array_equal(stripeless.open_scan(path).hwp, file["hwp_angle"])


def test_the_last_file_needs_another_of_its_rank(root, tmp_path):
    last = shutil.copy(observations(root / "blocks" / "tod")[-1], tmp_path)
    with pytest.raises(stripeless.StripelessError, match="give it with --time-blocks"):
        stripeless.open_scan(last)


@pytest.mark.parametrize(("variant", "blocks"), [("blocks", 1), ("whole", 2), ("one-each", 3)])
def test_a_number_of_blocks_that_does_not_fit(root, variant, blocks):
    with pytest.raises(stripeless.StripelessError, match=f"do not fit --time-blocks {blocks}"):
        stripeless.make_map(root / variant / "tod", NSIDE, time_blocks=blocks)


def test_a_non_ideal_hwp_is_mapped_as_ideal_only_on_request(root):
    path = observations(root / "non-ideal" / "tod")[0]
    with pytest.raises(stripeless.StripelessError, match="give --hwp ideal"):
        stripeless.open_scan(path)
    ideal = stripeless.open_scan(observations(root / "whole" / "tod")[0])
    np.testing.assert_array_equal(stripeless.open_scan(path, hwp="ideal").hwp, ideal.hwp)

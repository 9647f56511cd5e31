"""Running another package's writer, and `stripeless map` on what it wrote."""

import json
import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import healpy
import numpy as np

from stripeless._runtime.parallel import Comm
from stripeless.cli import main
from stripeless.io.open import open_scan


def write_with(interpreter, script, folder):
    """Run `peers/script` under the Python that the environment variable `interpreter` names."""
    command = [os.environ[interpreter], Path(__file__).parent / "peers" / script, folder]
    subprocess.run(command, check=True, timeout=600)
    return folder


def observations(folder):
    return sorted(folder.rglob("*.h5"))


def run_map(paths, out, nside, *flags, method="bin"):
    options = ["--out", out, "--nside", nside, "--method", method, *flags]
    return main([str(word) for word in ("map", *paths, *options)])


def read_record(out):
    return json.loads(out.with_suffix(".json").read_text())


def warnings_in(capsys):
    return [line for line in capsys.readouterr().err.splitlines() if line.startswith("warning")]


def assert_same_map(path, theirs, solved, nest, fewest=100):
    """Our file against their I, Q and U in uK, on the pixels that both of us solve."""
    ours = healpy.read_map(path, field=(0, 1, 2), nest=nest)
    both = solved & (ours[0] != healpy.UNSEEN)
    assert both.sum() > max(fewest, 0.9 * solved.sum())
    # Weights are single precision, which the worst pixels' condition number of 1e3 magnifies.
    tolerance = 1e-4 * theirs[:, both].std()
    np.testing.assert_allclose(ours[:, both], theirs[:, both], rtol=0, atol=tolerance)


def assert_ranks_share_the_horns(path, nside, **choices):
    """With one rank too many, each of the others reads one horn, as a lone process does."""
    scan = open_scan(path, **choices)
    whole, signal = scan.load(nside)
    for rank in range(scan.horns + 1):
        layout, own = scan.load(nside, Comm(SimpleNamespace(rank=rank, size=scan.horns + 1)))
        rows = scan.detectors.horn == rank - 1
        np.testing.assert_array_equal(own, signal[rows])
        horns = np.unique(scan.detectors.horn[rows])
        np.testing.assert_array_equal(layout.pointing.pixel, whole.pointing.pixel[horns])
        if rows.any():
            np.testing.assert_array_equal(layout.flags, whole.flags[rows])

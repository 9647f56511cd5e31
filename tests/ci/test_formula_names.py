"""A detector whose name a spreadsheet would run, from a scan to a noise table and a map."""

import numpy as np

from stripeless import Scan, write_scan
from stripeless.cli import main


def test_the_commands_write_such_a_name_as_text_and_match_it_again(tmp_path):
    scan, table = str(tmp_path / "scan.h5"), tmp_path / "noise.csv"
    phi, noise = np.linspace(0, 50, 2000), np.random.default_rng(0).normal(size=(1, 2000))
    write_scan(scan, Scan(noise, 1 + 0 * phi, phi % 1, 0 * phi, 10, names=["=1+1"]))
    options = ["--nside", "4", "--stokes", "I"]
    for _ in range(2):  # the second run must know the table for its own
        assert main(["noise", scan, "--out", str(table), *options]) == 0
    assert table.read_text().splitlines()[1].startswith("'=1+1,")
    out = str(tmp_path / "map.fits")
    assert main(["map", scan, "--out", out, "--noise", str(table), *options]) == 0

"""What one run of the workflow leaves, with its map jobs under MPI."""

import healpy
import numpy as np
from workflow_runs import results

from stripeless.io.tables import read_csv


def test_the_map_of_the_scan_files_is_the_monte_carlo_map(finished_run):
    maps = dict(np.load(results(finished_run) / "example_maps.npz"))
    (row,) = np.flatnonzero((maps["case"] == "case3") & (maps["method"] == "destripe"))
    plain = healpy.read_map(results(finished_run) / "example" / "map.fits", (1, 2), nest=True)
    plain = plain[:, maps["pixels"]].T
    assert np.abs(plain - maps["estimate"][row]).max() < 1e-3 * (plain - maps["sky"]).std()


def test_the_engines_were_compared(finished_run):
    rows = read_csv(results(finished_run) / "tables" / "engine_check.csv")
    assert list(rows["quantity"]) == ["pseudo_spectra", "bandpowers"]
    assert ((rows["difference"] > 0) & (rows["difference"] < rows["limit"])).all()

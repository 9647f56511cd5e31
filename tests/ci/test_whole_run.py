"""What one run of the workflow leaves, with its map jobs under MPI."""

import shutil

import healpy
import numpy as np
from traced_jobs import ran_outside_digests
from workflow_runs import results

from stripeless.io.tables import read_csv


def test_the_map_of_the_scan_files_is_the_monte_carlo_map(systematics_run):
    """This run has the conventions of `stripeless map`."""
    maps = dict(np.load(results(systematics_run) / "example_maps.npz"))
    (row,) = np.flatnonzero((maps["case"] == "clean") & (maps["method"] == "destripe"))
    plain = healpy.read_map(results(systematics_run) / "example" / "map.fits", (1, 2), nest=True)
    plain = plain[:, maps["pixels"]].T
    assert np.abs(plain - maps["estimate"][row]).max() < 1e-3 * (plain - maps["sky"]).std()


def test_every_module_that_runs_is_in_its_jobs_digest(systematics_run, tmp_path):
    assert ran_outside_digests(shutil.copytree(systematics_run, tmp_path / "copy")) == {}


def test_the_engines_were_compared(finished_run):
    rows = read_csv(results(finished_run) / "tables" / "engine_check.csv")
    assert list(rows["quantity"]) == ["pseudo_spectra", "bandpowers"]
    assert ((rows["difference"] > 0) & (rows["difference"] < rows["limit"])).all()


def test_a_sweep_at_the_runs_own_settings_repeats_the_run(systematics_run):
    sweep, run = (
        read_csv(results(systematics_run) / "tables" / name).set_index(["case", "method"])
        for name in ("sweep.csv", "significance.csv")
    )
    columns = "key value leakage_percent peak peak_error total total_error"
    assert " ".join(sweep.columns[:7]) == columns
    assert set(sweep.index) == set(run.index) and set(sweep["value"]) == {8}
    np.testing.assert_allclose(sweep.loc[run.index, run.columns], run, rtol=0.01, atol=0.01)
    assert (results(systematics_run) / "figures" / "sweep.png").is_file()


def test_destriping_leaks_nothing_and_every_claim_has_a_verdict(finished_run):
    check, claims = (
        read_csv(results(finished_run) / "tables" / f"{name}.csv")
        for name in ("leakage_check", "paper_claims")
    )
    assert (check["spurious"].abs() < 1e-4 * check["input"]).all()
    assert len(claims) == 13 and set(claims["verdict"]) <= {"holds", "fails", "undecided"}
    assert "too few to judge" in claims["evidence"][0]

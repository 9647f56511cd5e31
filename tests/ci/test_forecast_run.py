"""A schedule and a TOAST focal plane through the workflow, and edits to them."""

import shutil

import h5py
import numpy as np
import pytest
from notebook import write_spectra
from scipy.spatial.transform import Rotation
from traced_jobs import ran_outside_digests
from workflow_runs import planned, rules_of, run_workflow

from stripeless import open_scan
from stripeless.io.tables import read_csv

# A stare, a scan with no samples, and then a patch as it rises and sets.
SCHEDULE = """atacama small -22.958 -67.786 5200
2027-04-01 00:00:00 2027-04-01 00:01:00 0  deep 123 123 50 0 0
2027-04-01 00:10:00 2027-04-01 00:10:00 0  deep 108 138 50 0 0
2027-04-01 00:20:00 2027-04-01 01:50:00 0  deep 108 138 50 0 0
2027-04-01 06:00:00 2027-04-01 07:30:00 45 deep 222 252 50 1 0
"""
PLAN = """extends: config.yaml
name: plan
realisations: 16
noise_cases: {case1: null, case2: null, case3: {filters: []}, case4: null, case5: null, case6: null}
scan: {schedule_file: schedule.txt, sample_rate_hz: 2}
instrument: {focal_plane_file: plane.h5, beam_fwhm_arcmin: 120}
cosmology: {cl_file: spectra.dat}
maps: {nside: 64, sky_oversampling: 1}
spectra: {bands: {start: 30, stop: 120, width: 45}}
mpi: {ranks: 1}
"""
TARGETS = "results/plan/tables/bandpowers.csv", "results/plan/example/scans"


def write_plane(path, leakage=0.25):
    """Four pairs on a ring, of which every other is turned by 45 degrees."""
    table = np.zeros(8, [("name", "S2"), ("quat", float, 4), ("pol_leakage", float)])
    turns = [(90 * horn, 3, 45 * horn + 90 * side) for horn in range(4) for side in (0, 1)]
    table["name"] = [f"d{row}" for row in range(8)]
    table["quat"] = Rotation.from_euler("ZYZ", turns, degrees=True).as_quat()
    table["pol_leakage"] = leakage
    with h5py.File(path, "w") as file:
        file["focalplane"] = table


@pytest.fixture(scope="module")
def forecast(tmp_path_factory):
    """The run's folder, and all that it said."""
    folder = tmp_path_factory.mktemp("forecast")
    (folder / "schedule.txt").write_text(SCHEDULE)
    (folder / "plan.yaml").write_text(PLAN)
    write_plane(folder / "plane.h5")
    write_spectra(folder / "spectra.dat")
    return folder, run_workflow(folder, *TARGETS, config="plan.yaml").stdout


def test_the_spectra_have_temperature_and_follow_the_sky(forecast):
    table = read_csv(forecast[0] / TARGETS[0]).set_index("spectrum")
    assert {"EE", "BB", "TT", "TE"} <= set(table.index)
    assert np.abs((table["mean"] - table["input"]) / table["mean_error"]).max() < 4
    assert (table["mean_error"] / table["input"])[["TT", "EE"]].median() < 0.25


def test_each_notice_is_given_before_the_jobs_and_once_more_at_the_end(forecast):
    assert forecast[1].count("season and studies are left out") == 2
    assert forecast[1].count("schedule.txt, line 3: a scan of under 2 samples") == 2


def test_every_module_that_runs_is_in_its_jobs_digest(forecast, tmp_path):
    assert ran_outside_digests(shutil.copytree(forecast[0], tmp_path / "copy")) == {}


def test_the_scan_files_state_the_turnarounds_and_the_efficiency(forecast):
    files = sorted((forecast[0] / TARGETS[1]).iterdir())
    assert [path.stem for path in files] == ["scan000", "scan002", "scan003"]
    scan = open_scan(files[1])
    np.testing.assert_allclose(scan.efficiency, 0.75 / 1.25)
    # The mount turns round beyond the schedule's azimuths.
    beyond, flagged = np.abs(np.degrees(scan.azimuth) - 123) - 15, scan.flags[0] != 0
    assert flagged.any() and beyond[flagged].min() > -1e-3 and beyond[~flagged].max() < 1e-3


def test_an_edited_file_reruns_all_but_the_theory_and_an_idle_key_nothing(forecast, tmp_path):
    folder = shutil.copytree(forecast[0], tmp_path / "copy")

    def rerun(*options):
        return rules_of(planned(folder, *TARGETS, *options, config="plan.yaml"))

    (folder / "schedule.txt").touch()
    idle = "scan={ra_deg: 10, frequency_hz: 0.1, duration_s: 5}", "instrument={horns: 3, diodes: 4}"
    assert rerun("--config", *idle) == set()
    everything = rerun("--forceall")
    (folder / "schedule.txt").write_text(SCHEDULE.replace(" 45 ", " 30 "))
    assert rerun() == everything - {"theory"}
    (folder / "schedule.txt").write_text(SCHEDULE)
    write_plane(folder / "plane.h5", leakage=0.2)
    assert rerun() == everything - {"theory"}

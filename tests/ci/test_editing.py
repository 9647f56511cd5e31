"""Snakemake itself, on a finished run whose config, files or code are then edited."""

import json
import os
import re
import shutil
import sys

import healpy
import numpy as np
import pytest
from notebook import write_spectra
from workflow_runs import (
    ROOT,
    SIGNIFICANCE,
    TINY,
    assert_same_tables,
    planned,
    results,
    rules_of,
    run,
)

import stripeless
from stripeless.config import load_config
from stripeless.io.tables import read_csv

# The shape of case 3 in tiny.yaml, at another level.
NEW_CASE = {"neq_uK_sqrt_s": 5, "f_knee_hz": 0.2, "alpha": 1, "rho": 0.2, "baseline_s": 2}
REPORT = {"draw_comparison", "draw_studies", "draw_season", "paper_claims", "report_page", "all"}


def with_keys(folder, **values):
    (path := folder / "my edit.yaml").write_text(json.dumps(values))
    return [TINY, path]


def files(folder):
    return {str(path.relative_to(results(folder))) for path in results(folder).rglob("*")}


def maps_made(folder):
    return {path.stat().st_mtime_ns for path in results(folder).glob("work/*_maps/*/*/*.npz")}


def test_a_finished_run_has_nothing_to_do_whatever_the_cores(run_copy):
    assert planned(run_copy, "--cores", 1) == set()


def test_a_table_asked_for_by_name_follows_each_edit(run_copy, finished_run, snakemake):
    tables = [read_csv(run_copy / SIGNIFICANCE)]
    quieter = {"noise_cases": {"case3": {"neq_uK_sqrt_s": 0.5}}}
    for edit in {"spectra": {"peak_ell": 200}}, quieter, {"seed": 1}:
        snakemake(run_copy, SIGNIFICANCE, config=with_keys(run_copy, **edit))
        tables.append(read_csv(run_copy / SIGNIFICANCE))
    assert len({table["peak"][0] for table in tables}) == 4
    shutil.rmtree(run_copy / ".snakemake")
    snakemake(run_copy, SIGNIFICANCE)
    assert_same_tables(run_copy, finished_run)
    assert files(run_copy) == files(finished_run)


def test_a_failure_shows_its_cause_and_never_passes_the_old_table_off_as_new(run_copy, snakemake):
    config = with_keys(run_copy, maps={"max_iterations": 1})
    for _ in range(2):
        done = snakemake(run_copy, SIGNIFICANCE, "--keep-going", config=config, check=False)
        assert done.returncode != 0 and "Traceback" not in done.stdout
        assert any("error" in line and "residual" in line for line in done.stdout.splitlines())


def test_drifting_noise_under_the_papers_prior_gets_a_warning(run_copy, snakemake):
    config = with_keys(run_copy, conventions={"noise": "drifting"})
    assert "Set conventions.prior" in snakemake(run_copy, "-n", config=config).stdout


def test_a_case_is_added_and_dropped_again(run_copy, finished_run, snakemake):
    table = results(run_copy) / "tables" / "bandpowers.csv"
    before, config = read_csv(table), with_keys(run_copy, noise_cases={"7": NEW_CASE})
    own = {
        f"{job} 7 {m}{chunk}"
        for job, chunk in [("case_spectra", " 0-3"), ("debias", "")]
        for m in ("destripe", "prewhiten")
    }
    summaries = {"tables", "r_tables", "example_maps", "resolved_config", "summaries"}
    assert planned(run_copy, "summaries", config=config) == own | summaries
    snakemake(run_copy, "summaries", "results/tiny/maps/7/destripe/0.fits", config=config)
    after = read_csv(table)
    assert after[: len(before)].equals(before)
    assert set(after["case"][len(before) :]) == {"7"}

    # Every input of the first tables is still there and older, and Snakemake's records are gone.
    shutil.rmtree(run_copy / ".snakemake")
    assert planned(run_copy, "summaries") == summaries
    snakemake(run_copy, "summaries")
    assert_same_tables(run_copy, finished_run)
    assert files(run_copy) == files(finished_run)


def test_what_a_config_drops_goes_but_shared_maps_and_a_users_files_stay(run_copy, snakemake):
    own = {"notes.txt", "tables/mine.csv", "logs/mine.log", "maps/case3/destripe/0_smooth.fits"}
    for name in {*own, "work/stamps/0123456789abcdef.stamp"}:
        (results(run_copy) / name).parent.mkdir(parents=True, exist_ok=True)
        (results(run_copy) / name).touch()
    made, cases = maps_made(run_copy), {"case3": None, "heir": NEW_CASE}
    config = with_keys(run_copy, noise_cases=cases, season=None, studies=None)
    snakemake(run_copy, "summaries", config=config)
    assert maps_made(run_copy) == made
    gone = "case3|season|tod_power|covariance|prior_gain|studies|table5|stamp"
    left = {name for name in files(run_copy) if re.search(gone, name)}
    assert left - own == {"maps/case3", "maps/case3/destripe"} and own <= files(run_copy)


def test_maps_pass_to_another_case_only_if_all_their_settings_do(run_copy, finished_run, snakemake):
    """Snakemake still has its records of case 3's files, and would take the heir's for them."""
    cases = {"case3": None, "case6": None, "heir": NEW_CASE}
    snakemake(run_copy, SIGNIFICANCE, config=with_keys(run_copy, noise_cases=cases, seed=1))
    snakemake(run_copy, SIGNIFICANCE)
    assert_same_tables(run_copy, finished_run)


def test_more_realisations_keep_the_old_ones_and_need_no_mpi(run_copy, finished_run, snakemake):
    config = with_keys(run_copy, realisations=6, chunk=2, noise_cases={"case6": None})
    jobs = planned(run_copy, "summaries", config=config)
    assert {job.split()[-1] for job in jobs if job[-1].isdigit()} == {"3-4", "4-6"}
    without_mpi = os.environ | {"MPI4PY_LIBMPI": str(run_copy / "no such library")}
    assert (
        "No MPI was found"
        in snakemake(run_copy, "summaries", config=config, env=without_mpi).stdout
    )
    logs = results(run_copy) / "logs/noise_maps/case3/destripe+prewhiten"
    assert "on 1 rank" in (logs / "3-4.log").read_text()
    table = read_csv(results(run_copy) / "tables" / "bandpowers.csv")
    assert set(table["realisations"]) == {6}

    # Back at three, the first chunk serves alone, and gives what it gave before.
    snakemake(run_copy, "summaries", config=with_keys(run_copy, noise_cases={"case6": None}))
    assert [path.name for path in logs.iterdir()] == ["0-3.log"]
    first = read_csv(finished_run / SIGNIFICANCE).query("case == 'case3'")
    assert read_csv(run_copy / SIGNIFICANCE).equals(first)


def test_a_realisations_map_is_that_of_its_scan_files_and_stays_up_to_date(run_copy, snakemake):
    target = "results/tiny/maps/case6/notch/2.fits"
    config = with_keys(run_copy, conventions={"filter": "cosine"})  # that of `make_map`
    snakemake(run_copy, target, config=config)
    simulate = [
        "simulate",
        "--case",
        "case6",
        "--realisation",
        "2",
        "--out",
        "scans",
        "--configfile",
    ]
    run([sys.executable, "-m", "stripeless", *simulate, TINY], run_copy)
    plain = stripeless.make_map(sorted(run_copy.glob("scans/*.h5")), 128, method="notch")
    ours = stripeless.read_map(run_copy / target)
    np.testing.assert_allclose(ours.values, plain.values, atol=1e-3 * plain.values.std())
    np.testing.assert_allclose(ours.covariance(), plain.covariance(), rtol=1e-4, atol=1e-6)
    assert json.loads((run_copy / target).with_suffix(".json").read_text())["realisation"] == 2
    assert "map_file case6 notch 2" in planned(run_copy, "--config", "seed=1", config=config)


@pytest.mark.parametrize("target", ["scans", "scans/scan001.h5"])
def test_the_scan_files_can_be_asked_for_by_name(run_copy, target):
    assert "scan_files" in planned(run_copy, f"results/tiny/example/{target}", "--config", "seed=1")


def test_a_users_file_counts_by_its_contents(tmp_path, snakemake):
    (folder := tmp_path / "first").mkdir()
    spectra = write_spectra(folder / "my spectra.dat", 400)
    cosmology = {"cl_file": spectra.name}
    snakemake(folder, "theory", config=with_keys(folder, cosmology=cosmology))
    folder = folder.rename(tmp_path / "moved")
    (spectra := folder / spectra.name).touch()
    config = with_keys(folder, cosmology=cosmology | {"r": 0.5})  # the file takes the place of r
    assert planned(folder, "theory", config=config) == set()
    os.utime(write_spectra(spectra, 401), (0, 0))
    assert planned(folder, "theory", config=config) == {"theory"}


def test_keys_say_what_a_users_files_hold(tmp_path, snakemake):
    """C_l with no header, and a Galactic mask whose second column is a disc round the patch."""
    ell = np.arange(2, 400)
    cl = 2 * np.pi / (ell * (ell + 1)) * np.array([1500 + 0 * ell, 5e-5 * ell**2, 1e-3 + 0 * ell])
    np.savetxt(tmp_path / "cl.txt.gz", np.c_[ell, cl.T, 0 * ell])
    scan = load_config([TINY]).scan
    centre = healpy.ang2vec(scan.ra_deg, scan.dec_deg, lonlat=True)
    galactic = np.array(healpy.pix2vec(128, np.arange(12 * 128**2)))
    distance = np.degrees(np.arccos(centre @ healpy.Rotator(coord=["G", "C"])(galactic)))
    disc = np.cos(np.pi / 2 * distance / 2.5) ** 2 * (distance < 2.5)
    healpy.write_map(tmp_path / "mask.fits", [1 - disc, disc], coord="G", column_names=["A", "B"])

    keys = {"cosmology": {"cl_file": "cl.txt.gz"}}
    refused = snakemake(tmp_path, "theory", config=with_keys(tmp_path, **keys), check=False)
    assert refused.returncode and "cosmology.cl_quantity" in refused.stdout
    keys["cosmology"] |= {"cl_quantity": "C_l", "cl_unit": "uK2"}
    keys["spectra"] = {"window": {"file": "mask.fits", "column": "B"}}
    done = snakemake(tmp_path, "theory", "window", config=with_keys(tmp_path, **keys))
    assert "cosmology.cl_columns" in done.stdout
    (window,) = results(tmp_path).rglob("window*.npz")
    with np.load(window) as saved:
        directions = healpy.pix2vec(128, saved["pixels"], nest=True)
        mean = np.array(directions) @ saved["weights"]
    assert np.degrees(np.arccos(centre @ mean / np.linalg.norm(mean))) < 0.05


@pytest.mark.parametrize(
    ("file", "added", "first"),
    [
        ("_runtime/progress.py", "# A comment.", set()),
        ("mapmaking/prior.py", '"""A note."""  # and a comment', set()),
        ("mapmaking/prior.py", "EDITED = 1", {"noise_maps", "signal_maps", "scan_map"}),
        ("report/page.html", "<p>Edited</p>", REPORT),
    ],
)
def test_an_edit_to_the_code_reruns_what_it_can_change(run_copy, tmp_path, file, added, first):
    source = tmp_path / "src" / "stripeless"
    shutil.copytree(
        ROOT / "src" / "stripeless", source, ignore=shutil.ignore_patterns("__pycache__")
    )
    with open(source / file, "a") as edited:
        edited.write(f"\n{added}\n")
    rules = rules_of(planned(run_copy, env=os.environ | {"PYTHONPATH": str(source.parent)}))
    assert first <= rules and "theory" not in rules
    assert rules == first or "noise_maps" in first


def test_another_version_of_camb_reruns_the_spectra_and_what_follows(run_copy, tmp_path):
    (record := tmp_path / "site" / "camb-99.0.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: camb\nVersion: 99.0\n")
    rules = rules_of(planned(run_copy, env=os.environ | {"PYTHONPATH": str(record.parent)}))
    assert {"theory", "skies", "signal_maps", "tables", "report_page"} <= rules
    assert not {"noise_maps", "footprint", "window", "covariance"} & rules


def test_the_manuals_own_rule_runs_and_follows_the_config(run_copy):
    page = (ROOT / "docs" / "workflow.md").read_text()
    (run_copy / "mine.smk").write_text(re.search(r"```python\n(.*?include:.*?)```", page, re.S)[1])
    command = re.search(r"stripeless run (.*mine\.smk.*)", page)[1].replace("quick.yaml", str(TINY))
    words = [sys.executable, "-m", "stripeless", "run", *command.replace("quick", "tiny").split()]
    run(words, run_copy)
    table = read_csv(results(run_copy) / "mine" / "case3.csv")
    assert list(table["realisation"]) == [0, 1, 2] and (table["rms_uK"] > 0).all()
    assert "rule difference" in run([*words, "-n", "--config", "seed=1"], run_copy).stdout

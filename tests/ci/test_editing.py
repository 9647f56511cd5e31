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
MONTE_CARLO = {"theory", "skies", "noise_maps", "signal_maps", "bias_spectra", "case_spectra"}


def with_keys(folder, **values):
    (path := folder / "my edit.yaml").write_text(json.dumps(values))
    return [TINY, path]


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


def test_a_failure_shows_its_cause_and_never_passes_the_old_table_off_as_new(run_copy, snakemake):
    config = with_keys(run_copy, maps={"max_iterations": 1})
    for _ in range(2):
        done = snakemake(run_copy, SIGNIFICANCE, "--keep-going", config=config, check=False)
        assert done.returncode != 0 and "Traceback" not in done.stdout
        assert any("error" in line and "residual" in line for line in done.stdout.splitlines())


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


def test_more_realisations_keep_the_whole_chunks_and_need_no_mpi(run_copy, finished_run, snakemake):
    keys = {"chunk": 3, "noise_cases": {"case6": None}}
    config = with_keys(run_copy, realisations=7, **keys)
    jobs = planned(run_copy, "summaries", config=config)
    assert {job.split()[-1] for job in jobs if job[-1].isdigit()} == {"3-6", "6-7"}
    without_mpi = os.environ | {"MPI4PY_LIBMPI": str(run_copy / "no such library")}
    said = snakemake(run_copy, "summaries", config=config, env=without_mpi).stdout
    assert "No MPI was found" in said
    (log,) = results(run_copy).glob("logs/noise_maps/case3/destripe+prewhiten/3-6.*")
    assert "on 1 rank" in log.read_text()
    table = read_csv(results(run_copy) / "tables" / "bandpowers.csv")
    assert set(table["realisations"]) == {7}

    # Back at three, the first chunk serves alone, and gives what it gave before.
    snakemake(run_copy, "summaries", config=with_keys(run_copy, **keys))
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
    config = with_keys(folder, cosmology=cosmology | {"lensed": False})  # the file decides that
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
    keys["cosmology"] |= {"cl_quantity": "C_l", "cl_unit": "uK2", "r": 0}
    keys["spectra"] = {"window": {"file": "mask.fits", "column": "B"}}
    snakemake(tmp_path, "theory", "window", config=with_keys(tmp_path, **keys))
    with np.load(results(tmp_path) / "work/theory.npz") as saved:
        np.testing.assert_allclose(saved["cl"][:3, 2:300], cl[:, :298])
    (window,) = results(tmp_path).rglob("window*.npz")
    with np.load(window) as saved:
        directions = healpy.pix2vec(128, saved["pixels"], nest=True)
        mean = np.array(directions) @ saved["weights"]
    assert np.degrees(np.arccos(centre @ mean / np.linalg.norm(mean))) < 0.05


def planned_with(folder, tmp_path, pattern, edit):
    """The rules that rerun once `edit` has been applied to the package's files of that pattern."""
    source = tmp_path / "src" / "stripeless"
    shutil.copytree(ROOT / "src/stripeless", source, ignore=shutil.ignore_patterns("__pycache__"))
    texts = {path: path.read_text() for path in source.glob(pattern)}
    assert any(edit(text) != text for text in texts.values())
    for path, text in texts.items():
        path.write_text(edit(text))
    (tmp_path / "config").symlink_to(ROOT / "config")
    (tmp_path / "Snakefile").symlink_to(ROOT / "Snakefile")
    return rules_of(planned(folder, env=os.environ | {"PYTHONPATH": str(source.parent)}))


def test_no_reworded_message_or_comment_reruns_anything(run_copy, tmp_path):
    def reworded(text):
        text = re.sub(r'((?:log\.\w+|raise \w+)\(\s*f?")', r"\1Mind: ", text)
        return f'{text}\n"""A note."""  # and a comment\n'

    assert planned_with(run_copy, tmp_path, "**/*.py", reworded) == set()


@pytest.mark.parametrize(
    ("pattern", "rerun", "spared"),
    [
        (
            "mapmaking/prior.py",
            {"noise_maps", "signal_maps", "scan_map"},
            {"theory", "resolved_config"},
        ),
        ("spectra/debias.py", {"debias", "tables"}, MONTE_CARLO),
        ("io/*.py", {"scan_map", "tables"}, MONTE_CARLO | {"debias", "season_timed"}),
        ("io/toast.py", {"scan_map"}, MONTE_CARLO | {"tables", "covariance", "report_page"}),
        ("preprocess/*.py", {"scan_map"}, MONTE_CARLO | {"tables", "season_timed"}),
        ("report/page.html", REPORT, MONTE_CARLO | {"tables"}),
    ],
)
def test_an_edit_to_the_code_reruns_what_it_can_change(run_copy, tmp_path, pattern, rerun, spared):
    rules = planned_with(run_copy, tmp_path, pattern, lambda text: f"{text}\nEDITED = 1\n")
    assert rerun <= rules and not spared & rules


@pytest.mark.parametrize(
    ("library", "rerun", "spared"),
    [
        ("camb", {"theory", "signal_maps", "report_page"}, {"noise_maps", "window", "covariance"}),
        ("ducc0", {"skies", "case_spectra", "coupling"}, {"theory"}),
        ("numpy", MONTE_CARLO, set()),
        ("matplotlib", {"draw_comparison"}, MONTE_CARLO | {"tables"}),
        ("pymaster", {"engine_check"}, MONTE_CARLO | {"tables"}),
    ],
)
def test_another_version_of_a_library_reruns_what_uses_it(
    run_copy, tmp_path, library, rerun, spared
):
    (record := tmp_path / "site" / f"{library}-99.0.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {library}\nVersion: 99.0\n")
    rules = rules_of(planned(run_copy, env=os.environ | {"PYTHONPATH": str(record.parent)}))
    assert rerun <= rules and not spared & rules


def test_snakemakes_own_ways_to_force_a_job_work(run_copy):
    assert planned(run_copy, "--force", SIGNIFICANCE) == {"tables"}
    after = rules_of(planned(run_copy, SIGNIFICANCE, "--forcerun", "coupling"))
    assert after == {"coupling", "debias", "tables"}


def test_the_manuals_own_rule_runs_and_follows_the_config(run_copy):
    page = (ROOT / "docs" / "workflow.md").read_text()
    (run_copy / "mine.smk").write_text(re.search(r"```python\n(.*?include:.*?)```", page, re.S)[1])
    command = re.search(r"stripeless run (.*mine\.smk.*)", page)[1].replace("quick.yaml", str(TINY))
    words = [sys.executable, "-m", "stripeless", "run", *command.replace("quick", "tiny").split()]
    run(words, run_copy)
    table = read_csv(results(run_copy) / "mine" / "case3.csv")
    assert list(table["realisation"]) == [0, 1, 2] and (table["rms_uK"] > 0).all()
    assert "rule difference" in run([*words, "-n", "--config", "seed=1"], run_copy).stdout

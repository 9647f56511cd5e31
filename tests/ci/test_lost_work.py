"""No run deletes anything, and `clean` deletes only what the workflow wrote and no longer makes."""

import contextlib
import json
import os
import pty
import re
import shutil
import subprocess
import sys
import termios

import pytest
from workflow_runs import (
    ROOT,
    SIGNIFICANCE,
    TINY,
    assert_same_tables,
    planned,
    results,
    rules_of,
    run,
    snapshot,
    workflow_command,
)

import stripeless

SMALLER = "--config", "realisations=2", "season=null", "studies=null", "noise_cases={case6: null}"
USERS_FILES = (
    *("data/gls.fits", "figures/ground.png", "maps/mine/v2/150.fits", "maps/case3/destripe/1.fits"),
    *("tables/mine.csv", "logs/mine.log", "work/notes.txt", "work/skies/0-3.npz"),
)


def outputs(folder):
    return {name: stamp for name, stamp in snapshot(results(folder)).items() if name[0] != "."}


def put(folder, name, text="mine"):
    (path := results(folder) / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def test_planning_changes_nothing_and_the_graph_follows_from_the_config(
    run_copy, snakemake, tmp_path
):
    before = snapshot(results(run_copy))
    for option in "--dry-run", "--summary", "--dag":
        snakemake(run_copy, option, *SMALLER)
    assert snapshot(results(run_copy)) == before
    (empty := tmp_path / "empty").mkdir()
    assert planned(run_copy, "--forceall", *SMALLER) == planned(empty, *SMALLER)


def test_a_smaller_config_loses_nothing_and_going_back_remakes_no_map(
    run_copy, finished_run, snakemake
):
    before = outputs(run_copy)
    said = snakemake(run_copy, *SMALLER).stdout
    after = outputs(run_copy)
    replaced = {n for n in before if before[n] != after[n] and not n.startswith("logs/")}
    assert not [name for name in replaced if name.startswith("work/")]
    assert f"This run replaces {len(replaced)} files" in said.partition("jobs:")[0]
    page = (results(run_copy) / "report.html").read_text()
    assert "fig13_season_time" not in page and "case6" not in page
    claims = (results(run_copy) / "tables/paper_claims.csv").read_text()
    assert claims.count("Not tested") > (
        results(finished_run) / "tables/paper_claims.csv"
    ).read_text().count("Not tested")

    back = rules_of(planned(run_copy))
    assert not [
        rule
        for rule in back
        if re.search("_maps|spectra|skies|debias|season|studies", rule.replace("example_maps", ""))
    ]
    snakemake(run_copy, SIGNIFICANCE)
    assert_same_tables(run_copy, finished_run)


def test_another_seed_for_one_job_costs_only_that_job(run_copy, snakemake):
    snakemake(run_copy, "resolved_config", "theory", "--config", "seed=1", "cosmology={r: 0.2}")
    assert planned(run_copy) == {"resolved_config", "all"}


def test_a_job_that_fails_leaves_what_it_was_to_replace(run_copy, snakemake):
    before = snapshot(results(run_copy) / "example")
    edit = "--config", "maps={max_iterations: 1}"
    said = snakemake(run_copy, "scan_map", *edit, check=False).stdout.splitlines()
    assert len(said) < 8 and re.match("stripeless: error: .*residual.*case3.log", said[-1])
    assert snapshot(results(run_copy) / "example") == before
    assert planned(run_copy, "scan_map", *edit) == {"scan_map"} and planned(run_copy) == set()


def test_a_copy_with_new_time_stamps_or_with_no_work_folder_is_up_to_date(run_copy):
    shutil.rmtree(run_copy / ".snakemake")
    for path in sorted(results(run_copy).rglob("*")):
        path.touch()
    assert planned(run_copy) == set()
    shutil.rmtree(results(run_copy) / "work")
    assert planned(run_copy) == set()


def test_clean_deletes_only_the_workflows_own_leftovers(run_copy, snakemake, tmp_path):
    scratch = (results(run_copy) / "work").rename(tmp_path / "scratch")
    (results(run_copy) / "work").symlink_to(scratch)
    users = [put(run_copy, name) for name in (*USERS_FILES, "figures/fig13_season_time.csv")]
    dropped = "--config", "season=null", "noise_cases={case6: null}"

    def there():
        return {*outputs(run_copy), *(f"work/{name}" for name in snapshot(scratch))}

    before = there()
    snakemake(run_copy, "summaries", *dropped)
    listing = snakemake(run_copy, "clean", "-n", *dropped).stdout
    assert there() == before
    assert "Deleted" in snakemake(run_copy, "clean", *dropped).stdout
    assert before - there() == set(re.findall(r"^results/tiny/(\S+)$", listing, re.MULTILINE))
    assert all(path.read_text() == "mine" for path in users)
    old = {name for name in before if re.search("case6|season|table5", name)}
    assert before - there() == old - {"figures/fig13_season_time.csv"}
    assert planned(run_copy, "summaries", *dropped) == set()


def test_clean_keeps_an_old_output_that_the_config_now_reads(run_copy, snakemake):
    data = {"files": ["results/tiny/example/scans"]}
    keys = {"extends": "own-data.yaml", "name": "tiny", "instrument": {"beam_fwhm_arcmin": 12}}
    (run_copy / "data.json").write_text(json.dumps(keys | {"data": data}))
    snakemake(run_copy, "clean", config="data.json")
    assert [name for name in sorted(outputs(run_copy)) if name.startswith("example/")] == [
        f"example/scans/scan00{number}.h5" for number in (0, 1)
    ]


@pytest.mark.parametrize("name", ["tables/significance.csv", "maps/case3/destripe/1.json"])
def test_a_users_file_in_the_way_stops_the_run_before_any_job(run_copy, snakemake, name):
    put(run_copy, name)
    before = outputs(run_copy)
    done = snakemake(run_copy, "all", "results/tiny/maps/case3/destripe/1.fits", check=False)
    assert done.returncode == 1 and name in done.stdout.splitlines()[-1]
    assert outputs(run_copy) == before
    snakemake(run_copy, f"results/tiny/{name}", "--force")
    (kept,) = results(run_copy).glob(f"earlier/*/{name}")
    assert kept.read_text() == "mine" != (results(run_copy) / name).read_text()


def test_the_results_of_a_release_with_no_record_are_moved_aside_as_they_are_remade(
    tmp_path, snakemake
):
    released = ROOT / "tests/released/run"
    folder = shutil.copytree(released, tmp_path / "results/tiny")
    for target in "resolved_config", SIGNIFICANCE:
        assert (
            "that it did not write to results/tiny/earlier/" in snakemake(tmp_path, target).stdout
        )
    for name in "config.json", "tables/significance.csv":
        (kept,) = folder.glob(f"earlier/*/{name}")
        assert kept.read_bytes() == (released / name).read_bytes() != (folder / name).read_bytes()
    put(tmp_path, "tables/r.csv")
    assert "did not write" in snakemake(tmp_path, "r_tables", check=False).stdout


def test_braces_in_a_files_name_and_a_read_only_home_do_no_harm(finished_run, tmp_path):
    shutil.copy(results(finished_run) / "example/scans/scan000.h5", tmp_path / "rank{0}.h5")
    keys = {"extends": "own-data.yaml", "name": "mine", "instrument": {"beam_fwhm_arcmin": 12}}
    keys |= {"data": {"files": ["rank{0}.h5"]}, "maps": {"nside": 256}}
    (tmp_path / "config.yaml").write_text(json.dumps(keys))
    variables = {k: v for k, v in os.environ.items() if not k.startswith("XDG_")}
    target = "results/mine/data/destripe.fits"
    command = sys.executable, "-m", "stripeless", "run", target
    run(
        command, tmp_path, env=variables | {"HOME": "/dev/null/home"}
    )  # not even root can write there
    assert stripeless.read_map(tmp_path / target).solved.sum() > 100


def test_a_storage_plugin_is_refused_with_one_line(tmp_path, snakemake):
    options = "--default-storage-provider", "fs", "--default-storage-prefix", "elsewhere"
    done = snakemake(tmp_path, *options, check=False)
    assert done.returncode == 1 and "Traceback" not in done.stdout
    assert "--default-storage-provider is not supported" in done.stdout.splitlines()[-1]


def test_a_terminal_shows_a_bar_and_ends_with_the_warnings_and_the_report(run_copy):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    command = workflow_command("--config", "spectra={peak_ell: 200}", config=TINY)
    seen = b""
    with subprocess.Popen(command, cwd=run_copy, stdout=terminal, stderr=terminal) as process:
        os.close(terminal)
        with contextlib.suppress(OSError):
            while part := os.read(screen, 4096):
                seen += part
    assert process.returncode == 0
    assert re.search(r"jobs: +\d+%\|.*\d of \d; draw_comparison", seen.decode())
    lines = [line.rpartition("\r")[2] for line in seen.decode().split("\r\n")[:-1]]
    assert len(lines) < 10 and lines[-1] == "The report is results/tiny/report.html"
    assert any(line.startswith("warning: the error of r comes from only 3") for line in lines[-4:])

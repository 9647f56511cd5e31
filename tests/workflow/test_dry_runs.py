"""What Snakemake itself plans, or refuses, in an empty folder."""

import re

import pytest
from workflow_runs import ROOT, planned, rules_of, run_workflow

RELEASED_RULES = """
    all figures season summaries studies theory footprint skies scan_files noise_maps signal_maps
    scan_map window coupling bias_spectra case_spectra engine_check resolved_config tables
    example_maps season_timed season_single_horn season_tables tod_power covariance prior_gain
    baseline_lengths null_spectra null_tables draw_comparison draw_studies draw_season
    draw_systematics report_page clean
"""


def test_a_new_case_is_named_by_its_jobs_paths_and_logs_and_nothing_is_written(tmp_path):
    case = "noise_cases={steep: {neq_uK_sqrt_s: 2, f_knee_hz: 0.1, alpha: 3}}"
    output = run_workflow(tmp_path, "--dry-run", "--config", case).stdout
    assert "wildcards: case=steep, methods=destripe+prewhiten, chunk=0-3" in output
    assert "output: results/tiny/work/case_spectra/steep/prewhiten/0-3." in output
    assert "log: results/tiny/logs/noise_maps/steep/destripe+prewhiten/0-3." in output
    assert "quick.yaml" not in output
    assert not (tmp_path / "results").exists()


def test_one_map_needs_only_its_own_chunk(tmp_path):
    jobs = planned(tmp_path, "results/tiny/maps/case6/notch/2.fits", "--config", "chunk=2")
    maps = {"noise_maps case6 destripe+notch 2-3", "signal_maps case6 notch 2-3"}
    assert jobs == {"theory", "footprint", "skies 2-3", *maps, "map_file case6 notch 2"}


def test_memory_is_asked_for_each_task_unless_the_user_overrules_it(tmp_path):
    options = "--config", "mpi={ranks: 64}", "--set-resources", "signal_maps:mem_mb=16000"
    output = run_workflow(tmp_path, "-n", *options, config=ROOT / "config/config.yaml").stdout
    noise, signal = (
        dict(
            re.findall(
                r"(\w+)=(\d+)", re.search(rf"rule {rule}:.*?(resources.*?)\n", output, re.S)[1]
            )
        )
        for rule in ("noise_maps", "signal_maps")
    )
    assert noise["tasks"] == "64" and 600 < int(noise["mem_mb_per_cpu"]) < 8000
    assert signal["mem_mb"] == "16000" and "mem_mb_per_cpu" not in signal


def test_with_no_config_the_paper_is_planned_and_the_quick_run_offered(tmp_path):
    output = run_workflow(tmp_path, "-n", "theory", config=[]).stdout
    assert "results/paper/work/theory.npz" in output and "quick.yaml" in output


@pytest.mark.parametrize(
    ("target", "drawn"),
    [
        ("fig06_leakage", "draw_comparison"),
        ("headline.pdf", "draw_comparison"),
        ("results/tiny/figures/fig13_season_time.png", "draw_season"),
        ("table5_iterations", "draw_season"),
        ("prior_gain", "draw_studies"),  # which is also the name of the rule for its table
    ],
)
def test_a_figure_can_be_asked_for_by_its_name(tmp_path, target, drawn):
    rules = rules_of(planned(tmp_path, target))
    assert {rule for rule in rules if rule.startswith(("draw_", "report"))} == {drawn}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--sdm conda", "create and activate the environment"),
        ("results/tiny/maps/case9/notch/0.fits", "no case9/notch: it has case3/destripe, "),
        ("results/tiny/maps/case6/notch/3.fits", "numbered from 0 to 2"),
        ("season --config season=null", "the config leaves out the rule season"),
        ("--config realisations=100000 chunk=1", "limit of 20,000 jobs: raise `chunk` to 111"),
        ("--config realizations=5", "unknown key: did you mean realisations?"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(tmp_path, arguments, cause):
    done = run_workflow(tmp_path, *arguments.split(), check=False)
    assert done.returncode == 1 and "Traceback" not in done.stdout
    assert cause in done.stdout.splitlines()[-1]
    assert not (tmp_path / "results").exists()


def test_every_released_rule_is_there_and_snakemake_finds_no_lint(tmp_path):
    """It wants a conda environment for each rule, but `--sdm conda` is refused."""
    config = ROOT / "tests/ci/tiny_systematics.yaml"
    output = run_workflow(tmp_path, "--lint", config=config, check=False).stdout
    titles = set(re.findall(r"^ +\* (.*):$", output, re.MULTILINE))
    assert titles == {"Specify a conda environment or container for each rule."}
    listed = run_workflow(tmp_path, "--list-rules", config=config).stdout
    assert set(RELEASED_RULES.split()) <= set(re.findall(r"^\w+", listed, re.MULTILINE))

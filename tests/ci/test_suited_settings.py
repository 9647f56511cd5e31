"""Conventions, cosmology and resolution through the workflow and the commands."""

import re
import subprocess
import sys

import camb
import numpy as np
import pytest
import yaml
from notebook import REAL_DATA, Notebook
from workflow_runs import TINY, run_workflow

from stripeless.config import load_config
from stripeless.config.layers import merge
from stripeless.workflow.preflight import check_inputs

PAPER = {"noise": "periodic", "prior": "circulant", "filter": "periodic"}
SCHEDULE = """atacama small -22.958 -67.786 5200
2027-04-01 00:20:00 2027-04-01 01:50:00 0  deep 108 138 50 0 0
2027-04-01 06:00:00 2027-04-01 07:30:00 45 deep 222 252 50 1 0
"""
PLAN = {
    "extends": "own-data.yaml",
    "name": "plan",
    "realisations": 4,
    "scan": {"schedule_file": "schedule.txt", "sample_rate_hz": 4},
    "instrument": {"horns": 7, "spacing_deg": 1.5, "beam_fwhm_arcmin": 30},
    "noise_cases": {"a": {"neq_uK_sqrt_s": 1, "f_knee_hz": 0.01, "alpha": 1, "filters": []}},
    "spectra": {"bands": {"start": 40, "stop": 120, "width": 40}},
}


def written(folder, keys):
    (folder / "schedule.txt").write_text(SCHEDULE)
    (path := folder / "mine.yaml").write_text(yaml.safe_dump(keys))
    return path


def test_every_job_of_an_added_case_is_as_under_the_conventions_for_real_data(tmp_path):
    """Equal digests mean equal arguments. They are in the names of the outputs."""
    air = {"neq_uK_sqrt_s": 1, "f_knee_hz": 0.2, "alpha": 1, "atmosphere": {"f_knee_hz": 0.5}}
    keys = {"noise_cases": {"air": air}, "example_case": "air", "sweep": {"seed": [1]}}
    keys["systematics"] = {"baselines": {"case": "air"}, "nulls": {"cases": ["air"]}}
    rules = "scan_files", "tod_power", "covariance", "prior_gain", "baseline_lengths"
    (tmp_path / "mine.smk").write_text(
        "import stripeless\n"
        "include: stripeless.snakefile()\n"
        f"for name in {rules}:\n"
        "    print('digest', name, PLANNER.jobs.of(getattr(rules, name).rule).digest)\n"
        "print('digest nulls', output_of('null_spectra', **NULL_JOBS[0]))\n"
        "print('digest sweep', output_of('sweep_point', key='seed', value='1', case='air'))\n"
        "for case in CASES:\n"
        "    print('digest', case, output_of('debias', case=case, method='destripe'))\n"
    )

    def digests(keys):
        files = "--configfile", TINY, written(tmp_path, keys)
        command = sys.executable, "-m", "stripeless", "run", "-n", "--snakefile", "mine.smk", *files
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return dict(re.findall(r"^digest (\S+) (\S+)", done.stdout, re.M))

    default, real = (digests(keys | {"conventions": one}) for one in (PAPER, REAL_DATA))
    assert len(default) == len(rules) + 5
    assert {name for name in default if default[name] != real[name]} == {"case3", "case6"}


def test_a_forecast_has_the_lensing_of_planck_2018_and_no_tensors(tmp_path):
    keys = {key: value for key, value in PLAN.items() if key != "extends"}
    run_workflow(tmp_path, "results/plan/work/theory.npz", config=written(tmp_path, keys))
    ours = np.load(tmp_path / "results/plan/work/theory.npz")["cl"][2]
    planck = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "mnu": 0.06, "tau": 0.0544}
    planck |= {"As": 2.1e-9, "ns": 0.9649, "lmax": 4000, "lens_potential_accuracy": 4}
    results = camb.get_results(camb.set_params(**planck))
    theirs = results.get_lensed_scalar_cls(300, CMB_unit="muK", raw_cl=True)[:, 2]
    np.testing.assert_allclose(ours[30:301], theirs[30:], rtol=0.005)


@pytest.mark.parametrize(
    "change",
    [
        {"maps": {"nside": 64}},  # aliases E into B
        {  # leaks the gradient of I
            "maps": {"nside": 128},
            "instrument": {"bolometers": True},
            "noise_cases": {"a": {"neq_uK_sqrt_s": [0.95, 1.05] * 7}},
        },
    ],
)
def test_pixels_that_set_the_error_of_r_are_refused_with_some_that_do_not(
    tmp_path, monkeypatch, change
):
    monkeypatch.chdir(tmp_path)
    path = written(tmp_path, merge(PLAN, change))
    done = run_workflow(tmp_path, config=path, check=False)
    assert done.returncode and "Traceback" not in done.stdout
    assert not (tmp_path / "results").exists()
    advice = {"maps": {"nside": int(re.search(r"maps.nside to (\d+)", done.stdout)[1])}}
    if rate := re.search(r"sample_rate_hz to (\d+)", done.stdout):
        advice["scan"] = {"sample_rate_hz": int(rate[1])}

    def spurious_fraction(keys):
        tables = Notebook(load_config([path], keys)).tables()
        power = tables["noise_power"].query("spectrum == 'BB'")
        return power["spurious"].sum() / (power["noise"].sum() + tables["leakage"]["input"].sum())

    assert spurious_fraction({}) > 0.25
    if advice["maps"]["nside"] <= 128:  # finer skies take too long to draw
        assert spurious_fraction(advice) < 0.1
    check_inputs(load_config([path], advice))


def test_simulate_refuses_a_plate_that_the_samples_alias(tmp_path):
    path = written(tmp_path, merge(PLAN, {"instrument": {"hwp_hz": 2}}))
    options = "--case", "a", "--configfile", path, "--out", "scans"
    command = sys.executable, "-m", "stripeless", "simulate", *options
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode and "instrument.hwp_hz below 0.5" in done.stderr
    assert not (tmp_path / "scans").exists()

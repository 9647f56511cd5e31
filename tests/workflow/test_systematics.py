"""Contaminants and further solvers in the Monte Carlo, the null tests, and the baseline study."""

import numpy as np
import pytest
from plan_runner import NSIDE, run_job, small_config
from scipy.stats import ks_2samp

import stripeless
from stripeless._runtime.errors import StripelessError
from stripeless.config import load_config
from stripeless.config.load import project_root
from stripeless.pipeline.plan import Plan
from stripeless.pipeline.scan_files import write_realisation
from stripeless.pipeline.systematics.plan import baseline_job, null_job
from stripeless.report import registry
from stripeless.report.table import Table

NOISE = {"neq_uK_sqrt_s": 2, "f_knee_hz": 0.1, "alpha": 1.5, "rho": 0.3, "baseline_s": 4}
NOISE |= {"filters": []}
SYSTEMATICS = project_root() / "config" / "systematics.yaml"


def test_monte_carlo_maps_are_those_of_the_contaminated_scan_files(tmp_path):
    case = NOISE | {"ground": {"rms_uK": 5}, "atmosphere": {"f_knee_hz": 0.2}, "white_rho": 0.6}
    solvers = {"both": {"templates": ["azimuth:20", "common-mode"]}, "gls": {"method": "gls"}}
    case |= {"solvers": solvers, "filters": ["azimuth"]}
    scan = {"duration_s": 750}
    plan = Plan(small_config(tmp_path, noise_cases={"all": case}, scan=scan))
    found = run_job(plan.example_maps, tmp_path, plan.chunks)
    scans = write_realisation(plan.config, "all", 0, tmp_path / "scans")
    options = {"destripe": {"baseline_s": 4}, "gls": {"method": "gls"}}
    options |= {"both": solvers["both"] | {"baseline_s": 4}, "azimuth": {"method": "azimuth"}}
    assert set(found["method"]) == set(options)
    for method, estimate in zip(found["method"], found["estimate"], strict=True):
        plain = stripeless.make_map(scans, NSIDE, **options[method]).values
        assert np.abs(estimate - plain).max() < 2e-3 * np.std(plain - found["sky"]), method


def test_clean_data_pass_the_null_tests_and_ground_fails(tmp_path):
    cases = {"clean": NOISE | {"neq_uK_sqrt_s": 0.1}}
    cases["ground"] = cases["clean"] | {"ground": {"rms_uK": 3}}
    nulls = {"cases": list(cases), "splits": ["scan", "detector"], "simulations": 39}
    changes = {"noise_cases": cases, "realisations": 16, "systematics": {"nulls": nulls}}
    plan = Plan(small_config(tmp_path, **changes))
    paths = [tmp_path / "tests.csv", tmp_path / "spectra.csv"]
    run_job(null_job(plan), tmp_path, plan.chunks, paths)
    tests = Table.read(paths[0])
    for split in nulls["splits"]:
        clean, ground = (tests.where(case=case, split=split) for case in cases)
        # The realisations share their simulations, so this is a test of two samples.
        assert ks_2samp(clean["pte"], (np.arange(39) + 1.5) / 40).pvalue > 0.01
        assert list(ground["pte"]) == [1 / 40] * 16
    assert set(tests["dof"]) == {6}


def test_short_baselines_approach_the_maximum_likelihood_map(tmp_path):
    study = {"case": "a", "baselines_s": [0.5, 30], "shapes": ["legendre"], "realisations": 8}
    cases = {"a": NOISE | {"alpha": 2, "f_knee_hz": 0.3}}
    plan = Plan(small_config(tmp_path, noise_cases=cases, systematics={"baselines": study}))
    run_job(baseline_job(plan), tmp_path, plan.chunks, [tmp_path / "lengths.csv"])
    gls, one_sample, long, sloped = Table.read(tmp_path / "lengths.csv")
    assert one_sample["rms_uK"] == pytest.approx(gls["rms_uK"], rel=1e-4)
    assert long["rms_uK"] > sloped["rms_uK"] > gls["rms_uK"]
    assert long["direct_percent"] == pytest.approx(100 * (long["rms_uK"] / gls["rms_uK"] - 1))
    assert abs(long["excess_percent"] - long["direct_percent"]) < 3 * long["direct_error_percent"]


def test_only_the_systematics_config_draws_their_figures():
    ours = {e.name for e in registry.FIGURES + registry.TABLES if e.draw.startswith("systematics")}
    for files, expected in (([], set()), ([SYSTEMATICS], ours)):
        settings = load_config(files).model_dump(mode="json")
        active = registry.active(registry.FIGURES + registry.TABLES, settings)
        assert {entry.name for entry in active} & ours == expected
    assert len(ours) == 8


@pytest.mark.parametrize(
    ("edit", "stale"),
    [
        ({"systematics": {"baselines": {"case": "white"}}}, {"baselines"}),
        ({"systematics": {"baselines": {"baselines_s": [3]}}}, {"baselines"}),
        ({"systematics": {"baselines": {"shapes": []}}}, {"baselines"}),
        ({"systematics": {"baselines": {"shapes_from_s": 1}}}, {"baselines"}),
        ({"systematics": {"baselines": {"realisations": 3}}}, {"baselines"}),
        ({"systematics": {"nulls": {"cases": ["ground"]}}}, {"nulls"}),
        ({"systematics": {"nulls": {"methods": ["gls"]}}}, {"nulls"}),
        ({"systematics": {"nulls": {"splits": ["scan"]}}}, {"nulls"}),
        ({"systematics": {"nulls": {"simulations": 9}}}, {"nulls"}),
        ({"noise_cases": {"ground": {"ground": {"rms_uK": 1}}}}, {"nulls"}),
        ({"noise_cases": {"clean": {"alpha": 2}}}, {"baselines", "nulls"}),
        ({"noise_cases": {"white": {"white_rho": 0.1}}}, set()),
        ({"seed": 1}, {"baselines", "nulls"}),
    ],
)
def test_an_edit_reruns_the_studies_that_depend_on_it(edit, stale):
    def keys(overrides):
        plan = Plan(load_config([SYSTEMATICS], overrides))
        return {"baselines": baseline_job(plan).key, "nulls": null_job(plan).key}

    before, after = keys({}), keys(edit)
    assert {name for name in before if before[name] != after[name]} == stale


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"solvers": {"notch": {}}}, "name of another method"),
        ({"solvers": {"gls": {}}}, "name of another method"),
        ({"solvers": {"a": {"templates": ["ground"]}}}, "solvers.a: unknown template"),
        ({"solvers": {"a": {"method": "gls", "baseline_s": 1}}}, "takes no baseline"),
        ({"systematics": {"nulls": {"cases": ["other"]}}}, "no noise case other"),
        ({"systematics": {"nulls": {"cases": ["case3"], "methods": ["a"]}}}, "has a solver a"),
        (
            {"systematics": {"nulls": {"cases": ["case3"]}}, "instrument": {"horns": 1}},
            "too little",
        ),
    ],
)
def test_a_bad_config_is_refused(edit, message):
    with pytest.raises(StripelessError, match=message):
        load_config(overrides={"noise_cases": {"case3": edit}} if "solvers" in edit else edit)

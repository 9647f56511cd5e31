"""The three studies, from a config to their tables and figures."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from notebook import REAL_DATA, as_run

import stripeless
from stripeless.analysis import tod_power
from stripeless.analysis.covariance import covariance
from stripeless.analysis.experiment import Experiment
from stripeless.analysis.prior_gain import gain, noise_power, paired_ratio, prior_gain
from stripeless.analysis.products import FiducialSpectra, save_arrays
from stripeless.api.mapping import pixel_covariance
from stripeless.config import load_config
from stripeless.config.selection import methods_of
from stripeless.report import registry, style

CASE = {"neq_uK_sqrt_s": 2.0, "f_knee_hz": 0.2, "alpha": 1, "rho": 0.3, "baseline_s": 1}
SMALL = {
    "noise_cases": {f"case{k}": None for k in range(1, 7)} | {"mine": CASE},
    "scan": {"hour_angles_h": [-3.2, 1.5], "duration_s": 2000, "sample_rate_hz": 8},
    "instrument": {"horns": 7},
    "maps": {"nside": 64},
    "spectra": {"bands": {"stop": 125}},
    "studies": {
        "covariance": {"horns": 2, "duration_s": 200, "baselines_s": [20], "realisations": 96},
        "prior_gain": {"rho": [0, 0.9], "alpha": [1], "duration_s": 200, "realisations": 8},
    },
}


def run_studies(folder, overrides):
    config = load_config(overrides=overrides)
    case, studies = config.noise_cases["mine"], config.studies
    shared = {"case": "mine", "noise": case, "seed": config.seed}
    shared["experiment"] = Experiment.of(config)
    shared["solver"] = methods_of(case, config)["destripe"].solver
    theory = FiducialSpectra(np.full((4, 100), 1e-3) * (np.arange(100) > 1), np.zeros(100))
    periodic = {"periodic_filter": config.conventions.filter == "periodic"}
    results = tod_power.tod_power(
        **shared, **periodic, theory=theory, beam_fwhm_arcmin=12, study=studies.tod_power
    )
    results |= covariance(**shared, **periodic, filters=case.filters, study=studies.covariance)
    results["prior_gain"] = prior_gain(**shared, study=studies.prior_gain)
    save_arrays(folder / "covariance.npz", results["covariance"])
    return as_run(folder, config, results)


def captions(run):
    found = {}
    for entry in registry.active(registry.FIGURES, run.config, "studies"):
        with style.styled():
            drawing = entry.function()(run)
            drawing.figure.draw_without_rendering()
        found[entry.name] = drawing.caption
    return found


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return run_studies(tmp_path_factory.mktemp("studies"), SMALL)


def test_the_psds_have_the_models_level(run):
    table = run.table("tod_power")
    many = table["modes"] > 100
    model = CASE["neq_uK_sqrt_s"] ** 2 * (1 + CASE["f_knee_hz"] / table["f_hz"][many])
    five_sigma = 5 * np.sqrt(2 / (28 * table["modes"][many]))
    assert np.all(np.abs(table["noise_uK2_s"][many] / model - 1) < five_sigma)
    assert np.all(np.abs(table["prewhitened_uK2_s"][many] / 4 - 1) < five_sigma)


def test_each_part_dominates_on_its_own_side_of_the_baseline(run):
    table = run.table("tod_power")
    ratio = table["destriping_error_uK2_s"] / table["unmodelled_uK2_s"]
    assert ratio[table["f_hz"] < 0.02].min() > 3
    assert ratio[table["f_hz"] > 1].max() < 0.1


def test_the_parts_add_up_once_their_correlation_is_counted(run):
    plain, corrected = run.table("tod_power_check").to_dict("records")
    assert plain["departure"] < -5 * plain["error"]
    assert corrected["result"] == "pass"


@pytest.mark.parametrize(("leak", "result"), [(0.0, "pass"), (0.2, "fail"), (np.nan, "fail")])
def test_the_check_fails_for_parts_that_are_correlated(leak, result):
    first, second = np.random.default_rng(2).normal(size=(2, 40, 2000))
    second += leak * first
    bands = tod_power.logarithmic_bands(2000, 10.0)
    streams = dict.fromkeys(tod_power.CURVES, first) | {"destriping_error": second}
    streams["destriped"] = first - second
    powers = np.stack(
        [bands.power(bands.transform(streams[name])) for name in tod_power.CURVES], axis=1
    )
    rows = tod_power.power_table(bands, powers, np.zeros(len(bands.counts)))
    assert tod_power.sum_check(rows, "sum", 0.1)["result"] == result


def test_chi_squared_is_one_for_every_exact_covariance(run):
    exact = run.table("covariance_chi2").query("covariance == 'exact'")
    assert list(exact["method"]) == ["bin", "prewhiten", "destripe", "destripe"]
    assert np.all(np.abs(exact["chi2_per_dof"] - 1) < 4 * exact["error"])
    gaussian = np.sqrt(2 / (exact["dof"] * exact["realisations"]))
    assert exact["error"].to_numpy() == pytest.approx(gaussian.to_numpy(), rel=0.3)


def test_every_chi_squared_is_the_one_predicted(run):
    table = run.table("covariance_chi2")
    assert np.all(np.abs(table["chi2_per_dof"] - table["expected"]) < 4 * table["error"])


def test_long_baselines_need_the_correction(run):
    table = run.table("covariance_chi2")
    excess = {
        (row["baseline_s"], row["covariance"]): row["chi2_per_dof"] - 1
        for row in table.query("method == 'destripe'").to_dict("records")
    }
    assert excess[20, "none"] > 1
    assert excess[20, "none"] > 3 * max(excess[20, "paper"], excess[1, "none"])


def test_the_rule_keeps_each_methods_matrix(run):
    with np.load(run.file("covariance.npz")) as file:
        variance = {name: np.trace(file[name]) for name in ("bin", "destripe", "prewhiten")}
        assert file["destripe"].shape == (2 * len(file["pixels"]),) * 2
    assert variance["prewhiten"] < min(variance["destripe"], variance["bin"])


def test_the_prior_gains_only_where_the_noise_is_correlated(run):
    table = run.table("prior_gain")
    assert np.abs(table.query("rho == 0")["gain_percent"]).max() < 1e-6
    correlated = table.set_index(["rho", "measure"]).loc[0.9, "middle_scale_power"]
    assert correlated["gain_percent"] > 4 * correlated["error_percent"] > 0


def test_noise_power_by_hand():
    maps = np.array([[[1.0, 5], [4, 5], [7, 5]]])  # Q: mean 5, cells 3 and 7. U: none
    assert noise_power(maps, np.array([0, 0, 1]), np.array([1, 2, 3])) == pytest.approx([2.0])
    found = gain(np.array([4.0, 8]), np.array([1.0, 2]), as_rms=True)
    assert (found["gain_percent"], found["error_percent"]) == pytest.approx((50, 0))


@settings(max_examples=5, derandomize=True, deadline=None)
@given(shared=st.floats(0, 3))
def test_the_paired_error_is_the_scatter_of_the_ratio(shared):
    first, second, both = np.random.default_rng(5).exponential(size=(3, 64, 2000))
    ratio, error = paired_ratio(first + shared * both, second + shared * both)
    assert error.mean() == pytest.approx(ratio.std(), rel=0.1)


def test_captions_state_the_case_and_the_reduction(run):
    found = captions(run)
    assert list(found) == ["fig03_tod_power", "covariance_chi2", "prior_gain"]
    assert all("mine" in caption for caption in found.values())
    assert "2 horns, 2 scans of 200 s at 8 Hz, nside 64" in found["covariance_chi2"]


def test_an_awkward_case_runs_too(tmp_path):
    case = {"neq_uK_sqrt_s": [1, 2, 3, 4], "f_knee_hz": 0, "alpha": [1, 2, 1, 2]}
    case["filters"] = ["polynomial", "notch"]
    few = {"horns": 1, "duration_s": 100, "realisations": 8}
    studies = {"covariance": few | {"baselines_s": [], "nside": 16}}
    studies["prior_gain"] = few | {"rho": [1], "alpha": [2], "large_scale_nside": 1}
    changes = {"instrument": {"horns": 2}, "studies": studies, "conventions": REAL_DATA}
    run = run_studies(
        tmp_path, SMALL | changes | {"noise_cases": SMALL["noise_cases"] | {"mine": case}}
    )
    table = run.table("covariance_chi2")
    assert list(table["method"].unique()) == ["bin", "notch", "destripe"]
    assert table.query("method == 'destripe'")["expected"].to_numpy() == pytest.approx(1, abs=1e-4)
    assert list(run.table("tod_power_check")["result"]) == ["pass", "pass"]
    assert not any("nan" in caption.split() for caption in captions(run).values())


def test_the_covariance_of_a_users_scan_is_that_of_its_map():
    rng = np.random.default_rng(3)
    phi, psi = np.abs(np.arange(400) % 40 - 20) / 20, rng.uniform(0, np.pi, 400)
    noise = {"sigma": 2.0, "f_knee_hz": 0.0, "alpha": 1.0}
    scan = stripeless.Scan(rng.normal(size=400), np.ones(400), phi, psi, 10.0, **noise)
    found, sky = pixel_covariance(scan, 4, method="bin"), stripeless.make_map(scan, 4, method="bin")
    assert found.stokes == "IQU"
    assert list(found.pixels) == list(sky.pixels[sky.solved])
    np.testing.assert_allclose(found.matrix[:3, :3], sky.covariance()[sky.solved][0], atol=1e-5)


@pytest.mark.parametrize(("studies", "left"), [(None, 0), ({"covariance": None}, 2)])
def test_null_leaves_a_studys_figure_out(studies, left):
    config = load_config(overrides={"studies": studies})
    resolved = json.loads(config.model_dump_json())
    assert len(registry.active(registry.FIGURES, resolved, "studies")) == left

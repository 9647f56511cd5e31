"""Contaminants and further solvers in the Monte Carlo, the null tests, and the baseline study."""

import numpy as np
import pytest
from notebook import NSIDE, REAL_DATA, Notebook, small_config
from scipy.stats import ks_2samp

import stripeless
from stripeless._runtime.errors import StripelessError
from stripeless.analysis.baselines import baseline_lengths
from stripeless.analysis.nulls import null_spectra, null_tables
from stripeless.analysis.scan_files import write_realisation
from stripeless.config import load_config
from stripeless.config.load import project_root
from stripeless.config.selection import methods_of
from stripeless.config.systematics import BaselineStudy
from stripeless.report import registry

NOISE = {"neq_uK_sqrt_s": 2, "f_knee_hz": 0.1, "alpha": 1.5, "rho": 0.3, "baseline_s": 4}
NOISE |= {"filters": []}
SYSTEMATICS = project_root() / "config" / "systematics.yaml"


def test_monte_carlo_maps_are_those_of_the_contaminated_scan_files(tmp_path):
    case = NOISE | {"ground": {"rms_uK": 5}, "atmosphere": {"f_knee_hz": 0.2}, "white_rho": 0.6}
    solvers = {"both": {"templates": ["azimuth:20", "common-mode"]}, "gls": {"method": "gls"}}
    case |= {"solvers": solvers, "filters": ["azimuth"]}
    scan = {"duration_s": 750}
    run = Notebook(
        small_config(tmp_path, noise_cases={"all": case}, scan=scan, conventions=REAL_DATA)
    )
    scans = write_realisation(run.config, "all", 0, tmp_path / "scans")
    options = {"destripe": {"baseline_s": 4}, "gls": {"method": "gls"}}
    options |= {"both": solvers["both"] | {"baseline_s": 4}, "azimuth": {"method": "azimuth"}}
    assert {method for _, method in run.methods} == set(options)
    for method, chosen in options.items():
        plain = stripeless.make_map(scans, NSIDE, **chosen).values
        residual = np.std(plain - run.skies["data/sky"][0])
        assert np.abs(run.map("all", method).values - plain).max() < 2e-3 * residual, method


def test_clean_data_pass_the_null_tests_and_ground_fails(tmp_path):
    cases = {"clean": NOISE | {"neq_uK_sqrt_s": 0.1}}
    cases["ground"] = cases["clean"] | {"ground": {"rms_uK": 3}}
    config = small_config(tmp_path, noise_cases=cases, realisations=16)
    run, bands = Notebook(config), config.spectra.bands
    method = methods_of(config.noise_cases["clean"], config)["destripe"]
    settings = {"shape": config.spectra.window, "bands": bands, "beam_fwhm_arcmin": run.beam}
    settings |= {"realisations": 16, "simulations": 39, "seed": config.seed}
    spectra = [
        null_spectra(run.experiment, config.noise_cases, [method], split, run.skies, **settings)
        for split in ("scan", "detector")
    ]
    tests = null_tables(spectra, list(cases), bands)["null_tests"]
    pte = dict(list(tests.groupby(["case", "split"])["pte"]))
    for split in ("scan", "detector"):
        # The realisations share their simulations, so this is a test of two samples.
        assert ks_2samp(pte["clean", split], (np.arange(39) + 1.5) / 40).pvalue > 0.01
        assert list(pte["ground", split]) == [1 / 40] * 16
    assert set(tests["dof"]) == {6}


def test_null_tests_project_unmeasured_modes_out_of_data_and_simulations_alike(tmp_path):
    case = NOISE | {"neq_uK_sqrt_s": 0.1, "solvers": {"template": {"templates": ["azimuth"]}}}
    config = small_config(tmp_path, noise_cases={"a": case}, conventions=REAL_DATA, realisations=4)
    run, bands = Notebook(config), config.spectra.bands
    method = methods_of(config.noise_cases["a"], config)["template"]
    settings = {"shape": config.spectra.window, "bands": bands, "beam_fwhm_arcmin": run.beam}
    settings |= {"simulations": 16, "seed": config.seed}
    one, several = (
        null_spectra(
            run.experiment,
            config.noise_cases,
            [method],
            "scan",
            run.skies,
            realisations=n,
            **settings,
        )
        for n in (1, 4)
    )
    # The simulations are of noise alone, and the data have a sky as well.
    noise = several.simulations["template"]
    assert np.abs((several.data["a/template"] - noise.mean(0)) / noise.std(0)).max() < 5
    # Observations are one realisation, and must be treated like each of a batch of simulations.
    difference = one.data["a/template"][0] - several.data["a/template"][0]
    assert np.abs(difference / noise.std(0)).max() < 0.05


def test_short_baselines_approach_the_maximum_likelihood_map(tmp_path):
    study = BaselineStudy(case="a", baselines_s=[0.5, 30], shapes=["legendre"], realisations=8)
    config = small_config(tmp_path, noise_cases={"a": NOISE | {"alpha": 2, "f_knee_hz": 0.3}})
    run, noise = Notebook(config), config.noise_cases["a"]
    table = baseline_lengths(run.experiment, noise, {}, run.window, study, config.seed)
    gls, one_sample, long, sloped = table.to_dict("records")
    assert one_sample["rms_uK"] == pytest.approx(gls["rms_uK"], rel=1e-4)
    assert long["rms_uK"] > sloped["rms_uK"] > gls["rms_uK"]
    assert long["direct_percent"] == pytest.approx(100 * (long["rms_uK"] / gls["rms_uK"] - 1))
    assert abs(long["excess_percent"] - long["direct_percent"]) < 3 * long["direct_error_percent"]


def test_only_the_systematics_config_draws_their_figures():
    ours = {
        e.name
        for e in registry.FIGURES + registry.TABLES
        if e.draw.startswith("systematics") or e.group == "systematics"
    }
    for files, expected in (([], set()), ([SYSTEMATICS], ours)):
        settings = load_config(files).model_dump(mode="json")
        active = registry.active(registry.FIGURES + registry.TABLES, settings)
        assert {entry.name for entry in active} & ours == expected
    assert len(ours) == 9


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"solvers": {"notch": {}}}, "name of another method"),
        ({"solvers": {"gls": {}}}, "name of another method"),
        ({"solvers": {"a": {"templates": ["moon"]}}}, "solvers.a: unknown template"),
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

"""docs/observations-to-r.md, on what TOAST saw of a sky that is far from the fiducial one."""

import json
import re
import shutil
from contextlib import chdir

import h5py
import healpy
import numpy as np
import pytest
import sacc
import toast_sky
import yaml
from traced_jobs import ran_outside_digests
from workflow_runs import ROOT, planned, rerun_job, rules_of, run, run_workflow, snapshot

import stripeless
from stripeless.analysis.products import MonteCarlo
from stripeless.data.beam import with_pixel_window
from stripeless.io.tables import read_csv
from stripeless.spectra.bands import Bands
from stripeless.spectra.engines import SPECTRA
from stripeless.spectra.estimator import Estimator
from stripeless.spectra.window import Window

PAGE = (ROOT / "docs/observations-to-r.md").read_text(encoding="utf-8")
METHODS, BANDS, NSIDE = ["destripe", "prewhiten"], (30, 210, 45), 128
MINE = {"config": "mine.yaml"}


def block(language):
    return re.search(f"```{language}\n(.*?)```", PAGE, re.S)[1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = toast_sky.observe(tmp_path_factory.mktemp("my observations"))
    (folder / "mine.yaml").write_text(block("yaml"))
    (folder / "said.txt").write_text(run(block("sh").split(), folder).stdout)
    return folder


def table(folder, name):
    return read_csv(folder / f"results/mine/tables/{name}.csv")


@pytest.fixture(scope="module")
def true(folder):
    """The bandpowers of the very sky that TOAST scanned, so that no sample variance is left."""
    sky = 1e6 * healpy.ud_grade(healpy.read_map(folder / "sky.fits", (0, 1, 2)), NSIDE)
    beam = with_pixel_window(toast_sky.BEAM_ARCMIN, NSIDE)
    window = folder / "results/mine/data/window.fits"
    return stripeless.bandpowers(sky, window, BANDS, beam_arcmin=beam)


@pytest.fixture(scope="module")
def others(folder):
    """The bandpowers [sky, band] of further skies that healpy draws from the true spectra."""
    weights = healpy.read_map(folder / "results/mine/data/window.fits", nest=True).clip(0)
    window = Window.from_mask(NSIDE, np.arange(len(weights)), weights)
    np.random.seed(2)
    cl = toast_sky.true_spectra()[:, : 2 * NSIDE]
    skies = [healpy.reorder(healpy.synfast(cl, NSIDE, new=True), r2n=True) for _ in range(60)]
    maps = np.array([sky[:, window.pixels].T for sky in skies])
    found = Estimator(window, Bands.regular(*BANDS)).bandpowers(maps)
    return dict(zip(SPECTRA, found.swapaxes(0, 1), strict=True))


@pytest.mark.parametrize("name", ["data_bandpowers", "cross_bandpowers"])
@pytest.mark.parametrize("method", METHODS)
def test_the_bandpowers_follow_the_data_and_not_the_fiducial(folder, true, others, name, method):
    found = table(folder, name).query("method == @method")
    assert set(found["spectrum"]) == {"EE", "BB", "EB", "TT", "TE"}
    for spectrum, rows in found.groupby("spectrum"):
        misses = (rows["value"] - others[spectrum].mean(axis=0)) / rows["error"]
        assert np.abs(misses).max() < 4, spectrum
        if spectrum in ("TT", "EE", "BB"):
            assert np.sum(misses**2) < np.sum(
                ((rows["value"] - rows["input"]) / rows["error"]) ** 2
            )
    # Here there is next to no noise, and the pixels alone take a tenth or more of the power.
    tt = found.query("spectrum == 'TT' and ell_min >= 120")["value"]
    np.testing.assert_allclose(tt, true["TT"][2:], rtol=0.05)


def test_r_and_its_interval_follow_the_data(folder):
    made = {}
    with chdir(folder):
        exec(block("python"), made)
    found = made["r"]
    assert list(found["method"]) == METHODS and set(found["case"]) == {"data"}
    for _, curve in table(folder, "r_likelihood").groupby("method"):
        fiducial, true = np.interp([0, toast_sky.R], curve["r"], curve["likelihood"])
        assert fiducial < 0.01 < true
    assert re.search("EE by destripe is 1.* fiducial", (folder / "said.txt").read_text())


@pytest.mark.parametrize(("name", "most"), [("data_bandpowers", 1.5), ("cross_bandpowers", 2)])
def test_the_errors_are_those_of_the_measured_sky(folder, others, name, most):
    """The run has only 20 realisations, and the halves share less sky than `others` cover."""
    found = table(folder, name).query("method == 'destripe'").groupby("spectrum")["error"]
    scatter = {spectrum: others[spectrum].std(axis=0) for spectrum in ("EE", "BB", "TT", "TE")}
    # Only BB has noise to speak of, and in the fiducial sky it has little else.
    noise = table(folder, "bandpowers").query("method == 'destripe' and spectrum == 'BB'")["std"]
    scatter["BB"] += noise.to_numpy()
    for spectrum, true in scatter.items():
        ratio = np.exp(np.log(found.get_group(spectrum).to_numpy() / true).mean())
        assert 1 / 1.5 < ratio < most, spectrum


@pytest.mark.parametrize("method", METHODS)
def test_bbpowers_fit_with_the_config_beside_the_sacc_files_gives_our_r(folder, method):
    """BBPower has no package to install, so its chi-squared is worked out here."""
    beside = folder / "results/mine/sacc"
    config = yaml.safe_load((beside / "bbpower.yml").read_text())["BBCompSep"]
    assert (config["likelihood_type"], config["pol_channels"]) == ("chi2", ["B"])
    file = sacc.Sacc.load_fits(str(beside / f"data_{method}.fits"))
    pair = "cl_bb", "band1", "band1"
    centres, bb, covariance, index = file.get_ell_cl(*pair, return_cov=True, return_ind=True)
    assert config["l_min"] <= centres.min() and centres.max() <= config["l_max"]
    windows = file.get_bandpower_windows(index)
    ell, models = windows.values[2:], []
    for name in config["cmb_model"]["cmb_templates"]:
        template = np.loadtxt(beside / name)
        np.testing.assert_array_equal(template[:, 0], ell)
        models.append(template[:, 3] * 2 * np.pi / (ell * (ell + 1)) @ windows.weight[2:])
    weights = np.linalg.solve(covariance, tensor := models[1] - models[0])
    (ours,) = table(folder, "r").query("method == @method").itertuples()
    assert abs(weights @ (bb - models[0]) / (weights @ tensor) - ours.r) < 0.5 * ours.sigma_r
    assert 0.6 < (weights @ tensor) ** -0.5 / ours.sigma_r < 1.5


def test_the_glitches_are_cut_and_the_null_tests_pass(folder):
    treatment = json.loads((folder / "results/mine/data/treatment.json").read_text())
    assert {cut["cause"] for cut in treatment["cuts"]} == {"glitch"}
    assert "--lines" not in treatment["record"]["auto"]["flags"]  # their stripes are no line
    nulls = table(folder, "null_tests")
    assert list(nulls["method"]) == METHODS and np.all(nulls["pte"] > 1 / 21)


@pytest.mark.parametrize("method", METHODS)
def test_the_sacc_file_holds_the_table_as_bbpower_needs_it(folder, method):
    rows = table(folder, "data_bandpowers").query("method == @method")
    file = sacc.Sacc.load_fits(str(folder / f"results/mine/sacc/data_{method}.fits"))
    (tracer,) = file.tracers.values()
    assert (tracer.tracer_type, tracer.spin, list(tracer.nu)) == ("NuMap", 2, [89, 90, 91])
    assert set(file.get_data_types()) == {"cl_ee", "cl_eb", "cl_bb"}
    assert np.linalg.eigvalsh(file.covariance.dense).min() > 0
    theory = table(folder, "theory").set_index("ell")
    for spectrum in "EE", "BB":
        own, pair = rows[rows["spectrum"] == spectrum], (f"cl_{spectrum.lower()}", "band1", "band1")
        _, values, covariance, index = file.get_ell_cl(*pair, return_cov=True, return_ind=True)
        np.testing.assert_allclose([values, np.diag(covariance) ** 0.5], own[["value", "error"]].T)
        windows = file.get_bandpower_windows(index)
        cl = theory[spectrum].reindex(windows.values, fill_value=0)
        np.testing.assert_allclose(cl @ windows.weight, own["input"], rtol=0.02)
    for kind in "noise", "fiducial":
        other = sacc.Sacc.load_fits(str(folder / f"results/mine/sacc/{kind}/data_{method}.fits"))
        assert [p.data_type for p in other.data] == [p.data_type for p in file.data]


def test_the_report_leads_with_the_data_and_has_the_pages_pictures(folder):
    page = (folder / "results/mine/report.html").read_text(encoding="utf-8")
    places = [page.index(f"{name}.") for name in re.findall(r"figures/(\w+)\.png", PAGE)]
    assert len(places) == 3 and places == sorted(places)


def test_one_rank_and_more_ranks_than_scans_simulate_the_same(folder, tmp_path):
    for ranks in 1, 5:
        copy = shutil.copytree(folder, tmp_path / str(ranks))
        files = rerun_job(copy, ranks, "work/noise_maps/", chunk=["0-1"])
        expected, found = (MonteCarlo.read([file]) for file in files)
        for name in (f"data/{method}" for method in METHODS):
            difference = found[name][0] - expected[name][0]
            assert np.nanmax(np.abs(difference)) < 0.01 * np.nanstd(expected[name])


def test_what_each_edit_reruns(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")

    def rerun(*options):
        return rules_of(planned(copy, "summaries", *options, **MINE)) - {"resolved_config"}

    assert planned(copy, **MINE) == set()
    everything, nulls = rerun("--forceall") - {"theory"}, {"null_spectra", "null_tables"}
    assert rerun("--config", "data={baseline_s: 4}") == everything
    for edit in "splits: [direction]", "null_simulations: 9":
        assert rerun("--config", f"data={{{edit}}}") == nulls | {"summaries"}
    for edit, made in ("gain: {rms: 0.01}", "signal_maps"), ("methods: [notch]", "data_map"):
        found = rerun("--config", f"data={{{edit}}}")
        assert {made, "r_tables"} <= found and not found & {"data_treatment", "skies", "window"}
    first = sorted(copy.glob("obs/*.h5"))[0]
    first.touch()
    assert rerun() == set()
    added = shutil.copy(first, copy / "obs/later.h5")
    with h5py.File(added, "r+") as file:
        file["detdata/signal"][:] = file["detdata/signal"][:][:, ::-1]  # a copy would be refused
    assert rerun() == everything
    added.replace(first)
    assert rerun() == everything


def test_a_noise_table_that_the_run_would_replace_is_refused_before_any_job(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / "link.csv").symlink_to(table := "results/mine/data/noise.csv")
    (copy / table).write_text(edited := (copy / table).read_text() + "\n")
    before = snapshot(copy / "results/mine/data")
    for name in table, "link.csv":
        done = run_workflow(copy, "--config", f"data={{noise: {name}}}", check=False, **MINE)
        assert done.returncode == 1 and "copy it out of the results" in done.stdout.splitlines()[-1]
    assert snapshot(copy / "results/mine/data") == before and (copy / table).read_text() == edited


def test_every_module_that_runs_is_in_its_jobs_digest(folder, tmp_path):
    assert ran_outside_digests(shutil.copytree(folder, tmp_path / "copy")) == {}


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ("data={files: ['absent/*.h5']}", "absent/*.h5"),
        ("data={files: [said.txt]}", "said.txt"),
        ("data={methods: [destrip]}", "destrip"),
        ("data={splits: [weather]}", "data.splits"),
        ("data={detectors: [nobody]}", "nobody"),
        ("instrument={beam_fwhm_arcmin: null}", "beam_fwhm_arcmin"),
        ("noise_cases={a: {neq_uK_sqrt_s: 1, f_knee_hz: 0, alpha: 1}}", "replaces the noise cases"),
    ],
)
def test_a_bad_config_is_refused_before_any_job(folder, edit, cause):
    done = run_workflow(folder, "--config", edit, check=False, **MINE)
    assert done.returncode and cause in done.stdout
    assert "Traceback" not in done.stdout and "rule " not in done.stdout

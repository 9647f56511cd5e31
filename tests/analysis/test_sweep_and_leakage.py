"""Filtering leaks and destriping does not; the estimator; and a sweep's shortcut."""

import numpy as np
import pandas as pd
import pytest
from notebook import REAL_DATA, Notebook, small_config
from pydantic import validate_call

import stripeless
from stripeless._runtime.errors import StripelessError
from stripeless.analysis import spectra, sweep
from stripeless.analysis.leakage_check import leakage_check
from stripeless.analysis.window import window
from stripeless.config.analysis import WindowShape
from stripeless.config.selection import methods_of
from stripeless.config.sweep_jobs import SharedSweep
from stripeless.io.tables import write_csv
from stripeless.spectra.window import Disc, degrees_from

CASE = {"neq_uK_sqrt_s": 2, "f_knee_hz": 0.2, "alpha": 2, "rho": 0.2, "baseline_s": 2}
CASES = {"a": CASE | {"filters": ["prewhiten", "polynomial"]}}


@pytest.fixture(scope="module", params=["paper", "real data"])
def run(request, tmp_path_factory):
    conventions = {"conventions": REAL_DATA} if request.param == "real data" else {}
    settings = {"realisations": 6, "noise_cases": CASES, "sweep": {"seed": [2010]}} | conventions
    return Notebook(small_config(tmp_path_factory.mktemp("leakage"), **settings))


def test_filtering_leaks_e_into_b_and_destriping_does_not(run):
    """The sky goes through each map-maker itself, with no shortcut."""
    case, estimator = run.config.noise_cases["a"], (run.window, run.config.spectra.bands)
    fixed = run.skies, run.theory, run.window, spectra.coupling(*estimator), estimator[1], run.beam
    leaked = {}
    for name, method in methods_of(case, run.config).items():
        table = leakage_check(run.experiment, case, method, *fixed)
        leaked[name] = (table["spurious"] / table["input"]).abs().max()
    assert leaked["destripe"] < 1e-4
    assert min(leaked["prewhiten"], leaked["polynomial"]) > 0.02


def test_the_workflow_and_bandpowers_are_one_estimator(run):
    bands = run.config.spectra.bands
    ours = spectra.make_estimator(run.window, bands, beam_fwhm_arcmin=run.beam)
    assert ours.bands.reported.start > spectra.bands_of(bands).reported.start  # it is split
    sky, mask = run.map("a", "destripe"), np.zeros(12 * run.window.nside**2)
    mask[run.window.pixels] = run.window.weights
    edges = bands.start, bands.stop, bands.width
    theirs = stripeless.bandpowers(sky, mask, edges, beam_arcmin=run.beam, nest=True)
    found = ours.bandpowers(run.window.take(sky.pixels, sky.values))
    np.testing.assert_allclose(found[:2], [theirs["EE"], theirs["BB"]], rtol=1e-6)


def test_a_sweeps_point_equals_the_run_with_those_settings(run, monkeypatch):
    monkeypatch.setattr(sweep, "_AT_ONCE", 4)  # two chunks
    (job,) = SharedSweep(run.config).rows.values()
    point = validate_call(sweep.sweep_point)(**job.params).set_index("method")
    tables = run.tables()
    whole = tables["significance"].drop(columns="case").set_index("method")
    pd.testing.assert_frame_equal(
        point.loc[whole.index, whole.columns], whole, atol=2e-3, rtol=2e-3
    )
    residuals = tables["rms_residuals"].set_index("method")
    rms = np.hypot(residuals["q_uK"], residuals["u_uK"]) / np.sqrt(2)
    np.testing.assert_allclose(point.loc[rms.index, "rms_uK"], rms, rtol=1e-4)
    band = tables["leakage"].query("method == 'prewhiten' and ell_min == 70").iloc[0]
    leakage = 100 * band["spurious"] / band["suppressed"]
    assert point.loc["prewhiten", "leakage_percent"] == pytest.approx(leakage, rel=1e-4)


def test_residuals_are_taken_inside_the_disc(run):
    parts = run.parts("a", "destripe") | {"window": run.window, "realisations": range(1)}
    parts |= {"bands": run.config.spectra.bands}
    found = spectra.case_spectra("a", "destripe", **parts, rms_disc=Disc(181, -39, 5))
    sky = run.map("a", "destripe")
    inside = degrees_from(sky.nside, sky.pixels, 181, -39) < 5
    assert 50 < inside.sum() < len(run.window.pixels)
    expected = np.mean((sky.values - run.skies["data/sky"][0])[inside] ** 2, axis=0)
    np.testing.assert_allclose(found["residual"][0], expected, rtol=1e-5)
    with pytest.raises(StripelessError, match=r"maps\.rms_radius_deg is 1, but"):
        spectra.case_spectra("a", "destripe", **parts, rms_disc=Disc(0, 0, 1))


def test_a_window_with_a_given_centre_and_radius_does_not_follow_the_footprint(run):
    fixed = window(run.footprint, WindowShape(radius_deg=5, dec_deg=-38), 181)
    distance = degrees_from(fixed.nside, run.footprint.pixels, 181, -38)
    np.testing.assert_array_equal(fixed.pixels, run.footprint.pixels[distance < 5])
    with pytest.raises(StripelessError, match=r"radius of 0\.00"):
        window(run.footprint, WindowShape(radius_deg=6, dec_deg=40), 181)


def test_a_sweep_that_moves_the_window_says_how_to_hold_it(tmp_path, caplog):
    paths = [tmp_path / f"{area}.csv" for area in (50, 80)]
    for path in paths:
        row = dict.fromkeys(sweep._FIRST_COLUMNS.split()[3:], 1) | {"window_deg2": path.stem}
        write_csv(path, [row])
    sweep.sweep_table(paths, [("spectra.window.radius_deg", value, "a") for value in "45"])
    assert not caplog.text
    sweep.sweep_table(paths, [("scan.amplitude_deg", value, "a") for value in "35"])
    assert "changes with scan.amplitude_deg" in caplog.text and "window.dec_deg" in caplog.text

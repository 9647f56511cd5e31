"""The Monte Carlo's shortcuts against the plain route: scan files, mapped by `stripeless map`.

The shortcuts are that noise is mapped at unit level and scaled, that signal and noise are mapped
separately, that the sky is filtered once for several cases, and that destriping keeps the sky.
"""

import healpy
import numpy as np
import pytest
from notebook import REAL_DATA, Notebook, small_config

from stripeless._kernels.random import Draw
from stripeless.analysis.scan_files import write_realisation
from stripeless.cli import main

NOISE = {"f_knee_hz": 0.1, "alpha": 1.5, "rho": 0.3, "baseline_s": 4}
DETECTORS = 14


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("shortcuts")


@pytest.fixture(scope="module")
def run(folder):
    order = np.arange(DETECTORS)
    np.savetxt(folder / "matrix.csv", 0.5 ** np.abs(order[:, None] - order), delimiter=",")
    uneven = {
        "neq_uK_sqrt_s": np.linspace(1, 3, DETECTORS).tolist(),
        "f_knee_hz": np.linspace(0, 0.2, DETECTORS).tolist(),
        "alpha": np.linspace(2, 1, DETECTORS).tolist(),
        "correlation_file": str(folder / "matrix.csv"),
        "baseline_s": 4,
    }
    cases = {
        "loud": NOISE | {"neq_uK_sqrt_s": 9, "filters": ["prewhiten", "overwhiten", "notch"]},
        "quiet": NOISE | {"neq_uK_sqrt_s": 0.5},
        "other_rho": NOISE | {"neq_uK_sqrt_s": 2, "rho": 0.8, "filters": ["prewhiten", "notch"]},
        "uneven": uneven,
    }
    return Notebook(small_config(folder, noise_cases=cases, conventions=REAL_DATA))


@pytest.fixture(scope="module")
def tables(run):
    return run.tables()


def plain_map(run, folder, case, method, realisation=0):
    """Every column of the map, as (column, NESTED pixel)."""
    scans = folder / f"{case}-{realisation}"
    if not scans.exists():
        write_realisation(run.config, case, realisation, scans)
    out = scans / f"{method}.fits"
    options = ["--baseline=4"] * (method == "destripe") + [f"--nside={run.config.maps.nside}"]
    files = map(str, sorted(scans.glob("*.h5")))
    assert main(["map", *files, f"--out={out}", f"--method={method}", *options]) == 0
    return healpy.read_map(out, field=None, nest=True)


@pytest.mark.parametrize(
    ("case", "method"),
    [("loud", "overwhiten"), ("loud", "notch")]
    + [(c, m) for c in ("loud", "quiet", "other_rho", "uneven") for m in ("destripe", "prewhiten")],
)
def test_a_monte_carlo_map_is_the_map_of_the_scan_files(run, folder, case, method):
    ours, pixels = run.map(case, method), run.footprint.pixels
    plain = plain_map(run, folder, case, method)[:, pixels]
    residual = (plain[1:3].T - run.skies["data/sky"][0]).std()
    assert np.abs(ours.values - plain[1:3].T).max() < 1e-3 * residual
    np.testing.assert_array_equal(ours.hits, plain[3])
    np.testing.assert_allclose(ours.covariance()[:, 0, 0], plain[7], rtol=1e-4)


def test_the_cases_did_share_their_maps(run):
    assert run.maps("noise", "loud", "destripe") is run.maps("noise", "quiet", "prewhiten")
    assert run.maps("signal", "loud", "prewhiten") is run.maps("signal", "other_rho", "prewhiten")
    assert run.maps("signal", "loud", "destripe") is None


def test_the_residual_table_is_that_of_the_plain_maps(run, folder, tables):
    pixels, inside = run.window.pixels, np.isin(run.footprint.pixels, run.window.pixels)
    maps = np.array([plain_map(run, folder, "quiet", "destripe", n)[1:3, pixels].T for n in (0, 1)])
    row = tables["rms_residuals"].set_index(["case", "method"]).loc["quiet", "destripe"]
    rms = np.sqrt(np.mean((maps - run.skies["data/sky"][:, inside]) ** 2, axis=(0, 1)))
    np.testing.assert_allclose([row["q_uK"], row["u_uK"]], rms, rtol=1e-3)
    # Each hit measures Q or U, so either has half of a pixel's samples.
    white = np.sqrt(np.mean(0.5**2 * 2 / (run.footprint.hits[inside] / 2)))
    assert row["white_uK"] == pytest.approx(white, rel=1e-4)


def test_no_two_sets_or_realisations_share_a_random_stream(run, monkeypatch):
    states, rng = {}, Draw.rng

    def recorded(draw, *labels):
        generator = rng(draw, *labels)
        states[draw, labels] = str(generator.bit_generator.state)
        return generator

    monkeypatch.setattr(Draw, "rng", recorded)
    Notebook(run.config).maps("noise", "other_rho", "destripe")
    sets = {(labels[0], draw.kind, draw.realisation) for draw, labels in states}
    kinds = {"sky": ("data", "e_only", "b_only"), "noise": ("data", "noise_only")}
    assert sets == {(of, kind, n) for of in kinds for kind in kinds[of] for n in (0, 1)}
    assert len(set(states.values())) == len(states)


def test_the_tables_hold_every_case_and_method_in_order(run, tables):
    for name in ("rms_residuals", "significance"):
        assert list(tables[name].set_index(["case", "method"]).index) == run.methods
    bands = tables["bandpowers"].set_index(["spectrum", "ell_min", "ell_max"]).index
    each = [(spectrum, *band) for spectrum in ("EE", "BB") for band in ((20, 70), (70, 120))]
    assert list(bands) == each * len(run.methods)

"""The Monte Carlo's shortcuts against the plain route: scan files, mapped by `stripeless map`.

The shortcuts are that noise is mapped at unit level and scaled, that signal and noise are mapped
apart, that the sky is filtered once for several cases, and that destriping keeps the sky.
"""

import healpy
import numpy as np
import pytest
from plan_runner import run_job, run_tables, small_config

from stripeless._kernels.random import Draw
from stripeless.cli import main
from stripeless.io.tables import read_csv
from stripeless.pipeline.plan import Plan
from stripeless.pipeline.scan_files import write_realisation

NOISE = {"f_knee_hz": 0.1, "alpha": 1.5, "rho": 0.3, "baseline_s": 4}
DETECTORS = 14


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("shortcuts")


@pytest.fixture(scope="module")
def plan(folder):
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
    return Plan(small_config(folder, noise_cases=cases))


@pytest.fixture(scope="module")
def monte_carlo(plan, folder):
    return run_job(plan.example_maps, folder, plan.chunks)


@pytest.fixture(scope="module")
def tables(plan, folder):
    return run_tables(plan, folder)


def plain_map(plan, folder, case, method, realisation=0):
    """Every column of the map, as (column, NESTED pixel)."""
    scans = folder / f"{case}-{realisation}"
    if not scans.exists():
        write_realisation(plan.config, case, realisation, scans)
    out = scans / f"{method}.fits"
    options = ["--baseline=4"] * (method == "destripe") + [f"--nside={plan.config.maps.nside}"]
    files = map(str, sorted(scans.glob("*.h5")))
    assert main(["map", *files, f"--out={out}", f"--method={method}", *options]) == 0
    return healpy.read_map(out, field=None, nest=True)


@pytest.mark.parametrize(
    ("case", "method"),
    [("loud", "overwhiten"), ("loud", "notch")]
    + [(c, m) for c in ("loud", "quiet", "other_rho", "uneven") for m in ("destripe", "prewhiten")],
)
def test_a_monte_carlo_map_is_the_map_of_the_scan_files(plan, folder, monte_carlo, case, method):
    (row,) = np.flatnonzero((monte_carlo["case"] == case) & (monte_carlo["method"] == method))
    plain = plain_map(plan, folder, case, method)[1:3, monte_carlo["pixels"]].T
    residual = (plain - monte_carlo["sky"]).std()
    assert np.abs(monte_carlo["estimate"][row] - plain).max() < 1e-3 * residual


def test_the_cases_did_share_their_jobs(plan):
    loud, quiet, other_rho, _ = plan.routes.values()
    assert loud[0].noise is quiet[0].noise is quiet[1].noise
    assert loud[1].signal is quiet[1].signal is other_rho[1].signal
    assert loud[0].signal is None


def test_the_residual_table_is_that_of_the_plain_maps(plan, folder, monte_carlo, tables):
    inside = monte_carlo["window"] > 0
    pixels = monte_carlo["pixels"][inside]
    skies = run_job(plan.skies, folder, plan.chunks)["data/sky"][:, inside]
    maps = np.array(
        [plain_map(plan, folder, "quiet", "destripe", n)[1:3, pixels].T for n in (0, 1)]
    )
    rows = read_csv(tables / "rms_residuals.csv")
    (row,) = (row for row in rows if (row["case"], row["method"]) == ("quiet", "destripe"))
    rms = np.sqrt(np.mean((maps - skies) ** 2, axis=(0, 1)))
    np.testing.assert_allclose([float(row["q_uK"]), float(row["u_uK"])], rms, rtol=1e-3)
    # Each hit measures Q or U, so either has half of a pixel's samples.
    white = np.sqrt(np.mean(0.5**2 * 2 / (monte_carlo["hits"][inside] / 2)))
    assert float(row["white_uK"]) == pytest.approx(white, rel=1e-4)


def test_no_two_sets_or_realisations_share_a_random_stream(plan, tmp_path, monkeypatch):
    states, rng = {}, Draw.rng

    def recorded(draw, *labels):
        generator = rng(draw, *labels)
        states[draw, labels] = str(generator.bit_generator.state)
        return generator

    monkeypatch.setattr(Draw, "rng", recorded)
    run_job(plan.skies, tmp_path, plan.chunks)
    run_job(plan.routes["other_rho"][0].noise, tmp_path, plan.chunks)
    sets = {(labels[0], draw.kind, draw.realisation) for draw, labels in states}
    kinds = {"sky": ("data", "e_only", "b_only"), "noise": ("data", "noise_only")}
    assert sets == {(of, kind, n) for of in kinds for kind in kinds[of] for n in (0, 1)}
    assert len(set(states.values())) == len(states)


def test_the_tables_hold_every_case_and_method_in_order(plan, tables):
    pairs = [(name, route.method.name) for name, routes in plan.routes.items() for route in routes]
    for name in ("rms_residuals", "significance"):
        assert [(r["case"], r["method"]) for r in read_csv(tables / f"{name}.csv")] == pairs
    bands = [
        (r["spectrum"], r["ell_min"], r["ell_max"]) for r in read_csv(tables / "bandpowers.csv")
    ]
    each = [
        (spectrum, *band) for spectrum in ("EE", "BB") for band in (("20", "70"), ("70", "120"))
    ]
    assert bands == each * len(pairs)

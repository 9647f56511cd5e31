"""The noise fit, on noise from a generator that shares no code with it."""

import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from observations import (
    NSIDE,
    SKY,
    assert_same,
    drifting_noise,
    mapped,
    observe,
    refusal,
    run,
    save,
    save_all,
    seen,
    unstated,
)

import stripeless
from stripeless.preprocess import noise_estimation as rounds
from stripeless.preprocess.noise_likelihood import fit_periodogram
from stripeless.preprocess.periodogram import CosineModes, Periodogram

COLUMNS = {"sigma_uK": "sigma", "f_knee_hz": "f_knee_hz", "alpha": "alpha"}


def fitted(scans, *nside, **options):
    return stripeless.fit_noise([stripeless.Scan(**unstated(s)) for s in scans], *nside, **options)


def mean_errors(table, scan):
    return np.array([np.mean(table[column] / scan[key]) - 1 for column, key in COLUMNS.items()])


def assert_on_target(table, scan):
    errors = mean_errors(table, scan)
    assert np.all(np.abs(errors) < [0.01, 0.05, 0.05]), errors


def correlation(table):
    modes = np.array([table[key] for key in table if key.startswith("mode")])
    return modes.T @ modes


@settings(max_examples=25)
@given(st.floats(1e-6, 1e6), st.floats(0.05, 2), st.floats(0.6, 3.5))
def test_an_exact_spectrum_gives_its_own_parameters(sigma, f_knee_hz, alpha):
    f_hz = np.geomspace(1e-3, 50, 100)
    power = sigma**2 * (1 + (f_knee_hz / f_hz) ** alpha)
    model = fit_periodogram(Periodogram(f_hz, power[None], 1e5 * f_hz[None]))
    found = model.sigma[0], model.f_knee_hz[0], model.alpha[0]
    assert found == pytest.approx((sigma, f_knee_hz, alpha), rel=2e-3)


@pytest.mark.parametrize("alpha", [1, 2, 3])
def test_a_steep_drift_does_not_leak_into_the_white_level(alpha):
    streams = drifting_noise(np.random.default_rng(1), 4001, 10, np.ones(20), 0.3, alpha)
    modes = CosineModes.for_fitting(4001, 10)
    power = np.mean([modes.power(modes.transform(stream)) for stream in streams], axis=0)
    f_hz = modes.bin_mean(modes.f_hz)
    excess = power / (1 + (0.3 / f_hz) ** alpha)
    for band in f_hz < 0.3, f_hz > 0.3:
        count = 20 * modes.counts[band].sum()
        assert abs(np.average(excess[band], weights=modes.counts[band]) - 1) < 4 * np.sqrt(
            2 / count
        )


def test_each_detector_and_their_correlation_under_a_sky_a_thousand_times_the_noise():
    sigma, f_knee_hz, alpha = (
        np.random.default_rng(0).uniform([1, 0.1, 1], [5, 0.4, 2.5], (24, 3)).T
    )
    noise = {"sigma": sigma, "f_knee_hz": f_knee_hz, "alpha": alpha, "rho": 0.3}
    unequal = observe(1, 20_000, horns=12, bolometers=True, sky=30 * SKY, **noise)
    table = fitted([unequal])
    assert_on_target(table, unequal)
    np.testing.assert_allclose(table["sigma_uK"], unequal["sigma"], rtol=0.04)
    np.testing.assert_allclose(table["f_knee_hz"], unequal["f_knee_hz"], rtol=0.4)
    assert "mode2" not in table
    assert correlation(table)[np.triu_indices(24, 1)].mean() == pytest.approx(0.3, abs=0.03)


def test_without_the_probe_the_map_would_take_the_noise_with_it(monkeypatch):
    scan = observe(1, 10_000, horns=8, alpha=2)
    assert_on_target(fitted([scan]), scan)
    monkeypatch.setattr(rounds, "_MOST_ROUNDS", 1)
    assert mean_errors(fitted([scan]), scan)[0] < -0.05


def test_gaps_short_and_long():
    scan, rng = observe(2, 20_000, horns=8, alpha=2, rho=0.5), np.random.default_rng(2)
    scan["flags"] = np.repeat(rng.random((16, 40)) < 0.2, 500, axis=1)
    scan["flags"] |= rng.random((16, 20_000)) < 0.1
    assert_on_target(fitted([scan], NSIDE), scan)


def test_a_sky_that_cannot_be_mapped_is_still_removed():
    scan = observe(3, 20_000, horns=6, bolometers=True, alpha=2)
    scan["psi"][:] = 0
    scan["signal"] = observe(3, 20_000, horns=6, alpha=2, sky=0 * SKY)["signal"]
    scan["signal"] += seen(scan, 10 * SKY)
    assert_on_target(fitted([scan], NSIDE), scan)


def test_white_noise_has_no_knee_and_no_correlation():
    table = fitted([observe(4, 8000, horns=8, f_knee_hz=0)])
    assert table["sigma_uK"].mean() == pytest.approx(2, rel=0.01)
    assert np.mean(table["f_knee_hz"] == 0) > 0.85
    assert table["f_knee_hz"].max() < 0.02
    assert "mode1" not in table


def test_independent_drifts_have_no_common_mode_and_two_groups_have_two():
    scan = observe(5, 8000, horns=8, alpha=2)
    assert "mode1" not in fitted([scan], NSIDE)
    groups = [observe(seed, 8000, horns=4, alpha=2, rho=0.6, sky=0 * SKY) for seed in (6, 7)]
    table = fitted([scan | {"signal": np.vstack([group["signal"] for group in groups])}], NSIDE)
    wanted = np.kron(np.eye(2), np.full((8, 8), 0.6))
    assert "mode3" not in table
    assert np.sqrt(np.mean((correlation(table) - wanted) ** 2)) < 0.07


def test_a_drift_that_is_all_common_gives_a_usable_prior(tmp_path):
    scan = observe(6, 4000, alpha=2, rho=1.0)
    shared = np.diag(correlation(fitted([scan], NSIDE)))
    assert np.all((shared > 0.9) & (shared < 1))
    assert np.nanmedian(np.abs(mapped(tmp_path, [unstated(scan)]) - SKY)) < 0.5


def test_the_table_has_a_row_for_each_detector_and_sample_rate(tmp_path, capsys):
    scans = [observe(1, 3000), observe(2, 3000, horns=1), observe(3, 3000, 40, 1, sigma=4)]
    scans[0]["flags"] = np.outer([0, 0, 0, 1], np.ones(3000))
    scans[0]["names"][2] = r"$\bad, <name>$"
    assert run("noise", *save_all(tmp_path, scans), "--out", tmp_path / "n.csv", "--nside", 16) == 0
    with open(tmp_path / "n.csv") as file:
        header, *rows = csv.reader(file)
    assert header[:5] == ["detector", "sigma_uK", "f_knee_hz", "alpha", "sample_rate_hz"]
    assert [row[0] for row in rows] == [*scans[0]["names"], "a0", "b0"]
    sigmas = [float(row[1] or "nan") for row in rows]
    np.testing.assert_allclose(sigmas, [2, 2, 2, np.nan, 4, 4], rtol=0.06)
    assert "detector 'b1'" in capsys.readouterr().err
    assert (tmp_path / "n.pdf").read_bytes().startswith(b"%PDF")


def test_a_table_per_scan_gives_the_map_that_fits_for_itself(tmp_path):
    paths = save_all(tmp_path, [observe(seed, sigma=seed, rho=0.7) for seed in (1, 2)])
    words = "--out", tmp_path / "n.csv", "--nside", NSIDE, "--per-scan", "--no-plot"
    assert run("noise", *paths, *words) == 0
    wanted = mapped(tmp_path, paths, "--refit-noise")
    assert_same(mapped(tmp_path, paths, "--noise", tmp_path / "n.csv"), wanted, atol=1e-4)
    assert np.nanmax(np.abs(mapped(tmp_path, paths) - wanted)) > 1e-2


def test_a_table_from_a_spreadsheet_at_another_sample_rate(tmp_path):
    scan = observe(1, sigma=[1, 3, 2, 2], rho=0.25)
    lines = ["Noise in May", "Alpha;DETECTOR;sigma_uK;f_knee_hz;sample_rate_hz;mode1", ""]
    lines += [f"1,5;{name};{sigma};0,2;40;0,5" for name, sigma in (("b0", 6), ("a0", 2), ("a1", 4))]
    (tmp_path / "n.csv").write_text("\r\n".join([*lines, ";b1;;;40;0"]), encoding="utf-16")
    wanted = mapped(tmp_path, [scan | {"flags": np.outer([0, 0, 0, 1], np.ones(1500))}])
    assert_same(mapped(tmp_path, [unstated(scan)], "--noise", tmp_path / "n.csv"), wanted)


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ("c0,1,0.1,1,0", "no row for detector 'b0'"),
        ("a0,2,0.1,1,0", "more than one row for detector 'a0'"),
        ("b0,0,0.1,1,0", "'b0'"),
        ("b0,1,,1,0", "'b0'"),
        ("b0,high,0.1,1,0", "line 3, column sigma_uK"),
        ("b0,1,0.1,1,1.5", "mode1"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, capsys, last, cause):
    path, table = save(tmp_path / "scan.h5", observe(1, 100, horns=1)), tmp_path / "n.csv"
    table.write_text(f"detector,sigma_uK,f_knee_hz,alpha,mode1\na0,1,0.1,1,0\n{last}\n")
    line = refusal(capsys, tmp_path, "map", path, "--out", tmp_path / "m.fits", "--noise", table)
    assert "n.csv" in line
    assert cause in line

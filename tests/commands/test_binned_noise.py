"""The fit of binned PSDs, its table, and the fit's robustness to lines and a low-pass filter."""

import numpy as np
import observations
import pytest
import scipy.signal
from dirty import NSIDE, SIGMA, mapped, observe, residual, saved
from observations import drifting_noise, read, record, refusal, run, unstated

import stripeless
from stripeless.io.noise_table import NoiseTable


def fitted_model(scan, **options):
    table = stripeless.fit_noise(stripeless.Scan(**unstated(scan)), observations.NSIDE, **options)
    return NoiseTable(table).model(scan["names"], scan["sample_rate_hz"], "the scan")


def test_each_part_of_the_noise_gets_its_own_spectrum():
    """The noise is from a generator that shares no code with the fit. Gains differ by 3%."""
    samples, rng = 40_000, np.random.default_rng(1)
    scan = observations.observe(
        1, samples, horns=6, bolometers=True, sigma=2, f_knee_hz=0.05, alpha=1
    )

    def drift(count, f_knee_hz, alpha):
        drawn = [
            drifting_noise(np.random.default_rng(count), samples, 10, [2] * count, f, alpha)
            for f in (f_knee_hz, 0)
        ]
        return drawn[0] - drawn[1]

    gain = 1 + 0.03 * rng.normal(size=(12, 1))
    scan["signal"] += gain * (drift(6, 0.3, 2)[scan["horn"]] + drift(1, 0.5, 3))
    model = fitted_model(scan)
    spectra = model.spectra
    np.testing.assert_allclose(model.sigma, 2, rtol=0.02)
    slow = (spectra.f_hz > 0.005) & (spectra.f_hz < 0.1)
    f_hz, shared = spectra.f_hz[slow], spectra.modes**2 @ spectra.mode_power
    for found, wanted in (
        (spectra.own, 0.05 / f_hz),
        (spectra.horn, (0.3 / f_hz) ** 2),
        (shared, (0.5 / f_hz) ** 3),
    ):
        assert np.exp(np.mean(np.log(found[:, slow].mean(axis=0) / wanted))) == pytest.approx(
            1, abs=0.15
        )
    seen = np.sqrt(spectra.horn.sum(axis=1)) * model.sigma
    np.testing.assert_allclose(seen[::2] / seen[1::2], gain[::2, 0] / gain[1::2, 0], rtol=0.01)


def test_binned_spectra_of_a_power_law_are_that_power_law():
    sigma = np.random.default_rng(0).uniform(1, 3, 12)
    scan = observations.observe(2, 20_000, horns=6, bolometers=True, sigma=sigma, rho=0.3)
    assert fitted_model(scan).spectra is None
    model, f_hz = fitted_model(scan, spectrum="binned"), np.array([0.02, 0.2, 2])
    wanted = sigma[:, None] ** 2 * (1 + (0.2 / f_hz) ** 1.5)
    np.testing.assert_allclose(np.mean(model.power(f_hz) / wanted, axis=0), 1, atol=0.15)
    assert np.mean(model.sigma / sigma) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("fault", ["lines", "hwpss"])
def test_lines_do_not_fool_the_fit(fault):
    table = stripeless.fit_noise(list(observe(1, fault, scans=2)), NSIDE)
    assert "bins_hz" not in table
    assert table["sigma_uK"].mean() == pytest.approx(SIGMA, rel=0.02)
    assert table["f_knee_hz"].mean() == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize(
    ("order", "cut_off", "f_knee_hz"), [(4, 0.5, 0), (4, 0.25, 0.03), (1, 0.5, 0), (8, 0.8, 0.1)]
)
def test_a_roll_off_leaves_the_white_level_below_it_and_honest_errors(order, cut_off, f_knee_hz):
    noise = {"horns": 4, "f_knee_hz": f_knee_hz, "sky": 0 * observations.SKY}
    scan = observations.observe(3, 20_000, **noise)
    scan["signal"] = scipy.signal.lfilter(*scipy.signal.butter(order, cut_off), scan["signal"])
    model = fitted_model(scan)
    # A first-order filter has no flat band. Over 12 seeds the fit is 2% low, and scatters by 1.4%.
    assert model.sigma.mean() == pytest.approx(2, rel=0.06 if order == 1 else 0.04)
    assert model.f_knee_hz.mean() == pytest.approx(f_knee_hz, rel=0.2, abs=0.005)
    sky = stripeless.make_map(stripeless.Scan(**unstated(scan)), observations.NSIDE)
    assert sky.info["findings"] == []
    if not f_knee_hz:
        errors = np.sqrt(np.diagonal(sky.covariance(), axis1=1, axis2=2))
        assert observations.rms(sky.values / errors) == pytest.approx(1, abs=0.2)


@pytest.fixture(scope="module")
def cloudy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cloudy")
    return folder, saved(folder, observe(1, "atmosphere", scans=2))


def test_a_saved_model_gives_the_map_that_fits_for_itself(cloudy):
    folder, paths = cloudy
    words = "map", *paths, "--nside", NSIDE, "--out", folder / "map.fits"
    assert run(*words, "--refit-noise") == 0
    wanted = read(folder / "map.fits")
    assert run("noise", *paths, "--nside", NSIDE, "--out", folder / "n.csv", "--per-scan") == 0
    assert run(*words, "--noise", folder / "n.csv") == 0
    np.testing.assert_allclose(read(folder / "map.fits"), wanted, atol=0.05)
    assert record(folder)["settings"]["spectrum"] == "binned"


@pytest.mark.parametrize("method", ["destripe", "prewhiten"])
def test_a_pooled_model_serves_other_scans_and_spares_polarisation(cloudy, method):
    table = stripeless.fit_noise(cloudy[1], NSIDE)
    assert len(table["detector"]) == 8
    sky = mapped(observe(2, "atmosphere"), noise=table, method=method)
    assert sky.info["findings"] == []
    assert residual(sky)[1] < 1.05 * residual(mapped(observe(2), method=method))[1]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("0.1 1,5 1 0,0 0,1,3 1", "3 values for 2 bins"),
        ("0.1 1,5 1,,1,3 1", "horn_power of 'b0' has 0 values"),
        ("0.1 1,5 1,0 0,1,", "shared1_power of 'b0' has 0 values"),
        ("0.1 1,5 -1,0 0,1,3 1", "0 or more"),
        ("1 0.1,5 1,0 0,1,3 1", "increase"),
        ("0.1 1,5 much,0 0,1,3 1", "own_power of 'b0'"),
        ("0.1 2,5 1,0 0,1,3 1", "must all have the same bins_hz"),
        ("0.1 1,5 1,0 0,1,4 1", "must all have the same shared1_power"),
        (",,,0,", "must all have the same bins_hz"),
    ],
)
def test_a_bad_binned_table_is_refused(tmp_path, capsys, cells, cause):
    path = observations.save(tmp_path / "scan.h5", observations.observe(1, 100, horns=1))
    header = "detector,sigma_uK,f_knee_hz,alpha,bins_hz,own_power,horn_power,shared1,shared1_power"
    (tmp_path / "n.csv").write_text(f"{header}\na0,1,1,1,0.1 1,5 1,0 0,1,3 1\nb0,1,1,1,{cells}\n")
    words = "map", path, "--out", tmp_path / "m.fits", "--noise", tmp_path / "n.csv"
    assert cause in refusal(capsys, tmp_path, *words)


@pytest.mark.parametrize("lost", ["bins_hz", "own_power", "horn_power", "shared1", "shared1_power"])
def test_a_binned_table_that_has_lost_a_column_is_refused(tmp_path, capsys, lost):
    path = observations.save(tmp_path / "scan.h5", observations.observe(1, 100, horns=1))
    row = {"sigma_uK": "1", "f_knee_hz": "1", "alpha": "1", "bins_hz": "0.1 1", "own_power": "5 1"}
    row |= {"horn_power": "2 0", "shared1": "1", "shared1_power": "3 1"}
    del row[lost]
    lines = [["detector", *row], ["a0", *row.values()], ["b0", *row.values()]]
    (tmp_path / "n.csv").write_text("\n".join(map(",".join, lines)))
    words = "map", path, "--out", tmp_path / "m.fits", "--noise", tmp_path / "n.csv"
    assert f"need the column {lost}" in refusal(capsys, tmp_path, *words)

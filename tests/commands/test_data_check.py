"""The data check: silent on clean data, and right about each fault."""

import logging
import re

import numpy as np
import observations
import pytest
from dirty import NSIDE, SIGMA, kinds, mapped, observe, residual, saved
from observations import record, refusal, run
from reads import counted_reads

import stripeless
from stripeless.api import checked_map
from stripeless.data.remedies import Remedies
from stripeless.preprocess.check import Symptom
from stripeless.preprocess.findings import Options, Treatment, findings_of
from stripeless.preprocess.outliers import Outliers


@pytest.fixture
def examined(monkeypatch):
    """The scans that were read a second time."""
    keys, examine = [], checked_map.examine

    def spy(loaders, *rest):
        keys.extend(loaders)
        return examine(loaders, *rest)

    monkeypatch.setattr(checked_map, "examine", spy)
    return keys


def test_clean_data_raise_nothing_and_are_read_once(examined, caplog):
    for seed in range(30):
        scans = list(observe(seed, hwp=seed % 2, scans=2))
        with counted_reads() as reads:
            assert kinds(mapped(scans)) == set()
        assert reads == {scan.name: 1 for scan in scans}
    assert not examined
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("glitch_uK", [0, 60])
def test_a_sharp_step_in_the_sky_needs_no_close_look_but_a_glitch_beside_it_does(
    examined, glitch_uK
):
    scan = observations.observe(
        1, 80_000, bolometers=True, f_knee_hz=0.01, sky=0 * observations.SKY
    )
    visits = np.r_[10_000:10_008, 30_000:30_008]  # to one bright pixel, far from the rest
    scan["theta"][:, visits], scan["phi"][:, visits] = 0.5, 1
    scan["signal"][:, visits] += 60
    scan["signal"][0, 10_020] += glitch_uK
    assert Outliers.of(scan["signal"][1], np.zeros(80_000, bool)).hot.any()
    found = kinds(stripeless.make_map(stripeless.Scan(**scan), observations.NSIDE))
    assert bool(found) == bool(examined) == bool(glitch_uK)


@pytest.mark.parametrize("seed", range(12))
def test_the_close_look_at_clean_data_finds_nothing_whatever_the_noise(seed):
    rng = np.random.default_rng(seed)
    noise = {"f_knee_hz": 10 ** rng.uniform(-2.5, 0), "alpha": rng.uniform(0.7, 3.5)}
    noise |= {"rho": rng.choice([0, 0.5]), "sigma": rng.uniform(1, 3, 8)}
    shape = {"hwp": seed % 2, "bolometers": seed % 3, "sky": 10 ** (seed % 3) * observations.SKY}
    scan = observations.observe(seed, 8000, horns=4, **noise, **shape)
    scan["flags"] = np.repeat(rng.random((8, 80)) < 0.15, 100, axis=1) | (rng.random(8000) < 0.02)
    sky = stripeless.make_map(stripeless.Scan(**scan), observations.NSIDE, keep_spectra=True)
    assert sky.info["findings"] == []
    assert sky.quality.spectra


@pytest.mark.parametrize("keep_spectra", [False, True])
def test_thousands_of_clean_detectors_raise_nothing(keep_spectra):
    scans = observe(1, hwp=True, horns=1000, duration_s=150, scans=1)
    assert mapped(scans, keep_spectra=keep_spectra).info["findings"] == []


@pytest.mark.parametrize("method", ["bin", "prewhiten", "polynomial", "gls"])
def test_every_method_is_checked(method):
    assert kinds(mapped(observe(1, scans=2), method=method)) == set()
    assert kinds(mapped(observe(1, "glitches", scans=2), method=method)) == {"glitch"}


@pytest.mark.parametrize(
    ("fault", "kind", "flag"),
    [
        ("hwpss", "hwpss", "--hwpss 8"),
        ("lines", "line", "--lines 1."),
        ("glitches", "glitch", "--glitches"),
        ("jumps", "jump", "--jumps"),
        ("hot", "white_level", "--refit-noise"),
        ("atmosphere", "excess_power", "--refit-noise"),
        ("ground", "ground", "--template ground"),
        ("source", "bright_source", "--mask-sources"),
    ],
)
def test_each_fault_is_one_warning_that_names_its_remedy(fault, kind, flag, caplog):
    sky = mapped(observe(2, fault))
    # A jump in the first few samples cannot be told from a glitch.
    assert kinds(sky) - ({"glitch"} if kind == "jump" else set()) == {kind}
    warnings = [record.message for record in caplog.records if record.levelno >= logging.WARNING]
    assert len(warnings) == len(kinds(sky)) and flag in warnings[-1]
    assert all(
        f["scan"].startswith("scan") and "--auto" in f["remedy"] for f in sky.info["findings"]
    )
    assert not sky.quality.cuts  # nothing is removed unasked


def test_several_faults_at_once_are_all_named():
    found = kinds(mapped(observe(3, "hwpss", "lines", "glitches", "jumps", "atmosphere", scans=2)))
    assert found == {"hwpss", "line", "glitch", "jump", "excess_power"}


def test_a_finding_names_the_detector_and_the_size():
    findings = mapped(observe(1, hot={"detectors": 2, "factor": 3}, scans=1)).info["findings"]
    assert [finding["detector"] for finding in findings] == ["h00_U1", "h01_U1"]
    size = re.search(r"rms is (\S+) times", findings[0]["description"])[1]
    assert float(size) == pytest.approx(3, rel=0.05)


def test_scans_of_one_name_are_told_apart():
    first, second = next(observe(1, scans=2)), list(observe(1, "glitches", scans=2))[1]
    sky = mapped([first, second.replace(name=first.name)], templates="horn-ground")
    assert {(f["kind"], f["scan"]) for f in sky.info["findings"]} == {("glitch", "scan000 (2)")}


@pytest.mark.parametrize("factor", [0.6, 1.5])
def test_a_wrong_white_level_is_found_either_way(factor):
    scans = [scan.replace(sigma=SIGMA / factor, f_knee_hz=0.3) for scan in observe(1, scans=2)]
    assert kinds(mapped(scans)) == {"white_level"}


def test_a_remedy_offers_a_refit_only_where_it_can_be_used():
    """--refit-noise is refused beside --noise, and does nothing if the noise is already fitted."""

    def remedy(refit, fitted):
        treatment = Treatment(Remedies(), (), False, "binned", 1000)
        symptoms = [Symptom("excess_power", "scan", "detector", 3.0, f_hz=0.1)]
        return findings_of(symptoms, treatment, Options(True, refit, fitted, 20.0))[0]["remedy"]

    assert remedy(refit=True, fitted=False).startswith("use --refit-noise to ")
    assert remedy(refit=False, fitted=False).startswith("use --refit-noise in place of --noise")
    assert "--refit-noise" not in remedy(refit=True, fitted=True)


def test_a_weak_drift_that_all_detectors_share_shows_in_their_mean():
    common = {"f_knee_hz": 0.07, "alpha": 1.5}
    (finding,) = mapped(observe(1, atmosphere=common, horns=40, scans=1)).info["findings"]
    assert (finding["kind"], finding["detectors"]) == ("excess_power", [])


@pytest.mark.parametrize("nside", [32, 64])
def test_bright_sky_within_coarse_pixels_is_not_ground(nside):
    both = zip(observe(1), observe(1, noise=0), strict=True)
    scans = [scan.replace(signal=scan.signal + 10 * sky.signal) for scan, sky in both]
    assert "ground" not in kinds(stripeless.make_map(scans, nside))


def test_a_burst_of_glitches_on_a_slope_is_no_jump():
    (scan,) = observe(1, scans=1, horns=1)
    signal = scan.signal + 2e4 * np.sin(np.arange(scan.samples) / 300)
    signal[:, [1830, 1870, 1910, 1950]] += 3e5
    sky = mapped([scan.replace(signal=signal, flags=None)], glitches=True, jumps=True)
    assert {cut.cause for cut in sky.quality.cuts} == {"glitch"}


def test_a_low_pass_filter_is_no_fault():
    assert kinds(mapped(observe(1, readout={"low_pass_hz": 5}, scans=2))) == set()


def test_strict_makes_a_finding_an_error(tmp_path, capsys):
    paths = saved(tmp_path, observe(1, "glitches", scans=2))
    words = "map", *paths, "--nside", NSIDE, "--out", tmp_path / "map.fits", "--strict"
    assert "--glitches" in refusal(capsys, tmp_path, *words)
    assert run(*words, "--glitches") == 0
    assert record(tmp_path)["findings"] == []
    assert "need the data check" in refusal(capsys, tmp_path, *words, "--no-check")


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_dead_detector_is_left_out_whatever_its_model_says(noise):
    scans, dead = list(observe(1, scans=2)), (np.arange(8) == 3)[:, None]
    faint = noise * SIGMA * np.random.default_rng(0).normal(size=scans[0].samples)
    sky = mapped(scan.replace(signal=np.where(dead, faint, scan.signal)) for scan in scans)
    assert [(f["kind"], f["detector"]) for f in sky.info["findings"]] == [("dead", "h01_U1")] * 2
    wanted = mapped(scan.replace(flags=scan.flags | dead) for scan in scans)
    np.testing.assert_allclose(sky.values, wanted.values, atol=0.05)


def test_a_dead_scan_and_a_stuck_stretch_are_left_out():
    first, second, third = observe(1, scans=3)
    signal = second.signal.copy()
    signal[0, 2000:5000] = signal[0, 2000]
    sky = mapped([first.replace(signal=0 * first.signal), second.replace(signal=signal), third])
    assert kinds(sky) == {"dead", "stuck"}
    assert (sky.info["cuts"]["dead"], sky.info["cuts"]["stuck"]) == (8, 1)
    assert sky.quality.cuts[-1][1:5] == ("h00_Q1", "stuck", 2000, 5000)
    assert np.all(residual(sky) < 1.1 * residual(mapped([second, third])))


def test_without_noise_a_steady_signal_is_the_sky():
    (scan,) = observe(1, scans=1)
    sky = mapped([scan.replace(signal=np.full(scan.signal.shape, 7.0))], method="bin")
    assert not sky.quality.cuts
    assert np.nanmedian(sky.values[:, 0]) == pytest.approx(7)


def test_the_error_of_the_mean_polarisation_is_that_of_the_dense_covariance():
    scan = observations.observe(1, 1500, size=0.15)
    scan["psi"] = 0.03 * scan["psi"]
    scan = stripeless.Scan(
        **scan | {"signal": observations.observe(1, sky=0 * observations.SKY)["signal"]}
    )
    sky = stripeless.make_map(scan, 16)
    mean = sky.info["mean_polarisation"]
    along = np.array([mean["Q_uK"], mean["U_uK"]]) / np.hypot(mean["Q_uK"], mean["U_uK"])
    weights = np.outer(sky.hits[sky.solved] / sky.hits[sky.solved].sum(), along).ravel()
    dense = stripeless.pixel_covariance(scan, 16, unmodelled="none").matrix
    assert mean["error_uK"] == pytest.approx(np.sqrt(weights @ dense @ weights), rel=0.05)
    assert mean["error_uK"] > 20 * 2 / np.sqrt(sky.hits.sum() / 2)  # far above white noise's


def test_parts_that_no_scan_joins_are_reported_and_have_their_own_zero(caplog):
    near, far = (observations.observe(seed, bolometers=True, noise=0) for seed in (1, 2))
    far["phi"] = far["phi"] + 2
    sky_values = observations.SKY.copy()
    far["signal"] = observations.seen(far, sky_values) + 500
    scans = [stripeless.Scan(**scan, name=str(k)) for k, scan in enumerate([near, far])]
    sky = stripeless.make_map(scans, 16, keep_offsets=True)
    assert sorted(round(part["lon_deg"] / 57.3) for part in sky.info["free_levels"]) == [1, 3]
    assert sum(part["pixels"] for part in sky.info["free_levels"]) == sky.solved.sum()
    assert "no scan joins" in caplog.text
    alone = stripeless.make_map(scans[1], 16, keep_offsets=True)
    rows = np.searchsorted(sky.pixels, alone.pixels)
    np.testing.assert_allclose(sky.values[rows], alone.values, atol=0.01)
    np.testing.assert_allclose(sky.offsets[1].values, alone.offsets[0].values, atol=0.01)
    assert len(alone.info["free_levels"]) == 1


def test_the_quality_report_is_one_page_and_keeps_names_as_text(tmp_path):
    names = ["<script>$a_", *(f"d{k}" for k in range(7))]
    scans = observe(1, "glitches", "hot", readout={"dead": 1}, scans=2)
    paths = saved(tmp_path, (scan.replace(names=names) for scan in scans))
    page = tmp_path / "quality.html"
    outputs = "--out", tmp_path / "m.fits", "--report", page
    assert run("map", *paths, "--nside", NSIDE, "--glitches", *outputs) == 0
    text = page.read_text()
    assert text.count("data:image/png") == 3
    assert "&lt;script&gt;$a_" in text and "<script" not in text and "http" not in text
    assert all(f"<td>{word}</td>" in text for word in ("dead", "glitch", "white_level"))
    with pytest.raises(stripeless.StripelessError, match="keep_spectra"):
        stripeless.write_quality_report(page, mapped(observe(1, scans=1)))

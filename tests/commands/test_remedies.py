"""Each remedy against its fault, how much of the sky it removes, and `--auto`."""

import functools

import healpy as hp
import numpy as np
import pytest
from dirty import (
    CENTRE,
    FAULTS,
    HWP_HZ,
    NSIDE,
    RATE_HZ,
    kinds,
    mapped,
    observe,
    residual,
    saved,
    sky_values,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from observations import read, record, refusal, run
from reads import counted_reads

import stripeless
from stripeless.data.remedies import Remedies, lines_text, parse_lines
from stripeless.mapmaking.settings import MapSettings
from stripeless.preprocess.outliers import with_outliers
from stripeless.preprocess.tones import Tones, remove_tones

SEED = 5


@functools.cache
def clean(hwp=False, outside_deg=0):
    """The faults are added to the same noise, so a perfect remedy gives this residual."""
    return residual(mapped(observe(SEED, hwp=hwp)), outside_deg)


@pytest.mark.parametrize(
    ("faults", "flags", "margin"),
    [
        ("hwpss", "--hwpss 8", 1.05),
        ("lines", "--lines ", 1.05),
        ("glitches jumps", "--glitches --jumps", 1.05),
        ("hwpss lines glitches jumps", "--hwpss 8 --lines ", 1.1),
    ],
)
def test_auto_restores_the_clean_map(faults, flags, margin):
    scans = list(observe(SEED, *faults.split()))
    best = clean("hwpss" in faults)
    assert np.all(residual(mapped(scans, check=False)) > margin * best)
    sky = mapped(scans, auto=True)
    assert sky.info["auto"]["flags"].startswith(flags)
    assert sky.info["findings"] == [] and sky.info["auto"]["findings"]
    assert np.all(residual(sky) < margin * best)


def test_auto_leaves_clean_data_alone():
    sky = mapped(observe(SEED), auto=True)
    assert sky.info["auto"] == {"flags": "", "keywords": {}, "maps": 1, "findings": []}
    np.testing.assert_array_equal(residual(sky), clean())


def test_auto_allows_more_iterations_unless_the_user_has_set_a_limit(monkeypatch):
    scans = list(observe(SEED, scans=2))
    usual = mapped(scans, auto=True)  # first, so that no module is imported with the patch on
    monkeypatch.setattr(MapSettings, "max_iterations", 3)  # as the default, which is too few
    sky = mapped(scans, auto=True, max_iterations=3)
    assert sky.info["auto"]["flags"] == "--max-iterations 5000"
    np.testing.assert_array_equal(sky.values, usual.values)
    for options in {"auto": True, "max_iterations": 4}, {"lines": "auto", "max_iterations": 3}:
        with pytest.raises(stripeless.StripelessError, match="did not converge"):
            mapped(scans, **options)


def test_a_hot_detector_costs_no_more_than_leaving_it_out():
    scans = list(observe(SEED, "hot"))
    sky = mapped(scans, auto=True)
    assert sky.info["auto"]["flags"] == "--refit-noise"
    assert np.all(residual(sky) < 1.1 * residual(mapped(scans, detectors="!h00_U1")))


def test_atmosphere_costs_polarisation_nothing_even_among_jumps():
    scans = list(observe(SEED, "atmosphere", "jumps", "glitches"))
    sky = mapped(scans, auto=True)
    assert sky.info["settings"]["spectrum"] == "binned" and sky.info["findings"] == []
    assert residual(sky)[1] < 1.1 * clean()[1]  # the cuts take a twentieth of the samples
    power_law = mapped(scans, glitches=True, jumps=True, refit_noise=True, spectrum="power-law")
    assert residual(power_law)[1] > residual(sky)[1]


def test_baselines_shrink_to_one_sample_under_a_strong_atmosphere():
    strong = FAULTS["atmosphere"] | {"f_knee_hz": 2, "alpha": 4}
    scans = list(observe(SEED, atmosphere=strong, horns=2, scans=2, duration_s=250))
    table = stripeless.fit_noise(scans, NSIDE)
    sky, longer = (mapped(scans, noise=table, baseline_s=s) for s in (None, 2 / RATE_HZ))
    assert sky.info["baseline_s"] == 1 / RATE_HZ and residual(sky)[0] < residual(longer)[0]


def test_a_pair_that_sees_one_ground_shares_a_smooth_template():
    def with_ground(scan):
        azimuth = np.degrees(scan.azimuth)
        return scan.replace(signal=scan.signal + 3000 * np.sin(azimuth / 3 + scan.horn[:, None]))

    scans = [with_ground(scan) for scan in observe(SEED)]
    sky = mapped(scans, auto=True)
    assert sky.info["auto"]["flags"] == "--template horn-ground" and sky.info["findings"] == []
    assert residual(sky)[1] < 1.01 * clean()[1]
    # What is left in I is the sky that the template mimics, whatever the ground is.
    without = mapped(observe(SEED), templates="horn-ground")
    np.testing.assert_allclose(residual(sky), residual(without), rtol=0.01)
    steps = mapped(scans, templates="azimuth", drop_unmeasured=False)
    assert residual(steps)[0] > 2 * residual(sky)[0]


def flux(sky):
    centre = hp.ang2vec(CENTRE["ra_deg"], CENTRE["dec_deg"], lonlat=True)
    near = centre @ hp.pix2vec(NSIDE, sky.pixels, nest=True) > np.cos(np.radians(2))
    excess = sky.values[:, 0] - sky_values()[sky.pixels, 0]
    return np.nansum(excess[near] - np.nanmedian(excess[~near]))


def test_a_source_is_masked_keeps_its_flux_and_is_no_glitch():
    source = FAULTS["source"]
    alone = observe(SEED, "source", neq_uK_sqrt_s=1e-6)
    wanted = flux(mapped(alone, method="bin", check=False))
    assert wanted == pytest.approx(source["peak_uK"] * 1.133 * (25 / 27.5) ** 2, rel=0.1)
    sky = mapped(observe(SEED, "glitches", "jumps", source=source | {"peak_uK": 5e4}), auto=True)
    assert sky.info["auto"]["flags"] == "--glitches --jumps --mask-sources"
    masked = mapped(observe(SEED, source=source | {"peak_uK": 5e4}), mask_sources=True)
    assert np.all(residual(sky, 2) < 1.1 * residual(masked, 2))
    # A glitch on the source changes which parts of its pixels are sampled, so leave those out.
    sky = mapped(observe(SEED, "source"), auto=True)
    assert flux(sky) == pytest.approx(wanted, rel=0.01)
    assert np.all(residual(sky, 2) < 1.2 * clean(outside_deg=2))  # the mask is a tenth of this map


@pytest.mark.parametrize("fwhm_arcmin", [10, 20, 40])
def test_no_part_of_a_source_is_cut_however_sharp(fwhm_arcmin):
    source = FAULTS["source"] | {"fwhm_arcmin": fwhm_arcmin}
    sky = mapped(observe(SEED, source=source), glitches=True, jumps=True)
    assert not sky.quality.cuts
    assert "bright_source" in kinds(sky) and kinds(sky).isdisjoint({"glitch", "jump"})


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_source_on_the_slopes_of_the_atmosphere_is_no_jump(seed):
    scans = observe(seed, "atmosphere", source=FAULTS["source"] | {"peak_uK": 5e4})
    assert not mapped(scans, glitches=True, jumps=True, check=False).quality.cuts


def test_a_jump_on_a_source_is_mended():
    scans = list(observe(SEED, source=FAULTS["source"] | {"peak_uK": 5e4}))
    signal = scans[0].signal.copy()
    row, peak = np.unravel_index(np.argmax(signal * ~scans[0].flags), signal.shape)
    signal[row, peak:] += 1e5
    scans[0] = scans[0].replace(signal=signal)
    (jump,) = mapped(scans, jumps=True, check=False).quality.cuts
    assert jump.start <= peak < jump.stop and jump.jump_uK == pytest.approx(1e5, abs=1000)


def test_a_jump_inside_a_flagged_gap_and_a_glitch_with_a_long_tail():
    (scan,) = observe(SEED, scans=1)
    signal, gap = scan.signal.copy(), np.flatnonzero(scan.flags[0])[300]
    signal[0, gap:] += 5000
    signal[1, 5000:] += 1e5 * np.exp(-np.arange(scan.samples - 5000) / 30)
    jump, glitch = mapped([scan.replace(signal=signal)], glitches=True, jumps=True).quality.cuts
    assert jump.cause == "jump" and jump.start <= gap < jump.stop
    assert jump.jump_uK == pytest.approx(5000, abs=300)
    assert glitch.cause == "glitch" and glitch.start <= 5000 and 5120 < glitch.stop < 5600


@pytest.mark.parametrize("lines", ["auto", "1.37..1.43,2.74..2.86"])
def test_a_drifting_line_is_removed_found_or_given(lines):
    scans = list(observe(SEED, lines=FAULTS["lines"] | {"drift": 0.02}))
    assert np.all(residual(mapped(scans, lines=[1.4, 2.8], check=False)) > 1.3 * clean())
    sky = mapped(scans, lines=lines)
    assert np.all(residual(sky) < 1.1 * clean()) and sky.info["findings"] == []


def test_a_time_constant_is_undone_for_all_detectors_or_from_a_table(tmp_path):
    def error(**options):
        return residual(mapped(scans, check=False, **options))

    scans = list(observe(SEED, readout={"time_constant_s": 0.1}, noise=0, hwp=True, scans=2))
    assert np.all(error() > 1) and np.all(error(time_constant_s=0.1) < 0.05 * error())
    rows = (f"0,1;{name}" for name in reversed(scans[0].names))
    (tmp_path / "tau.csv").write_text("\r\n".join(["\ufeffTau_s;Detector", *rows]))
    np.testing.assert_array_equal(
        error(time_constant_s=tmp_path / "tau.csv"), error(time_constant_s=0.1)
    )


def test_deconvolved_noise_still_fits_its_model():
    scans = list(observe(SEED, readout={"time_constant_s": 0.05}, scans=2))
    assert mapped(scans, time_constant_s=0.05).info["findings"] == []
    table = stripeless.fit_noise(scans, NSIDE, time_constant_s=0.05)
    assert table["sigma_uK"].mean() == pytest.approx(scans[0].noise.sigma[0], rel=0.08)


@pytest.mark.parametrize(
    ("remedy", "least", "most"),
    [
        ({"hwpss": 8}, [0, 0.2], [0.01, 0.5]),
        ({"lines": 1.4}, [1e-4, 0], [0.01, 0.01]),
        ({"lines": "0.45..0.5"}, [0.02, 0], [0.1, 0.01]),
        ({"glitches": True, "jumps": True, "mask_sources": True}, [0, 0], [1e-4, 1e-4]),
    ],
)
def test_what_a_remedy_takes_from_the_sky_alone(remedy, least, most):
    """The loss is a fraction of the rms of I, and of Q and U. A remedy with a loss reports it."""
    sky = mapped(observe(SEED, hwp=True, noise=0), check=False, **remedy)
    lost = residual(sky) / [60, 10]
    assert np.all((lost >= least) & (lost < most)), lost
    assert bool(sky.info["sky_lost"]) == any(least)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(1, 8), st.floats(30, 200))
def test_tones_with_cubic_amplitudes_are_removed_through_gaps_drifts_and_jumps(
    seed, harmonics, drift_s
):
    layout, _ = next(observe(0, hwp=True, horns=1, duration_s=200, scans=1)).load(NSIDE)
    rng, time = np.random.default_rng(seed), np.linspace(-1, 1, layout.samples)
    sizes = np.polyval(rng.normal(size=(4, harmonics, 1, 2)) @ [1, 1j], time)
    waves = np.exp(1j * np.outer(range(1, harmonics + 1), layout.hwp))
    hwpss = 1e4 * np.sum(sizes * waves, axis=0).real
    rest = 3e3 * time + 1e5 * (time > 0.3) + rng.normal(size=(2, layout.samples))
    bad = layout.flags | (rng.random(rest.shape) < 0.05)
    signal = np.where(bad, np.nan, hwpss + rest)
    remove_tones(signal, bad, Tones.of(layout, Remedies(harmonics, drift_s)))
    assert np.std((signal - rest)[~bad]) < 1e-3 * hwpss.std()


@pytest.mark.parametrize("seed", range(3))
def test_glitches_leave_little_ringing_in_the_fit_of_tones(seed):
    layout, _ = next(observe(0, hwp=True, horns=4, duration_s=300, scans=1)).load(NSIDE)
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(8, layout.samples))
    signal += 1e4 * (rng.random(signal.shape) < 2e-3)  # one in every fourth piece of the spline
    bad = np.zeros(signal.shape, bool)
    remove_tones(signal, bad, Tones.of(layout, Remedies(8, 6, lines=((1.4, 1.45),))))
    kept = signal[~with_outliers(signal, bad)]
    assert np.mean(np.abs(kept) > 5) < 0.01 and kept.size > 0.7 * signal.size


@given(st.lists(st.tuples(st.floats(1e-3, 1e3), st.floats(0, 1)), max_size=8))
def test_printed_lines_read_back_as_they_were(starts_and_widths):
    bands, _ = parse_lines([(low, low + width) for low, width in starts_and_widths])
    assert parse_lines(lines_text(bands)) == (bands, False)


def test_the_printed_flags_repeat_the_map_and_its_cleaned_scans_give_it_too(tmp_path, capsys):
    paths = saved(tmp_path, observe(SEED, "hwpss", "lines", "glitches", "jumps", "hot", scans=2))
    words = "map", *paths, "--nside", NSIDE, "--out", tmp_path / "map.fits"
    assert run(*words, "--auto", "--strict") == 0
    wanted, about = read(tmp_path / "map.fits"), record(tmp_path)
    said = capsys.readouterr().err
    assert f"repeat the map: {about['auto']['flags']}\n" in said and "takes the sky" in said
    assert run(*words, *about["auto"]["flags"].split(), "--cleaned", tmp_path / "cleaned") == 0
    np.testing.assert_array_equal(read(tmp_path / "map.fits"), wanted)
    again = stripeless.make_map(paths, NSIDE, **about["auto"]["keywords"])
    np.testing.assert_allclose(
        again.full()[:, np.isfinite(wanted[0])], wanted[:, np.isfinite(wanted[0])], atol=1e-3
    )

    remedies = "--hwpss", 8, "--lines", "1.4,2.8", "--glitches", "--jumps"
    assert run(*words, *remedies, "--cleaned", tmp_path / "cleaned") == 0
    wanted = read(tmp_path / "map.fits")
    assert run("map", tmp_path / "cleaned", *words[3:], "--method", "bin") == 0
    np.testing.assert_allclose(read(tmp_path / "map.fits"), wanted, atol=0.1)


@pytest.mark.parametrize(
    ("method", "flags", "lower"),
    [
        ("polynomial", ["--polynomial-order", 0], ["--polynomial-order", 9]),
        ("azimuth", ["--azimuth-bin", 20], ["--azimuth-bin", 0.2]),
        ("notch", ["--notch-width", 0.001], ["--notch-width", 0.1]),
    ],
)
def test_a_finer_filter_takes_more_of_the_sky(tmp_path, method, flags, lower):
    paths = saved(tmp_path, observe(SEED, noise=0, scans=1))
    words = "map", *paths, "--nside", NSIDE, "--out", tmp_path / "map.fits"
    words += "--method", method, "--no-check"
    left = []
    for shape in flags, [], lower:
        assert run(*words, *shape) == 0
        left.append(np.nanstd(read(tmp_path / "map.fits")[0]))
    assert left == sorted(set(left), reverse=True)
    assert lower[1] in record(tmp_path)["settings"].values()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--hwpss", 4], "no half-wave plate"),
        (["--hwpss-drift", 30], "needs --hwpss"),
        (["--hwpss", 99], "from 0 to 32"),
        (["--lines", "1.4Hz"], "'1.4hz'"),
        (["--lines", "2..1"], "'2..1'"),
        (["--lines", RATE_HZ], "below 10 Hz"),
        (["--lines", f"{HWP_HZ}..5"], "no wider than"),
        (["--time-constant=-1"], "from 0 to 100"),
        (["--time-constant", "absent.csv"], "absent.csv"),
        (["--time-constant", "TABLE"], "detector 'h00_U1' is given no time constant"),
        (["--polynomial-order", 5], "not in use"),
    ],
)
def test_a_bad_remedy_is_refused(tmp_path, capsys, flags, cause):
    (path,), table = saved(tmp_path, observe(1, duration_s=50, scans=1)), tmp_path / "tau.csv"
    table.write_text("detector,tau_s\nh00_Q1,0.01\n")
    flags = [table if flag == "TABLE" else flag for flag in flags]
    assert cause in refusal(capsys, tmp_path, "map", path, "--out", tmp_path / "m.fits", *flags)


def test_scans_that_are_kept_in_memory_give_the_map_of_scans_that_are_read_again(monkeypatch):
    scans = list(observe(1, "glitches", "hot", horns=2, scans=2))
    with counted_reads() as reads:
        kept = mapped(scans, glitches=True, refit_noise=True)
    assert reads == {scan.name: 1 for scan in scans}
    monkeypatch.setattr("stripeless.preprocess.kept.MOST_KEPT_BYTES", 0)
    with counted_reads() as reads:
        again = mapped(scans, glitches=True, refit_noise=True)
    assert all(reads[scan.name] > 1 for scan in scans)
    assert kept.info["cuts"]["glitch"] > 0
    np.testing.assert_array_equal(kept.values, again.values)

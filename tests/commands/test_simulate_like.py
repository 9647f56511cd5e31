"""`stripeless simulate --like`: a sky through a user's own pointing."""

import healpy as hp
import numpy as np
import pytest
from observations import (
    NSIDE,
    SKY,
    assert_same,
    mapped,
    observe,
    pixels,
    record,
    refusal,
    run,
    save,
    seen,
    unstated,
)

import stripeless
from stripeless import Scan, StripelessError, open_scan, simulate_like

OTHER = np.random.default_rng(5).normal(0, [[100], [10], [10]], SKY.shape)
ELL = np.arange(200)
CL = np.outer([1, 1e-2, 1e-3, 0], ELL >= 2)


@pytest.fixture
def scans(tmp_path, monkeypatch):
    """Two files in obs/: bolometers with flags, one of them behind an HWP."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "obs").mkdir()
    made = [observe(k, 800, bolometers=True, hwp=k == 1, efficiency=0.9, rho=0.3) for k in (0, 1)]
    for number, scan in enumerate(made):
        scan["flags"] = np.random.default_rng(number).random((4, 800)) < 0.1
        save(f"obs/day{number}.h5", scan)
    return made


def write_sky(sky, names="IQU", unit="uK_CMB", coord="C", convention="COSMO", **options):
    cards, columns = [("POLCCONV", convention)], [f"{name}_STOKES" for name in names]
    about = {"column_names": columns, "column_units": unit, "extra_header": cards, "coord": coord}
    hp.write_map("sky.fits", sky, dtype=float, overwrite=True, **about, **options)


def simulated(*flags):
    assert run("simulate", "--like", "obs", "--out", "sim", *flags) == 0
    return [open_scan(f"sim/day{number}.h5") for number in (0, 1)]


@pytest.mark.parametrize("names", ["IQU", "QU", "I"])
def test_the_samples_are_the_scan_files_formula(scans, names):
    held = np.isin(list("IQU"), list(names))
    write_sky(OTHER[held], names)
    for scan, found in zip(scans, simulated("--sky", "sky.fits"), strict=True):
        np.testing.assert_allclose(found.signal, seen(scan, OTHER * held[:, None]), atol=1e-4)
        for key in "flags", "theta", "phi", "psi", "azimuth", "angle", "efficiency":
            np.testing.assert_array_equal(getattr(found, key), scan[key])
        np.testing.assert_array_equal(found.hwp, scan.get("hwp"))
        np.testing.assert_allclose(found.noise.correlation.matrix(), scan["correlation"])


@pytest.mark.parametrize(("coord", "convention"), [("C", "COSMO"), ("G", "IAU")])
def test_a_map_of_the_output_is_the_sky(scans, tmp_path, coord, convention, capsys):
    stored = 1e-6 * OTHER * [[1], [1], [-1 if convention == "IAU" else 1]]
    write_sky(hp.reorder(stored, r2n=True), "IQU", "K_CMB", coord, convention, nest=True)
    assert [scan.coord for scan in simulated("--sky", "sky.fits")] == ["C", "C"]
    assert "adding no noise" in capsys.readouterr().err
    found = mapped(tmp_path, ["sim"], "--coord", coord, "--method", "bin")
    assert np.isfinite(found[0]).sum() > 30
    assert_same(found, np.where(np.isnan(found), np.nan, OTHER), atol=1e-3)


def test_a_galactic_sky_is_seen_where_healpy_turns_the_pointing(scans):
    scan, turn = scans[1], hp.Rotator(coord=["C", "G"])
    theta, phi = (scan[key].ravel() for key in ("theta", "phi"))
    angles = *turn(theta, phi), scan["psi"].ravel() + turn.angle_ref(theta, phi)
    galactic = dict(zip(("theta", "phi", "psi"), np.reshape(angles, (3, 2, -1)), strict=True))
    (found,) = simulate_like(Scan(**scan), OTHER, sky_coord="G")
    # The two definitions of the frame differ slightly, which may move a sample to the next pixel.
    assert np.mean(np.abs(found.signal - seen(scan | galactic, OTHER)) < 1e-2) > 0.999


def test_scans_in_iau_and_kelvin_with_a_selection(scans):
    scan = scans[1]
    iau = {key: -scan[key] for key in ("psi", "angle", "hwp")} | {"pol_convention": "IAU"}
    save("obs/day1.h5", scan | iau | {"units": "K_CMB"})
    write_sky(OTHER)
    _, found = simulated("--sky", "sky.fits", "--detectors", "a*")
    np.testing.assert_allclose(found.signal, seen(scan, OTHER)[::2], atol=1e-4)
    np.testing.assert_allclose(found.noise.sigma, 2e6)


def test_only_flagged_samples_may_miss_a_partial_sky(scans, tmp_path, capsys):
    gone, sky = np.unique(pixels(scans[0]))[:5], np.full_like(OTHER, hp.UNSEEN)
    kept = np.setdiff1d([pixels(scan) for scan in scans], gone)
    sky[:, kept] = OTHER[:, kept]
    write_sky(sky, partial=True)
    off = [np.isin(pixels(scan), gone) for scan in scans]
    count = sum(np.sum(bad & ~scan["flags"]) for bad, scan in zip(off, scans, strict=True))
    words = "simulate", "--like", "obs", "--sky", "sky.fits", "--out", "sim"
    assert f" {count:,} unflagged samples" in refusal(capsys, tmp_path, *words)
    for number, scan in enumerate(scans):
        save(f"obs/day{number}.h5", scan | {"flags": off[number]})
    for scan, bad, found in zip(scans, off, simulated("--sky", "sky.fits"), strict=True):
        np.testing.assert_allclose(found.signal, seen(scan, OTHER) * ~bad, atol=1e-4)


def test_a_sky_map_goes_through_scans_in_memory(tmp_path):
    scan = Scan(**observe(3, noise=0))
    sky = stripeless.make_map(scan, NSIDE, method="bin")
    (found,) = simulate_like(scan, sky)
    np.testing.assert_allclose(found.signal, scan.signal, atol=1e-4)
    (path,) = simulate_like([scan], hp.reorder(SKY[1:], r2n=True), nest=True, out=tmp_path)
    np.testing.assert_allclose(open_scan(path).signal, scan.signal, atol=1e-4)
    with pytest.raises(StripelessError, match="see only QU"):
        simulate_like(scan, SKY[0])


@pytest.mark.parametrize("stated", [True, False])
def test_the_noise_has_the_model_that_a_map_would_use(stated):
    given = observe(4, 20_000, sigma=3.0, f_knee_hz=0.5)
    scan = Scan(**(given if stated else unstated(given)))
    (found,) = simulate_like(scan, 0 * SKY, noise=True)
    np.testing.assert_allclose(found.noise.sigma, 3, rtol=0.03)
    f_hz = np.fft.rfftfreq(20_000, 0.1)
    taper = np.hanning(20_000)
    power = np.abs(np.fft.rfft(found.signal * taper)) ** 2 / np.sum(taper**2)
    for band in (f_hz > 0.05) & (f_hz < 0.5), f_hz > 2:
        wanted = 9 * (1 + (0.5 / f_hz[band]) ** 1.5)
        assert np.mean(power[:, band] / wanted) == pytest.approx(1, abs=0.1)


def test_scans_and_realisations_have_noise_of_their_own():
    def noise(pointing, **keywords):
        scan = Scan(**observe(pointing, f_knee_hz=0))
        return simulate_like(scan, 0 * SKY, noise=True, **keywords)[0].signal.ravel()

    np.testing.assert_array_equal(noise(0), noise(0))
    streams = noise(0), noise(1), noise(0, realisation=1), noise(0, seed=1)
    np.testing.assert_allclose(np.corrcoef(streams), np.eye(4), atol=0.06)


def test_a_drawn_sky_has_the_spectra_and_the_beam():
    rng = np.random.default_rng(6)
    angles = np.arccos(rng.uniform(-1, 1, 20_000)), *rng.uniform(0, 2 * np.pi, (2, 20_000))
    detectors = {"intensity": [1, 0], "efficiency": [0, 1], "sigma": 1, "f_knee_hz": 0}
    scan = Scan(rng.normal(size=(2, 20_000)), *angles, 10, **detectors)
    (found,) = simulate_like(scan, cl=CL, beam_arcmin=120, noise=False)
    tt, ee, bb, _ = CL @ ((2 * ELL + 1) / (4 * np.pi) * hp.gauss_beam(np.radians(2), 199) ** 2)
    np.testing.assert_allclose(found.signal.var(axis=1), [tt, (ee + bb) / 2], rtol=0.06)


def test_the_command_draws_from_a_config_with_data(scans, tmp_path, capsys):
    np.savetxt("cl.txt", np.column_stack([ELL, *CL])[2:], header="ell TT EE BB TE")
    (tmp_path / "mine.yaml").write_text(
        "extends: own-data.yaml\nseed: 7\ndata: {files: [obs]}\n"
        "cosmology: {cl_file: cl.txt, cl_quantity: C_l}\n"
    )
    found = simulated("--configfile", "mine.yaml", "--beam", 300, "--realisation", 2)
    said = capsys.readouterr().err
    assert "T, E, B modes of CMB realisation 2 of seed 7" in said
    assert "adding noise from the stated noise model" in said
    same = simulate_like("obs", cl=CL, beam_arcmin=300, seed=7, realisation=2)
    np.testing.assert_allclose([s.signal for s in found], [s.signal for s in same], atol=1e-4)
    mapped(tmp_path, ["sim"], nside=64)
    assert record(tmp_path)["findings"] == []


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--out sim", "--case --like"),
        ("--like obs --case case1 --out sim", "not allowed with"),
        ("--case case1 --no-noise --out sim", "--no-noise goes with --like"),
        ("--like obs --sky sky.fits --out obs", "input folder"),
        ("--like obs --sky sky.fits --out obs/sim", "input folder"),
        ("--like obs/day0.h5 --sky sky.fits --out obs", "holds the input"),
        ("--like obs --sky sky.fits --out sky.fits", "cannot write"),
        ("--like obs --sky absent.fits --out sim", "absent.fits"),
        ("--like obs --sky sky.fits --sky-coord G --out sim", "states its frame"),
        ("--like obs --sky sky.fits --beam 30 --out sim", "drawn sky"),
        ("--like obs --beam nan --out sim", "the beam must be"),
    ],
)
def test_refusals(scans, tmp_path, capsys, words, cause):
    write_sky(OTHER)
    assert cause in refusal(capsys, tmp_path, "simulate", *words.split())


def test_a_failure_in_the_last_scan_leaves_no_file(scans, tmp_path, capsys, monkeypatch):
    def write(path, scan, kind):
        if "day1" in scan.name:
            raise StripelessError("the disk is full")
        stripeless.write_scan(path, scan)

    write_sky(OTHER)
    monkeypatch.setattr("stripeless.api.simulation.store_scan", write)
    words = "simulate", "--like", "obs", "--sky", "sky.fits", "--out", "sim"
    assert "full" in refusal(capsys, tmp_path, *words)

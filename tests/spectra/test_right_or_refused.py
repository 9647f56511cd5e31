"""`stripeless spectra` on inputs that a plain estimator gets wrong. See also tests/ci/."""

import shutil
from pathlib import Path

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from sky_maps import cmb_spectra, draw_alm, full_mask, patch, qu_map

import stripeless
from stripeless._runtime.errors import StripelessError
from stripeless.analysis.window import read_window
from stripeless.cli import main
from stripeless.config.analysis import WindowShape


def test_pure_b_on_the_full_sky_is_the_skys_own_from_l_2():
    rng = np.random.default_rng(0)
    e, b = draw_alm(cmb_spectra(64)[0], rng), draw_alm(2e-7 * (np.arange(65) > 1), rng)
    found = stripeless.bandpowers(qu_map(e, b, 32), np.ones(12 * 32**2), (2, 22, 10))["BB"]
    np.testing.assert_allclose(found, hp.alm2cl(b)[2:22].reshape(2, 10).mean(axis=1), rtol=0.02)


@pytest.mark.parametrize("galactic", [True, False])
def test_the_solar_dipole_changes_no_spectrum(galactic):
    xyz = np.array(hp.pix2vec(16, np.arange(12 * 16**2)))
    mask = np.clip(abs(xyz[2]) - 0.2, 0, 1) ** 2 if galactic else full_mask(patch(16, 40, 0))
    skies = np.random.default_rng(1).normal(size=(2, 3, len(mask)))
    dipole = np.outer([1, 0, 0], 3362 * hp.ang2vec(264, 48.25, lonlat=True) @ xyz)
    plain, found = (
        stripeless.bandpowers(a, mask, (2, 32, 10), other=b, purify=False)
        for a, b in (skies, skies + dipole)
    )
    np.testing.assert_allclose([found["TT"], found["TE"]], [plain["TT"], plain["TE"]], rtol=1e-6)


def test_a_mask_cut_at_15_per_cent_is_refused_by_the_command_and_the_workflow(tmp_path):
    mask = full_mask(patch(32, 80, 0))
    mask[mask < 0.15] = 0
    with pytest.raises(StripelessError, match=r"cut off at 1\d%.*--apodise.*--no-purify"):
        stripeless.bandpowers(np.ones((2, len(mask))), mask, (16, 48, 16))
    hp.write_map(tmp_path / "cut.fits", mask, dtype=float)
    with pytest.raises(StripelessError, match=r"cut off at 1\d%.*spectra\.window\.file"):
        read_window(WindowShape(file=tmp_path / "cut.fits"), 32)
    hp.write_map(tmp_path / "two.fits", [mask, mask], dtype=float)
    with pytest.raises(StripelessError, match=r"choose the mask with spectra\.window\.column"):
        read_window(WindowShape(file=tmp_path / "two.fits"), 32)


SIGMA, VISITS, NSIDE = 60, 8, 8


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Maps of white noise: binned, of each half, filtered, and a copy."""
    folder, rng = tmp_path_factory.mktemp("maps"), np.random.default_rng(2)
    angle, size = np.pi / 4 * np.arange(4), 12 * NSIDE**2
    scans = [str(folder / name) for name in ("1.h5", "2.h5")]
    for name in scans:
        pixels = rng.permutation(np.tile(np.arange(size), VISITS // 2))
        signal, psi = rng.normal(0, SIGMA, (4, len(pixels))), rng.uniform(0, np.pi, len(pixels))
        detectors = {"angle": angle, "sigma": SIGMA, "f_knee_hz": 0.01, "alpha": 1}
        place = hp.pix2ang(NSIDE, pixels)
        stripeless.write_scan(
            name, stripeless.Scan(signal, *place, psi, sample_rate_hz=10, **detectors)
        )
    for name, flags in {
        "all": "--method bin",
        "half": "--method bin --half scan:1",
        "filtered": "--method overwhiten",
    }.items():
        out = ["--nside", str(NSIDE), "--out", str(folder / f"{name}.fits")]
        assert main(["map", *scans, *flags.split(), *out]) == 0
    shutil.copy(folder / "all.fits", folder / "copy.fits")
    hp.write_map(folder / "mask.fits", np.ones(size), dtype=float)
    return folder


@pytest.fixture
def spectra(folder, monkeypatch, capsys):
    """Runs the command. It gives the table, or the message if the command fails."""
    monkeypatch.chdir(folder)

    def run(arguments):
        Path("out.csv").unlink(missing_ok=True)
        status = main(f"spectra {arguments} --mask mask.fits --bands 4:16:6 --out out.csv".split())
        assert Path("out.csv").exists() == (status == 0)
        return capsys.readouterr().err if status else pd.read_csv("out.csv")

    return run


def test_the_white_noise_bias_stands_beside_the_bandpowers(spectra):
    table = spectra("all.fits")
    assert list(table)[2:] == ["EE", "BB", "EB", "TT", "TE", "EE_noise", "BB_noise", "TT_noise"]
    white = SIGMA**2 / (4 * VISITS) * hp.nside2pixarea(NSIDE)
    np.testing.assert_allclose(table.iloc[:, -3:] / white, [[2, 2, 1]] * 2, rtol=0.01)
    assert list(spectra("all.fits --columns Q_STOKES,U_STOKES"))[-2:] == ["EE_noise", "BB_noise"]


@pytest.mark.parametrize("maps", ["filtered.fits", "half.fits filtered.fits"])
def test_a_filtered_map_is_refused(spectra, maps):
    said = spectra(maps)
    assert "filtered.fits has lost sky" in said and "--as-is" in said and "workflow" in said


def test_a_filtered_map_has_spectra_as_it_is(spectra):
    sky, mask = stripeless.read_map("filtered.fits"), np.ones(12 * NSIDE**2)
    with pytest.raises(StripelessError, match="as_is=True"):
        stripeless.bandpowers(sky, mask, (4, 16, 6))
    plain = stripeless.bandpowers(hp.read_map("filtered.fits", (1, 2)), mask, (4, 16, 6))
    np.testing.assert_allclose(spectra("filtered.fits --as-is")["EE"], plain["EE"])


@pytest.mark.parametrize("other", ["all.fits", "copy.fits", "half.fits", "filtered.fits --as-is"])
def test_maps_that_share_samples_are_not_crossed(spectra, other):
    assert "the same samples" in spectra(f"all.fits {other}")


def test_a_source_mask_needs_a_frame_if_the_map_is_not_in_that_of_the_scans(spectra, capsys):
    argv = "map 1.h5 --nside 8 --method bin --coord G --mask mask.fits --out turned.fits"
    assert main(argv.split()) == 1 and "--mask-coord" in capsys.readouterr().err
    assert main([*argv.split(), "--mask-coord", "C"]) == 0


@pytest.mark.parametrize(("radius", "start"), [(5.3, 25), (3, 100)])
def test_a_small_patch_has_unpurified_spectra_too(radius, start):
    rng, mask, found = np.random.default_rng(0), full_mask(patch(128, radius, 0)), []
    for _ in range(16):
        e = draw_alm(1.0 * (np.arange(321) > 1), rng)
        qu, bands = qu_map(e, 0 * e, 128), (start, start + 100, 100)
        spectra = stripeless.bandpowers(qu, mask, bands, purify=False, windows=True)
        found.append([spectra["EE"][0], spectra["BB"][0]])
    expected = [spectra[f"{name}_window"][0, :321].sum() for name in ("EE", "BB_from_EE")]
    error = np.std(found, axis=0, ddof=1) / np.sqrt(len(found))
    assert np.all(error < 0.2)
    assert np.all(np.abs(np.mean(found, axis=0) - expected) < 4 * error)

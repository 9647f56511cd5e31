"""`stripeless map` on the instruments that people bring, against the sky that they saw."""

import tracemalloc

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from observations import (
    NSIDE,
    SKY,
    assert_same,
    mapped,
    observe,
    pixels,
    read,
    record,
    rms,
    run,
    save,
    save_all,
    seen,
    unstated,
)

import stripeless

INSTRUMENTS = {
    "receivers": ({}, "QU"),
    "receivers behind an HWP": ({"hwp": True}, "QU"),
    "bolometers": ({"bolometers": True}, "IQU"),
    "bolometers behind an HWP": ({"bolometers": True, "hwp": True}, "IQU"),
    "unequal": ({"bolometers": True, "efficiency": [1, 0.6, 0.8, 0], "sigma": [1, 3, 2, 9]}, "IQU"),
    "unpolarised": ({"bolometers": True, "efficiency": 0}, "I"),
}


def error_of(sky):
    """Destriping does not measure the zero level of I."""
    error = sky - SKY
    if np.isfinite(error[0]).any():
        error[0] -= np.nanmean(error[0])
    return error


@pytest.mark.parametrize("instrument", INSTRUMENTS)
def test_signal_and_raw_levels_give_the_sky(tmp_path, instrument):
    options, stokes = INSTRUMENTS[instrument]
    scans = [observe(seed, noise=0, **options) for seed in (1, 2)]
    scans[0]["signal"] += [[3e7], [-40], [0], [5e3]]
    sky = mapped(tmp_path, scans)
    assert np.isfinite(sky).any(axis=1).tolist() == [name in stokes for name in "IQU"]
    assert np.isfinite(sky["IQU".index(stokes[0])]).sum() > 40
    assert np.nanmax(np.abs(error_of(sky))) < 0.01


def test_scans_may_differ_in_detectors_length_rate_and_noise_model(tmp_path):
    scans = [
        observe(1, 1503, 10, horns=2, bolometers=True, rho=0.3),
        unstated(observe(2, 4000, 37.5, horns=1, hwp=True)),
        observe(3, 700, 4, horns=3, bolometers=True, f_knee_hz=0),
        unstated(observe(4, 5, horns=1)),
        unstated(observe(5, 1, horns=1)),
    ]
    assert rms(error_of(mapped(tmp_path, scans))[1:]) < 1.5  # the sky's own rms is 10
    assert record(tmp_path)["settings"]["noise"] == "stated and fitted"


def test_intensity_alone_from_pairs_of_bolometers(tmp_path):
    sky = mapped(tmp_path, [observe(1, bolometers=True, noise=0)], "--stokes", "I")
    assert np.isnan(sky[1:]).all()
    assert rms(error_of(sky)[0]) < 0.01


def test_the_binned_map_its_hits_and_covariance_are_those_of_least_squares(tmp_path):
    scan = observe(1, bolometers=True, efficiency=[1, 0.6, 0.8, 0.9], sigma=[1, 3, 2, 5])
    mapped(tmp_path, [scan], "--method", "bin")
    columns = hp.read_map(tmp_path / "map.fits", field=None)
    hit = pixels(scan)
    pixel = np.bincount(hit.ravel()).argmax()
    units = [seen(scan, np.outer(unit, np.ones(12 * NSIDE**2))) for unit in np.eye(3)]
    design = np.transpose([(unit / scan["sigma"][:, None])[hit == pixel] for unit in units])
    data = (scan["signal"] / scan["sigma"][:, None])[hit == pixel]
    covariance = np.linalg.inv(design.T @ design)
    wanted = [*covariance @ design.T @ data, len(data), *covariance[np.triu_indices(3)]]
    np.testing.assert_allclose(columns[:, pixel], wanted, rtol=1e-4, atol=1e-6)


def test_a_pixel_seen_at_one_angle_is_unseen(tmp_path):
    scan = observe(1, bolometers=True, noise=0)
    hit = pixels(scan)[::2]
    pixel = np.bincount(hit.ravel()).argmax()
    scan["psi"][hit == pixel] = 0.4
    scan["signal"] = seen(scan, SKY)
    sky = mapped(tmp_path, [scan])
    assert np.isnan(sky[:, pixel]).all()
    assert np.nanmax(np.abs(error_of(sky))) < 0.01


def test_a_fitted_model_destripes_as_well_as_the_true_one(tmp_path):
    scans = [observe(seed, 6000, alpha=2, rho=0.5) for seed in (1, 2)]
    binned = rms(mapped(tmp_path, scans, "--method", "bin") - SKY)
    stated = rms(mapped(tmp_path, scans) - SKY)
    assert record(tmp_path)["settings"]["baseline_s"] == 0.5
    fitted = rms(mapped(tmp_path, [unstated(scan) for scan in scans]) - SKY)
    settings = record(tmp_path)["settings"]
    assert stated < binned / 2
    assert fitted == pytest.approx(stated, rel=0.1)
    assert (settings["noise"], settings["prior"]) == ("fitted", "correlated")
    assert np.all(np.abs(np.array(settings["baseline_s"]) - 0.5) < 0.15)


@pytest.mark.parametrize("scale", [0, 1])
@pytest.mark.parametrize("bolometers", [False, True])
def test_data_with_neither_noise_nor_a_model(tmp_path, scale, bolometers):
    scans = [unstated(observe(s, noise=0, sky=scale * SKY, bolometers=bolometers)) for s in (1, 2)]
    sky = mapped(tmp_path, scans)
    assert np.isfinite(sky[1]).sum() > 40
    assert np.nanmax(np.abs(sky - scale * SKY)[1:]) < 0.01


def test_a_dead_detector_is_left_out_by_name(tmp_path, capsys):
    scan = unstated(observe(1))
    scan["signal"][3] = 17.0
    found = mapped(tmp_path, [scan])
    assert "detector 'b1': the signal never changes" in capsys.readouterr().err
    flags = np.zeros(scan["signal"].shape, bool)
    flags[3] = True
    assert_same(found, mapped(tmp_path, [scan | {"flags": flags}]), atol=0.1)


@pytest.mark.parametrize("mask_nside", [NSIDE, 4 * NSIDE])
def test_a_masked_source_stays_in_the_map_and_out_of_the_offsets(tmp_path, mask_nside):
    scan = observe(1, 3000)
    hit = pixels(scan)
    pixel = np.bincount(hit.ravel()).argmax()
    mask = np.ones(12 * mask_nside**2)
    mask[hp.ang2pix(mask_nside, *hp.pix2ang(NSIDE, pixel))] = 0
    hp.write_map(tmp_path / "mask.fits", mask, dtype=np.float32)
    quiet = mapped(tmp_path, [scan], "--mask", tmp_path / "mask.fits")
    # A source that varies, or is smaller than a pixel, is what no map can describe.
    scan["signal"] += (hit == pixel) * np.linspace(0, 1e4, 3000)
    with_mask = mapped(tmp_path, [scan], "--mask", tmp_path / "mask.fits")
    without = mapped(tmp_path, [scan])
    others = np.arange(SKY.shape[1]) != pixel
    assert_same(with_mask[:, others], quiet[:, others], atol=0.02)
    assert rms((without - quiet)[:, others]) > 10
    assert rms((with_mask - quiet)[:, pixel]) > 100


def test_a_coarse_mask_covers_all_the_pixels_in_each_of_its_own():
    scan, coarse = stripeless.Scan(**observe(1)), np.ones(12 * 8**2)
    coarse[hp.ang2pix(8, 1.3, 1.0)] = 0
    plain, *masked = (
        stripeless.make_map(scan, NSIDE, mask=mask).values
        for mask in (None, coarse, hp.ud_grade(coarse, NSIDE))
    )
    np.testing.assert_array_equal(*masked)
    assert rms(masked[0] - plain) > 0.01


def test_cleaned_scans_are_the_data_less_the_offsets_and_bin_to_the_map(tmp_path):
    scans = [observe(seed, 1503, bolometers=True) for seed in (1, 2)]
    scans[1]["signal"] += 1e4
    extras = "--offsets", tmp_path / "offsets.h5", "--cleaned", tmp_path / "clean"
    destriped = mapped(tmp_path, scans, "--baseline", 2, *extras)
    cleaned = sorted((tmp_path / "clean").iterdir())
    assert_same(mapped(tmp_path, cleaned, "--method", "bin"), destriped)
    with h5py.File(tmp_path / "offsets.h5") as offsets, h5py.File(cleaned[1]) as clean:
        assert offsets["1"].attrs["baseline_samples"] == 20
        assert list(offsets["1/detector"].asstr()) == scans[1]["names"]
        stripes = np.repeat(offsets["1/offsets"], 20, axis=1)[:, :1503]
        np.testing.assert_allclose(clean["signal"], scans[1]["signal"] - stripes)


def test_coadded_partitions_equal_the_binned_map_of_all(tmp_path):
    paths = save_all(tmp_path, [observe(1, sigma=1), observe(2, sigma=[3, 1, 4, 2], size=0.3)])
    parts = [path.with_suffix(".fits") for path in paths]
    for path, part in zip(paths, parts, strict=True):
        assert run("map", path, "--out", part, "--nside", NSIDE, "--method", "bin") == 0
    assert run("coadd", *parts, "--out", tmp_path / "sum.fits") == 0
    assert_same(read(tmp_path / "sum.fits"), mapped(tmp_path, paths, "--method", "bin"))
    total, whole = (hp.read_map(tmp_path / name, field=(3, 7)) for name in ("sum.fits", "map.fits"))
    np.testing.assert_allclose(total, whole, rtol=1e-6)


def test_nside_8192_takes_memory_for_the_hit_pixels_alone(tmp_path):
    scan = observe(1, 4000, size=1e-3, sky=np.outer([0, 3, -4], np.ones(12)))
    path, out = save(tmp_path / "scan.h5", unstated(scan)), tmp_path / "map.fits"
    hp.write_map(tmp_path / "mask.fits", np.ones(12), dtype=np.float32)
    words = "map", path, "--out", out, "--mask", tmp_path / "mask.fits", "--nside"
    assert run(*words, 4096) == 0  # imports and compiling are not what is measured
    tracemalloc.start()
    statuses = run(*words, 8192), run("coadd", out, "--out", tmp_path / "sum.fits")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert statuses == (0, 0)
    assert peak < 30e6  # one bit for each pixel of the sky would be 100 MB
    table = fits.getdata(tmp_path / "sum.fits")
    np.testing.assert_array_equal(table["PIXEL"], np.unique(pixels(scan, 8192)))
    assert np.median(table["U_STOKES"]) == pytest.approx(-4, abs=0.5)

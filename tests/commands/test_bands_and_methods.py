"""What may share a map or a sum of maps, and what a map records of its band and its sky."""

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from observations import NSIDE, SKY, assert_same, observe, read, refusal, rms, run, save

import stripeless
from stripeless import Scan, StripelessError, coadd, make_map
from stripeless.api.provenance import lost_sky


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def in_band(band, seed=1, **options):
    return make_map(Scan(**observe(seed), bands=band), NSIDE, **{"method": "bin"} | options)


def test_two_bands_are_averaged_only_on_request(folder, capsys):
    for ghz in 90, 150:
        save(f"{ghz}.h5", observe(1, noise=0, sky=ghz * SKY / 100) | {"bands": [f"f{ghz:03}"] * 4})
    words = "map", "90.h5", "150.h5", "--method=bin", f"--nside={NSIDE}"
    assert "--merge-bands" in refusal(capsys, folder, *words, "--out=map.fits")
    for ghz in 90, 150:
        assert run(*words, f"--band={ghz}", f"--out={ghz}.fits") == 0
        assert fits.getval(f"{ghz}.fits", "FREQ", 1) == ghz
    added = "coadd", "90.fits", "150.fits", "--out=sum.fits"
    assert "--merge-bands" in refusal(capsys, folder, *added)
    assert run(*added, "--merge-bands") == run(*words, "--merge-bands", "--out=map.fits") == 0
    for name in "map.fits", "sum.fits":
        assert_same(read(name), 1.2 * SKY + 0 * read("90.fits"))
        info = stripeless.read_map(name).info
        assert (info["bands"], info["frequency_ghz"]) == (["f090", "f150"], None)
    with pytest.raises(StripelessError, match="--merge-bands"):
        coadd(["sum.fits", in_band("f090", 2)])


def test_a_null_test_between_bands_needs_no_flag():
    scan = Scan(**observe(1), bands=["f090", "f090", "f150", "f150"])
    halves = [make_map(scan, NSIDE, method="bin", half=f"band=90:{number}") for number in (1, 2)]
    assert [half.info["frequency_ghz"] for half in halves] == [90, 150]
    with pytest.raises(StripelessError, match="--merge-bands"):
        make_map(scan, NSIDE, half="direction:1")


@pytest.mark.parametrize(
    ("first", "second", "ghz"),
    [
        ("f090", "F090", 90),
        ("f090 93.5 GHz", "SAT_f090 93.5 GHz", 93.5),
        ("150GHz", None, 150),
        ("MF", "mf", None),
    ],
)
def test_one_band_under_two_labels_is_one_band(first, second, ghz):
    assert coadd([in_band(first), in_band(second, 2)]).info["frequency_ghz"] == ghz


def test_maps_of_different_methods_do_not_add():
    filtered = in_band(None, method="polynomial")
    for options in {"method": "destripe"}, {"method": "polynomial", "polynomial_order": 1}:
        with pytest.raises(StripelessError, match="in one way"):
            coadd([coadd([filtered]), in_band(None, 2, **options)])


@pytest.mark.parametrize(
    ("options", "loss"),
    [
        ({"method": "destripe"}, None),
        ({"method": "notch"}, "the filter notch"),
        ({"lines": 1.0}, "removing the lines"),
        ({"method": "destripe", "templates": ["ground:4"]}, "templates"),
    ],
)
def test_a_sum_remembers_the_sky_that_its_maps_lost(options, loss):
    clean = in_band(None, 2, method=options.get("method", "bin"))
    stripeless.write_map("sum.fits", coadd([clean, in_band(None, **options)]))
    assert [loss in clause for clause in lost_sky("sum.fits")] == [True] * bool(loss)


def test_data_that_were_filtered_before_they_were_saved_have_lost_sky():
    with h5py.File(save("scan.h5", observe(1)), "r+") as file:
        file.attrs["signs_of_filters"] = "polyfilter"
    assert "filtered before" in lost_sky(coadd([make_map("scan.h5", NSIDE, method="bin")]))[0]


def test_a_sky_to_observe_must_state_its_unit_and_columns(folder, capsys):
    scan = observe(1, noise=0)
    hp.write_map("sky.fits", 1e-6 * SKY[1:], dtype=float, column_names=["C1", "C2"])
    words = "simulate", "--like", save("scan.h5", scan), "--sky=sky.fits", "--out=sim"
    assert "--sky-columns" in refusal(capsys, folder, *words)
    assert "--sky-units" in refusal(capsys, folder, *words, "--sky-columns=0,1")
    assert run(*words, "--sky-columns=0,1", "--sky-units=K") == 0
    assert_same(stripeless.open_scan("sim/scan.h5").signal, scan["signal"])


def test_an_inverted_source_mask_is_refused():
    scan, sources = observe(1), np.zeros(12 * NSIDE**2)
    sources[hp.ang2pix(NSIDE, scan["theta"][0, 0], scan["phi"][0, 0])] = 1
    with pytest.raises(StripelessError, match="0 on the sources"):
        make_map(Scan(**scan), NSIDE, mask=sources)


def test_demodulated_data_are_no_noisier_in_another_frame():
    data = observe(1, 6000, sky=0 * SKY, size=0.05) | {"psi": np.full((2, 6000), 0.3)}
    own = make_map(Scan(**data), 128)
    turned = make_map(Scan(**data), 128, coord="G", keep_offsets=True)
    noise = [rms(sky.values * np.sqrt(sky.hits)[:, None]) for sky in (own, turned)]
    assert noise[1] == pytest.approx(noise[0], rel=0.15)
    cleaned = Scan(**data | {"signal": data["signal"] - turned.offsets[0].expand(6000)})
    assert_same(make_map(cleaned, 128, coord="G", method="bin").values, turned.values, atol=0.05)

"""Observations that sotodlib itself saved, against its own pointing and binned maps."""

import sys

import healpy
import numpy as np
import pytest
from peer_files import assert_ranks_share_the_horns, read_record, run_map, write_with

import stripeless

NSIDE, SIGMA_UK = 128, 100
GIVEN = {"units": "K_CMB", "site": "so", "merge_bands": True}
FLAGS = "--units", "K_CMB", "--site", "so"


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_with("SOTODLIB_PYTHON", "write_sotodlib.py", tmp_path_factory.mktemp("sotodlib"))


def opened(root, variant):
    return stripeless.open_scan(root / f"{variant}.h5", **({} if variant == "stated" else GIVEN))


def binned(root, tmp_path, variant, *flags):
    """Our map, with every detector of the same weight, as in sotodlib's."""
    names = opened(root, variant).names
    rows = "".join(f"{name},1,0,1\n" for name in names)
    (tmp_path / "noise.csv").write_text("detector,sigma_uK,f_knee_hz,alpha\n" + rows)
    out, flags = tmp_path / "map.fits", (*flags, "--merge-bands", "--noise", tmp_path / "noise.csv")
    assert run_map([root / f"{variant}.h5"], out, NSIDE, *flags) == 0
    assert "sotodlib" not in sys.modules
    return healpy.read_map(out, (0, 1, 2), nest=True)


@pytest.mark.parametrize("variant", ["raw", "beyond-zenith", "stated"])
def test_the_pointing_is_sotodlibs(root, variant):
    scan = opened(root, variant)
    ra, dec, cos, sin = np.moveaxis(np.load(root / f"{variant}.npz")["pointing"], -1, 0)
    ours = healpy.ang2vec(scan.theta[scan.horn].ravel(), scan.phi[scan.horn].ravel())
    theirs = healpy.ang2vec(np.pi / 2 - dec.ravel(), ra.ravel())
    assert np.degrees(np.linalg.norm(ours - theirs, axis=1).max()) * 3600 < 1  # arcsec
    turn = np.exp(2j * (scan.psi[scan.horn] + scan.angle[:, None])) / (cos + 1j * sin) ** 2
    assert np.degrees(np.abs(np.angle(turn)).max() / 2) < 0.01


@pytest.mark.parametrize("variant", ["raw", "beyond-zenith", "flac", "demodulated", "stated"])
def test_the_binned_map_is_sotodlibs(root, tmp_path, variant):
    ours = binned(root, tmp_path, variant, *FLAGS * (variant != "stated"))
    theirs = np.load(root / f"{variant}.npz")["iqu"]
    solved = np.isfinite(theirs[0])
    assert solved.sum() > 100
    # A sample within an arcsecond of a pixel's edge may fall on either side, and its noise with it.
    error = np.abs(ours - theirs)[:, solved]
    assert np.median(error) < 0.01 and np.quantile(error, 0.99) < 0.05 * SIGMA_UK


@pytest.mark.parametrize(
    ("variant", "component"), [("plate", None), ("demodulated", None), ("demodulated", "signal")]
)
def test_the_sky_behind_an_hwp_comes_back(root, variant, component):
    path, truth = root / f"{variant}.h5", np.load(root / f"{variant}.npz")["sky"]
    sky = stripeless.make_map(path, NSIDE, method="bin", component=component, **GIVEN)
    error = (sky.values - truth.T[sky.pixels])[sky.solved & (sky.hits > 200)]
    assert len(error) > 100 and np.all(np.sqrt(np.mean(error**2, axis=0)) < 25)  # of 1000 uK


def test_the_fitted_and_the_stored_noise_of_demodulated_data_agree(root):
    path = root / "demodulated.h5"
    stated = stripeless.open_scan(path, noise_model="preprocess/noise", **GIVEN).noise.sigma
    np.testing.assert_allclose(stated, np.repeat([1, 2**0.5, 2**0.5], 6) * SIGMA_UK, rtol=1e-6)
    fitted = stripeless.fit_noise(path, NSIDE, **GIVEN)["sigma_uK"]
    assert np.mean(fitted / stated) == pytest.approx(1, abs=0.05)


def test_what_is_not_stated_is_asked_for_by_name(root, tmp_path, capsys):
    for flags, asked in (
        ((), ["--units", "--site"]),
        (FLAGS[:2], ["--site"]),
        (FLAGS[2:], ["--units"]),
    ):
        assert run_map([root / "raw.h5"], tmp_path / "map.fits", NSIDE, *flags) == 1
        message = capsys.readouterr().err
        assert [flag for flag in ("--units", "--site") if flag in message] == asked
    assert not list(tmp_path.iterdir())


def test_flags_by_name(root):
    theirs = np.load(root / "demodulated.npz")
    for flags, wanted in [
        (None, theirs["flags"]),
        ("default,turnarounds", theirs["flags"] | theirs["turnarounds"]),
    ]:
        scan = stripeless.open_scan(root / "demodulated.h5", flags=flags, time="+3..+400", **GIVEN)
        np.testing.assert_array_equal(scan.flags, np.tile(wanted, (3, 1))[:, 150:20_000])


def test_bands_from_the_detectors_names(root):
    scan = stripeless.open_scan(root / "demodulated.h5", band="f150", **GIVEN)
    assert scan.names[:3] == ("dsT_w0_p2_f150_A", "dsT_w0_p2_f150_B", "demodQ_w0_p2_f150_A")
    whole = stripeless.open_scan(root / "demodulated.h5", **GIVEN)
    np.testing.assert_array_equal(scan.signal, whole.signal[[4, 5, 10, 11, 16, 17]])


def test_a_file_of_several_managers(root, tmp_path, capsys):
    path, out = root / "groups.h5", tmp_path / "map.fits"
    assert run_map([path], out, NSIDE, *FLAGS) == 1
    assert "(day/unplaced, day/whole): choose with --group" in capsys.readouterr().err
    assert run_map([path], out, NSIDE, *FLAGS, "--group", "day/*", "--band", 90) == 1
    assert "count twice" in capsys.readouterr().err
    assert run_map([path], out, NSIDE, *FLAGS, "--group", "*/unplaced", "--band", 90) == 0
    assert "'w0_p0_f090_B', have no finite position" in capsys.readouterr().err
    assert read_record(out)["read"][0]["detectors"] == 3


def test_ranks_share_the_horns(root):
    assert_ranks_share_the_horns(root / "demodulated.h5", NSIDE, **GIVEN)

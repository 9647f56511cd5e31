"""Observations that TOAST itself wrote, against its own binned maps and noise model."""

import json
import shutil
import sys

import h5py
import healpy
import numpy as np
import pytest
from peer_files import (
    assert_ranks_share_the_horns,
    assert_same_map,
    observations,
    run_map,
    write_with,
)

from stripeless import make_map
from stripeless._runtime.errors import StripelessError
from stripeless.io.open import open_scan
from stripeless.io.scan_file import write_scan

NSIDE = 16


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_with("TOAST_PYTHON", "write_toast.py", tmp_path_factory.mktemp("toast"))


@pytest.fixture
def copy(root, tmp_path):
    return shutil.copy(root / "hwp" / "obs.h5", tmp_path / "renamed.dat")


def assert_toasts_map(path, folder):
    theirs = np.load(folder / "binned.npz")
    assert_same_map(path, theirs["iqu"], theirs["iqu"][0] != 0, nest=True)
    np.testing.assert_array_equal(healpy.read_map(path, field=3, nest=True), theirs["hits"])


@pytest.mark.parametrize("variant", ["plain", "hwp", "flac", "tabulated", "format1"])
def test_the_binned_map_is_toasts(root, tmp_path, variant):
    assert run_map(observations(root / variant), tmp_path / "map.fits", NSIDE) == 0
    assert_toasts_map(tmp_path / "map.fits", root / variant)
    assert "toast" not in sys.modules


def test_converted_to_a_scan_file(root, copy, tmp_path):
    write_scan(tmp_path / "scan.h5", open_scan(copy))
    assert run_map([tmp_path / "scan.h5"], tmp_path / "map.fits", NSIDE) == 0
    assert_toasts_map(tmp_path / "map.fits", root / "hwp")


# A tabulated model's white level is read near the Nyquist frequency, where 2% of it is still 1/f.
@pytest.mark.parametrize(("variant", "tolerance"), [("hwp", 1e-12), ("tabulated", 0.02)])
def test_the_noise_model(root, variant, tolerance):
    scan, theirs = open_scan(root / variant / "obs.h5"), np.load(root / variant / "binned.npz")
    assert list(scan.detectors.name) == list(theirs["names"])
    assert (scan.horns, len(scan.detectors), scan.sample_rate_hz) == (7, 13, 20)
    for field in "sigma", "f_knee_hz", "alpha":
        np.testing.assert_allclose(getattr(scan.noise, field), theirs[field], rtol=tolerance)


def test_streams_that_detectors_share_leave_the_knee_to_be_fitted(root, tmp_path):
    path = shutil.copy(root / "tabulated" / "obs.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        mixing = file["metadata/noise_model/mixing_matrix"]
        mixing[0] = (mixing[0][0], mixing[1][1], 0.5)
    assert set(open_scan(path).stated_noise) == {"sigma"}


def test_ranks_share_the_horns(root):
    assert_ranks_share_the_horns(root / "flac" / "obs.h5", NSIDE)


def test_the_frame(root):
    assert [open_scan(root / name / "obs.h5").coord for name in ("plain", "ecliptic")] == ["C", "E"]


def test_a_frame_that_is_not_stated_is_asked_about_when_it_matters(root, caplog):
    plain, ecliptic = root / "plain" / "obs.h5", root / "ecliptic" / "obs.h5"
    assert open_scan(plain).record["assumed"] == ["input_coord"] and not caplog.messages
    for scan in plain, open_scan(plain):
        with pytest.raises(StripelessError, match="give that frame with --input-coord"):
            make_map(scan, NSIDE, coord="G")
    given = open_scan(plain, coord="G", input_coord="E")
    np.testing.assert_array_equal(given.phi, open_scan(ecliptic, coord="G").phi)


def test_a_choice_may_contradict_a_file_if_another_needs_it(root, copy):
    with h5py.File(copy, "r+") as file:
        file["detdata/signal"].attrs.update(units="")
        file["shared/times"][:] += 3600
    sky = make_map([root / "plain", copy], NSIDE, method="bin", units="mK_CMB", check=False)
    units = [read["units"]["detdata/signal"] for read in sky.info["read"]]
    assert units == ["K", "mK_CMB"]


def test_unseen_is_a_missing_sample(copy):
    before = open_scan(copy).load(NSIDE)[0].flags
    with h5py.File(copy, "r+") as file:
        for step, label in enumerate(["shared/boresight_radec", "shared/hwp_angle"]):
            file[label][100 * step : 100 * step + 50] = healpy.UNSEEN
        file["detdata/signal"][:, 200:250] = healpy.UNSEEN
    before[:, np.r_[0:50, 100:150, 200:250]] = True
    np.testing.assert_array_equal(open_scan(copy).load(NSIDE)[0].flags, before)


def test_the_only_signal_is_taken_under_any_name(root, copy, caplog):
    with h5py.File(copy, "r+") as file:
        file.move("detdata/signal", "detdata/tod")
    np.testing.assert_array_equal(open_scan(copy).signal, open_scan(root / "hwp/obs.h5").signal)
    assert "the only time stream, tod" in caplog.text


def test_flag_bits_can_be_chosen(copy):
    with h5py.File(copy) as file:
        shared, own = file["shared/flags"][()], np.delete(file["detdata/flags"], 3, axis=0)
    for flags, wanted in [
        (17, (shared | own) & 17),
        ("shared:1,detector:0x18", shared & 1 | own & 24),
        ("default,shared:16", shared | own & 7),
        ("none", 0 * own),
    ]:
        np.testing.assert_array_equal(open_scan(copy, flags=flags).flags, wanted != 0)


def test_a_stretch_of_compressed_data(root):
    whole, part = (open_scan(root / "flac/obs.h5", time=time) for time in (None, "+10..+30"))
    np.testing.assert_array_equal(part.signal, whole.signal[:, 200:600])
    np.testing.assert_array_equal(part.flags, whole.flags[:, 200:600])


def test_a_detector_that_its_model_gives_no_noise_is_left_out(copy, caplog):
    with h5py.File(copy, "r+") as file:
        table = file["metadata/noise_model/analytic"]
        name, *numbers, _ = table[0].tolist()
        table[0] = (name, *numbers, 0)
    scan = open_scan(copy)
    assert len(scan.noise.sigma) == 12 and name.decode() not in scan.names
    assert "left out, as in TOAST" in caplog.text


def test_every_detector_cut_and_no_noise_model(copy):
    with h5py.File(copy, "r+") as file:
        names = json.loads(file.attrs["observation_detectors"])
        file.attrs["observation_detector_flags"] = json.dumps(dict.fromkeys(names, 1))
        del file["metadata/noise_model"]
    scan = open_scan(copy)
    assert scan.noise is None
    assert scan.load(NSIDE)[0].flags.all()


def test_the_old_compression_is_refused_with_advice(root, tmp_path, capsys):
    assert run_map(observations(root / "format1-gzip"), tmp_path / "map.fits", NSIDE) == 1
    assert "save it again with SaveHDF5" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_flac_without_flacarray(root, monkeypatch):
    monkeypatch.setitem(sys.modules, "flacarray.hdf5", None)
    with pytest.raises(StripelessError, match="pip install flacarray"):
        open_scan(root / "flac" / "obs.h5")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda file: file.pop("shared/boresight_radec"), "shared/boresight_radec is missing"),
        (lambda file: file.pop("detdata/signal"), "signal is missing"),
        (lambda file: file["detdata/signal"].attrs.update(units=""), "give it with --units"),
        (lambda file: file["detdata/signal"].attrs.update(units="pW"), "detdata/signal is 'pW'"),
        (lambda file: file.attrs.update(toast_format_version=3), "upgrade stripeless"),
        (lambda file: file.attrs.update(observation_samples=5), "detdata/signal has shape"),
        (lambda file: file.attrs.update(observation_detectors="["), "malformed"),
    ],
)
def test_refusals(copy, change, words):
    with h5py.File(copy, "r+") as file:
        change(file)
    with pytest.raises(StripelessError, match=f"renamed.dat: .*{words}"):
        open_scan(copy)

"""Scans as people really save them give the same layout and signal as a clean one."""

import resource
from pathlib import Path
from types import SimpleNamespace

import h5py
import healpy
import numpy as np
import pytest
from scan_files import NSIDE, SAMPLES, assert_same, contents, load, save

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.parallel import Comm
from stripeless.data.noise import NoiseModel
from stripeless.io.hdf5 import _DeferredErrorFile
from stripeless.io.open import open_scan
from stripeless.io.scan import Scan
from stripeless.io.scan_file import write_scan

ANGLES = ("pointing/theta", "pointing/phi", "pointing/psi")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


def in_units(units, factor):
    scaled = {key: contents()[key] / factor for key in ("signal", "noise/sigma")}
    return scaled | {"units": units}


def as_type(dtype):
    numbers = {key: value for key, value in contents().items() if isinstance(value, np.ndarray)}
    return {key: value.astype(dtype) for key, value in numbers.items() if value.dtype.kind in "if"}


VARIANTS = {
    "kelvin": in_units("K_CMB", 1e6),
    "millikelvin": in_units("mk_cmb ", 1e3),
    "micro sign": in_units("\N{MICRO SIGN}K_CMB", 1),
    "big-endian": as_type(">f8"),
    "float32": as_type(">f4"),
    "bytes": {key: np.bytes_(value) for key, value in contents().items() if isinstance(value, str)},
    "fixed-length names": {"detectors/name": np.array([b"aQ", b"bQ", b"aU", b"bU"])},
    "attributes in arrays": {"version": [1.0], "sample_rate_hz": [10], "coord": np.array([b"C"])},
    "flags that are all clear": {"flags": np.zeros((4, SAMPLES), bool)},
    "unwrapped psi": {"pointing/psi": contents()["pointing/psi"] + 200 * np.pi},
    "a spare row of pointing": {
        "detectors/horn": [0, 2, 0, 2],
        **{key: np.insert(contents()[key], 1, np.nan, axis=0) for key in ANGLES},
    },
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_same_data_saved_another_way(path, variant):
    assert_same(load(path, contents() | VARIANTS[variant]), load(path, contents()))


@pytest.mark.parametrize("compression", ["gzip", "lzf"])
def test_compressed(path, compression):
    assert_same(load(path, contents(), compression=compression), load(path, contents()))


def test_ranks_read_their_own_horns_from_chunks_that_span_rows(path):
    content = contents() | {"flags": np.eye(4, SAMPLES)}
    with h5py.File(save(path, content | {"signal": None}), "r+") as file:
        file.create_dataset("signal", data=content["signal"], chunks=(3, 7))
    for rank, rows in enumerate([[], [0, 2], [1, 3]]):
        layout, signal = open_scan(path).load(NSIDE, Comm(SimpleNamespace(rank=rank, size=3)))
        np.testing.assert_array_equal(signal, content["signal"][rows])
        np.testing.assert_array_equal(layout.noise.sigma, content["noise/sigma"][rows])
        assert layout.samples == SAMPLES
        if not rows:
            assert len(layout.pointing.pixel) == 0
            continue
        theta, phi, _ = (content[key][rank - 1] for key in ANGLES)
        assert layout.detectors.horn.tolist() == [0, 0]
        np.testing.assert_array_equal(layout.flags, content["flags"][rows])
        np.testing.assert_array_equal(layout.pointing.pixel, [healpy.ang2pix(8, theta, phi, True)])


def test_a_huge_raw_level_keeps_its_precision(path):
    content = contents()
    _, signal = load(path, content | {"signal": content["signal"] / 1e6 + 300, "units": "K_CMB"})
    np.testing.assert_allclose(signal - 3e8, content["signal"], atol=1e-6)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(
    ("key", "place", "rows"),
    [
        ("signal", np.s_[2, 5:8], [2]),
        *((key, np.s_[1, 5:8], [1, 3]) for key in ANGLES),
        ("pointing/hwp", np.s_[5:8], [0, 1, 2, 3]),
        ("pointing/azimuth", np.s_[5:8], [0, 1, 2, 3]),
    ],
)
def test_missing_values_are_dropped_and_counted_once(path, caplog, key, place, rows, value):
    content = contents() | {"pointing/hwp": np.zeros(SAMPLES), "flags": np.zeros((4, SAMPLES))}
    content[key][place], content["flags"][:, 5] = value, 1
    scan = open_scan(save(path, content))
    scan.load(NSIDE)
    layout, signal = scan.load(NSIDE)

    content["flags"][rows, 5:8] = 1
    np.testing.assert_array_equal(layout.flags, content["flags"])
    for array in signal[~layout.flags], layout.pointing.cos2psi, layout.azimuth:
        assert np.isfinite(array).all()
    (message,) = caplog.messages
    assert f"{path}: dropped {2 * len(rows)} unflagged samples" in message
    assert layout.detectors.name[rows[0]] in message


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0, 99, 3e38, np.nan, -np.inf])
def test_flagged_samples_may_hold_anything(path, caplog, value):
    content = contents() | as_type("f4") | {"units": "K_CMB", "flags": np.zeros((4, SAMPLES), "u1")}
    content["pointing/hwp"] = np.zeros(SAMPLES, "f4")
    content["flags"][:, 10:20] = 128
    for key in "signal", *ANGLES, "pointing/azimuth", "pointing/hwp":
        content[key][..., 10:20] = value
    layout, _ = load(path, content)
    np.testing.assert_array_equal(layout.flags, content["flags"] != 0)
    assert np.isfinite([layout.pointing.cos2psi, layout.pointing.sin2psi]).all()
    assert not caplog.messages


def test_angles_that_keep_turning_are_not_taken_for_degrees(caplog):
    time = np.arange(200.0)
    layout, _ = Scan(time, 0 * time + 1, time, 0.7 * time, 1, hwp=100 + time).load(NSIDE)
    np.testing.assert_allclose(layout.pointing.cos2psi[0], np.cos(5.4 * time + 400), atol=1e-6)
    assert [message.split()[1] for message in caplog.messages] == ["phi", "psi"]


def test_part_of_a_noise_model(path):
    scan = open_scan(save(path, contents() | {"noise/alpha": None, "noise/f_knee_hz": None}))
    assert scan.noise is None
    assert set(scan.stated_noise) == {"sigma", "correlation"}
    assert scan.load(NSIDE)[0].noise.sigma.tolist() == [1, 2, 3, 4]


def test_arrays_need_five_arguments():
    layout, signal = Scan([1, 2, 3], [1, 1, 1], [2, 2, 2], [0, 0, 0], 50).load(NSIDE)
    assert signal.tolist() == [[1, 2, 3]]
    assert layout.detectors.response().tolist() == [[1, 1, 0]]
    assert layout.flags is None


def test_masked_arrays_and_shared_flags(caplog):
    signal = np.ma.array(np.ones((2, 3)), mask=[[0, 0, 0], [0, 1, 0]])
    layout, _ = Scan(signal, *np.ones((3, 3)), 1, flags=[1, 0, 0]).load(NSIDE)
    assert layout.flags.tolist() == [[True, False, False], [True, True, False]]
    assert not caplog.messages


def test_inputs_are_never_changed(path, tmp_path):
    arrays = np.random.default_rng(0).uniform(0, 3, (4, 2, 9))
    arrays[:, 0, 0] = np.nan
    flags = np.zeros((2, 9), bool)
    arrays.flags.writeable = flags.flags.writeable = False
    scan = Scan(*arrays, 1, flags=flags, units="K_CMB", pol_convention="IAU", hwp=arrays[0, 1])
    assert not np.shares_memory(scan.load(NSIDE)[1], arrays)

    write_scan(path, scan, subtract=lambda rows: np.ones((len(rows), 9)))
    before = path.read_bytes()
    (tmp_path / "link.h5").symlink_to(path)
    open_scan(path).load(NSIDE)
    for target in path, tmp_path / "link.h5":
        with pytest.raises(StripelessError, match="is an input"):
            write_scan(target, open_scan(path))
    assert path.read_bytes() == before


def test_what_is_written_reads_back_the_same(path, tmp_path):
    white = np.eye(4) + 0.3 * (np.eye(4, k=2) + np.eye(4, k=-2))
    content = contents() | in_units("K_CMB", 1e6) | {"pol_convention": "IAU", "coord": "G"}
    content |= {"flags": 256 * np.eye(4, SAMPLES), "pointing/hwp": np.linspace(0, 9, SAMPLES)}
    content |= {"detectors/efficiency": [1, 0.9, 0.8, 0.7], "noise/white_correlation": white}
    scan = open_scan(save(path, content))
    write_scan(tmp_path / "again.h5", scan)
    again = open_scan(tmp_path / "again.h5")
    assert_same(again.load(NSIDE), scan.load(NSIDE))
    assert again.coord == "G"
    np.testing.assert_array_equal(again.white_correlation, white)


def test_cleaned_tod_with_a_fitted_model(path, tmp_path):
    offsets = np.arange(4 * SAMPLES).reshape(4, -1)
    scan = open_scan(save(path, contents() | in_units("mK_CMB", 1e3)))
    noise = NoiseModel(*np.full((3, 4), 2.0))
    write_scan(tmp_path / "clean.h5", scan, subtract=offsets.__getitem__, noise=noise)
    layout, signal = open_scan(tmp_path / "clean.h5").load(NSIDE)
    np.testing.assert_allclose(signal, contents()["signal"] - offsets)
    assert layout.noise.sigma.tolist() == [2] * 4
    assert layout.noise.correlation is None


def test_a_failed_write_leaves_nothing(path, tmp_path):
    def interrupted(rows):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_scan(tmp_path / "out.h5", open_scan(save(path, contents())), subtract=interrupted)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("room", [0, 1000, 8000])
def test_a_full_disk_is_one_message(path, tmp_path, room):
    scan = open_scan(save(path, contents()))
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        with pytest.raises(StripelessError, match=r"cannot write .*out\.h5: File too large"):
            write_scan(tmp_path / "out.h5", scan)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert list(tmp_path.iterdir()) == [path]


def test_hdf5_reads_zeros_where_a_write_was_lost(path):
    buffer = bytearray(b"stray")
    with _DeferredErrorFile(path, "w+") as stream:
        stream.write(b"ok")
        stream.seek(0)
        stream.readinto(buffer)
    assert buffer == b"ok\0\0\0"


def test_a_version_1_file_opens_whole():
    """Users keep their files for years, so the stored file must never be regenerated."""
    scan = open_scan(Path(__file__).parents[1] / "released" / "scan-version-1.h5")
    layout, signal = scan.load(1)
    assert (scan.coord, scan.sample_rate_hz, scan.detectors.name) == ("G", 2.5, ("a", "b", "ç"))
    assert signal.tolist() == (1000 * np.arange(12).reshape(3, 4)).tolist()
    assert np.argwhere(layout.flags).tolist() == [[1, 2]]
    assert layout.detectors.horn.tolist() == [0, 0, 1]
    assert layout.pointing.pixel.tolist() == [[0, 1, 2, 3], [8, 9, 10, 11]]
    assert layout.azimuth.tolist() == [1, 1.5, 2, 1.5]
    response = [[1, 1, 0], [1, 0, 0.5], [0, 0.75, 0]]
    np.testing.assert_allclose(layout.detectors.response(), response, atol=1e-15)
    # IAU: psi is 0 and 45 degrees, and the HWP turns by 22.5 degrees a sample.
    np.testing.assert_allclose(layout.pointing.cos2psi, [[1, 0, -1, 0], [0, -1, 0, 1]], atol=1e-7)
    np.testing.assert_allclose(layout.pointing.sin2psi, [[0, -1, 0, 1], [-1, 0, 1, 0]], atol=1e-7)
    noise = layout.noise
    assert np.array([noise.sigma, noise.f_knee_hz, noise.alpha]).T.tolist() == [
        [1000, 0.125, 1],
        [2000, 0.25, 1.5],
        [3000, 0, 2],
    ]
    np.testing.assert_allclose(noise.correlation.matrix(), 0.25 + 0.75 * np.eye(3))
    assert scan.white_correlation.tolist() == [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]

"""Bad scans are refused in one line that names the file, and the detector or dataset."""

import os
import shutil
import tracemalloc

import h5py
import numpy as np
import pytest
from scan_files import NSIDE, SAMPLES, contents, save

from stripeless._runtime.errors import StripelessError
from stripeless.io import open as opening
from stripeless.io.choices import Choices
from stripeless.io.open import open_scan
from stripeless.io.scan import Scan

CLEAN = contents()


def open_scans(scans):
    return opening.open_scans(scans, Choices()).scans


NOT_DEFINITE = [[1, 0.9, -0.9, 0], [0.9, 1, 0.9, 0], [-0.9, 0.9, 1, 0], [0, 0, 0, 1]]
SINGULAR = np.eye(4) + np.eye(4, k=2) + np.eye(4, k=-2)
FAULTS = [
    *(("noise/sigma", [1, 1, bad, 1], "'aU'") for bad in (0, -1, np.nan, np.inf)),
    ("noise/f_knee_hz", [0, -1, 0, 0], "'bQ'"),
    ("noise/alpha", [1, 1, 1, -1], "'bU'"),
    ("noise/sigma", [1, 1], "shape (2,)"),
    ("noise/correlation", NOT_DEFINITE, "not positive definite"),
    ("noise/correlation", 2 * np.eye(4), "diagonal"),
    ("noise/correlation", np.tri(4), "not symmetric"),
    ("noise/correlation", np.full((4, 4), np.nan), "NaN"),
    ("noise/correlation", np.eye(3), "shape (3, 3)"),
    ("noise/white_correlation", CLEAN["noise/correlation"], "'aQ' and 'bQ'"),
    ("noise/white_correlation", SINGULAR, "singular"),
    *(
        (key, np.degrees(CLEAN[key]), "degrees")
        for key in CLEAN
        if key.startswith("pointing/") or key == "detectors/angle"
    ),
    ("pointing/psi", 40 * np.sin(np.arange(2 * SAMPLES) / 20).reshape(2, -1), "degrees"),
    ("pointing/hwp", np.full(SAMPLES, 22.5), "degrees"),
    ("pointing/hwp", 50.0 * np.arange(SAMPLES) % 360, "degrees"),
    ("pointing/theta", np.pi / 2 - CLEAN["pointing/theta"], "latitude"),
    ("pointing/theta", CLEAN["pointing/theta"].T, "shape (60, 2)"),
    ("pointing/phi", CLEAN["pointing/phi"][:, 1:], "shape (2, 59)"),
    ("pointing/hwp", np.zeros((2, SAMPLES)), "shape (2, 60)"),
    ("signal", CLEAN["signal"].T, "(60, 4)"),
    ("signal", CLEAN["signal"][None], "shape (1, 4, 60)"),
    ("signal", np.zeros((4, 0)), "empty"),
    ("signal", CLEAN["signal"] * 1j, "real numbers"),
    ("flags", np.zeros((2, SAMPLES)), "shape (2, 60)"),
    ("detectors/horn", [0, 1, 2, 1], "'aU'"),
    ("detectors/horn", [0, 1, 0.5, 1], "whole numbers"),
    ("detectors/name", [b"a", b"b", b"a", b"c"], "'a' 2 times"),
    ("detectors/name", [b"a"], "4 detectors"),
    ("detectors/intensity", [0, np.nan, 0, 0], "'bQ'"),
    ("detectors/efficiency", [95, 1, 1, 1], "'aQ'"),
    ("units", "K_RJ", "uK_CMB"),
    ("coord", "horizontal", "C, G, E"),
    ("pol_convention", "", "COSMO, IAU"),
    *(("sample_rate_hz", bad, "positive") for bad in (0, np.nan, "fast", [1, 2])),
    ("version", 2, "upgrade"),
    ("format", "other", "neither"),
    *(
        (key, None, "missing")
        for key in CLEAN
        if not key.startswith(("noise/", "format", "pointing/azimuth"))
    ),
]


def refusal(action):
    with pytest.raises(StripelessError) as caught:
        action()
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(("key", "value", "words"), FAULTS)
def test_a_fault_is_named(tmp_path, key, value, words):
    path = save(tmp_path / "scan.h5", CLEAN | {key: value})
    message = refusal(lambda: open_scan(path).load(NSIDE))
    assert message.startswith(str(path))
    assert key in message.removeprefix(str(path))
    assert words in message.removeprefix(str(path))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path: os.truncate(path, path.stat().st_size - 100), "it is truncated"),
        (lambda path: path.write_text("time,signal\n" * 100), "not an HDF5 file"),
        (lambda path: path.write_text(""), "it is empty"),
        (lambda path: path.unlink(), "no such file"),
        (lambda path: (path.unlink(), path.mkdir()), "is a directory"),
    ],
)
def test_a_file_that_cannot_be_read(tmp_path, damage, words):
    path = save(tmp_path / "scan.h5", CLEAN)
    damage(path)
    message = refusal(lambda: open_scan(path))
    assert message.startswith(str(path))
    assert words in message


def test_a_damaged_chunk(tmp_path):
    with h5py.File(save(tmp_path / "scan.h5", CLEAN, compression="gzip"), "r+") as file:
        file["signal"].id.write_direct_chunk((0, 0), b"not gzip")
    assert "cannot read signal" in refusal(lambda: open_scan(tmp_path / "scan.h5").load(NSIDE))


def test_a_compression_filter_that_is_not_installed(tmp_path):
    with h5py.File(save(tmp_path / "scan.h5", CLEAN | {"signal": None}), "r+") as file:
        file.create_dataset(
            "signal", (4, SAMPLES), "f4", compression=511, allow_unknown_filter=True
        )
    message = refusal(lambda: open_scan(tmp_path / "scan.h5"))
    assert "signal is compressed with the HDF5 filter 511" in message


@pytest.mark.parametrize(
    ("detectors", "samples", "words"),
    [
        (10**6, 10, "limit is 100,000"),
        (4, 10**11, "limit is 2,147,483,647"),
        (5000, 2 * 10**9, "GB of memory"),
        (20_000, 10, "limit is 10,000"),
    ],
)
def test_sizes_past_the_limits_are_refused_before_allocating(tmp_path, detectors, samples, words):
    path = save(tmp_path / "scan.h5", {key: CLEAN[key] for key in list(CLEAN)[:6]})
    with h5py.File(path, "r+") as file:  # datasets that are never written take no space
        file.create_dataset("signal", (detectors, samples), "f4")
        for key in "theta", "phi", "psi":
            file.create_dataset(f"pointing/{key}", (1, samples), "f4")
        for key in "horn", "angle", "intensity":
            file.create_dataset(f"detectors/{key}", (detectors,), "f4")
        file["detectors/name"] = np.arange(detectors)
        if detectors > 5000:
            file.create_dataset("noise/correlation", (detectors, detectors), "f4")
    tracemalloc.start()
    message = refusal(lambda: open_scan(path).load(NSIDE))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert words in message
    assert peak < 20e6


@pytest.mark.parametrize("nside", [0, 12, 2.5, 16384])
def test_a_bad_nside(nside):
    assert "power of 2" in refusal(lambda: Scan(*np.ones((4, 3)), 1).load(nside))


@pytest.mark.parametrize(
    ("repeat", "words"),
    [(os.symlink, "given twice"), (os.link, "given twice"), (shutil.copy, "is a copy of")],
)
def test_the_same_data_twice(tmp_path, repeat, words):
    first, other = save(tmp_path / "a.h5", CLEAN), save(tmp_path / "b.h5", contents(1))
    repeat(first, tmp_path / "c.h5")
    message = refusal(lambda: open_scans([first, other, tmp_path / "c.h5"]))
    assert all(part in message for part in (words, "a.h5", "c.h5"))
    assert "a.h5 is given twice" in refusal(lambda: open_scans([first, other, str(first)]))


def test_scans_that_differ_in_one_sample_are_not_copies(tmp_path):
    paths = []
    for step in range(3):
        content = CLEAN | {"signal": CLEAN["signal"].copy(), "spare": np.zeros(200_000)}
        content["signal"][3, 30] = step
        paths.append(save(tmp_path / f"{step}.h5", content))
    assert len(open_scans(paths)) == 3


def test_mixed_frames(tmp_path):
    scans = [save(tmp_path / "a.h5", CLEAN), Scan(*np.ones((4, 3)), 1, coord="G", name="mine")]
    assert "a.h5 is in C, but mine is in G" in refusal(lambda: open_scans(scans))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"signal": np.ones((3, 5))}, "give horn"),
        ({"signal": [[1, 2], [1]]}, "the rows of signal differ"),
        ({"sigma": [1, 0]}, "sigma is 0 for detector '1'"),
        ({"correlation": 1.5}, "correlation is 1.5"),
        ({"white_correlation": 1}, "singular"),
        ({"hwp": "yes"}, "hwp must hold real numbers"),
    ],
)
def test_faults_in_arrays_name_the_argument(changes, words):
    arrays = dict(zip(("signal", "theta", "phi", "psi"), np.ones((4, 2, 5)), strict=True))
    message = refusal(lambda: Scan(**arrays | changes, sample_rate_hz=1, name="night 3"))
    assert message.startswith("night 3: ")
    assert words in message

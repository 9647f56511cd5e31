"""Copies, realisations and bands of TOAST's observations, in one map and in sums of maps."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
from peer_files import observations, write_with

import stripeless
from stripeless import StripelessError, coadd


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_with("TOAST_PYTHON", "write_toast_repeats.py", tmp_path_factory.mktemp("repeats"))


def binned(*scans, **options):
    options = {"method": "bin", "check": False, "band": 93} | options
    return stripeless.make_map(scans, 64, **options)


def test_a_compressed_or_converted_copy_is_refused(root, tmp_path):
    converted = stripeless.open_scan(observations(root / "first")[1], time="+60..+90")
    stripeless.write_scan(tmp_path / "converted.h5", converted)
    for copy in root / "compressed", tmp_path / "converted.h5":
        with pytest.raises(StripelessError, match="twice"):
            binned(root / "first", copy)
        with pytest.raises(StripelessError, match="twice"):
            coadd([binned(root / "first"), binned(copy)])


def test_demodulated_data_are_refused_beside_the_raw_data(root):
    with pytest.raises(StripelessError, match="twice"):
        binned(root / "first", root / "demodulated", demod_frame="sky")


def test_two_realisations_halve_the_variance(root):
    first, second = binned(root / "first"), binned(root / "second")
    for both in binned(root / "first", root / "second"), coadd([first, second]):
        mean = (first.values + second.values)[first.solved] / 2
        np.testing.assert_allclose(both.values[both.solved], mean, atol=1e-3 * mean.std())
        np.testing.assert_allclose(
            both.weight[both.solved], 2 * first.weight[first.solved], 1e-4, 1e-7
        )


def test_bands_are_recorded_and_merged_only_on_request(root):
    low, high = (binned(root / "first", band=band) for band in (93, 145))
    with h5py.File(observations(root / "first")[0]) as file:
        centres = np.sort(file["instrument/focalplane"]["bandcenter"]).reshape(2, 2).mean(axis=1)
    assert [low.info["frequency_ghz"], high.info["frequency_ghz"]] == pytest.approx(centres, 5e-4)
    with pytest.raises(StripelessError, match="--merge-bands"):
        binned(root / "first", band=None)
    with pytest.raises(StripelessError, match="--merge-bands"):
        coadd([low, high])
    merged = binned(root / "first", band=None, merge_bands=True)
    added = coadd([low, high], merge_bands=True)
    np.testing.assert_allclose(added.values, merged.values[merged.solved], atol=0.1)
    with pytest.raises(StripelessError, match="twice"):
        coadd([merged, low], merge_bands=True)


def test_the_marks_do_not_depend_on_the_ranks(root, tmp_path):
    scan, out = observations(root / "first")[0], tmp_path / "map.fits"
    flags = "--nside=64", "--method=bin", "--no-check", "--merge-bands", f"--out={out}"
    command = "mpiexec", "-n", "2", sys.executable, "-m", "stripeless", "map", scan, *flags
    subprocess.run(command, check=True, timeout=600)
    alone = binned(scan, band=None, merge_bands=True).marks
    assert len(alone) > 1000
    np.testing.assert_array_equal(stripeless.read_map(out).marks, alone)

"""Templates, gls, correlated white noise and halves of the data, as a user asks for them."""

import subprocess
import sys

import h5py
import healpy as hp
import numpy as np
import pytest
from observations import (
    NSIDE,
    assert_same,
    mapped,
    observe,
    read,
    record,
    refusal,
    rms,
    run,
    save,
    unstated,
)

import stripeless

WHITE = np.kron(np.eye(3), [[1, 0.6], [0.6, 1]])
JOBS = {
    "ground": "--template azimuth:8 --template common-mode --offsets OUT/offsets.h5 --cleaned OUT",
    "shapes": "--template horn-mode:5 --template legendre --baseline 10",
    "gls": "--method gls",
    "half": "--half detector:2",
}
IN_TURN = "import sys, stripeless.cli as c; sys.exit(any(c.main(j.split()) for j in sys.argv[1:]))"


def with_ground(scan, amplitude=100):
    """Each detector has steps of its own in eight bins of azimuth."""
    bins = np.digitize(scan["azimuth"], np.linspace(-1, 1, 9)[1:-1] * scan["azimuth"].max())
    steps = np.random.default_rng(5).normal(0, amplitude, (len(scan["signal"]), 8))
    return scan | {"signal": scan["signal"] + steps[:, bins]}


def commands(out):
    start = f"map scan.h5 --nside {NSIDE} --tolerance 1e-8 --out OUT"
    return [f"{start}/{name}.fits {flags}".replace("OUT", out) for name, flags in JOBS.items()]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One scan with correlated white noise, and what one process makes of it."""
    folder, scan = tmp_path_factory.mktemp("terms"), observe(1, horns=3, rho=0.5)
    stripeless.write_scan(folder / "scan.h5", stripeless.Scan(**scan, white_correlation=WHITE))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert not any(run(*job.split()) for job in commands("alone"))
    return folder


def datasets(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda k, v: found.update({k: v[()]} if hasattr(v, "shape") else {}))
    return found


def subtracted(path):
    """The offsets plus templates of the first scan as a TOD, by the documented formula."""
    with h5py.File(path) as file:
        scan = file["0"]
        total = np.repeat(scan["offsets"], scan.attrs["baseline_samples"], axis=1)[:, :1500]
        for own in scan["templates"].values():
            total += np.sum(own["amplitudes"][()][:, own["index"][()]] * own["value"], axis=2)
    return total


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_that_share_a_scan_give_the_outputs_of_one(folder, ranks):
    words = ["mpiexec", "-n", str(ranks), sys.executable, "-c", IN_TURN, *commands(f"by{ranks}")]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count(f"on {ranks} ranks") == len(JOBS)
    found, wanted = folder / f"by{ranks}", folder / "alone"
    for name in JOBS:
        assert_same(read(found / f"{name}.fits"), read(wanted / f"{name}.fits"), 1e-4)
    assert_same(subtracted(found / "offsets.h5"), subtracted(wanted / "offsets.h5"))
    assert_same(datasets(found / "scan.h5")["signal"], datasets(wanted / "scan.h5")["signal"])


def test_the_offsets_file_holds_all_that_the_cleaned_scan_lost(folder):
    raw, cleaned = (datasets(folder / name)["signal"] for name in ("scan.h5", "alone/scan.h5"))
    assert_same(raw - cleaned, subtracted(folder / "alone/offsets.h5"))
    assert datasets(folder / "alone/offsets.h5")["0/templates/azimuth:8/amplitudes"].shape == (6, 8)


def test_a_scans_white_correlation_is_in_the_weights(folder):
    scan = observe(1, horns=3, rho=0.5)
    plain = stripeless.make_map(stripeless.Scan(**scan), NSIDE, method="bin")
    weighted = stripeless.make_map(folder / "scan.h5", NSIDE, method="bin")
    traces = [np.trace(sky.weight, axis1=1, axis2=2) for sky in (plain, weighted)]
    np.testing.assert_allclose(traces[1], traces[0] / (1 - 0.6**2), rtol=1e-4)


def test_ground_fools_neither_the_map_nor_the_noise_fit(tmp_path):
    scan = observe(2, samples=4000)
    clean = mapped(tmp_path, [scan], "--template", "azimuth:8")
    baseline_s = record(tmp_path)["baseline_s"]
    dirty = [unstated(with_ground(scan))]
    assert rms(mapped(tmp_path, dirty, "--template", "azimuth:8") - clean) < 0.1
    assert record(tmp_path)["baseline_s"] == pytest.approx(baseline_s, rel=0.4)
    assert rms(mapped(tmp_path, dirty) - clean) > 3


def test_unmeasured_modes_are_written_and_by_default_dropped(tmp_path):
    scan = observe(3, size=0.3)
    # With no drift across the sweep, the whole sky depends on azimuth alone.
    scan |= {"theta": 0 * scan["theta"] + 1.3, "psi": 0 * scan["psi"]}
    scan["phi"] = np.tile(1 + scan["azimuth"], (2, 1))
    flags = "--template", "azimuth:100", "--unmeasured", tmp_path / "modes.h5"
    dropped = mapped(tmp_path, [scan], *flags)
    modes = datasets(tmp_path / "modes.h5")["modes"]
    assert len(modes) == record(tmp_path)["unmeasured_modes"] > 0
    kept = mapped(tmp_path, [scan], *flags, "--no-drop-unmeasured")
    change = (kept - dropped)[1:, np.isfinite(kept[1])].T.ravel()  # one ring: RING order
    pixels = datasets(tmp_path / "modes.h5")["pixels"]
    basis = modes[:, np.argsort(hp.nest2ring(NSIDE, pixels))].reshape(len(modes), -1).T
    assert rms(change) > 0.1
    assert_same(basis @ np.linalg.lstsq(basis, change)[0], change)


@pytest.mark.parametrize("split", ["scan", "detector", "direction"])
def test_the_halves_of_a_split_share_out_the_samples(split):
    scans = [stripeless.Scan(**observe(seed), name=f"s{seed}") for seed in (1, 2)]
    whole = stripeless.make_map(scans, NSIDE, method="bin")
    halves = [stripeless.make_map(scans, NSIDE, method="bin", half=f"{split}:{n}") for n in (1, 2)]
    assert [half.hits.sum() / whole.hits.sum() for half in halves] == pytest.approx([0.5] * 2, 0.05)
    together = stripeless.coadd(halves)
    np.testing.assert_array_equal(together.hits, whole.hits)
    assert_same(together.values, whole.values)


def test_the_first_direction_is_towards_greater_azimuth():
    scan = observe(1, noise=0)
    scan["signal"] = np.tile(100.0 * (np.gradient(scan["azimuth"]) > 0), (4, 1))
    scan = stripeless.Scan(**scan | {"intensity": 1, "efficiency": 0})
    means = [
        np.median(stripeless.make_map(scan, NSIDE, method="bin", half=f"direction:{n}").values)
        for n in (1, 2)
    ]
    assert means == pytest.approx([100, 0], abs=3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--half", "scan"], "SPLIT:1 or SPLIT:2"),
        (["--half", "scan:2"], "nothing to map"),
        (["--unmeasured", "modes.h5"], "needs a --template"),
        (["--template", "moon"], "unknown template"),
    ],
)
def test_bad_requests_are_refused(tmp_path, capsys, flags, message):
    path = save(tmp_path / "scan.h5", observe(1))
    assert message in refusal(capsys, tmp_path, "map", path, "--out", tmp_path / "m.fits", *flags)

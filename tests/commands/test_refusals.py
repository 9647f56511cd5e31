"""A command that fails says why in one line, and leaves every file as it was."""

import errno
import re
import shlex
import subprocess
import sys

import healpy as hp
import numpy as np
import pytest
from observations import NSIDE, mapped, observe, record, refusal, run, save

import stripeless
from stripeless.cli import COMMANDS, _parse
from stripeless.mapmaking.filters import FILTERS


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = observe(1, 400)
    save("good.h5", scan)
    save("galactic.h5", observe(2, 400) | {"coord": "G"})
    save("degrees.h5", scan | {key: np.degrees(scan[key]) for key in ("theta", "phi", "psi")})
    save("flagged.h5", scan | {"flags": np.ones((4, 400), bool)})
    (tmp_path / "link.h5").symlink_to("good.h5")
    (tmp_path / "notes.txt").write_text("not a scan")
    stripeless.write_map("map.fits", stripeless.make_map("good.h5", 2, method="bin", check=False))
    (tmp_path / "folder").mkdir()
    return tmp_path


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("absent.h5", "absent.h5"),
        ("notes.txt", "notes.txt"),
        ("degrees.h5", "degrees"),
        ("flagged.h5", "every sample is flagged"),
        ("good.h5 good.h5", "twice"),
        ("good.h5 link.h5", "twice"),
        ("good.h5 galactic.h5", "coordinate frames"),
        ("good.h5 --max-iterations 1", "the residual is"),
        ("good.h5 --nside 100", "power of 2"),
        ("good.h5 --nside 16384", "8192"),
        ("good.h5 --baseline nan", "--baseline"),
        ("good.h5 --tolerance 2", "tolerance"),
        ("good.h5 --method madam", "destripe"),
        ("good.h5 --stokes IQU", "intensity is 0"),
        ("good.h5 --method bin --offsets o.h5", "no offsets"),
        ("good.h5 --mask notes.txt", "notes.txt"),
        ("good.h5 --noise notes.txt", "notes.txt"),
        ("good.h5 --nsde 16", "--nsde"),
        ("good.h5 --preview map.doc", ".png"),
        ("good.h5 --out link.h5", "link.h5 is an input"),
        ("good.h5 --offsets good.h5", "good.h5 is an input"),
        ("good.h5 --cleaned .", "good.h5 is an input"),
        ("good.h5 --out map.json", "two outputs"),
        ("good.h5 --out both --cleaned both", "two outputs"),
        # The scan would be refused too, but only once its samples were read.
        ("degrees.h5 --out folder", "it is a folder"),
        ("degrees.h5 --out notes.txt/map.fits", "cannot write notes.txt/map.fits"),
    ],
)
def test_map(folder, capsys, words, cause):
    line = refusal(capsys, folder, "map", "--out", "map.fits", "--nside", NSIDE, *words.split())
    assert cause in line


@pytest.mark.parametrize("sigma", [0, -1, np.nan])
def test_a_bad_sigma_names_the_file_and_detector(folder, capsys, sigma):
    save("bad.h5", observe(1, 400) | {"sigma": [1, 1, sigma, 1]})
    line = refusal(capsys, folder, "map", "bad.h5", "--out", "map.fits")
    assert "bad.h5" in line
    assert "'a1'" in line


@pytest.mark.parametrize(
    ("value", "coord", "cause"), [(0, "C", "0 everywhere"), (1, "G", "states the frame G")]
)
def test_a_mask_that_cannot_be_meant(folder, capsys, value, coord, cause):
    hp.write_map("mask.fits", np.full(48, value), coord=coord, dtype=np.float32)
    words = "map", "good.h5", "--out", "m.fits", "--mask", "mask.fits", "--mask-coord", "C"
    assert cause in refusal(capsys, folder, *words)


def test_a_full_disk_at_the_last_output_leaves_none(folder, capsys, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr("stripeless.io.scan_file._write_flags", full)
    extras = "--nside", NSIDE, "--offsets", "offsets.h5", "--cleaned", "folder"
    line = refusal(capsys, folder, "map", "good.h5", "--out", "map.fits", *extras)
    assert line.endswith("cannot write folder/good.h5: No space left on device")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a.fits a.fits", "twice"),
        ("a.fits fine.fits", "fine.fits nside 32"),
        ("a.fits galactic.fits", "frame G"),
        ("a.fits notes.txt", "notes.txt"),
        ("a.fits --out a.fits", "is an input"),
    ],
)
def test_coadd(folder, capsys, words, cause):
    for name, scan, nside in ("a", "good", 16), ("fine", "good", 32), ("galactic", "galactic", 16):
        stripeless.write_map(f"{name}.fits", stripeless.make_map(f"{scan}.h5", nside))
    assert cause in refusal(capsys, folder, "coadd", "--out", "sum.fits", *words.split())


def test_noise_and_simulate(folder, capsys):
    assert "is an input" in refusal(capsys, folder, "noise", "good.h5", "--out", "good.h5")
    assert "no detector has noise" in refusal(
        capsys, folder, "noise", "flagged.h5", "--out", "n.csv"
    )
    assert "case3" in refusal(capsys, folder, "simulate", "--case", "case9", "--out", "scans")


def test_the_api_names_what_is_not_a_scan():
    with pytest.raises(stripeless.StripelessError, match="not ndarray"):
        stripeless.make_map(np.zeros((2, 100)))


def test_the_record_holds_what_made_the_map(tmp_path):
    mapped(tmp_path, [observe(1, 400)], "--baseline", 1.5, "--tolerance", 1e-5)
    found = record(tmp_path)
    assert found["converged"] is True
    assert found["iterations"] > 0
    assert 0 < found["residual"] <= 1e-5
    assert 0 < found["seconds"]["read"] + found["seconds"]["solve"] <= found["seconds"]["total"]
    wanted = {"nside": NSIDE, "stokes": "QU", "baseline_s": 1.5, "prior": "independent"}
    assert wanted.items() <= found["settings"].items()
    assert stripeless.read_map(tmp_path / "map.fits").info["settings"] == found["settings"]


def test_help_and_version_load_no_heavy_library():
    script = (
        "import sys; from stripeless.cli import main\n"
        f"assert not any(main([name, '--help']) for name in {list(COMMANDS)})\n"
        "assert main(['--version']) == 0\n"
        "assert not {'numpy', 'numba', 'mpi4py', 'pydantic', 'snakemake'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith(f"stripeless {stripeless.__version__}\n")


def test_a_plain_map_loads_no_library_that_is_slow_to_start(tmp_path):
    words = ["map", str(save(tmp_path / "a.h5", observe(1))), f"--out={tmp_path / 'map.fits'}"]
    script = (
        f"import sys; from stripeless.cli import main; assert main({words}) == 0\n"
        "print(*{'astropy', 'healpy', 'matplotlib', 'pandas', 'pydantic'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "\n"), done.stderr


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_fits_80_columns_and_splits_no_flag(capsys, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "80")
    assert run(*command.split(), "--help") == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line for line in lines if len(line) > 80 or line.endswith("-")] == []


@pytest.mark.parametrize("command", ["", *sorted(COMMANDS.keys() - {"stage"})])
def test_the_examples_in_the_help_parse(capsys, command):
    assert run(*command.split(), "--help") == 0
    text = capsys.readouterr().out.replace("\\\n  ", "")
    examples = re.findall(r"^  (?:mpiexec -n \d+ )?stripeless (.*)", text, re.M)
    assert examples
    for example in examples:
        _parse(shlex.split(re.sub(r"  +[^-\s].*", "", example)))  # without the remark beside it


def test_help_names_every_filter(capsys):
    assert run("map", "--help") == 0
    assert set(FILTERS) <= set(capsys.readouterr().out.replace(",", " ").split())

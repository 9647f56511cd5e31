"""A command or a writer replaces only its own kind of output, unless it is forced to."""

import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from matplotlib.figure import Figure
from observations import NSIDE, SKY, observe, refusal, run, save

import stripeless
from stripeless import StripelessError
from stripeless.io.masks import write_mask

RUN = Path(__file__).parents[1] / "released" / "run"
MAP = f"map obs/scan000.h5 --nside {NSIDE}"
NOISE = "noise obs/scan000.h5 --nside 4"
SPECTRA = "spectra in.fits --mask mask.fits --bands 4:24:10 --no-purify"
CASE = "simulate --case case3 --configfile tiny.yaml"
# Each command, and everything that it writes.
COMMANDS = {
    f"{MAP} --out m.fits --template azimuth:3 --offsets o.h5 --unmeasured u.h5 --preview m.png "
    "--report q.html --cleaned clean": "m.fits m.json o.h5 u.h5 m.png q.html clean/scan000.h5",
    f"{NOISE} --out n.csv": "n.csv n.pdf",
    f"{NOISE} --out b.csv --per-scan --spectrum binned --plot b.png": "b.csv b.png",
    "coadd in.fits --out c.fits.gz --preview c.svg": "c.fits.gz c.json c.svg",
    "coadd in.fits --out d.fits --preview d.pdf": "d.fits d.json d.pdf",
    f"{SPECTRA} --out s.csv --windows w.csv": "s.csv w.csv",
    "simulate --like obs --sky sky.fits --out like": "like/scan000.h5",
    f"{CASE} --out case": "case/scan000.h5 case/scan001.h5",
    "compare run run --out paper": "paper.png paper.pdf paper.csv",
    "init i.yaml --from quick": "i.yaml",
}
WRITER = {name: command for command, names in COMMANDS.items() for name in names.split()}
# The outputs that are of one kind. A co-added map has a test of its own.
ALIKE = [
    {"m.fits", "d.fits", "c.fits.gz"},
    {"m.json", "c.json", "d.json"},
    {"m.png", "c.svg", "d.pdf"},
    {"n.csv", "b.csv"},
    {"n.pdf", "b.png"},
    {"like/scan000.h5", "case/scan000.h5", "case/scan001.h5"},
    {"paper.png", "paper.pdf"},
]
TINY = """\
extends: quick.yaml
scan: {hour_angles_h: [-2, 2], duration_s: 300, sample_rate_hz: 2}
instrument: {horns: 1}
cosmology: {cl_file: cl.txt, cl_quantity: C_l, cl_unit: uK2}
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A folder with the user's inputs, and one of every output."""
    folder = tmp_path_factory.mktemp("made")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        stripeless.write_scan("obs/scan000.h5", stripeless.Scan(**observe(1, size=0.5)))
        sky = stripeless.make_map("obs", NSIDE, method="bin", stokes="QU")
        stripeless.write_map("in.fits", sky)
        solved = sky.pixels[sky.solved]
        write_mask("mask.fits", NSIDE, solved, np.ones(len(solved)), "C")
        hp.write_map("sky.fits", SKY, coord="C", column_units="uK")
        ell = np.arange(2, 2000)
        np.savetxt("cl.txt", np.c_[ell, np.outer(ell**-2.0, [9, 1, 1, 0])], header="l TT EE BB TE")
        Path("tiny.yaml").write_text(TINY)
        shutil.copytree(RUN, "run")
        for command in COMMANDS:
            assert run(*command.split()) == 0
    return folder


@pytest.fixture
def folder(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made, tmp_path / "copy"))
    return Path.cwd()


def inodes(names):
    return {name: Path(name).stat().st_ino for name in names}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_replaces_its_own_outputs(folder, command):
    before = inodes(COMMANDS[command].split())
    assert run(*command.split()) == 0
    assert not before.items() & inodes(before).items()


@pytest.mark.parametrize("name", WRITER)
def test_no_output_replaces_a_users_file_or_another_kind(folder, made, capsys, name):
    alike = next((names for names in ALIKE if name in names), {name})
    for other in "obs/scan000.h5", "mask.fits", "sky.fits", "cl.txt", *WRITER.keys() - alike:
        shutil.copy(made / other, name)
        line = refusal(capsys, folder, *WRITER[name].split())
        assert f" {name} exists" in line and line.endswith("replace it with --force"), other


def test_coadd_with_its_name_forgotten_keeps_the_first_map(folder, capsys):
    assert "m.fits exists" in refusal(capsys, folder, "coadd", "--out", "m.fits", "in.fits")


@pytest.mark.parametrize("command", COMMANDS)
def test_force_replaces_a_users_files(folder, capsys, command):
    names = COMMANDS[command].split()
    for name in names:
        Path(name).write_text("mine")
    assert ("likewise" in refusal(capsys, folder, *command.split())) == (len(names) > 1)
    assert run(*command.split(), "--force") == 0
    assert b"mine" not in {Path(name).read_bytes() for name in names}


@pytest.mark.parametrize(
    "words",
    [
        "map --out obs/scan000.h5 bad.h5",
        "noise --out obs/scan000.h5 bad.h5",
        "map --out x.fits --offsets obs/scan000.h5 bad.h5",
        "map --out absent/../obs/scan000.h5 bad.h5",
        "map scan000.h5 --out x.fits --cleaned obs",
        "simulate --like scan000.h5 --out obs",
        f"{CASE} --out obs",
    ],
)
def test_an_observation_is_kept_and_no_work_is_done(folder, capsys, monkeypatch, words):
    # Reading these samples, or computing the theory, would be another error.
    for name in "bad.h5", "scan000.h5":
        save(name, observe(2, 400) | {"theta": np.full((2, 400), 80.0)})
    monkeypatch.delattr("stripeless.analysis.scan_files.fiducial_spectra")
    monkeypatch.setattr("stripeless.analysis.sky.fiducial_spectra", None)
    assert "obs/scan000.h5 exists" in refusal(capsys, folder, *words.split())


@pytest.mark.parametrize(
    "words",
    [
        "map obs --out obs/scan000.h5",
        "map obs --out absent/../obs/scan000.h5",
        "map obs --out x.fits --noise n.csv --offsets n.csv",
        "map obs --mask mask.fits --out mask.fits",
        "map clean/scan000.h5 --out x.fits --cleaned clean",
        "noise obs --out obs/scan000.h5",
        "coadd in.fits --out in.fits",
        f"{SPECTRA} --out mask.fits",
        "compare run run --out run/tables/leakage",
    ],
)
def test_force_never_replaces_an_input(folder, capsys, words):
    assert "is an input" in refusal(capsys, folder, *words.split(), "--force")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("n.csv", "detector,sigma_uK,f_knee_hz,alpha\na0,2.123456789,0.2,1.5\n"),
        ("n.csv", "detector,sigma_uK,f_knee_hz,alpha,sample_rate_hz\na0,2.5,0.2,1.5,10\n"),
        ("s.csv", "ell_min,ell_max,EE,BB,EB\n4,14,0.25,0.01,0\n"),
        ("m.json", '{\n  "method": "destripe",\n  "weather": "clear"\n}\n'),
        ("q.html", "<!DOCTYPE html>\n<title>Map quality</title>\n"),
        ("m.fits", ""),
        ("n.pdf", "%PDF-1.4\n"),
    ],
)
def test_what_a_user_typed_is_not_ours(folder, capsys, name, text):
    Path(name).write_text(text)
    assert f"{name} exists" in refusal(capsys, folder, *WRITER[name].split())


def test_an_edited_config_is_not_ours(folder, capsys):
    Path("i.yaml").write_text(Path("i.yaml").read_text() + "seed: 1\n")
    assert "i.yaml exists" in refusal(capsys, folder, "init", "i.yaml")


@pytest.mark.parametrize("name", ["m.png", "c.svg", "d.pdf", "n.pdf", "paper.pdf"])
def test_a_users_own_plot_is_not_ours(folder, capsys, name):
    Figure().savefig(name, metadata={"CreationDate": None} if name.endswith("pdf") else None)
    assert f"{name} exists" in refusal(capsys, folder, *WRITER[name].split())


def test_a_paper_that_includes_our_figure_is_not_ours(folder, capsys):
    # pdfTeX copies the metadata of each figure, and ends with its own.
    body = Path("paper.pdf").read_bytes().partition(b"\nxref\n")[0]
    body += b"\n99 0 obj\n<< /Producer (pdfTeX) >>\nendobj\n"
    Path("paper.pdf").write_bytes(body + b"xref\ntrailer\nstartxref\n%d\n%%%%EOF\n" % len(body))
    assert "paper.pdf exists" in refusal(capsys, folder, *WRITER["paper.pdf"].split())


@pytest.mark.parametrize("target", ["sky.fits", "unmounted/map.fits"])
def test_a_link_needs_force_and_its_target_is_kept(folder, made, capsys, target):
    link, words = Path("link.fits"), ("coadd", "in.fits", "--out", "link.fits")
    link.symlink_to(target)
    assert "link.fits exists" in refusal(capsys, folder, *words)
    assert link.is_symlink()
    assert run(*words, "--force") == 0
    assert not link.is_symlink() and not Path("unmounted").exists()
    assert Path("sky.fits").read_bytes() == (made / "sky.fits").read_bytes()


def test_a_dangling_link_as_the_folder_is_refused_before_the_work(folder, capsys):
    Path("scratch").symlink_to("unmounted")
    line = refusal(capsys, folder, "coadd", "cl.txt", "--out", "scratch/sum.fits")
    assert "cannot write scratch/sum.fits" in line


@pytest.mark.parametrize(
    ("command", "step"),
    [
        (WRITER["case/scan000.h5"], "stripeless.analysis.scan_files.store_scan"),
        (WRITER["paper.png"], "stripeless.report.style.save"),
    ],
)
def test_a_failure_at_the_second_file_replaces_none(folder, capsys, monkeypatch, command, step):
    calls = []

    def write(*arguments):
        calls.append(next(one for one in arguments if isinstance(one, Path)))
        calls[-1].write_text("new")
        if calls[1:]:
            raise StripelessError("the disk is full")

    monkeypatch.setattr(step, write)
    assert "full" in refusal(capsys, folder, *command.split())


@pytest.mark.parametrize(
    "name", ["m.fits", "m.json", "q.html", "obs/scan000.h5", "like/scan000.h5"]
)
def test_the_api_follows_the_same_rule(folder, name):
    scan = stripeless.Scan(**observe(2, 400))
    sky = stripeless.make_map(scan, 2, keep_spectra=True)
    write = {
        "m": lambda **force: stripeless.write_map("m.fits", sky, **force),
        "q": lambda **force: stripeless.write_quality_report(name, sky, **force),
        "o": lambda **force: stripeless.write_scan(name, scan, **force),
        "l": lambda **force: stripeless.simulate_like(scan, SKY, out="like", **force),
    }[name[0]]
    before = Path(name).read_bytes()
    write()
    assert Path(name).read_bytes() != before
    for other in save("theirs.h5", observe(3, 400)), "clean/scan000.h5":
        shutil.copy(other, name)
        with pytest.raises(StripelessError, match=f"^{name} exists.* force=True$"):
            write()
        assert Path(name).read_bytes() == Path(other).read_bytes()
    write(force=True)
    assert Path(name).read_bytes() != Path(other).read_bytes()


def test_a_map_with_a_record_of_the_users_own_can_be_written_again(folder):
    sky = stripeless.read_map("in.fits")
    for night in 1, 2:
        sky.info.clear()
        sky.info["night"] = night
        stripeless.write_map("own.fits", sky)
    assert stripeless.read_map("own.fits").info["night"] == 2


def test_a_saved_copy_of_a_simulation_is_the_users(folder, capsys):
    stripeless.write_scan("like/scan000.h5", stripeless.open_scan("case/scan000.h5"), force=True)
    with h5py.File("like/scan000.h5") as file:
        assert file.attrs["origin"] == "write_scan"
    assert "exists" in refusal(capsys, folder, *WRITER["like/scan000.h5"].split())


WRITE_MAP = """
from mpi4py import MPI
import stripeless
share = stripeless.make_map("obs", 2, method="bin", comm=MPI.COMM_WORLD, gather=False)
try:
    stripeless.write_map("sky.fits", share, MPI.COMM_WORLD)
except stripeless.StripelessError as error:
    print(error)
"""


def test_ranks_refuse_together(folder, made):
    def launch(*words):
        command = "mpiexec", "-n", "2", sys.executable, *words
        return subprocess.run(command, capture_output=True, text=True, timeout=300)

    for command in MAP, NOISE:
        done = launch("-m", "stripeless", *command.split(), "--out", "sky.fits")
        (line,) = done.stderr.splitlines()
        assert done.returncode == 1 and "sky.fits exists" in line and line.endswith("--force")
    assert launch("-c", WRITE_MAP).stdout.count("force=True") == 2
    assert Path("sky.fits").read_bytes() == (made / "sky.fits").read_bytes()

"""HDF5 files are read and written on a file system that has no locks."""

import errno
import os
import platform
import subprocess
import sys

import h5py
import pytest
from observations import NSIDE, assert_same, mapped, observe, read, refusal, save

import stripeless

# Runs Python with a seccomp filter on itself, so that the kernel fails every `flock` as such a file
# system does. Its arguments are that call's number, the errno, and then Python's own.
WITHOUT_LOCKS = """
import ctypes, os, struct, sys
flock, code = map(int, sys.argv[1:3])
LOAD_CALL, IF_EQUAL, RETURN, FAIL, ALLOW = 0x20, 0x15, 0x06, 0x50000, 0x7FFF0000
NO_NEW_PRIVS, SECCOMP, FILTER = 38, 22, 2
steps = (LOAD_CALL, 0, 0, 0), (IF_EQUAL, 0, 1, flock), (RETURN, 0, 0, FAIL | code)
steps += ((RETURN, 0, 0, ALLOW),)
program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
prctl = ctypes.CDLL(None).prctl
assert prctl(NO_NEW_PRIVS, 1, 0, 0, 0) == 0
assert prctl(SECCOMP, FILTER, struct.pack("HP", len(steps), ctypes.addressof(program)), 0, 0) == 0
os.execv(sys.executable, [sys.executable, *sys.argv[3:]])
"""
FLOCK = {"x86_64": 73, "aarch64": 32, "ppc64le": 143}
ENOTSUPP = 524  # the kernel's own code, which Python does not name
MAP = f"-m stripeless map obs --nside {NSIDE} --out m.fits --offsets o.h5 --cleaned clean --quiet"


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    (tmp_path / "obs").mkdir()
    return save(tmp_path / "obs" / "night", observe(1))  # with no suffix, it is found by content


def without_locks(code, *words, **environment):
    command = sys.executable, "-c", WITHOUT_LOCKS, str(FLOCK[platform.machine()]), str(code), *words
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.parametrize("code", [ENOTSUPP, errno.ENOLCK])
def test_a_map_is_made_and_made_again(scan, tmp_path, code):
    before, wanted = scan.read_bytes(), mapped(tmp_path, [scan])
    for _ in range(2):
        done = without_locks(code, *MAP.split())
        assert done.returncode == 0, done.stderr
    assert_same(read("m.fits"), wanted)
    assert stripeless.open_scan("clean/night").signal.shape == (4, 1500)
    assert scan.read_bytes() == before


def test_the_api_copies_a_scan(scan):
    script = "import stripeless as s; s.write_scan('copy.h5', s.open_scan('obs/night'))"
    done = without_locks(ENOTSUPP, "-c", script)
    assert done.returncode == 0, done.stderr
    assert_same(stripeless.open_scan("copy.h5").signal, observe(1)["signal"])


def test_a_demand_for_locks_is_named(scan):
    (line,) = without_locks(ENOTSUPP, *MAP.split(), HDF5_USE_FILE_LOCKING="1").stderr.splitlines()
    assert line.endswith("its file system has no locks: set HDF5_USE_FILE_LOCKING=FALSE")


def test_a_file_that_the_caller_holds_without_a_lock_is_read(scan):
    with h5py.File(scan, locking=False) as file:
        assert_same(stripeless.open_scan(scan).signal, file["signal"][()])


def test_a_file_that_is_being_written_is_refused(scan, tmp_path, capsys):
    script = f"import h5py; file = h5py.File({str(scan)!r}, 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as writer:
        writer.stdout.readline()
        line = refusal(capsys, tmp_path, "map", scan, "--out", "m.fits")
        writer.communicate(b"\n")
    assert line.endswith("another program has it open for writing")

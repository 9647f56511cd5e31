"""One run meets each fault in turn, and still ends with the tables of an undisturbed run."""

import contextlib
import os
import signal
import subprocess
import time

import psutil
import pytest
from workflow_runs import TIMEOUT_S, assert_same_tables, run, run_workflow, workflow_command

ENDS_WITHIN_S = 120


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "small disk"
    disk.mkdir()
    run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", disk], tmp_path)
    yield disk
    run(["umount", "--lazy", disk], tmp_path)


class Attempt:
    """The workflow, in the background, with its terminal kept off the small disk."""

    def __init__(self, folder):
        self.terminal = folder.parent / "terminal.txt"
        with open(self.terminal, "w") as terminal:
            self.process = psutil.Popen(
                workflow_command("summaries"),
                cwd=folder,
                stdout=terminal,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        self.family = {self.process}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def wait_for_ranks(self, jobs=1):
        """The ranks of the map job that is number `jobs` to start."""
        deadline = time.monotonic() + TIMEOUT_S
        while self.process.poll() is None and time.monotonic() < deadline:
            if self.terminal.read_text().count("on 2 ranks") >= jobs:
                self.family.update(self.process.children(recursive=True))
                return [process for process in self.family if is_rank(process)]
            time.sleep(0.05)
        raise AssertionError(f"no map job started:\n{self.terminal.read_text()}")

    def failure(self):
        """What the terminal showed, once the run and all its processes have ended by themselves."""
        assert self.process.wait(ENDS_WITHIN_S) != 0
        assert not [process for process in self.family if is_rank(process)]
        return self.terminal.read_text()

    def kill(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            self.family.update(self.process.children(recursive=True))
        for process in (self.process, *self.family):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGKILL)
        self.process.wait()


def is_rank(process):
    try:
        return "PMI_RANK" in process.environ()
    except psutil.Error:
        return False


def fill(disk):
    free = os.statvfs(disk)
    (disk / "ballast").write_bytes(bytes(free.f_bavail * free.f_frsize))


def maps_made(folder):
    return {
        path: path.stat().st_mtime_ns for path in folder.glob("results/*/work/*_maps/*/*/[0-9]*")
    }


def test_a_run_survives_a_dead_rank_a_full_disk_and_a_kill(small_disk, finished_run):
    with Attempt(small_disk) as attempt:
        attempt.wait_for_ranks()[-1].kill()
        assert "Killed" in attempt.failure()
    assert not maps_made(small_disk)

    with Attempt(small_disk) as attempt:
        ranks = attempt.wait_for_ranks()
        ranks[0].suspend()
        fill(small_disk)
        ranks[0].resume()
        assert "No space left on device" in attempt.failure()
    assert not maps_made(small_disk)
    (small_disk / "ballast").unlink()

    with Attempt(small_disk) as attempt:
        attempt.wait_for_ranks(jobs=2)[0].suspend()
        second = run_workflow(small_disk, "summaries", "--config", "seed=1", check=False)
        assert second.returncode and "another run is working" in second.stdout
    kept = maps_made(small_disk)

    run_workflow(small_disk, "summaries")
    assert_same_tables(small_disk, finished_run)
    assert kept and kept.items() <= maps_made(small_disk).items()
    assert not list(small_disk.rglob(".partial-*"))


def test_a_bad_config_stops_plain_snakemake_with_one_line(tmp_path):
    config = tmp_path / "mine.yaml"
    config.write_bytes("noise_cases:\r\n  case3:\r\n    roh: 0,2\r\n".encode("utf-8-sig"))
    done = run_workflow(tmp_path, config=config, check=False)
    assert done.returncode == 1
    profile, line = done.stdout.splitlines()
    assert profile.startswith("Using")  # Snakemake's own line
    assert "noise_cases.case3.roh: unknown key" in line
    assert not (tmp_path / "results").exists()

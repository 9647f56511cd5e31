"""One run meets each fault in turn, and still ends with the tables of an undisturbed run."""

import contextlib
import os
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
from workflow_runs import (
    TIMEOUT_S,
    assert_same_tables,
    planned,
    run,
    run_workflow,
    snapshot,
    workflow_command,
)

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

    def __init__(self, folder, *arguments):
        self.folder, self.terminal = folder, folder.parent / "terminal.txt"
        self.started_ns = time.time_ns()
        with open(self.terminal, "w") as terminal:
            self.process = psutil.Popen(
                workflow_command(*arguments or ["summaries"]),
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

    def map_jobs_started(self):
        with contextlib.suppress(FileNotFoundError):  # Snakemake deletes a job's earlier log
            logs = self.folder.glob("results/*/logs/*_maps/*/*/*.log")
            new = (log for log in logs if log.stat().st_mtime_ns > self.started_ns)
            return sum("on 2 ranks" in log.read_text() for log in new)
        return 0

    def wait_for_ranks(self, jobs=1):
        """The ranks of the map job that is number `jobs` to start."""
        deadline = time.monotonic() + TIMEOUT_S
        while self.process.poll() is None and time.monotonic() < deadline:
            if self.map_jobs_started() >= jobs:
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


def test_ctrl_c_ends_the_run_with_one_line_and_leaves_nothing_half_written(tmp_path):
    (folder := tmp_path / "run").mkdir()
    with Attempt(folder) as attempt:
        attempt.wait_for_ranks()
        os.killpg(attempt.process.pid, signal.SIGINT)
        said = attempt.failure()
    assert attempt.process.returncode == 130 and said.count("rror") == 1
    assert "interrupted" in said.splitlines()[-1] and "Exception" not in said
    assert not maps_made(folder)


def test_a_job_that_outlives_its_run_cannot_publish(run_copy):
    target = "results/tiny/example/map.fits"
    later = target, "--config", "maps={prior: independent}"
    with Attempt(run_copy, target, "--config", "maps={prior: none}") as attempt:
        deadline = time.monotonic() + TIMEOUT_S
        while not list(run_copy.glob("results/tiny/example/.partial-*")):
            assert attempt.process.poll() is None and time.monotonic() < deadline
            time.sleep(0.01)
        survivors = attempt.process.children(recursive=True)
        attempt.family.update(survivors)
        for process in survivors:
            process.suspend()
        attempt.process.kill()
        attempt.process.wait()
        with open(run_copy / "results/tiny/logs/scan_map/case3.log") as old_log:
            run_workflow(run_copy, *later)
            before = snapshot(run_copy / "results")
            for process in survivors:
                process.resume()
            while any(map(is_rank, survivors)):
                assert time.monotonic() < deadline
                time.sleep(0.1)
            assert "nothing is written" in old_log.read()
    assert snapshot(run_copy / "results") == before and planned(run_copy, *later) == set()


def test_a_file_that_changes_while_its_job_runs_is_not_taken_for_the_old_one(tmp_path):
    (folder := tmp_path / "run").mkdir()
    np.savetxt(matrix := folder / "matrix.txt", np.eye(14))
    edit = "noise_cases={case6: null, case3: {correlation_file: matrix.txt}}"
    with Attempt(folder, "results/tiny/maps/case3/destripe/0.fits", "--config", edit) as attempt:
        (rank, *_) = attempt.wait_for_ranks()
        rank.suspend()
        np.savetxt(matrix, 0.5 + 0.5 * np.eye(14))
        rank.resume()
        assert "matrix.txt changed during the run" in attempt.failure()
    assert not maps_made(folder)


def test_a_bad_config_stops_plain_snakemake_with_one_line(tmp_path):
    config = tmp_path / "mine.yaml"
    config.write_bytes("noise_cases:\r\n  case3:\r\n    roh: 0,2\r\n".encode("utf-8-sig"))
    done = run_workflow(tmp_path, config=config, check=False)
    assert done.returncode == 1
    profile, line = done.stdout.splitlines()
    assert profile.startswith("Using")  # Snakemake's own line
    assert "noise_cases.case3.roh: unknown key" in line
    assert not (tmp_path / "results").exists()

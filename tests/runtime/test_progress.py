"""A bar on a terminal, and plain lines anywhere else."""

import contextlib
import os
import pty
import subprocess
import sys
import termios

import pytest

from stripeless._runtime.progress import TERMINAL_VARIABLE

WORK = """
import logging, time
from stripeless._runtime import progress

logging.basicConfig(level=logging.{level}, format="%(message)s")
progress._LINE_EVERY_S = progress._LINE_BESIDE_BAR_S = progress._BAR["delay"] = 0
for _ in progress.track(range(2), "outer"):
    for _ in progress.track(range(2), "inner"):
        time.sleep(0.11)
"""


def shown(on_terminal=False, told_of_terminal=False, level="INFO"):
    """What the work writes to a terminal, and to a pipe."""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    told = {TERMINAL_VARIABLE: os.ttyname(terminal)} if told_of_terminal else {}
    command = [sys.executable, "-c", WORK.format(level=level)]
    stderr = terminal if on_terminal else subprocess.PIPE
    done = subprocess.run(command, stderr=stderr, env=os.environ | told, check=True)
    os.close(terminal)
    seen = b""
    with contextlib.suppress(OSError):
        while part := os.read(screen, 4096):
            seen += part
    os.close(screen)
    return seen.decode(), (done.stderr or b"").decode()


def test_a_terminal_gets_one_bar_and_no_lines():
    terminal, _ = shown(on_terminal=True)
    assert "outer:  50%|" in terminal and "inner: 1 of 2" in terminal
    assert "\n" not in terminal


@pytest.mark.parametrize("told_of_terminal", [False, True])
def test_a_log_gets_plain_lines_and_a_job_can_draw_on_the_users_terminal(told_of_terminal):
    terminal, log = shown(told_of_terminal=told_of_terminal)
    assert "outer: 1 of 2\n" in log and "\r" not in log
    assert ("outer:  50%|" in terminal) == told_of_terminal


def test_quiet_work_shows_nothing():
    assert shown(on_terminal=True, level="WARNING") == ("", "")

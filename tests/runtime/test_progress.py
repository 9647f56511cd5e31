"""A bar on a terminal, and plain lines anywhere else."""

import contextlib
import os
import pty
import subprocess
import sys
import termios

WORK = """
import logging, time
from stripeless._runtime import progress

logging.basicConfig(level=logging.{level}, format="%(message)s")
progress._LINE_EVERY_S = progress._BAR["delay"] = 0
for _ in progress.track(range(2), "outer"):
    for _ in progress.track(range(2), "inner"):
        time.sleep(0.11)
"""


def shown(on_terminal=False, level="INFO"):
    """What the work writes to a terminal, and to a pipe."""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    command = [sys.executable, "-c", WORK.format(level=level)]
    stderr = terminal if on_terminal else subprocess.PIPE
    done = subprocess.run(command, stderr=stderr, check=True)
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


def test_a_log_gets_plain_lines():
    _, log = shown()
    assert "outer: 1 of 2\n" in log and "\r" not in log


def test_quiet_work_shows_nothing():
    assert shown(on_terminal=True, level="WARNING") == ("", "")

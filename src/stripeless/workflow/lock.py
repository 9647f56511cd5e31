"""One run in a results folder at a time. The kernel ends the lock however its process ends."""

import errno
import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stripeless._runtime.errors import StripelessError

LOCK = ".lock"


@contextmanager
def locked(results: Path) -> Iterator[None]:
    here = socket.gethostname()
    try:
        results.mkdir(parents=True, exist_ok=True)
        lock = os.open(results / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise StripelessError(f"cannot write in {results}: {error.strerror}") from None
    with open(lock, "r+b", buffering=0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            held = True
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise StripelessError(
                    f"another run is working in {results}: wait for it, or choose another `name`"
                ) from None
            held = False  # this file system has no locks
        # On some cluster file systems only one host sees a lock, so the file names that host.
        holder = file.read(256).decode(errors="replace")
        if holder and not (held and holder == here):
            raise StripelessError(
                f"a run on {holder} may still be working in {results}: "
                "if not, run with --unlock once"
            )
        with suppress(OSError):  # if the disk is full, the first job reports it
            os.pwrite(lock, here.encode(), 0)
        try:
            yield
        finally:
            file.truncate(0)

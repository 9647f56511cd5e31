"""How a command fails: with one message, printed once, however many MPI ranks there are."""

import os
import sys
import time
import traceback
from typing import Any

from stripeless._runtime.errors import NotReplacedError, StripelessError
from stripeless._runtime.machine import launcher_rank
from stripeless._runtime.progress import clear_bar

USAGE_STATUS = 2
_CLAIM_TAG = 7001  # the MPI tag of the messages by which ranks say that they have failed
_CLAIM_S = 1.0  # how long to wait for those messages: far longer than one takes to arrive
_PATIENCE_S = 30.0  # how long a failed rank waits for the rank that prints to abort the job


def describe(error: Exception, debug: bool = False) -> str:
    """The message for `error`. It is a traceback only with `debug`, or for an unexpected error."""
    if not debug:
        if isinstance(error, NotReplacedError):
            return error.naming("--force")
        if isinstance(error, StripelessError):
            return str(error)
        if isinstance(error, MemoryError):
            return f"out of memory: {error}".removesuffix(": ")
        if isinstance(error, OSError) and error.strerror:
            return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return "".join(traceback.format_exception(error)).rstrip()


def report(message: str, status: int = 1) -> int:
    """Print `message` on one rank, abort any ranks that are still working, and return `status`."""
    world = _running_world()
    if world is None:
        # If the arguments do not parse or MPI does not start, every rank has the same error.
        shared = status == USAGE_STATUS or "mpi4py" in sys.modules
        if launcher_rank() == 0 or not shared:
            _say(message)
        return status
    speaker, failed = _elect_speaker(world)
    if speaker:
        _say(message)
    if failed < world.size:
        _end_all(world, status, speaker)
    return status


def _say(message: str) -> None:
    clear_bar()
    print(f"stripeless: error: {message}", file=sys.stderr, flush=True)


def _running_world() -> Any:
    """`MPI.COMM_WORLD` if MPI has started with several ranks, and otherwise None."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.size == 1:
        return None
    return mpi.COMM_WORLD


def _elect_speaker(world: Any) -> tuple[bool, int]:
    """Return whether this rank prints the error, and how many ranks are known to have failed.

    The ranks that have not failed may be anywhere in the code, so no collective call is possible.
    Instead a rank that fails tells every other rank, and claims the right to print unless it has
    already heard of a failure. The lowest rank with a claim prints.
    """
    claims = {world.rank: not world.iprobe(tag=_CLAIM_TAG)}
    others = [rank for rank in range(world.size) if rank != world.rank]
    sent = [world.isend((world.rank, claims[world.rank]), rank, _CLAIM_TAG) for rank in others]
    deadline = time.monotonic() + _CLAIM_S
    while True:
        while world.iprobe(tag=_CLAIM_TAG):
            claims.update([world.recv(tag=_CLAIM_TAG)])
        sent = [request for request in sent if not request.Test()]
        if (len(claims) == world.size and not sent) or time.monotonic() > deadline:
            break
        time.sleep(0.01)
    claimants = [rank for rank, claimed in claims.items() if claimed]
    return min(claimants, default=-1) == world.rank, len(claims)


def _end_all(world: Any, status: int, speaker: bool) -> None:
    """Abort the MPI job. The rank that printed the error goes first."""
    # Wait a moment, since the launcher drops any output that it has not forwarded before the abort.
    time.sleep(0.3 if speaker else _PATIENCE_S)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())  # MPI would add its own lines
    world.Abort(status)

"""How a command fails: with one message, printed once, however many ranks there are."""

import os
import sys
import time
import traceback
from typing import Any

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.machine import launcher_rank
from stripeless._runtime.progress import clear_bar

USAGE_STATUS = 2
_CLAIM_TAG = 7001
_CLAIM_S = 1.0  # far longer than a message takes between ranks
_PATIENCE_S = 30.0  # how long a silent rank waits to be ended by the one that speaks


def describe(error: Exception, debug: bool = False) -> str:
    """The message for `error`. Only a fault in the program itself earns a traceback."""
    if not debug:
        if isinstance(error, StripelessError):
            return str(error)
        if isinstance(error, MemoryError):
            return f"out of memory: {error}".removesuffix(": ")
        if isinstance(error, OSError) and error.strerror:
            return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return "".join(traceback.format_exception(error)).rstrip()


def report(message: str, status: int = 1) -> int:
    """Print `message` on one rank, end any ranks that are still at work, and return `status`."""
    world = _running_world()
    if world is None:
        # Ranks that could not parse their arguments, or start MPI, all have the same complaint.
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
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.size == 1:
        return None
    return mpi.COMM_WORLD


def _elect_speaker(world: Any) -> tuple[bool, int]:
    """Whether this rank prints, and how many ranks are known to have failed.

    The healthy ranks may be anywhere, so nothing collective is possible. A rank that fails tells
    every other, and claims the word unless it has already heard of a failure. The lowest claimant
    wins.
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
    # The launcher drops output that it has not forwarded by the time of the abort.
    time.sleep(0.3 if speaker else _PATIENCE_S)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())  # MPI would add its own lines
    world.Abort(status)

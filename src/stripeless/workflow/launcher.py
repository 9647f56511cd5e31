"""The command that starts a job's MPI ranks."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.machine import has_mpi_library
from stripeless.config.analysis import Mpi

LAUNCHER_VARIABLE = "STRIPELESS_MPI_LAUNCHER"
# Open MPI assumes that it has the machine to itself: it refuses more ranks than cores, and binds
# the ranks of every job to the same first cores. In a local run Snakemake shares out the cores.
_SHARING_OPTIONS = ["--oversubscribe", "--bind-to", "none"]


def find_launcher(mpi: Mpi, submitted: bool = False) -> list[str]:
    """The command that starts MPI ranks, without their number. It is empty if there is no MPI.

    `submitted` is true if this process is a job that Snakemake sent to a cluster. Such a job's
    launcher gets no options of ours, and nor does one that the user gave options.
    """
    if not has_mpi_library():
        return []
    # Look beside Python first: its environment may not be activated, and its launcher matches its
    # MPI library.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    chosen = os.environ.get(LAUNCHER_VARIABLE, "").strip() or (mpi.launcher or "").strip()
    usual = "srun --mpi=pmi2" if submitted and "SLURM_JOB_ID" in os.environ else "mpiexec"
    try:
        program, *options = shlex.split(chosen or usual)
    except ValueError as error:
        raise StripelessError(f"cannot read the MPI launcher {chosen!r}: {error}") from None
    found = shutil.which(program, path=path)
    if chosen and not found:
        raise StripelessError(
            f"there is no MPI launcher {program!r}: "
            f"check the config key mpi.launcher and ${LAUNCHER_VARIABLE}"
        )
    if not found:
        return []
    if not options and not submitted and _is_open_mpi(found):
        options = _SHARING_OPTIONS
    return [found, *options]


def _is_open_mpi(program: str) -> bool:
    """Whether `program` is Open MPI's launcher. A user's own script is not run to find out."""
    if not Path(program).name.startswith(("mpiexec", "mpirun")):
        return False
    try:
        version = subprocess.run([program, "--version"], input=b"", capture_output=True).stdout
    except OSError as error:
        raise StripelessError(f"cannot run the MPI launcher {program}: {error.strerror}") from None
    return b"(Open MPI)" in version or b"(OpenRTE)" in version  # version 4's mpiexec is OpenRTE

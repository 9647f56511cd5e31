"""The command that starts a job's MPI ranks."""

import os
import shlex
import shutil
import sys
from pathlib import Path

from stripeless._runtime.errors import StripelessError
from stripeless._runtime.machine import has_mpi_library
from stripeless.config.analysis import Mpi

LAUNCHER_VARIABLE = "STRIPELESS_MPI_LAUNCHER"


def find_launcher(mpi: Mpi, submitted: bool = False) -> list[str]:
    """The command that starts MPI ranks, without their number. It is empty if there is no MPI.

    `submitted` is true if this process is a job that Snakemake sent to a cluster.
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
    return [found, *options] if found else []

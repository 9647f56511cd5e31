"""What this process can find out about its machine and its MPI launcher. It is quick to import."""

import os

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "ALPS_APP_PE")
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")


def launcher_rank() -> int:
    """This process's MPI rank, from the launcher's environment, so known before MPI starts."""
    return max(int(os.environ.get(name, 0)) for name in _RANK_VARIABLES)


def launcher_size() -> int:
    """The number of MPI ranks, from the launcher's environment: 1 if it does not say."""
    return max(int(os.environ.get(name, 1)) for name in _SIZE_VARIABLES)


def may_be_a_rank() -> bool:
    """Whether a launcher may have started this process as an MPI rank.

    Slurm leaves that uncertain, since it numbers its tasks whether or not they form an MPI job.
    """
    return any(name in os.environ for name in (*_RANK_VARIABLES, "SLURM_PROCID"))


def has_mpi_library() -> bool:
    """Whether mpi4py can load an MPI library. This does not initialise MPI."""
    try:
        import mpi4py

        mpi4py.rc.initialize = False
        from mpi4py import MPI  # noqa: F401
    except (ImportError, RuntimeError):
        return False
    return True


def memory_bytes() -> int:
    """The machine's total physical memory."""
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def installed_version(package: str) -> str | None:
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None

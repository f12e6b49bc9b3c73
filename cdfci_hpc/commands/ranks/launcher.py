"""What mpirun or srun says about this process, without starting MPI."""

import contextlib
import os
import sys
from pathlib import Path

OPEN_MPI = "Open MPI's mpirun"
_PROGRAMS = ("mpirun", "mpiexec", "orterun", "prterun")
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", OPEN_MPI),
    ("PMI_RANK", "PMI_SIZE", "an MPICH-style mpirun"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE", "MVAPICH's mpirun"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "srun"),
)
_RANK_ONLY = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID")


def announcement() -> tuple[int, int, str] | None:
    """The rank, the number of ranks, and the launcher."""
    for rank, size, name in _VARIABLES:
        if os.environ.get(rank, "").isdecimal() and os.environ.get(size, "").isdecimal():
            return int(os.environ[rank]), int(os.environ[size]), name
    return None


def announced_rank() -> int:
    if announced := announcement():
        return announced[0]
    ranks = (os.environ.get(name, "") for name in _RANK_ONLY)
    return next((int(rank) for rank in ranks if rank.isdecimal()), 0)


def may_have_company() -> bool:
    if announced := announcement():
        return announced[1] > 1
    return any(name in os.environ for name in _RANK_ONLY)


def output_is_terminal() -> bool:
    """Open MPI gives each rank a terminal and MPICH a pipe, wherever their own output goes."""
    if announcement() is None:
        return sys.stdout.isatty()
    process = Path("/proc/self")
    with contextlib.suppress(OSError):
        while not (process / "comm").read_text().startswith(_PROGRAMS):
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
        return str((process / "fd" / "1").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    return False

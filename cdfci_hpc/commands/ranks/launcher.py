"""What mpirun or srun says about this process, without starting MPI."""

import contextlib
import functools
import os
import sys
from pathlib import Path

OPEN_MPI = "Open MPI's mpirun"
_PROGRAMS = ("mpirun", "mpiexec", "orterun", "prterun")
_DAEMONS = ("hydra_pmi_proxy", "orted", "prted")
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", OPEN_MPI),
    ("PMI_RANK", "PMI_SIZE", "an MPICH-style mpirun"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE", "MVAPICH's mpirun"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "srun"),
)
_RANK_ONLY = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID")


def _ancestor(programs: tuple[str, ...]) -> Path | None:
    """The nearest process above this one that runs one of these."""
    process = Path("/proc/self")
    with contextlib.suppress(OSError):
        while not (process / "comm").read_text().startswith(programs):
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
        return process
    return None


def _is_terminal(process: Path, descriptor: int) -> bool:
    return str((process / "fd" / str(descriptor)).readlink()).startswith(("/dev/pts/", "/dev/tty"))


@functools.cache
def _is_typed_into_a_step() -> bool:
    """`srun -n 8 --pty bash` leaves a whole step's variables in a shell, whose commands are alone.

    An srun from that shell inherits SLURM_PTY_PORT, but gives its own tasks no terminal.
    """
    if "SLURM_PROCID" not in os.environ or _ancestor(_PROGRAMS + _DAEMONS):
        return False
    try:
        return _is_terminal(Path("/proc", os.environ["SLURM_TASK_PID"]), 0)
    except (KeyError, OSError):
        return "SLURM_PTY_PORT" in os.environ or os.isatty(0)


def announcement() -> tuple[int, int, str] | None:
    """The rank, the number of ranks, and the launcher."""
    if _is_typed_into_a_step():
        return None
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
    return any(name in os.environ for name in _RANK_ONLY) and not _is_typed_into_a_step()


def kills_all_with_one() -> bool:
    """MPICH's mpirun sends every rank SIGKILL as soon as a process that it has started dies."""
    parent = Path("/proc", str(os.getppid()), "comm")
    with contextlib.suppress(OSError):
        return may_have_company() and parent.read_text().startswith("hydra_")
    return False


def output_is_terminal() -> bool:
    """Open MPI gives each rank a terminal and MPICH a pipe, wherever their own output goes."""
    if announcement() is None:
        return sys.stdout.isatty()
    with contextlib.suppress(OSError):
        return (mpirun := _ancestor(_PROGRAMS)) is not None and _is_terminal(mpirun, 1)
    return False

"""What mpirun or srun says about this process, without starting MPI."""

import os

_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "Open MPI's mpirun"),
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

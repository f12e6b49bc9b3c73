"""Joins the other ranks, if a launcher has started any."""

from cdfci_hpc.commands.ranks import launcher
from cdfci_hpc.commands.ranks.world import World


def join_world() -> World:
    if not launcher.may_have_company():
        return World()
    from cdfci_hpc.commands.ranks.mpi import MpiWorld  # one rank needs no MPI library

    return MpiWorld()

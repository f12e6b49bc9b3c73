"""Launchers, MPI, and what ranks share."""

"""Cores, memory, time and the other ranks, as the solver sees them."""

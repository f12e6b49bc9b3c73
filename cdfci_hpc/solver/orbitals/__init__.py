"""Orbitals that the solver itself helps to find."""

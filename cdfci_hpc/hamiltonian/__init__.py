"""Hamiltonians, and the files and molecules that they come from."""

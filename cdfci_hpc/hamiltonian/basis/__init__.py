"""Basis sets and core potentials, by name or from a file."""

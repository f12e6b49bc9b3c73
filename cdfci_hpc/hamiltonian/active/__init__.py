"""The choice of an active space among the orbitals of an SCF."""

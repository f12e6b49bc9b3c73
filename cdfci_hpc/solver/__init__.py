"""From a Hamiltonian to energies. Policy is here; the loops are in the kernel."""

"""What is computed from a wavefunction beside its energy."""

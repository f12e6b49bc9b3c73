"""The determinants of a wavefunction, and how a team holds them."""

"""The wavefunction: its moves, what lies outside it, and what it takes to keep."""

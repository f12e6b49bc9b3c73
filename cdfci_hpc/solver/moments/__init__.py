"""Local moments: a start that breaks the spin symmetry, and the projection that restores it."""

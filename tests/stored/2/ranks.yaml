molecule: {atoms: 'H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3; H 0 0 4; H 0 0 5; H 0 0 6; H 0 0 7', basis: sto-3g}
state: {irrep: Ag, multiplicity: 1}
solver: {tolerance: 1e-10, max_iterations: 400}

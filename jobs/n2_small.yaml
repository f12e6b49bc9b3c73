# A small binding curve of N2 in 6-31G, which takes seconds.
molecule:
  atoms: |
    N 0 0 0
    N 0 0 {r}
  basis: 6-31G
  frozen_core: 2
scan:
  r: [0.95, 1.0, 1.05, 1.1, 1.15, 1.2, 1.3, 1.45, 1.6, 1.9]
orbitals: auto
state: {irrep: Ag, multiplicity: 1}
solver:
  tolerance: 1e-3

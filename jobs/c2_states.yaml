# The lowest singlets of C2, where B 1Delta_g crosses X 1Sigma_g+ near 1.7 angstrom.
molecule:
  atoms: |
    C 0 0 0
    C 0 0 {r}
  basis: 6-31G*
  frozen_core: 2
  # One SCF solution for the whole curve, so that the frozen core changes smoothly.
  occupations: {Ag: 4, B1u: 4, B2u: 2, B3u: 2}
scan:
  r: {start: 1.2, stop: 2.0, step: 0.1}
orbitals: auto
state: {multiplicity: 1, count: 6}  # a Pi or Delta term counts twice
solver:
  tolerance: 2e-3

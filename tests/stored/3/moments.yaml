molecule:
  atoms: H 0 0 0; H 0 0 2.4; H 0 0 4.8; H 0 0 7.2; H 0 0 9.6; H 0 0 12; H 0 0 14.4; H 0 0 16.8
  basis: sto-3g
orbitals: broken_symmetry
solver: {tolerance: 1e-4, pt2: true, whole_space: never}

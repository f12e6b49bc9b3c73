# The quintet ground state of FeO by CASSCF and NEVPT2, with scalar relativity.
# The active shells are 3d, 4s and 4d of iron, and 2s, 2p and 3p of oxygen.
molecule:
  atoms: Fe 0 0 0; O 0 0 1.616
  basis: cc-pVDZ-DK
  relativity: x2c
  frozen_core: auto
  active: {avas: [Fe 3d, Fe 4s, Fe 4d, O 2s, O 2p, O 3p]}
state: {multiplicity: 5, irrep: A1}
orbitals: casscf
solver: {tolerance: 1e-4}
nevpt2: true

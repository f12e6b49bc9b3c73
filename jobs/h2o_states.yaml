# Vertical excitations of H2O at the geometry of the QUEST database (Loos, Jacquemin and others).
# Its FCI values in eV: singlets 7.53, 9.32, 9.94; triplets 7.14, 9.14, 9.49.
molecule:
  atoms: |
    O 0  0          -0.06990253
    H 0  0.75753211  0.51843474
    H 0 -0.75753211  0.51843474
  basis: aug-cc-pVDZ
  frozen_core: 1
orbitals: auto
state: {count: 7}
solver:
  pt2: true
  tolerance: 3e-4

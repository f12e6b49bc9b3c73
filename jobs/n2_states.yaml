# Vertical excitations of N2 at the geometry of the QUEST database (Loos, Jacquemin and others).
# Its FCI values in eV: singlets 9.41 (Pi_g), 10.05 (Sigma_u-), 10.43 (Delta_u);
# triplets 7.70, 8.05, 8.96, 9.75. Each Pi and Delta state comes twice.
molecule:
  atoms: |
    N 0 0 0
    N 0 0 1.10077952
  basis: aug-cc-pVDZ
  frozen_core: 2
orbitals: auto
state: {count: 12}
solver:
  pt2: true
  tolerance: 4e-4

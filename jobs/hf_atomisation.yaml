# The atomisation energy of HF in three bases, and at the basis-set limit.
molecule:
  basis: "{basis}"
  frozen_core: auto
molecules:
  HF: F 0 0 0; H 0 0 0.9168
  F: F 0 0 0
  H: H 0 0 0
scan:
  basis: [cc-pVDZ, cc-pVTZ, cc-pVQZ]
sums:
  atomisation: H + F - HF
energy_unit: kcal/mol
orbitals: auto
solver: {tolerance: 1e-4, pt2: true}

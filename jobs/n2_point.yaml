# N2 at 2.118 bohr, cc-pVDZ, all electrons. The FCI energy is -109.2821727 Ha.
molecule:
  atoms: |
    N 0 0 0
    N 0 0 2.118
  unit: bohr
  basis: cc-pVDZ
orbitals: auto  # faster; the paper used the RHF orbitals, which are `canonical`
state: {irrep: Ag, multiplicity: 1}
solver:
  tolerance: 1e-5

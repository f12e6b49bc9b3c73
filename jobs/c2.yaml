# C2 at 1.24253 angstrom, cc-pVDZ, all electrons. The FCI energy is -75.7319604 Ha.
molecule:
  atoms: |
    C 0 0 0
    C 0 0 1.24253
  basis: cc-pVDZ
orbitals: auto  # faster; the paper used the RHF orbitals, which are `canonical`
state: {irrep: Ag, multiplicity: 1}
solver:
  tolerance: 1e-5

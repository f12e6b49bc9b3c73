# H2O, cc-pVDZ, all electrons. The FCI energy is -76.2418601 Ha.
molecule:
  # The paper's rounded angle of 110.6 degrees would move the energy by about 1e-5.
  atoms: |
    O 0  0              -0.004762593
    H 0  0.80184232855  -0.56034446694
    H 0 -0.80184232855  -0.56034446694
  basis: cc-pVDZ
orbitals: auto  # faster; the paper used the RHF orbitals, which are `canonical`
state: {irrep: A1, multiplicity: 1}
solver:
  tolerance: 1e-6

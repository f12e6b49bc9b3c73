# Cr2 at 1.5 angstrom, Ahlrichs VDZ, all 48 electrons. Runs until the memory is full.
# The paper reached -2086.443565 Ha; extrapolated DMRG gives -2086.444784 Ha.
molecule:
  atoms: |
    Cr 0 0 0
    Cr 0 0 1.5
  basis: Ahlrichs VDZ
  # These select the lowest RHF solution, -2085.5729708 Ha.
  occupations: {Ag: 16, B1g: 2, B2g: 4, B3g: 4, Au: 0, B1u: 10, B2u: 6, B3u: 6}
orbitals: auto  # faster; the paper used the RHF orbitals, which are `canonical`
state: {irrep: Ag, multiplicity: 1}
solver:
  tolerance: 1e-4
checkpoint:
  every: 30 min

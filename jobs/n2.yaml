# The paper's 42-point binding curve of N2, cc-pVDZ, all electrons. A job for a cluster.
# On a laptop, add --set solver.tolerance=2e-3.
molecule:
  atoms: |
    N 0 0 0
    N 0 0 {r}
  unit: bohr
  basis: cc-pVDZ
scan:
  r:
    - {start: 1.5, stop: 2.5, step: 0.05}
    - 2.118
    - {start: 2.6, stop: 4.5, step: 0.1}
orbitals: auto  # faster; the paper used the RHF orbitals, which are `canonical`
state: {irrep: Ag, multiplicity: 1}
solver:
  tolerance: 1e-6
plot:
  reference: n2_paper.tsv

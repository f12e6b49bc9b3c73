molecule: {atoms: 'Li 0 0 0; H 0 0 {r}', basis: sto-3g}
scan: {r: [1.5, 2.0]}
state: {irrep: A1, multiplicity: 1, count: 2}
solver: {tolerance: 1e-4, pt2: true, density_matrices: true}

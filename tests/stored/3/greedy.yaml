molecule: {atoms: 'Li 0 0 0; H 0 0 1.5', basis: sto-3g}
solver: {method: greedy, max_iterations: 10}

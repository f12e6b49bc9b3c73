molecule: {atoms: 'O 0 0 0; H 0 1.2 0.9; H 0 -1.2 0.9', basis: 6-31g, frozen_core: 1, active: 8}
state: {count: 2}
solver: {tolerance: 1e-9, pt2: true}

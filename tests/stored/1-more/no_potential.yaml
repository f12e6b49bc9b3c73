molecule: {atoms: 'Be 0 0 0', basis: ccecp-cc-pvdz, active: 4}

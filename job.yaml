molecule:
  atoms: Mn 0 0 0; Mn 0 0 3.4
  basis: 6-31g

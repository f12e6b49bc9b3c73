# Benzene, 30 electrons in 108 orbitals, at the geometry of Eriksen et al., JPCL 11, 8922 (2020).
# The RHF energy is -230.721819 Ha, and the accepted correlation energy about -863 mHa.
# Runs until the memory is full.
molecule:
  atoms: |
    C  0.000000  1.396792 0
    C  0.000000 -1.396792 0
    C  1.209657  0.698396 0
    C -1.209657 -0.698396 0
    C -1.209657  0.698396 0
    C  1.209657 -0.698396 0
    H  0.000000  2.484212 0
    H  2.151390  1.242106 0
    H -2.151390 -1.242106 0
    H -2.151390  1.242106 0
    H  2.151390 -1.242106 0
    H  0.000000 -2.484212 0
  basis: cc-pVDZ
  frozen_core: 6
orbitals: auto
state: {irrep: Ag, multiplicity: 1}

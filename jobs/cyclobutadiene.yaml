# The barrier between the two rectangles of cyclobutadiene: 20 electrons in 40 orbitals.
molecule:
  basis: 6-31G
  frozen_core: auto
molecules:
  # The C-C bonds have 1.35 and 1.57 angstrom, and 1.45 in the square. The C-H bonds have 1.08.
  rectangle: |
    C  0.6750  0.7850 0
    C  0.6750 -0.7850 0
    C -0.6750  0.7850 0
    C -0.6750 -0.7850 0
    H  1.4387  1.5487 0
    H  1.4387 -1.5487 0
    H -1.4387  1.5487 0
    H -1.4387 -1.5487 0
  square: |
    C  0.7250  0.7250 0
    C  0.7250 -0.7250 0
    C -0.7250  0.7250 0
    C -0.7250 -0.7250 0
    H  1.4887  1.4887 0
    H  1.4887 -1.4887 0
    H -1.4887  1.4887 0
    H -1.4887 -1.4887 0
state: {multiplicity: 1}
sums:
  barrier: square - rectangle
energy_unit: kcal/mol
orbitals: auto
solver: {tolerance: 4e-4, pt2: true}

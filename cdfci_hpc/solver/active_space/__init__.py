"""The solver inside PySCF's CASCI and CASSCF."""

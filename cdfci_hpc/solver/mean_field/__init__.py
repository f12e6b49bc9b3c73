"""Local moments in unrestricted Hartree-Fock: their sites, its minima, and orbitals from those."""

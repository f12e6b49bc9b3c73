"""The full CI space of a symmetry sector, as dense matrices over strings."""

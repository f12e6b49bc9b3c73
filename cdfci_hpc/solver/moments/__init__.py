"""A run from a broken symmetry: the race of its starts, and the return to a pure spin."""
